# A tape as a plain function of points. Its rows are ALIVE, the inputs, then the outputs.
#
# From machine/tape: Code, LOAD, SETUP, STEP, Tape
# From machine/machine: ALIVE, Machine, row, scatter, start_machine
# From machine/interpreter: run_section

ctypedef struct Mapping:
    const Code *code
    int64_t inputs
    int64_t outputs


cdef Status start_mapping(Machine *machine, const Mapping *mapping, int64_t count, Arena *arena) noexcept nogil:
    cdef int64_t lane, most = 4096 if mapping.code.callback_count and mapping.code.rows < 1024 else BLOCK_LANES
    if start_machine(machine, mapping.code, NULL, min(count, most), arena) != OK:
        return OUT_OF_MEMORY
    for lane in range(machine.lanes):
        row(machine, ALIVE)[lane] = 1
    run_section(machine, SETUP)
    run_section(machine, LOAD)
    machine.lanes = min(count, most)
    return machine.status


cdef Status map_points(const Mapping *mapping, int64_t count, const double *points, double *results) noexcept nogil:
    cdef Arena arena = Arena(NULL, False)
    cdef Machine machine
    cdef int64_t lane, k, first = 0
    machine.status = start_mapping(&machine, mapping, count, &arena) if count > 0 else OK
    while first < count and machine.status == OK:
        machine.lanes = min(machine.lanes, count - first)
        for k in range(mapping.inputs):
            for lane in range(machine.lanes):
                row(&machine, 1 + k)[lane] = points[(first + lane) * mapping.inputs + k]
        run_section(&machine, STEP)
        for k in range(mapping.outputs):
            for lane in range(machine.lanes):
                results[(first + lane) * mapping.outputs + k] = canonical(row(&machine, 1 + mapping.inputs + k)[lane])
        first += machine.lanes
    release(&arena)
    return machine.status


cdef Status map_pairs(
    const Mapping *mapping, const double[:, ::1] points, const double[:, ::1] scalars, double[:, :, ::1] results
) noexcept nogil:
    """Points take the lanes. The section LOAD computes what depends on them alone, once for all rows of scalars."""
    cdef Arena arena = Arena(NULL, False)
    cdef Machine machine
    cdef int64_t lane, k, output, first = 0, count = points.shape[0]
    machine.status = start_mapping(&machine, mapping, count, &arena)
    while first < count and machine.status == OK:
        machine.lanes = min(machine.lanes, count - first)
        for lane in range(machine.lanes):
            scatter(&machine, 1, lane, &points[first + lane, 0], mapping.inputs)
        run_section(&machine, LOAD)
        for k in range(scalars.shape[0]):
            memcpy(machine.memory, &scalars[k, 0], scalars.shape[1] * sizeof(double))
            run_section(&machine, STEP)
            for output in range(mapping.outputs):
                values = row(&machine, 1 + mapping.inputs + output)
                memcpy(&results[k, output, first], values, machine.lanes * sizeof(double))
        first += machine.lanes
    release(&arena)
    return machine.status


cdef class Function:
    """A tape that maps each row of one array to a row of another."""

    cdef Mapping mapping
    cdef readonly Tape tape

    def __cinit__(self, Tape tape not None, int32_t inputs, int32_t outputs):
        require(inputs > 0 and outputs > 0 and 1 + <int64_t>inputs + outputs <= tape.code.rows, "too few rows")
        self.tape = tape
        self.mapping = Mapping(&tape.code, inputs, outputs)

    def __reduce__(self):
        return Function, (self.tape, self.mapping.inputs, self.mapping.outputs)

    def __call__(self, const double[:, ::1] points not None, double[:, ::1] results not None):
        cdef Status status = OK
        require(points.shape[1] == self.mapping.inputs, "points of the wrong shape")
        require(results.shape[0] == points.shape[0] and results.shape[1] == self.mapping.outputs, "a wrong output")
        if points.shape[0] > 0:
            with nogil:
                status = map_points(&self.mapping, points.shape[0], &points[0, 0], &results[0, 0])
        raise_for(status)

    def on_pairs(
        self, const double[:, ::1] points not None, const double[:, ::1] scalars not None,
        double[:, :, ::1] results not None,
    ):
        """Each row of `scalars` fills the tape's first scalars in turn. The results are (rows, outputs, points)."""
        cdef Status status
        require(points.shape[0] > 0 and points.shape[1] == self.mapping.inputs, "points of the wrong shape")
        require(0 < scalars.shape[1] <= self.mapping.code.scalar_count, "too many scalars")
        require(results.shape[0] == scalars.shape[0] and results.shape[1] == self.mapping.outputs, "a wrong output")
        require(results.shape[2] == points.shape[0], "a wrong output")
        with nogil:
            status = map_pairs(&self.mapping, points, scalars, results)
        raise_for(status)
