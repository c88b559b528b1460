# A machine runs a tape over a block of lanes. Its memory holds the scalars, and then the rows, which have
# a number for each lane.
#
# From noise/grid: Grid
# From machine/tape: Code
# From machine/machine_code: Compiled, capacity_for, stride_for
# From machine/records: Records

cdef enum:
    ALIVE = 0  # The first row of every tape says whether a lane holds real work.

ctypedef struct Machine:
    const Code *code
    const Compiled *compiled  # This is NULL if every section runs on the tape.
    Instruction *instructions  # A copy of the code, in which row numbers have become offsets into memory.
    double *memory
    double *rows
    int64_t stride
    int64_t capacity
    int64_t lanes  # How many of the `capacity` lanes are in use.
    Noise noise
    const Grid *grid
    Records *records
    uint64_t *paths
    uint64_t *nodes  # Each lane's step as a node of the tree, at which the stages' streams are drawn.
    bint shares_node  # Whether all lanes are at nodes[0].
    double *packed
    int64_t *packed_lanes
    int64_t *chosen_lanes  # The lane that each packed lane came from.
    uint64_t *drawing
    Status status


cdef inline double *row(const Machine *machine, int64_t number) noexcept nogil:
    return machine.rows + number * machine.stride


cdef void relocate(Machine *machine) noexcept nogil:
    cdef int64_t at, first_row = machine.rows - machine.memory
    cdef int k, segment = OP_end
    cdef const char *kinds
    cdef Instruction *instruction
    for at in range(machine.code.length):
        instruction = &machine.instructions[at]
        instruction[0] = machine.code.instructions[at]
        if instruction.opcode >= OP_end:
            segment = instruction.opcode
        kinds, k = emsde_signatures[instruction.opcode].operands, 0
        while kinds[k] and segment != OP_on_scalars:
            if kinds[k] == c"r" or kinds[k] == c"w":
                instruction.operand[k] = <int32_t>(first_row + instruction.operand[k] * machine.stride)
            k += 1


cdef Status start_machine(
    Machine *machine, const Code *code, const Compiled *compiled, int64_t lanes, Arena *arena
) noexcept nogil:
    cdef int64_t k, packed_rows = 1, first_row = round_up(code.scalar_count, VECTOR_LANES)
    memset(machine, 0, sizeof(Machine))
    machine.code, machine.compiled = code, compiled
    machine.lanes = machine.capacity = capacity_for(lanes)
    machine.stride = stride_for(lanes) if compiled == NULL else compiled.stride
    cdef int64_t rows = code.rows if compiled == NULL else compiled.rows
    if first_row + rows * machine.stride > INT32_MAX:
        return OUT_OF_MEMORY
    for k in range(code.callback_count):
        packed_rows = max(packed_rows, code.callbacks[k].inputs + code.callbacks[k].outputs)
    machine.instructions = <Instruction *>take(arena, code.length, sizeof(Instruction))
    machine.memory = numbers(arena, first_row + rows * machine.stride)
    machine.paths = <uint64_t *>take(arena, machine.capacity, sizeof(uint64_t))
    machine.nodes = <uint64_t *>take(arena, machine.capacity, sizeof(uint64_t))
    machine.packed = numbers(arena, packed_rows * machine.capacity)
    machine.packed_lanes = <int64_t *>take(arena, machine.capacity, sizeof(int64_t))
    machine.drawing = <uint64_t *>take(arena, 2 * machine.capacity, sizeof(uint64_t))
    machine.chosen_lanes = <int64_t *>take(arena, machine.capacity, sizeof(int64_t))
    if arena.exhausted:
        return OUT_OF_MEMORY
    machine.rows = machine.memory + first_row
    memcpy(machine.memory, code.scalars, code.scalar_count * sizeof(double))
    relocate(machine)
    return OK


cdef inline void scatter(
    Machine *machine, int64_t first_row, int64_t lane, const double *values, int64_t count
) noexcept nogil:
    cdef int64_t k
    for k in range(count):
        row(machine, first_row + k)[lane] = values[k]


cdef inline void collect(
    const Machine *machine, int64_t first_row, int64_t lane, double *values, int64_t count
) noexcept nogil:
    cdef int64_t k
    for k in range(count):
        values[k] = canonical(row(machine, first_row + k)[lane])
