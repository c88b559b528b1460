# The stepping loop where each lane halves its own steps. Every turn, every lane takes one step, and
# a lane that finishes takes up the next path. A lane at rank 0 has yet to draw its top interval.

ctypedef struct AdaptiveLoop:
    Worker *worker
    Walk walk
    int64_t turn
    int64_t *first_turns
    int64_t *next_saves
    int64_t *due
    int64_t stack_size
    double *stacks  # for each component and lane: the present increment, above those still to come
    # The splits of one turn, from all lanes, in an order in which each finds its parent made.
    uint64_t *paths
    uint64_t *nodes
    uint64_t *tickets  # a split's place on the stack, above how many more the lane wants
    double *normals


cdef void start_adaptive_loop(AdaptiveLoop *loop, Worker *worker, Arena *arena) noexcept nogil:
    cdef const Job *job = worker.job
    cdef Machine *machine = &worker.machine
    cdef int64_t lanes = machine.capacity, stack_size = job.grid.depth + job.halvings + 2
    loop.worker, loop.stack_size = worker, stack_size
    loop.walk = Walk(
        0, job.grid.start, job.grid.end, job.grid.step, job.grid.steps, job.grid.depth + 1, job.halvings,
        row(machine, URGENCY), row(machine, LENGTH), row(machine, NEXT), machine.nodes,
        <uint64_t *>take(arena, lanes, sizeof(uint64_t)),
        <int64_t *>take(arena, lanes, sizeof(int64_t)), <int64_t *>take(arena, lanes, sizeof(int64_t)),
    )
    loop.first_turns = <int64_t *>take(arena, lanes, sizeof(int64_t))
    loop.next_saves = <int64_t *>take(arena, lanes, sizeof(int64_t))
    loop.due = <int64_t *>take(arena, lanes, sizeof(int64_t))
    loop.stacks = <double *>take(arena, job.layout.noises * lanes * stack_size, sizeof(double))
    loop.paths = <uint64_t *>take(arena, lanes * stack_size, sizeof(uint64_t))
    loop.nodes = <uint64_t *>take(arena, lanes * stack_size, sizeof(uint64_t))
    loop.tickets = <uint64_t *>take(arena, lanes * stack_size, sizeof(uint64_t))
    loop.normals = <double *>take(arena, lanes * stack_size, sizeof(double))


cdef inline double *stacks_of(const AdaptiveLoop *loop, int64_t component) noexcept nogil:
    return loop.stacks + component * loop.worker.machine.capacity * loop.stack_size


cdef void start_lane(AdaptiveLoop *loop, int64_t lane, int64_t path) noexcept nogil:
    take_up(loop.worker, lane, path)
    row(&loop.worker.machine, NOW)[lane] = loop.walk.start
    loop.walk.nodes[lane], loop.walk.tops[lane] = 0, lane * loop.stack_size
    loop.first_turns[lane], loop.next_saves[lane] = loop.turn, 0


cdef void move_lane(AdaptiveLoop *loop, int64_t source, int64_t lane) noexcept nogil:
    cdef Machine *machine = &loop.worker.machine
    cdef int64_t k, size = loop.stack_size
    for k in range(loop.worker.first_noise):
        row(machine, k)[lane] = row(machine, k)[source]
    for k in range(loop.worker.job.layout.noises):
        memcpy(stacks_of(loop, k) + lane * size, stacks_of(loop, k) + source * size, size * sizeof(double))
    machine.paths[lane], machine.nodes[lane] = machine.paths[source], machine.nodes[source]
    loop.walk.tops[lane] = loop.walk.tops[source] + (lane - source) * size
    loop.first_turns[lane], loop.next_saves[lane] = loop.first_turns[source], loop.next_saves[source]


cdef int64_t list_splits(AdaptiveLoop *loop) noexcept nogil:
    """Without branches, since which lanes split is as good as random."""
    cdef Walk walk = loop.walk
    cdef const uint64_t *lane_paths = loop.worker.machine.paths
    cdef uint64_t *paths = loop.paths
    cdef uint64_t *nodes = loop.nodes
    cdef uint64_t *tickets = loop.tickets
    cdef uint64_t node, ticket, one_rank = node_name(1, 0)
    cdef int64_t splits, i, listed = 0
    for i in range(walk.lanes):
        splits = walk.splits[i]
        paths[listed], nodes[listed] = lane_paths[i], walk.ancestors[i]
        tickets[listed] = (walk.tops[i] - splits << 8) + splits - 1
        listed += splits > 0
    i = 0
    while i < listed:
        node, ticket = nodes[i], tickets[i]
        paths[listed], tickets[listed] = paths[i], ticket + (1 << 8) - 1
        nodes[listed] = node + one_rank + (node & (one_rank - 1)) * (node >= one_rank)
        listed += ticket & 0xff > 0
        i += 1
    return listed


