/* The bfloat16 kernel on a CPU that has no matrix unit but AVX-512's bfloat16 dot product, such as
 * AMD's since Zen 4. Only the products are replaced, and they keep the matrix unit's bits. */
#pragma GCC diagnostic ignored "-Wpsabi" /* no vector leaves this file */

#define EMULATED
#include "matrix_unit.h"

#undef TARGET
#define TARGET __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,avx512bf16,fma")))
#define IN_FULL _Pragma("GCC unroll 16")

/* The matrix unit sums the words' low halves in one chain and their high halves in another.
 * VDPBF16PS adds a word's high half and then its low one. So two neighbouring words swap halves:
 * the first then has two links of the low chain, and the second two of the high. */
INLINE void relink_left(Patch *to, const Patch *from) {
    const __m512i order = _mm512_set4_epi32(0x0b0a0f0e, 0x09080d0c, 0x03020706, 0x01000504);
    for (int h = 0; h < 2; h++)
        IN_FULL for (int r = 0; r < LANES; r++)
            to->half[h][r] = (Words)_mm512_shuffle_epi8((__m512i)from->half[h][r], order);
}

INLINE void relink_right(Patch *to, const Patch *from) {
    for (int h = 0; h < 2; h++)
        IN_FULL for (int word = 0; word < LANES; word += 2) {
            Words first = from->half[h][word], second = from->half[h][word + 1];
            to->half[h][word] = first << 16 | (second & 0xffff);
            to->half[h][word + 1] = (first & 0xffff0000) | second >> 16;
        }
}

INLINE Floats dot(Floats sum, uint32_t left, Words right) {
    return (Floats)_mm512_dpbf16_ps((__m512)sum, (__m512bh)_mm512_set1_epi32((int)left), (__m512bh)right);
}

/* Add rows r and r + 16 of left * right to `sums`. Eight chains at once hide the latency. */
INLINE void add_rows(Row sums[2], const Patch *left, const Patch *right, int r) {
    Row chains[2][2] = {0};
    IN_FULL for (int word = 0; word < LANES; word++)
        IN_FULL for (int h = 0; h < 2; h++) {
            Row *chain = &chains[h][word % 2];
            chain->low = dot(chain->low, left->half[h][r][word], right->half[0][word]);
            chain->high = dot(chain->high, left->half[h][r][word], right->half[1][word]);
        }
    IN_FULL for (int h = 0; h < 2; h++) {
        sums[h].low += chains[h][0].low + chains[h][1].low;
        sums[h].high += chains[h][0].high + chains[h][1].high;
    }
}

INLINE void multiply_in_chains(Matrix left, Matrix right, int rows, int columns, int depth,
                               Finish *finish, void *job) {
    Patch lefts[depth] __attribute__((aligned(64))), rights[depth] __attribute__((aligned(64)));
    for (int i = 0; i < rows; i++) {
        for (int k = 0; k < depth; k++) relink_left(lefts + k, patch(left, i, k));
        for (int j = 0; j < columns; j++) {
            for (int k = 0; k < depth; k++) relink_right(rights + k, patch(right, j, k));
            for (int r = 0; r < LANES; r++) {
                Row sums[2] = {0};
                for (int k = 0; k < depth; k++) add_rows(sums, lefts + k, rights + k, r);
                finish(job, i, j, r, sums[0], sums[1]);
            }
        }
    }
}

#define multiply multiply_in_chains
#define has_matrix_unit() (has_matrix_unit() && __builtin_cpu_supports("avx512bf16"))
#include "amx.c"
