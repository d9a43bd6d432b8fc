/* The float32 kernel.
 *
 * After ReLU and dropout more than half of a layer's units are zero. A dense product spends most
 * of its time multiplying by them, so this kernel marks the live units in a bit mask and visits
 * only those. All matrices are cut into 64 x 64 tiles, which fit the first-level cache, and one
 * routine, `multiply`, does the forward pass, the backward pass and the weight gradient. */
#include <immintrin.h>
#include <string.h>

#include "layout.h"

#define AVX2 __attribute__((target("avx2,fma,bmi")))
#define AVX512 __attribute__((target("avx512f,bmi")))
#define INLINE static inline __attribute__((always_inline)) AVX2
#define EACH_VECTOR(v) _Pragma("GCC unroll 8") for (int v = 0; v < VECTORS; v++)
#define EACH_PAIR(v) _Pragma("GCC unroll 4") for (int v = 0; v < VECTORS; v += 2)

#ifndef USE_AVX512 /* the tests set it, to compare both widths on one CPU */
#define USE_AVX512 __builtin_cpu_supports("avx512f")
#endif

enum { LANES = 8, VECTORS = TILE / LANES };

typedef float Floats __attribute__((vector_size(32), aligned(4), may_alias));
typedef int32_t Ints __attribute__((vector_size(32), aligned(4), may_alias));
typedef uint32_t Words __attribute__((vector_size(32), aligned(4), may_alias));
typedef struct { Floats v[VECTORS]; } Row; /* 64 floats, held in eight registers */
typedef struct { Row row[TILE]; } Tile;
typedef struct { uint64_t row[TILE]; } Mask; /* one bit for each entry of a tile */
typedef struct { Words a, b, c, d; } Random;

static const Row ZERO;

int cpu_is_suitable(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
           __builtin_cpu_supports("bmi");
}

size_t activation_count(const Network *network, size_t rows) {
    return (rows + TILE - 1) / TILE * lay_out(network).units[network->layers] * TILE * TILE;
}

/* ---- Arithmetic on rows of 64 floats ---- */

INLINE Row load(const void *from) {
    Row row;
    EACH_VECTOR(v) row.v[v] = ((const Floats *)from)[v];
    return row;
}

INLINE void store(void *to, Row row) { EACH_VECTOR(v) ((Floats *)to)[v] = row.v[v]; }

INLINE Row add_scaled(Row sum, float factor, const Row *row) {
    EACH_VECTOR(v) sum.v[v] = _mm256_fmadd_ps(_mm256_set1_ps(factor), row->v[v], sum.v[v]);
    return sum;
}

/* The left factor of a product: entry (i, k) counts only if bit k of live->row[i] is set. */
typedef struct {
    const float *entries;
    size_t i_stride, k_stride;
    const Mask *live;
} Sparse;

AVX2 __attribute__((noinline)) static void multiply_256(Row *out, const Row *start, Sparse left,
                                                        int count, const Tile *right) {
    for (int i = 0; i < count; i++, left.entries += left.i_stride) {
        Row sum = load(start ? start : &out[i]);
        for (uint64_t live = left.live->row[i]; live; live &= live - 1) {
            size_t k = _tzcnt_u64(live);
            sum = add_scaled(sum, left.entries[k * left.k_stride], &right->row[k]);
        }
        store(&out[i], sum);
    }
}

/* The same sums in the same order, and so the same bits, in registers twice as wide. */
AVX512 static void multiply_512(Row *out, const Row *start, Sparse left, int count,
                                const Tile *right) {
    for (int i = 0; i < count; i++, left.entries += left.i_stride) {
        __m512 sum[VECTORS / 2];
        EACH_PAIR(v) sum[v / 2] = _mm512_loadu_ps(&(start ? start : &out[i])->v[v]);
        for (uint64_t live = left.live->row[i]; live; live &= live - 1) {
            size_t k = _tzcnt_u64(live);
            __m512 factor = _mm512_set1_ps(left.entries[k * left.k_stride]);
            EACH_PAIR(v)
                sum[v / 2] = _mm512_fmadd_ps(factor, _mm512_loadu_ps(&right->row[k].v[v]), sum[v / 2]);
        }
        EACH_PAIR(v) _mm512_storeu_ps(&out[i].v[v], sum[v / 2]);
    }
}

