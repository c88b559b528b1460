# The stepping loop where each lane halves its own steps. Every turn, every lane takes one step, and
# a lane that finishes takes up the next path. A lane at rank 0 has yet to draw its top interval.
#
# From noise/grid: Bridge, index_of, rank_of
# From noise/normals: draw_normals
# From noise/bridges: plan_bridge
# From machine/tape: CHOOSE, LOAD, PARTIAL, STEP
# From machine/machine: Machine, collect, row
# From machine/interpreter: run_section
# From loops/job: CARRIED, DENSITY, HALT, Job, LENGTH, NEXT, NOW, PART, Run, has_failed, load_path, may_continue,
#     path_in, prepare_partial, saved_state, store_path

ctypedef struct AdaptiveLoop:
    Run *run
    Walk walk
    int64_t turn
    int64_t *first_turns
    int64_t *next_saves
    int64_t *due
    int64_t stack_size
    # Each component and lane has a stack. Its top is the present increment, and those still to come lie below.
    double *stacks
    Splits splits
    double *normals


cdef void start_adaptive_loop(AdaptiveLoop *loop, Run *run, Arena *arena) noexcept nogil:
    cdef const Job *job = run.job
    cdef Machine *machine = &run.machine
    cdef int64_t lanes = machine.capacity, stack_size = job.grid.depth + job.halvings + 2
    cdef int64_t room = lanes * stack_size + VECTOR_LANES
    loop.run, loop.stack_size = run, stack_size
    loop.walk = Walk(
        0, job.grid.start, job.grid.end, job.grid.step, job.grid.steps, job.grid.depth + 1, job.halvings,
        row(machine, DENSITY), row(machine, LENGTH), row(machine, NEXT), machine.nodes,
        <uint64_t *>take(arena, lanes, sizeof(uint64_t)),
        <int64_t *>take(arena, lanes, sizeof(int64_t)), <int64_t *>take(arena, lanes, sizeof(int64_t)),
    )
    loop.first_turns = <int64_t *>take(arena, lanes, sizeof(int64_t))
    loop.next_saves = <int64_t *>take(arena, lanes, sizeof(int64_t))
    loop.due = <int64_t *>take(arena, lanes, sizeof(int64_t))
    loop.stacks = numbers(arena, job.layout.noises * lanes * stack_size)
    loop.splits = Splits(
        <uint64_t *>take(arena, room, sizeof(uint64_t)), <uint64_t *>take(arena, room, sizeof(uint64_t)),
        <uint64_t *>take(arena, room, sizeof(uint64_t)),
    )
    loop.normals = numbers(arena, room)


cdef inline double *stacks_of(const AdaptiveLoop *loop, int64_t component) noexcept nogil:
    return loop.stacks + component * loop.run.machine.capacity * loop.stack_size


cdef void start_lane(AdaptiveLoop *loop, int64_t lane, int64_t path) noexcept nogil:
    load_path(loop.run, lane, path)
    row(&loop.run.machine, NOW)[lane] = loop.walk.start
    loop.walk.nodes[lane], loop.walk.tops[lane] = 0, lane * loop.stack_size
    loop.first_turns[lane], loop.next_saves[lane] = loop.turn, 0


cdef void move_lane(AdaptiveLoop *loop, int64_t source, int64_t lane) noexcept nogil:
    cdef Machine *machine = &loop.run.machine
    cdef int64_t k, size = loop.stack_size
    for k in range(loop.run.first_noise):
        row(machine, k)[lane] = row(machine, k)[source]
    for k in range(loop.run.job.layout.noises):
        memcpy(stacks_of(loop, k) + lane * size, stacks_of(loop, k) + source * size, size * sizeof(double))
    machine.paths[lane], machine.nodes[lane] = machine.paths[source], machine.nodes[source]
    loop.walk.tops[lane] = loop.walk.tops[source] + (lane - source) * size
    loop.first_turns[lane], loop.next_saves[lane] = loop.first_turns[source], loop.next_saves[source]


cdef void split_intervals(AdaptiveLoop *loop, int64_t listed) noexcept nogil:
    cdef Run *run = loop.run
    cdef const double *scale = &run.job.grid.scale[0]
    cdef const double *inherited = &run.job.grid.inherited[0]
    cdef const uint64_t *nodes = loop.splits.nodes
    cdef const uint64_t *requests = loop.splits.requests
    cdef const int64_t *tops = loop.walk.tops
    cdef double *normals = loop.normals
    cdef double *stacks
    cdef double *place
    cdef double half, shift
    cdef int64_t i, k
    for k in range(run.job.layout.noises):
        stacks = stacks_of(loop, k)
        draw_normals(&run.machine.noise, run.job.layout.components[k], loop.splits.paths, nodes, listed, normals)
        for i in range(listed):
            place = stacks + (requests[i] >> PLACE_SHIFT)
            half, shift = inherited[nodes[i] >> RANK_SHIFT] * place[0], scale[nodes[i] >> RANK_SHIFT] * normals[i]
            place[0], place[1] = half - shift, half + shift
        place = row(&run.machine, run.first_noise + k)
        for i in range(loop.walk.lanes):
            place[i] = stacks[tops[i]]


