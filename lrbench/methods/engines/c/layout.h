/* Where the parameters and the 64 x 64 tiles of each layer lie. */
#ifndef LRBENCH_LAYOUT_H
#define LRBENCH_LAYOUT_H

#include "kernel.h"

static inline int tiles(int width) { return (width + TILE - 1) / TILE; }
static inline int clip(size_t count) { return count < TILE ? (int)count : TILE; }

/* Where each layer's data start. Layer l maps width[l] units to width[l + 1]. */
typedef struct {
    size_t weights[MAX_LAYERS + 1], biases[MAX_LAYERS + 1]; /* in the parameters */
    size_t packed[MAX_LAYERS + 1];                          /* in the tiled weights */
    size_t units[MAX_LAYERS + 1];                           /* in the tiles of 64 rows' outputs */
} Layout;

static inline Layout lay_out(const Network *network) {
    Layout at = {0};
    for (int l = 0; l <= network->layers; l++) {
        size_t inputs = network->width[l], outputs = l < network->layers ? network->width[l + 1] : 1;
        at.biases[l] = at.weights[l] + inputs * outputs;
        if (l == network->layers) break;
        at.weights[l + 1] = at.biases[l] + outputs;
        at.packed[l + 1] = at.packed[l] + (size_t)tiles(inputs) * tiles(outputs);
        at.units[l + 1] = at.units[l] + tiles(outputs);
    }
    return at;
}

static inline size_t parameter_count(const Network *network) {
    return lay_out(network).biases[network->layers] + 1;
}

/* The 64 weights from unit i of layer l to its output tile o. */
static inline size_t weight_row(const Network *network, const Layout *at, int l, int i, int o) {
    return at->weights[l] + (size_t)i * network->width[l + 1] + (size_t)o * TILE;
}

static inline size_t weight_tile(const Network *network, const Layout *at, int l, int in, int o) {
    return at->packed[l] + (size_t)in * tiles(network->width[l + 1]) + o;
}

#endif