cdef void split_intervals(AdaptiveLoop *loop, int64_t listed) noexcept nogil:
    cdef Worker *worker = loop.worker
    cdef const double *scale = &worker.job.grid.scale[0]
    cdef const double *inherited = &worker.job.grid.inherited[0]
    cdef const uint64_t *nodes = loop.nodes
    cdef const uint64_t *tickets = loop.tickets
    cdef const int64_t *tops = loop.walk.tops
    cdef double *normals = loop.normals
    cdef double *stacks
    cdef double *place
    cdef double half, shift
    cdef int64_t i, k
    for k in range(worker.job.layout.noises):
        stacks = stacks_of(loop, k)
        simd.normals(worker.keys[k], loop.paths, nodes, listed, normals)
        for i in range(listed):
            place = stacks + (tickets[i] >> 8)
            half, shift = inherited[nodes[i] >> RANK_SHIFT] * place[0], scale[nodes[i] >> RANK_SHIFT] * normals[i]
            place[0], place[1] = half - shift, half + shift
        place = row(&worker.machine, worker.first_noise + k)
        for i in range(loop.walk.lanes):
            place[i] = stacks[tops[i]]


cdef double next_save_fraction(const AdaptiveLoop *loop, int64_t lane) noexcept nogil:
    """How far through the lane's interval its next save lies; 1 or more if beyond."""
    cdef const Job *job = loop.worker.job
    cdef uint64_t node = loop.walk.nodes[lane]
    if loop.next_saves[lane] == job.saves:
        return 1
    return job.positions[loop.next_saves[lane]] * (1LL << rank_of(node) - loop.walk.coarse_rank) - index_of(node)


cdef bint save_once(AdaptiveLoop *loop) noexcept nogil:
    """Makes at most one save for each lane, and says whether it made any."""
    cdef Worker *worker = loop.worker
    cdef Bridge bridge
    cdef double fraction
    cdef int64_t i, lane, source, due = 0
    cdef bint partial = False
    for lane in range(loop.walk.lanes):
        fraction = next_save_fraction(loop, lane)
        loop.due[due] = lane
        due += fraction < 1
        if 0 < fraction < 1:
            plan_bridge(&bridge, &worker.job.grid, loop.walk.nodes[lane], fraction)
            prepare_partial(worker, lane, &bridge, loop.walk.lengths[lane])
            partial = True
    if partial:
        run_section(&worker.machine, PARTIAL)
    for i in range(due):
        lane = loop.due[i]
        source = worker.first_part_state if next_save_fraction(loop, lane) > 0 else <int64_t>CARRIED
        saved = saved_state(worker.job, path_in(worker, lane), loop.next_saves[lane])
        collect(&worker.machine, source, lane, saved, worker.job.layout.dim)
        loop.next_saves[lane] += 1
    return due > 0


cdef int64_t refill_lanes(AdaptiveLoop *loop, const int64_t *waiting, int64_t count) noexcept nogil:
    """Puts down the paths that are over, and returns how many waiting ones took their lanes."""
    cdef Worker *worker = loop.worker
    cdef uint64_t beyond_last = worker.job.grid.steps >> worker.job.grid.depth
    cdef const double *halt = row(&worker.machine, HALT)
    cdef int64_t lane, started = 0
    for lane in range(loop.walk.lanes - 1, -1, -1):
        if loop.walk.nodes[lane] == beyond_last or halt[lane] != 0:
            put_down(worker, lane, loop.turn - loop.first_turns[lane])
            worker.paths_done += 1
            if started < count:
                start_lane(loop, lane, waiting[started])
                started += 1
            else:
                loop.walk.lanes -= 1
                if lane < loop.walk.lanes:
                    move_lane(loop, loop.walk.lanes, lane)
    worker.machine.lanes = loop.walk.lanes
    if loop.walk.lanes and worker.job.layout.varying:
        run_section(&worker.machine, LOAD)
    return started


cdef void run_adaptive(AdaptiveLoop *loop, const int64_t *paths, int64_t count) noexcept nogil:
    cdef Worker *worker = loop.worker
    cdef Machine *machine = &worker.machine
    cdef int64_t lane, started = min(count, machine.capacity)
    if count == 0:
        return
    machine.lanes = loop.walk.lanes = started
    for lane in range(started):
        start_lane(loop, lane, paths[lane])
    run_section(machine, LOAD)
    while machine.lanes > 0 and may_continue(worker):
        run_section(machine, CHOOSE)
        simd.deepen(&loop.walk)
        split_intervals(loop, list_splits(loop))
        while worker.job.saves and save_once(loop) and may_continue(worker):
            pass
        run_section(machine, STEP)
        loop.turn += 1
        if worker.job.last_finite != NULL and has_failed(worker, loop.walk.ends[0]):
            put_down(worker, 0, loop.turn)
            return
        memcpy(row(machine, NOW), loop.walk.ends, machine.lanes * sizeof(double))
        if simd.move_on(&loop.walk) or (worker.job.layout.stops and simd.any(row(machine, HALT), machine.lanes)):
            started += refill_lanes(loop, paths + started, count - started)
