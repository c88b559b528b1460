# The vector primitives in vector/, and the choice of an instruction set at import.

cdef extern from "primitives.h" nogil:
    enum:
        VECTOR_LANES, BLOCK_LANES, RANK_SHIFT, PLACE_SHIFT, PREPARED_WORDS, ARS_MOST_ROUNDS, ARS_VERSIONS, OPCODE_COUNT
        LARGEST_GROUP
        OP_load, OP_load_scalar, OP_store, OP_add_product, OP_add_product_scalar
        OP_exp, OP_search, OP_take, OP_end, OP_on_rows, OP_on_scalars
        OP_skip_if_none, OP_skip_if_zero, OP_repeat, OP_pack, OP_swap_in, OP_swap_back, OP_unpack
        OP_call, OP_exponential, OP_normal, OP_bridge
        OP_midpoint, OP_first_half_exponential, OP_second_half_exponential
        OP_indexed_normal, OP_indexed_exponential, OP_path, OP_record

    ctypedef struct Instruction:
        int32_t opcode
        int32_t operand[3]

    ctypedef struct Signature:
        const char *name
        const char *operands

    ctypedef struct Walk:
        int64_t lanes
        double start, end, step, steps
        int64_t coarse_rank, halvings
        const double *density
        double *lengths
        double *ends
        uint64_t *nodes
        uint64_t *ancestors
        int64_t *splits
        int64_t *tops

    ctypedef struct Splits:
        uint64_t *paths
        uint64_t *nodes
        uint64_t *requests

    ctypedef struct Cipher:
        void (*at_own_pairs)(uint64_t, const uint64_t *, const uint64_t *, int, uint64_t *, uint64_t *) noexcept nogil
        void (*redraw)(uint64_t, uint64_t, uint64_t, uint64_t *) noexcept nogil

    ctypedef struct Noise

    ctypedef struct Laws:
        int group_bits
        void (*groups)(
            const Noise *, uint64_t, const uint64_t *, const uint64_t *, uint64_t, int64_t, double *, int64_t
        ) noexcept nogil
        void (*normals)(const Noise *, uint64_t, const uint64_t *, const uint64_t *, int64_t, double *) noexcept nogil
        void (*normals_of_path)(const Noise *, uint64_t, uint64_t, const uint64_t *, int64_t, double *) noexcept nogil
        void (*exponentials)(
            const Noise *, uint64_t, const uint64_t *, const uint64_t *, int64_t, double *
        ) noexcept nogil

    ctypedef struct Noise:
        const Cipher *cipher
        const Laws *laws
        uint64_t key
        int is_quasi, replicate_bits, is_shuffled
        int64_t top_intervals, top_places

    ctypedef struct Ars:
        const char *name
        void (*block)(int, const uint64_t *, const uint64_t *, uint64_t *) noexcept nogil
        Cipher cipher

    ctypedef struct Primitives:
        const char *name
        const Instruction *(*run)(const Instruction *, double *, int64_t) noexcept nogil
        void (*apply_to_row)(int, double *, double *, int) noexcept nogil
        void (*look_up)(int, double *, const double *, int64_t, int) noexcept nogil
        int (*any)(const double *, int64_t) noexcept nogil
        int64_t (*nonzero)(const double *, int64_t, int64_t *) noexcept nogil
        void (*halve)(const double *, const double *, double, int64_t, double *, double *) noexcept nogil
        void (*split_in_turn)(const double *, const double *, double, int64_t, double *) noexcept nogil
        void (*deepen)(const Walk *) noexcept nogil
        int64_t (*list_splits)(const Walk *, const uint64_t *, const Splits *) noexcept nogil
        int (*move_on)(const Walk *) noexcept nogil
        void (*prepare_paths)(const Noise *, uint64_t, const uint64_t *, int64_t, uint64_t *) noexcept nogil
        void (*quasi_normals)(const Noise *, const uint64_t *, const int *, int, int64_t, double *) noexcept nogil
        Laws ziggurat, box_muller
        Cipher philox, fast_philox

    const Signature *emsde_signatures
    const Primitives *emsde_choose_primitives(int cap)
    int emsde_list_ars(int cap, const Ars **versions)
    double emsde_seconds()
    int trailing_zeros(uint64_t)


cdef extern from "sobol.h" nogil:
    enum:
        SOBOL_DIMENSIONS

    unsigned emsde_sobol_point(int dimension, unsigned index)
    int emsde_sobol_dimension(const Noise *noise, uint64_t stream, uint64_t node)


cdef int instruction_set_cap() except -1:
    names = ["baseline", "avx2", "avx512"]
    cap = os.environ.get("EMSDE_SIMD", "").strip().lower() or names[2]
    if cap not in names:
        raise ValueError(f"EMSDE_SIMD is {cap!r}; set it to one of {', '.join(names)}, or unset it")
    return names.index(cap)


cdef const Primitives *simd = emsde_choose_primitives(instruction_set_cap())

INSTRUCTION_SET = simd.name.decode()
OPCODES = {emsde_signatures[code].name.decode(): code for code in range(OPCODE_COUNT)}
SCALAR_ROOM = VECTOR_LANES
