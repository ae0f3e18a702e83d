/* Solves with a factor, and products with a matrix, on blocks that are stored row by row.
 * `work` has a row of `lanes` numbers for each unknown, a multiple of a vector's. */
#include "panels.h"

#ifdef __AVX512F__
#define LANES 8
#define SUMS_HELD 16
#else
#define LANES 4
#define SUMS_HELD 8
#endif

int vector_lanes(void) { return LANES; }

typedef real Vector __attribute__((vector_size(LANES * sizeof(real)), aligned(sizeof(real))));
#define INLINE static inline __attribute__((always_inline))
#define ROW(i) ((Vector *)(work + (int64_t)(i) * lanes))
#define EACH for (int v = 0; v < vectors; v++)
/* A wide panel is swept back this many rows at a time, which stay in the first cache. */
#define WIDE 24
#define CHUNK 16
/* How many numbers ahead such a panel is fetched, since its rows are read side by side. */
#define AHEAD 2048

/* Several sums at a time, so that no addition waits for the one before. */
#define TOGETHER (vectors == 1 ? 8 : SUMS_HELD / (vectors == 2 ? 2 : 4))
#define SUMS for (int o = 0; o < count; o++) EACH

INLINE void rows_forward(Panel own, int r, const int count, const real *w, real *work, int lanes,
                         const int vectors)
{
    Vector sum[8][4];
    SUMS sum[o][v] = ROW(own.rows[r + o])[v];
    w += (own.width + r) * own.width;
    for (int c = 0; c < own.width; c++) {
        if (own.width >= WIDE) __builtin_prefetch(w + AHEAD + c * count);
        SUMS sum[o][v] -= w[o * own.width + c] * ROW(own.first + c)[v];
    }
    SUMS ROW(own.rows[r + o])[v] = sum[o][v];
}

INLINE void columns_backward(Panel own, int c, const int count, int from, int to, const real *w,
                             real *work, int lanes, const int vectors)
{
    Vector sum[8][4];
    SUMS sum[o][v] = ROW(own.first + c + o)[v];
    const real *next = w + (own.width + to) * own.width + c * CHUNK;
    for (int r = from; r < to; r++) {
        if (own.width >= WIDE) __builtin_prefetch(next + (r - from) * count);
        SUMS sum[o][v] -= w[(own.width + r) * own.width + c + o] * ROW(own.rows[r])[v];
    }
    SUMS ROW(own.first + c + o)[v] = sum[o][v];
}

INLINE void panel_forward(Panel own, const real *w, real *work, int lanes, const int vectors)
{
    int n = own.width, r = 0;
    for (int i = n - 1; i >= 0; i--) {
        Vector sum[4] = {{0}};
        for (int c = 0; c <= i; c++) EACH sum[v] += w[i * n + c] * ROW(own.first + c)[v];
        EACH ROW(own.first + i)[v] = sum[v];
    }
    for (; r + TOGETHER <= own.below; r += TOGETHER)
        rows_forward(own, r, TOGETHER, w, work, lanes, vectors);
    for (; r + 2 <= own.below; r += 2) rows_forward(own, r, 2, w, work, lanes, vectors);
    if (r < own.below) rows_forward(own, r, 1, w, work, lanes, vectors);
}

INLINE void panel_backward(Panel own, const real *w, real *work, int lanes, const int vectors)
{
    int n = own.width, chunk = n < WIDE ? own.below : CHUNK;
    for (int from = 0; from < own.below; from += chunk) {
        int c = 0, to = from + chunk < own.below ? from + chunk : own.below;
        for (; c + TOGETHER <= n; c += TOGETHER)
            columns_backward(own, c, TOGETHER, from, to, w, work, lanes, vectors);
        for (; c + 2 <= n; c += 2) columns_backward(own, c, 2, from, to, w, work, lanes, vectors);
        if (c < n) columns_backward(own, c, 1, from, to, w, work, lanes, vectors);
    }
    for (int c = 0; c < n; c++) {
        Vector sum[4] = {{0}};
        for (int i = c; i < n; i++) EACH sum[v] += w[i * n + c] * ROW(own.first + i)[v];
        EACH ROW(own.first + c)[v] = sum[v];
    }
}

