"""NumPy's functions on arrays of nodes, for those whose own code would branch or convert to float."""

from collections.abc import Callable
from functools import reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from emsde._graph.functions import as_condition, equal, maximum, minimum, select, sqrt, total
from emsde._graph.nodes import NAN, ONE, ZERO, Node, Nodes, apply, constant, table
from emsde._tracing.branches import refuse
from emsde._tracing.ufuncs import UFUNCS

_SHORT_TABLE = 32


def boxed(node: Node) -> Nodes:
    return np.array(node, dtype=object)


def each(rule: Callable[..., Node], *arrays: Nodes) -> Nodes:
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*arrays), dtype=object)


def fold(rule: Callable[[list[Node]], Node], array: Nodes, axis: Any = None, keepdims: bool = False) -> Nodes:
    axes = tuple(range(array.ndim)) if axis is None or not array.ndim else np.atleast_1d(axis) % array.ndim
    kept = [k for k in range(array.ndim) if k not in axes]
    moved = array.transpose([*kept, *axes])
    shape = moved.shape[: len(kept)]
    result = np.array([rule(list(moved[(*place, ...)].flat)) for place in np.ndindex(shape)]).reshape(shape)
    return np.expand_dims(result, tuple(axes)) if keepdims else result


def along_axis(rule: Callable[[list[Node]], list[Node]], array: Nodes, axis: int = -1) -> Nodes:
    return np.apply_along_axis(lambda line: np.array(rule(list(line))), axis, array)


def look_up(index: Node, entries: list[Node]) -> Node:
    index = select(index < 0, index + len(entries), index)
    return reduce(lambda rest, k: select(equal(index, k), entries[k], rest), range(len(entries)), NAN)


def _ranks(values: list[Node]) -> list[Node]:
    """Ties rank in order, as in a stable sort."""
    return [total(b <= a if j < i else b < a for j, b in enumerate(values) if j != i) for i, a in enumerate(values)]


# The argsort of an argsort is the ranks, which need only the plain comparisons. This remembers
# them by the first entry of each argsort, with all of its other entries to check against.
_inverses: WeakKeyDictionary[Node, tuple[list[Node], list[Node]]] = WeakKeyDictionary()


def _order(values: list[Node]) -> list[Node]:
    others, inverse = _inverses.get(values[0], (None, []))
    if others == values[1:]:
        return inverse
    ranks = _ranks(values)
    order = [total(i * equal(rank, k) for i, rank in enumerate(ranks)) for k in range(len(values))]
    if not order[0].is_constant:
        _inverses[order[0]] = order[1:], ranks
    return order


def _sorted(values: list[Node]) -> list[Node]:
    for turn in range(len(values)):
        for i in range(turn % 2, len(values) - 1, 2):
            values[i : i + 2] = minimum(*values[i : i + 2]), maximum(*values[i : i + 2])
    return values


def _argmin(values: list[Node]) -> Node:
    least, place = values[0], ZERO
    for k, value in enumerate(values):
        least, place = minimum(least, value), select(value < least, k, place)
    return place


def _where(condition: Nodes, yes: Nodes | None = None, no: Nodes | None = None) -> Nodes:
    if yes is None or no is None:
        refuse("asks np.where for indices", "np.where(condition, a, b)")
    return each(lambda c, a, b: select(as_condition(c), a, b), condition, yes, no)


def _select(condlist: list[Nodes], choicelist: list[Nodes], default: Nodes | None = None) -> Nodes:
    result = boxed(ZERO) if default is None else default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = _where(np.asarray(condition), np.asarray(choice), result)
    return result


def _clip(
    a: Nodes,
    a_min: Nodes | None = None,
    a_max: Nodes | None = None,
    *,
    min: Nodes | None = None,
    max: Nodes | None = None,
) -> Nodes:
    for bound, rule in ((a_min, maximum), (min, maximum), (a_max, minimum), (max, minimum)):
        a = a if bound is None else each(rule, a, bound)
    return a


def _by_comparisons(point: Node, xp: Nodes, fp: Nodes) -> Node:
    value = point
    for k in reversed(range(len(xp) - 1)):
        slope = (fp[k + 1] - fp[k]) / (xp[k + 1] - xp[k])
        value = select(point < xp[k + 1], slope * (point - xp[k]) + fp[k], value)
    return value


def _by_search(point: Node, xp: Nodes, fp: Nodes) -> Node:
    knots, heights = (np.array([node.value for node in nodes]) for nodes in (xp, fp))
    place = apply("search", point, table(knots[:-1]))
    knot, height, slope = (apply("take", place, table(v)) for v in (knots, heights, np.diff(heights) / np.diff(knots)))
    return slope * (point - knot) + height


