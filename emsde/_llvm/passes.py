"""Groups a section's statements into passes. A pass goes over the lanes once, and keeps its values in registers.

A pass ends where the core has to work on whole rows: to draw numbers, to call back, or to apply a long function such
as `exp`. Those functions are the tape's own, so there is one copy of their mathematics. A condition or a loop that
needs nothing from the core stays within its pass, and is decided for each vector.
"""

from collections.abc import Callable, Collection, Iterator
from itertools import accumulate
from typing import NamedTuple, cast

from emsde._program.instructions import FREE, IN_TIME, LOOK_UPS, Block, Instruction, Loop, Skip, Statement, Value


class Pass(NamedTuple):
    """Blocks, conditions and loops, which are either all on rows or all on scalars."""

    statements: tuple[Statement, ...]
    is_on_rows: bool


class Apply(NamedTuple):
    """The core replaces the row `values` by a function of it. `operand` is a second row, or a table."""

    op: str
    values: Value
    operand: Value
    is_on_rows: bool


class Grouping:
    """`inline` names the operations that a pass can do. `new_row` gives a row that nothing else uses."""

    def __init__(self, inline: Collection[str], new_row: Callable[[], Value]) -> None:
        self._inline, self._new_row = inline, new_row
        self._free_rows: dict[int, list[Value]] = {FREE: [], IN_TIME: []}

    def group(self, statements: tuple[Statement, ...]) -> list[Pass | Apply | Statement]:
        """Puts every block into a pass. The bodies of statements that do not fit a pass are left ungrouped."""
        done: list[Pass | Apply | Statement] = []
        open_pass: list[Statement] = []

        def close_pass() -> None:
            if open_pass:
                done.append(Pass(tuple(open_pass), is_on_rows=True))
                open_pass.clear()

        for statement in statements:
            if not (isinstance(statement, Block) or self._fits_a_pass(statement)):
                close_pass()
                done.append(statement)
                continue
            # Functions of the time alone read no row, so they can go before the pass that is still open.
            for block in _time_blocks((statement,)):
                done += [Pass((part,), False) if isinstance(part, Block) else part for part in self._split(block)]
            for on_rows in _without_time_blocks((statement,)):
                parts = self._split(on_rows) if isinstance(on_rows, Block) else [on_rows]
                for part in parts:
                    if isinstance(part, Apply):
                        close_pass()
                        done.append(part)
                    else:
                        open_pass.append(part)
        close_pass()
        return done

    def _fits_a_pass(self, statement: Statement) -> bool:
        if isinstance(statement, Block):
            return statement.rate == IN_TIME or all(line.op in self._inline for line in statement.instructions)
        is_per_lane = isinstance(statement, Loop) or (isinstance(statement, Skip) and not statement.condition.is_scalar)
        return is_per_lane and all(map(self._fits_a_pass, cast(Skip | Loop, statement).body))

    def _split(self, block: Block) -> list[Block | Apply]:
        """Cuts a block at its long functions. A temporary that is needed after a cut waits in a row."""
        cuts = accumulate(line.op not in self._inline for line in block.instructions)
        part_of = {line.result: part for line, part in zip(block.instructions, cuts, strict=True)}
        last_use, crossing, part = dict[Value, int](), set[Value](), 0
        for at, (op, _, operands) in enumerate(block.instructions):
            last_use |= dict.fromkeys(operands, at)
            crossing |= {value for value in operands if value.is_temporary and part_of[value] < part}
            part += op not in self._inline

        free, rows = self._free_rows[block.rate], dict[Value, Value]()
        parts: list[Block | Apply] = []
        lines: list[Instruction] = []

        def in_new_row(value: Value) -> Value:
            row = free.pop() if free else self._new_row()
            lines.append(Instruction("copy", row, (value,)))
            return row

        for at, (op, result, operands) in enumerate(block.instructions):
            first, *others = (rows.get(value, value) for value in operands)
            if op in self._inline:
                lines.append(Instruction(op, result, (first, *others)))
                if result in crossing:
                    rows[result] = in_new_row(result)
            else:
                rows[result] = second = in_new_row(first)
                if others:
                    second = others[0] if op in LOOK_UPS else in_new_row(others[0])
                parts += [Block(block.rate, tuple(lines)), Apply(op, rows[result], second, block.rate == FREE)]
                lines.clear()
                if others and op not in LOOK_UPS:
                    free.append(second)
            free += [rows.pop(value) for value in dict.fromkeys(operands) if value in rows and last_use[value] == at]
        return [*parts, Block(block.rate, tuple(lines))]


def _time_blocks(statements: tuple[Statement, ...]) -> Iterator[Block]:
    for statement in statements:
        if isinstance(statement, Skip | Loop):
            yield from _time_blocks(statement.body)
        elif isinstance(statement, Block) and statement.rate == IN_TIME:
            yield statement


def _without_time_blocks(statements: tuple[Statement, ...]) -> tuple[Statement, ...]:
    kept: list[Statement] = []
    for statement in statements:
        if isinstance(statement, Skip | Loop):
            kept.append(statement._replace(body=_without_time_blocks(statement.body)))
        elif not (isinstance(statement, Block) and statement.rate == IN_TIME):
            kept.append(statement)
    return tuple(kept)
