# The stepping loop where each lane halves its own steps. Every turn, every lane takes one step, and
# a lane that finishes takes up the next path.

ctypedef struct Walker:
    uint64_t index
    int32_t rank  # 1 + the depth of its interval; 0 before a top interval has been drawn
    int32_t wanted
    int32_t top  # its interval's place in `pending`, above those still to come
    int32_t lane
    int64_t steps
    int64_t next_save

ctypedef struct AdaptiveLoop:
    Worker *worker
    Walker *walkers
    int64_t count
    int ranks
    double *pending  # a stack of increments for each lane, and those for each component
    double fraction[<int>RANKS]  # of a coarse step, for each rank
    # The splits of one turn, from all lanes, in an order in which each finds its parent made.
    Walker **splitting
    int32_t *places
    uint64_t *paths
    uint64_t *nodes
    double *normals


cdef void start_adaptive_loop(AdaptiveLoop *loop, Worker *worker, Arena *arena) noexcept nogil:
    cdef const Job *job = worker.job
    cdef int rank
    loop.worker, loop.ranks = worker, job.grid.depth + job.halvings + 2
    cdef int64_t room = worker.machine.capacity * loop.ranks
    loop.walkers = <Walker *>take(arena, worker.machine.capacity, sizeof(Walker))
    loop.pending = <double *>take(arena, room * job.layout.noises, sizeof(double))
    loop.splitting = <Walker **>take(arena, room, sizeof(Walker *))
    loop.places = <int32_t *>take(arena, room, sizeof(int32_t))
    loop.paths = <uint64_t *>take(arena, room, sizeof(uint64_t))
    loop.nodes = <uint64_t *>take(arena, room, sizeof(uint64_t))
    loop.normals = <double *>take(arena, room, sizeof(double))
    for rank in range(loop.ranks):
        loop.fraction[rank] = ldexp(1, job.grid.depth + 1 - rank)


cdef void start_walker(AdaptiveLoop *loop, Walker *walker, int64_t lane, int64_t path) noexcept nogil:
    take_up(loop.worker, lane, path)
    row(&loop.worker.machine, NOW)[lane] = loop.worker.job.grid.start
    walker[0] = Walker(0, 0, 0, <int32_t>(lane * loop.ranks), <int32_t>lane, 0, 0)


cdef inline int halvings_for(double ratio, int most) noexcept nogil:
    """How often to halve a step that is `ratio` times too long. NaN asks for the most."""
    cdef uint64_t word
    memcpy(&word, &ratio, sizeof(word))
    return min(max(<int>(word >> 52 & 0x7ff) - 1022, 0), most)


cdef int64_t list_splits(AdaptiveLoop *loop) noexcept nogil:
    """Without branches, since which lanes split is as good as random."""
    cdef const Job *job = loop.worker.job
    cdef const double *urgency = row(&loop.worker.machine, URGENCY)
    cdef const uint64_t *lane_paths = loop.worker.machine.paths
    cdef Walker **splitting = loop.splitting
    cdef int32_t *places = loop.places
    cdef uint64_t *paths = loop.paths
    cdef uint64_t *nodes = loop.nodes
    cdef Walker *walker
    cdef int64_t i, listed = 0
    cdef int rank, coarse_rank = job.grid.depth + 1, most = job.halvings
    cdef double coarse_step = job.grid.step
    for i in range(loop.count):
        walker = &loop.walkers[i]
        walker.wanted = coarse_rank + halvings_for(urgency[walker.lane] * coarse_step, most)
        splitting[listed] = walker
        listed += walker.rank < walker.wanted
    i = 0
    while i < listed:
        walker = splitting[i]
        rank = walker.rank
        paths[i], nodes[i], places[i] = lane_paths[walker.lane], node_name(rank, walker.index), walker.top
        walker.index <<= rank > 0
        walker.rank, walker.top = rank + 1, walker.top + 1
        splitting[listed] = walker
        listed += rank + 1 < walker.wanted
        i += 1
    return listed


cdef void split_intervals(AdaptiveLoop *loop, int64_t listed) noexcept nogil:
    cdef Worker *worker = loop.worker
    cdef const double *scale = &worker.job.grid.scale[0]
    cdef double *pending
    cdef double *increments
    cdef double half, shift
    cdef int64_t i, k
    cdef uint64_t rank
    cdef double[2] inherited = [0, 0.5]  # a top interval has no parent
    for k in range(worker.job.layout.noises):
        pending = loop.pending + k * worker.machine.capacity * loop.ranks
        simd.normals(worker.keys[k], loop.paths, loop.nodes, listed, loop.normals)
        for i in range(listed):
            rank = loop.nodes[i] >> RANK_SHIFT
            half, shift = inherited[rank > 0] * pending[loop.places[i]], scale[rank] * loop.normals[i]
            pending[loop.places[i]], pending[loop.places[i] + 1] = half - shift, half + shift
        increments = row(&worker.machine, worker.first_noise + k)
        for i in range(loop.count):
            increments[loop.walkers[i].lane] = pending[loop.walkers[i].top]


