"""Interval arithmetic: bounds on a graph that hold for all values of its variables in a box.

The ends are arrays, with one entry for each of many boxes. An infinite end means that no bound is known. An end of NaN
means that the graph may be undefined somewhere in the box. Rounding is ignored.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from emsde._graph.nodes import Node, Vector
from emsde._graph.operations import COMPARISONS, OPERATIONS
from emsde._graph.solving import is_increasing
from emsde._graph.traversal import walk
from emsde._types import Array, Flags


class Interval(NamedTuple):
    low: Array
    high: Array

    @property
    def size(self) -> Array:
        """The largest absolute value."""
        return np.maximum(np.abs(self.low), np.abs(self.high))


def interval(low: ArrayLike, high: ArrayLike) -> Interval:
    return Interval(np.asarray(low, float), np.asarray(high, float))


ANY_NUMBER = interval(-np.inf, np.inf)
# Within the branches of `a < b`, that fact narrows a and b down to this many operations deep.
_DEPTH_OF_FACTS = 3


def enclose(roots: Vector, boxes: Mapping[Node, Interval]) -> list[Interval]:
    """Bounds each root. A variable that is not in `boxes`, and the output of a callback, may be any number."""
    known: dict[Node, Interval] = {}
    with np.errstate(all="ignore"):
        for node in walk(roots, lambda node: node.args if node.op in OPERATIONS else ()):
            if node.is_constant:
                known[node] = interval(node.value, node.value)
            elif node.op == "table":
                values = np.frombuffer(node.value)
                known[node] = interval(values.min(), values.max())
            elif node.op == "select":
                known[node] = _given(node, known, {}, _DEPTH_OF_FACTS)
            elif node.op in OPERATIONS:
                known[node] = _apply(node, [known[arg] for arg in node.args])
            else:
                known[node] = boxes.get(node, ANY_NUMBER)
    return [known[root] for root in roots]


def _given(node: Node, known: Mapping[Node, Interval], facts: dict[Node, Interval], depth: int) -> Interval:
    """Bounds a node again, using what the conditions around it say.

    This is how sign(x) gets a bound, although one of its branches is x.
    """
    if node in facts or depth == 0 or node.op not in OPERATIONS:
        return facts.get(node) or known[node]
    if node.op != "select":
        return _apply(node, [_given(arg, known, facts, depth - 1) for arg in node.args]) if facts else known[node]
    condition, yes, no = node.args
    if_true, if_false = dict(facts), dict(facts)
    if condition.op in ("less", "less_equal"):
        a, b = (facts.get(arg) or known[arg] for arg in condition.args)
        if_true |= zip(condition.args, _ordered(a, b), strict=True)
        if_false |= zip(condition.args[::-1], _ordered(b, a), strict=True)
    return _select(known[condition], _given(yes, known, if_true, depth - 1), _given(no, known, if_false, depth - 1))


def _ordered(a: Interval, b: Interval) -> tuple[Interval, Interval]:
    """What is left of two intervals if a is at most b."""
    high, low = np.maximum(np.minimum(a.high, b.high), a.low), np.minimum(np.maximum(a.low, b.low), b.high)
    return Interval(a.low, high), Interval(low, b.high)


def _apply(node: Node, args: list[Interval]) -> Interval:
    if node.op == "search":
        return interval(0, len(np.frombuffer(node.args[1].value)) - 1)
    if node.op == "take":
        return args[1]
    if node.op in COMPARISONS:
        return _compare(node.op, *args)
    if node.op in _INCREASING:
        function = OPERATIONS[node.op].evaluate
        result = Interval(function(*[arg.low for arg in args]), function(*[arg.high for arg in args]))
    else:
        result = _RULES[node.op](*args)
    # One end that is undefined makes the whole interval so.
    is_undefined = reduce(np.logical_or, [np.isnan(end) for part in (*args, result) for end in part])
    return _where(is_undefined, interval(np.nan, np.nan), result)


def _where(condition: Flags, yes: Interval, no: Interval) -> Interval:
    return Interval(np.where(condition, yes.low, no.low), np.where(condition, yes.high, no.high))


def _hull(*values: Array) -> Interval:
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values))


def _holds_zero(a: Interval) -> Flags:
    return ~((a.low > 0) | (a.high < 0))


def _select(condition: Interval, yes: Interval, no: Interval) -> Interval:
    return _where(~_holds_zero(condition), yes, _where(condition.size == 0, no, _hull(*yes, *no)))


def _compare(op: str, a: Interval, b: Interval) -> Interval:
    if op == "less":
        always, never = a.high < b.low, a.low >= b.high
    elif op == "less_equal":
        always, never = a.high <= b.low, a.low > b.high
    else:
        always, never = (a.low == b.high) & (a.high == b.low), (a.low > b.high) | (a.high < b.low)
    return interval(always, ~never)


def _multiply(a: Interval, b: Interval) -> Interval:
    """An infinite end stands for a finite number, so its product with 0 is 0."""
    return _hull(*[np.where((u == 0) | (v == 0), 0, u * v) for u in a for v in b])


def _divide(a: Interval, b: Interval) -> Interval:
    return _multiply(a, _where(_holds_zero(b), ANY_NUMBER, Interval(1 / b.high, 1 / b.low)))


def _absolute(a: Interval) -> Interval:
    return Interval(np.where(_holds_zero(a), 0, np.minimum(np.abs(a.low), np.abs(a.high))), a.size)


def _even(function: Callable[[Array], Array]) -> Callable[[Interval], Interval]:
    return lambda a: Interval(*map(function, _absolute(a)))


def _power(base: Interval, exponent: Interval) -> Interval:
    corners = [np.power(u, v) for u in base for v in exponent]
    # Only a whole exponent takes a negative base, and then the extremes may lie at 0.
    is_whole = (exponent.low == exponent.high) & (exponent.low % 1 == 0)
    across_zero = _where(exponent.low > 0, _hull(*corners, np.zeros(())), ANY_NUMBER)
    result = _where((base.low < 0) & (base.high >= 0), across_zero, _hull(*corners))
    return _where((base.low < 0) & ~is_whole, interval(np.nan, np.nan), result)


def _passes(a: Interval, angle: float, period: float) -> Flags:
    """Whether the interval holds the angle plus some multiple of the period."""
    return ~(np.floor((a.high - angle) / period) < (a.low - angle) / period) | (a.size > 1e12)


def _wave(function: Callable[[Array], Array], peak: float) -> Callable[[Interval], Interval]:
    def rule(a: Interval) -> Interval:
        ends = _hull(function(a.low), function(a.high))
        return Interval(
            np.where(_passes(a, peak + np.pi, 2 * np.pi), -1, ends.low),
            np.where(_passes(a, peak, 2 * np.pi), 1, ends.high),
        )

    return rule


def _fmod(a: Interval, b: Interval) -> Interval:
    return Interval(np.maximum(np.minimum(a.low, 0), -b.size), np.minimum(np.maximum(a.high, 0), b.size))


# These operations grow with each of their operands.
_INCREASING = {
    *filter(is_increasing, OPERATIONS),
    *("add", "minimum", "maximum", "floor", "arcsin", "erf", "hold", "approximately"),
}
_RULES: dict[str, Callable[..., Interval]] = {
    "subtract": lambda a, b: Interval(a.low - b.high, a.high - b.low),
    "negative": lambda a: Interval(-a.high, -a.low),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "absolute": _absolute,
    "square": _even(np.square),
    "cosh": _even(np.cosh),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0),
    "tan": lambda a: _where(_passes(a, np.pi / 2, np.pi), ANY_NUMBER, Interval(np.tan(a.low), np.tan(a.high))),
    "arccos": lambda a: Interval(np.arccos(a.high), np.arccos(a.low)),
    "arctan2": lambda a, b: interval(-np.pi, np.pi),
    "erfc": lambda a: Interval(*map(OPERATIONS["erfc"].evaluate, (a.high, a.low))),
    "fmod": _fmod,
    "logical_and": _multiply,
    "logical_or": lambda a, b: Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high)),
    "logical_not": lambda a: interval(a.size == 0, _holds_zero(a)),
}
