# Status codes, scratch memory and argument checks, shared by all routines.

cdef enum Status:
    OK, OUT_OF_MEMORY, CALLBACK_FAILED, PYTHON_RAISED, TOO_MANY_EVENTS


def too_many_events():
    return MemoryError(
        "the times of the events would take more memory than there is. Run fewer paths at a time with first_path, "
        "or use expectation, which stores none"
    )


cdef int raise_for(Status status) except -1:
    if PyErr_Occurred():
        return -1
    if status == OUT_OF_MEMORY:
        raise MemoryError("there is not enough memory for the core's workspace; use a smaller model or fewer threads")
    if status == TOO_MANY_EVENTS:
        raise too_many_events()
    if status != OK:
        raise RuntimeError("a compiled coefficient returned a non-zero status, which stops the run")
    return 0


ctypedef struct Arena:
    void *newest  # Each allocation begins with a pointer to the one before.
    bint exhausted


cdef void *take(Arena *arena, int64_t count, size_t size) noexcept nogil:
    """Zeroed memory on a cache line. Check `exhausted` once, after the last call."""
    cdef void **block = <void **>calloc(<size_t>count * size + 128, 1)
    if block == NULL:
        arena.exhausted = True
        return NULL
    block[0] = arena.newest
    arena.newest = block
    return <void *>((<uintptr_t>block + 64 + sizeof(void *)) // 64 * 64)


cdef inline double *numbers(Arena *arena, int64_t count) noexcept nogil:
    return <double *>take(arena, count, sizeof(double))


cdef void release(Arena *arena) noexcept nogil:
    cdef void *block
    while arena.newest != NULL:
        block = arena.newest
        arena.newest = (<void **>block)[0]
        free(block)


cdef inline int64_t round_up(int64_t count, int64_t multiple) noexcept nogil:
    return (count + multiple - 1) // multiple * multiple


cdef inline double canonical(double value) noexcept nogil:
    """The sign and the payload of a NaN depend on the order of operands, which each compiler is free to choose."""
    return value if value == value else NAN


cdef inline bint all_finite(const double *values, int64_t count, int64_t stride) noexcept nogil:
    """Adding 1 to the exponent carries into the sign bit only for NaN and infinity. This test vectorises."""
    cdef uint64_t word, carries = 0
    cdef int64_t i
    for i in range(count):
        memcpy(&word, values + i * stride, sizeof(word))
        carries |= (word & 0x7ff0000000000000ULL) + 0x0010000000000000ULL
    return not carries >> 63


cdef int require(bint holds, str what) except -1:
    if not holds:
        raise ValueError(f"the core was handed {what}")
    return 0
