/* The engine as a Python module. Every size is checked here; _native.pyi states the contracts. */
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "engine.h"

/* Less than this takes microseconds, while winning the GIL back from a busy thread takes milliseconds. */
enum { RELEASE_GIL_BYTES = 32 * 1024 };

static const char CAPSULE[] = "rackmsr_codec.kernel.program";

struct loaded {
    struct program program;
    uint32_t words[];
};

static const struct path *find_path(const char *name) {
    for (const struct path *const *path = all_paths; *path; path++)
        if (!strcmp((*path)->name, name) && (*path)->supported()) return *path;
    PyErr_Format(PyExc_ValueError, "this processor has no kernel path '%s'", name);
    return NULL;
}

static PyObject *supported_paths(PyObject *module, PyObject *unused) {
    PyObject *names = PyList_New(0);
    for (const struct path *const *path = all_paths; names && *path; path++) {
        if (!(*path)->supported()) continue;
        PyObject *name = PyUnicode_FromString((*path)->name);
        if (!name || PyList_Append(names, name) < 0) Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyObject *self_check(PyObject *module, PyObject *arguments) {
    const char *name;
    if (!PyArg_ParseTuple(arguments, "s", &name)) return NULL;
    const struct path *path = find_path(name);
    return path ? PyBool_FromLong(path_agrees_with_portable(path)) : NULL;
}

static void unload(PyObject *capsule) { free(PyCapsule_GetPointer(capsule, CAPSULE)); }

static PyObject *load(PyObject *module, PyObject *image) {
    char *bytes;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(image, &bytes, &size) < 0) return NULL;
    if (size % 4) return PyErr_Format(PyExc_ValueError, "cannot load the program: it is cut short");
    struct loaded *loaded = malloc(sizeof *loaded + (size_t)size);
    if (!loaded) return PyErr_NoMemory();
    memcpy(loaded->words, bytes, (size_t)size);
    const char *fault = program_parse(&loaded->program, loaded->words, (size_t)size / 4);
    PyObject *capsule = fault ? PyErr_Format(PyExc_ValueError, "cannot load the program: %s", fault)
                              : PyCapsule_New(loaded, CAPSULE, unload);
    if (!capsule) free(loaded);
    return capsule;
}

static bool has_length(PyObject *sequence, Py_ssize_t expected, const char *what) {
    Py_ssize_t length = PySequence_Size(sequence);
    if (length >= 0 && length != expected)
        PyErr_Format(PyExc_ValueError, "the program takes %zd %s buffers, not %zd", expected, what, length);
    return length == expected;
}

/* On success the caller owns `view`. */
static bool borrow(Py_buffer *view, PyObject *sequence, Py_ssize_t index, bool output, Py_ssize_t rows,
                   Py_ssize_t width) {
    const char *what = output ? "output" : "input";
    PyObject *item = PySequence_GetItem(sequence, index);
    if (!item) return false;
    int status = PyObject_GetBuffer(item, view, PyBUF_STRIDES);
    Py_DECREF(item);
    if (status < 0) return false;
    Py_ssize_t size;
    if (!PyBuffer_IsContiguous(view, 'C'))
        PyErr_Format(PyExc_ValueError, "%s %zd is not contiguous", what, index);
    else if (output && view->readonly)
        PyErr_Format(PyExc_ValueError, "output %zd is read-only", index);
    else if (__builtin_mul_overflow(rows, width, &size) || view->len != size)
        PyErr_Format(PyExc_ValueError, "%s %zd holds %zd bytes, not %zd rows of %zd", what, index, view->len,
                     rows, width);
    else
        return true;
    PyBuffer_Release(view);
    return false;
}

static bool outputs_are_apart(const Py_buffer *views, Py_ssize_t inputs, Py_ssize_t count) {
    for (Py_ssize_t output = inputs; output < count; output++)
        for (Py_ssize_t other = 0; other < output; other++) {
            uintptr_t a = (uintptr_t)views[output].buf, b = (uintptr_t)views[other].buf;
            if (a < b + (size_t)views[other].len && b < a + (size_t)views[output].len) {
                PyErr_Format(PyExc_ValueError, "output %zd overlaps another buffer", output - inputs);
                return false;
            }
        }
    return true;
}

static PyObject *run(PyObject *module, PyObject *arguments) {
    PyObject *capsule, *inputs, *outputs;
    const char *name;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(arguments, "OsOOn", &capsule, &name, &inputs, &outputs, &width)) return NULL;
    const struct program *program = PyCapsule_GetPointer(capsule, CAPSULE);
    const struct path *path = program ? find_path(name) : NULL;
    if (!path || !has_length(inputs, program->inputs, "input") ||
        !has_length(outputs, program->outputs, "output"))
        return NULL;
    if (width < 0) return PyErr_Format(PyExc_ValueError, "width must not be negative, but is %zd", width);

    Py_ssize_t first_output = program->inputs, count = first_output + program->outputs, held = 0;
    Py_buffer *views = malloc((size_t)(count + 1) * (sizeof *views + sizeof(uint8_t *)));
    if (!views) return PyErr_NoMemory();
    uint8_t **buffers = (uint8_t **)(views + count);
    for (; held < count; held++) {
        bool output = held >= first_output;
        if (!borrow(&views[held], output ? outputs : inputs, output ? held - first_output : held, output,
                    program->buffer_rows[held], width))
            break;
        buffers[held] = views[held].buf;
    }

    bool done = false;
    if (held == count && outputs_are_apart(views, first_output, count)) {
        bool brief = (program->input_rows + program->output_rows) * (size_t)width < RELEASE_GIL_BYTES;
        PyThreadState *thread = brief ? NULL : PyEval_SaveThread();
        done = program_run(program, path, buffers, (size_t)width);
        if (thread) PyEval_RestoreThread(thread);
        if (!done) PyErr_NoMemory();
    }
    while (held) PyBuffer_Release(&views[--held]);
    free(views);
    return done ? Py_NewRef(Py_None) : NULL;
}

static PyObject *reduce(PyObject *module, PyObject *arguments) {
    Py_buffer view;
    Py_ssize_t rows;
    if (!PyArg_ParseTuple(arguments, "w*n", &view, &rows)) return NULL;
    PyObject *result =
        rows > 0 && view.len % rows == 0 && view.len / rows >= rows
            ? PyBool_FromLong(field_reduce(view.buf, (size_t)rows, (size_t)(view.len / rows)))
            : PyErr_Format(PyExc_ValueError, "%zd bytes are not a square or wide matrix of %zd rows",
                           view.len, rows);
    PyBuffer_Release(&view);
    return result;
}

static PyObject *products(PyObject *module, PyObject *unused) {
    return PyBytes_FromStringAndSize((const char *)field_products, sizeof field_products);
}

static PyMethodDef methods[] = {
    {"supported_paths", supported_paths, METH_NOARGS, NULL},
    {"self_check", self_check, METH_VARARGS, NULL},
    {"load", load, METH_O, NULL},
    {"run", run, METH_VARARGS, NULL},
    {"reduce", reduce, METH_VARARGS, NULL},
    {"products", products, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1, .m_methods = methods,
};

PyMODINIT_FUNC PyInit__native(void) {
    field_init();
    return PyModule_Create(&definition);
}
