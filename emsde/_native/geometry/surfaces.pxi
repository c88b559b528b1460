# Projection, signed distance and normal for arrays of points, and the curvature that bounds the reach.
#
# From machine/functions: Function
# From geometry/shapes: Finder, GRAPH, HYPERPLANE, SHAPES, SPHERE, Shape, start_finder
# From geometry/closest_point: Foot, find_foot

cdef enum:
    POWER_ITERATIONS = 200


cdef Status locate(
    const Shape *shape, int64_t count, const double *points,
    double *feet, double *distances, double *normals, int64_t *found,
) noexcept nogil:
    """Any of `feet`, `distances` and `normals` may be NULL."""
    cdef Arena arena = Arena(NULL, False)
    cdef Finder finder
    cdef int64_t i, dim = shape.dim
    cdef Foot foot = Foot(numbers(&arena, dim), numbers(&arena, dim), 0)
    finder.status = OUT_OF_MEMORY if arena.exhausted else start_finder(&finder, shape, &arena)
    for i in range(count if finder.status == OK else 0):
        found[i] = find_foot(&finder, points + i * dim, &foot)
        if finder.status != OK:
            break
        if feet != NULL:
            memcpy(feet + i * dim, foot.point, dim * sizeof(double))
        if distances != NULL:
            distances[i] = foot.distance
        if normals != NULL:
            memcpy(normals + i * dim, foot.normal, dim * sizeof(double))
    release(&arena)
    return finder.status


cdef double least_radius(const double *operator, int64_t size, double *vector, double *image) noexcept nogil:
    """1 / the largest principal curvature, by power iteration on the symmetric shape operator."""
    cdef int64_t i, j
    cdef double length = 0
    for i in range(size):
        vector[i] = 1 + sqrt(i + 2.0)
    for _ in range(POWER_ITERATIONS if size > 1 else 2):
        length = 0
        for i in range(size):
            image[i] = 0
            for j in range(size):
                image[i] += operator[i * size + j] * vector[j]
            length += image[i] * image[i]
        length = sqrt(length)
        if not length > 0:
            break
        for i in range(size):
            vector[i] = image[i] / length
    return 1 / length


def radii_of_curvature(const double[:, :, ::1] operators not None, double[::1] radii not None):
    cdef int64_t i, size = operators.shape[1]
    require(size == operators.shape[2] and radii.shape[0] == operators.shape[0], "operators of the wrong shape")
    cdef double[::1] scratch = array("d", bytes(16 * size + 8))
    with nogil:
        for i in range(radii.shape[0]):
            radii[i] = least_radius(&operators[i, 0, 0], size, &scratch[0], &scratch[size])


cdef class Locator:
    """Finds closest points on one surface. Its arguments are the fields of a `Shape`."""

    cdef Shape shape
    cdef tuple arguments

    def __cinit__(self, str kind, int32_t dim, double reach, vector, double offset, int32_t axis, Function f):
        cdef double[::1] entries = array("d", [*vector, 0])
        self.arguments = (kind, dim, reach, entries.base, offset, axis, f)
        self.shape.kind, self.shape.dim, self.shape.reach = SHAPES.index(kind), dim, reach
        self.shape.vector, self.shape.offset, self.shape.axis = &entries[0], offset, axis
        cdef int64_t size = dim - (self.shape.kind == GRAPH)
        if self.shape.kind == HYPERPLANE or self.shape.kind == SPHERE:
            require(0 < dim <= len(vector), "too short a vector")
        else:
            require(f is not None and 0 <= axis < dim, "no surface")
            require(f.mapping.inputs == size and f.mapping.outputs == 1 + size + size * size, "a wrong function")
            self.shape.f.tape = f.mapping

    def __reduce__(self):
        return Locator, self.arguments

    def __call__(
        self, const double[:, ::1] points not None, double[:, ::1] feet not None, double[::1] distances not None,
        double[:, ::1] normals not None, int64_t[::1] found not None,
    ):
        cdef int64_t count = points.shape[0]
        require(points.shape[1] == feet.shape[1] == normals.shape[1] == self.shape.dim, "points of the wrong shape")
        require(count == feet.shape[0] == distances.shape[0] == normals.shape[0] == found.shape[0], "a wrong output")
        with nogil:
            status = locate(&self.shape, count, &points[0, 0], &feet[0, 0], &distances[0], &normals[0, 0], &found[0])
        raise_for(status)
