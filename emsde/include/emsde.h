/* The C API of emsde. Add emsde.get_include() to the include path; there is nothing to link.

   Call emsde_import() once, with the GIL. The calls named *_from_python need the GIL too. No other
   call does, and any number of threads may use one handle at a time. The caller owns all buffers.
   They are row-major doubles, with the shapes given below. docs/embedding.md has the ABI policy. */
#ifndef EMSDE_H
#define EMSDE_H

#include <Python.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define EMSDE_ABI 1

/* What calls return. api->message() puts each in words. */
enum {
    EMSDE_OK = 0,
    EMSDE_OUT_OF_MEMORY = 1,
    EMSDE_CALLBACK_FAILED = 2,
    EMSDE_PYTHON_ERROR = 3, /* a Python exception is set */
    EMSDE_NULL_ARGUMENT = 4,
    EMSDE_BAD_SIZE = 5,
    EMSDE_BAD_GRID = 6,
    EMSDE_BAD_INPUT = 7,
    EMSDE_PATH_FAILED = 8, /* the other paths are valid */
    EMSDE_NEEDS_OWN_NOISE = 9,
    EMSDE_NO_UNIQUE_POINT = 10, /* the other points are valid */
    EMSDE_NOT_INVERTIBLE = 11,  /* the other points are valid */
    EMSDE_BAD_GEOMETRY = 12,
    EMSDE_BAD_NOISE = 13,
    EMSDE_BAD_SAVES = 14
};

/* The kinds of noise, as in emsde.simulate. */
enum { EMSDE_PHILOX = 0, EMSDE_AES = 1, EMSDE_SOBOL = 2, EMSDE_FAST = 3 };

typedef struct emsde_model emsde_model;
typedef struct emsde_surface emsde_surface;
typedef struct emsde_transform emsde_transform;

/* A coefficient writes (dim) numbers for a drift, or (dim, noise_dim) for a diffusion. `out` starts as
   zeros. Returning anything but 0 stops the call. */
typedef int (*emsde_point_function)(double t, const double *x, double *out, void *data);
/* The same for n paths, which run along the last axis: t (n), x (dim, n), out (dim, n) or (dim, noise_dim, n). */
typedef int (*emsde_block_function)(int64_t n, const double *t, const double *x, double *out, void *data);
/* A function of n numbers that defines a surface. It writes its value, its gradient (n) and its Hessian (n, n),
   which start as zeros. Where it is undefined, the value is NaN. */
typedef int (*emsde_surface_function)(const double *x, double *value, double *gradient, double *hessian, void *data);
/* Writes alpha (dim) = (drift below - drift above) / (2 |sigma' normal|^2) at a point of a surface. */
typedef int (*emsde_alpha_function)(const double *point, const double *normal, double *alpha, void *data);

/* A run with a choice of noise, saves and stops. Set the fields that are not needed to 0. */
typedef struct emsde_run {
    double t0, t1;
    int64_t steps;
    int noise;
    uint64_t seed, first_path;
    int64_t paths;
    double *x; /* (paths, dim) holds the starts, and receives the ends */
    int64_t saves;
    const double *save_at; /* (saves), in order */
    double *saved;         /* (paths, saves, dim) */
    double *stop_time;     /* (paths) or NULL; t1 where a path never stopped */
    int64_t *stop_index;   /* (paths) or NULL; -1 where a path never stopped */
} emsde_run;

