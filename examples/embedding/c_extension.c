/* A C extension with its own coefficients, given per block: dX = -k sign(X) dt + dW. */
#define PY_SSIZE_T_CLEAN
#include <emsde.h>

static const emsde_api *api;

static int drift(int64_t n, const double *t, const double *x, double *out, void *data) {
    double k = *(const double *)data;
    (void)t;
    for (int64_t i = 0; i < n; i++) out[i] = k * ((x[i] < 0) - (x[i] > 0));
    return 0;
}

static int diffusion(int64_t n, const double *t, const double *x, double *out, void *data) {
    (void)t, (void)x, (void)data;
    for (int64_t i = 0; i < n; i++) out[i] = 1;
    return 0;
}

/* simulate(x, k, steps, seed) runs to time 1, in place on a contiguous float64 array. */
static PyObject *simulate(PyObject *self, PyObject *args) {
    Py_buffer x;
    double k;
    long long steps;
    unsigned long long seed;
    emsde_model *model = NULL;
    int status;
    (void)self;
    if (!PyArg_ParseTuple(args, "w*dLK", &x, &k, &steps, &seed)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    status = api->model_from_blocks(1, 1, drift, diffusion, &k, &model);
    if (status == EMSDE_OK)
        status = api->simulate(model, 0, 1, steps, seed, 0, x.len / (Py_ssize_t)sizeof(double), x.buf);
    api->release(model);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&x);
    if (status != EMSDE_OK) return PyErr_Format(PyExc_RuntimeError, "%s", api->message(status));
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"simulate", simulate, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef module = {.m_base = PyModuleDef_HEAD_INIT, .m_name = "c_extension", .m_methods = methods};

PyMODINIT_FUNC PyInit_c_extension(void) {
    api = emsde_import();
    return api == NULL ? NULL : PyModule_Create(&module);
}
