"""Turns procedures into a tape, computing each value no more often than it can change."""

from collections.abc import Mapping
from enum import IntFlag
from typing import Any

import numpy as np

from emsde import _core
from emsde._graph.nodes import ZERO, Node, Vector, make, variable
from emsde._graph.traversal import walk
from emsde._tape.procedure import Assign, Guard, Procedure, Statement
from emsde._tape.selection import Selector, Step

ALIVE = variable("alive")
MAX_INSTRUCTIONS = 2_000_000

# Operands come before a chain of operations, which then stays in the accumulator. Before a chain
# this long they would all be alive at once.
_LONG_CHAIN = 80

_LOOK_UPS = ("search", "take")
_JUMPS = ("skip_if_none", "skip_if_zero", "repeat")

Instruction = list[Any]


class Rate(IntFlag):
    """How a value varies. One that does not vary between lanes lives in a scalar, not a row."""

    FIXED = 0
    IN_TIME = 1
    IN_LANES = 2
    FREE = 3


def _numbers(node: Node) -> Any:
    """What a leaf puts in the scalars."""
    return np.frombuffer(node.value) if node.op == "table" else [node.value] if node.is_constant else []


class _Memory:
    """Rows or scalars. Temporary places are reused."""

    def __init__(self, place_size: int) -> None:
        self.place_size, self.size = place_size, 0
        self.free: list[int] = []

    def reserve(self, size: int | None = None) -> int:
        first = self.size
        self.size += size or self.place_size
        return first

    def borrow(self) -> int:
        return self.free.pop() if self.free else self.reserve()


