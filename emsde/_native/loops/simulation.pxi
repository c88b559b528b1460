# Runs a job from start to finish, and checks the buffers that Python hands over for it.
#
# From noise/source: NOISES, noise_for
# From noise/grid: Bridge, Grid, INDEX_BITS, WINDOW, make_grid, node_name, time_at
# From noise/bridges: bridge_increment, plan_bridge
# From noise/tree: window_increments
# From machine/tape: BEGIN, Tape
# From machine/machine_code: Compiled, MachineCode, stride_for
# From machine/records: Records
# From machine/machine: Machine, row
# From machine/interpreter: run_section
# From loops/job: CARRIED, Job, Layout, NOW, Run, SCALAR_NOW, SCALAR_UNTIL, SHARED, load_paths, save_size, saved_column,
#     saved_state, start_run, store_path, time_observed
# From loops/even_steps: EvenLoop, keep_running, run_even, start_even_loop
# From loops/adaptive_steps: AdaptiveLoop, run_adaptive, start_adaptive_loop

cdef enum:
    BATCH_PATHS = 8192  # This many paths are enough to refill lanes from, and still stay in cache.


cdef int64_t begin_paths(Run *run, int64_t first, int64_t count, int64_t *running) noexcept nogil:
    """Lists in `running` the paths that do not stop at their start, and returns their number."""
    cdef const Job *job = run.job
    cdef const Layout *layout = job.layout
    cdef Machine *machine = &run.machine
    cdef int64_t path, lane, k, block = 0
    for path in range(first, first + count):
        running[path - first] = path
        for k in range(0 if job.resumes else layout.carried):
            job.state[path * layout.carried + k] = job.x0[path * job.x0_stride + k] if k < layout.dim else 0
        if job.stop_index != NULL:
            job.stop_index[path], job.stop_time[path] = -1, job.grid.end
    while block < count and not job.resumes and layout.code.entry[<int>BEGIN] >= 0:
        load_paths(run, running + block, min(count - block, machine.capacity))
        machine.memory[SCALAR_NOW], machine.memory[SCALAR_UNTIL] = job.grid.start, time_observed(job, 0, 0)
        for lane in range(machine.lanes):
            row(machine, NOW)[lane], machine.nodes[lane] = job.grid.start, 0
        run_section(machine, BEGIN)
        machine.memory[SCALAR_UNTIL] = job.grid.end
        for lane in range(machine.lanes):
            store_path(run, lane, 0)
        block += machine.lanes
    return keep_running(job, running, count)


cdef inline bint has_ended_by(const Job *job, int64_t path, int64_t save) noexcept nogil:
    """An observation within the step in which a path stops has made a step of its own, which decides that."""
    if job.observed_at != NULL:
        return job.positions[save] >= job.steps_taken[path]
    return not time_at(&job.grid, job.positions[save]) < (job.stop_time[path] if job.layout.stops else job.grid.end)


cdef void save_ends(const Job *job, int64_t first, int64_t count) noexcept nogil:
    """Fills the saves at and after the time when each path stopped or ended, from what it carried last."""
    cdef int64_t path, save, k
    for path in range(first, first + count):
        save = job.saves - 1
        while save >= 0 and has_ended_by(job, path, save):
            for k in range(save_size(job)):
                saved_state(job, path, save)[k] = job.state[path * job.layout.carried + saved_column(job, k)]
            save -= 1


cdef Status run_job(const Job *job) noexcept nogil:
    cdef Arena arena = Arena(NULL, False)
    cdef Run run
    cdef EvenLoop even
    cdef AdaptiveLoop adaptive
    cdef int64_t count, first = 0
    cdef int64_t *running = <int64_t *>take(&arena, min(job.paths, BATCH_PATHS), sizeof(int64_t))
    cdef Status status = start_run(&run, job, &arena)
    memset(&even, 0, sizeof(even))
    memset(&adaptive, 0, sizeof(adaptive))
    if status == OK and job.halvings:
        start_adaptive_loop(&adaptive, &run, &arena)
    elif status == OK:
        start_even_loop(&even, &run, &arena)
    if arena.exhausted:
        status = OUT_OF_MEMORY
    while first < job.paths and status == OK:
        count = min(job.paths - first, BATCH_PATHS)
        run.paths_done = first
        if job.halvings:
            run_adaptive(&adaptive, running, begin_paths(&run, first, count, running))
        else:
            run_even(&even, running, begin_paths(&run, first, count, running))
        save_ends(job, first, count)
        first, status = first + count, run.machine.status
    release(&arena)
    return status


