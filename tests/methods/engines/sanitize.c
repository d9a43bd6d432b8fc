/* Drives the kernel on buffers of exactly the promised sizes, for ASan and UBSan to watch. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "layout.h"

static float *noise(size_t count) {
    float *values = malloc(count * sizeof(float));
    for (size_t i = 0; i < count; i++) values[i] = 0.4 * rand() / RAND_MAX - 0.2;
    return values;
}

static uint64_t digest; /* of every bit that the kernel returns */

static void add_to_digest(const float *values, size_t count) {
    const unsigned char *bytes = (const unsigned char *)values;
    for (size_t i = 0; i < count * sizeof(float); i++) digest = digest * 1099511628211u + bytes[i];
}

int main(void) {
    const int inputs[] = {1, 2, 31, 64, 65, 130}, counts[] = {0, 1, 63, 64, 65, 200};
    int cases = 0;
    if (!cpu_is_suitable()) return 1;
    for (int layers = 1; layers <= 3; layers++)
        for (int i = 0; i < 6; i++)
            for (int c = 0; c < 6; c++, cases++) {
                Network network = {layers, {inputs[i], 64, 128, 192}, NULL, c % 2 ? 0.1 : 0};
                size_t rows = counts[c], size = parameter_count(&network);
                float *parameters = noise(size), *gradient = noise(size), *z = noise(rows);
                float *x = noise(rows * inputs[i]), *kept = noise(activation_count(&network, rows));
                uint32_t random[RANDOM_WORDS];
                for (int word = 0; word < RANDOM_WORDS; word++) random[word] = rand();
                network.parameters = parameters;
                if (forward(&network, x, rows, z, NULL, NULL) ||
                    forward(&network, x, rows, z, kept, random) ||
                    backward(&network, x, rows, z, kept, gradient))
                    return 1;
                for (size_t k = 0; k < size; k++)
                    if (!isfinite(gradient[k])) return 1;
                add_to_digest(z, rows), add_to_digest(gradient, size);
                free(parameters), free(gradient), free(z), free(x), free(kept);
            }
    printf("%d cases, digest %llx\n", cases, (unsigned long long)digest);
    return 0;
}
