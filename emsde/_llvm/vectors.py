"""Writes the body of a pass: the code for one vector of lanes."""

import math
from collections.abc import Iterable, Mapping

from emsde._llvm.arithmetic import Arithmetic, Register
from emsde._llvm.builder import Builder
from emsde._llvm.interleaving import interleaved
from emsde._llvm.rows import Rows, element, written_by
from emsde._program.instructions import Block, Loop, Skip, Statement, Value

# A body of up to this many instructions costs less to run than a branch that is hard to predict.
_CHEAPER_THAN_A_BRANCH = 24


class VectorWriter:
    """`first_lane` and `lanes` are the names of the vector's first lane and of the number in use.

    `moved` gives the rows that stand in for others while lanes are packed. Each value is loaded once, when it is first
    needed. It is stored as soon as it changes, so forgetting its register is always safe.
    """

    def __init__(
        self, builder: Builder, arithmetic: Arithmetic, rows: Rows, moved: Mapping[Value, Value], first_lane: str,
        lanes: str,
    ) -> None:  # fmt: skip
        self._builder, self._arithmetic, self._rows, self._moved = builder, arithmetic, rows, moved
        self._first_lane, self._lanes = first_lane, lanes
        self._base = element(builder, "%rows", first_lane)
        self._registers: dict[Value, Register] = {}

    def statements(self, statements: tuple[Statement, ...]) -> None:
        for statement in statements:
            if isinstance(statement, Block):
                for op, result, operands in interleaved(statement.instructions, self._arithmetic.vectors):
                    self._write(result, self._arithmetic.compute(op, [self._read(value) for value in operands]))
            elif isinstance(statement, Loop):
                self._loop(statement)
            elif isinstance(statement, Skip):
                self._skip(statement)

    def _address(self, value: Value) -> str:
        return element(self._builder, "%scalars" if value.is_scalar else self._base, self._rows.offset(value))

    def _read(self, value: Value) -> Register:
        if value not in self._registers:
            builder, numbers, home = self._builder, self._arithmetic.numbers, self._moved.get(value, value)
            self._rows.loaded.add(home)
            if value.is_scalar:
                name = self._arithmetic.splat("double", builder.value(f"load double, double* {self._address(home)}"))
            else:
                pointer = builder.value(f"bitcast double* {self._address(home)} to {numbers}*")
                name = builder.value(f"load {numbers}, {numbers}* {pointer}, align {self._alignment}")
            self._registers[value] = Register(name)
        return self._registers[value]

    def _write(self, value: Value, register: Register) -> None:
        self._registers[value] = register
        if value.is_temporary:
            return
        builder, numbers, home = self._builder, self._arithmetic.numbers, self._moved.get(value, value)
        first = len(builder.lines)
        pointer = builder.value(f"bitcast double* {self._address(home)} to {numbers}*")
        stored = self._arithmetic.number(register)
        builder.lines.append(f"store {numbers} {stored}, {numbers}* {pointer}, align {self._alignment}")
        # The store is dropped if it turns out that nothing loads this row.
        store = "\n".join(map(str, builder.lines[first:]))
        builder.lines[first:] = [lambda: store if self._rows.must_store(home) else ""]

    @property
    def _alignment(self) -> int:
        return min(8 * self._arithmetic.width, 64)

    def _any(self, condition: Value) -> str:
        """Whether the condition holds in a lane that is in use. The others hold leftovers, and are shifted out."""
        builder, arithmetic, width = self._builder, self._arithmetic, self._arithmetic.width
        mask = arithmetic.mask(self._read(condition))
        bits = builder.value(f"bitcast {arithmetic.masks} {mask} to i{width}")
        left = builder.value(f"sub i64 {self._lanes}, {self._first_lane}")
        in_use = builder.intrinsic("umin.i64", "i64", left, str(width))
        widened = builder.value(f"zext i{width} {bits} to i64")
        kept = builder.value(f"shl i64 {widened}, {builder.value(f'sub i64 64, {in_use}')}")
        return builder.value(f"icmp ne i64 {kept}, 0")

    def _numbers_of(self, values: Iterable[Value]) -> list[str]:
        return [self._arithmetic.number(self._read(value)) for value in values]

    def _held_and_changed(self, body: tuple[Statement, ...]) -> list[Value]:
        return [value for value in dict.fromkeys(written_by(body)) if value in self._registers]

    def _skip(self, skip: Skip) -> None:
        if _length(skip.body) <= _CHEAPER_THAN_A_BRANCH:
            self.statements(skip.body)
            return
        builder, test = self._builder, self._any(skip.condition)
        changed, outside = self._held_and_changed(skip.body), dict(self._registers)
        olds, before = self._numbers_of(changed), builder.block
        with builder.when(test):
            self.statements(skip.body)
            news, inside = self._numbers_of(changed), builder.block
        self._registers = outside
        for value, old, new in zip(changed, olds, news, strict=True):
            outside[value] = Register(builder.value(self._phi(old, before, new, inside)))

    def _loop(self, loop: Loop) -> None:
        builder, changed = self._builder, self._held_and_changed(loop.body)
        olds, before = self._numbers_of(changed), builder.block
        head, body, after = builder.label(), builder.label(), builder.label()
        builder.jump(head)
        builder.enter(head)
        turn, names, place_of_phis = builder.name(), [builder.name() for _ in changed], len(builder.lines)
        self._registers |= zip(changed, map(Register, names), strict=True)
        has_turns = builder.value(f"icmp slt i64 {turn}, {loop.limit}")
        builder.branch(builder.value(f"and i1 {has_turns}, {self._any(loop.running)}"), body, after)
        at_head = dict(self._registers)

        builder.enter(body)
        self.statements(loop.body)
        news, next_turn = self._numbers_of(changed), builder.value(f"add i64 {turn}, 1")
        phis = [f"{turn} = phi i64 [0, %{before}], [{next_turn}, %{builder.block}]"]
        for name, old, new in zip(names, olds, news, strict=True):
            phis.append(f"{name} = {self._phi(old, before, new, builder.block)}")
        builder.lines[place_of_phis:place_of_phis] = phis
        builder.jump(head)
        builder.enter(after)
        self._registers = at_head

    def _phi(self, old: str, before: str, new: str, inside: str) -> str:
        return f"phi {self._arithmetic.numbers} [{old}, %{before}], [{new}, %{inside}]"


def _length(statements: tuple[Statement, ...]) -> float:
    """The number of instructions, or infinity if there is a branch among the statements."""
    return sum(len(statement.instructions) if isinstance(statement, Block) else math.inf for statement in statements)
