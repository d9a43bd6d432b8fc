/* A small network's passes, a block of rows at a time so that all stays in the cache. */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

typedef float Floats __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));
typedef int32_t Ints __attribute__((vector_size(VECTOR_BYTES)));

/* A tile of a product is six rows of SPAN vectors, which fills 32 registers on ARM and 16 on x86. */
#ifdef __aarch64__
enum { SPAN = 4 };
#else
enum { SPAN = 2 };
#endif
enum { LANES = VECTOR_BYTES / sizeof(float) };

#define INLINE VECTORISED static inline __attribute__((always_inline))
#define AT(pointer) (*(Floats *)(pointer))
#define ROUNDER 12582912.0f /* adding 1.5 x 2^23 leaves the nearest integer in the lowest bits */

INLINE Floats choose(Ints mask, Floats yes, Floats no) {
    return (Floats)((mask & (Ints)yes) | (~mask & (Ints)no));
}

INLINE Floats sigmoid(Floats x) {
    Floats limit = (Floats){0} + 80, power = x * -1.44269504f;
    power = choose(power > limit, limit, choose(power < -limit, -limit, power));
    Floats whole = power + ROUNDER, f = power - (whole - ROUNDER);
    Floats two_to_f =
        1 + f * (0.693146967f + f * (0.240221197f + f * (0.0555071327f + f * (0.00967554133f + f * 0.00132764720f))));
    return 1 / (1 + (Floats)((Ints)two_to_f + ((Ints)whole << 23)));
}

INLINE void sine(Floats x, Floats *value, Floats *slope) {
    Floats whole = x * 0.318309886f + ROUNDER, turns = whole - ROUNDER;
    Floats r = x - turns * 3.140625f - turns * 9.67653590e-4f, s = r * r;
    Ints sign = (Ints)whole << 31;
    Floats odd = 1 + s * (-0.166666567f + s * (8.33302514e-3f + s * (-1.98074187e-4f + s * 2.60190307e-6f)));
    Floats even = 1 + s * (-0.499999054f + s * (0.0416635847f + s * (-1.38537043e-3f + s * 2.31539317e-5f)));
    *value = (Floats)((Ints)(r * odd) ^ sign);
    *slope = (Floats)((Ints)even ^ sign);
}

/* c (m, n) = start + a (m, k) b (k, n). `a` has the strides `down` and `across`, and `start` the
   stride `next`, which is 0 for one row that stands for all. */
typedef struct {
    const float *a, *b, *start;
    size_t down, across, next, k, n;
    float *c;
} Product;

INLINE void tile(const Product *p, size_t i, size_t j, const int height) {
    Floats sum[6][SPAN];
    const float *a = p->a + i * p->down, *b = p->b + j;
    for (int r = 0; r < height; r++)
        for (int h = 0; h < SPAN; h++)
            sum[r][h] = p->start ? AT(p->start + (i + r) * p->next + j + LANES * h) : (Floats){0};
    for (size_t k = 0; k < p->k; k++, a += p->across, b += p->n)
        for (int r = 0; r < height; r++)
            for (int h = 0; h < SPAN; h++) sum[r][h] += a[r * p->down] * AT(b + LANES * h);
    for (int r = 0; r < height; r++)
        for (int h = 0; h < SPAN; h++) AT(p->c + (i + r) * p->n + j + LANES * h) = sum[r][h];
}

VECTORISED static void multiply(Product p, size_t m) {
    for (size_t j = 0; j < p.n; j += SPAN * LANES) {
        size_t i = 0;
        for (; i + 6 <= m && i + 8 != m; i += 6) tile(&p, i, j, 6);
        for (; i + 4 <= m; i += 4) tile(&p, i, j, 4);
        for (; i < m; i++) tile(&p, i, j, 1);
    }
}

/* In place. `slopes` gets the derivatives, if given. */
INLINE void activate(float *units, float *slopes, size_t rows, size_t width, size_t waves) {
    for (size_t row = 0; row < rows * width; row += width) {
        for (size_t at = row; at < row + waves; at += LANES) {
            Floats value, slope;
            sine(AT(units + at), &value, &slope);
            AT(units + at) = value;
            if (slopes) AT(slopes + at) = slope;
        }
        for (size_t at = row + waves; at < row + width; at += LANES) {
            Floats gate = sigmoid(AT(units + at)), value = AT(units + at) * gate;
            AT(units + at) = value;
            if (slopes) AT(slopes + at) = gate + value * (1 - gate);
        }
    }
}