cdef double next_save_fraction(const AdaptiveLoop *loop, int64_t lane) noexcept nogil:
    """How far through the lane's interval its next save lies; 1 or more if beyond."""
    cdef const Job *job = loop.run.job
    cdef uint64_t node = loop.walk.nodes[lane]
    if loop.next_saves[lane] == job.saves:
        return 1
    return job.positions[loop.next_saves[lane]] * (1LL << rank_of(node) - loop.walk.coarse_rank) - index_of(node)


cdef bint save_once(AdaptiveLoop *loop) noexcept nogil:
    """Makes at most one save for each lane, and says whether it made any."""
    cdef Run *run = loop.run
    cdef Bridge bridge
    cdef double fraction
    cdef int64_t i, lane, source, due = 0
    cdef bint partial = False
    for lane in range(loop.walk.lanes):
        fraction = next_save_fraction(loop, lane)
        loop.due[due] = lane
        due += fraction < 1
        row(&run.machine, PART)[lane] = 0
        if 0 < fraction < 1:
            plan_bridge(&bridge, &run.job.grid, loop.walk.nodes[lane], fraction)
            prepare_partial(run, lane, &bridge, loop.walk.lengths[lane])
            partial = True
    if partial:
        run_section(&run.machine, PARTIAL)
    for i in range(due):
        lane = loop.due[i]
        source = run.first_part_state if next_save_fraction(loop, lane) > 0 else <int64_t>CARRIED
        saved = saved_state(run.job, path_in(run, lane), loop.next_saves[lane])
        collect(&run.machine, source, lane, saved, run.job.layout.dim)
        loop.next_saves[lane] += 1
    return due > 0


cdef void save_to_the_end(AdaptiveLoop *loop, int64_t lane) noexcept nogil:
    """Fills the saves that a failed path will not reach with the state in which it failed."""
    cdef const Job *job = loop.run.job
    cdef int64_t save
    for save in range(loop.next_saves[lane], job.saves):
        collect(&loop.run.machine, CARRIED, lane, saved_state(job, path_in(loop.run, lane), save), job.layout.dim)


cdef int64_t refill_lanes(AdaptiveLoop *loop, const int64_t *waiting, int64_t count) noexcept nogil:
    """Stores the paths that are over, and returns how many waiting ones took their lanes."""
    cdef Run *run = loop.run
    cdef uint64_t beyond_last = run.job.grid.steps >> run.job.grid.depth
    cdef const double *halt = row(&run.machine, HALT)
    cdef int64_t lane, started = 0
    for lane in range(loop.walk.lanes - 1, -1, -1):
        if loop.walk.nodes[lane] == beyond_last or halt[lane] != 0:
            if halt[lane] < 0:
                save_to_the_end(loop, lane)
            store_path(run, lane, loop.turn - loop.first_turns[lane])
            run.paths_done += 1
            if started < count:
                start_lane(loop, lane, waiting[started])
                started += 1
            else:
                loop.walk.lanes -= 1
                if lane < loop.walk.lanes:
                    move_lane(loop, loop.walk.lanes, lane)
    run.machine.lanes = loop.walk.lanes
    if loop.walk.lanes and run.job.layout.varying:
        run_section(&run.machine, LOAD)
    return started


cdef void run_adaptive(AdaptiveLoop *loop, const int64_t *paths, int64_t count) noexcept nogil:
    cdef Run *run = loop.run
    cdef Machine *machine = &run.machine
    cdef int64_t lane, started = min(count, machine.capacity)
    if count == 0:
        return
    machine.lanes = loop.walk.lanes = started
    for lane in range(started):
        start_lane(loop, lane, paths[lane])
    run_section(machine, LOAD)
    while machine.lanes > 0 and may_continue(run):
        run_section(machine, CHOOSE)
        simd.deepen(&loop.walk)
        split_intervals(loop, simd.list_splits(&loop.walk, machine.paths, &loop.splits))
        while run.job.saves and save_once(loop) and may_continue(run):
            pass
        run_section(machine, STEP)
        loop.turn += 1
        if run.job.last_finite != NULL and has_failed(run, loop.walk.ends[0]):
            store_path(run, 0, loop.turn)
            return
        memcpy(row(machine, NOW), loop.walk.ends, machine.lanes * sizeof(double))
        if simd.move_on(&loop.walk) or simd.any(row(machine, HALT), machine.lanes):
            started += refill_lanes(loop, paths + started, count - started)
