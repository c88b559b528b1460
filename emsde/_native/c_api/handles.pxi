# The C API's handles: made from Python objects, or from the host's function pointers.
#
# From machine/tape: CallStyle, Callback, Code, PER_BLOCK, PER_POINT, SECTION_COUNT, STEP
# From machine/machine_code: Compiled, MachineCode
# From geometry/shapes: Shape
# From geometry/surfaces: Locator
# From geometry/tubes: TubeMap, Tubes
# From loops/job: CARRIED, Layout, SCALAR_LENGTH, SCALAR_NOW, SHARED
# From loops/simulation: BATCH_PATHS, Stepper

cdef enum:
    MAX_HOST_DIM = 1000

ctypedef struct Handle:
    void *owner  # This keeps alive the Python objects that the other fields point into. It may be NULL.
    Arena arena
    Layout layout
    const Compiled *compiled
    const double *shared
    int halvings
    Code code
    Shape shape
    Tubes tubes

# Set by emsde._embedding, which knows the Python classes.
UNPACKERS = {}


cdef int hand_over(const Handle *filled, owner, void **out) except EMSDE_PYTHON_ERROR:
    require(out != NULL, "no place for the handle")
    cdef Handle *handle = <Handle *>calloc(1, sizeof(Handle))
    raise_for(OUT_OF_MEMORY if handle == NULL else OK)
    handle[0] = filled[0]
    handle.owner, handle.arena = <void *>owner, Arena(NULL, False)
    Py_INCREF(owner)
    out[0] = handle
    return EMSDE_OK


cdef object or_none(PyObject *pointer):
    return None if pointer == NULL else <object>pointer


cdef int stopped_model_from_python(
    PyObject *model, PyObject *scheme, PyObject *params, PyObject *stop, emsde_model **out
) except EMSDE_PYTHON_ERROR:
    cdef Handle handle
    cdef Stepper stepper
    cdef const double[::1] shared
    cdef MachineCode code
    owner = stepper, code, shared, halvings = UNPACKERS["model"](
        or_none(model), or_none(scheme), or_none(params), or_none(stop)
    )
    handle.compiled = stepper.fitting(code, BATCH_PATHS)
    handle.layout, handle.shared, handle.halvings = stepper.layout, &shared[0], halvings
    return hand_over(&handle, owner, <void **>out)


cdef int model_from_python(
    PyObject *model, PyObject *scheme, PyObject *params, emsde_model **out
) except EMSDE_PYTHON_ERROR:
    return stopped_model_from_python(model, scheme, params, NULL, out)


cdef int surface_from_python(PyObject *surface, emsde_surface **out) except EMSDE_PYTHON_ERROR:
    cdef Handle handle
    cdef Locator locator = UNPACKERS["surface"](or_none(surface))
    handle.shape = locator.shape
    return hand_over(&handle, locator, <void **>out)


cdef int transform_from_python(PyObject *transform, emsde_transform **out) except EMSDE_PYTHON_ERROR:
    cdef Handle handle
    cdef TubeMap g = UNPACKERS["transform"](or_none(transform))
    handle.tubes = g.tubes
    return hand_over(&handle, g, <void **>out)


cdef void release_handle(void *pointer) noexcept nogil:
    cdef Handle *handle = <Handle *>pointer
    if handle == NULL:
        return
    if handle.owner != NULL:
        with gil:
            Py_DECREF(<object>handle.owner)
    release(&handle.arena)
    free(handle)


cdef inline void emit(Code *code, int opcode, int64_t a=0, int64_t b=0, int64_t c=0) noexcept nogil:
    cdef Instruction *instruction = <Instruction *>&code.instructions[code.length]
    instruction.opcode = opcode
    instruction.operand[0], instruction.operand[1], instruction.operand[2] = <int32_t>a, <int32_t>b, <int32_t>c
    code.length += 1


cdef void write_host_euler(Code *code, int64_t dim, int64_t noises) noexcept nogil:
    """The one tape that is written here and not in Python, since the host may not hold the GIL."""
    cdef int64_t i, j, dw = CARRIED + dim, arguments = dw + 2 * noises + dim
    cdef int64_t drift = arguments + 1 + dim, diffusion = drift + dim
    code.rows = diffusion + dim * noises
    for i in range(<int>SECTION_COUNT):
        code.entry[i] = 0 if i == STEP else -1
    emit(code, OP_on_rows)
    for i in range(1 + dim):
        emit(code, OP_load if i else OP_load_scalar, CARRIED + i - 1 if i else <int64_t>SCALAR_NOW)
        emit(code, OP_store, arguments + i)
    emit(code, OP_call, arguments, drift, 0)
    emit(code, OP_call, arguments, diffusion, 1)
    emit(code, OP_on_rows)
    for i in range(dim):
        emit(code, OP_load, CARRIED + i)
        emit(code, OP_add_product_scalar, SCALAR_LENGTH, drift + i)
        for j in range(noises):
            emit(code, OP_add_product, diffusion + i * noises + j, dw + j)
        emit(code, OP_store, CARRIED + i)
    emit(code, OP_end)


cdef int host_model(
    CallStyle style, int64_t dim, int64_t noises, void *drift, void *diffusion, void *data, emsde_model **out
) noexcept nogil:
    cdef int64_t j
    if drift == NULL or diffusion == NULL or out == NULL:
        return EMSDE_NULL_ARGUMENT
    if not (0 < dim <= MAX_HOST_DIM and 0 < noises <= MAX_HOST_DIM):
        return EMSDE_BAD_SIZE
    cdef Handle *handle = <Handle *>calloc(1, sizeof(Handle))
    if handle == NULL:
        return EMSDE_OUT_OF_MEMORY
    cdef Code *code = &handle.code
    cdef int64_t *components = <int64_t *>take(&handle.arena, noises, sizeof(int64_t))
    code.instructions = <Instruction *>take(&handle.arena, dim * (noises + 5) + 7, sizeof(Instruction))
    code.scalars, code.scalar_count = numbers(&handle.arena, SHARED), SHARED
    code.callbacks, code.callback_count = <Callback *>take(&handle.arena, 2, sizeof(Callback)), 2
    if handle.arena.exhausted:
        release_handle(handle)
        return EMSDE_OUT_OF_MEMORY
    code.callbacks[0] = Callback(style, True, drift, data, 1 + dim, dim)
    code.callbacks[1] = Callback(style, True, diffusion, data, 1 + dim, dim * noises)
    write_host_euler(code, dim, noises)
    for j in range(noises):
        components[j] = j
    handle.layout = Layout(code, dim, dim, 0, 0, noises, noises, components, BLOCK_LANES, False, 0, NULL)
    out[0] = <emsde_model *>handle
    return EMSDE_OK


cdef int model_from_points(
    int64_t dim, int64_t noises, emsde_point_function drift, emsde_point_function diffusion, void *data,
    emsde_model **out,
) noexcept nogil:
    return host_model(PER_POINT, dim, noises, <void *>drift, <void *>diffusion, data, out)


cdef int model_from_blocks(
    int64_t dim, int64_t noises, emsde_block_function drift, emsde_block_function diffusion, void *data,
    emsde_model **out,
) noexcept nogil:
    return host_model(PER_BLOCK, dim, noises, <void *>drift, <void *>diffusion, data, out)