INLINE float dot(const float *a, const float *b, size_t n) {
    Floats sum = {0};
    for (size_t i = 0; i < n; i += LANES) sum += AT(a + i) * AT(b + i);
    for (int lane = 4; lane < LANES; lane++) sum[lane - 4] += sum[lane];
    return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

typedef struct {
    size_t inputs, outputs, offset;
    float *units, *slopes, *transposed;
} Layer;

/* From the logits `z` of the block that starts at row `first`, whose inputs are `x`. */
VECTORISED static void backward(const Perceptron *net, const Layer *layers, const float *x, size_t first,
                                size_t rows, float *z, const Lesson *lesson, float *spare) {
    const Layer *last = &layers[net->layers - 1];
    size_t width = last->outputs, head = last->offset + (last->inputs + 1) * width;
    for (size_t r = 0; r < rows; r += LANES) AT(z + r) = sigmoid(AT(z + r));
    for (size_t r = 0; r < rows; r++) {
        float p = z[r], e = lesson->softness, soft = e + (1 - 2 * e) * p;
        float damping = e ? p * (1 - p) / (soft * (1 - soft)) : 1;
        float slope = lesson->weight[first + r] * (p - lesson->y[first + r]) * damping;
        lesson->gradient[head + width] += slope;
        for (size_t j = 0; j < width; j += LANES) {
            AT(lesson->gradient + head + j) += slope * AT(last->units + r * width + j);
            AT(last->slopes + r * width + j) *= slope * AT(net->parameters + head + j);
        }
    }
    for (const Layer *layer = last;; layer--) {
        size_t n = layer->inputs, m = layer->outputs;
        float *sum = lesson->gradient + layer->offset;
        const float *inputs = layer == layers ? x : layer[-1].units;
        multiply((Product){inputs, layer->slopes, sum, 1, n, m, rows, m, sum}, n);
        for (size_t r = 0; r < rows; r++)
            for (size_t j = 0; j < m; j += LANES) AT(sum + n * m + j) += AT(layer->slopes + r * m + j);
        if (layer == layers) break;
        multiply((Product){layer->slopes, layer->transposed, NULL, m, 1, 0, m, n, spare}, rows);
        for (size_t at = 0; at < rows * n; at += LANES) AT(layer[-1].slopes + at) *= AT(spare + at);
    }
}

VECTORISED int run_perceptron(const Perceptron *net, const float *x, size_t rows, float *z,
                              const Lesson *lesson) {
    Layer layers[MAX_LAYERS];
    size_t head = 0, units = 0, width = net->width[net->layers];
    for (int l = 0; l < net->layers; l++) {
        layers[l] = (Layer){net->width[l], net->width[l + 1], head, NULL, NULL, NULL};
        head += (layers[l].inputs + 1) * layers[l].outputs;
        units += BLOCK * layers[l].outputs;
    }
    void *memory = malloc(CACHE_LINE + (3 * units + head) * sizeof(float));
    if (!memory) return -1;
    float *spare = aligned(memory);
    for (Layer *layer = layers; layer < layers + net->layers; layer++) {
        size_t n = layer->inputs, m = layer->outputs;
        layer->units = spare, layer->slopes = spare + BLOCK * m, layer->transposed = spare + 2 * BLOCK * m;
        spare += (2 * BLOCK + n) * m;
        for (size_t i = 0; lesson && layer > layers && i < n; i++)
            for (size_t j = 0; j < m; j++)
                layer->transposed[j * n + i] = net->parameters[layer->offset + i * m + j];
    }
    if (lesson) memset(lesson->gradient, 0, (head + width + 1) * sizeof(float));
    for (size_t first = 0; first < rows; first += BLOCK) {
        size_t count = rows - first < BLOCK ? rows - first : BLOCK;
        const float *block = x + first * net->width[0], *inputs = block;
        for (Layer *layer = layers; layer < layers + net->layers; inputs = layer++->units) {
            size_t n = layer->inputs, m = layer->outputs, waves = layer == layers ? net->waves : 0;
            const float *weights = net->parameters + layer->offset;
            multiply((Product){inputs, weights, weights + n * m, n, 1, 0, n, m, layer->units}, count);
            if (lesson) activate(layer->units, layer->slopes, count, m, waves);
            else activate(layer->units, NULL, count, m, waves);
        }
        float logits[BLOCK] = {0};
        for (size_t r = 0; r < count; r++)
            logits[r] = dot(inputs + r * width, net->parameters + head, width) + net->parameters[head + width];
        if (lesson) backward(net, layers, block, first, count, logits, lesson, spare);
        else memcpy(z + first, logits, count * sizeof(float));
    }
    free(memory);
    return 0;
}
