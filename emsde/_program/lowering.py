"""Turns procedures into a program that computes each value no more often than it can change.

A value that depends on shared parameters alone is hoisted to the section "setup", and one that depends on a path's own
parameters to "load". One that depends on the time alone is computed on scalars, just before the block that needs it.
"""

from collections.abc import Mapping
from itertools import count

import numpy as np

from emsde._graph.functions import picked
from emsde._graph.nodes import Node, Vector, variable
from emsde._graph.traversal import substitute, walk
from emsde._program import procedure
from emsde._program.instructions import (
    FIXED,
    FREE,
    IN_LANES,
    IN_TIME,
    Block,
    Call,
    Callback,
    Draw,
    Instruction,
    Loop,
    Pack,
    Program,
    Skip,
    Statement,
    Value,
)
from emsde._program.procedure import ALIVE, Assign, Procedure, Sample, When
from emsde._program.scheduling import schedule
from emsde._program.selection import Selector
from emsde._types import Array

# No block computes a leaf. An item is one output of a call.
_LEAVES = ("constant", "table", "variable", "item")


def lower(sections: Mapping[str, Procedure], rows: Vector, scalars: Vector = (), fixed: Vector = ()) -> Program:
    """The first rows are ALIVE and `rows`, and the first scalars are `scalars`. Those in `fixed` last a whole path."""
    lowering = _Lowering([ALIVE, *rows], scalars, fixed)
    lowered = {name: lowering.statements(code.statements) for name, code in sections.items() if code.statements}
    # "load" comes first, because it may hoist more values to "setup".
    lowered["load"] = lowering.hoisted_block(IN_LANES)
    lowered["setup"] = lowering.hoisted_block(FIXED)
    return Program(lowered, lowering.row_count, 1 + len(rows), lowering.first_scalars(), tuple(lowering.callbacks))


