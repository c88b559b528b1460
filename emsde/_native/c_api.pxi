# The C API's calls, and the table that emsde.h imports. They run on the loops that Python uses.


cdef const char *message(int status) noexcept nogil:
    if status == EMSDE_OK:
        return "success"
    if status == EMSDE_OUT_OF_MEMORY:
        return "there is not enough memory for the workspace"
    if status == EMSDE_CALLBACK_FAILED:
        return "a coefficient returned a non-zero status"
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
        return "an Adaptive scheme cannot take the host's increments; use simulate, or another scheme"
    if status == EMSDE_NO_UNIQUE_POINT:
        return "a point has no unique closest point on the surface, and its row is NaN; use points within the reach"
    if status == EMSDE_NOT_INVERTIBLE:
        return "G is not invertible at a point, and its row is NaN; use a smaller c"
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


cdef int run_in_place(const Handle *handle, Job *job, int64_t paths, double *x) noexcept nogil:
    cdef Arena arena = Arena(NULL, False)
    cdef int64_t path, first = 0, dim = handle.layout.dim, carried = handle.layout.carried
    job.layout, job.shared, job.x0_stride = &handle.layout, handle.shared, dim
    # Machine code needs room for a whole block of lanes, which a few steps of a few paths would not repay.
    if paths > VECTOR_LANES or job.grid.steps >= BLOCK_LANES:
        job.compiled = handle.compiled
    job.state = <double *>take(&arena, min(paths, BATCH_PATHS) * carried, sizeof(double))
    cdef Status status = OUT_OF_MEMORY if arena.exhausted else OK
    while first < paths and status == OK:
        job.x0, job.paths = x + first * dim, min(paths - first, BATCH_PATHS)
        status = run_job(job)
        for path in range(job.paths if status == OK else 0):
            memcpy(x + (first + path) * dim, job.state + path * carried, dim * sizeof(double))
        first, job.first_path = first + job.paths, job.first_path + job.paths
        if job.increments != NULL:
            job.increments += job.paths * handle.layout.columns
    release(&arena)
    return EMSDE_PATH_FAILED if status == OK and not all_finite(x, paths * dim, 1) else api_status(status)


cdef int api_simulate(
    const emsde_model *model, double start, double end, int64_t steps, uint64_t seed, uint64_t first_path,
    int64_t paths, double *x,
) noexcept nogil:
    cdef const Handle *handle = <const Handle *>model
    cdef int status = check_points(model, paths, model_dim(model), x, x)
    cdef Job job
    if status != EMSDE_OK:
        return status
    if not grid_fits(start, end, steps, handle.halvings):
        return EMSDE_BAD_GRID
    memset(&job, 0, sizeof(Job))
    make_grid(&job.grid, start, end, steps, 1)
    job.halvings, job.seed, job.first_path = handle.halvings, seed, first_path
    return run_in_place(handle, &job, paths, x)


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
    if handle.halvings:
        return EMSDE_NEEDS_OWN_NOISE
    if not (isfinite(t + h) and h > 0):
        return EMSDE_BAD_GRID
    memset(&job, 0, sizeof(Job))
    job.grid.start, job.grid.end, job.grid.step, job.grid.steps, job.increments = t, t + h, h, 1, dw
    return run_in_place(handle, &job, paths, x)


cdef int api_increments(
    int64_t noises, double start, double end, int64_t steps, uint64_t seed, uint64_t first_path, int64_t paths,
    int64_t first_step, int64_t count, double *dw,
) noexcept nogil:
    cdef Grid grid
    cdef Noise noise = noise_for(PHILOX, seed, steps)
    cdef int64_t path, j, done
    if not grid_fits(start, end, steps, 0):
        return EMSDE_BAD_GRID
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


cdef int api_locate(
    const emsde_surface *surface, int64_t count, const double *x, double *feet, double *distances, double *normals
) noexcept nogil:
    cdef const Handle *handle = <const Handle *>surface
    cdef double *out = feet if feet != NULL else distances if distances != NULL else normals
    cdef Arena arena = Arena(NULL, False)
    cdef int64_t i, k, dim = handle.shape.dim if handle != NULL else 1, width = 1 if distances != NULL else dim
    cdef int status = check_points(surface, count, dim, x, out)
    if status != EMSDE_OK:
        return status
    cdef int64_t *found = <int64_t *>take(&arena, count, sizeof(int64_t))
    status = api_status(
        OUT_OF_MEMORY if arena.exhausted else locate(&handle.shape, count, x, feet, distances, normals, found)
    )
    for i in range(count if status == EMSDE_OK else 0):
        if found[i] == LOST or (found[i] == AMBIGUOUS and distances == NULL):
            status = EMSDE_NO_UNIQUE_POINT
            for k in range(width):
                out[i * width + k] = NAN
    release(&arena)
    return status


cdef int api_project(const emsde_surface *surface, int64_t count, const double *x, double *out) noexcept nogil:
    return api_locate(surface, count, x, out, NULL, NULL)


cdef int api_signed_distance(const emsde_surface *surface, int64_t count, const double *x, double *out) noexcept nogil:
    return api_locate(surface, count, x, NULL, out, NULL)


cdef int api_normal(const emsde_surface *surface, int64_t count, const double *x, double *out) noexcept nogil:
    return api_locate(surface, count, x, NULL, NULL, out)


cdef int api_map(const Handle *handle, bint backwards, int64_t count, const double *points, double *out) noexcept nogil:
    cdef int status = check_points(handle, count, handle.forward.inputs if handle != NULL else 1, points, out)
    if status == EMSDE_OK and backwards:
        status = api_status(map_points(&handle.inverse, count, points, out))
    elif status == EMSDE_OK:
        status = api_status(map_points(&handle.forward, count, points, out))
    if status == EMSDE_OK and not all_finite(out, count * handle.forward.inputs, 1):
        return EMSDE_NOT_INVERTIBLE
    return status


cdef int api_transform(const emsde_transform *g, int64_t count, const double *x, double *z) noexcept nogil:
    return api_map(<const Handle *>g, False, count, x, z)


cdef int api_inverse(const emsde_transform *g, int64_t count, const double *z, double *x) noexcept nogil:
    return api_map(<const Handle *>g, True, count, z, x)


cdef emsde_api api
api.abi, api.size, api.message, api.release = EMSDE_ABI, sizeof(emsde_api), message, release_handle
api.model_from_python = model_from_python
api.model_from_points, api.model_from_blocks = model_from_points, model_from_blocks
api.dim, api.noise_dim = model_dim, model_noise_dim
api.simulate, api.advance, api.increments = api_simulate, api_advance, api_increments
api.surface_from_python, api.project = surface_from_python, api_project
api.signed_distance, api.normal = api_signed_distance, api_normal
api.transform_from_python, api.transform, api.inverse = transform_from_python, api_transform, api_inverse

_C_API = PyCapsule_New(&api, "emsde._core._C_API", NULL)