class _Compiler:
    def __init__(self, rows: Vector, scalars: Vector, fixed: Vector) -> None:
        self.rows, self.scalars = _Memory(1), _Memory(_core.SCALAR_ROOM)
        self.places = {name: self.rows.reserve() for name in rows} | {name: self.scalars.reserve() for name in scalars}
        # Plain ints: flag arithmetic would be most of the compiler's time.
        self.rates = dict.fromkeys(rows, int(Rate.FREE)) | dict.fromkeys(scalars, int(Rate.IN_TIME))
        self.rates |= {name: self.rates[name] & int(Rate.IN_LANES) for name in fixed}
        self.hoisted: dict[int, dict[Node, Node]] = {Rate.FIXED: {}, Rate.IN_TIME: {}, Rate.IN_LANES: {}}
        self.touched: dict[Node, None] = {}
        self.callbacks: list[Any] = []
        self.code: list[Instruction] = []
        self.rows_end = -1  # where the last segment on rows ended, unless something jumps there

    def rate(self, root: Node) -> int:
        if root not in self.rates:
            for node in walk([root], lambda node: () if node in self.rates else node.args):
                if node not in self.rates:
                    self.rates[node] = self._own_rate(node)
        return self.rates[root]

    def _own_rate(self, node: Node) -> int:
        if node.op in ("variable", "call", "exponential", "normal"):
            return int(Rate.FREE)
        rate = int(Rate.IN_LANES if node.op == "spread" else Rate.FIXED)
        for arg in node.args:
            rate |= self.rates[arg]
        return rate

    def is_shared(self, node: Node) -> bool:
        return self.rate(node) < Rate.IN_LANES

    def place(self, node: Node) -> int:
        """The lasting place of a leaf, or of a value that some slower section computes."""
        self.touched[node] = None
        if node not in self.places:
            memory = self.scalars if self.is_shared(node) else self.rows
            self.places[node] = memory.reserve(len(_numbers(node)) or None)
            if node.args:
                self.hoisted[self.rate(node)][node] = node
        return self.places[node]

    def append(self, statements: list[Statement]) -> None:
        for statement in statements:
            if isinstance(statement, Assign):
                self._append_with_time_terms(_Segment(self, statement.values, Rate.FREE).code)
            elif isinstance(statement, Guard) and statement.own_variables is not None:
                self._append_packed(statement.condition, statement.body, statement.own_variables)
            elif isinstance(statement, Guard):
                self._append_guarded(statement.condition, statement.body)
            else:
                turns = self.scalars.reserve()
                self.code += [["on_scalars"], ["load", self.place(ZERO)], ["store", turns]]
                self._append_guarded(
                    statement.running, statement.body, ["repeat", turns, len(self.code), statement.limit]
                )

    def _append_guarded(self, condition: Node, body: list[Statement], *closing: Instruction) -> None:
        skip = ["skip_if_zero" if self.is_shared(condition) else "skip_if_none", self.place(condition)]
        self._append_with_time_terms([skip])
        self.append(body)
        self.code += closing
        skip.append(len(self.code))
        self.rows_end = -1

    def _append_packed(self, condition: Node, body: list[Statement], own_variables: frozenset[Node]) -> None:
        pack, self.touched = ["pack", self.place(condition)], {}
        self.code.append(pack)
        start = len(self.code)
        self.append(body)
        outer = [node for node in self.touched if node not in own_variables]
        rows = [self.places[node] for node in outer if node.op != "spread" and not self.is_shared(node)]
        # The swaps go before the body, which moves its jump targets.
        for instruction in self.code[start:]:
            if instruction[0] in _JUMPS:
                instruction[2] += len(rows)
        self.code[start:start] = [["swap_in", row] for row in rows]
        self.rows_end = -1
        self.code += [*[["swap_back", row] for row in rows], ["unpack"]]
        pack.append(len(self.code))

    def _append_with_time_terms(self, code: list[Instruction]) -> None:
        terms = self.hoisted[Rate.IN_TIME]
        if terms:
            self.code += _Segment(self, terms, Rate.IN_TIME).code
            for term in terms:
                del self.places[term]
            terms.clear()
        # One pass over the lanes can serve two assignments in a row.
        continues = code[0] == ["on_rows"] and self.rows_end == len(self.code)
        self.code += code[continues:]
        self.rows_end = len(self.code) if code[0] == ["on_rows"] else -1
        if len(self.code) > MAX_INSTRUCTIONS:
            raise ValueError(
                f"this needs over {MAX_INSTRUCTIONS:,} instructions a step; use a smaller model or Euler()"
            )

    def finish(self, entries: dict[str, int]) -> _core.Tape:
        for section, rate in (("load", Rate.IN_LANES), ("setup", Rate.FIXED)):
            entries[section] = len(self.code)
            self.code += [*_Segment(self, self.hoisted[rate], rate).code, ["end"]]
        table = [[_core.OPCODES[name], *operands, 0, 0, 0][:4] for name, *operands in self.code]
        scalars = np.zeros(self.scalars.size + _core.SCALAR_ROOM)
        for node, place in self.places.items():
            scalars[place : place + len(_numbers(node))] = _numbers(node)
        return _core.Tape(np.array(table, np.int32), scalars, self.rows.size, entries, self.callbacks)


