/* Makes a kernel the Python module MODULE. It checks every buffer before the kernel sees it. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#include "layout.h"

enum { MAX_WIDTH = 1 << 20, MAX_BUFFERS = 5, READ = 0, WRITE = PyBUF_WRITABLE };

/* The arguments of one call. After the first failure, an exception is set and `take` is idle. */
typedef struct {
    Network network;
    const float *x;
    size_t rows;
    Py_buffer views[MAX_BUFFERS];
    int held;
} Call;

static Py_buffer *view(Call *call, PyObject *object, const char *name, const char *format,
                       int dimensions, int access) {
    Py_buffer *buffer = &call->views[call->held];
    if (PyErr_Occurred() ||
        PyObject_GetBuffer(object, buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | access))
        return NULL;
    call->held++;
    if (strcmp(buffer->format, format) || (uintptr_t)buffer->buf % 4)
        PyErr_Format(PyExc_TypeError, "%s must hold aligned items of type '%s'", name, format);
    else if (buffer->ndim != dimensions)
        PyErr_Format(PyExc_ValueError, "%s must have %d dimension(s)", name, dimensions);
    return PyErr_Occurred() ? NULL : buffer;
}

static void *take(Call *call, PyObject *object, const char *name, const char *format, size_t size,
                  int access) {
    Py_buffer *buffer = view(call, object, name, format, 1, access);
    if (buffer && (size_t)buffer->shape[0] != size)
        PyErr_Format(PyExc_ValueError, "%s must hold %zu items, not %zd", name, size, buffer->shape[0]);
    return PyErr_Occurred() ? NULL : buffer->buf;
}

static int refuse(const char *cause) {
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, cause);
    return -1;
}

static int begin(Call *call, PyObject *widths, PyObject *parameters, PyObject *x) {
    Network *network = &call->network;
    Py_ssize_t layers = PyTuple_Size(widths) - 1;
    if (!cpu_is_suitable()) return refuse("this CPU cannot run the kernel");
    if (layers < 1 || layers > MAX_LAYERS) return refuse("there must be 1 to 16 hidden layers");
    if (!(network->dropout >= 0 && network->dropout < 1)) return refuse("dropout must be in [0, 1)");
    network->layers = (int)layers;
    for (int l = 0; l <= layers; l++) {
        long width = PyLong_AsLong(PyTuple_GetItem(widths, l));
        if (width < 1 || width > MAX_WIDTH || (l && width % TILE))
            return refuse("widths must be positive, and hidden ones multiples of 64");
        network->width[l] = (int)width;
    }
    network->parameters = take(call, parameters, "parameters", "f", parameter_count(network), READ);
    Py_buffer *inputs = view(call, x, "x", "f", 2, READ);
    if (!inputs || inputs->shape[1] != network->width[0])
        return refuse("x must have one column for each input");
    call->x = inputs->buf;
    call->rows = inputs->shape[0];
    return 0;
}

static PyObject *finish(Call *call, int status) {
    while (call->held) PyBuffer_Release(&call->views[--call->held]);
    if (PyErr_Occurred()) return NULL;
    if (status) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyObject *call_forward(PyObject *module, PyObject *args) {
    PyObject *widths, *parameters, *x, *z, *activations = NULL, *random = Py_None;
    Call call = {0};
    int status = 0;
    if (!PyArg_ParseTuple(args, "O!OOO|OdO", &PyTuple_Type, &widths, &parameters, &x, &z,
                          &activations, &call.network.dropout, &random) ||
        begin(&call, widths, parameters, x))
        return finish(&call, 0);
    size_t size = activation_count(&call.network, call.rows);
    float *outputs = take(&call, z, "z", "f", call.rows, WRITE);
    float *kept = activations ? take(&call, activations, "activations", "f", size, WRITE) : NULL;
    uint32_t *state = activations ? take(&call, random, "random", "I", RANDOM_WORDS, WRITE) : NULL;
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        status = forward(&call.network, call.x, call.rows, outputs, kept, state);
        Py_END_ALLOW_THREADS
    }
    return finish(&call, status);
}

static PyObject *call_backward(PyObject *module, PyObject *args) {
    PyObject *widths, *parameters, *x, *slope, *activations, *gradient;
    Call call = {0};
    int status = 0;
    if (!PyArg_ParseTuple(args, "O!OOOOdO", &PyTuple_Type, &widths, &parameters, &x, &slope,
                          &activations, &call.network.dropout, &gradient) ||
        begin(&call, widths, parameters, x))
        return finish(&call, 0);
    size_t size = activation_count(&call.network, call.rows);
    const float *slopes = take(&call, slope, "slope", "f", call.rows, READ);
    const float *kept = take(&call, activations, "activations", "f", size, READ);
    float *sum = take(&call, gradient, "gradient", "f", parameter_count(&call.network), WRITE);
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        status = backward(&call.network, call.x, call.rows, slopes, kept, sum);
        Py_END_ALLOW_THREADS
    }
    return finish(&call, status);
}

static PyObject *call_supported(PyObject *module, PyObject *unused) {
    return PyBool_FromLong(cpu_is_suitable());
}

static PyMethodDef methods[] = {
    {"forward", call_forward, METH_VARARGS,
     "forward(widths, parameters, x, z[, activations, dropout, random])"},
    {"backward", call_backward, METH_VARARGS,
     "backward(widths, parameters, x, slope, activations, dropout, gradient)"},
    {"supported", call_supported, METH_NOARGS, "Whether this CPU can run the kernel."},
    {NULL, NULL, 0, NULL}};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = MODULE, .m_methods = methods};

PyMODINIT_FUNC MODULE_INIT(void) { return PyModule_Create(&definition); }
