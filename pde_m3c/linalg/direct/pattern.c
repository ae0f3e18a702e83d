/* Which entries a factor has, and which of its columns form a panel. */
#include <stdint.h>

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
            while (parent[root] < cut && panel_of[parent[root]] <= SMALL_SUBTREE)
                root = parent[root];
            if (!j || j == cut || parent[j - 1] != j || width >= widest ||
                stored > 1.1 * (needed + below[j]) + SPARE_ZEROS)
                panel++, width = needed = 0;
        }
        panel_of[j] = panel, width++, needed += below[j];
    }
}
