"""NumPy's functions on arrays of nodes, for those whose own code would branch or convert to float."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np

from emsde._graph.functions import as_condition, equal, maximum, minimum, select, sqrt, total
from emsde._graph.nodes import ONE, ZERO, Node, Nodes, apply, constant, is_parameter, table
from emsde._graph.traversal import walk
from emsde._tracing.branches import Field, decide, note_field, refuse
from emsde._tracing.linear_algebra import cholesky, determinant, inverse, solve
from emsde._tracing.tables import SHORT_TABLE, interval_of, is_a_table_of_parameters, look_up, sorted_place, take
from emsde._tracing.ufuncs import LARGEST, UFUNCS
from emsde._types import Array

# Beyond this size, np.interp searches a table even if that hides a discontinuity.
_LONG_TABLE = 1024
_POLYNOMIAL = ("variable", "add", "subtract", "multiply", "negative", "square")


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


def _ranks(values: list[Node]) -> list[Node]:
    """The place that each value would have after a stable sort."""
    return [total(b <= a if j < i else b < a for j, b in enumerate(values) if j != i) for i, a in enumerate(values)]


# argsort(argsort(v)) is the ranks of v, which take a far smaller graph. So the first node of each argsort is mapped
# to its other nodes, by which it is recognised, and to the ranks.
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
    """Odd-even transposition sort, whose comparisons do not depend on the values."""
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
        line = slope * (point - xp[k]) + fp[k]
        if any(one.is_constant and not math.isfinite(one.value) for one in fp[k : k + 2]):
            # NumPy keeps a knot's own value beside a gap in the data, and an infinity up to the next knot.
            line = select(equal(point, xp[k]), fp[k], fp[k] + fp[k + 1])
        value = select(point < xp[k + 1], line, value)
    return value


def _by_search(point: Node, knots: Array, heights: Array | Nodes) -> Node:
    place = interval_of(point, knots[:-1])
    if heights.dtype == object:
        share, low = (point - take(knots, place)) * take(1 / np.diff(knots), place), take(heights, place)
        return low + share * (take(heights, place + 1) - low)
    with np.errstate(all="ignore"):
        slopes = np.diff(heights) / np.diff(knots)
    value = take(slopes, place) * (point - take(knots, place)) + take(heights, place)
    note_field(Field(value, table(heights), heights.shape, 1, (place,), place))
    return value


def as_numbers(entries: Array | Nodes) -> Array | Nodes:
    """An array of constants as floats. A long array of parameters is refused, so that it becomes a setting."""
    if entries.dtype != object:
        return entries
    nodes = cast(list[Node], entries.ravel().tolist())
    if all(node.is_constant for node in nodes):
        return np.array([node.value for node in nodes]).reshape(entries.shape)
    if len(nodes) > SHORT_TABLE and all(map(is_parameter, nodes)):
        refuse("looks up a long array that differs between paths", "one array for all paths", nodes)
    return entries


def interp(
    x: Nodes, xp: Nodes, fp: Nodes, left: Nodes | None = None, right: Nodes | None = None, period: float | None = None
) -> Nodes:
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise ValueError(f"np.interp needs xp and fp of one length, but has shapes {xp.shape} and {fp.shape}")
    xp = as_numbers(xp)
    has_parameters = xp.dtype != object and (np.diff(xp) > 0).all() and is_a_table_of_parameters(fp)
    fp = fp if has_parameters else as_numbers(fp)
    if period is not None:
        order = np.argsort(xp.astype(float) % period)
        xp, fp = (xp % period)[order], fp[order]
        xp, fp = np.r_[xp[-1] - period, xp, xp[0] + period], np.r_[fp[-1], fp, fp[0]]
        x = each(UFUNCS["remainder"], x, boxed(constant(period)))
    is_long_table = len(xp) > SHORT_TABLE and xp.dtype != object and fp.dtype != object
    if has_parameters:
        inside = partial(_by_search, knots=xp.astype(float), heights=fp)
    # A repeated knot or a gap is a discontinuity, which must stay a comparison to be found.
    elif is_long_table and (((np.diff(xp) > 0).all() and np.isfinite(fp).all()) or len(xp) > _LONG_TABLE):
        inside = partial(_by_search, knots=xp.astype(float), heights=fp.astype(float))
    else:
        inside = partial(_by_comparisons, xp=each(constant, xp), fp=each(constant, fp))
    low, high = (constant(fp[k]) if end is None else end.item() for k, end in ((0, left), (-1, right)))

    def interpolate(point: Node) -> Node:
        value = select(point >= xp[-1], select(point > xp[-1], high, fp[-1]), inside(point))
        return select(point < xp[0], low, value)

    return each(interpolate, x)


def _searchsorted(a: Nodes, v: Nodes, side: str = "left") -> Nodes:
    edges = as_numbers(a)
    return each(lambda value: sorted_place(edges, value, side), v)


def _piecewise(x: Nodes, condlist: list[Nodes], funclist: list[Callable[[Nodes], Nodes]]) -> Nodes:
    """A later condition takes precedence, and a further function applies where none holds."""
    result = funclist[-1](x) if len(funclist) > len(condlist) else boxed(ZERO)
    for holds, function in zip(condlist, funclist, strict=False):
        result = _where(holds, function(x), result)
    return result


def _median(values: list[Node]) -> Node:
    ordered = _sorted(values)
    return (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def is_within(a: Node, b: Node, tolerance: Node) -> Node:
    """An infinity is close only to itself. That test is left out where it can be, so a stop keeps a plain barrier."""
    is_near = abs(a - b) <= minimum(tolerance, LARGEST)
    return is_near if _is_finite(a) or _is_finite(b) else is_near | equal(a, b)


def _is_finite(node: Node) -> bool:
    """Whether it is a polynomial in the time and the state, which are finite on every path."""
    return all(
        math.isfinite(part.value) if part.is_constant else part.op in _POLYNOMIAL and not is_parameter(part)
        for part in walk([node])
    )


def _is_close(a: Nodes, b: Nodes, rtol: Nodes | float = 1e-5, atol: Nodes | float = 1e-8) -> Nodes:
    return each(lambda u, v, r, s: is_within(u, v, s + r * abs(v)), a, b, np.asarray(rtol), np.asarray(atol))


def _digitize(x: Nodes, bins: Nodes, right: Nodes | None = None) -> Nodes:
    side, bins = "right" if right is None or not decide(as_condition(right.item())) else "left", as_numbers(bins)
    falls = constant(bins[-1]) < constant(bins[0])
    return each(lambda u: select(falls, len(bins) - sorted_place(bins[::-1], u, side), sorted_place(bins, u, side)), x)


def _nan_to_num(x: Nodes, copy: Nodes | None = None, nan: Nodes | None = None) -> Nodes:
    if copy is not None and copy.item().is_zero:
        refuse("calls np.nan_to_num in place", "x = np.nan_to_num(x)")
    clipped = each(lambda v: UFUNCS["clip"](v, -LARGEST, LARGEST), x)
    return _where(each(UFUNCS["isnan"], x), boxed(ZERO) if nan is None else nan, clipped)


def cast_to(dtype: Any, values: Nodes) -> Nodes:
    rule = {"b": as_condition, "i": UFUNCS["trunc"], "u": UFUNCS["trunc"]}.get(np.dtype(dtype).kind, UFUNCS["positive"])
    return each(lambda node: node if node.is_boolean else rule(node), values)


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
OPTIONS = {
    *("ord", "axis", "keepdims", "dtype", "shape", "decimals", "kind", "stable", "side", "period", "upper"),
}
# These stay arrays of plain numbers if they are given as such, because they may be long.
TABLES = {"xp", "fp", "bins"}

ARRAY_FUNCTIONS: dict[Callable[..., object], Callable[..., Nodes]] = {
    np.where: _where,
    np.select: _select,
    np.choose: lambda a, choices: each(
        lambda k, *entries: look_up(np.array(entries), [k]).item(), a, *map(np.asarray, choices)
    ),
    np.clip: _clip,
    np.interp: interp,
    np.searchsorted: _searchsorted,
    np.digitize: _digitize,
    np.piecewise: _piecewise,
    np.median: lambda a, axis=None: fold(_median, a, axis),
    np.isclose: _is_close,
    np.sinc: lambda x: each(lambda u: select(equal(u, 0), 1, apply("sin", math.pi * u) / (math.pi * u)), x),
    np.linalg.solve: solve,
    np.linalg.inv: inverse,
    np.linalg.det: determinant,
    np.linalg.cholesky: cholesky,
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
    np.full_like: lambda a, fill_value, dtype=None, shape=None: _filled(a, cast_to(dtype, fill_value), shape),
}


def reduction(ufunc: np.ufunc) -> Callable[[list[Node]], Node]:
    start = [] if ufunc.identity is None else [constant(ufunc.identity)]
    # A sum over an axis counts flags, in NumPy too.
    rule = Node.__add__ if ufunc is np.add else UFUNCS[ufunc.__name__]
    return lambda values: reduce(rule, [*start, *values])
