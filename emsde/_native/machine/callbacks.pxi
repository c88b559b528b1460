# Calls out of a tape, to Python or to compiled code. The inputs are rows of times, coordinates and parameters.
#
# From machine/tape: Callback, PER_POINT, PYTHON_BLOCK, SCALAR
# From machine/machine: ALIVE, Machine, row

ctypedef int (*PointFunction)(double, const double *, double *, void *) noexcept nogil
ctypedef void (*PointProcedure)(double, const double *, double *, void *) noexcept nogil
ctypedef int (*BlockFunction)(int64_t, const double *, const double *, double *, void *) noexcept nogil
ctypedef void (*BlockProcedure)(int64_t, const double *, const double *, double *, void *) noexcept nogil
ctypedef double (*ScalarFunction)(double, double) noexcept nogil
ctypedef int (*PythonCall)(const Callback *, int64_t, int64_t, double *, double *) noexcept nogil


cdef extern from *:
    """
    #ifdef _MSC_VER
    static __declspec(thread) void *emsde_calling_machine;
    #else
    static _Thread_local void *emsde_calling_machine;
    #endif
    """
    # The machine whose compiled callback is running on this thread, or NULL.
    void *calling_machine "emsde_calling_machine"


def fail_running_callback():
    """Ends the run whose compiled callback is running on this thread. It returns whether there is such a run."""
    if calling_machine != NULL:
        (<Machine *>calling_machine).status = CALLBACK_FAILED
    return calling_machine != NULL


cdef void copy_rows(
    double *target, int64_t target_stride, const double *source, int64_t source_stride, int64_t rows, int64_t count
) noexcept nogil:
    cdef int64_t k
    for k in range(rows):
        memcpy(target + k * target_stride, source + k * source_stride, count * sizeof(double))


cdef int call_python(
    const Callback *callback, int64_t count, int64_t stride, double *inputs, double *outputs
) except -1 with gil:
    """Python gets a copy that it owns, because a traceback or the function itself may keep it after the run."""
    given = PyByteArray_FromStringAndSize(NULL, callback.inputs * count * sizeof(double))
    copy_rows(<double *>PyByteArray_AsString(given), count, inputs, stride, callback.inputs, count)
    cdef const double[:, ::1] values = (<object>callback.function)(count, given)
    require(values.shape[0] == callback.outputs and values.shape[1] == count, "a callback's values in a wrong shape")
    copy_rows(outputs, stride, &values[0, 0], count, callback.outputs, count)
    return 0


cdef Status invoke(
    const Callback *callback, int64_t count, int64_t stride, double *inputs, double *outputs
) noexcept nogil:
    """Only Python takes a stride other than `count`."""
    cdef int failed = 0
    if callback.style == PYTHON_BLOCK:
        # The cast hides the exception from Cython, so it stays set on this thread until `raise_for` finds it.
        return PYTHON_RAISED if (<PythonCall>call_python)(callback, count, stride, inputs, outputs) else OK
    memset(outputs, 0, callback.outputs * count * sizeof(double))
    if callback.style == SCALAR:
        outputs[0] = (<ScalarFunction>callback.function)(inputs[0], inputs[1])
    elif callback.style == PER_POINT and callback.returns_status:
        failed = (<PointFunction>callback.function)(inputs[0], inputs + 1, outputs, callback.data)
    elif callback.style == PER_POINT:
        (<PointProcedure>callback.function)(inputs[0], inputs + 1, outputs, callback.data)
    elif callback.returns_status:
        failed = (<BlockFunction>callback.function)(count, inputs, inputs + count, outputs, callback.data)
    else:
        (<BlockProcedure>callback.function)(count, inputs, inputs + count, outputs, callback.data)
    return CALLBACK_FAILED if failed else OK


cdef void call_lanes(
    Machine *machine, const Callback *callback, const int64_t *lanes, int64_t count, double *inputs, double *outputs
) noexcept nogil:
    cdef double *results = machine.packed + callback.inputs * count
    cdef int64_t k, i
    for k in range(callback.inputs):
        for i in range(count):
            machine.packed[k * count + i] = inputs[k * machine.stride + lanes[i]]
    # The callback may have set the machine's status itself, through `fail_running_callback`.
    cdef Status status = invoke(callback, count, count, machine.packed, results)
    if status != OK:
        machine.status = status
    for k in range(callback.outputs):
        for i in range(count):
            outputs[k * machine.stride + lanes[i]] = results[k * count + i]


cdef int64_t list_usable(Machine *machine, const Callback *callback, double *inputs, double *outputs) noexcept nogil:
    """Foreign code sees only live, finite states. The other lanes get NaN."""
    cdef int64_t lane, k, count = simd.nonzero(row(machine, ALIVE), machine.lanes, machine.packed_lanes)
    cdef bint are_all_usable = count == machine.lanes
    for k in range(callback.inputs):
        are_all_usable = are_all_usable and all_finite(inputs + k * machine.stride, count, 1)
    if are_all_usable:
        return count
    count = 0
    for lane in range(machine.lanes):
        if row(machine, ALIVE)[lane] != 0 and all_finite(inputs + lane, callback.inputs, machine.stride):
            machine.packed_lanes[count] = lane
            count += 1
        else:
            for k in range(callback.outputs):
                outputs[k * machine.stride + lane] = NAN
    return count


cdef void call(Machine *machine, const Callback *callback, double *inputs, double *outputs) noexcept nogil:
    global calling_machine
    cdef int64_t k, count = list_usable(machine, callback, inputs, outputs)
    cdef void *outer_machine = calling_machine
    calling_machine = NULL if callback.style == PYTHON_BLOCK else <void *>machine
    if callback.style == PYTHON_BLOCK and count == machine.lanes:
        machine.status = invoke(callback, count, machine.stride, inputs, outputs)
    elif callback.style == PER_POINT or callback.style == SCALAR:
        for k in range(count):
            if machine.status == OK:
                call_lanes(machine, callback, machine.packed_lanes + k, 1, inputs, outputs)
    elif count > 0:
        call_lanes(machine, callback, machine.packed_lanes, count, inputs, outputs)
    calling_machine = outer_machine
