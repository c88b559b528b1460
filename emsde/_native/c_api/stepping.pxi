# The C API's status codes, and its calls that step paths. They run on the loops that Python uses.
#
# From noise/source: FAST, NoiseKind, PHILOX, noise_for
# From noise/grid: Grid, SAVE_BITS, WINDOW, make_grid
# From noise/tree: window_increments
# From machine/tape: PARTIAL
# From loops/job: Job
# From loops/simulation: BATCH_PATHS, grid_fits, positions_fit, run_job
# From c_api/handles: Handle, MAX_HOST_DIM


cdef const char *message(int status) noexcept nogil:
    if status == EMSDE_OK:
        return "success"
    if status == EMSDE_OUT_OF_MEMORY:
        return "there is not enough memory for the workspace"
    if status == EMSDE_CALLBACK_FAILED:
        return "one of the host's functions returned a non-zero status"
    if status == EMSDE_PYTHON_ERROR:
        return "a Python exception is set"
    if status == EMSDE_NULL_ARGUMENT:
        return "a handle, function or buffer is NULL"
    if status == EMSDE_BAD_SIZE:
        return "a size is out of range: counts start at 0, dimensions run from 1 to 1000, and steps lie on the grid"
    if status == EMSDE_BAD_GRID:
        return "the times must be finite and increasing, and the steps from 1 to 2^52"
    if status == EMSDE_BAD_INPUT:
        return "an input holds NaN or an infinity; nothing was changed"
    if status == EMSDE_PATH_FAILED:
        return "a path turned NaN or infinite, as its row shows; the other rows are valid"
    if status == EMSDE_NEEDS_OWN_NOISE:
        return "an Adaptive scheme or a stop cannot take the host's increments; use simulate or run"
    if status == EMSDE_NO_UNIQUE_POINT:
        return "a point has no unique closest point on the surface, and its row is NaN; use points within the reach"
    if status == EMSDE_NOT_INVERTIBLE:
        return "G is not invertible at a point, and its row is NaN; use a smaller c"
    if status == EMSDE_BAD_GEOMETRY:
        return "a normal must not be 0, a radius must be positive, a reach not negative, and c between 0 and the reach"
    if status == EMSDE_BAD_NOISE:
        return "the noise must be EMSDE_PHILOX, EMSDE_AES, EMSDE_SOBOL or EMSDE_FAST"
    if status == EMSDE_BAD_SAVES:
        return "saves must be in order and within the span, and on the grid for a host's model or a very large one"
    return "unknown status"


cdef inline int api_status(Status status) noexcept nogil:
    return EMSDE_OK if status == OK else EMSDE_OUT_OF_MEMORY if status == OUT_OF_MEMORY else EMSDE_CALLBACK_FAILED


cdef int check_points(
    const void *handle, int64_t count, int64_t dim, const double *points, const double *out
) noexcept nogil:
    if handle == NULL or (count != 0 and (points == NULL or out == NULL)):
        return EMSDE_NULL_ARGUMENT
    if not 0 <= count <= (1LL << 59) // dim:
        return EMSDE_BAD_SIZE
    return EMSDE_OK if all_finite(points, count * dim, 1) else EMSDE_BAD_INPUT


cdef int64_t model_dim(const emsde_model *model) noexcept nogil:
    return (<const Handle *>model).layout.dim if model != NULL else 0


cdef int64_t model_noise_dim(const emsde_model *model) noexcept nogil:
    return (<const Handle *>model).layout.columns if model != NULL else 0


cdef int run_in_place(
    const Handle *handle, Job *job, int64_t paths, double *x, double *stop_time, int64_t *stop_index
) noexcept nogil:
    cdef Arena arena = Arena(NULL, False)
    cdef int64_t path, first = 0, dim = handle.layout.dim, carried = handle.layout.carried
    job.layout, job.shared, job.x0_stride = &handle.layout, handle.shared, dim
    # Machine code needs room for a whole block of lanes, which a few steps of a few paths would not repay.
    if paths > VECTOR_LANES or job.grid.steps >= BLOCK_LANES:
        job.compiled = handle.compiled
    job.state = numbers(&arena, min(paths, BATCH_PATHS) * carried)
    if handle.layout.stops or stop_time != NULL or stop_index != NULL:
        job.stop_time = numbers(&arena, min(paths, BATCH_PATHS))
        job.stop_index = <int64_t *>take(&arena, min(paths, BATCH_PATHS), sizeof(int64_t))
    cdef Status status = OUT_OF_MEMORY if arena.exhausted else OK
    while first < paths and status == OK:
        job.x0, job.paths = x + first * dim, min(paths - first, BATCH_PATHS)
        status = run_job(job)
        for path in range(job.paths if status == OK else 0):
            memcpy(x + (first + path) * dim, job.state + path * carried, dim * sizeof(double))
            if stop_time != NULL:
                stop_time[first + path] = job.stop_time[path]
            if stop_index != NULL:
                stop_index[first + path] = job.stop_index[path]
        if job.saves:
            job.saved += job.paths * job.saves * dim
        first, job.first_path = first + job.paths, job.first_path + job.paths
        if job.increments != NULL:
            job.increments += job.paths * handle.layout.columns
    release(&arena)
    return EMSDE_PATH_FAILED if status == OK and not all_finite(x, paths * dim, 1) else api_status(status)


