# A range of paths to simulate, and what the even and the adaptive loop have in common.

# A stepping tape's first rows. Then come the carried values (the state first), the parameters that
# differ between paths, the increments, the increments of a partial step, and the state after it.
cdef enum:
    HALT = 1  # 1 + the index of the condition that has just stopped the lane
    STOP_TIME, NOW, NEXT, LENGTH
    URGENCY  # 1 / the longest step that the lane should take
    PART  # the length of a partial step
    CARRIED

CONTROL_ROWS = ("halt", "stop_time", "now", "next", "length", "urgency", "part")

# On an even grid these are scalars, and the shared parameters follow them.
cdef enum:
    SCALAR_NOW = 0
    SCALAR_NEXT = VECTOR_LANES
    SCALAR_LENGTH = 2 * VECTOR_LANES
    SCALAR_NUMBER = 3 * VECTOR_LANES
    SCALAR_START = 4 * VECTOR_LANES
    SHARED = 5 * VECTOR_LANES

CONTROL_SCALARS = ("now", "next", "length", "number", "start")

ctypedef struct Layout:
    const Code *code
    int64_t dim
    int64_t carried
    int64_t varying
    int64_t shared
    int64_t columns  # of the diffusion
    int64_t noises  # the columns that are not zero
    const int64_t *components
    int64_t lanes
    bint stops

ctypedef struct Job:
    const Layout *layout
    Grid grid
    int halvings  # 0 on an even grid
    uint64_t seed
    uint64_t first_path
    int64_t paths
    const double *x0
    int64_t x0_stride
    const double *shared
    const double *varying
    const double *increments  # or NULL
    const double *positions  # of the saves, in steps
    int64_t saves
    double *state
    double *saved
    int64_t *stop_index  # these three may be NULL where the tape has no stops
    double *stop_time
    int64_t *steps_taken
    double *last_finite  # if given: the time and state before a path fails, and there it ends
    void *on_pulse  # a Python callable for progress and interruption, or NULL

ctypedef struct Worker:
    const Job *job
    Machine machine
    uint64_t *keys
    int64_t first_noise
    int64_t first_part_noise
    int64_t first_part_state
    double paths_done
    int64_t countdown
    double last_pulse

ctypedef int (*PulseBridge)(void *, double) noexcept nogil

cdef double PULSE_SECONDS = 0.05


cdef int pulse_python(void *on_pulse, double paths_done) except -1 with gil:
    PyErr_CheckSignals()
    (<object>on_pulse)(paths_done)
    return 0


cdef void pulse(Worker *worker) noexcept nogil:
    cdef const Code *code = worker.machine.code
    # Callbacks and loops take unknown time, so the clock decides.
    worker.countdown = 1 if code.callback_count else 1 + 20000 // code.length
    if worker.job.on_pulse != NULL and worker.machine.status == OK:
        if emsde_seconds() - worker.last_pulse > PULSE_SECONDS:
            if (<PulseBridge>pulse_python)(worker.job.on_pulse, worker.paths_done):
                worker.machine.status = PYTHON_RAISED
            worker.last_pulse = emsde_seconds()


cdef inline bint may_continue(Worker *worker) noexcept nogil:
    worker.countdown -= 1
    if worker.countdown <= 0:
        pulse(worker)
    return worker.machine.status == OK


