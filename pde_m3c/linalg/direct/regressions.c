/* What a sparse inverse factor is made of: covariances of pairs, and many small regressions. */
#include <math.h>

#include "panels.h"

/* Sets that are solved side by side, one in each lane of the vector units. */
#define SIDE 8
#define EACH for (int s = 0; s < SIDE; s++)
#define AT(i, j) lower[(i) * ((i) + 1) / 2 + (j)]

/* For each set, the last row of the inverse Cholesky factor of its covariance, whose lower
 * triangle is at `places` among the `entries`. A pivot keeps at least `least` of its diagonal. */
void regress(int64_t sets, int width, const int *places, const double *entries,
             const double *least, double *rows)
{
    int size = width * (width + 1) / 2;
    double lower[size][SIDE], sum[SIDE], row[width][SIDE];
    for (int64_t first = 0; first < sets; first += SIDE) {
        EACH {
            const int *own = places + (first + s < sets ? first + s : first) * size;
            for (int e = 0; e < size; e++) lower[e][s] = entries[own[e]];
        }
        for (int j = 0; j < width; j++)
            for (int i = j; i < width; i++) {
                EACH sum[s] = AT(i, j)[s];
                for (int k = 0; k < j; k++) EACH sum[s] -= AT(i, k)[s] * AT(j, k)[s];
                if (i > j) {
                    EACH AT(i, j)[s] = sum[s] * AT(j, j)[s];
                } else {
                    EACH {
                        double floor = *least * AT(j, j)[s];
                        AT(j, j)[s] = 1 / sqrt(sum[s] > floor ? sum[s] : floor);
                    }
                }
            }
        for (int j = width - 1; j >= 0; j--) {
            EACH sum[s] = j == width - 1;
            for (int i = j + 1; i < width; i++) EACH sum[s] -= AT(i, j)[s] * row[i][s];
            EACH row[j][s] = sum[s] * AT(j, j)[s];
        }
        for (int s = 0; s < SIDE && first + s < sets; s++)
            for (int j = 0; j < width; j++) rows[(first + s) * width + j] = row[j][s];
    }
}

/* A function of a squared distance. The leading bits of that number pick one of the `pieces`, and
 * the others are the argument of its quintic. */
static inline double radial(double square, const double *table, int64_t first, int64_t pieces)
{
    int64_t bits;
    memcpy(&bits, &square, sizeof bits);
    int64_t piece = (bits >> 47) - first;
    if (piece < 0) return table[6 * pieces];
    if (piece >= pieces) return 0;
    const double *c = table + 6 * piece, t = (bits & ((1LL << 47) - 1)) * 0x1p-47;
    return ((((c[0] * t + c[1]) * t + c[2]) * t + c[3]) * t + c[4]) * t + c[5];
}

/* For each pair of rows, the sum of that function over the pairs of their points. A point is
 * three coordinates and a weight, and `starts` says which points a row has. */
void pair_sums(int64_t pairs, const int *left, const int *right, const int64_t *starts,
               const double (*points)[4], const double *table, int64_t first, int64_t pieces,
               double *sums)
{
    for (int64_t p = 0; p < pairs; p++) {
        double sum = 0;
        for (int64_t a = starts[left[p]]; a < starts[left[p] + 1]; a++)
            for (int64_t b = starts[right[p]]; b < starts[right[p] + 1]; b++) {
                const double *u = points[a], *v = points[b];
                double x = u[0] - v[0], y = u[1] - v[1], z = u[2] - v[2];
                sum += u[3] * v[3] * radial(x * x + y * y + z * z, table, first, pieces);
            }
        sums[p] = sum;
    }
}

/* The inner product of each pair of rows of a `block`. */
void pair_dots(int64_t pairs, const int *left, const int *right, int columns, const double *block,
               double *dots)
{
    for (int64_t p = 0; p < pairs; p++) {
        const double *u = block + (int64_t)left[p] * columns;
        const double *v = block + (int64_t)right[p] * columns;
        double sum[SIDE] = {0}, total = 0;
        int c = 0;
        for (; c + SIDE <= columns; c += SIDE) EACH sum[s] += u[c + s] * v[c + s];
        for (; c < columns; c++) total += u[c] * v[c];
        EACH total += sum[s];
        dots[p] = total;
    }
}
