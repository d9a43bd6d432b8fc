/* Products of 32 x 32 bfloat16 patches on Intel's matrix unit or, with EMULATED, in AVX2.
 * The two round alike, so a member that was trained with AMX can be replayed without it. */
#ifndef LRBENCH_MATRIX_UNIT_H
#define LRBENCH_MATRIX_UNIT_H

#include <immintrin.h>
#include <stdint.h>

enum { LANES = 16, SIDE = 2 * LANES };

typedef float Floats __attribute__((vector_size(64), aligned(4), may_alias));
typedef uint32_t Words __attribute__((vector_size(64), aligned(4), may_alias));

/* A word holds two bfloat16 numbers: entries k and k + 16 along the summed index.
 * In a left factor, half[h][r] is row 16h + r. In a right one, half[h][k] has columns from 16h. */
typedef struct { Words half[2][LANES]; } Patch;
typedef struct { Floats low, high; } Row; /* 32 floats */
typedef struct { Row half[2][LANES]; } Sums;

#define INLINE static inline __attribute__((always_inline)) TARGET

#ifndef EMULATED

#include <cpuid.h>
#include <sys/syscall.h>
#include <unistd.h>

#define TARGET __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,amx-tile,amx-bf16")))

/* Linux keeps the tile registers from a process until it asks for them. */
static int has_matrix_unit(void) {
    enum { AMX_BF16 = 1 << 22, REQUEST_PERMISSION = 0x1023, TILE_DATA = 18 };
    unsigned a, b, c, d;
    return __builtin_cpu_supports("avx512bw") && __get_cpuid_count(7, 0, &a, &b, &c, &d) &&
           d & AMX_BF16 && !syscall(SYS_arch_prctl, REQUEST_PERMISSION, TILE_DATA);
}

TARGET static void open_matrix_unit(void) {
    static const struct {
        uint8_t palette, reserved[15];
        uint16_t row_bytes[16];
        uint8_t rows[16];
    } shapes = {1, {0}, {[0 ... 7] = sizeof(Words)}, {[0 ... 7] = LANES}};
    _tile_loadconfig(&shapes);
}

TARGET static void close_matrix_unit(void) { _tile_release(); }

/* `out` = the sum of left[k] * right[k] for k below `depth`. Registers 0 to 3 hold its quarters.
 * MEANWHILE runs after each instruction, on the vector units, and may still read `out`. */
#define MULTIPLY(out, left, right, depth, MEANWHILE)                                  \
    do {                                                                              \
        __asm__ volatile("" ::: "memory"); /* GCC does not see what tile loads read */ \
        _tile_zero(0); _tile_zero(1); _tile_zero(2); _tile_zero(3);                   \
        for (int k = 0; k < (depth); k++) {                                           \
            _tile_loadd(4, (left)[k].half[0], sizeof(Words));                         \
            _tile_loadd(6, (right)[k].half[0], sizeof(Words));                        \
            _tile_dpbf16ps(0, 4, 6); MEANWHILE;                                       \
            _tile_loadd(7, (right)[k].half[1], sizeof(Words));                        \
            _tile_dpbf16ps(1, 4, 7); MEANWHILE;                                       \
            _tile_loadd(5, (left)[k].half[1], sizeof(Words));                         \
            _tile_dpbf16ps(2, 5, 6); MEANWHILE;                                       \
            _tile_dpbf16ps(3, 5, 7); MEANWHILE;                                       \
        }                                                                             \
        _tile_stored(0, &(out)->half[0][0].low, sizeof(Row));                         \
        _tile_stored(1, &(out)->half[0][0].high, sizeof(Row));                        \
        _tile_stored(2, &(out)->half[1][0].low, sizeof(Row));                         \
        _tile_stored(3, &(out)->half[1][0].high, sizeof(Row));                        \
    } while (0)

#else

#define TARGET __attribute__((target("avx2,fma")))

static int has_matrix_unit(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

static void open_matrix_unit(void) {}
static void close_matrix_unit(void) {}

/* As Intel's manual defines TDPBF16PS: the words' low and high halves are summed apart, and
 * subnormal numbers count as zero. */
TARGET __attribute__((noinline)) static void emulate(Sums *out, const Patch *left, const Patch *right,
                                                     int depth) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | _MM_FLUSH_ZERO_ON | _MM_DENORMALS_ZERO_ON);
    const __m256i top = _mm256_set1_epi32(~0xffff);
    for (int i = 0; i < SIDE; i++)
        for (int j = 0; j < SIDE; j += 8) {
            __m256 sum = {0};
            for (int k = 0; k < depth; k++) {
                __m256 low = {0}, high = {0};
                for (int word = 0; word < LANES; word++) {
                    const uint32_t *columns = (const uint32_t *)&right[k].half[j / LANES][word];
                    __m256i a = _mm256_set1_epi32((int)left[k].half[i / LANES][i % LANES][word]);
                    __m256i b = _mm256_loadu_si256((const __m256i *)(columns + j % LANES));
                    low = _mm256_fmadd_ps((__m256)_mm256_slli_epi32(a, 16),
                                          (__m256)_mm256_slli_epi32(b, 16), low);
                    high = _mm256_fmadd_ps((__m256)(a & top), (__m256)(b & top), high);
                }
                sum += low + high;
            }
            _mm256_storeu_ps((float *)out + i * SIDE + j, sum);
        }
    _mm_setcsr(mode);
}

#define MULTIPLY(out, left, right, depth, MEANWHILE)        \
    do {                                                    \
        for (int k = 0; k < 4 * (depth); k++) { MEANWHILE; } \
        emulate(out, left, right, depth);                   \
    } while (0)

#endif

/* Patches by row and column. A right factor is stored by column, so both sum along their rows. */
typedef struct {
    Patch *patches;
    size_t stride;
} Matrix;

INLINE Patch *patch(Matrix matrix, int i, int j) { return matrix.patches + i * matrix.stride + j; }

/* Takes rows r and r + 16 of patch (i, j) of a product. */
typedef void Finish(void *job, int i, int j, int r, Row upper, Row lower);

/* Hand every row of left * right to `finish`. Each patch is finished while the next is multiplied:
 * with the matrix unit and the vector units busy together, this takes half as long. */
INLINE void multiply(Matrix left, Matrix right, int rows, int columns, int depth, Finish *finish,
                     void *job) {
    Sums sums __attribute__((aligned(64)));
    int done_i = 0, done_j = 0, r = LANES, share = (LANES + 4 * depth - 1) / (4 * depth);
#define FINISH(count)                                      \
    for (int n = 0; n < (count) && r < LANES; n++, r++) \
        finish(job, done_i, done_j, r, sums.half[0][r], sums.half[1][r])
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) {
            MULTIPLY(&sums, patch(left, i, 0), patch(right, j, 0), depth, FINISH(share));
            done_i = i, done_j = j, r = 0;
        }
    FINISH(LANES);
#undef FINISH
}

#endif
