"""Emission: a program's statements become one flat list of opcodes with jumps. `primitives.h` lists the opcodes."""

import numpy as np

from emsde import _core
from emsde._program.instructions import FIXED, FREE, IN_LANES, Block, Call, Loop, Pack, Program, Skip, Statement, Value
from emsde._tape.accumulator import accumulator_code
from emsde._tape.allocation import Memory, Placed

MAX_INSTRUCTIONS = 2_000_000


def emit_tape(program: Program) -> _core.Tape:
    emitter, entries = _Emitter(program), {}
    # "load" comes last, because it fills the rows of constants that the other sections ask for.
    for name in sorted(program.sections, key=lambda name: name == "load"):
        entries[name] = len(emitter.code)
        emitter.statements(program.sections[name])
        if name == "load":
            emitter.fill_constant_rows()
        emitter.steer("end")
    table = [[_core.OPCODES[opcode], *operands, 0, 0, 0][:4] for opcode, operands in emitter.code]
    # The core reads a whole vector from a scalar's place, so the last one needs room after it.
    scalars = np.zeros(emitter.scalars.size + _core.SCALAR_ROOM)
    scalars[: len(program.scalars)] = program.scalars
    return _core.Tape(np.array(table, np.int32), scalars, emitter.rows.size, entries, program.callbacks)


class _Emitter:
    def __init__(self, program: Program) -> None:
        self.code: list[Placed] = []
        self.rows = Memory(program.rows)
        self.scalars = Memory(len(program.scalars))
        self._zero = self.scalars.reserve()
        self._constant_rows: dict[Value, Value] = {}
        self._is_on_rows = False

    def steer(self, opcode: str, *operands: int) -> list[int]:
        """Appends an instruction that is not arithmetic. A jump's target is added to the returned operands later."""
        self.code.append((opcode, list(operands)))
        self._is_on_rows = False
        return self.code[-1][1]

    def statements(self, statements: tuple[Statement, ...]) -> None:
        for statement in statements:
            if isinstance(statement, Block):
                self._block(statement)
            elif isinstance(statement, Skip):
                opcode = "skip_if_zero" if statement.condition.is_scalar else "skip_if_none"
                skip = self.steer(opcode, statement.condition.place)
                self.statements(statement.body)
                self._land(skip)
            elif isinstance(statement, Pack):
                self._pack(statement)
            elif isinstance(statement, Loop):
                self._loop(statement)
            elif isinstance(statement, Call):
                self.steer("call", statement.inputs.place, statement.outputs.place, statement.callback)
            else:
                law, number = statement.stream
                self.steer(law, statement.result.place, statement.mask.place, number)

    def fill_constant_rows(self) -> None:
        self._enter_rows()
        for scalar, row in self._constant_rows.items():
            self.code += [("load_scalar", [scalar.place]), ("store", [row.place])]

    def _land(self, jump: list[int]) -> None:
        """Makes the jump lead to the next instruction, which must then start a new segment."""
        jump.append(len(self.code))
        self._is_on_rows = False

    def _enter_rows(self) -> None:
        # One pass over the lanes serves consecutive blocks.
        if not self._is_on_rows:
            self.steer("on_rows")
            self._is_on_rows = True

    def _constant_row(self, scalar: Value) -> Value | None:
        if scalar.rate != FIXED:
            return None
        if scalar not in self._constant_rows:
            self._constant_rows[scalar] = Value(IN_LANES, self.rows.reserve())
        return self._constant_rows[scalar]

    def _block(self, block: Block) -> None:
        # The rows of constants are filled at the end of "load", so only a block of rate FREE may use them.
        code = accumulator_code(block, self._constant_row if block.rate == FREE else lambda scalar: None)
        if block.rate >= IN_LANES:
            self._enter_rows()
            self.code += self.rows.allocate(code)
        else:
            self.steer("on_scalars")
            self.code += self.scalars.allocate(code)
        if len(self.code) > MAX_INSTRUCTIONS:
            raise ValueError(
                f"this needs over {MAX_INSTRUCTIONS:,} instructions a step; use a smaller model or Euler()"
            )

    def _pack(self, pack: Pack) -> None:
        skip = self.steer("pack", pack.condition.place)
        for row in pack.rows:
            self.steer("swap_in", row.place)
        self.statements(pack.body)
        for row in pack.rows:
            self.steer("swap_back", row.place)
        self.steer("unpack")
        self._land(skip)

    def _loop(self, loop: Loop) -> None:
        turns = self.scalars.reserve()
        self.steer("on_scalars")
        self.code += [("load", [self._zero]), ("store", [turns])]
        start = len(self.code)
        skip = self.steer("skip_if_none", loop.running.place)
        self.statements(loop.body)
        self.steer("repeat", turns, start, loop.limit)
        self._land(skip)
