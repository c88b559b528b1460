# The stepping loop on an even grid, where all lanes share the time. If paths can stop, the steps are
# taken in stretches, called epochs, and the paths that are still running are regrouped between them.
#
# From noise/grid: Bridge, WINDOW, node_name, time_at
# From noise/bridges: plan_bridge
# From noise/tree: Tree, choose_paths, start_tree, step_increments, window_increments
# From machine/tape: PARTIAL, STEP
# From machine/machine_code: SectionFunction
# From machine/machine: ALIVE, Machine, row
# From machine/interpreter: run_section, serve
# From loops/job: CARRIED, HALT, Job, Run, SCALAR_FRACTION, SCALAR_NEXT, SCALAR_NOW, SCALAR_NUMBER, SCALAR_UNTIL,
#     first_save_from, has_failed, load_paths, may_continue, path_in, prepare_partial, save_size, saved_column,
#     saved_state, store_path, time_observed

cdef enum:
    # Saves are buffered in rows until each path has this many numbers, and are then written in whole cache lines.
    BUFFERED_VALUES = 256
    # Each epoch enters the tree afresh, which costs about as much as this many steps.
    SHORTEST_EPOCH = 32

ctypedef struct EvenLoop:
    Run *run
    Tree tree
    double *window  # With few lanes, this holds the coming increments as (steps, noises, lanes).
    double *buffer
    int64_t buffer_room
    int64_t first_buffered
    int64_t next_save


