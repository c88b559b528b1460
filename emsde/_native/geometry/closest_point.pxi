# The closest point of a shape. A hyperplane and a sphere have a formula. On a graph or a level set,
# Newton's method slides along the surface toward x, and a search starts it from many guesses.
#
# From noise/source: scrambled
# From geometry/shapes: Finder, GRAPH, HYPERPLANE, LEVEL_SET, SPHERE, Shape, expand_margin, inner, separation

cdef enum:
    DROP_STEPS = 200
    DESCENT_STEPS = 100
    GUESSES_PER_ROUND = 64
    SEARCH_ROUNDS = 8
    GUESSES_WITHIN_REACH = 8

cdef enum Found:
    UNIQUE, AMBIGUOUS, LOST

OUTCOMES = ("unique", "ambiguous", "lost")

ctypedef struct Foot:
    double *point
    double *normal
    double distance


cdef Found foot_by_formula(const Shape *shape, const double *x, Foot *foot) noexcept nogil:
    cdef int64_t k, dim = shape.dim
    cdef double length
    if shape.kind == HYPERPLANE:
        length = inner(shape.vector, x, dim)
        foot.distance = length - shape.offset
        for k in range(dim):
            # With the terms in this order, a threshold in one coordinate is hit without rounding.
            foot.normal[k] = shape.vector[k]
            foot.point[k] = x[k] - length * foot.normal[k] + shape.offset * foot.normal[k]
    else:
        length = separation(x, shape.vector, dim)
        foot.distance = length - shape.reach
        for k in range(dim):
            foot.normal[k] = (x[k] - shape.vector[k]) * (1 / length)
            foot.point[k] = shape.vector[k] + shape.reach * foot.normal[k]
    if not isfinite(foot.distance):
        return LOST
    return UNIQUE if all_finite(foot.point, dim, 1) else AMBIGUOUS


cdef bint drop(Finder *finder, double *point, double size) noexcept nogil:
    """Moves the point onto the surface: along a graph's axis, or by damped Newton steps along the gradient."""
    cdef int64_t k, dim = finder.shape.dim
    cdef double steepness, least = INFINITY
    cdef bint is_defined
    for _ in range(DROP_STEPS):
        is_defined = expand_margin(finder, point)
        if is_defined and finder.shape.kind == GRAPH:
            point[finder.shape.axis] = finder.answers[0]
            return True
        if is_defined and fabs(finder.margin) < least:
            least, steepness = fabs(finder.margin), inner(finder.gradient, finder.gradient, dim)
            for k in range(dim):
                finder.move[k] = finder.margin / steepness * finder.gradient[k]
                point[k] -= finder.move[k]
            if inner(finder.move, finder.move, dim) <= 1e-20 * (inner(point, point, dim) + size * size):
                return isfinite(steepness)
        elif least == INFINITY:
            break
        else:
            for k in range(dim):
                finder.move[k] /= 2
                point[k] += finder.move[k]
    return False


cdef void solve_downhill(double *matrix, double *values, int64_t size) noexcept nogil:
    """Gaussian elimination on a symmetric matrix. Pivots are made positive, so that Newton always goes downhill."""
    cdef int64_t i, j, k
    cdef double factor
    for k in range(size):
        matrix[k * size + k] = max(fabs(matrix[k * size + k]), 1e-9)
        for i in range(k + 1, size):
            factor = matrix[k * size + i] / matrix[k * size + k]
            values[i] -= factor * values[k]
            for j in range(i, size if factor != 0 else 0):
                matrix[i * size + j] -= factor * matrix[k * size + j]
    for k in range(size - 1, -1, -1):
        values[k] -= inner(matrix + k * size + k + 1, values + k + 1, size - k - 1)
        values[k] /= matrix[k * size + k]


cdef void plan_step(Finder *finder, const double *x, Foot *foot) noexcept nogil:
    """Sets the foot's normal n and distance D, and the step that solves (I + D P H P / |g|) step = P (foot - x).

    Here g and H are the margin's gradient and Hessian, and P projects on the tangent space.
    """
    cdef int64_t i, j, dim = finder.shape.dim
    cdef double *n = foot.normal
    cdef double *matrix = finder.hessian
    cdef double *bent = finder.move
    cdef double across, tangential, steepness = sqrt(inner(finder.gradient, finder.gradient, dim))
    for i in range(dim):
        n[i], finder.step[i] = finder.gradient[i] / steepness, foot.point[i] - x[i]
    foot.distance = -inner(n, finder.step, dim)
    for i in range(dim):
        bent[i] = inner(matrix + i * dim, n, dim)
    across = inner(bent, n, dim)
    for i in range(dim):
        finder.step[i] += foot.distance * n[i]
        for j in range(i, dim):
            tangential = matrix[i * dim + j] - n[i] * bent[j] - bent[i] * n[j] + across * n[i] * n[j]
            matrix[i * dim + j] = (i == j) + foot.distance / steepness * tangential
    solve_downhill(matrix, finder.step, dim)


