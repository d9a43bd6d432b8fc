/* Runs auto's kernels on buffers of exactly the promised sizes, and compares them with plain
   loops in double precision. It needs no Python, so it runs under the sanitizers and under qemu. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "kernels.h"

static float *noise(size_t count) {
    float *values = malloc(count * sizeof(float));
    for (size_t i = 0; i < count; i++) values[i] = 0.6 * rand() / RAND_MAX - 0.3;
    return values;
}

/* With `nudge` added to the parameter at `place`. */
static double logit(const Perceptron *net, const float *x, size_t place, double nudge) {
    double in[128], out[128];
    size_t at = 0;
    for (int i = 0; i < net->width[0]; i++) in[i] = x[i];
    for (int l = 0; l <= net->layers; l++) {
        int n = net->width[l], m = l < net->layers ? net->width[l + 1] : 1;
        for (int j = 0; j < m; j++) out[j] = 0;
        for (int i = 0; i <= n; i++)
            for (int j = 0; j < m; j++, at++)
                out[j] += (i < n ? in[i] : 1) * (net->parameters[at] + (at == place) * nudge);
        for (int j = 0; j < m; j++) in[j] = !l && j < net->waves ? sin(out[j]) : out[j] / (1 + exp(-out[j]));
    }
    return out[0];
}

static int perceptron_is_right(Perceptron net, size_t rows) {
    size_t size = net.width[net.layers] + 1, inputs = net.width[0];
    for (int l = 0; l < net.layers; l++) size += (net.width[l] + 1) * net.width[l + 1];
    float *parameters = noise(size), *gradient = noise(size);
    float *x = noise(rows * inputs), *weight = noise(rows), *z = noise(rows);
    uint8_t *y = malloc(rows);
    for (size_t r = 0; r < rows; r++) y[r] = r % 2;
    net.parameters = parameters;
    int right = !run_perceptron(&net, x, rows, z, NULL) &&
                !run_perceptron(&net, x, rows, NULL, &(Lesson){y, weight, 0, gradient});
    for (size_t r = 0; r < rows; r++) right &= fabs(z[r] - logit(&net, x + r * inputs, 0, 0)) < 1e-5;
    for (size_t place = 0; place < size; place += size / 11) {
        double slope = 0, step = 1e-5;
        for (size_t r = 0; r < rows; r++)
            slope += weight[r] * (1 / (1 + exp(-z[r])) - y[r]) *
                     (logit(&net, x + r * inputs, place, step) - logit(&net, x + r * inputs, place, -step));
        right &= fabs(gradient[place] - slope / (2 * step)) < 1e-5;
    }
    free(parameters), free(gradient), free(x), free(weight), free(z), free(y);
    return right;
}

/* One tree of two splits, and one that is a single leaf. */
static int forest_is_right(size_t rows) {
    const int32_t start[] = {0, 5, 6}, feature[] = {0, LEAF, 1, LEAF, LEAF, LEAF}, first_edge[] = {0, 1, 2};
    const int32_t children[12] = {1, 2, 0, 0, 3, 4};
    const int16_t bin[6] = {0};
    const double value[] = {0, 1, 0, 2, 4, 8}, edges[] = {0.3, 0.6};
    Forest forest = {2, 5, 2, start, feature, children, first_edge, bin, value, edges};
    double *X = malloc(2 * rows * sizeof(double)), *total = calloc(rows, sizeof(double));
    for (size_t i = 0; i < 2 * rows; i++) X[i] = 1.0 * rand() / RAND_MAX;
    int right = !add_forest(&forest, X, rows, total);
    for (size_t r = 0; r < rows; r++) right &= total[r] == 8 + (X[2 * r] <= 0.3 ? 1 : X[2 * r + 1] <= 0.6 ? 2 : 4);
    free(X), free(total);
    return right;
}

int main(void) {
    const Perceptron nets[] = {{1, 0, {1, 16}}, {3, 0, {7, 48, 48, 48}}, {2, 64, {19, 96, 32}}};
    const size_t counts[] = {1, 8, 63, 64, 65, 131};
    int right = 0;
    for (int c = 0; c < 6; c++) {
        right += forest_is_right(counts[c]);
        for (int n = 0; n < 3; n++) right += perceptron_is_right(nets[n], counts[c]);
    }
    printf("%d of 24 right\n", right);
    return 0;
}
