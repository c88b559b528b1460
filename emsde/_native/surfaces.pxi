# Projection, signed distance, normal and reach. A surface's tape maps a point and a first guess to
# the foot of the perpendicular from that guess. On a graph there may be many, so the search is here.

cdef enum:
    GUESSES = 64
    SEARCH_ROUNDS = 8
    POWER_ITERATIONS = 200

cdef enum Found:
    UNIQUE, AMBIGUOUS, LOST

ctypedef struct Shape:
    Mapping foot  # This maps (point, guess) to (foot, signed distance, normal, whether it converged).
    int64_t dim
    bint searches


cdef double separation(const double *a, const double *b, int64_t dim) noexcept nogil:
    cdef double total = 0
    cdef int64_t k
    for k in range(dim):
        total += (a[k] - b[k]) * (a[k] - b[k])
    return sqrt(total)


cdef void spread_guesses(Machine *machine, const double *point, int64_t dim, double radius, int turn) noexcept nogil:
    """Lane 0 starts at the point. The others come in mirrored pairs, to expose ties."""
    cdef int64_t lane, k
    cdef double offset
    for lane in range(GUESSES):
        scatter(machine, 1, lane, point, dim)
        for k in range(dim):
            offset = radius * (scrambled((turn * dim + k) * GUESSES + lane // 2) * 2.0 ** -63 - 1)
            row(machine, 1 + dim + k)[lane] = point[k] + (offset if lane % 2 else -offset if lane else 0)


cdef Found search_foot(Machine *machine, const double *point, int64_t dim, double *best, double *other) noexcept nogil:
    """The closest point lies no farther off than any found so far, which bounds the search."""
    cdef Found found = LOST
    cdef double distance, least = 0, size = 0, radius = 1
    cdef int64_t lane, k
    cdef int turn
    for k in range(dim):
        size += fabs(point[k])
    for turn in range(SEARCH_ROUNDS):
        spread_guesses(machine, point, dim, radius, turn)
        run_section(machine, STEP)
        for lane in range(GUESSES):
            collect(machine, 1 + 2 * dim, lane, other, 2 * dim + 2)
            if other[2 * dim + 1] == 0 or not all_finite(other, 2 * dim + 1, 1):
                continue
            distance = separation(point, other, dim)
            if found == LOST or distance < least - 1e-13 * (least + size):
                found, least = UNIQUE, distance
                memcpy(best, other, (2 * dim + 1) * sizeof(double))
            elif distance <= least + 1e-13 * (least + size):
                found = AMBIGUOUS if separation(best, other, dim) > 1e-5 * least + 1e-11 * size else found
        radius = 4 * radius if found == LOST else ldexp(least, -(turn // 2))
    return found


cdef Status locate(
    const Shape *shape, int64_t count, const double *points,
    double *feet, double *distances, double *normals, int64_t *found,
) noexcept nogil:
    """Any of `feet`, `distances` and `normals` may be NULL."""
    cdef Arena arena = Arena(NULL, False)
    cdef Machine machine
    cdef int64_t i, lane, dim = shape.dim
    cdef double *result = <double *>take(&arena, 4 * dim + 4, sizeof(double))
    machine.status = start_mapping(&machine, &shape.foot, GUESSES if shape.searches else max(count, 1), &arena)
    for i in range(count if machine.status == OK else 0):
        if shape.searches:
            found[i] = search_foot(&machine, points + i * dim, dim, result, result + 2 * dim + 2)
        else:
            if i % machine.lanes == 0:
                for lane in range(min(machine.lanes, count - i)):
                    scatter(&machine, 1, lane, points + (i + lane) * dim, dim)
                run_section(&machine, STEP)
            collect(&machine, 1 + 2 * dim, i % machine.lanes, result, 2 * dim + 1)
            found[i] = UNIQUE if all_finite(result, 2 * dim + 1, 1) else AMBIGUOUS if isfinite(result[dim]) else LOST
        if feet != NULL:
            memcpy(feet + i * dim, result, dim * sizeof(double))
        if distances != NULL:
            distances[i] = result[dim]
        if normals != NULL:
            memcpy(normals + i * dim, result + dim + 1, dim * sizeof(double))
    release(&arena)
    return machine.status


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
    """Finds closest points on one surface."""

    cdef Shape shape
    cdef Function function

    def __cinit__(self, Function function not None, bint searches):
        self.function, self.shape = function, Shape(function.mapping, function.mapping.inputs // 2, searches)
        require(function.mapping.outputs == function.mapping.inputs + 2 == 2 * self.shape.dim + 2, "no surface")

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


OUTCOMES = ("unique", "ambiguous", "lost")
