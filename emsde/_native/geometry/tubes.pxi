# The paper's map G(x) = x + D |D| phi(|D| / c) alpha(p(x)) and its inverse, at points. `_geometry/tubes.py`
# has the same map as graphs, because a step needs its derivatives.
#
# From machine/machine: Machine
# From machine/functions: Function
# From geometry/shapes: Field, Finder, Shape, inner, run_field, separation, start_field, start_finder
# From geometry/closest_point: Foot, UNIQUE, find_near_foot
# From geometry/surfaces: Locator

cdef enum:
    NEWTON_STEPS = 12
    INVERSE_STEPS = 3000

cdef enum TubeFault:
    NO_FAULT, TOO_WIDE, NO_INVERSE, OVERLAP

TUBE_FAULTS = (TOO_WIDE, NO_INVERSE, OVERLAP)

# These bound |(u^2 phi)'| and u^2 phi.
cdef double STEEPEST = 0.2876, HIGHEST = 0.08192

PHI_BOUNDS = (STEEPEST, HIGHEST)

ctypedef struct Tube:
    const Shape *shape
    Field alpha  # Its arguments are a point of the surface and the normal there.

ctypedef struct Tubes:
    const Tube *each
    int64_t count
    int64_t dim
    double width

# What one thread needs to work in one tube.
ctypedef struct TubeWork:
    const Tube *tube
    double width
    Finder finder
    Machine machine
    Foot foot
    double *alpha
    double *first_alpha
    double *spare


cdef Status start_tube(TubeWork *work, const Tube *tube, double width, Arena *arena) noexcept nogil:
    cdef int64_t dim = tube.shape.dim
    work.tube, work.width, work.foot.point = tube, width, numbers(arena, 2 * dim)
    work.alpha, work.first_alpha, work.spare = numbers(arena, dim), numbers(arena, dim), numbers(arena, dim)
    if arena.exhausted or start_field(&work.machine, &tube.alpha, arena) != OK:
        return OUT_OF_MEMORY
    work.foot.normal = work.foot.point + dim
    return start_finder(&work.finder, tube.shape, arena)


cdef inline bint is_in_tube(TubeWork *work, const double *x) noexcept nogil:
    return find_near_foot(&work.finder, x, &work.foot) == UNIQUE and fabs(work.foot.distance) < work.width


cdef void evaluate_alpha(TubeWork *work) noexcept nogil:
    cdef const Field *alpha = &work.tube.alpha
    if alpha.tape.code != NULL:
        run_field(&work.machine, alpha, work.foot.point, work.alpha)
    elif work.finder.status == OK:
        memset(work.alpha, 0, work.tube.shape.dim * sizeof(double))
        if (<emsde_alpha_function>alpha.host)(work.foot.point, work.foot.normal, work.alpha, alpha.data):
            work.finder.status = CALLBACK_FAILED


cdef bint is_invertible(TubeWork *work, const double *x) noexcept nogil:
    """Whether the bound on |G' - I| is below 1 at x, where `first_alpha` was found. Alpha's slope is by differences."""
    cdef int64_t k, dim = work.tube.shape.dim
    cdef double slope, squared_slope = 0, size = sqrt(inner(work.first_alpha, work.first_alpha, dim))
    memcpy(work.spare, x, dim * sizeof(double))
    for k in range(dim):
        work.spare[k] += 1e-7 * work.width + 1e-11 * fabs(x[k])
        if find_near_foot(&work.finder, work.spare, &work.foot) == UNIQUE:
            evaluate_alpha(work)
            slope = separation(work.alpha, work.first_alpha, dim) / (work.spare[k] - x[k])
            squared_slope += slope * slope
        work.spare[k] = x[k]
    return STEEPEST * work.width * size + HIGHEST * work.width * work.width * sqrt(squared_slope) < 1


cdef TubeFault apply_g(TubeWork *work, double *x) noexcept nogil:
    """In place, for an x whose foot has just been found."""
    cdef int64_t k, dim = work.tube.shape.dim
    cdef double distance = work.foot.distance
    cdef double room = 1 - (distance / work.width) * (distance / work.width)
    evaluate_alpha(work)
    memcpy(work.first_alpha, work.alpha, dim * sizeof(double))
    if not is_invertible(work, x):
        return TOO_WIDE
    for k in range(dim):
        x[k] += distance * fabs(distance) * room * room * room * room * work.first_alpha[k]
    return NO_FAULT


