"""Emission: each section that runs at every step becomes one function. `machine_code.pxi` calls them.

The sections that run once for a run or a path stay on the tape. Both back ends keep lasting values in the same places.
"""

from collections.abc import Sequence
from typing import NamedTuple

from emsde import _core
from emsde._llvm.arithmetic import Arithmetic, inline_operations
from emsde._llvm.builder import Builder
from emsde._llvm.passes import Apply, Grouping, Pass
from emsde._llvm.rows import Rows, element, written_by
from emsde._llvm.target import Target
from emsde._llvm.vectors import VectorWriter
from emsde._program.instructions import Call, Draw, Loop, Pack, Program, Skip, Statement, Value, length_of

COMPILED_SECTIONS = ("choose", "step", "partial")

# Up to this length, a pass takes two vectors at a time, so that one computes while the other waits for a result.
# A longer program would then overflow the cache of instructions.
_LONGEST_TO_UNROLL = 1500

_SERVICE = "i64 (i8*, i64, i64, i64, i64, i64, i64)"
_PARAMETERS = f"i8* %machine, {_SERVICE}* %serve, double* noalias %scalars, double* %rows, i64* %chosen, i64 %lanes"


class Assembly(NamedTuple):
    """A module with a function for each of `sections`. It needs `rows` rows that lie `stride` doubles apart."""

    text: str
    sections: tuple[str, ...]
    rows: int
    stride: int


def emit_assembly(program: Program, tape_rows: int, target: Target, lanes: int) -> Assembly:
    """The code is for blocks of up to `lanes` lanes. For a single lane it is scalar code."""
    rows, declarations = Rows(tape_rows, program.public_rows, _core.stride_for(lanes)), set[str]()
    is_short = sum(map(length_of, program.sections.values())) <= _LONGEST_TO_UNROLL
    width = 1 if lanes == 1 else target.width * (2 if is_short else 1)
    builders = {name: Builder(declarations) for name in COMPILED_SECTIONS if name in program.sections}
    for name, builder in builders.items():
        _SectionWriter(builder, rows, target, width).statements(program.sections[name])
    functions = [
        f"define void @{name}({_PARAMETERS}) nounwind {{\n{builder.text()}\nret void\n}}"
        for name, builder in builders.items()
    ]
    return Assembly("\n".join([*functions, *sorted(declarations)]), tuple(builders), rows.count, rows.stride)


class _SectionWriter:
    def __init__(self, builder: Builder, rows: Rows, target: Target, width: int) -> None:
        self._builder, self._rows = builder, rows
        self._on_rows, self._on_scalars = Arithmetic(builder, target, width), Arithmetic(builder, target, 1)
        self._grouping = Grouping(inline_operations(target), rows.new)
        # `_lanes` names the number of lanes in use. While lanes are packed, `_moved` maps each row to its packed copy.
        self._lanes, self._moved = "%lanes", dict[Value, Value]()

    def statements(self, statements: tuple[Statement, ...]) -> None:
        if self._on_rows.width == 1:
            statements = tuple(Skip(one.condition, one.body) if isinstance(one, Pack) else one for one in statements)
        for part in self._grouping.group(statements):
            match part:
                case Pass():
                    self._pass(part)
                case Apply(op, values, operand, is_on_rows):
                    lanes = self._lanes if is_on_rows else "1"
                    self._serve(op, self._offset(values), self._offset(operand), operand.length, lanes)
                case Skip():
                    with self._builder.when(self._holds_anywhere(part.condition)):
                        self.statements(part.body)
                case Loop():
                    self._loop(part)
                case Pack():
                    self._pack(part)
                case Call():
                    self._call(part)
                case Draw(result, (law, number), mask):
                    self._serve(law, self._offset(result), self._offset(mask), number)

    def _offset(self, value: Value) -> int:
        """The place of a value that the core reads."""
        home = self._moved.get(value, value)
        self._rows.loaded.add(home)
        return self._rows.offset(home)

    def _serve(self, op: str, a: int, b: int = 0, c: int = 0, lanes: str | None = None) -> str:
        """Has the core carry out one of the tape's instructions."""
        arguments = [_core.OPCODES[op], a, b, c, lanes or self._lanes, int(bool(self._moved))]
        return self._builder.value(f"call i64 %serve(i8* %machine, {', '.join(f'i64 {one}' for one in arguments)})")

    def _is_not_zero(self, integer: str) -> str:
        return self._builder.value(f"icmp ne i64 {integer}, 0")

    def _holds_anywhere(self, condition: Value) -> str:
        builder = self._builder
        if not (condition.is_scalar or self._on_rows.width == 1):
            return self._is_not_zero(self._serve("skip_if_none", self._offset(condition)))
        address = element(builder, "%scalars" if condition.is_scalar else "%rows", self._offset(condition))
        return builder.value(f"fcmp une double {builder.value(f'load double, double* {address}')}, 0.0")

    def _pass(self, part: Pass) -> None:
        arithmetic = self._on_rows if part.is_on_rows else self._on_scalars
        if arithmetic.width == 1:
            VectorWriter(self._builder, arithmetic, self._rows, self._moved, "0", "1").statements(part.statements)
            return
        with self._builder.counting(self._lanes, arithmetic.width) as lane:
            writer = VectorWriter(self._builder, arithmetic, self._rows, self._moved, lane, self._lanes)
            writer.statements(part.statements)

    def _loop(self, loop: Loop) -> None:
        builder, body, after = self._builder, self._builder.label(), self._builder.label()
        with builder.counting(loop.limit):
            builder.branch(self._holds_anywhere(loop.running), body, after)
            builder.enter(body)
            self.statements(loop.body)
        builder.jump(after)
        builder.enter(after)

    def _call(self, call: Call) -> None:
        for k in range(call.input_count):
            self._rows.loaded.add(call.inputs._replace(place=call.inputs.place + k))
        has_failed = self._serve("call", self._offset(call.inputs), self._offset(call.outputs), call.callback)
        with self._builder.when(self._is_not_zero(has_failed)):
            self._builder.lines.append("ret void")
            self._builder.enter(self._builder.label())

    def _pack(self, pack: Pack) -> None:
        """Copies the chosen lanes to the front of other rows, runs the body there, and copies back what it changed."""
        count = self._serve("pack", self._offset(pack.condition))
        with self._builder.when(self._is_not_zero(count)):
            self._lanes, self._moved = count, {row: self._rows.new() for row in pack.rows}
            self._copy_lanes(pack.rows, is_back=False)
            self.statements(pack.body)
            self._copy_lanes([row for row in dict.fromkeys(written_by(pack.body)) if row in self._moved], is_back=True)
            self._lanes, self._moved = "%lanes", {}

    def _copy_lanes(self, values: Sequence[Value], is_back: bool) -> None:
        builder = self._builder
        with builder.counting(self._lanes) as packed_lane:
            place = builder.value(f"getelementptr inbounds i64, i64* %chosen, i64 {packed_lane}")
            homes = element(builder, "%rows", builder.value(f"load i64, i64* {place}"))
            packed = element(builder, "%rows", packed_lane)
            for value in values:
                ends = [(homes, value), (packed, self._moved[value])]
                (source, row), (target, other_row) = ends[::-1] if is_back else ends
                self._rows.loaded.add(row)
                number = builder.value(f"load double, double* {element(builder, source, self._rows.offset(row))}")
                address = element(builder, target, self._rows.offset(other_row))
                builder.lines.append(f"store double {number}, double* {address}")
