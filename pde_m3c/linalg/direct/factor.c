/* A sparse factorization without pivoting, and the entries of its inverse.
 *
 * With `order` above one the matrix is a power series, and an array holds one term after another.
 */
#include "panels.h"

/* A dense block, row by row, and the distance to its next term. */
typedef struct {
    real *at;
    int stride;
    int64_t term;
    int transposed;
} Block;

/* The panel that has rows[0] as a column; how many of `rows` it has so; and where each row of
 * them all begins in it, less its first column. */
static int meet(const Layout *layout, const int *rows, int count, int64_t *places)
{
    Panel target = panel(layout, layout->panel_of[rows[0]]);
    const int *theirs = target.rows - target.width;
    int height = target.width + target.below, shared = 0;
    for (int r = 0, low = 0; r < count; r++, low++) {
        for (int high = height - 1; theirs[low] != rows[r];) {
            int middle = (low + high + 1) / 2;
            if (theirs[middle] > rows[r]) high = middle - 1;
            else low = middle;
        }
        places[r] = target.start + (int64_t)low * target.width - target.first;
        shared += low < target.width;
    }
    return shared;
}

/* ---- Dense blocks ---- */

static Block flip(Block block) { return block.transposed ^= 1, block; }
static Block down(Block block, int rows) { return block.at += (int64_t)rows * block.stride, block; }

/* c = keep · c + factor · a b, of shapes (m, k) and (k, n), as series. `keep` is 0 or 1. */
static void product(const Layout *layout, int order, int m, int n, int k, real keep, Block c,
                    real factor, Block a, Block b)
{
    for (int t = 0; t < order; t++)
        for (int s = 0; s <= t; s++) {
            real *x = a.at + s * a.term, *y = b.at + (t - s) * b.term, *z = c.at + t * c.term;
            real old = s ? 1 : keep;
            if ((int64_t)m * n * k > 64) {
                layout->gemm(b.transposed ? "T" : "N", a.transposed ? "T" : "N", &n, &m, &k,
                             &factor, y, &b.stride, x, &a.stride, &old, z, &c.stride);
                continue;
            }
            for (int i = 0; i < m; i++)
                for (int j = 0; j < n; j++) {
                    real sum = 0;
                    for (int l = 0; l < k; l++)
                        sum += x[a.transposed ? l * a.stride + i : i * a.stride + l] *
                               y[b.transposed ? j * b.stride + l : l * b.stride + j];
                    z[i * c.stride + j] = factor * sum + (old ? z[i * c.stride + j] : 0);
                }
        }
}

static void copy(int order, int rows, Block to, Block from)
{
    for (int t = 0; t < order; t++)
        memcpy(to.at + t * to.term, from.at + t * from.term, sizeof(real) * rows * to.stride);
}

/* Replace D = L diag(d) U by |d|^(−1/2) L⁻¹, times the signs of d if `with_signs`.
 * Returns the number of negative pivots, or −1 for one that is zero or NaN. */
static int invert_triangle(real *d, int n, int with_signs)
{
    int negative = 0;
    for (int j = 0; j < n; j++) {
        real *restrict row = d + j * n, pivot = row[j];
        if (!(pivot > 0 || pivot < 0)) return -1;
        negative += pivot < 0;
        row[j] = 1;
        for (int i = j + 1; i < n; i++) {
            real *restrict other = d + i * n, multiple = other[j] / pivot;
            other[j] = 0;
            for (int c = 0; c < n; c++) other[c] -= multiple * row[c];
        }
        real scale = (with_signs && pivot < 0 ? -1 : 1) / __builtin_sqrt(__builtin_fabs(pivot));
        for (int c = 0; c < n; c++) row[c] = c > j ? 0 : scale * row[c];
    }
    return negative;
}

/* The higher terms of W, from W D Wᵀ = I. They need not be triangular. `d` is a copy of D. */
static void extend_root(const Layout *layout, int order, int n, Block w, Block d, Block half,
                        Block error)
{
    for (int t = 1; t < order; t++) {
        Block term = {w.at + t * w.term, n}, excess = {error.at + t * error.term, n};
        memset(term.at, 0, sizeof(real) * n * n);
        product(layout, t + 1, n, n, n, 0, half, 1, w, d);
        product(layout, t + 1, n, n, n, 0, error, 1, half, flip(w));
        product(layout, 1, n, n, n, 0, term, -0.5, excess, w);
    }
}

