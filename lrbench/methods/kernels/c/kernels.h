/* The loops in which auto spends its time. The NumPy code one folder up defines what each does. */
#include <stddef.h>
#include <stdint.h>

/* Vectors are as wide as the CPU's registers: the compiler takes a wider one apart lane by lane,
   which is slower than NumPy. -DVECTOR_BYTES=16 builds ARM's width on x86, to test and time it. */
#ifdef __x86_64__
#define VECTORISED __attribute__((target("avx2,fma")))
#ifndef VECTOR_BYTES
#define VECTOR_BYTES 32
#endif
#else
#define VECTORISED
#define VECTOR_BYTES 16
#endif

enum { BLOCK = 64, WIDTH_STEP = 16, MAX_LAYERS = 8, LEAF = -1, CACHE_LINE = 64 };

/* Where to start in `memory`, which has CACHE_LINE bytes to spare. Windows has no aligned_alloc. */
static inline void *aligned(void *memory) { return (char *)memory + -(uintptr_t)memory % CACHE_LINE; }

/* `width` holds the inputs and then the hidden layers. Each layer's parameters are a matrix
   (inputs + 1, outputs) whose last row is the biases. The first `waves` hidden units are sines. */
typedef struct {
    int layers, waves, width[MAX_LAYERS + 1];
    const float *parameters;
} Perceptron;

typedef struct {
    const uint8_t *y;
    const float *weight;
    float softness, *gradient;
} Lesson;

/* Tree t has the nodes from start[t] up to start[t + 1]. A node goes left if its feature's bin is
   at most `bin`, and its children come after it. Column c has its ascending thresholds at
   edges[first_edge[c]] and on. */
typedef struct {
    size_t trees, largest, columns;
    const int32_t *start, *feature, *children, *first_edge;
    const int16_t *bin;
    const double *value, *edges;
} Forest;

/* These return 0, or -1 if memory ran out. With a lesson, the gradient is written and `z` is not. */
int run_perceptron(const Perceptron *net, const float *x, size_t rows, float *z, const Lesson *lesson);
int add_forest(const Forest *forest, const double *X, size_t rows, double *total);
