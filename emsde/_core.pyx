# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""The compiled core: it runs tapes over blocks of paths, in caller-owned buffers, without the GIL."""

from cpython.bytearray cimport PyByteArray_AsString, PyByteArray_FromStringAndSize
from cpython.exc cimport PyErr_CheckSignals, PyErr_Occurred
from cpython.pycapsule cimport PyCapsule_New
from cpython.ref cimport Py_DECREF, Py_INCREF, PyObject
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, fmin, hypot, isfinite, ldexp, log, rint, sqrt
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

# The parts are compiled as one module, so that the C compiler can inline across them. Any part may use the first two.
# Each lists at its top what it takes from the others, and may take only from those above it here. A test checks both.
include "_native/primitives.pxi"
include "_native/support.pxi"
include "_native/noise/source.pxi"
include "_native/noise/grid.pxi"
include "_native/noise/normals.pxi"
include "_native/noise/bridges.pxi"
include "_native/noise/tree.pxi"
include "_native/machine/tape.pxi"
include "_native/machine/machine_code.pxi"
include "_native/machine/records.pxi"
include "_native/machine/machine.pxi"
include "_native/machine/callbacks.pxi"
include "_native/machine/interpreter.pxi"
include "_native/machine/functions.pxi"
include "_native/geometry/shapes.pxi"
include "_native/geometry/closest_point.pxi"
include "_native/geometry/surfaces.pxi"
include "_native/geometry/tubes.pxi"
include "_native/loops/job.pxi"
include "_native/loops/even_steps.pxi"
include "_native/loops/adaptive_steps.pxi"
include "_native/loops/simulation.pxi"
include "_native/loops/summaries.pxi"
include "_native/loops/resampling.pxi"
include "_native/c_api/handles.pxi"
include "_native/c_api/stepping.pxi"
include "_native/c_api/geometry.pxi"
include "_native/c_api/table.pxi"
