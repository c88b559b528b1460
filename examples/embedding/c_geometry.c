/* A program that describes a surface and its alpha in C, with no Python object, and then runs a model from
   Python with a stop, saves and AES noise. Build it as c_program.c says.

   The surface is the ellipse x^2 + 4 y^2 = 1. The drift is (1, 0) inside it and 0 outside, and the noise is the
   identity, so alpha is (1/2, 0). */
#include <emsde.h>
#include <stdio.h>

enum { POINTS = 3, PATHS = 50, SAVES = 2 };

static const emsde_api *api;

static int ellipse(const double *x, double *value, double *gradient, double *hessian, void *data) {
    (void)data;
    *value = x[0] * x[0] + 4 * x[1] * x[1] - 1;
    gradient[0] = 2 * x[0], gradient[1] = 8 * x[1];
    hessian[0] = 2, hessian[3] = 8;
    return 0;
}

static int alpha(const double *point, const double *normal, double *out, void *data) {
    (void)point, (void)normal, (void)data;
    out[0] = 0.5;
    return 0;
}

/* Prints each point, its distance from the ellipse, and its image under G. */
static int show_geometry(void) {
    double x[POINTS][2] = {{0.95, 0.1}, {0.3, -0.52}, {2, 2}}, distances[POINTS], z[POINTS][2];
    emsde_surface *surface = NULL;
    emsde_transform *g = NULL;
    int status = api->level_set(2, ellipse, NULL, 0.25, &surface);
    if (status == EMSDE_OK) status = api->transform_from_alpha(surface, alpha, NULL, 0.1, &g);
    if (status == EMSDE_OK) status = api->signed_distance(surface, POINTS, (double *)x, distances);
    if (status == EMSDE_OK) status = api->transform(g, POINTS, (double *)x, (double *)z);
    for (int k = 0; k < POINTS && status == EMSDE_OK; k++)
        printf("%.17g %.17g %.17g %.17g %.17g\n", x[k][0], x[k][1], distances[k], z[k][0], z[k][1]);
    api->release(g);
    api->release(surface);
    return status;
}

/* Prints each path's two saves, its end, and when and where it stopped. */
static int show_paths(const emsde_model *model) {
    double x[PATHS] = {0}, times[SAVES] = {0.3, 0.5}, saved[PATHS][SAVES], stop_time[PATHS];
    int64_t stop_index[PATHS];
    emsde_run run = {.t1 = 1, .steps = 16, .noise = EMSDE_AES, .seed = 1, .paths = PATHS, .x = x,
                     .saves = SAVES, .save_at = times, .saved = (double *)saved,
                     .stop_time = stop_time, .stop_index = stop_index};
    int status = api->run(model, &run);
    for (int k = 0; k < PATHS && status == EMSDE_OK; k++)
        printf("%.17g %.17g %.17g %.17g %d\n", saved[k][0], saved[k][1], x[k], stop_time[k], (int)stop_index[k]);
    return status;
}

static int load_from_python(emsde_model **out) {
    PyObject *scope = PyDict_New();
    PyObject *model = PyRun_String("__import__('emsde').Model(lambda t, x: -x, 1)", Py_eval_input, scope, scope);
    PyObject *stop = model ? PyRun_String("[lambda t, x: x < -1, lambda t, x: x > 0.5]", Py_eval_input, scope, scope) : NULL;
    int status = stop ? api->stopped_model_from_python(model, NULL, NULL, stop, out) : EMSDE_PYTHON_ERROR;
    Py_XDECREF(stop);
    Py_XDECREF(model);
    Py_XDECREF(scope);
    return status;
}

int main(void) {
    emsde_model *model = NULL;
    Py_Initialize();
    if (!(api = emsde_import())) return PyErr_Print(), 1;
    int status = show_geometry();
    if (status == EMSDE_OK) status = load_from_python(&model);
    if (status == EMSDE_OK) status = show_paths(model);
    if (status == EMSDE_PYTHON_ERROR) PyErr_Print();
    if (status != EMSDE_OK) fprintf(stderr, "%s\n", api->message(status));
    api->release(model);
    return Py_FinalizeEx() != 0 || status != EMSDE_OK;
}