/* The first `count` rows of out = start + left * right. A NULL start adds to what `out` holds. */
INLINE void multiply(Row *out, const Row *start, Sparse left, int count, const Tile *right) {
    if (USE_AVX512) multiply_512(out, start, left, count, right);
    else multiply_256(out, start, left, count, right);
}

static Mask dense_mask(int columns) {
    Mask mask;
    for (int i = 0; i < TILE; i++) mask.row[i] = columns == TILE ? ~0ull : (1ull << columns) - 1;
    return mask;
}

INLINE uint64_t positive_bits(const Row *row) {
    uint64_t bits = 0;
    EACH_VECTOR(v) bits |= (uint64_t)_mm256_movemask_ps((__m256)(row->v[v] > 0)) << (LANES * v);
    return bits;
}

INLINE Row relu(const Row *row) {
    Row result;
    EACH_VECTOR(v) result.v[v] = _mm256_max_ps(row->v[v], _mm256_setzero_ps());
    return result;
}

INLINE float dot(Row a, const Row *b) {
    Floats sum = {0};
    EACH_VECTOR(v) sum = _mm256_fmadd_ps(a.v[v], b->v[v], sum);
    return ((sum[0] + sum[4]) + (sum[1] + sum[5])) + ((sum[2] + sum[6]) + (sum[3] + sum[7]));
}

/* Swap ever smaller off-diagonal blocks. */
INLINE void transpose_bits(Mask *mask) {
    uint64_t low = 0xffffffff;
    _Pragma("GCC unroll 6") for (int half = TILE / 2; half; half /= 2, low ^= low << half)
        for (int block = 0; block < TILE; block += 2 * half)
            for (int k = block; k < block + half; k++) {
                uint64_t swap = ((mask->row[k] >> half) ^ mask->row[k + half]) & low;
                mask->row[k] ^= swap << half;
                mask->row[k + half] ^= swap;
            }
}

/* ---- ReLU and dropout ---- */

/* xoshiro128++ (Blackman and Vigna), one generator in each lane. */
INLINE Words next_random(Random *s) {
    Words sum = s->a + s->d, result = (sum << 7 | sum >> 25) + s->a, shifted = s->b << 9;
    s->c ^= s->a, s->d ^= s->b, s->b ^= s->c, s->a ^= s->d, s->c ^= shifted;
    s->d = s->d << 11 | s->d >> 21;
    return result;
}

/* Each unit draws 16 random bits, so the rate is exact to 1 part in 65,536. */
AVX2 static void drop_out(Tile *tile, int rows, Random *state, double rate) {
    int32_t dropped = (int32_t)(rate * 65536 + 0.5);
    float scale = (float)(1 / (1 - rate));
    Random random = *state;
    for (Floats *pair = (Floats *)tile; pair < (Floats *)tile + rows * VECTORS; pair += 2) {
        Words bits = next_random(&random);
        pair[0] = (Floats)((Ints)(pair[0] * scale) & ~((Ints)(bits & 0xffff) < dropped));
        pair[1] = (Floats)((Ints)(pair[1] * scale) & ~((Ints)(bits >> 16) < dropped));
    }
    *state = random;
}

/* ReLU needs no more than this mask: no product reads an entry whose bit is clear. */
AVX2 static void mark_live(Mask *live, const Tile *tile, int rows) {
    for (int r = 0; r < TILE; r++) live->row[r] = r < rows ? positive_bits(&tile->row[r]) : 0;
}

/* The slope of ReLU and dropout: a unit passes a gradient only if its stored value is positive. */
AVX2 static void gate(Tile *delta, const Tile *units, int rows, float scale, float *bias_gradient) {
    Row sum = ZERO;
    for (int r = 0; r < rows; r++) EACH_VECTOR(v) {
        Ints alive = units->row[r].v[v] > 0;
        sum.v[v] += delta->row[r].v[v] = (Floats)((Ints)(delta->row[r].v[v] * scale) & alive);
    }
    store(bias_gradient, add_scaled(sum, 1, (const Row *)bias_gradient));
}

