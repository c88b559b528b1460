# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""The compiled core: it runs tapes over blocks of paths, in caller-owned buffers, without the GIL."""

from cpython.bytearray cimport PyByteArray_AsString, PyByteArray_FromStringAndSize
from cpython.exc cimport PyErr_CheckSignals, PyErr_Occurred
from cpython.pycapsule cimport PyCapsule_New
from cpython.ref cimport Py_DECREF, Py_INCREF, PyObject
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, fmin, hypot, isfinite, ldexp, rint, sqrt
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint64_t, uintptr_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy, memset

from emsde cimport (
    EMSDE_ABI, EMSDE_BAD_GEOMETRY, EMSDE_BAD_GRID, EMSDE_BAD_INPUT, EMSDE_BAD_NOISE, EMSDE_BAD_SAVES, EMSDE_BAD_SIZE,
    EMSDE_CALLBACK_FAILED, EMSDE_NEEDS_OWN_NOISE, EMSDE_NO_UNIQUE_POINT, EMSDE_NOT_INVERTIBLE, EMSDE_NULL_ARGUMENT,
    EMSDE_OK, EMSDE_OUT_OF_MEMORY, EMSDE_PATH_FAILED, EMSDE_PYTHON_ERROR, emsde_alpha_function, emsde_api,
    emsde_block_function, emsde_model, emsde_point_function, emsde_run, emsde_surface, emsde_surface_function,
    emsde_transform,
)

import os
from array import array

include "_native/primitives.pxi"
include "_native/support.pxi"
include "_native/noise.pxi"
include "_native/brownian.pxi"
include "_native/tree_top.pxi"
include "_native/tape.pxi"
include "_native/machine_code.pxi"
include "_native/records.pxi"
include "_native/machine.pxi"
include "_native/callbacks.pxi"
include "_native/functions.pxi"
include "_native/shapes.pxi"
include "_native/closest_point.pxi"
include "_native/surfaces.pxi"
include "_native/tubes.pxi"
include "_native/job.pxi"
include "_native/even_steps.pxi"
include "_native/adaptive_steps.pxi"
include "_native/simulation.pxi"
include "_native/handles.pxi"
include "_native/c_api.pxi"
include "_native/c_geometry.pxi"
include "_native/c_table.pxi"
