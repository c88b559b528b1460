"""Cython on emsde's C API: a whole run, a host's own stepping loop, and the geometry."""

from cpython.ref cimport PyObject
from libc.stdint cimport int64_t, uint64_t

cimport emsde

import numpy as np

cdef const emsde.emsde_api *api = emsde.emsde_import()


cdef int check(int status) except -1:
    if status != emsde.EMSDE_OK:
        raise RuntimeError(api.message(status).decode())
    return 0


cdef class Solver:
    cdef emsde.emsde_model *model

    def __cinit__(self, model, scheme=None, params=None):
        api.model_from_python(<PyObject *>model, <PyObject *>scheme, <PyObject *>params, &self.model)

    def __dealloc__(self):
        api.release(self.model)

    cdef double[:, ::1] states(self, starts):
        return np.array(starts, float, order="C").reshape(-1, api.dim(self.model))

    def simulate(self, starts, double end, int64_t steps, uint64_t seed, uint64_t first_path=0):
        cdef double[:, ::1] x = self.states(starts)
        with nogil:
            status = api.simulate(self.model, 0, end, steps, seed, first_path, x.shape[0], &x[0, 0])
        check(status)
        return np.asarray(x)

    def step_by_step(self, starts, double end, int64_t steps, uint64_t seed):
        """The host owns the loop, and could change the states between steps."""
        cdef double[:, ::1] x = self.states(starts)
        cdef int64_t step, paths = x.shape[0], m = api.noise_dim(self.model)
        cdef double[:, ::1] dw = np.empty((paths, m))
        for step in range(steps):
            check(api.increments(m, 0, end, steps, seed, 0, paths, step, 1, &dw[0, 0]))
            check(api.advance(self.model, step * (end / steps), end / steps, paths, &dw[0, 0], &x[0, 0]))
        return np.asarray(x)


def locate(surface, points):
    """The closest points, signed distances and normals."""
    cdef double[:, ::1] x = np.array(points, float, order="C").reshape(-1, surface.dim)
    cdef double[:, ::1] feet = np.empty_like(x), normals = np.empty_like(x)
    cdef double[::1] distances = np.empty(len(x))
    cdef emsde.emsde_surface *handle
    api.surface_from_python(<PyObject *>surface, &handle)
    try:
        check(api.project(handle, len(x), &x[0, 0], &feet[0, 0]))
        check(api.signed_distance(handle, len(x), &x[0, 0], &distances[0]))
        check(api.normal(handle, len(x), &x[0, 0], &normals[0, 0]))
    finally:
        api.release(handle)
    return np.asarray(feet), np.asarray(distances), np.asarray(normals)


def there_and_back(transform, points):
    """G at the points, and the inverse of G at those values."""
    cdef double[:, ::1] x = np.array(points, float, order="C").reshape(np.shape(transform(points)))
    cdef double[:, ::1] z = np.empty_like(x)
    cdef emsde.emsde_transform *handle
    api.transform_from_python(<PyObject *>transform, &handle)
    try:
        check(api.transform(handle, len(x), &x[0, 0], &z[0, 0]))
        check(api.inverse(handle, len(x), &z[0, 0], &x[0, 0]))
    finally:
        api.release(handle)
    return np.asarray(z), np.asarray(x)
