/* Forward and backward passes of a ReLU network with dropout. Each kernel gives them. */
#ifndef LRBENCH_KERNEL_H
#define LRBENCH_KERNEL_H

#include <stddef.h>
#include <stdint.h>

enum {
    TILE = 64,        /* rows and units are handled 64 at a time: one bit each in a uint64_t */
    MAX_LAYERS = 16,  /* hidden layers */
    RANDOM_WORDS = 32 /* the state of eight 128-bit generators */
};

typedef struct {
    int layers;                /* hidden layers */
    int width[MAX_LAYERS + 1]; /* the input's, then each hidden layer's (multiples of TILE) */
    const float *parameters;   /* per layer, weights (inputs x outputs) then biases */
    double dropout;
} Network;

int cpu_is_suitable(void);

/* The room, in floats, that a training pass needs for its activations. */
size_t activation_count(const Network *network, size_t rows);

/* Write the output z of each row of x. With `activations` (kept for `backward`) and `random`
 * this is a training pass with dropout; with both NULL, a prediction. -1 means out of memory. */
int forward(const Network *network, const float *x, size_t rows, float *z, float *activations,
            uint32_t *random);

/* Add the gradient of the sum of slope[row] * z[row] to `gradient`. -1 means out of memory. */
int backward(const Network *network, const float *x, size_t rows, const float *slope,
             const float *activations, float *gradient);

#endif
