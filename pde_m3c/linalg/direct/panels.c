/* A sparse factorization without pivoting, its sweeps, and the entries of its inverse.
 *
 * Columns that have the same rows form a panel, which is stored row by row. Its first rows are
 * its own columns, and hold the inverse W of their triangle. A matrix that is not symmetric has
 * a second array of the same layout, with the factor of its transpose.
 *
 * With `order` above one the matrix is a power series, and an array holds one term after another.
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

/* A dense block, row by row, and the distance to its next term. */
typedef struct {
    real *at;
    int stride;
    int64_t term;
    int transposed;
} Block;

/* ---- The pattern ---- */

#define SMALL_SUBTREE 8
#define SPARE_ZEROS 8

/* The elimination tree of a symmetric pattern. A root has the parent `size`. */
void tree(int size, const int *starts, const int *columns, int *parent, int *ancestor)
{
    for (int i = 0; i < size; i++) {
        parent[i] = ancestor[i] = size;
        for (int k = starts[i]; k < starts[i + 1]; k++)
            for (int j = columns[k], next; j < i; j = next) {
                next = ancestor[j];
                ancestor[j] = i;
                if (next == size) parent[j] = i;
            }
    }
}

/* Count, and if `rows` is given list, the rows below each group of columns. Row i is in every
 * group on the way up the tree from its entries. `ends` grows by the counts. */
void fill(int size, const int *starts, const int *columns, const int *group, const int *parent,
          int *mark, int64_t *ends, int *rows)
{
    for (int i = 0; i < size; i++)
        for (int k = starts[i]; k < starts[i + 1]; k++)
            for (int g = group[columns[k]]; g < group[i] && mark[g] != i; g = parent[g]) {
                mark[g] = i;
                if (rows) rows[ends[g]] = i;
                ends[g]++;
            }
}

/* Join each column to the panel of the one before, while that stores few zeros. A small subtree
 * is one panel whatever it stores, since the loops over single columns would cost more. */
void join(int size, const int *parent, const int64_t *below, int cut, int widest, int *panel_of)
{
    for (int j = 0; j < size; j++) panel_of[j] = 1; /* For now, the size of each subtree. */
    for (int j = 0; j < cut; j++)
        if (parent[j] < cut) panel_of[parent[j]] += panel_of[j];
    int64_t width = 0, needed = 0;
    for (int j = 0, panel = -1, root = -1; j < size; j++) {
        int64_t stored = (width + 1) * below[j] + width * (width + 1) / 2;
        if (j > root) {
            root = j;
            while (parent[root] < cut && panel_of[parent[root]] <= SMALL_SUBTREE) root = parent[root];
            if (!j || j == cut || parent[j - 1] != j || width == widest ||
                stored > 1.1 * (needed + below[j]) + SPARE_ZEROS)
                panel++, width = needed = 0;
        }
        panel_of[j] = panel, width++, needed += below[j];
    }
}

static Panel panel(const Layout *layout, int p)
{
    int width = layout->first[p + 1] - layout->first[p];
    int64_t rows = layout->row_start[p] + width;
    return (Panel){layout->first[p], width, layout->row_start[p + 1] - rows, layout->rows + rows,
                   layout->start[p]};
}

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

/* ---- Sweeps. `work` has a row of `lanes` numbers for each unknown, a multiple of 4. ---- */

typedef real Four __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real))));
#define INLINE static inline __attribute__((always_inline))
#define ROW(i) ((Four *)(work + (int64_t)(i) * lanes))
#define EACH for (int v = 0; v < fours; v++)
/* A wide panel is swept back this many rows at a time, which stay in the first cache. */
#define WIDE 24
#define CHUNK 16

/* Several sums at a time, so that no addition waits for the one before. */
#define TOGETHER (fours == 1 ? 8 : fours == 2 ? 4 : 2)
#define SUMS for (int o = 0; o < count; o++) EACH

INLINE void rows_forward(Panel own, int r, const int count, const real *w, real *work, int lanes,
                         const int fours)
{
    Four sum[8][4];
    SUMS sum[o][v] = ROW(own.rows[r + o])[v];
    w += (own.width + r) * own.width;
    for (int c = 0; c < own.width; c++)
        SUMS sum[o][v] -= w[o * own.width + c] * ROW(own.first + c)[v];
    SUMS ROW(own.rows[r + o])[v] = sum[o][v];
}

