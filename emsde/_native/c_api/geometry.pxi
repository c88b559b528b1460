# The C API's surfaces and G: those that a host makes from its own numbers and functions, and the calls on them.
#
# From geometry/shapes: GRAPH, HYPERPLANE, LEVEL_SET, SPHERE, Shape, ShapeKind
# From geometry/closest_point: AMBIGUOUS, LOST
# From geometry/surfaces: locate
# From geometry/tubes: Tube, Tubes, map_through
# From c_api/handles: Handle, MAX_HOST_DIM, release_handle
# From c_api/stepping: api_status, check_points


cdef int new_surface(ShapeKind kind, int64_t dim, const void *source, emsde_surface **out) noexcept nogil:
    """`source` is the vector or the function that defines it. A vector is copied."""
    if source == NULL or out == NULL:
        return EMSDE_NULL_ARGUMENT
    if not (kind == GRAPH) < dim <= MAX_HOST_DIM:
        return EMSDE_BAD_SIZE
    if kind <= SPHERE and not all_finite(<const double *>source, dim, 1):
        return EMSDE_BAD_INPUT
    cdef Handle *handle = <Handle *>calloc(1, sizeof(Handle))
    cdef double *vector = NULL if handle == NULL else numbers(&handle.arena, dim)
    if vector == NULL:
        release_handle(handle)
        return EMSDE_OUT_OF_MEMORY
    handle.shape.kind, handle.shape.dim, handle.shape.vector = kind, dim, vector
    if kind <= SPHERE:
        memcpy(vector, source, dim * sizeof(double))
    else:
        handle.shape.f.host = <void *>source
    out[0] = <emsde_surface *>handle
    return EMSDE_OK


cdef inline Shape *shape_of(const emsde_surface *surface) noexcept nogil:
    return &(<Handle *>surface).shape


cdef int api_hyperplane(int64_t dim, const double *normal, double offset, emsde_surface **out) noexcept nogil:
    cdef int64_t k
    cdef double length = 0
    for k in range(dim if normal != NULL and dim <= MAX_HOST_DIM else 0):
        length = hypot(length, normal[k])
    if normal != NULL and 0 < dim <= MAX_HOST_DIM and not isfinite(offset / length):
        return EMSDE_BAD_GEOMETRY
    cdef int status = new_surface(HYPERPLANE, dim, normal, out)
    if status == EMSDE_OK:
        shape_of(out[0]).offset, shape_of(out[0]).reach = offset / length, INFINITY
        for k in range(dim):
            (<double *>shape_of(out[0]).vector)[k] /= length
    return status


cdef int api_sphere(int64_t dim, const double *center, double radius, emsde_surface **out) noexcept nogil:
    cdef int status = new_surface(SPHERE, dim, center, out) if 0 < radius < INFINITY else EMSDE_BAD_GEOMETRY
    if status == EMSDE_OK:
        shape_of(out[0]).reach = radius
    return status


cdef int curved_surface(
    ShapeKind kind, int64_t dim, int64_t axis, emsde_surface_function f, void *data, double reach, emsde_surface **out
) noexcept nogil:
    if not 0 <= axis < dim:
        return EMSDE_BAD_SIZE
    cdef int status = new_surface(kind, dim, <void *>f, out) if reach >= 0 else EMSDE_BAD_GEOMETRY
    if status == EMSDE_OK:
        shape_of(out[0]).axis, shape_of(out[0]).f.data, shape_of(out[0]).reach = axis, data, reach
    return status


cdef int api_graph(
    int64_t dim, int64_t axis, emsde_surface_function f, void *data, double reach, emsde_surface **out
) noexcept nogil:
    return curved_surface(GRAPH, dim, axis, f, data, reach, out)


cdef int api_level_set(
    int64_t dim, emsde_surface_function f, void *data, double reach, emsde_surface **out
) noexcept nogil:
    return curved_surface(LEVEL_SET, dim, 0, f, data, reach, out)


cdef int transform_from_alpha(
    const emsde_surface *surface, emsde_alpha_function alpha, void *data, double c, emsde_transform **out
) noexcept nogil:
    if surface == NULL or alpha == NULL or out == NULL:
        return EMSDE_NULL_ARGUMENT
    cdef const Shape *shape = shape_of(surface)
    if not 0 < c < (shape.reach if shape.reach > 0 else INFINITY):
        return EMSDE_BAD_GEOMETRY
    cdef Handle *handle = <Handle *>calloc(1, sizeof(Handle))
    cdef Tube *tube = NULL if handle == NULL else <Tube *>take(&handle.arena, 1, sizeof(Tube))
    if tube == NULL:
        release_handle(handle)
        return EMSDE_OUT_OF_MEMORY
    tube.shape, tube.alpha.host, tube.alpha.data = shape, <void *>alpha, data
    handle.tubes = Tubes(tube, 1, shape.dim, c)
    out[0] = <emsde_transform *>handle
    return EMSDE_OK


cdef int api_locate(
    const emsde_surface *surface, int64_t count, const double *x, double *feet, double *distances, double *normals
) noexcept nogil:
    cdef const Handle *handle = <const Handle *>surface
    cdef double *out = feet if feet != NULL else distances if distances != NULL else normals
    cdef Arena arena = Arena(NULL, False)
    cdef int64_t i, k, dim = handle.shape.dim if handle != NULL else 1, width = 1 if distances != NULL else dim
    cdef int status = check_points(surface, count, dim, x, out)
    if status != EMSDE_OK:
        return status
    cdef int64_t *found = <int64_t *>take(&arena, count, sizeof(int64_t))
    status = api_status(
        OUT_OF_MEMORY if arena.exhausted else locate(&handle.shape, count, x, feet, distances, normals, found)
    )
    for i in range(count if status == EMSDE_OK else 0):
        if found[i] == LOST or (found[i] == AMBIGUOUS and distances == NULL):
            status = EMSDE_NO_UNIQUE_POINT
            for k in range(width):
                out[i * width + k] = NAN
    release(&arena)
    return status


cdef int api_project(const emsde_surface *surface, int64_t count, const double *x, double *out) noexcept nogil:
    return api_locate(surface, count, x, out, NULL, NULL)


cdef int api_signed_distance(const emsde_surface *surface, int64_t count, const double *x, double *out) noexcept nogil:
    return api_locate(surface, count, x, NULL, out, NULL)


cdef int api_normal(const emsde_surface *surface, int64_t count, const double *x, double *out) noexcept nogil:
    return api_locate(surface, count, x, NULL, NULL, out)


cdef int api_map(const Handle *handle, bint backwards, int64_t count, const double *points, double *out) noexcept nogil:
    cdef Arena arena = Arena(NULL, False)
    cdef int status = check_points(handle, count, handle.tubes.dim if handle != NULL else 1, points, out)
    if status != EMSDE_OK:
        return status
    cdef int64_t *faults = <int64_t *>take(&arena, count, sizeof(int64_t))
    status = api_status(
        OUT_OF_MEMORY if arena.exhausted else map_through(&handle.tubes, backwards, count, points, out, faults)
    )
    release(&arena)
    return EMSDE_NOT_INVERTIBLE if status == EMSDE_OK and not all_finite(out, count * handle.tubes.dim, 1) else status


cdef int api_transform(const emsde_transform *g, int64_t count, const double *x, double *z) noexcept nogil:
    return api_map(<const Handle *>g, False, count, x, z)


cdef int api_inverse(const emsde_transform *g, int64_t count, const double *z, double *x) noexcept nogil:
    return api_map(<const Handle *>g, True, count, z, x)