cdef void publish_steps(AdaptiveLoop *loop) noexcept nogil:
    cdef Machine *machine = &loop.worker.machine
    cdef const Grid *grid = &loop.worker.job.grid
    cdef double *lengths = row(machine, LENGTH)
    cdef double *ends = row(machine, NEXT)
    cdef uint64_t *nodes = machine.nodes
    cdef const Walker *walker
    cdef double fraction
    cdef int64_t i
    for i in range(loop.count):
        walker = &loop.walkers[i]
        fraction = loop.fraction[walker.rank]
        lengths[walker.lane] = fraction * grid.step
        ends[walker.lane] = time_at(grid, <int64_t>(walker.index + 1) * fraction)
        nodes[walker.lane] = node_name(walker.rank, walker.index)


cdef double next_save_fraction(const AdaptiveLoop *loop, const Walker *walker) noexcept nogil:
    """How far through the walker's interval its next save lies; 1 or more if beyond."""
    cdef const Job *job = loop.worker.job
    if walker.next_save == job.saves:
        return 1
    return job.positions[walker.next_save] / loop.fraction[walker.rank] - <int64_t>walker.index


cdef bint save_once(AdaptiveLoop *loop) noexcept nogil:
    """Makes at most one save for each lane, and says whether it made any."""
    cdef Worker *worker = loop.worker
    cdef Walker *walker
    cdef Bridge bridge
    cdef double fraction
    cdef int64_t i, due = 0
    cdef bint partial = False
    for i in range(loop.count):
        walker = &loop.walkers[i]
        fraction = next_save_fraction(loop, walker)
        if fraction < 1:
            loop.splitting[due] = walker
            due += 1
        if 0 < fraction < 1:
            plan_bridge(&bridge, &worker.job.grid, walker.rank - 1, walker.index, fraction)
            prepare_partial(worker, walker.lane, &bridge, row(&worker.machine, LENGTH)[walker.lane])
            partial = True
    if partial:
        run_section(&worker.machine, PARTIAL)
    for i in range(due):
        walker = loop.splitting[i]
        collect(
            &worker.machine, worker.first_part_state if next_save_fraction(loop, walker) > 0 else <int64_t>CARRIED,
            walker.lane, saved_state(worker.job, path_in(worker, walker.lane), walker.next_save), worker.job.layout.dim,
        )
        walker.next_save += 1
    return due > 0


cdef bint move_on(AdaptiveLoop *loop) noexcept nogil:
    """Moves each walker to the interval after its last, and says whether any has reached the end."""
    cdef Machine *machine = &loop.worker.machine
    cdef Walker *walker
    cdef int64_t i
    cdef int depth, climb
    cdef bint finished = False
    cdef uint64_t tops = loop.worker.job.grid.steps >> loop.worker.job.grid.depth
    memcpy(row(machine, NOW), row(machine, NEXT), machine.lanes * sizeof(double))
    for i in range(loop.count):
        walker = &loop.walkers[i]
        depth = walker.rank - 1
        climb = trailing_zeros(walker.index + 1 | 1ULL << depth)
        finished |= walker.index + 1 == tops << depth
        walker.index = walker.index + 1 >> climb
        walker.rank = depth - climb + (climb < depth)
        walker.top -= 1
        walker.steps += 1
    return finished


cdef int64_t refill_lanes(AdaptiveLoop *loop, const int64_t *waiting, int64_t count) noexcept nogil:
    """Puts down the paths that are over, and returns how many waiting ones took their lanes."""
    cdef Worker *worker = loop.worker
    cdef uint64_t tops = worker.job.grid.steps >> worker.job.grid.depth
    cdef Walker *walker
    cdef int64_t i, started = 0
    for i in range(loop.count - 1, -1, -1):
        walker = &loop.walkers[i]
        if (walker.rank == 0 and walker.index == tops) or row(&worker.machine, HALT)[walker.lane] != 0:
            put_down(worker, walker.lane, walker.steps)
            worker.paths_done += 1
            if started < count:
                start_walker(loop, walker, walker.lane, waiting[started])
                started += 1
            else:
                loop.count -= 1
                walker[0] = loop.walkers[loop.count]
    if started and worker.job.layout.varying:
        run_section(&worker.machine, LOAD)
    return started


cdef void run_adaptive(AdaptiveLoop *loop, const int64_t *paths, int64_t count) noexcept nogil:
    cdef Worker *worker = loop.worker
    cdef Machine *machine = &worker.machine
    cdef int64_t lane, started = min(count, machine.capacity)
    if count == 0:
        return
    machine.lanes = loop.count = started
    for lane in range(started):
        start_walker(loop, &loop.walkers[lane], lane, paths[lane])
    run_section(machine, LOAD)
    while loop.count > 0 and may_continue(worker):
        run_section(machine, CHOOSE)
        split_intervals(loop, list_splits(loop))
        publish_steps(loop)
        while worker.job.saves and save_once(loop) and may_continue(worker):
            pass
        run_section(machine, STEP)
        if worker.job.last_finite != NULL and has_failed(worker, row(machine, NEXT)[0]):
            put_down(worker, 0, loop.walkers[0].steps)
            return
        if move_on(loop) or (worker.job.layout.stops and simd.any(row(machine, HALT), machine.lanes)):
            started += refill_lanes(loop, paths + started, count - started)