cdef bint grid_fits(double start, double end, int64_t steps, int halvings) noexcept nogil:
    return (
        isfinite(end - start) and start < end
        and 0 <= halvings <= INDEX_BITS and 0 < steps <= 1LL << INDEX_BITS - halvings
    )


cdef bint positions_fit(const double *positions, int64_t count, int64_t steps) noexcept nogil:
    cdef int64_t i
    for i in range(count):
        if not (positions[i - 1] if i else 0) <= positions[i] <= steps:
            return False
    return True


cdef class Stepper:
    """A stepping tape, with the sizes that place its rows."""

    cdef Layout layout
    cdef int64_t[::1] components, observed
    cdef readonly Tape tape
    cdef tuple arguments

    def __cinit__(
        self, Tape tape not None, int32_t dim, int32_t carried, int32_t varying, int32_t shared,
        int32_t columns, components, int32_t lanes, bint stops, observed=(),
    ):
        cdef int64_t noises = len(components)
        self.arguments = (tape, dim, carried, varying, shared, columns, components, lanes, stops, observed)
        self.tape, self.components, self.observed = tape, array("q", [*components, 0]), array("q", [*observed, 0])
        require(0 < dim <= carried and varying >= 0 and shared >= 0 and 0 < lanes <= BATCH_PATHS, "impossible sizes")
        require(all([0 <= component < columns for component in components]), "an unknown Brownian component")
        require(all([0 <= column < carried for column in observed]), "an unknown column to observe")
        require(2 * noises + CARRIED + carried + varying + max(dim, len(observed)) <= tape.code.rows, "too few rows")
        require(SHARED + <int64_t>shared <= tape.code.scalar_count, "too few scalars")
        self.layout = Layout(
            &tape.code, dim, carried, varying, shared, columns, noises, &self.components[0], lanes, stops,
            len(observed), &self.observed[0],
        )

    def __reduce__(self):
        return Stepper, self.arguments

    cdef const Compiled *fitting(self, MachineCode code, int64_t paths) except? NULL:
        if code is None:
            return NULL
        require(code.compiled.rows >= self.layout.code.rows, "machine code with too few rows")
        require(code.compiled.stride >= stride_for(min(self.layout.lanes, paths)), "machine code for fewer lanes")
        return &code.compiled

    def run(
        self, *, double start, double end, int64_t steps, int halvings, uint64_t seed, uint64_t first_path,
        bint mirrored, const double[:, ::1] x0 not None, const double[::1] shared not None,
        const double[:, ::1] varying not None, const double[:, :, ::1] increments,
        const double[::1] positions not None, double[:, ::1] state not None, double[:, :, ::1] saved not None,
        int64_t[::1] stop_index not None, double[::1] stop_time not None, int64_t[::1] steps_taken not None,
        double[::1] last_finite=None, on_progress=None, MachineCode machine_code=None, str noise="philox",
        bint is_shuffled=False, bint swaps_halves=False, int64_t most_records=0, int64_t steps_before=0,
        int64_t steps_after=0, bint resumes=False, const double[::1] observed_at=None,
    ):
        """Returns the bytes of the events' records."""
        cdef const Layout *layout = &self.layout
        cdef int64_t paths = state.shape[0], saves = positions.shape[0]
        require(grid_fits(start, end, steps, halvings), "an impossible grid")
        require(steps_before >= 0 and 0 <= steps_after <= steps - steps_before, "an impossible leg")
        require(steps_before + steps_after == 0 or halvings == saves == 0, "a leg with saves or halved steps")
        require(paths > 0 and state.shape[1] == layout.carried, "a state of the wrong shape")
        require(x0.shape[0] in (1, paths) and x0.shape[1] == layout.dim, "x0 of the wrong shape")
        require(shared.shape[0] == layout.shared, "the wrong number of parameters")
        require(varying.shape[0] == paths and varying.shape[1] == layout.varying, "parameters of the wrong shape")
        require(observed_at is None or (observed_at.shape[0] == saves > 0 and halvings == 0), "wrong observations")
        cdef int64_t size = layout.dim if observed_at is None else layout.observed
        require(saved.shape[0] == paths and saved.shape[1] == saves and saved.shape[2] == size > 0, "wrong saves")
        require(positions_fit(&positions[0], saves, steps), "saves out of order")
        require(stop_index.shape[0] == stop_time.shape[0] == steps_taken.shape[0] == paths, "outputs of the wrong size")
        require(last_finite is None or (paths == 1 and last_finite.shape[0] == 1 + layout.dim), "a wrong last state")
        require(
            increments is None or (
                halvings == 0 and increments.shape[0] == paths
                and increments.shape[1] == steps and increments.shape[2] == layout.columns
            ),
            "increments of the wrong shape",
        )
        cdef Job job
        job.compiled = self.fitting(machine_code, paths)
        make_grid(&job.grid, start, end, steps, -1 if mirrored else 1)
        if swaps_halves:
            job.grid.scale[job.grid.depth] *= -1
        job.layout, job.halvings, job.seed, job.first_path, job.paths = layout, halvings, seed, first_path, paths
        job.noise, job.is_shuffled = NOISES.index(noise), is_shuffled
        job.steps_before, job.steps_after, job.resumes = steps_before, steps_after, resumes
        job.x0, job.x0_stride = &x0[0, 0], layout.dim if x0.shape[0] > 1 else 0
        job.shared, job.varying = &shared[0], &varying[0, 0]
        job.increments = NULL
        if increments is not None:
            job.increments = &increments[0, 0, 0]
        job.positions, job.saves, job.state, job.saved = &positions[0], saves, &state[0, 0], &saved[0, 0, 0]
        job.observed_at = NULL
        if observed_at is not None:
            job.observed_at = &observed_at[0]
        job.stop_index, job.stop_time, job.steps_taken = &stop_index[0], &stop_time[0], &steps_taken[0]
        job.last_finite = NULL if last_finite is None else &last_finite[0]
        job.on_progress = NULL if on_progress is None else <void *>on_progress
        cdef Records records = Records(NULL, 0, 0, max(most_records, 0), first_path)
        job.records = &records
        with nogil:
            status = run_job(&job)
        try:
            raise_for(status)
            return PyByteArray_FromStringAndSize(<char *>records.rows, 3 * records.count * sizeof(double))
        finally:
            free(records.rows)