/* Panel `p`, with as many lanes at a time as the registers hold. */
#define ALL_LANES(kernel, values) \
    for (int l = 0, left; (left = lanes - l) > 0; l += 4 * LANES) { \
        Panel own = panel(layout, p); \
        if (left >= 4 * LANES) kernel(own, values + own.start, work + l, lanes, 4); \
        else if (left == 3 * LANES) kernel(own, values + own.start, work + l, lanes, 3); \
        else if (left == 2 * LANES) kernel(own, values + own.start, work + l, lanes, 2); \
        else kernel(own, values + own.start, work + l, lanes, 1); \
    }

INLINE void move_row(real *to, const real *from, int count, real scale)
{
    int c = 0;
    for (; c + LANES <= count; c += LANES)
        *(Vector *)(to + c) = scale * *(const Vector *)(from + c);
    for (int k = 0; k < LANES - 1; k++)
        if (c + k < count) to[c + k] = scale * from[c + k];
}

/* The `stages` of a solve for `columns` of a block, which has a `step` from row to row.
 * Any `scale` multiplies the rows before and after.
 * Ranks sum the shared rows of `work` after the second stage. */
enum { READ = 1, PRIVATE = 2, SHARED = 4, BACKWARD = 8, WRITE = 16 };

void sweep(const Layout *layout, int stages, real *lower, real *upper, int columns,
           const real *block, real *result, int64_t step, const real *scale, real *work, int lanes)
{
    int nodes = layout->first[layout->panels], shared = layout->first[layout->private_panels];
    if (stages & READ) {
        int unset = columns < lanes ? 0 : shared;
        memset(ROW(unset), 0, sizeof(real) * (nodes - unset) * lanes);
        for (int i = 0; i < layout->owned; i++)
            move_row((real *)ROW(layout->position[i]), block + i * step, columns,
                     scale ? scale[i] : 1);
    }
    int from = stages & PRIVATE ? 0 : layout->private_panels;
    int to = stages & SHARED ? layout->panels : layout->private_panels;
    for (int p = from; p < to; p++) ALL_LANES(panel_forward, lower)
    if (stages & BACKWARD)
        for (int p = layout->panels - 1; p >= 0; p--) ALL_LANES(panel_backward, upper)
    if (stages & WRITE)
        for (int i = 0; i < layout->owned; i++)
            move_row(result + i * step, (real *)ROW(layout->position[i]), columns,
                     scale ? scale[i] : 1);
}

/* The product of a matrix in compressed rows with a block of at least a vector's `columns`. */
void multiply(int rows, const int *starts, const int *places, const real *values, int columns,
              const real *block, real *result)
{
    for (int i = 0; i < rows && columns == LANES; i++) {
        Vector sum[4] = {{0}};
        const Vector *vectors = (const Vector *)block;
        int k = starts[i];
        for (; k + 4 <= starts[i + 1]; k += 4)
            for (int o = 0; o < 4; o++) sum[o] += values[k + o] * vectors[places[k + o]];
        for (; k < starts[i + 1]; k++) sum[0] += values[k] * vectors[places[k]];
        ((Vector *)result)[i] = sum[0] + sum[1] + sum[2] + sum[3];
    }
    for (int i = 0; i < rows && columns > LANES; i++)
        for (int next = 0; next < columns; next += 2 * LANES) {
            /* The last vectors overlap those before, where the columns do not fill them. */
            int last = columns - LANES, one = next < last ? next : last;
            int two = next + LANES < last ? next + LANES : last;
            Vector first = {0}, second = {0};
            for (int k = starts[i]; k < starts[i + 1]; k++) {
                const real *row = block + (int64_t)places[k] * columns;
                first += values[k] * *(const Vector *)(row + one);
                second += values[k] * *(const Vector *)(row + two);
            }
            *(Vector *)(result + (int64_t)i * columns + one) = first;
            *(Vector *)(result + (int64_t)i * columns + two) = second;
        }
}

/* The same with the matrix's transpose, added to `result`. The vectors divide the `columns`. */
void multiply_transposed(int rows, const int *starts, const int *places, const real *values,
                         int columns, const real *block, real *result)
{
    for (int i = 0; i < rows; i++)
        for (int next = 0; next < columns; next += LANES) {
            Vector row = *(const Vector *)(block + (int64_t)i * columns + next);
            for (int k = starts[i]; k < starts[i + 1]; k++)
                *(Vector *)(result + (int64_t)places[k] * columns + next) += values[k] * row;
        }
}
