"""Chooses one instruction for each node, fusing where the core has a fused form."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from emsde._graph.nodes import Node, Vector
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import walk

# At a tie or the edge of a domain, one rounding decides the side. What feeds these is rounded as NumPy rounds it.
_SENSITIVE = COMPARISONS | {"floor", "fmod", "search", "sqrt", "log", "log2", "log10", "power", "arcsin", "arccos"}
_OPCODE = {"logical_and": "multiply", "logical_or": "maximum"}
_SWAPPED = {
    "subtract": "subtract_from",
    "divide": "divide_into",
    "less": "greater",
    "less_equal": "greater_equal",
    **{name: name for name in ("add", "multiply", "equal", "minimum", "maximum")},
}
_TAKE_SCALARS = ("add", "subtract", "multiply")
_ORDERINGS = ("less", "less_equal")


class Step(NamedTuple):
    """Brings `first` into the accumulator, then applies `opcode` with operands from memory."""

    opcode: str | None
    first: Node | None
    operands: tuple[Node, ...] = ()


class Selector:
    def __init__(self, roots: Vector, is_inside: Callable[[Node], bool], is_hoisted: Callable[[Node], bool]) -> None:
        order = walk(roots, lambda node: node.args if is_inside(node) else ())
        inside = [node for node in order if is_inside(node)]
        uses = Counter([*roots, *[arg for node in inside for arg in node.args]])
        self._used_once = {node for node in inside if uses[node] == 1}
        self._is_hoisted = is_hoisted
        self._exact = {node for node in inside if is_hoisted(node)}
        for node in reversed(inside):
            if node in self._exact or node.op in _SENSITIVE:
                self._exact.update(node.args)
        self._inside = set(inside)

    def step(self, node: Node) -> Step:
        if node.op in ("call", "item", "exponential", "normal"):
            return Step(node.op, None, node.args)
        if node.op == "spread":
            return Step(None, node.args[0])
        if node.op == "select":
            return self._select(*node.args)
        if node.op == "divide" and node not in self._exact and self._is_hoisted(node.args[1]):
            return Step("multiply", node.args[0], (1 / node.args[1],))
        fused = self._fused_sum(node) if node.op in ("add", "subtract") else None
        return fused or self._plain(_OPCODE.get(node.op, node.op), *node.args)

    def _lead(self, opcode: str, node: Node) -> tuple[bool, bool, int]:
        """The best operand for the accumulator never needs storing, and leaves no scalar in need of a row."""
        return node in self._used_once, self._is_hoisted(node) != (opcode in _TAKE_SCALARS), node.height

    def _plain(self, opcode: str, *args: Node) -> Step:
        if opcode in _SWAPPED and self._lead(opcode, args[1]) > self._lead(opcode, args[0]):
            return Step(_SWAPPED[opcode], args[1], args[:1])
        return Step(opcode, args[0], args[1:])

    def _select(self, condition: Node, yes: Node, no: Node) -> Step:
        # Comparing again is as cheap as loading a stored comparison.
        if condition.op in _ORDERINGS and condition in self._inside:
            test = self._plain(condition.op, *condition.args)
            return Step(f"select_{test.opcode}", test.first, (*test.operands, yes, no))
        return Step("select", condition, (yes, no))

    def _fused_sum(self, node: Node) -> Step | None:
        a, b = node.args
        splits = [(a, b), (b, a)] if node.op == "add" else [(a, b)]
        for rest, term in sorted(splits, key=lambda split: split[1].height):
            if term not in self._used_once:
                continue
            if term.op in _ORDERINGS and node.op == "add":
                return Step(f"add_{term.op}", rest, term.args)
            if term.op in ("multiply", "square"):
                return self._fused_product(node, rest, term.args * 2 if term.op == "square" else term.args)
        return None

    def _fused_product(self, node: Node, rest: Node, factors: tuple[Node, ...]) -> Step | None:
        u, v = sorted(factors, key=lambda factor: (not self._is_hoisted(factor), factor in self._used_once))
        continues = v in self._used_once and rest not in self._used_once
        if node in self._exact:
            return Step("add_rounded_product", rest, (u, v)) if node.op == "add" and not continues else None
        if node.op == "add" and continues and u is not v:
            return Step("multiply_add", v, (u, rest))
        return Step(f"{node.op}_product", rest, (u, v))
