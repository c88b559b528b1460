# A job is a range of paths to simulate, and a run is the state of working through one. The even and the
# adaptive loop share the routines here.
#
# From noise/source: NoiseKind, noise_for
# From noise/grid: Bridge, Grid
# From noise/bridges: bridge_increment
# From machine/tape: Code, LOAD, SETUP
# From machine/machine_code: Compiled
# From machine/records: Records
# From machine/machine: ALIVE, Machine, collect, row, scatter, start_machine
# From machine/interpreter: run_section

# These are a stepping tape's first rows. Then come the slots (the state first), the parameters that
# differ between paths, the increments, the increments of a partial step, and what is saved after it.
cdef enum:
    HALT = 1  # This is 1 + the index of the condition that has just stopped the lane, or 0.
    STOP_TIME, NOW, NEXT, LENGTH
    DENSITY  # The steps per unit of time that the lane should take.
    PART  # The length of a partial step.
    CARRIED

CONTROL_ROWS = ("halt", "stop_time", "now", "next", "length", "density", "part")

# On an even grid the clock is in these scalars. The shared parameters follow them.
cdef enum:
    SCALAR_NOW, SCALAR_NEXT, SCALAR_LENGTH, SCALAR_NUMBER, SCALAR_START
    SCALAR_UNTIL  # The time of the observation that follows this section, or infinity if none does.
    SCALAR_FRACTION  # The share of the step that leads up to an observation between grid times.
    SHARED

CONTROL_SCALARS = ("now", "next", "length", "number", "start", "until", "fraction")

ctypedef struct Layout:
    const Code *code
    int64_t dim
    int64_t carried
    int64_t varying
    int64_t shared
    int64_t columns  # The number of columns of the diffusion.
    int64_t noises  # How many of them are not zero. `components` lists these.
    const int64_t *components
    int64_t lanes
    bint stops
    int64_t observed  # How many of the carried numbers an observation reads. `observed_columns` lists these.
    const int64_t *observed_columns

ctypedef struct Job:
    const Layout *layout
    const Compiled *compiled  # This may be NULL.
    Grid grid
    int halvings  # This is 0 on an even grid.
    # A leg takes only some steps of an even grid. If it resumes, its paths go on from what `state` holds.
    int64_t steps_before
    int64_t steps_after
    bint resumes
    NoiseKind noise
    bint is_shuffled
    uint64_t seed
    uint64_t first_path
    int64_t paths
    const double *x0
    int64_t x0_stride
    const double *shared
    const double *varying
    const double *increments  # This is NULL unless the caller gives the increments.
    const double *positions  # The times of the saves, in steps.
    int64_t saves
    # If these times are given, each save is an observation. It holds the observed numbers in place of the state.
    const double *observed_at
    double *state
    double *saved
    int64_t *stop_index  # These three may be NULL if the tape has no stops.
    double *stop_time
    int64_t *steps_taken
    double *last_finite  # If given, the one path ends when it fails, and this gets its last time and state.
    Records *records  # This may be NULL.
    void *on_progress  # A Python callable that may end the run by raising, or NULL.

ctypedef struct Run:
    const Job *job
    Machine machine
    int64_t first_noise
    int64_t first_part_noise
    int64_t first_part_state
    double paths_done
    int64_t countdown
    double last_poll

ctypedef int (*ProgressCall)(void *, double) noexcept nogil

cdef double POLL_SECONDS = 0.05


cdef int report_progress(void *on_progress, double paths_done) except -1 with gil:
    PyErr_CheckSignals()
    (<object>on_progress)(paths_done)
    return 0


cdef void poll(Run *run) noexcept nogil:
    cdef const Code *code = run.machine.code
    # The countdown only spares most reads of the clock. A callback may take any time, so then every step reads it.
    run.countdown = 1 if code.callback_count else 1 + 20000 // code.length
    if run.job.on_progress != NULL and run.machine.status == OK:
        if emsde_seconds() - run.last_poll > POLL_SECONDS:
            if (<ProgressCall>report_progress)(run.job.on_progress, run.paths_done):
                run.machine.status = PYTHON_RAISED
            run.last_poll = emsde_seconds()


cdef inline bint may_continue(Run *run) noexcept nogil:
    run.countdown -= 1
    if run.countdown <= 0:
        poll(run)
    return run.machine.status == OK


cdef Status start_run(Run *run, const Job *job, Arena *arena) noexcept nogil:
    cdef const Layout *layout = job.layout
    cdef Machine *machine = &run.machine
    cdef int64_t k
    run.job, run.paths_done, run.countdown, run.last_poll = job, 0, 1, emsde_seconds()
    run.first_noise = CARRIED + layout.carried + layout.varying
    run.first_part_noise = run.first_noise + layout.noises
    run.first_part_state = run.first_part_noise + layout.noises
    if start_machine(machine, layout.code, job.compiled, min(layout.lanes, job.paths), arena) != OK:
        return OUT_OF_MEMORY
    machine.noise = noise_for(job.noise, job.seed, job.grid.steps, job.is_shuffled)
    machine.grid, machine.records, machine.shares_node = &job.grid, job.records, job.halvings == 0
    for k in range(layout.shared):
        machine.memory[SHARED + k] = job.shared[k]
    machine.memory[SCALAR_LENGTH], machine.memory[SCALAR_START] = job.grid.step, job.grid.start
    machine.memory[SCALAR_UNTIL] = job.grid.end
    run_section(machine, SETUP)
    run_section(machine, LOAD)
    return machine.status


