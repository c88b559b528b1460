# The four kinds of surface, and the functions that describe the curved ones. Such a function is a tape
# if it came from Python, and otherwise the host's own.
#
# From machine/tape: STEP
# From machine/machine: Machine, collect, scatter
# From machine/interpreter: run_section
# From machine/functions: Mapping, start_mapping

cdef enum ShapeKind:
    HYPERPLANE, SPHERE, GRAPH, LEVEL_SET

SHAPES = ("hyperplane", "sphere", "graph", "level set")

ctypedef struct Field:
    Mapping tape  # Its code is NULL for a host's function.
    void *host
    void *data

ctypedef struct Shape:
    ShapeKind kind
    int64_t dim
    double reach  # This is 0 if it is not known. It is a sphere's radius.
    const double *vector  # A hyperplane's unit normal, or a sphere's centre.
    double offset
    int64_t axis
    Field f  # It gives a value, a gradient and a Hessian.

# What one thread needs to find closest points on one shape. The margin is the function that is 0 on the shape.
ctypedef struct Finder:
    const Shape *shape
    Machine machine
    Status status
    double margin
    double *gradient
    double *hessian
    double *arguments
    double *answers
    double *move
    double *step
    double *trial
    double *guess
    double *other_normal


cdef inline double inner(const double *a, const double *b, int64_t dim) noexcept nogil:
    cdef double total = 0
    cdef int64_t k
    for k in range(dim):
        total += a[k] * b[k]
    return total


cdef inline double separation(const double *a, const double *b, int64_t dim) noexcept nogil:
    cdef double total = 0
    cdef int64_t k
    for k in range(dim):
        total += (a[k] - b[k]) * (a[k] - b[k])
    return sqrt(total)


cdef Status start_field(Machine *machine, const Field *field, Arena *arena) noexcept nogil:
    return OK if field.tape.code == NULL else start_mapping(machine, &field.tape, 1, arena)


cdef void run_field(Machine *machine, const Field *field, const double *arguments, double *answers) noexcept nogil:
    scatter(machine, 1, 0, arguments, field.tape.inputs)
    run_section(machine, STEP)
    collect(machine, 1 + field.tape.inputs, 0, answers, field.tape.outputs)


cdef Status start_finder(Finder *finder, const Shape *shape, Arena *arena) noexcept nogil:
    cdef int64_t dim = shape.dim
    finder.shape, finder.status = shape, OK
    if shape.kind == HYPERPLANE or shape.kind == SPHERE:
        return OK
    finder.gradient, finder.hessian = numbers(arena, dim), numbers(arena, dim * dim)
    finder.arguments, finder.answers = numbers(arena, dim), numbers(arena, 1 + dim + dim * dim)
    finder.move, finder.step, finder.trial = numbers(arena, dim), numbers(arena, dim), numbers(arena, dim)
    finder.guess, finder.other_normal = numbers(arena, dim), numbers(arena, dim)
    return OUT_OF_MEMORY if arena.exhausted else start_field(&finder.machine, &shape.f, arena)


cdef bint call_f(Finder *finder, const double *arguments, int64_t size) noexcept nogil:
    """Puts f and its derivatives in `answers`, and says whether they are finite."""
    cdef const Field *f = &finder.shape.f
    cdef double *out = finder.answers
    if f.tape.code != NULL:
        run_field(&finder.machine, f, arguments, out)
    elif finder.status == OK:
        memset(out, 0, (1 + size + size * size) * sizeof(double))
        if (<emsde_surface_function>f.host)(arguments, out, out + 1, out + 1 + size, f.data):
            finder.status = CALLBACK_FAILED
    return finder.status == OK and all_finite(out, 1 + size + size * size, 1)


cdef bint expand_margin(Finder *finder, const double *point) noexcept nogil:
    """Sets the margin, its gradient and its Hessian. A graph's margin is x[axis] - f(y)."""
    cdef int64_t i, j, dim = finder.shape.dim, axis = finder.shape.axis
    cdef const double *answers = finder.answers
    if finder.shape.kind == LEVEL_SET:
        if not call_f(finder, point, dim):
            return False
        finder.margin = answers[0]
        memcpy(finder.gradient, answers + 1, dim * sizeof(double))
        memcpy(finder.hessian, answers + 1 + dim, dim * dim * sizeof(double))
        return inner(finder.gradient, finder.gradient, dim) > 0
    for i in range(dim - 1):
        finder.arguments[i] = point[i + (i >= axis)]
    if not call_f(finder, finder.arguments, dim - 1):
        return False
    memset(finder.hessian, 0, dim * dim * sizeof(double))
    finder.margin, finder.gradient[axis] = point[axis] - answers[0], 1
    for i in range(dim - 1):
        finder.gradient[i + (i >= axis)] = -answers[1 + i]
        for j in range(dim - 1):
            finder.hessian[(i + (i >= axis)) * dim + j + (j >= axis)] = -answers[dim + i * (dim - 1) + j]
    return True
