"""Instruction selection: one instruction for each node. All choices of what to fuse, and so how to round, are here."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from emsde._graph.nodes import Node, Vector
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import walk

# At a tie or at the edge of a domain, one rounding decides the side. So nothing that feeds these operations is fused,
# and their operands round as they do in NumPy.
_SENSITIVE = COMPARISONS | {"floor", "fmod", "search", "sqrt", "log", "log2", "log10", "power", "arcsin", "arccos"}
_ON_TRUTH_VALUES = {"logical_and": "multiply", "logical_or": "maximum"}
_WITH_OPERANDS_SWAPPED = {
    "subtract": "subtract_from",
    "divide": "divide_into",
    "less": "greater",
    "less_equal": "greater_equal",
    **{name: name for name in ("add", "multiply", "equal", "minimum", "maximum")},
}
_TAKE_A_SCALAR_SECOND = ("add", "subtract", "multiply")
_ORDERINGS = ("less", "less_equal")


class Choice(NamedTuple):
    """An instruction whose operands are still nodes. The first is the one that is best kept in a register.

    The operation "same" needs no instruction: its result is its operand.
    """

    op: str
    operands: tuple[Node, ...]


class Selector:
    """Chooses the instructions of one block.

    `is_inside` says which nodes the block computes, and `is_hoisted` which ones change less often than every step
    in every lane.
    """

    def __init__(self, roots: Vector, is_inside: Callable[[Node], bool], is_hoisted: Callable[[Node], bool]) -> None:
        order = walk(roots, lambda node: node.args if is_inside(node) else ())
        inside = [node for node in order if is_inside(node)]
        uses = Counter([*roots, *[arg for node in inside for arg in node.args]])
        self._inside = set(inside)
        self._used_once = {node for node in inside if uses[node] == 1}
        self._is_hoisted = is_hoisted
        # A hoisted value is never fused, so it rounds alike whether a parameter is shared or given for each path.
        self._unfused = {node for node in inside if is_hoisted(node)}
        for node in reversed(inside):
            if (node in self._unfused and node.op != "approximately") or node.op in _SENSITIVE:
                self._unfused.update(node.args)

    def choose(self, node: Node) -> Choice:
        if node.op == "approximately":
            return Choice("same", node.args)
        if node.op == "select":
            return self._select(*node.args)
        if node.op == "divide" and node not in self._unfused and self._is_hoisted(node.args[1]):
            return Choice("multiply", (node.args[0], 1 / node.args[1]))
        if node.op in ("add", "subtract") and (fused := self._fused_sum(node)):
            return fused
        return self._plain(_ON_TRUTH_VALUES.get(node.op, node.op), node.args)

    def _merit_as_first(self, op: str, node: Node) -> tuple[bool, bool, int]:
        """Ranks a node as the first operand: best if it is used once, and lets a scalar go where `op` can read one."""
        suits_scalars = self._is_hoisted(node) != (op in _TAKE_A_SCALAR_SECOND)
        return node in self._used_once, suits_scalars, node.height

    def _plain(self, op: str, args: tuple[Node, ...]) -> Choice:
        if op in _WITH_OPERANDS_SWAPPED and self._merit_as_first(op, args[1]) > self._merit_as_first(op, args[0]):
            return Choice(_WITH_OPERANDS_SWAPPED[op], args[::-1])
        return Choice(op, args)

    def _select(self, condition: Node, yes: Node, no: Node) -> Choice:
        # Comparing again is as cheap as loading the stored result of a comparison.
        if condition.op in _ORDERINGS and condition in self._inside:
            test = self._plain(condition.op, condition.args)
            return Choice(f"select_{test.op}", (*test.operands, yes, no))
        return Choice("select", (condition, yes, no))

    def _fused_sum(self, node: Node) -> Choice | None:
        a, b = node.args
        splits = [(a, b), (b, a)] if node.op == "add" else [(a, b)]
        for rest, term in sorted(splits, key=lambda split: split[1].height):
            if term not in self._used_once:
                continue
            if term.op in _ORDERINGS and node.op == "add":
                return Choice(f"add_{term.op}", (rest, *term.args))
            if term.op == "multiply":
                return self._fused_product(node, rest, term.args)
            if term.op == "square":
                return self._fused_product(node, rest, (term.args[0], term.args[0]))
        return None

    def _fused_product(self, node: Node, rest: Node, factors: tuple[Node, ...]) -> Choice | None:
        u, v = sorted(factors, key=lambda factor: (not self._is_hoisted(factor), factor in self._used_once))
        factor_comes_first = v in self._used_once and rest not in self._used_once
        if node in self._unfused:
            if node.op == "add" and not factor_comes_first:
                return Choice("add_rounded_product", (rest, u, v))
            return None
        if node.op == "add" and factor_comes_first and u is not v:
            return Choice("multiply_add", (v, u, rest))
        return Choice(f"{node.op}_product", (rest, u, v))
