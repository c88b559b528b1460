/* An extension that calls every entry that release 0.2.0 added to the table, through that release's header. */
#define PY_SSIZE_T_CLEAN
#include "emsde.h"

enum { PATHS = 5, DIM = 2, STEPS = 8, SURFACES = 4 };

static const emsde_api *api;

#define REQUIRE(call) \
    if ((status = (call)) != EMSDE_OK) \
    return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_RuntimeError, "%s: %s", #call, api->message(status))

/* run(model, stop, noise, x, saved, stop_time, stop_index, dw) saves at t = 0.3, and fills the arrays. */
static PyObject *run(PyObject *self, PyObject *args) {
    PyObject *python_model, *stop;
    Py_buffer arrays[5];
    emsde_model *model;
    const double save_at[] = {0.3};
    int noise, status;
    (void)self;
    if (!PyArg_ParseTuple(args, "OOiw*w*w*w*w*", &python_model, &stop, &noise, &arrays[0], &arrays[1], &arrays[2],
                          &arrays[3], &arrays[4]))
        return NULL;
    /* The fields go by position, so that moving one fails the test. */
    emsde_run job = {0, 1, STEPS, noise, 9, 100, PATHS, arrays[0].buf, 1, save_at, arrays[1].buf, arrays[2].buf,
                     arrays[3].buf};
    double *dw = arrays[4].buf;
    for (int k = 0; k < 5; k++) PyBuffer_Release(&arrays[k]);
    REQUIRE(api->stopped_model_from_python(python_model, NULL, NULL, stop, &model));
    REQUIRE(api->run(model, &job));
    REQUIRE(api->increments_of_noise(noise, DIM, 0, 1, STEPS, 9, 100, PATHS, 0, STEPS, dw));
    api->release(model);
    Py_RETURN_NONE;
}

static int parabola(const double *y, double *value, double *gradient, double *hessian, void *data) {
    (void)data;
    *value = y[0] * y[0], gradient[0] = 2 * y[0], hessian[0] = 2;
    return 0;
}

static int ellipse(const double *x, double *value, double *gradient, double *hessian, void *data) {
    (void)data;
    *value = x[0] * x[0] + 4 * x[1] * x[1] - 1;
    gradient[0] = 2 * x[0], gradient[1] = 8 * x[1], hessian[0] = 2, hessian[3] = 8;
    return 0;
}

static int along_the_normal(const double *point, const double *normal, double *alpha, void *data) {
    (void)point, (void)data;
    alpha[0] = normal[0], alpha[1] = normal[1];
    return 0;
}

/* geometry(x): x is (2 + SURFACES, DIM). Its first row is the point. Then come its projections, and G for the plane. */
static PyObject *geometry(PyObject *self, PyObject *args) {
    Py_buffer buffer;
    emsde_surface *surfaces[SURFACES];
    emsde_transform *g;
    const double vector[] = {1, 0};
    int status;
    (void)self;
    if (!PyArg_ParseTuple(args, "w*", &buffer)) return NULL;
    double *x = buffer.buf;
    PyBuffer_Release(&buffer);
    REQUIRE(api->hyperplane(DIM, vector, 0.75, &surfaces[0]));
    REQUIRE(api->sphere(DIM, vector, 2, &surfaces[1]));
    REQUIRE(api->graph(DIM, 1, parabola, NULL, 0, &surfaces[2]));
    REQUIRE(api->level_set(DIM, ellipse, NULL, 0, &surfaces[3]));
    REQUIRE(api->transform_from_alpha(surfaces[0], along_the_normal, NULL, 0.5, &g));
    REQUIRE(api->transform(g, 1, x, x + (1 + SURFACES) * DIM));
    api->release(g);
    for (int k = 0; k < SURFACES; k++) {
        REQUIRE(api->project(surfaces[k], 1, x, x + (1 + k) * DIM));
        api->release(surfaces[k]);
    }
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"run", run, METH_VARARGS, NULL}, {"geometry", geometry, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef module = {.m_base = PyModuleDef_HEAD_INIT, .m_name = "extension", .m_methods = methods};

PyMODINIT_FUNC PyInit_extension(void) {
    api = emsde_import();
    return api == NULL ? NULL : PyModule_Create(&module);
}