cdef bint place_saves(const Handle *handle, const emsde_run *run, double *positions) noexcept nogil:
    """Turns times into positions on the grid, with the rounding of `read_saves` in Python."""
    cdef double position, span = run.t1 - run.t0
    cdef double slack = 4 * DBL_EPSILON * max(fabs(run.t0), fabs(run.t1)) * (1 + min(run.saves, 1000000) / 8.0)
    cdef int64_t k
    cdef int bits = 0
    cdef bint is_on_grid
    while run.steps >> bits:
        bits += 1
    cdef double resolution = ldexp(1, min(bits - <int>SAVE_BITS, max(-10, bits - 53)))
    for k in range(run.saves):
        if not run.t0 - slack <= run.save_at[k] <= run.t1 + slack:
            return False
        position = min(max((run.save_at[k] - run.t0) / span * run.steps, 0), run.steps)
        is_on_grid = fabs(position - rint(position)) <= min(slack / span * run.steps, 0.25)
        if not is_on_grid and handle.layout.code.entry[<int>PARTIAL] < 0:
            return False
        positions[k] = rint(position) if is_on_grid else rint(position / resolution) * resolution
    return positions_fit(positions, run.saves, run.steps)


cdef int api_run(const emsde_model *model, const emsde_run *run) noexcept nogil:
    if run == NULL or (run.saves > 0 and (run.save_at == NULL or (run.saved == NULL and run.paths != 0))):
        return EMSDE_NULL_ARGUMENT
    cdef const Handle *handle = <const Handle *>model
    cdef int status = check_points(model, run.paths, model_dim(model), run.x, run.x)
    cdef Arena arena = Arena(NULL, False)
    cdef Job job
    if status != EMSDE_OK:
        return status
    if not grid_fits(run.t0, run.t1, run.steps, handle.halvings):
        return EMSDE_BAD_GRID
    if not 0 <= run.noise <= <int>FAST:
        return EMSDE_BAD_NOISE
    if not 0 <= run.saves <= (1LL << 59) // handle.layout.dim // max(run.paths, 1):
        return EMSDE_BAD_SIZE
    memset(&job, 0, sizeof(Job))
    make_grid(&job.grid, run.t0, run.t1, run.steps, 1)
    job.halvings, job.noise, job.seed, job.first_path = handle.halvings, <NoiseKind>run.noise, run.seed, run.first_path
    job.saves, job.saved, job.positions = run.saves, run.saved, numbers(&arena, run.saves)
    if arena.exhausted:
        status = EMSDE_OUT_OF_MEMORY
    elif not place_saves(handle, run, <double *>job.positions):
        status = EMSDE_BAD_SAVES
    else:
        status = run_in_place(handle, &job, run.paths, run.x, run.stop_time, run.stop_index)
    release(&arena)
    return status


cdef int api_simulate(
    const emsde_model *model, double start, double end, int64_t steps, uint64_t seed, uint64_t first_path,
    int64_t paths, double *x,
) noexcept nogil:
    cdef emsde_run run = emsde_run(start, end, steps, PHILOX, seed, first_path, paths, x, 0, NULL, NULL, NULL, NULL)
    return api_run(model, &run)


cdef int api_advance(
    const emsde_model *model, double t, double h, int64_t paths, const double *dw, double *x
) noexcept nogil:
    cdef const Handle *handle = <const Handle *>model
    cdef int status = check_points(model, paths, model_dim(model), x, x)
    cdef Job job
    if status == EMSDE_OK:
        status = check_points(model, paths, model_noise_dim(model), dw, dw)
    if status != EMSDE_OK:
        return status
    if handle.halvings or handle.layout.stops:
        return EMSDE_NEEDS_OWN_NOISE
    if not (isfinite(t + h) and h > 0):
        return EMSDE_BAD_GRID
    memset(&job, 0, sizeof(Job))
    job.grid.start, job.grid.end, job.grid.step, job.grid.steps, job.increments = t, t + h, h, 1, dw
    return run_in_place(handle, &job, paths, x, NULL, NULL)


cdef int increments_of_noise(
    int kind, int64_t noises, double start, double end, int64_t steps, uint64_t seed, uint64_t first_path,
    int64_t paths, int64_t first_step, int64_t count, double *dw,
) noexcept nogil:
    cdef Grid grid
    cdef int64_t path, j, done
    if not 0 <= kind <= <int>FAST:
        return EMSDE_BAD_NOISE
    if not grid_fits(start, end, steps, 0):
        return EMSDE_BAD_GRID
    cdef Noise noise = noise_for(<NoiseKind>kind, seed, steps, False)
    if not (0 < noises <= MAX_HOST_DIM and paths >= 0 and first_step >= 0 and 0 <= count <= steps - first_step):
        return EMSDE_BAD_SIZE
    if dw == NULL and paths and count:
        return EMSDE_NULL_ARGUMENT
    make_grid(&grid, start, end, steps, 1)
    for path in range(paths):
        for j in range(noises):
            done = 0
            while done < count:
                window_increments(
                    &grid, &noise, j, first_path + path, first_step + done,
                    min(count - done, WINDOW), dw + (path * count + done) * noises + j, noises,
                )
                done += WINDOW
    return EMSDE_OK


cdef int api_increments(
    int64_t noises, double start, double end, int64_t steps, uint64_t seed, uint64_t first_path, int64_t paths,
    int64_t first_step, int64_t count, double *dw,
) noexcept nogil:
    return increments_of_noise(PHILOX, noises, start, end, steps, seed, first_path, paths, first_step, count, dw)