cdef Status start_worker(Worker *worker, const Job *job, Arena *arena) noexcept nogil:
    cdef const Layout *layout = job.layout
    cdef Machine *machine = &worker.machine
    cdef int64_t k
    worker.job, worker.paths_done, worker.countdown, worker.last_pulse = job, 0, 1, emsde_seconds()
    worker.first_noise = CARRIED + layout.carried + layout.varying
    worker.first_part_noise = worker.first_noise + layout.noises
    worker.first_part_state = worker.first_part_noise + layout.noises
    worker.keys = <uint64_t *>take(arena, layout.noises, sizeof(uint64_t))
    if start_machine(machine, layout.code, min(layout.lanes, job.paths), arena) != OK:
        return OUT_OF_MEMORY
    machine.key, machine.shares_node = key_for(job.seed), job.halvings == 0
    for k in range(layout.noises):
        worker.keys[k] = stream_key(machine.key, layout.components[k])
    for k in range(layout.shared):
        machine.memory[SHARED + k * VECTOR_LANES] = job.shared[k]
    machine.memory[SCALAR_LENGTH], machine.memory[SCALAR_START] = job.grid.step, job.grid.start
    run_section(machine, SETUP)
    run_section(machine, LOAD)
    return machine.status


cdef inline int64_t path_in(const Worker *worker, int64_t lane) noexcept nogil:
    return <int64_t>(worker.machine.paths[lane] - worker.job.first_path)


cdef inline void take_up(Worker *worker, int64_t lane, int64_t path) noexcept nogil:
    cdef const Job *job = worker.job
    cdef const Layout *layout = job.layout
    worker.machine.paths[lane] = job.first_path + path
    row(&worker.machine, ALIVE)[lane], row(&worker.machine, HALT)[lane] = 1, 0
    scatter(&worker.machine, CARRIED, lane, job.state + path * layout.carried, layout.carried)
    if layout.varying:
        scatter(&worker.machine, CARRIED + layout.carried, lane, job.varying + path * layout.varying, layout.varying)


cdef void take_up_block(Worker *worker, const int64_t *paths, int64_t count) noexcept nogil:
    cdef int64_t lane
    worker.machine.lanes = count
    for lane in range(count):
        take_up(worker, lane, paths[lane])
    if worker.job.layout.varying:
        run_section(&worker.machine, LOAD)


cdef inline void put_down(Worker *worker, int64_t lane, int64_t steps_taken) noexcept nogil:
    """Writes a lane's path back, with its stop if it has one, and frees the lane."""
    cdef const Job *job = worker.job
    cdef Machine *machine = &worker.machine
    cdef int64_t path = path_in(worker, lane)
    collect(machine, CARRIED, lane, job.state + path * job.layout.carried, job.layout.carried)
    if job.steps_taken != NULL:
        job.steps_taken[path] = steps_taken
    if job.layout.stops and row(machine, HALT)[lane] > 0:
        job.stop_index[path] = <int64_t>fmin(row(machine, HALT)[lane], INT32_MAX) - 1
        job.stop_time[path] = row(machine, STOP_TIME)[lane]
    row(machine, ALIVE)[lane] = row(machine, HALT)[lane] = 0


cdef bint has_failed(Worker *worker, double time) noexcept nogil:
    """Keeps `last_finite` up to date for the one path in lane 0."""
    if not all_finite(row(&worker.machine, CARRIED), worker.job.layout.carried, worker.machine.stride):
        return True
    worker.job.last_finite[0] = time
    collect(&worker.machine, CARRIED, 0, worker.job.last_finite + 1, worker.job.layout.dim)
    return False


cdef void prepare_partial(Worker *worker, int64_t lane, const Bridge *bridge, double length) noexcept nogil:
    cdef Machine *machine = &worker.machine
    cdef int64_t k
    row(machine, PART)[lane] = bridge.fraction * length
    for k in range(worker.job.layout.noises):
        row(machine, worker.first_part_noise + k)[lane] = cross_bridge(
            bridge, worker.keys[k], machine.paths[lane], row(machine, worker.first_noise + k)[lane]
        )


cdef inline double *saved_state(const Job *job, int64_t path, int64_t save) noexcept nogil:
    return job.saved + (path * job.saves + save) * job.layout.dim


cdef int64_t first_save_from(const Job *job, double position) noexcept nogil:
    cdef int64_t middle, low = 0, high = job.saves
    while low < high:
        middle = (low + high) // 2
        if job.positions[middle] < position:
            low = middle + 1
        else:
            high = middle
    return low