cdef void start_even_loop(EvenLoop *loop, Run *run, Arena *arena) noexcept nogil:
    cdef const Job *job = run.job
    loop.run = run
    loop.buffer_room = min(job.saves, 1 + (BUFFERED_VALUES - 1) // save_size(job))
    loop.buffer = numbers(arena, loop.buffer_room * save_size(job) * run.machine.stride)
    if job.increments == NULL:
        loop.window = numbers(arena, (min(job.grid.steps, WINDOW) * job.layout.noises + 1) * VECTOR_LANES)
        if run.machine.capacity > VECTOR_LANES:
            start_tree(
                &loop.tree, &job.grid, &run.machine.noise, job.layout.components, job.layout.noises,
                run.machine.capacity, arena,
            )


cdef void flush_saves(EvenLoop *loop) noexcept nogil:
    cdef const Job *job = loop.run.job
    cdef int64_t lane, k, stride = loop.run.machine.stride
    cdef int64_t values = (loop.next_save - loop.first_buffered) * save_size(job)
    cdef double *out
    if values == 0:
        return
    for lane in range(loop.run.machine.lanes):
        out = saved_state(job, path_in(loop.run, lane), loop.first_buffered)
        for k in range(values):
            out[k] = canonical(loop.buffer[k * stride + lane])
    loop.first_buffered = loop.next_save


cdef void take_part_of_step(Run *run, int64_t save, double fraction) noexcept nogil:
    """A saved state lies on the path's own bridge. An observation draws its increments itself, which is far cheaper."""
    cdef const Job *job = run.job
    cdef int64_t lane
    cdef Bridge bridge
    if job.observed_at == NULL:
        plan_bridge(&bridge, &job.grid, run.machine.nodes[0], fraction)
        for lane in range(run.machine.lanes):
            prepare_partial(run, lane, &bridge, job.grid.step)
    else:
        run.machine.memory[SCALAR_UNTIL], run.machine.memory[SCALAR_FRACTION] = job.observed_at[save], fraction
    run_section(&run.machine, PARTIAL)


cdef void save_within(EvenLoop *loop, int64_t step) noexcept nogil:
    """Saves what lies from the start of `step` to just before its end."""
    cdef Run *run = loop.run
    cdef const Job *job = run.job
    cdef int64_t k, source, size = save_size(job), stride = run.machine.stride
    cdef double fraction
    while loop.next_save < job.saves and job.positions[loop.next_save] < step + 1 and may_continue(run):
        fraction = job.positions[loop.next_save] - step
        if fraction > 0:
            take_part_of_step(run, loop.next_save, fraction)
        place = loop.buffer + (loop.next_save - loop.first_buffered) * size * stride
        for k in range(size):
            source = run.first_part_state + k if fraction > 0 else CARRIED + saved_column(job, k)
            memcpy(place + k * stride, row(&run.machine, source), stride * sizeof(double))
        loop.next_save += 1
        if loop.next_save - loop.first_buffered == loop.buffer_room:
            flush_saves(loop)


cdef void read_increments(Run *run, int64_t step) noexcept nogil:
    cdef const Job *job = run.job
    cdef const double *given
    cdef int64_t lane, k
    for lane in range(run.machine.lanes):
        given = job.increments + (path_in(run, lane) * job.grid.steps + step) * job.layout.columns
        for k in range(job.layout.noises):
            row(&run.machine, run.first_noise + k)[lane] = given[job.layout.components[k]]


cdef void fill_window(EvenLoop *loop, int64_t first, int64_t count) noexcept nogil:
    cdef Run *run = loop.run
    cdef int64_t lane, k, lanes = run.machine.lanes, noises = run.job.layout.noises
    for k in range(noises):
        for lane in range(lanes):
            window_increments(
                &run.job.grid, &run.machine.noise, run.job.layout.components[k], run.machine.paths[lane], first, count,
                loop.window + k * lanes + lane, noises * lanes,
            )


cdef int64_t retire_stopped(Run *run, int64_t steps_taken) noexcept nogil:
    cdef Machine *machine = &run.machine
    cdef int64_t i, retired = simd.nonzero(row(machine, HALT), machine.lanes, machine.chosen_lanes)
    for i in range(retired):
        store_path(run, machine.chosen_lanes[i], steps_taken)
    return retired


cdef inline void take_from_window(const EvenLoop *loop, int64_t place) noexcept nogil:
    cdef const Machine *machine = &loop.run.machine
    cdef int64_t k, lanes = machine.lanes, noises = loop.run.job.layout.noises
    cdef const double *source = loop.window + place * noises * lanes
    for k in range(noises):
        if lanes == 1:
            row(machine, loop.run.first_noise + k)[0] = source[k]
        else:
            memcpy(row(machine, loop.run.first_noise + k), source + k * lanes, VECTOR_LANES * sizeof(double))


cdef int64_t step_alone(EvenLoop *loop, int64_t step, int64_t last, int64_t place) noexcept nogil:
    """Takes a single path on through the window, from the given place in it, and returns the step that it reached.

    One lane cannot hide the checks that `run_epoch` makes at each step. So this has none, and takes only the steps
    that end before the next save and before the grid's end.
    """
    cdef Machine *machine = &loop.run.machine
    cdef const Job *job = loop.run.job
    cdef SectionFunction take_step = machine.compiled.sections[<int>STEP]
    cdef int64_t k, first = step, noises = job.layout.noises, stride = machine.stride
    cdef const double *ahead = loop.window + place * noises
    cdef const double *halt = row(machine, HALT)
    cdef double *increments = row(machine, loop.run.first_noise)
    cdef double *clock = machine.memory
    cdef double number = step
    last = min(last, step + WINDOW - place, job.grid.steps - 1)
    if loop.next_save < job.saves:
        last = min(last, <int64_t>job.positions[loop.next_save] - 1)
    clock[SCALAR_UNTIL] = INFINITY
    while step < last and halt[0] == 0:
        for k in range(noises):
            increments[k * stride] = ahead[k]
        ahead += noises
        step, number = step + 1, number + 1
        clock[SCALAR_NOW], clock[SCALAR_NUMBER] = clock[SCALAR_NEXT], number
        clock[SCALAR_NEXT] = job.grid.start + number * job.grid.step
        machine.nodes[0] += 1
        take_step(machine, serve, clock, machine.rows, machine.chosen_lanes, 1)
    loop.run.countdown -= step - first
    loop.run.paths_done += <double>(step - first) / job.grid.steps
    return step


cdef int64_t run_epoch(EvenLoop *loop, int64_t first, int64_t last, bint leads) noexcept nogil:
    """Steps the loaded block from `first` to `last`, and returns where it ended.

    The first block ends its epoch early once a sixth of its paths have stopped. The other blocks go as far as it did.
    """
    cdef Run *run = loop.run
    cdef Machine *machine = &run.machine
    cdef const Job *job = run.job
    cdef int64_t lane, step = first, retired = 0, lanes = machine.lanes, stride = machine.stride
    cdef double share = <double>lanes / job.grid.steps
    cdef double *clock = machine.memory
    cdef double *increments = row(machine, run.first_noise)
    cdef bint is_alone = (
        lanes == 1 and machine.compiled != NULL and machine.compiled.sections[<int>STEP] != NULL
        and machine.code.callback_count == 0 and job.increments == NULL and job.last_finite == NULL
    )
    clock[SCALAR_NEXT] = time_at(&job.grid, first)
    if job.increments == NULL and lanes > VECTOR_LANES:
        choose_paths(&loop.tree, machine.paths, lanes)
    loop.first_buffered = loop.next_save = first_save_from(job, first)
    while step < last and retired < lanes and may_continue(run):
        if job.increments != NULL:
            read_increments(run, step)
        elif lanes > VECTOR_LANES:
            step_increments(&loop.tree, step, step == first, increments, stride)
        else:
            if (step - first) % WINDOW == 0:
                fill_window(loop, step, min(last - step, WINDOW))
            take_from_window(loop, (step - first) % WINDOW)
        clock[SCALAR_NOW], clock[SCALAR_NUMBER] = clock[SCALAR_NEXT], step + 1
        clock[SCALAR_NEXT] = time_at(&job.grid, step + 1)
        machine.nodes[0] = node_name(job.grid.depth + 1, step)
        if job.saves:
            save_within(loop, step)
        clock[SCALAR_UNTIL] = time_observed(job, loop.next_save, step + 1)
        run_section(machine, STEP)
        step += 1
        run.paths_done += share
        if is_alone and (step - first) % WINDOW:
            step = step_alone(loop, step, last, (step - first) % WINDOW)
        if job.last_finite != NULL and has_failed(run, clock[SCALAR_NEXT]):
            last = job.grid.steps
            break
        if job.layout.stops and simd.any(row(machine, HALT), lanes):
            retired += retire_stopped(run, step)
            if leads and 6 * retired >= lanes:
                last = min(last, round_up(step, SHORTEST_EPOCH))
    flush_saves(loop)
    for lane in range(lanes):
        if row(machine, ALIVE)[lane] != 0:
            store_path(run, lane, step)
    return last


cdef void run_even(EvenLoop *loop, int64_t *paths, int64_t count) noexcept nogil:
    """Only the paths that are still running take part in the next epoch, so stopped ones cost nothing."""
    cdef Run *run = loop.run
    cdef int64_t block, last, first = run.job.steps_before, end = run.job.grid.steps - run.job.steps_after
    while count > 0 and first < end:
        last, block = end, 0
        while block < count and run.machine.status == OK:
            load_paths(run, paths + block, min(count - block, run.machine.capacity))
            last = run_epoch(loop, first, last, block == 0)
            block += run.machine.lanes
        first, count = last, keep_running(run.job, paths, count)


cdef int64_t keep_running(const Job *job, int64_t *paths, int64_t count) noexcept nogil:
    cdef int64_t i, kept = 0
    if not job.layout.stops:
        return count
    for i in range(count):
        paths[kept] = paths[i]
        kept += job.stop_index[paths[i]] < 0
    return kept