typedef struct emsde_api {
    uint32_t abi;
    uint32_t size; /* of this table, which later releases only add to */
    const char *(*message)(int status);

    /* An emsde.Model. `scheme` and `params` (a dict of numbers) may be NULL or None. */
    int (*model_from_python)(PyObject *model, PyObject *scheme, PyObject *params, emsde_model **out);
    /* The host's own coefficients, stepped by Euler. */
    int (*model_from_points)(int64_t dim, int64_t noise_dim, emsde_point_function drift, emsde_point_function diffusion,
                             void *data, emsde_model **out);
    int (*model_from_blocks)(int64_t dim, int64_t noise_dim, emsde_block_function drift, emsde_block_function diffusion,
                             void *data, emsde_model **out);
    int64_t (*dim)(const emsde_model *model);
    int64_t (*noise_dim)(const emsde_model *model);

    /* x (paths, dim) holds the starts, and receives the ends that emsde.simulate would give. */
    int (*simulate)(const emsde_model *model, double t0, double t1, int64_t steps, uint64_t seed, uint64_t first_path,
                    int64_t paths, double *x);
    /* One step of length h from time t, in place: dw (paths, noise_dim), x (paths, dim). */
    int (*advance)(const emsde_model *model, double t, double h, int64_t paths, const double *dw, double *x);
    /* The increments that `simulate` uses in `count` steps from `first_step`: dw (paths, count, noise_dim). */
    int (*increments)(int64_t noise_dim, double t0, double t1, int64_t steps, uint64_t seed, uint64_t first_path,
                      int64_t paths, int64_t first_step, int64_t count, double *dw);

    /* Any emsde.Surface. x, points and normals are (n, dim), distances (n). */
    int (*surface_from_python)(PyObject *surface, emsde_surface **out);
    int (*project)(const emsde_surface *surface, int64_t n, const double *x, double *points);
    int (*signed_distance)(const emsde_surface *surface, int64_t n, const double *x, double *distances);
    int (*normal)(const emsde_surface *surface, int64_t n, const double *x, double *normals);

    /* An emsde.Transform. x and z are (n, dim). */
    int (*transform_from_python)(PyObject *transform, emsde_transform **out);
    int (*transform)(const emsde_transform *g, int64_t n, const double *x, double *z);
    int (*inverse)(const emsde_transform *g, int64_t n, const double *z, double *x);

    /* Frees any handle, or does nothing for NULL. One that came from Python takes the GIL to do so. */
    void (*release)(void *handle);

    /* Surfaces with no Python object, as in the classes of the same names. A graph's f takes the dim - 1 other
       coordinates. `reach` may be 0 if it is not known, which makes the search for closest points slower. */
    int (*hyperplane)(int64_t dim, const double *normal, double offset, emsde_surface **out);
    int (*sphere)(int64_t dim, const double *center, double radius, emsde_surface **out);
    int (*graph)(int64_t dim, int64_t axis, emsde_surface_function f, void *data, double reach, emsde_surface **out);
    int (*level_set)(int64_t dim, emsde_surface_function f, void *data, double reach, emsde_surface **out);
    /* G for one surface, in a tube of half-width c. The surface must not be released while G is in use. */
    int (*transform_from_alpha)(const emsde_surface *surface, emsde_alpha_function alpha, void *data, double c,
                                emsde_transform **out);

    /* As model_from_python, with a condition or a list of them, as in emsde.simulate(stop=). */
    int (*stopped_model_from_python)(PyObject *model, PyObject *scheme, PyObject *params, PyObject *stop,
                                     emsde_model **out);
    /* Gives what emsde.simulate would. A host's own coefficients can be saved only at grid times. */
    int (*run)(const emsde_model *model, const emsde_run *run);
    /* As `increments`, for any kind of noise. */
    int (*increments_of_noise)(int noise, int64_t noise_dim, double t0, double t1, int64_t steps, uint64_t seed,
                               uint64_t first_path, int64_t paths, int64_t first_step, int64_t count, double *dw);
} emsde_api;

/* The table, or NULL with a Python exception set. */
static inline const emsde_api *emsde_import(void) {
    const emsde_api *api = (const emsde_api *)PyCapsule_Import("emsde._core._C_API", 0);
    if (api != NULL && (api->abi != EMSDE_ABI || api->size < sizeof(emsde_api))) {
        PyErr_Format(PyExc_ImportError,
                     "this code was built for emsde ABI %d with a table of %d bytes, but the installed one has "
                     "ABI %d with %d; upgrade emsde, or rebuild against it",
                     EMSDE_ABI, (int)sizeof(emsde_api), (int)api->abi, (int)api->size);
        return NULL;
    }
    return api;
}

#ifdef __cplusplus
}
#endif

#endif