INLINE void columns_backward(Panel own, int c, const int count, int from, int to, const real *w,
                             real *work, int lanes, const int fours)
{
    Four sum[8][4];
    SUMS sum[o][v] = ROW(own.first + c + o)[v];
    for (int r = from; r < to; r++)
        SUMS sum[o][v] -= w[(own.width + r) * own.width + c + o] * ROW(own.rows[r])[v];
    SUMS ROW(own.first + c + o)[v] = sum[o][v];
}

INLINE void panel_forward(Panel own, const real *w, real *work, int lanes, const int fours)
{
    int n = own.width, r = 0;
    for (int i = n - 1; i >= 0; i--) {
        Four sum[4] = {{0}};
        for (int c = 0; c <= i; c++) EACH sum[v] += w[i * n + c] * ROW(own.first + c)[v];
        EACH ROW(own.first + i)[v] = sum[v];
    }
    for (; r + TOGETHER <= own.below; r += TOGETHER)
        rows_forward(own, r, TOGETHER, w, work, lanes, fours);
    for (; r < own.below; r++) rows_forward(own, r, 1, w, work, lanes, fours);
}

INLINE void panel_backward(Panel own, const real *w, real *work, int lanes, const int fours)
{
    int n = own.width, chunk = n < WIDE ? own.below : CHUNK;
    for (int from = 0; from < own.below; from += chunk) {
        int c = 0, to = from + chunk < own.below ? from + chunk : own.below;
        for (; c + TOGETHER <= n; c += TOGETHER)
            columns_backward(own, c, TOGETHER, from, to, w, work, lanes, fours);
        for (; c + 2 <= n; c += 2) columns_backward(own, c, 2, from, to, w, work, lanes, fours);
        if (c < n) columns_backward(own, c, 1, from, to, w, work, lanes, fours);
    }
    for (int c = 0; c < n; c++) {
        Four sum[4] = {{0}};
        for (int i = c; i < n; i++) EACH sum[v] += w[i * n + c] * ROW(own.first + i)[v];
        EACH ROW(own.first + c)[v] = sum[v];
    }
}

/* Panel `p`, with as many lanes at a time as the registers hold. */
#define ALL_LANES(kernel, values) \
    for (int l = 0, left; (left = lanes - l) > 0; l += 16) { \
        Panel own = panel(layout, p); \
        if (left >= 16) kernel(own, values + own.start, work + l, lanes, 4); \
        else if (left == 12) kernel(own, values + own.start, work + l, lanes, 3); \
        else if (left == 8) kernel(own, values + own.start, work + l, lanes, 2); \
        else kernel(own, values + own.start, work + l, lanes, 1); \
    }

INLINE void move_row(real *to, const real *from, int count)
{
    int c = 0;
    for (; c + 4 <= count; c += 4) *(Four *)(to + c) = *(const Four *)(from + c);
    for (int k = 0; k < 3; k++)
        if (c + k < count) to[c + k] = from[c + k];
}

/* The `stages` of a solve for `columns` of a block, which has a `step` from row to row.
 * Ranks sum the shared rows of `work` after the second stage. */
enum { READ = 1, PRIVATE = 2, SHARED = 4, BACKWARD = 8, WRITE = 16 };

void sweep(const Layout *layout, int stages, real *lower, real *upper, int columns,
           const real *block, real *result, int64_t step, real *work, int lanes)
{
    int nodes = layout->first[layout->panels], shared = layout->first[layout->private_panels];
    if (stages & READ) {
        int unset = columns < lanes ? 0 : shared;
        memset(ROW(unset), 0, sizeof(real) * (nodes - unset) * lanes);
        for (int i = 0; i < layout->owned; i++)
            move_row((real *)ROW(layout->position[i]), block + i * step, columns);
    }
    int from = stages & PRIVATE ? 0 : layout->private_panels;
    int to = stages & SHARED ? layout->panels : layout->private_panels;
    for (int p = from; p < to; p++) ALL_LANES(panel_forward, lower)
    if (stages & BACKWARD)
        for (int p = layout->panels - 1; p >= 0; p--) ALL_LANES(panel_backward, upper)
    if (stages & WRITE)
        for (int i = 0; i < layout->owned; i++)
            move_row(result + i * step, (real *)ROW(layout->position[i]), columns);
}