class _Lowering:
    def __init__(self, rows: Vector, scalars: Vector, fixed: Vector) -> None:
        self.row_count = self.scalar_count = 0
        self.callbacks: list[Callback] = []
        self._rates = dict.fromkeys(rows, FREE) | dict.fromkeys(scalars, IN_TIME)
        self._rates |= {name: self._rates[name] & ~IN_TIME for name in fixed}
        self._lasting = {name: self._reserve(self._rates[name]) for name in (*rows, *scalars)}
        self._hoisted: dict[int, list[Node]] = {FIXED: [], IN_TIME: [], IN_LANES: []}
        self._used: dict[Value, Node] = {}
        self._numbers = count()

    def statements(self, source: list[procedure.Statement]) -> tuple[Statement, ...]:
        lowered: list[Statement] = []
        for statement in source:
            if isinstance(statement, Assign):
                lowered += self._assignment(statement.values)
            elif isinstance(statement, Sample):
                lowered.append(Draw(self._value(statement.target), statement.stream, self._value(statement.mask)))
            elif isinstance(statement, When) and statement.own_variables is not None:
                lowered.append(self._pack(statement.condition, statement.body, statement.own_variables))
            elif isinstance(statement, When):
                condition = self._value(statement.condition)
                lowered += self.hoisted_block(IN_TIME)
                lowered.append(Skip(condition, self.statements(statement.body)))
            else:
                lowered.append(Loop(self._value(statement.running), statement.limit, self.statements(statement.body)))
        return tuple(lowered)

    def hoisted_block(self, rate: int) -> tuple[Block, ...]:
        """The block, if one is needed, for the values of this rate that were asked for since the last such block."""
        nodes, self._hoisted[rate] = self._hoisted[rate], []
        if not nodes:
            return ()
        values = {node: node for node in nodes if node.op != "entries"}
        for table in nodes:
            for k, entry in enumerate(table.args if table.op == "entries" else ()):
                name = variable("entry", next(self._numbers))
                self._lasting[name], values[name] = Value(FIXED, self._lasting[table].place + k), entry
        block = self._block(values, rate)
        # A later statement computes these values afresh, because a condition may skip this block.
        for node in nodes:
            del self._lasting[node]
        return (block,)

    def first_scalars(self) -> Array:
        scalars = np.zeros(self.scalar_count)
        for node, value in self._lasting.items():
            if node.is_constant:
                scalars[value.place] = node.value
            elif node.op == "table":
                scalars[value.place : value.place + value.length] = np.frombuffer(node.value)
        return scalars

    def _rate(self, root: Node) -> int:
        rates = self._rates
        if root not in rates:
            for node in walk([root], lambda node: () if node in rates else node.args):
                if node not in rates:
                    rate = FREE if node.op in ("variable", "call") else FIXED
                    for arg in node.args:
                        rate |= rates[arg]
                    rates[node] = rate
        return rates[root]

    def _reserve(self, rate: int, length: int = 1) -> Value:
        if rate >= IN_LANES:
            self.row_count += 1
            return Value(rate, self.row_count - 1)
        place = self.scalar_count
        self.scalar_count += length
        return Value(rate, place, length=length)

    def _value(self, node: Node) -> Value:
        """The lasting value of a leaf, or of a node that a slower block is to compute."""
        if node not in self._lasting:
            length = len(np.frombuffer(node.value)) if node.op == "table" else 1
            length = len(node.args) if node.op == "entries" else length
            self._lasting[node] = self._reserve(self._rate(node), length)
            if node.op not in _LEAVES:
                self._hoisted[self._rate(node)].append(node)
        self._used[self._lasting[node]] = node
        return self._lasting[node]

    def _pack(self, condition: Node, body: list[procedure.Statement], own_variables: frozenset[Node]) -> Pack:
        mask = self._value(condition)
        self._used = {}
        lowered = self.statements(body)
        rows = [value for value, node in self._used.items() if not value.is_scalar and node not in own_variables]
        return Pack(mask, tuple(rows), lowered)

    def _assignment(self, values: Mapping[Node, Node]) -> list[Statement]:
        order = walk(values.values())
        if holds := {node: node.args[0] for node in order if node.op == "hold"}:
            return self._assignment(dict(zip(values, substitute(list(values.values()), holds), strict=True)))
        if takes := [node for node in order if node.op == "take" and self._cannot_be_filled(node)]:
            choices = {node: picked(node.args[0], node.args[1].args) for node in takes}
            return self._assignment(dict(zip(values, substitute(list(values.values()), choices), strict=True)))
        lowered: list[Statement] = []
        inputs: dict[tuple[Node, ...], Value] = {}
        outputs: dict[Node, Value] = {}
        for node in order:
            if node.op == "call":
                if node.args not in inputs:
                    names = [variable("argument", next(self._numbers)) for _ in node.args]
                    inputs[node.args], *_ = [self._value(name) for name in names]
                    lowered += self._block_after_time_terms(dict(zip(names, node.args, strict=True)))
                outputs[node], *_ = [self._reserve(FREE) for _ in range(node.value.outputs)]
                lowered.append(Call(len(self.callbacks), inputs[node.args], len(node.args), outputs[node]))
                self.callbacks.append(node.value)
            elif node.op == "item":
                self._lasting[node] = Value(FREE, outputs[node.args[0]].place + node.value)
        return lowered + self._block_after_time_terms(values)

    def _cannot_be_filled(self, take: Node) -> bool:
        """The section "setup" fills a table for all lanes. It cannot read it yet, nor can lanes have their own."""
        table = take.args[1]
        return table.op == "entries" and (self._rate(table) != FIXED or self._rate(take) == FIXED)

    def _block_after_time_terms(self, values: Mapping[Node, Node]) -> list[Statement]:
        block = self._block(values, FREE)
        return [*self.hoisted_block(IN_TIME), block]

    def _block(self, values: Mapping[Node, Node], rate: int) -> Block:
        """The instructions for a simultaneous assignment. They compute the nodes that have the given rate."""

        def is_inside(node: Node) -> bool:
            return node.op not in (*_LEAVES, "entries") and self._rate(node) == rate

        selector = Selector(list(values.values()), is_inside, lambda node: self._rate(node) < FREE)
        ordered = schedule(values, is_inside, selector.choose)
        last_read = {node: at for at, (_, choice) in enumerate(ordered) for node in choice.operands}
        temporaries: dict[Node, Value] = {}
        instructions, postponed = [], []
        for at, (node, (op, nodes)) in enumerate(ordered):
            operands = tuple([temporaries.get(operand) or self._value(operand) for operand in nodes])
            if op == "same":
                temporaries[node] = operands[0]
                continue
            result = Value(rate, next(self._numbers), True)
            if op != "copy":
                temporaries[node] = result
            elif node.op == "variable" and last_read.get(node, at) > at:
                # The target's old value is still needed, so its new one waits in a temporary.
                postponed.append(Instruction("copy", self._value(node), (result,)))
            else:
                result = self._value(node)
            instructions.append(Instruction(op, result, operands))
        return Block(rate, (*instructions, *postponed))
