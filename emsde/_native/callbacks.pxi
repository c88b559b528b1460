# Calls out of a tape, to Python or to compiled code. The inputs are rows of times, coordinates and parameters.

ctypedef int (*PointFunction)(double, const double *, double *, void *) noexcept nogil
ctypedef void (*PointProcedure)(double, const double *, double *, void *) noexcept nogil
ctypedef int (*BlockFunction)(int64_t, const double *, const double *, double *, void *) noexcept nogil
ctypedef void (*BlockProcedure)(int64_t, const double *, const double *, double *, void *) noexcept nogil
ctypedef double (*ScalarFunction)(double, double) noexcept nogil
ctypedef int (*PythonCall)(const Callback *, int64_t, int64_t, double *, double *) noexcept nogil


cdef int call_python(
    const Callback *callback, int64_t count, int64_t stride, double *inputs, double *outputs
) except -1 with gil:
    (<object>callback.function)(
        count,
        PyMemoryView_FromMemory(<char *>inputs, callback.inputs * stride * sizeof(double), PyBUF_WRITE),
        PyMemoryView_FromMemory(<char *>outputs, callback.outputs * stride * sizeof(double), PyBUF_WRITE),
    )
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
    machine.status = invoke(callback, count, count, machine.packed, results)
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
    cdef int64_t k, count = list_usable(machine, callback, inputs, outputs)
    if callback.style == PYTHON_BLOCK and count == machine.lanes:
        machine.status = invoke(callback, count, machine.stride, inputs, outputs)
    elif callback.style == PER_POINT or callback.style == SCALAR:
        for k in range(count):
            if machine.status == OK:
                call_lanes(machine, callback, machine.packed_lanes + k, 1, inputs, outputs)
    elif count > 0:
        call_lanes(machine, callback, machine.packed_lanes, count, inputs, outputs)
