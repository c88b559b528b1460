# A tape: instructions, initial scalars and callbacks. It is checked once, here, and then trusted.

cdef enum Section:
    SETUP    # Runs once, for what depends on shared parameters alone.
    LOAD     # Runs when lanes get new paths, for what depends on a path's own parameters.
    BEGIN    # Runs at the start of each path.
    CHOOSE   # Runs before an adaptive step, to say how short that should be.
    STEP
    PARTIAL  # Computes the state part of the way through a step.
    SECTION_COUNT

SECTIONS = ("setup", "load", "begin", "choose", "step", "partial")

cdef enum CallStyle:
    PYTHON_BLOCK, PER_POINT, PER_BLOCK, SCALAR

CALL_STYLES = ("python", "point", "block", "scalar")

# Offsets into a machine's memory are 32-bit.
cdef enum:
    MAX_ROWS = 1 << 22
    MAX_SCALARS = 1 << 27

ctypedef struct Callback:
    CallStyle style
    bint returns_status
    void *function
    void *data
    int64_t inputs
    int64_t outputs

ctypedef struct Code:
    const Instruction *instructions
    int64_t length
    const double *scalars
    int64_t scalar_count
    int64_t rows
    Callback *callbacks
    int64_t callback_count
    int32_t entry[<int>SECTION_COUNT]  # An entry is -1 if the tape has no such section.


cdef bint is_steering(const Code *code, int64_t at) noexcept nogil:
    return 0 <= at < code.length and code.instructions[at].opcode >= OP_end


cdef bint operand_fits(const Code *code, int64_t at, int k, bint on_scalars) noexcept nogil:
    cdef const Instruction *instruction = &code.instructions[at]
    cdef char kind = emsde_signatures[instruction.opcode].operands[k]
    cdef int64_t value = instruction.operand[k]
    if kind == c"j":
        # Only `repeat` jumps back, and it counts its turns.
        return is_steering(code, value) and (value > at or instruction.opcode == OP_repeat)
    if kind == c"s":
        return 0 <= value < code.scalar_count
    if kind == c"n" and (instruction.opcode == OP_search or instruction.opcode == OP_take):
        return 0 < value <= code.scalar_count - instruction.operand[0]
    if kind == c"n":
        return value >= 0
    return 0 <= value <= (code.scalar_count - VECTOR_LANES if on_scalars else code.rows - 1)


cdef bint call_fits(const Code *code, const int32_t *operand) noexcept nogil:
    if operand[2] >= code.callback_count:
        return False
    cdef const Callback *callback = &code.callbacks[operand[2]]
    return callback.inputs <= code.rows - operand[0] and callback.outputs <= code.rows - operand[1]


cdef int check_code(const Code *code) except -1:
    cdef int64_t at
    cdef int k, opcode, segment = OP_end
    require(0 < code.rows <= MAX_ROWS and code.scalar_count <= MAX_SCALARS, "a tape of impossible size")
    require(code.instructions[code.length - 1].opcode == OP_end, "a tape with no end")
    for at in range(code.length):
        opcode = code.instructions[at].opcode
        require(0 <= opcode < OPCODE_COUNT, "an unknown instruction")
        if opcode >= OP_end:
            segment = opcode
        else:
            require(segment == OP_on_rows or segment == OP_on_scalars, "arithmetic outside a segment")
        for k in range(3):
            if k < len(emsde_signatures[opcode].operands):
                require(operand_fits(code, at, k, segment == OP_on_scalars), "an operand out of range")
            else:
                require(code.instructions[at].operand[k] == 0, "a stray operand")
        require(opcode != OP_call or call_fits(code, code.instructions[at].operand), "a call out of range")
    for k in range(<int>SECTION_COUNT):
        require(code.entry[k] == -1 or is_steering(code, code.entry[k]), "an entry point out of range")
    return 0


cdef Callback read_callback(source) except *:
    cdef Callback callback
    callback.style = CALL_STYLES.index(source.style)
    callback.inputs, callback.outputs = source.inputs, source.outputs
    callback.returns_status, callback.function, callback.data = False, <void *>source, NULL
    if callback.style != PYTHON_BLOCK:
        callback.returns_status = source.returns_status
        callback.function, callback.data = <void *><uintptr_t>source.address, <void *><uintptr_t>source.data
    require(callback.function != NULL and callback.inputs >= 2 and callback.outputs >= 1, "an empty callback")
    return callback


cdef class Tape:
    """Instructions as rows of four int32, with the scalars and callbacks that they refer to."""

    cdef Code code
    cdef Arena arena
    cdef readonly tuple arguments

    def __cinit__(self, instructions, scalars, rows, entries, callbacks):
        cdef const int32_t[:, ::1] table = instructions
        cdef const double[::1] values = scalars
        require(table.shape[0] > 0 and table.shape[1] == 4 and values.shape[0] > 0, "a tape of the wrong shape")
        callbacks = tuple(callbacks)
        self.arguments = (instructions, scalars, rows, entries, callbacks)
        self.code.length, self.code.scalar_count = table.shape[0], values.shape[0]
        self.code.rows, self.code.callback_count = rows, len(callbacks)
        # The arrays are copied, so that nothing can change after the check.
        self.code.instructions = <Instruction *>take(&self.arena, self.code.length, sizeof(Instruction))
        self.code.scalars = numbers(&self.arena, self.code.scalar_count)
        self.code.callbacks = <Callback *>take(&self.arena, self.code.callback_count, sizeof(Callback))
        raise_for(OUT_OF_MEMORY if self.arena.exhausted else OK)
        memcpy(<void *>self.code.instructions, &table[0, 0], self.code.length * sizeof(Instruction))
        memcpy(<void *>self.code.scalars, &values[0], self.code.scalar_count * sizeof(double))
        for k, callback in enumerate(callbacks):
            self.code.callbacks[k] = read_callback(callback)
        for k, section in enumerate(SECTIONS):
            self.code.entry[k] = entries.get(section, -1)
        check_code(&self.code)

    def __dealloc__(self):
        release(&self.arena)

    def __reduce__(self):
        return Tape, self.arguments

    def __len__(self):
        return self.code.length

    @property
    def rows(self):
        return self.code.rows

    @property
    def calls_python(self):
        return any([self.code.callbacks[k].style == PYTHON_BLOCK for k in range(self.code.callback_count)])

    @property
    def calls_compiled(self):
        return any([self.code.callbacks[k].style != PYTHON_BLOCK for k in range(self.code.callback_count)])

    @property
    def packs(self):
        return any([self.code.instructions[k].opcode == OP_pack for k in range(self.code.length)])
