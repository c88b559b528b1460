/* A program with its own main and threads. It runs the paper's unit circle twice, from Python's
   model and from its own coefficients, and prints both ends of each path.

   cc c_program.c -pthread -I"$(python -c 'import emsde; print(emsde.get_include())')" \
       $(python3-config --includes --ldflags --embed) -o c_program

   The embedded interpreter must be able to import emsde: set PYTHONPATH if it is in a virtual environment. */
#include <emsde.h>
#include <pthread.h>
#include <stdio.h>

enum { THREADS = 4, PATHS_EACH = 100, PATHS = THREADS * PATHS_EACH, STEPS = 64, SEED = 1 };

static const emsde_api *api;
static emsde_model *models[2];
static double ends[2][PATHS][2];

static int drift(double t, const double *x, double *out, void *data) {
    int outside = x[0] * x[0] + x[1] * x[1] >= 1;
    (void)t, (void)data;
    out[0] = outside ? 1 : -x[0], out[1] = outside ? 1 : x[1];
    return 0;
}

static int diffusion(double t, const double *x, double *out, void *data) {
    double scale = 2 / (1 + (x[0] * x[0] + x[1] * x[1]));
    (void)t, (void)data;
    out[0] = scale * x[0], out[1] = scale * x[1];
    return 0;
}

typedef struct { pthread_t thread; int first_path, status; } Share;

static void *work(void *argument) {
    Share *share = argument;
    for (int k = 0; k < 2 && share->status == EMSDE_OK; k++) {
        double(*x)[2] = ends[k] + share->first_path;
        for (int path = 0; path < PATHS_EACH; path++) x[path][0] = x[path][1] = 0.5;
        share->status = api->simulate(models[k], 0, 1, STEPS, SEED, share->first_path, PATHS_EACH, (double *)x);
    }
    return NULL;
}

static int load_from_python(void) {
    PyObject *scope = PyDict_New();
    PyObject *model = PyRun_String("__import__('emsde').examples.unit_circle().model", Py_eval_input, scope, scope);
    int loaded = model && (api = emsde_import()) && api->model_from_python(model, NULL, NULL, &models[0]) == EMSDE_OK;
    if (!loaded) PyErr_Print();
    Py_XDECREF(model);
    Py_XDECREF(scope);
    return loaded;
}

int main(void) {
    Share shares[THREADS];
    Py_Initialize();
    if (!load_from_python()) return 1;
    int status = api->model_from_points(2, 1, drift, diffusion, NULL, &models[1]);

    /* This thread keeps the GIL all along: the workers never ask for it. */
    for (int k = 0; k < THREADS; k++) {
        shares[k].first_path = k * PATHS_EACH, shares[k].status = status;
        if (pthread_create(&shares[k].thread, NULL, work, &shares[k]) != 0) return 1;
    }
    for (int k = 0; k < THREADS; k++) {
        pthread_join(shares[k].thread, NULL);
        if (shares[k].status != EMSDE_OK) status = shares[k].status;
    }

    if (status != EMSDE_OK) fprintf(stderr, "%s\n", api->message(status));
    for (int path = 0; path < PATHS && status == EMSDE_OK; path++)
        printf("%.17g %.17g %.17g %.17g\n", ends[0][path][0], ends[0][path][1], ends[1][path][0], ends[1][path][1]);
    api->release(models[0]);
    api->release(models[1]);
    return Py_FinalizeEx() != 0 || status != EMSDE_OK;
}
