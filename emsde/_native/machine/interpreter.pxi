# Runs a section of a tape on a machine. The arithmetic is in vector/, and this adds the jumps, draws and calls.
#
# From noise/source: FIRST_STAGE_STREAM
# From noise/grid: RANKS, index_of, node_name, rank_of
# From noise/normals: draw_normals
# From noise/bridges: own_bridge, standard_bridge
# From machine/tape: Section
# From machine/records: record
# From machine/machine: Machine
# From machine/callbacks: call

cdef void draw(
    Machine *machine, int64_t opcode, double *out, const double *mask, int64_t number, int64_t width, bint is_packed
) noexcept nogil:
    """Draws only for the lanes in the mask, which are usually few. The others keep what the row held."""
    cdef uint64_t stream = FIRST_STAGE_STREAM + number
    cdef int64_t *lanes = machine.packed_lanes
    cdef uint64_t *paths = machine.drawing
    cdef uint64_t *nodes = machine.drawing + machine.capacity
    cdef double *values = machine.packed
    cdef int64_t i, home, count = simd.nonzero(mask, width, lanes)
    for i in range(count):
        home = machine.chosen_lanes[lanes[i]] if is_packed else lanes[i]
        paths[i], nodes[i] = machine.paths[home], machine.nodes[0 if machine.shares_node else home]
    if opcode == OP_first_half_exponential or opcode == OP_second_half_exponential:
        for i in range(count):
            nodes[i] = node_name(rank_of(nodes[i]) + 1, 2 * index_of(nodes[i]) + (opcode == OP_second_half_exponential))
    if opcode == OP_indexed_normal or opcode == OP_indexed_exponential:
        # No node of the tree has this rank.
        for i in range(count):
            nodes[i] = node_name(RANKS - 1, index_of(<uint64_t>out[lanes[i]]))
    if opcode == OP_record:
        for i in range(count if machine.status == OK else 0):
            if record(machine.records, paths[i], number, out[lanes[i]]) != OK:
                machine.status = TOO_MANY_EVENTS
        return
    if opcode == OP_path:
        for i in range(count):
            values[i] = own_bridge(machine.grid, &machine.noise, number, paths[i], nodes[i], out[lanes[i]])
    elif opcode == OP_normal or opcode == OP_indexed_normal:
        draw_normals(&machine.noise, stream, paths, nodes, count, values)
    elif opcode == OP_midpoint:
        draw_normals(&machine.noise, number, paths, nodes, count, values)
    elif opcode == OP_bridge:
        for i in range(count):
            values[i] = standard_bridge(&machine.noise, stream, paths[i], nodes[i], out[lanes[i]])
    else:
        machine.noise.laws.exponentials(&machine.noise, stream, paths, nodes, count, values)
    for i in range(count):
        out[lanes[i]] = values[i]


cdef inline const Instruction *branch(const Machine *machine, const Instruction *at, bint jumps) noexcept nogil:
    if jumps:
        return machine.instructions + at.operand[1]
    return at + 1


cdef inline void swap_lanes(double *values, const int64_t *chosen, int64_t count, bint back) noexcept nogil:
    """Brings the chosen lanes to the front of a row, or undoes that."""
    cdef int64_t i, k
    for i in range(count):
        k = count - 1 - i if back else i
        values[k], values[chosen[k]] = values[chosen[k]], values[k]


cdef int64_t serve(
    void *pointer, int64_t opcode, int64_t a, int64_t b, int64_t c, int64_t lanes, int64_t is_packed
) noexcept nogil:
    """Carries out one instruction for machine code. The operands are the tape's, but rows count from the first."""
    cdef Machine *machine = <Machine *>pointer
    cdef double *values = machine.rows + a
    if opcode == OP_skip_if_none:
        return simd.any(values, lanes)
    if opcode == OP_pack:
        return simd.nonzero(values, lanes, machine.chosen_lanes)
    if opcode == OP_call:
        call(machine, &machine.code.callbacks[c], values, machine.rows + b)
    elif opcode > OP_end:
        draw(machine, opcode, values, machine.rows + b, c, lanes, is_packed)
    elif opcode >= OP_search:
        simd.look_up(<int>opcode, values, machine.memory + b, c, <int>lanes)
    else:
        simd.apply_to_row(<int>opcode, values, machine.rows + b, <int>lanes)
    return machine.status


cdef inline void run_section(Machine *machine, Section section) noexcept nogil:
    """Does nothing once `machine.status` is set, so callers may check that late."""
    if machine.status != OK:
        return
    if machine.compiled != NULL and machine.compiled.sections[<int>section] != NULL:
        machine.compiled.sections[<int>section](
            machine, serve, machine.memory, machine.rows, machine.chosen_lanes, machine.lanes
        )
    elif machine.code.entry[<int>section] >= 0:
        interpret(machine, section)


cdef void interpret(Machine *machine, Section section) noexcept nogil:
    cdef const Instruction *at = machine.instructions + machine.code.entry[<int>section]
    cdef double *memory = machine.memory
    cdef int64_t chosen, all_lanes = machine.lanes
    while at.opcode != OP_end:
        if at.opcode == OP_on_rows:
            at = simd.run(at + 1, memory, machine.lanes)
        elif at.opcode == OP_on_scalars:
            at = simd.run(at + 1, memory, 1)
        elif at.opcode == OP_skip_if_none:
            at = branch(machine, at, not simd.any(memory + at.operand[0], machine.lanes))
        elif at.opcode == OP_skip_if_zero:
            at = branch(machine, at, memory[at.operand[0]] == 0)
        elif at.opcode == OP_repeat:
            memory[at.operand[0]] += 1
            at = branch(machine, at, memory[at.operand[0]] < at.operand[2])
        elif at.opcode == OP_pack:
            chosen = simd.nonzero(memory + at.operand[0], machine.lanes, machine.chosen_lanes)
            machine.lanes, at = chosen or machine.lanes, branch(machine, at, chosen == 0)
        elif at.opcode == OP_swap_in:
            swap_lanes(memory + at.operand[0], machine.chosen_lanes, machine.lanes, False)
            at += 1
        elif at.opcode == OP_swap_back:
            swap_lanes(memory + at.operand[0], machine.chosen_lanes, machine.lanes, True)
            at += 1
        elif at.opcode == OP_unpack:
            machine.lanes, at = all_lanes, at + 1
        elif at.opcode == OP_call:
            call(machine, &machine.code.callbacks[at.operand[2]], memory + at.operand[0], memory + at.operand[1])
            if machine.status != OK:
                break
            at += 1
        else:
            draw(
                machine, at.opcode, memory + at.operand[0], memory + at.operand[1], at.operand[2], machine.lanes,
                machine.lanes < all_lanes,
            )
            at += 1
    machine.lanes = all_lanes