cdef bint descend(Finder *finder, const double *x, Foot *foot) noexcept nogil:
    """Moves `foot.point` from a guess to a point of the surface that is closer to x than its neighbours are."""
    cdef int64_t k, dim = finder.shape.dim
    cdef double length, distance, scale, damping = 1
    cdef bint is_last
    if not drop(finder, foot.point, sqrt(inner(x, x, dim))):
        return False
    plan_step(finder, x, foot)
    for _ in range(DESCENT_STEPS):
        length, distance = sqrt(inner(finder.step, finder.step, dim)), separation(x, foot.point, dim)
        scale = distance + sqrt(inner(foot.point, foot.point, dim))
        for k in range(dim):
            finder.trial[k] = foot.point[k] - damping * finder.step[k]
        is_last = length * damping <= 1e-11 * scale
        # Close to the minimum, rounding hides whether the distance falls.
        if drop(finder, finder.trial, scale) and separation(x, finder.trial, dim) <= distance + 4e-16 * scale:
            memcpy(foot.point, finder.trial, dim * sizeof(double))
            plan_step(finder, x, foot)
            damping = 1
        else:
            damping /= 4
        if is_last:
            return isfinite(foot.distance)
    return False


cdef void place_guess(double *guess, const double *x, int64_t dim, int number, double radius) noexcept nogil:
    """The first guess is x. The others come in mirrored pairs, to expose ties."""
    cdef int64_t k
    cdef double offset
    for k in range(dim):
        offset = radius * (scrambled(number // 2 * dim + k) * 2.0 ** -63 - 1)
        guess[k] = x[k] + (offset if number % 2 else -offset if number else 0)


cdef Found search_foot(Finder *finder, const double *x, Foot *best) noexcept nogil:
    """The closest point is no farther than any found so far, which bounds the search."""
    cdef Found found = LOST
    cdef int64_t dim = finder.shape.dim
    cdef Foot other = Foot(finder.guess, finder.other_normal, 0)
    cdef double distance, least = INFINITY, radius = 1, size = sqrt(inner(x, x, dim))
    cdef int number, turn
    for number in range(SEARCH_ROUNDS * GUESSES_PER_ROUND):
        # Within the reach there is only one foot. The reach may be an estimate, so a few guesses are still tried.
        if number >= GUESSES_WITHIN_REACH and least < finder.shape.reach / 2:
            break
        turn = number // GUESSES_PER_ROUND
        if number % 2 == 0 or number == 1:
            radius = ldexp(1, 2 * turn) if found == LOST else ldexp(least, -(turn // 3))
        place_guess(other.point, x, dim, number, radius)
        if not descend(finder, x, &other):
            continue
        distance = separation(x, other.point, dim)
        if found == LOST or distance < least - 1e-13 * (least + size):
            found, least, best.distance = UNIQUE, distance, other.distance
            memcpy(best.point, other.point, dim * sizeof(double))
            memcpy(best.normal, other.normal, dim * sizeof(double))
        elif distance <= least + 1e-13 * (least + size):
            if separation(best.point, other.point, dim) > 1e-5 * least + 1e-10 * size:
                found = AMBIGUOUS
    return found


cdef Found find_foot(Finder *finder, const double *x, Foot *foot) noexcept nogil:
    if finder.shape.kind == HYPERPLANE or finder.shape.kind == SPHERE:
        return foot_by_formula(finder.shape, x, foot)
    foot.distance = NAN
    return search_foot(finder, x, foot)


cdef Found find_near_foot(Finder *finder, const double *x, Foot *foot) noexcept nogil:
    """Descends from x itself, which finds the closest point within the reach. Beyond it, the foot may be another."""
    if finder.shape.kind == GRAPH or finder.shape.kind == LEVEL_SET:
        memcpy(foot.point, x, finder.shape.dim * sizeof(double))
        if descend(finder, x, foot):
            return UNIQUE
        if finder.shape.kind == GRAPH:
            return LOST
    return find_foot(finder, x, foot)