cdef inline int64_t path_in(const Run *run, int64_t lane) noexcept nogil:
    return <int64_t>(run.machine.paths[lane] - run.job.first_path)


cdef inline void load_path(Run *run, int64_t lane, int64_t path) noexcept nogil:
    cdef const Job *job = run.job
    cdef const Layout *layout = job.layout
    run.machine.paths[lane] = job.first_path + path
    row(&run.machine, ALIVE)[lane], row(&run.machine, HALT)[lane] = 1, 0
    scatter(&run.machine, CARRIED, lane, job.state + path * layout.carried, layout.carried)
    if layout.varying:
        scatter(&run.machine, CARRIED + layout.carried, lane, job.varying + path * layout.varying, layout.varying)


cdef void load_paths(Run *run, const int64_t *paths, int64_t count) noexcept nogil:
    """Does what `load_path` does, but row by row, which counts where a job has few steps."""
    cdef const Job *job = run.job
    cdef Machine *machine = &run.machine
    cdef int64_t lane, k, carried = job.layout.carried, varying = job.layout.varying
    cdef uint64_t first_path = job.first_path
    machine.lanes = count
    for lane in range(count):
        machine.paths[lane] = first_path + paths[lane]
    for lane in range(count):
        row(machine, ALIVE)[lane], row(machine, HALT)[lane] = 1, 0
    for k in range(carried):
        for lane in range(count):
            row(machine, CARRIED + k)[lane] = job.state[paths[lane] * carried + k]
    for k in range(varying):
        for lane in range(count):
            row(machine, CARRIED + carried + k)[lane] = job.varying[paths[lane] * varying + k]
    if run.job.layout.varying:
        run_section(&run.machine, LOAD)


cdef inline void store_path(Run *run, int64_t lane, int64_t steps_taken) noexcept nogil:
    """Writes a lane's path back, with its stop if it has one, and frees the lane."""
    cdef const Job *job = run.job
    cdef Machine *machine = &run.machine
    cdef int64_t path = path_in(run, lane)
    collect(machine, CARRIED, lane, job.state + path * job.layout.carried, job.layout.carried)
    if job.steps_taken != NULL:
        job.steps_taken[path] = steps_taken
    if job.layout.stops and row(machine, HALT)[lane] > 0:
        job.stop_index[path] = <int64_t>fmin(row(machine, HALT)[lane], INT32_MAX) - 1
        job.stop_time[path] = row(machine, STOP_TIME)[lane]
    row(machine, ALIVE)[lane] = row(machine, HALT)[lane] = 0


cdef bint has_failed(Run *run, double time) noexcept nogil:
    """Keeps `last_finite` up to date for the one path in lane 0."""
    if not all_finite(row(&run.machine, CARRIED), run.job.layout.carried, run.machine.stride):
        return True
    run.job.last_finite[0] = time
    collect(&run.machine, CARRIED, 0, run.job.last_finite + 1, run.job.layout.dim)
    return False


cdef void prepare_partial(Run *run, int64_t lane, const Bridge *bridge, double length) noexcept nogil:
    cdef Machine *machine = &run.machine
    cdef int64_t k
    row(machine, PART)[lane] = bridge.fraction * length
    for k in range(run.job.layout.noises):
        row(machine, run.first_part_noise + k)[lane] = bridge_increment(
            bridge, &machine.noise, run.job.layout.components[k], machine.paths[lane],
            row(machine, run.first_noise + k)[lane]
        )


cdef inline int64_t save_size(const Job *job) noexcept nogil:
    return job.layout.dim if job.observed_at == NULL else job.layout.observed


cdef inline int64_t saved_column(const Job *job, int64_t k) noexcept nogil:
    """The place among the carried numbers of a save's number k."""
    return k if job.observed_at == NULL else job.layout.observed_columns[k]


cdef inline double *saved_state(const Job *job, int64_t path, int64_t save) noexcept nogil:
    return job.saved + (path * job.saves + save) * save_size(job)


cdef inline double time_observed(const Job *job, int64_t save, int64_t position) noexcept nogil:
    """The time of the observation at a grid position, or infinity. `save` is the first that does not lie before."""
    if position == job.grid.steps:
        return job.grid.end
    if job.observed_at != NULL and save < job.saves and job.positions[save] == position:
        return job.observed_at[save]
    return INFINITY


cdef int64_t first_save_from(const Job *job, double position) noexcept nogil:
    cdef int64_t middle, low = 0, high = job.saves
    while low < high:
        middle = (low + high) // 2
        if job.positions[middle] < position:
            low = middle + 1
        else:
            high = middle
    return low
