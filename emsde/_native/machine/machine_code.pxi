# Machine code that stands in for sections of a tape. `_llvm/emission.py` writes it. It works on the same
# memory, and has `serve` carry out the few instructions of the tape that need whole rows.
#
# From machine/tape: SECTIONS, SECTION_COUNT

ctypedef int64_t (*Service)(void *, int64_t, int64_t, int64_t, int64_t, int64_t, int64_t) noexcept nogil
ctypedef void (*SectionFunction)(void *, Service, double *, double *, int64_t *, int64_t) noexcept nogil

ctypedef struct Compiled:
    SectionFunction sections[<int>SECTION_COUNT]  # An entry is NULL if that section stays on the tape.
    int64_t rows
    int64_t stride


cdef inline int64_t capacity_for(int64_t lanes) noexcept nogil:
    return VECTOR_LANES if lanes <= VECTOR_LANES else round_up(lanes, BLOCK_LANES)


cpdef int64_t stride_for(int64_t lanes) noexcept nogil:
    """The distance between rows. Without the padding, all of a lane's values would fall into one set of the cache."""
    return capacity_for(lanes) + (VECTOR_LANES if lanes > VECTOR_LANES else 0)


cdef class MachineCode:
    """The addresses of compiled sections, by name. `owner` keeps them valid."""

    cdef Compiled compiled
    cdef readonly object owner

    def __cinit__(self, addresses, int64_t rows, int64_t stride, owner):
        self.compiled.rows, self.compiled.stride, self.owner = rows, stride, owner
        for k, section in enumerate(SECTIONS):
            self.compiled.sections[k] = <SectionFunction><uintptr_t>addresses.get(section, 0)