class _Segment:
    """The code for one simultaneous assignment, covering the nodes of one rate."""

    def __init__(self, compiler: _Compiler, values: Mapping[Node, Node], rate: Rate) -> None:
        self.compiler, self.rate, self.on_rows = compiler, int(rate), rate >= Rate.IN_LANES
        self.memory = compiler.rows if self.on_rows else compiler.scalars
        self.selector = Selector(list(values.values()), self._is_inside, lambda node: compiler.rate(node) < Rate.FREE)
        self.code: list[Instruction] = [["on_rows" if self.on_rows else "on_scalars"]]
        self.temporaries: dict[Node, int] = {}
        self.arguments: dict[tuple[Node, ...], int] = {}
        self.results: dict[Node, int] = {}
        self._emit(self._schedule(values))

    def _is_inside(self, node: Node) -> bool:
        return node.op not in ("constant", "table", "variable") and self.compiler.rate(node) == self.rate

    def _step(self, node: Node) -> Step:
        """On rows, an operand that all lanes share needs a scalar form or a row of copies."""
        opcode, first, operands = self.selector.step(node)
        if not self.on_rows or opcode in _LOOK_UPS:
            return Step(opcode, first, operands)
        is_shared, kept = self.compiler.is_shared, 0
        if f"{opcode}_scalar" in _core.OPCODES and is_shared(operands[0]):
            opcode, kept = f"{opcode}_scalar", 1
        rows = [make("spread", (operand,)) if is_shared(operand) else operand for operand in operands[kept:]]
        return Step(opcode, first, (*operands[:kept], *rows))

    def _schedule(self, values: Mapping[Node, Node]) -> list[tuple[Node, Step]]:
        steps: dict[Node, Step] = {}

        def inputs(node: Node) -> list[Node]:
            if node in steps or not self._is_inside(node):
                return []
            _, first, operands = steps[node] = self._step(node)
            if first is None:
                return list(operands)
            return [first, *operands] if first.height > _LONG_CHAIN else [*operands, first]

        schedule, done = [], set()
        for target, value in values.items():
            fresh = [node for node in walk([value], inputs) if node in steps and node not in done]
            done.update(fresh)
            schedule += [*[(node, steps[node]) for node in fresh], (target, Step("store", value))]
        return schedule

    def _place(self, node: Node) -> int:
        if node.op == "item":
            return self.results[node.args[0]] + node.value
        return self.temporaries[node] if self._is_inside(node) else self.compiler.place(node)

    def _load(self, node: Node) -> None:
        self.code.append(
            ["load_scalar" if self.on_rows and self.compiler.is_shared(node) else "load", self._place(node)]
        )

    def _emit(self, schedule: list[tuple[Node, Step]]) -> None:
        last_read, from_memory, held = {}, set[Node | None](), None
        for at, (node, (opcode, first, operands)) in enumerate(schedule):
            from_memory.update(operands if first is held else (first, *operands))
            last_read.update(dict.fromkeys((first, *operands), at))
            held = first if opcode == "store" or first is None else node
        postponed, held = [], None
        for at, (node, (opcode, first, operands)) in enumerate(schedule):
            if first is not None and first is not held:
                self._load(first)
            if first is None:
                self._emit_outside(node, operands)
            elif opcode == "store" and node.op == "variable" and last_read.get(node, at) > at:
                postponed.append((self.memory.borrow(), self.compiler.place(node)))
                self.code.append(["store", postponed[-1][0]])
            elif opcode is not None:
                places = [self.compiler.place(node)] if opcode == "store" else map(self._place, operands)
                self.code.append([opcode, *places, *([len(_numbers(operands[0]))] if opcode in _LOOK_UPS else [])])
            for read in dict.fromkeys((first, *operands)):
                if read is not None and last_read[read] == at and read in self.temporaries:
                    self.memory.free.append(self.temporaries.pop(read))
            held = first if opcode == "store" or first is None else node
            if held is node and opcode != "store" and node in from_memory:
                self.temporaries[node] = self.memory.borrow()
                self.code.append(["store", self.temporaries[node]])
        for temporary, place in postponed:
            self.code += [["load", temporary], ["store", place]]
            self.memory.free.append(temporary)

    def _emit_outside(self, node: Node, operands: tuple[Node, ...]) -> None:
        """Callbacks and random numbers, which the core makes between two runs of arithmetic."""
        if node.op == "call":
            if operands not in self.arguments:
                self.arguments[operands] = self.memory.reserve(len(operands))
                for place, operand in enumerate(operands, self.arguments[operands]):
                    self._load(operand)
                    self.code.append(["store", place])
            self.results[node] = self.memory.reserve(node.value.outputs)
            call = ["call", self.arguments[operands], self.results[node], len(self.compiler.callbacks)]
            self.code += [call, ["on_rows"]]
            self.compiler.callbacks.append(node.value)
        elif node.op != "item":
            self.temporaries[node] = self.memory.borrow()
            self.code += [[node.op, self.temporaries[node], self._place(operands[0]), node.value], ["on_rows"]]


def compile_tape(
    sections: Mapping[str, Procedure], rows: Vector, scalars: Vector = (), fixed: Vector = ()
) -> _core.Tape:
    """`rows` follow ALIVE, and `scalars` come first, in the order given. Those in `fixed` last a whole path."""
    compiler, entries = _Compiler([ALIVE, *rows], scalars, fixed), {}
    for name, procedure in sections.items():
        if procedure.statements:
            entries[name] = len(compiler.code)
            compiler.append(procedure.statements)
            compiler.code.append(["end"])
    return compiler.finish(entries)