def _interp(x: Nodes, xp: Nodes, fp: Nodes, left: Nodes | None = None, right: Nodes | None = None) -> Nodes:
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise ValueError(f"np.interp needs xp and fp of one length, but has shapes {xp.shape} and {fp.shape}")
    is_long_table = len(xp) > _SHORT_TABLE and all(node.is_constant for node in (*xp, *fp))
    # A repeated knot is a jump, which must stay a comparison to be found.
    inside = _by_search if is_long_table and (np.diff([knot.value for knot in xp]) > 0).all() else _by_comparisons
    low, high = (fp[k] if end is None else end.item() for k, end in ((0, left), (-1, right)))

    def interpolate(point: Node) -> Node:
        value = select(point >= xp[-1], select(point > xp[-1], high, fp[-1]), inside(point, xp, fp))
        return select(point < xp[0], low, value)

    return each(interpolate, x)


def _searchsorted(a: Nodes, v: Nodes, side: str = "left") -> Nodes:
    def place(value: Node, low: int, high: int) -> Node:
        if low == high:
            return constant(low)
        middle = (low + high) // 2
        is_beyond = value > a[middle] if side == "left" else value >= a[middle]
        return select(is_beyond, place(value, middle + 1, high), place(value, low, middle))

    return each(lambda value: place(value, 0, len(a)), v)


def _nan_to_num(x: Nodes, nan: Nodes | None = None) -> Nodes:
    largest = np.finfo(float).max
    return _where(
        each(UFUNCS["isnan"], x),
        boxed(ZERO) if nan is None else nan,
        each(lambda v: UFUNCS["clip"](v, -largest, largest), x),
    )


def _norm(x: Nodes, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Nodes:
    if ord not in (None, "fro") and x.ndim > 1 and not isinstance(axis, int):
        refuse("takes an operator norm", "the norm of a vector, or the Frobenius norm")

    def norm(values: list[Node]) -> Node:
        if ord in (None, 2, "fro"):
            return sqrt(total(value * value for value in values))
        if ord in (np.inf, -np.inf):
            return (maximum if ord > 0 else minimum)(*map(abs, values))
        return total(abs(value) ** ord for value in values) ** (1 / ord) if ord else total(map(as_condition, values))

    return fold(norm, x, axis, keepdims)


def _filled(like: Nodes, value: Nodes, shape: Any) -> Nodes:
    return np.broadcast_to(value, like.shape if shape is None else shape).copy()


def _round(a: Nodes, decimals: int = 0) -> Nodes:
    return each(lambda x: UFUNCS["rint"](x * 10.0**decimals) / 10.0**decimals, a)


# These arguments are passed on as they are. All others become arrays of nodes.
OPTIONS = frozenset({"ord", "axis", "keepdims", "dtype", "shape", "decimals", "kind", "stable", "side"})

ARRAY_FUNCTIONS: dict[Callable[..., object], Callable[..., Nodes]] = {
    np.where: _where,
    np.select: _select,
    np.choose: lambda a, choices: each(lambda k, *entries: look_up(k, list(entries)), a, *map(np.asarray, choices)),
    np.clip: _clip,
    np.interp: _interp,
    np.searchsorted: _searchsorted,
    np.nan_to_num: _nan_to_num,
    np.linalg.norm: _norm,
    np.round: _round,
    np.around: _round,
    np.sort: lambda a, axis=-1, kind=None, stable=None: along_axis(_sorted, a, axis),
    np.argsort: lambda a, axis=-1, kind=None, stable=None: along_axis(_order, a, axis),
    np.argmin: lambda a, axis=None: fold(_argmin, a, axis),
    np.argmax: lambda a, axis=None: fold(lambda values: _argmin([-value for value in values]), a, axis),
    np.count_nonzero: lambda a, axis=None: fold(lambda values: total(map(as_condition, values)), a, axis),
    np.empty_like: lambda prototype, dtype=None, shape=None: _filled(prototype, boxed(ZERO), shape),
    np.zeros_like: lambda a, dtype=None, shape=None: _filled(a, boxed(ZERO), shape),
    np.ones_like: lambda a, dtype=None, shape=None: _filled(a, boxed(ONE), shape),
    np.full_like: lambda a, fill_value, dtype=None, shape=None: _filled(a, fill_value, shape),
}


def reduction(ufunc: np.ufunc) -> Callable[[list[Node]], Node]:
    start = [] if ufunc.identity is None else [constant(ufunc.identity)]
    return lambda values: reduce(UFUNCS[ufunc.__name__], [*start, *values])
