/* The bfloat16 kernel.
 *
 * Products between hidden layers run on the matrix unit, with factors rounded to bfloat16 and sums
 * in float32. The first layer and the output multiply in float32, so the inputs lose no digits. */
#pragma GCC diagnostic ignored "-Wpsabi" /* no vector leaves this file */

#include <string.h>

#include "layout.h"
#include "matrix_unit.h"

#define FLAT TARGET __attribute__((flatten, noinline))
#define UNROLLED _Pragma("GCC unroll 16")
#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Words){__VA_ARGS__})
#endif

enum { CHUNK = 4 }; /* patches of rows that go through a layer together */

typedef int16_t Shorts __attribute__((vector_size(64), aligned(4), may_alias));
typedef uint64_t Longs __attribute__((vector_size(64), aligned(4), may_alias));
typedef struct { Longs a, b; } Random;

int cpu_is_suitable(void) {
    static int answer = -1; /* a virtual machine takes long to say */
    return answer < 0 ? answer = has_matrix_unit() : answer;
}

size_t activation_count(const Network *network, size_t rows) {
    return (rows + TILE - 1) / TILE * lay_out(network).units[network->layers] * TILE * TILE / 2;
}

/* ---- Rows of floats, and pairs of bfloat16 ---- */

INLINE Row add(Row a, Row b) { return (Row){a.low + b.low, a.high + b.high}; }
INLINE Row times(float factor, Row row) { return (Row){factor * row.low, factor * row.high}; }

INLINE Words low_halves(Words a, Words b) { return (a & 0xffff) | b << 16; }
INLINE Words high_halves(Words a, Words b) { return a >> 16 | (b & 0xffff0000); }
INLINE Words narrow(Row row) { return high_halves((Words)row.low + 0x8000, (Words)row.high + 0x8000); }
INLINE Row widen(Words pairs) { return (Row){(Floats)(pairs << 16), (Floats)(pairs & 0xffff0000)}; }