/* ---- The factor and the inverse. `scratch` has three blocks of `room` numbers a term. ---- */

#define SCRATCH(number, stride) ((Block){scratch + (number) * order * room, stride, room})

/* Eliminate panels `from` to `to`. Returns 1 at a pivot that is zero, or negative if `lower` is
 * `upper`. */
int factor(const Layout *layout, int from, int to, int order, real *lower, real *upper,
           real *scratch, int64_t room, int64_t *places)
{
    real *arrays[] = {lower, upper};
    int sides = lower == upper ? 1 : 2;
    for (int p = from; p < to; p++) {
        Panel own = panel(layout, p);
        int n = own.width;
        Block top[2], rest[2], spare = SCRATCH(0, n);
        for (int side = 0; side < 2; side++) {
            top[side] = (Block){arrays[side] + own.start, n, layout->size};
            rest[side] = down(top[side], n);
        }
        if (order > 1) copy(order, n, spare, top[0]);
        for (int side = 0; side < sides; side++) {
            int negative = invert_triangle(top[side].at, n, side);
            if (negative < 0 || (negative && sides == 1)) return 1;
        }
        extend_root(layout, order, n, top[0], spare, SCRATCH(1, n), SCRATCH(2, n));
        for (int side = 0; side < sides; side++) {
            copy(order, own.below, spare, rest[side]);
            product(layout, order, own.below, n, n, 0, rest[side], 1, spare, flip(top[1 - side]));
        }
        for (int done = 0, wide; done < own.below; done += wide) {
            const int *rows = own.rows + done;
            int tall = own.below - done;
            wide = meet(layout, rows, tall, places);
            for (int side = 0; side < sides; side++) {
                product(layout, order, tall, wide, n, 0, SCRATCH(0, wide), 1,
                        down(rest[side], done), flip(down(rest[1 - side], done)));
                for (int t = 0; t < order; t++)
                    for (int r = 0; r < tall; r++) {
                        real *restrict target = arrays[side] + t * layout->size + places[r];
                        const real *restrict update = scratch + t * room + (int64_t)r * wide;
                        for (int c = 0; c < wide; c++) target[rows[c]] -= update[c];
                    }
            }
        }
    }
    return 0;
}

/* Replace a symmetric factor by the inverse's entries in the same places: Takahashi's equations.
 * With X = L W, the inverse below a panel is −Z X, where Z is the inverse among those rows. */
void invert(const Layout *layout, int order, real *values, real *scratch, int64_t room,
            int64_t *places)
{
    for (int p = layout->panels - 1; p >= 0; p--) {
        Panel own = panel(layout, p);
        int n = own.width;
        Block top = {values + own.start, n, layout->size}, rest = down(top, n), x = SCRATCH(1, n);
        product(layout, order, own.below, n, n, 0, x, 1, rest, top);
        for (int done = 0, wide; done < own.below; done += wide) {
            const int *rows = own.rows + done;
            int tall = own.below - done;
            wide = meet(layout, rows, tall, places);
            for (int t = 0; t < order; t++)
                for (int r = 0; r < tall; r++) {
                    const real *restrict source = values + t * layout->size + places[r];
                    real *restrict gathered = scratch + t * room + (int64_t)r * wide;
                    for (int c = 0; c < wide; c++) gathered[c] = source[rows[c]];
                }
            Block z = SCRATCH(0, wide);
            product(layout, order, tall, n, wide, done > 0, down(rest, done), -1, z, down(x, done));
            if (tall > wide)
                product(layout, order, wide, n, tall - wide, 1, down(rest, done), -1,
                        flip(down(z, wide)), down(x, done + wide));
        }
        copy(order, n, SCRATCH(2, n), top);
        product(layout, order, n, n, n, 0, top, 1, flip(SCRATCH(2, n)), SCRATCH(2, n));
        if (own.below) product(layout, order, n, n, own.below, 1, top, -1, flip(x), rest);
    }
}