def fill_increments(
    double start, double end, int64_t steps, uint64_t seed, uint64_t first_path, bint mirrored, int64_t first_step,
    double[:, :, ::1] out not None, str kind, bint is_shuffled,
):
    """Writes the increments of an even grid from the given step on, as (steps, paths, components)."""
    cdef int64_t count = out.shape[0], components = out.shape[2], path, low, width, k, i
    require(grid_fits(start, end, steps, 0), "an impossible grid")
    require(0 < count <= WINDOW and 0 <= first_step <= steps - count, "an impossible window")
    cdef Grid grid
    cdef Noise noise = noise_for(NOISES.index(kind), seed, steps, is_shuffled)
    # A few components are drawn side by side, so that `out` is written in whole cache lines.
    cdef double tile[<int>WINDOW][<int>VECTOR_LANES]
    make_grid(&grid, start, end, steps, -1 if mirrored else 1)
    with nogil:
        for path in range(out.shape[1]):
            low = 0
            while low < components:
                width = min(components - low, VECTOR_LANES)
                for k in range(width):
                    window_increments(
                        &grid, &noise, low + k, first_path + path, first_step, count, &tile[0][k], VECTOR_LANES
                    )
                for i in range(count):
                    memcpy(&out[i, path, low], &tile[i][0], width * sizeof(double))
                low += width


def fill_part_of_step(
    double start, double end, int64_t steps, uint64_t seed, uint64_t first_path, bint mirrored, double position,
    double[:, ::1] increments not None, str kind, bint is_shuffled,
):
    """Replaces a step's increments, as (paths, components), by their parts up to a position within that step."""
    require(grid_fits(start, end, steps, 0) and 0 <= position < steps, "an impossible position")
    cdef Grid grid
    cdef Bridge bridge
    cdef Noise noise = noise_for(NOISES.index(kind), seed, steps, is_shuffled)
    cdef int64_t path, k, step = <int64_t>position
    make_grid(&grid, start, end, steps, -1 if mirrored else 1)
    plan_bridge(&bridge, &grid, node_name(grid.depth + 1, step), position - step)
    with nogil:
        for path in range(increments.shape[0]):
            for k in range(increments.shape[1]):
                increments[path, k] = bridge_increment(&bridge, &noise, k, first_path + path, increments[path, k])
