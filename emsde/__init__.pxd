# The C API for Cython: `cimport emsde`. include/emsde.h documents it.

from cpython.ref cimport PyObject
from libc.stdint cimport int64_t, uint32_t, uint64_t


cdef extern from "emsde.h" nogil:
    enum:
        EMSDE_ABI
        EMSDE_OK, EMSDE_OUT_OF_MEMORY, EMSDE_CALLBACK_FAILED, EMSDE_PYTHON_ERROR, EMSDE_NULL_ARGUMENT, EMSDE_BAD_SIZE
        EMSDE_BAD_GRID, EMSDE_BAD_INPUT, EMSDE_PATH_FAILED, EMSDE_NEEDS_OWN_NOISE, EMSDE_NO_UNIQUE_POINT
        EMSDE_NOT_INVERTIBLE, EMSDE_BAD_GEOMETRY, EMSDE_BAD_NOISE, EMSDE_BAD_SAVES
        EMSDE_PHILOX, EMSDE_AES, EMSDE_SOBOL, EMSDE_FAST

    ctypedef struct emsde_model
    ctypedef struct emsde_surface
    ctypedef struct emsde_transform

    ctypedef int (*emsde_point_function)(double, const double *, double *, void *) noexcept nogil
    ctypedef int (*emsde_block_function)(int64_t, const double *, const double *, double *, void *) noexcept nogil
    ctypedef int (*emsde_surface_function)(const double *, double *, double *, double *, void *) noexcept nogil
    ctypedef int (*emsde_alpha_function)(const double *, const double *, double *, void *) noexcept nogil

    ctypedef struct emsde_run:
        double t0, t1
        int64_t steps
        int noise
        uint64_t seed, first_path
        int64_t paths
        double *x
        int64_t saves
        const double *save_at
        double *saved
        double *stop_time
        int64_t *stop_index

    ctypedef struct emsde_api:
        uint32_t abi
        uint32_t size
        const char *(*message)(int) noexcept nogil

        int (*model_from_python)(PyObject *, PyObject *, PyObject *, emsde_model **) except EMSDE_PYTHON_ERROR
        int (*model_from_points)(
            int64_t, int64_t, emsde_point_function, emsde_point_function, void *, emsde_model **
        ) noexcept nogil
        int (*model_from_blocks)(
            int64_t, int64_t, emsde_block_function, emsde_block_function, void *, emsde_model **
        ) noexcept nogil
        int64_t (*dim)(const emsde_model *) noexcept nogil
        int64_t (*noise_dim)(const emsde_model *) noexcept nogil

        int (*simulate)(
            const emsde_model *, double, double, int64_t, uint64_t, uint64_t, int64_t, double *
        ) noexcept nogil
        int (*advance)(const emsde_model *, double, double, int64_t, const double *, double *) noexcept nogil
        int (*increments)(
            int64_t, double, double, int64_t, uint64_t, uint64_t, int64_t, int64_t, int64_t, double *
        ) noexcept nogil

        int (*surface_from_python)(PyObject *, emsde_surface **) except EMSDE_PYTHON_ERROR
        int (*project)(const emsde_surface *, int64_t, const double *, double *) noexcept nogil
        int (*signed_distance)(const emsde_surface *, int64_t, const double *, double *) noexcept nogil
        int (*normal)(const emsde_surface *, int64_t, const double *, double *) noexcept nogil

        int (*transform_from_python)(PyObject *, emsde_transform **) except EMSDE_PYTHON_ERROR
        int (*transform)(const emsde_transform *, int64_t, const double *, double *) noexcept nogil
        int (*inverse)(const emsde_transform *, int64_t, const double *, double *) noexcept nogil

        void (*release)(void *) noexcept nogil

        int (*hyperplane)(int64_t, const double *, double, emsde_surface **) noexcept nogil
        int (*sphere)(int64_t, const double *, double, emsde_surface **) noexcept nogil
        int (*graph)(int64_t, int64_t, emsde_surface_function, void *, double, emsde_surface **) noexcept nogil
        int (*level_set)(int64_t, emsde_surface_function, void *, double, emsde_surface **) noexcept nogil
        int (*transform_from_alpha)(
            const emsde_surface *, emsde_alpha_function, void *, double, emsde_transform **
        ) noexcept nogil

        int (*stopped_model_from_python)(
            PyObject *, PyObject *, PyObject *, PyObject *, emsde_model **
        ) except EMSDE_PYTHON_ERROR
        int (*run)(const emsde_model *, const emsde_run *) noexcept nogil
        int (*increments_of_noise)(
            int, int64_t, double, double, int64_t, uint64_t, uint64_t, int64_t, int64_t, int64_t, double *
        ) noexcept nogil

cdef extern from "emsde.h":
    const emsde_api *emsde_import() except NULL
