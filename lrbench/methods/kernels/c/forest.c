/* Sums trees without a branch on the data: every node decides for a whole block of rows at once. */
#include <stdlib.h>

#include "kernels.h"

typedef int16_t Shorts __attribute__((vector_size(VECTOR_BYTES), may_alias));
enum { ROWS = 2 * BLOCK, LANES = VECTOR_BYTES / sizeof(int16_t), VECTORS = ROWS / LANES };

/* For each row, the number of edges below its value. A NaN is above all, as it goes right. */
VECTORISED static void find_bins(const double *edges, size_t count, const double *x, size_t stride,
                                 size_t rows, int16_t *bins) {
    for (size_t r = 0; r < ROWS; r++) bins[r] = 0;
    for (size_t left = count + 1; left > 1; left -= left / 2)
        for (size_t r = 0, half = left / 2; r < rows; r++)
            bins[r] += !(x[r * stride] <= edges[bins[r] + half - 1]) * half;
}

VECTORISED int add_forest(const Forest *forest, const double *X, size_t rows, double *total) {
    void *memory = malloc(CACHE_LINE + (forest->columns + 2 * forest->largest) * sizeof(Shorts[VECTORS]));
    if (!memory) return -1;
    Shorts(*bins)[VECTORS] = aligned(memory);
    /* The leaf that each row would reach from each node. From a leaf, that is the leaf itself. */
    Shorts(*reached)[VECTORS] = bins + forest->columns, (*itself)[VECTORS] = reached + forest->largest;
    for (size_t node = 0; node < forest->largest; node++)
        for (int v = 0; v < VECTORS; v++) itself[node][v] = (Shorts){0} + (int16_t)node;

    for (size_t first = 0; first < rows; first += ROWS) {
        size_t count = rows - first < ROWS ? rows - first : ROWS;
        for (size_t c = 0; c < forest->columns; c++)
            find_bins(forest->edges + forest->first_edge[c], forest->first_edge[c + 1] - forest->first_edge[c],
                      X + first * forest->columns + c, forest->columns, count, (int16_t *)bins[c]);
        for (size_t t = 0; t < forest->trees; t++) {
            int32_t root = forest->start[t];
#define FROM(node) (forest->feature[node] == LEAF ? itself : reached)[node - root]
            for (int32_t node = forest->start[t + 1] - 1; node >= root; node--) {
                if (forest->feature[node] == LEAF) continue;
                const Shorts *left = FROM(forest->children[2 * node]), *right = FROM(forest->children[2 * node + 1]);
                const Shorts *column = bins[forest->feature[node]], bin = (Shorts){0} + forest->bin[node];
                Shorts *result = reached[node - root];
                for (int v = 0; v < VECTORS; v++) {
                    Shorts above = column[v] > bin;
                    result[v] = (above & right[v]) | (~above & left[v]);
                }
            }
            const int16_t *leaves = (const int16_t *)FROM(root);
            const double *restrict values = forest->value + root;
            double *restrict sums = total + first;
            for (size_t r = 0; r < count; r++) sums[r] += values[leaves[r]];
        }
    }
    free(memory);
    return 0;
}