cdef TubeFault invert_g(TubeWork *work, const double *z, double *x) noexcept nogil:
    """Newton's method across the surface, where G bends most. Plain iteration, a contraction, backs it up."""
    cdef int64_t turn, k, dim = work.tube.shape.dim
    cdef double *step = work.spare
    cdef double distance, squared, room, common, slope, share
    cdef double tolerance = 1e-26 * work.width * work.width + 1e-30 * inner(z, z, dim)
    for turn in range(INVERSE_STEPS):
        evaluate_alpha(work)
        distance = work.foot.distance
        squared = (distance / work.width) * (distance / work.width)
        room = max(1 - squared, 0)
        common = fabs(distance) * room * room * room
        slope = common * (2 * room - 8 * squared) if turn < NEWTON_STEPS else 0
        for k in range(dim):
            step[k] = x[k] - z[k] + distance * common * room * work.alpha[k]
        share = slope * inner(work.foot.normal, step, dim) / (1 + slope * inner(work.foot.normal, work.alpha, dim))
        for k in range(dim):
            step[k] -= share * work.alpha[k]
            x[k] -= step[k]
        if inner(step, step, dim) <= tolerance:
            memcpy(work.first_alpha, work.alpha, dim * sizeof(double))
            return NO_FAULT if is_invertible(work, x) else TOO_WIDE
        if not all_finite(x, dim, 1) or find_near_foot(&work.finder, x, &work.foot) != UNIQUE:
            break
    return NO_INVERSE


cdef Status map_through(
    const Tubes *tubes, bint backwards, int64_t count, const double *points, double *out, int64_t *faults
) noexcept nogil:
    """G maps each tube onto itself, and is the identity elsewhere. The row of a point with a fault is NaN."""
    cdef Arena arena = Arena(NULL, False)
    cdef int64_t i, k, claims, dim = tubes.dim
    cdef TubeWork *work = <TubeWork *>take(&arena, tubes.count, sizeof(TubeWork))
    cdef double *given = numbers(&arena, dim)
    cdef double *result
    cdef Status status = OUT_OF_MEMORY if arena.exhausted else OK
    for k in range(tubes.count):
        if status == OK:
            status = start_tube(work + k, tubes.each + k, tubes.width, &arena)
    for i in range(count if status == OK else 0):
        result, faults[i], claims = out + i * dim, NO_FAULT, 0
        memcpy(given, points + i * dim, dim * sizeof(double))
        memcpy(result, given, dim * sizeof(double))
        for k in range(tubes.count):
            if is_in_tube(work + k, given):
                claims += 1
                if claims > 1:
                    faults[i] = OVERLAP
                else:
                    faults[i] = invert_g(work + k, given, result) if backwards else apply_g(work + k, result)
            status = status or work[k].finder.status
        for k in range(dim if faults[i] else 0):
            result[k] = NAN
        if status != OK:
            break
    release(&arena)
    return status


cdef class TubeMap:
    """G for some surfaces, each with the function that gives its alpha."""

    cdef Tubes tubes
    cdef Arena arena
    cdef tuple arguments

    def __cinit__(self, int32_t dim, double width, tuple locators not None, tuple alphas not None):
        cdef Locator locator
        cdef Function alpha
        cdef Tube *each = <Tube *>take(&self.arena, len(locators), sizeof(Tube))
        raise_for(OUT_OF_MEMORY if self.arena.exhausted else OK)
        self.arguments, self.tubes = (dim, width, locators, alphas), Tubes(each, len(locators), dim, width)
        for k in range(len(locators)):
            locator, alpha = <Locator?>locators[k], <Function?>alphas[k]
            require(locator.shape.dim == alpha.mapping.outputs == dim == alpha.mapping.inputs / 2, "a wrong tube")
            each[k].shape, each[k].alpha.tape = &locator.shape, alpha.mapping

    def __dealloc__(self):
        release(&self.arena)

    def __reduce__(self):
        return TubeMap, self.arguments

    def __call__(
        self, bint backwards, const double[:, ::1] points not None, double[:, ::1] out not None,
        int64_t[::1] faults not None,
    ):
        require(points.shape[1] == out.shape[1] == self.tubes.dim, "points of the wrong shape")
        require(points.shape[0] == out.shape[0] == faults.shape[0], "a wrong output")
        with nogil:
            status = map_through(&self.tubes, backwards, points.shape[0], &points[0, 0], &out[0, 0], &faults[0])
        raise_for(status)
