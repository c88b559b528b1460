# The stepping loop on an even grid, where all lanes share the time.

cdef enum:
    STAGED_VALUES = 256  # of one path: saves gather in rows, then leave in whole cache lines
    SHORTEST_LEG = 32  # a new leg enters the tree afresh, which costs about as much as this many steps

ctypedef struct EvenLoop:
    Worker *worker
    Tree tree
    double *window  # the increments of a few lanes: (steps, noises, lanes)
    double *staged
    int64_t stage_room
    int64_t first_staged
    int64_t next_save


cdef void start_even_loop(EvenLoop *loop, Worker *worker, Arena *arena) noexcept nogil:
    cdef const Job *job = worker.job
    loop.worker = worker
    loop.stage_room = min(job.saves, 1 + (STAGED_VALUES - 1) // job.layout.dim)
    loop.staged = <double *>take(arena, loop.stage_room * job.layout.dim * worker.machine.stride, sizeof(double))
    if job.increments == NULL:
        loop.window = <double *>take(
            arena, min(job.grid.steps, WINDOW) * job.layout.noises * VECTOR_LANES, sizeof(double)
        )
        if worker.machine.capacity > VECTOR_LANES:
            plant_tree(&loop.tree, &job.grid, worker.keys, job.layout.noises, worker.machine.capacity, arena)


cdef void flush_saves(EvenLoop *loop) noexcept nogil:
    cdef const Job *job = loop.worker.job
    cdef int64_t lane, k, stride = loop.worker.machine.stride
    cdef int64_t values = (loop.next_save - loop.first_staged) * job.layout.dim
    cdef double *out
    if values == 0:
        return
    for lane in range(loop.worker.machine.lanes):
        out = saved_state(job, path_in(loop.worker, lane), loop.first_staged)
        for k in range(values):
            out[k] = loop.staged[k * stride + lane]
    loop.first_staged = loop.next_save


cdef void save_within(EvenLoop *loop, int64_t step) noexcept nogil:
    """Saves what lies from the start of `step` to just before its end."""
    cdef Worker *worker = loop.worker
    cdef const Job *job = worker.job
    cdef int64_t lane, source, size = job.layout.dim * worker.machine.stride
    cdef Bridge bridge
    while loop.next_save < job.saves and job.positions[loop.next_save] < step + 1 and may_continue(worker):
        source = CARRIED
        if job.positions[loop.next_save] > step:
            plan_bridge(&bridge, &job.grid, worker.machine.nodes[0], job.positions[loop.next_save] - step)
            for lane in range(worker.machine.lanes):
                prepare_partial(worker, lane, &bridge, job.grid.step)
            run_section(&worker.machine, PARTIAL)
            source = worker.first_part_state
        stage = loop.staged + (loop.next_save - loop.first_staged) * size
        memcpy(stage, row(&worker.machine, source), size * sizeof(double))
        loop.next_save += 1
        if loop.next_save - loop.first_staged == loop.stage_room:
            flush_saves(loop)


cdef void read_increments(Worker *worker, int64_t step) noexcept nogil:
    cdef const Job *job = worker.job
    cdef const double *given
    cdef int64_t lane, k
    for lane in range(worker.machine.lanes):
        given = job.increments + (path_in(worker, lane) * job.grid.steps + step) * job.layout.columns
        for k in range(job.layout.noises):
            row(&worker.machine, worker.first_noise + k)[lane] = given[job.layout.components[k]]


cdef void fill_window(EvenLoop *loop, int64_t first, int64_t count) noexcept nogil:
    cdef Worker *worker = loop.worker
    cdef int64_t lane, k, lanes = worker.machine.lanes, noises = worker.job.layout.noises
    for k in range(noises):
        for lane in range(lanes):
            grow_window(
                &worker.job.grid, worker.keys[k], worker.machine.paths[lane], first, count,
                loop.window + k * lanes + lane, noises * lanes,
            )


cdef int64_t retire_stopped(Worker *worker, int64_t steps_taken) noexcept nogil:
    cdef Machine *machine = &worker.machine
    cdef int64_t i, retired = simd.nonzero(row(machine, HALT), machine.lanes, machine.chosen_lanes)
    for i in range(retired):
        put_down(worker, machine.chosen_lanes[i], steps_taken)
    return retired


cdef int64_t run_leg(EvenLoop *loop, int64_t first, int64_t last, bint leads) noexcept nogil:
    """Steps the loaded block from `first` to `last`, and returns where it ended.

    The leading block ends its leg early once it has thinned out, and the others then go as far.
    """
    cdef Worker *worker = loop.worker
    cdef Machine *machine = &worker.machine
    cdef const Job *job = worker.job
    cdef int64_t lane, k, step = first, retired = 0, lanes = machine.lanes, stride = machine.stride
    cdef int64_t noises = job.layout.noises
    cdef double now = time_at(&job.grid, first), share = <double>lanes / job.grid.steps
    cdef double *clock = machine.memory
    cdef double *increments = row(machine, worker.first_noise)
    cdef const double *ahead = loop.window
    if job.increments == NULL and lanes > VECTOR_LANES:
        choose_paths(&loop.tree, machine.paths, lanes)
    loop.first_staged = loop.next_save = first_save_from(job, first)
    while step < last and retired < lanes and may_continue(worker):
        if job.increments != NULL:
            read_increments(worker, step)
        elif lanes > VECTOR_LANES:
            grow_step(&loop.tree, step, step == first, increments, stride)
        else:
            if (step - first) % WINDOW == 0:
                fill_window(loop, step, min(last - step, WINDOW))
                ahead = loop.window
            for lane in range(lanes):
                for k in range(noises):
                    increments[k * stride + lane] = ahead[k * lanes + lane]
            ahead += noises * lanes
        clock[SCALAR_NOW], now = now, time_at(&job.grid, step + 1)
        clock[SCALAR_NEXT], clock[SCALAR_NUMBER] = now, step + 1
        machine.nodes[0] = node_name(job.grid.depth + 1, step)
        if job.saves:
            save_within(loop, step)
        run_section(machine, STEP)
        step += 1
        worker.paths_done += share
        if job.last_finite != NULL and has_failed(worker, now):
            last = job.grid.steps
            break
        if job.layout.stops and simd.any(row(machine, HALT), lanes):
            retired += retire_stopped(worker, step)
            if leads and 6 * retired >= lanes:
                last = min(last, round_up(step, SHORTEST_LEG))
    flush_saves(loop)
    for lane in range(lanes):
        if row(machine, ALIVE)[lane] != 0:
            put_down(worker, lane, step)
    return last


cdef void run_even(EvenLoop *loop, int64_t *paths, int64_t count) noexcept nogil:
    """Between legs the surviving paths close ranks, so that stopped ones cost nothing."""
    cdef Worker *worker = loop.worker
    cdef int64_t block, last, first = 0
    while count > 0 and first < worker.job.grid.steps:
        last, block = worker.job.grid.steps, 0
        while block < count and worker.machine.status == OK:
            take_up_block(worker, paths + block, min(count - block, worker.machine.capacity))
            last = run_leg(loop, first, last, block == 0)
            block += worker.machine.lanes
        first, count = last, keep_running(worker.job, paths, count)


cdef int64_t keep_running(const Job *job, int64_t *paths, int64_t count) noexcept nogil:
    cdef int64_t i, kept = 0
    if not job.layout.stops:
        return count
    for i in range(count):
        paths[kept] = paths[i]
        kept += job.stop_index[paths[i]] < 0
    return kept
