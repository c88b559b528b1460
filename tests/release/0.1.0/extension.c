/* An extension that calls every entry of the released table, through the released header beside it. */
#define PY_SSIZE_T_CLEAN
#include "emsde.h"

enum { PATHS = 5, DIM = 2, STEPS = 8 };

static const emsde_api *api;

#define REQUIRE(call) \
    if ((status = (call)) != EMSDE_OK) \
    return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_RuntimeError, "%s: %s", #call, api->message(status))

static int point_drift(double t, const double *x, double *out, void *data) {
    out[0] = *(double *)data * x[1], out[1] = t;
    return 0;
}

static int point_diffusion(double t, const double *x, double *out, void *data) {
    (void)t, (void)data;
    out[0] = 1, out[3] = x[0];
    return 0;
}

static int block_drift(int64_t n, const double *t, const double *x, double *out, void *data) {
    for (int64_t i = 0; i < n; i++) out[i] = *(double *)data * x[n + i], out[n + i] = t[i];
    return 0;
}

static int block_diffusion(int64_t n, const double *t, const double *x, double *out, void *data) {
    (void)t, (void)data;
    for (int64_t i = 0; i < n; i++) out[i] = 1, out[3 * n + i] = x[i];
    return 0;
}

/* ends(model, scheme, params, x): x is (4, PATHS, DIM). Each part goes from its starts to its ends by another route. */
static PyObject *ends(PyObject *self, PyObject *args) {
    PyObject *python_model, *scheme, *params;
    Py_buffer buffer;
    emsde_model *models[3];
    double rate = -0.5, dw[PATHS * DIM];
    int status;
    (void)self;
    if (!PyArg_ParseTuple(args, "OOOw*", &python_model, &scheme, &params, &buffer)) return NULL;
    double *x = buffer.buf;
    PyBuffer_Release(&buffer);
    REQUIRE(api->model_from_python(python_model, scheme, params, &models[0]));
    REQUIRE(api->model_from_points(DIM, DIM, point_drift, point_diffusion, &rate, &models[1]));
    REQUIRE(api->model_from_blocks(DIM, DIM, block_drift, block_diffusion, &rate, &models[2]));
    for (int k = 0; k < 3; k++, x += PATHS * DIM) {
        REQUIRE(api->dim(models[k]) == DIM && api->noise_dim(models[k]) == DIM ? EMSDE_OK : EMSDE_BAD_SIZE);
        REQUIRE(api->simulate(models[k], 0, 1, STEPS, 9, 100, PATHS, x));
    }
    for (int step = 0; step < STEPS; step++) {
        REQUIRE(api->increments(DIM, 0, 1, STEPS, 9, 100, PATHS, step, 1, dw));
        REQUIRE(api->advance(models[0], (double)step / STEPS, 1.0 / STEPS, PATHS, dw, x));
    }
    for (int k = 0; k < 3; k++) api->release(models[k]);
    Py_RETURN_NONE;
}

/* geometry(surface, transform, x): x is (6, DIM). Its first row is the point, and the others receive the answers. */
static PyObject *geometry(PyObject *self, PyObject *args) {
    PyObject *python_surface, *python_transform;
    Py_buffer buffer;
    emsde_surface *surface;
    emsde_transform *g;
    int status;
    (void)self;
    if (!PyArg_ParseTuple(args, "OOw*", &python_surface, &python_transform, &buffer)) return NULL;
    double *x = buffer.buf;
    PyBuffer_Release(&buffer);
    REQUIRE(api->surface_from_python(python_surface, &surface));
    REQUIRE(api->transform_from_python(python_transform, &g));
    REQUIRE(api->project(surface, 1, x, x + DIM));
    REQUIRE(api->normal(surface, 1, x, x + 2 * DIM));
    REQUIRE(api->signed_distance(surface, 1, x, x + 3 * DIM));
    REQUIRE(api->transform(g, 1, x, x + 4 * DIM));
    REQUIRE(api->inverse(g, 1, x, x + 5 * DIM));
    api->release(surface), api->release(g);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"ends", ends, METH_VARARGS, NULL}, {"geometry", geometry, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef module = {.m_base = PyModuleDef_HEAD_INIT, .m_name = "extension", .m_methods = methods};

PyMODINIT_FUNC PyInit_extension(void) {
    api = emsde_import();
    return api == NULL ? NULL : PyModule_Create(&module);
}