/* Four perfect shuffles transpose 16 x 16 words. */
INLINE void transpose(Words to[LANES], const Words from[LANES]) {
    Words now[LANES], next[LANES];
    UNROLLED for (int i = 0; i < LANES; i++) now[i] = from[i];
    UNROLLED for (int round = 0; round < 4; round++) {
        UNROLLED for (int i = 0; i < LANES / 2; i++) {
            Words a = now[i], b = now[i + LANES / 2];
            next[2 * i] = SHUFFLE(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            next[2 * i + 1] = SHUFFLE(a, b, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
        }
        UNROLLED for (int i = 0; i < LANES; i++) now[i] = next[i];
    }
    UNROLLED for (int i = 0; i < LANES; i++) to[i] = now[i];
}

/* Store rows r and r + 16 in a right factor, whose words pair rows where a left one's pair units. */
INLINE void put_right(Patch *to, int r, Words upper, Words lower) {
    to->half[0][r] = low_halves(upper, lower), to->half[1][r] = high_halves(upper, lower);
}

/* xoroshiro128++ (Blackman and Vigna), one generator in each lane. */
INLINE Longs rotate(Longs value, int bits) { return value << bits | value >> (64 - bits); }
INLINE Longs next_random(Random *s) {
    Longs result = rotate(s->a + s->b, 17) + s->a, mixed = s->a ^ s->b;
    s->a = rotate(s->a, 49) ^ mixed ^ mixed << 21, s->b = rotate(mixed, 28);
    return result;
}

/* ---- A pass, and the chunk of rows that it has in hand ---- */

typedef struct {
    const Network *network;
    Layout at;
    Patch *weights;         /* of the hidden layers, as right factors */
    Patch *units;           /* all layers' outputs, side by side */
    Patch *deltas;          /* likewise */
    Patch *paired, *turned; /* the right and left factors of a weight gradient */
    float *x, *slope;       /* padded with zeros to whole patches */
    int rows;               /* in patches */
} Pass;

INLINE int patches(const Pass *pass, int l) { return pass->network->width[l] / SIDE; }
INLINE size_t all_patches(const Pass *pass) { return 2 * pass->at.units[pass->network->layers]; }
INLINE const Row *parameters(const Pass *pass, size_t offset) {
    return (const Row *)(pass->network->parameters + offset);
}

/* Layer l's part of `units` or `deltas`. */
INLINE Matrix layer(const Pass *pass, Patch *all, int l) {
    return (Matrix){all + 2 * pass->at.units[l], all_patches(pass)};
}

INLINE Matrix layer_weights(const Pass *pass, int l, int depth) {
    return (Matrix){pass->weights + 4 * (pass->at.packed[l] - pass->at.packed[1]), depth};
}

/* A block's activations outgrow the second-level cache, so ask early for those of the next chunk. */
INLINE void prefetch(Matrix units, int i, int j, int r) {
    uintptr_t next = (uintptr_t)patch(units, i, j) + CHUNK * units.stride * sizeof(Patch);
    for (int h = 0; h < 2; h++) __builtin_prefetch(&((const Patch *)next)->half[h][r], 0, 2);
}

FLAT static void pack_weights(const Pass *pass, int l, int transposed) {
    int inputs = patches(pass, l), outputs = patches(pass, l + 1);
    const Row *rows = parameters(pass, pass->at.weights[l]);
    for (int i = 0; i < inputs; i++)
        for (int j = 0; j < outputs; j++) {
            Patch own;
            for (int r = 0; r < SIDE; r++)
                own.half[r / LANES][r % LANES] = narrow(rows[(size_t)(i * SIDE + r) * outputs + j]);
            if (transposed)
                for (int h = 0; h < 2; h++)
                    transpose(patch(layer_weights(pass, l, outputs), i, j)->half[h], own.half[h]);
            else
                for (int r = 0; r < LANES; r++)
                    put_right(patch(layer_weights(pass, l, inputs), j, i), r, own.half[0][r], own.half[1][r]);
        }
}

/* ---- Forward ---- */

typedef struct {
    Matrix units;
    const Row *biases;
    int dropping;
    float scale;
    int16_t lowest_kept; /* each unit draws 16 random bits */
    Random random;
} Activation;

INLINE Words activate_row(Activation *job, Row sum) {
    Shorts value = (Shorts)narrow(job->dropping ? times(job->scale, sum) : sum);
    value &= value > 0; /* a bfloat16 has the sign of the integer with its bits */
    if (job->dropping) value &= (Shorts)next_random(&job->random) >= job->lowest_kept;
    return (Words)value;
}

TARGET static inline void activate(void *own, int i, int j, int r, Row upper, Row lower) {
    Activation *job = own;
    Row bias = job->biases[j];
    if (job->dropping) prefetch(job->units, i, j, r);
    patch(job->units, i, j)->half[0][r] = activate_row(job, add(upper, bias));
    patch(job->units, i, j)->half[1][r] = activate_row(job, add(lower, bias));
}

INLINE void first_layer(const Pass *pass, Activation *job) {
    int inputs = pass->network->width[0], outputs = patches(pass, 1);
    const Row *weights = parameters(pass, 0);
    for (int i = 0; i < pass->rows; i++)
        for (int j = 0; j < outputs; j++)
            for (int r = 0; r < LANES; r++) {
                const float *x = pass->x + (size_t)(i * SIDE + r) * inputs, *below = x + LANES * inputs;
                Row upper = times(x[0], weights[j]), lower = times(below[0], weights[j]);
                for (int d = 1; d < inputs; d++) {
                    Row own = weights[(size_t)d * outputs + j];
                    upper = add(upper, times(x[d], own)), lower = add(lower, times(below[d], own));
                }
                activate(job, i, j, r, upper, lower);
            }
}

INLINE void forward_layer(const Pass *pass, int l, Random *random) {
    double rate = pass->network->dropout;
    int dropped = (int)(rate * 65536 + 0.5);
    Activation job = {layer(pass, pass->units, l), parameters(pass, pass->at.biases[l]), random != NULL,
                      (float)(1 / (1 - rate)), (int16_t)((dropped < 65535 ? dropped : 65535) + INT16_MIN)};
    if (random) job.random = *random;
    if (l == 0)
        first_layer(pass, &job);
    else
        multiply(layer(pass, pass->units, l - 1), layer_weights(pass, l, patches(pass, l)), pass->rows,
                 patches(pass, l + 1), patches(pass, l), activate, &job);
    if (random) *random = job.random;
}

/* Sixteen rows at a time: after a transposition, their sums across lanes are plain additions. */
INLINE void head(const Pass *pass, float *z, size_t count) {
    int last = pass->network->layers;
    const Row *weights = parameters(pass, pass->at.weights[last]);
    Matrix units = layer(pass, pass->units, last - 1);
    for (size_t first = 0; first < count; first += LANES) {
        Floats partial[LANES] = {0}, total = {0};
        for (int j = 0; j < patches(pass, last); j++)
            UNROLLED for (int r = 0; r < LANES; r++) {
                Row own = widen(patch(units, first / SIDE, j)->half[first / LANES % 2][r]);
                partial[r] += own.low * weights[j].low + own.high * weights[j].high;
            }
        transpose((Words *)partial, (Words *)partial);
        UNROLLED for (int lane = 0; lane < LANES; lane++) total += partial[lane];
        total += pass->network->parameters[pass->at.biases[last]];
        for (size_t r = 0; r < LANES && first + r < count; r++) z[first + r] = total[r];
    }
}

FLAT static void forward_chunk(const Pass *pass, float *z, size_t count, Random *random) {
    for (int l = 0; l < pass->network->layers; l++)
        if (random) /* two copies, so that neither asks in its inner loop */
            forward_layer(pass, l, random);
        else
            forward_layer(pass, l, NULL);
    head(pass, z, count);
}

/* ---- Backward ---- */

typedef struct {
    Matrix units, deltas, paired;
    Row *bias_gradient;
    float scale;
    const float *x; /* only for the first layer, whose weight gradient is added at once */
    int inputs, outputs;
    Row *weight_gradient;
} Gate;

/* The slope of ReLU and dropout: a unit passes a gradient only if its stored value is not zero. */
INLINE Row gate_row(Row delta, float scale, Words stored) {
    delta = times(scale, delta);
    return (Row){(Floats)((Words)delta.low & (Words)((stored & 0xffff) != 0)),
                 (Floats)((Words)delta.high & (Words)(stored > 0xffff))};
}

TARGET static inline void gate(void *own, int i, int j, int r, Row upper, Row lower) {
    Gate *job = own;
    prefetch(job->units, i, j, r);
    upper = gate_row(upper, job->scale, patch(job->units, i, j)->half[0][r]);
    lower = gate_row(lower, job->scale, patch(job->units, i, j)->half[1][r]);
    job->bias_gradient[j] = add(job->bias_gradient[j], add(upper, lower));
    if (job->x) {
        const float *x = job->x + (size_t)(i * SIDE + r) * job->inputs, *below = x + LANES * job->inputs;
        Row *sum = job->weight_gradient + j;
        for (int d = 0; d < job->inputs; d++, sum += job->outputs)
            *sum = add(*sum, add(times(x[d], upper), times(below[d], lower)));
    } else {
        Words first = narrow(upper), second = narrow(lower);
        patch(job->deltas, i, j)->half[0][r] = first, patch(job->deltas, i, j)->half[1][r] = second;
        put_right(patch(job->paired, j, i), r, first, second);
    }
}

/* Add the output layer's gradient, and start the deltas of the last hidden one. */
INLINE void backward_head(const Pass *pass, Gate *job, float *gradient) {
    size_t offset = pass->at.weights[pass->network->layers];
    for (int j = 0; j < job->outputs; j++) {
        Row weights = parameters(pass, offset)[j], total = {0}, *sum = (Row *)(gradient + offset) + j;
        for (int i = 0; i < pass->rows; i++)
            for (int r = 0; r < LANES; r++) {
                float upper = pass->slope[i * SIDE + r], lower = pass->slope[i * SIDE + LANES + r];
                const Patch *units = patch(job->units, i, j);
                total = add(total, add(times(upper, widen(units->half[0][r])),
                                       times(lower, widen(units->half[1][r]))));
                gate(job, i, j, r, times(upper, weights), times(lower, weights));
            }
        *sum = add(*sum, total);
    }
}

FLAT static void find_deltas(const Pass *pass, int l, float *gradient) {
    Gate job = {layer(pass, pass->units, l), layer(pass, pass->deltas, l), {pass->paired, pass->rows},
                (Row *)(gradient + pass->at.biases[l]), (float)(1 / (1 - pass->network->dropout)),
                l ? NULL : pass->x, pass->network->width[0], patches(pass, l + 1), (Row *)gradient};
    if (l + 1 == pass->network->layers)
        backward_head(pass, &job, gradient);
    else
        multiply(layer(pass, pass->deltas, l + 1), layer_weights(pass, l + 1, patches(pass, l + 2)),
                 pass->rows, job.outputs, patches(pass, l + 2), gate, &job);
}

typedef struct {
    Row *rows;
    size_t stride;
} Total;

TARGET static inline void accumulate(void *own, int i, int j, int r, Row upper, Row lower) {
    Total *job = own;
    Row *first = job->rows + (i * SIDE + r) * job->stride + j, *second = first + LANES * job->stride;
    *first = add(*first, upper), *second = add(*second, lower);
}

FLAT static void add_weight_gradient(const Pass *pass, int l, float *gradient) {
    Matrix units = layer(pass, pass->units, l - 1), turned = {pass->turned, pass->rows};
    for (int i = 0; i < pass->rows; i++)
        for (int j = 0; j < patches(pass, l); j++) {
            const Patch *from = patch(units, i, j);
            Patch own;
            UNROLLED for (int r = 0; r < LANES; r++) put_right(&own, r, from->half[0][r], from->half[1][r]);
            for (int h = 0; h < 2; h++) transpose(patch(turned, j, i)->half[h], own.half[h]);
        }
    Total job = {(Row *)(gradient + pass->at.weights[l]), patches(pass, l + 1)};
    multiply(turned, (Matrix){pass->paired, pass->rows}, patches(pass, l), patches(pass, l + 1),
             pass->rows, accumulate, &job);
}

/* ---- Whole blocks of rows ---- */

/* Allocate the working memory in one piece, which starts at `weights`, and pack the weights. */
TARGET static int begin_pass(Pass *pass, const Network *network, int transposed) {
    *pass = (Pass){network, lay_out(network)};
    size_t packed = 4 * (pass->at.packed[network->layers] - pass->at.packed[1]);
    size_t each = CHUNK * all_patches(pass), floats = CHUNK * SIDE * (network->width[0] + (size_t)1);
    pass->weights = _mm_malloc((packed + 3 * each) * sizeof(Patch) + floats * sizeof(float), 64);
    if (!pass->weights) return -1;
    pass->deltas = pass->weights + packed;
    pass->paired = pass->deltas + each;
    pass->turned = pass->paired + each;
    pass->slope = (float *)(pass->turned + each);
    pass->x = pass->slope + CHUNK * SIDE;
    for (int l = 1; l < network->layers; l++) pack_weights(pass, l, transposed);
    open_matrix_unit();
    return 0;
}

TARGET static int end_pass(Pass *pass) {
    close_matrix_unit();
    _mm_free(pass->weights);
    return 0;
}

static void copy_padded(float *to, const float *from, size_t count, size_t padded) {
    memcpy(to, from, count * sizeof(float));
    memset(to + count, 0, (padded - count) * sizeof(float));
}

/* Take up the chunk that starts at row `first`, and return how many of its rows are real.
 * A prediction keeps no activations, and borrows the room of the deltas. */
TARGET static size_t begin_chunk(Pass *pass, const float *x, size_t first, size_t rows,
                                 const float *activations) {
    size_t count = rows - first < CHUNK * SIDE ? rows - first : CHUNK * SIDE;
    size_t inputs = pass->network->width[0];
    pass->rows = (int)(count + SIDE - 1) / SIDE;
    pass->units = activations ? (Patch *)activations + first / SIDE * all_patches(pass) : pass->deltas;
    copy_padded(pass->x, x + first * inputs, count * inputs, pass->rows * SIDE * inputs);
    return count;
}

TARGET int forward(const Network *network, const float *x, size_t rows, float *z, float *activations,
                   uint32_t *random) {
    Pass pass;
    if (begin_pass(&pass, network, 0)) return -1;
    for (size_t first = 0; first < rows; first += CHUNK * SIDE) {
        size_t count = begin_chunk(&pass, x, first, rows, activations);
        forward_chunk(&pass, z + first, count, network->dropout > 0 ? (Random *)random : NULL);
    }
    return end_pass(&pass);
}

TARGET int backward(const Network *network, const float *x, size_t rows, const float *slope,
                    const float *activations, float *gradient) {
    Pass pass;
    if (begin_pass(&pass, network, 1)) return -1;
    for (size_t first = 0; first < rows; first += CHUNK * SIDE) {
        size_t count = begin_chunk(&pass, x, first, rows, activations);
        copy_padded(pass.slope, slope + first, count, pass.rows * SIDE);
        float total = 0;
        for (size_t r = 0; r < count; r++) total += pass.slope[r];
        gradient[pass.at.biases[network->layers]] += total;
        for (int l = network->layers - 1; l >= 0; l--) {
            find_deltas(&pass, l, gradient);
            if (l) add_weight_gradient(&pass, l, gradient);
        }
    }
    return end_pass(&pass);
}
