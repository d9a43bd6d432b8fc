/* The Python module. Models come from files, so it checks every size and index before a kernel runs. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernels.h"

enum { MAX_WIDTH = 1 << 16 };
#define COUNT(buffer, type) ((size_t)(buffer).len / sizeof(type))

/* Without vector instructions the kernels would be slower than NumPy, so they are not loaded. */
static int is_supported(void) {
#if defined __x86_64__
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#elif defined __aarch64__
    return 1;
#else
    return 0;
#endif
}

static PyObject *finish(Py_buffer *buffers, int count, int fits, int status) {
    while (count) PyBuffer_Release(&buffers[--count]);
    if (!fits) return PyErr_Format(PyExc_ValueError, "the arrays do not fit together");
    if (status) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static int read_perceptron(Perceptron *net, Py_buffer widths, Py_buffer parameters, Py_buffer x, size_t rows) {
    size_t size = 0, count = COUNT(widths, int32_t);
    if (count < 2 || count > MAX_LAYERS + 1) return 0;
    for (size_t l = 0; l < count; l++) {
        int width = net->width[l] = ((const int32_t *)widths.buf)[l];
        if (width < 1 || width > MAX_WIDTH || (l && width % WIDTH_STEP)) return 0;
        size += (size_t)width * (l ? net->width[l - 1] + 1 : 0);
    }
    net->layers = (int)count - 1, net->parameters = parameters.buf;
    return COUNT(parameters, float) == size + net->width[net->layers] + 1 && COUNT(x, float) == rows * net->width[0] &&
           net->waves >= 0 && net->waves <= net->width[1] && net->waves % WIDTH_STEP == 0;
}

static PyObject *forward(PyObject *module, PyObject *args) {
    Py_buffer b[4];
    Perceptron net;
    if (!PyArg_ParseTuple(args, "y*iy*y*w*", b, &net.waves, b + 1, b + 2, b + 3)) return NULL;
    size_t rows = COUNT(b[3], float);
    int status = 0, fits = read_perceptron(&net, b[0], b[1], b[2], rows);
    Py_BEGIN_ALLOW_THREADS
    if (fits) status = run_perceptron(&net, b[2].buf, rows, b[3].buf, NULL);
    Py_END_ALLOW_THREADS
    return finish(b, 4, fits, status);
}

static PyObject *gradient(PyObject *module, PyObject *args) {
    Py_buffer b[6];
    Perceptron net;
    float softness;
    if (!PyArg_ParseTuple(args, "y*iy*y*y*y*fw*", b, &net.waves, b + 1, b + 2, b + 3, b + 4, &softness, b + 5))
        return NULL;
    size_t rows = COUNT(b[3], uint8_t);
    int status = 0;
    int fits = read_perceptron(&net, b[0], b[1], b[2], rows) && COUNT(b[4], float) == rows && b[5].len == b[1].len;
    Py_BEGIN_ALLOW_THREADS
    if (fits) status = run_perceptron(&net, b[2].buf, rows, NULL, &(Lesson){b[3].buf, b[4].buf, softness, b[5].buf});
    Py_END_ALLOW_THREADS
    return finish(b, 6, fits, status);
}

/* Also finds the largest tree. */
static int is_sound(Forest *forest, size_t nodes, size_t edges) {
    if (forest->start[0] || (size_t)forest->start[forest->trees] != nodes) return 0;
    if (forest->first_edge[0] || (size_t)forest->first_edge[forest->columns] != edges) return 0;
    for (size_t c = 0; c < forest->columns; c++)
        if ((uint64_t)((int64_t)forest->first_edge[c + 1] - forest->first_edge[c]) > INT16_MAX) return 0;
    for (size_t t = 0; t < forest->trees; t++) {
        int64_t root = forest->start[t], end = forest->start[t + 1];
        if (end <= root || (size_t)end > nodes || end - root > INT16_MAX) return 0;
        if ((size_t)(end - root) > forest->largest) forest->largest = end - root;
        for (int64_t node = root; node < end; node++) {
            const int32_t *child = forest->children + 2 * node;
            if (forest->feature[node] == LEAF) continue;
            if ((size_t)forest->feature[node] >= forest->columns) return 0;
            if (child[0] <= node || child[1] <= node || child[0] >= end || child[1] >= end) return 0;
        }
    }
    return 1;
}

static PyObject *add_trees(PyObject *module, PyObject *args) {
    Py_buffer b[9];
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*y*y*y*w*", b, b + 1, b + 2, b + 3, b + 4, b + 5, b + 6, b + 7, b + 8))
        return NULL;
    size_t starts = COUNT(b[0], int32_t), nodes = COUNT(b[1], int32_t), firsts = COUNT(b[3], int32_t);
    size_t rows = COUNT(b[8], double);
    Forest forest = {starts - 1, 0, firsts - 1, b[0].buf, b[1].buf, b[2].buf, b[3].buf, b[4].buf, b[5].buf, b[6].buf};
    int status = 0;
    int fits = starts && firsts > 1 && COUNT(b[2], int32_t) == 2 * nodes && COUNT(b[4], int16_t) == nodes &&
               COUNT(b[5], double) == nodes && COUNT(b[7], double) == rows * forest.columns &&
               is_sound(&forest, nodes, COUNT(b[6], double));
    Py_BEGIN_ALLOW_THREADS
    if (fits) status = add_forest(&forest, b[7].buf, rows, b[8].buf);
    Py_END_ALLOW_THREADS
    return finish(b, 9, fits, status);
}

static PyMethodDef methods[] = {
    {"forward", forward, METH_VARARGS, "forward(widths, waves, parameters, x, z)"},
    {"gradient", gradient, METH_VARARGS, "gradient(widths, waves, parameters, x, y, weight, softness, gradient)"},
    {"add_trees", add_trees, METH_VARARGS, "add_trees(start, feature, children, first_edge, bin, value, edges, X, total)"},
    {NULL, NULL, 0, NULL}};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_compiled", .m_methods = methods};

PyMODINIT_FUNC PyInit__compiled(void) {
    if (!is_supported()) return PyErr_Format(PyExc_ImportError, "this CPU has neither AVX2 nor 64-bit NEON");
    return PyModule_Create(&definition);
}