/* ---- The passes over one tile of rows ---- */

typedef struct {
    const Network *network;
    Layout at;
    Tile *weights;   /* tiled; each tile transposed in the backward pass */
    Tile *gradient;  /* of the weights, tiled */
    Tile *scratch;   /* one tile per 64 units: outputs when predicting, deltas going backward */
    Mask *live;      /* likewise */
} Pass;

/* Tile `in` of layer l's inputs. The first layer reads x, all of whose columns are live. */
static Sparse layer_input(const Pass *pass, const float *x, const Tile *units, int l, int in,
                          Mask *spare) {
    int width = pass->network->width[l];
    if (l == 0) {
        *spare = dense_mask(clip(width - in * TILE));
        return (Sparse){x + in * TILE, width, 1, spare};
    }
    size_t tile = pass->at.units[l - 1] + in;
    return (Sparse){(const float *)&units[tile], TILE, 1, &pass->live[tile]};
}

AVX2 static void forward_tile(const Pass *pass, const float *x, int rows, float *z, Tile *units,
                              Random *random) {
    const Network *network = pass->network;
    const Layout *at = &pass->at;
    Mask spare;
    for (int l = 0; l < network->layers; l++)
        for (int o = 0; o < tiles(network->width[l + 1]); o++) {
            Tile *out = &units[at->units[l] + o];
            const Row *bias = (const Row *)(network->parameters + at->biases[l]) + o;
            for (int in = 0; in < tiles(network->width[l]); in++)
                multiply(out->row, in ? NULL : bias, layer_input(pass, x, units, l, in, &spare), rows,
                         &pass->weights[weight_tile(network, at, l, in, o)]);
            if (random) drop_out(out, rows, random, network->dropout);
            if (l + 1 < network->layers) mark_live(&pass->live[at->units[l] + o], out, rows);
        }

    int last = network->layers;
    const Row *head = (const Row *)(network->parameters + at->weights[last]);
    for (int r = 0; r < rows; r++) {
        z[r] = network->parameters[at->biases[last]];
        for (int in = 0; in < tiles(network->width[last]); in++)
            z[r] += dot(relu(&units[at->units[last - 1] + in].row[r]), &head[in]);
    }
}

/* Start the deltas of the last hidden layer, and add the gradient of the output layer. */
AVX2 static void backward_head(const Pass *pass, int rows, const float *slope, const Tile *units,
                               float *gradient) {
    const Layout *at = &pass->at;
    int last = pass->network->layers;
    const Row *head = (const Row *)(pass->network->parameters + at->weights[last]);
    Row *head_gradient = (Row *)(gradient + at->weights[last]);
    for (int in = 0; in < tiles(pass->network->width[last]); in++) {
        size_t tile = at->units[last - 1] + in;
        Row sum = ZERO;
        for (int r = 0; r < rows; r++) {
            Row outputs = relu(&units[tile].row[r]);
            sum = add_scaled(sum, slope[r], &outputs);
            EACH_VECTOR(v) pass->scratch[tile].row[r].v[v] = slope[r] * head[in].v[v];
        }
        store(&head_gradient[in], add_scaled(sum, 1, &head_gradient[in]));
    }
    float total = 0;
    for (int r = 0; r < rows; r++) total += slope[r];
    gradient[at->biases[last]] += total;
}

