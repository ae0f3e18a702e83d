/* How a sparse factor is stored.
 *
 * Columns that have the same rows form a panel, which is stored row by row. Its first rows are
 * its own columns, and hold the inverse W of their triangle. A matrix that is not symmetric has
 * a second array of the same layout, with the factor of its transpose.
 */
#include <stdint.h>
#include <string.h>

typedef REAL real;
typedef void Gemm(const char *, const char *, int *, int *, int *, real *, real *, int *, real *,
                  int *, real *, real *, int *);

typedef struct {
    const int *first, *panel_of, *rows, *position;
    const int64_t *row_start, *start;
    int64_t size, owned, panels, private_panels;
    Gemm *gemm;
} Layout;

typedef struct {
    int first, width, below;
    const int *rows; /* Those below its own. */
    int64_t start;
} Panel;

static inline Panel panel(const Layout *layout, int p)
{
    int width = layout->first[p + 1] - layout->first[p];
    int64_t rows = layout->row_start[p] + width;
    return (Panel){layout->first[p], width, layout->row_start[p + 1] - rows, layout->rows + rows,
                   layout->start[p]};
}