AVX2 static void backward_tile(const Pass *pass, const float *x, int rows, const float *slope,
                               const Tile *units, float *gradient) {
    const Network *network = pass->network;
    const Layout *at = &pass->at;
    float scale = (float)(1 / (1 - network->dropout));
    for (size_t tile = 0; tile < at->units[network->layers]; tile++)
        mark_live(&pass->live[tile], &units[tile], rows);
    backward_head(pass, rows, slope, units, gradient);

    for (int l = network->layers - 1; l >= 0; l--) {
        Tile *delta = &pass->scratch[at->units[l]];
        int outputs = tiles(network->width[l + 1]);
        for (int o = 0; o < outputs; o++)
            gate(&delta[o], &units[at->units[l] + o], rows, scale, gradient + at->biases[l] + o * TILE);

        for (int in = 0; in < tiles(network->width[l]); in++) {
            Mask spare;
            Sparse input = layer_input(pass, x, units, l, in, &spare);
            Mask columns = l ? *input.live : dense_mask(rows);
            if (l) transpose_bits(&columns);
            Sparse transposed = {input.entries, 1, input.i_stride, &columns};
            for (int o = 0; o < outputs; o++) {
                size_t tile = weight_tile(network, at, l, in, o);
                int count = clip(network->width[l] - in * TILE);
                multiply(pass->gradient[tile].row, NULL, transposed, count, &delta[o]);
                if (l == 0) continue;
                Sparse deltas = {(const float *)&delta[o], TILE, 1, &pass->live[at->units[l] + o]};
                multiply(pass->scratch[at->units[l - 1] + in].row, o ? NULL : &ZERO, deltas, rows,
                         &pass->weights[tile]);
            }
        }
    }
}

/* ---- Whole blocks of rows ---- */

#define EACH_WEIGHT_ROW(network, l, i, o)                \
    for (int l = 0; l < (network)->layers; l++)          \
        for (int i = 0; i < (network)->width[l]; i++)    \
            for (int o = 0; o < tiles((network)->width[l + 1]); o++)

/* Allocate the working memory in one piece, which starts at `weights`, and tile the weights. */
AVX2 static int begin_pass(Pass *pass, const Network *network, int transposed) {
    Layout at = lay_out(network);
    size_t packed = at.packed[network->layers], units = at.units[network->layers];
    Tile *memory = _mm_malloc((2 * packed + units) * sizeof(Tile) + units * sizeof(Mask), 64);
    if (!memory) return -1;
    Tile *scratch = memory + 2 * packed;
    *pass = (Pass){network, at, memory, memory + packed, scratch, (Mask *)(scratch + units)};
    EACH_WEIGHT_ROW(network, l, i, o) {
        const float *row = network->parameters + weight_row(network, &at, l, i, o);
        Tile *tile = &pass->weights[weight_tile(network, &at, l, i / TILE, o)];
        if (transposed)
            for (int j = 0; j < TILE; j++) ((float *)tile)[j * TILE + i % TILE] = row[j];
        else
            store(&tile->row[i % TILE], load(row));
    }
    return 0;
}

AVX2 int forward(const Network *network, const float *x, size_t rows, float *z, float *activations,
                 uint32_t *random) {
    Pass pass;
    if (begin_pass(&pass, network, 0)) return -1;
    size_t units = pass.at.units[network->layers];
    for (size_t r = 0; r < rows; r += TILE)
        forward_tile(&pass, x + r * network->width[0], clip(rows - r), z + r,
                     activations ? (Tile *)activations + r / TILE * units : pass.scratch,
                     network->dropout > 0 ? (Random *)random : NULL);
    _mm_free(pass.weights);
    return 0;
}

AVX2 int backward(const Network *network, const float *x, size_t rows, const float *slope,
                  const float *activations, float *gradient) {
    Pass pass;
    if (begin_pass(&pass, network, 1)) return -1;
    size_t units = pass.at.units[network->layers];
    memset(pass.gradient, 0, pass.at.packed[network->layers] * sizeof(Tile));
    for (size_t r = 0; r < rows; r += TILE)
        backward_tile(&pass, x + r * network->width[0], clip(rows - r), slope + r,
                      (const Tile *)activations + r / TILE * units, gradient);
    EACH_WEIGHT_ROW(network, l, i, o) {
        float *row = gradient + weight_row(network, &pass.at, l, i, o);
        const Tile *tile = &pass.gradient[weight_tile(network, &pass.at, l, i / TILE, o)];
        store(row, add_scaled(load(row), 1, &tile->row[i % TILE]));
    }
    _mm_free(pass.weights);
    return 0;
}
