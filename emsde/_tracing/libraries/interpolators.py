"""SciPy's interpolators as graphs. Each finds its interval by a search, and takes its coefficients from tables.

An interpolator that would raise outside its range gives NaN there, which fails the path.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emsde._graph.functions import any_of, maximum, minimum, select, total
from emsde._graph.nodes import NAN, ZERO, Node, Nodes, Vector, constant, table
from emsde._tracing.array_functions import boxed, each, interp
from emsde._tracing.branches import Field, is_in_condition, note_field, refuse
from emsde._tracing.literals import as_plain
from emsde._tracing.symbols import to_nodes
from emsde._tracing.tables import interval_of, look_up, sorted_place, take, within_range
from emsde._tracing.ufuncs import UFUNCS
from emsde._types import Array

Rule = Callable[..., Nodes]


def interpolator_rule(value: object) -> Rule | None:
    """What calling the object does to nodes, or None if it is not an interpolator that is known here."""
    kinds = {kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith("scipy.interpolate")}
    for name, rule in _RULES.items():
        if name in kinds:
            return partial(rule, value)
    return None


def _at_each(rule: Callable[[Node], Nodes], points: object, axis: int = 0) -> Nodes:
    """Applies the rule at each point. As in SciPy, the axes of the points replace the axis of interpolation."""
    x = to_nodes(points)
    values = np.stack([rule(point) for point in x.flat])
    values = values.reshape(x.shape + values.shape[1:])
    return np.moveaxis(values, range(x.ndim), range(axis, axis + x.ndim))


def _rows_at(values: Array, place: Node) -> Nodes:
    columns = np.asarray(values, float).reshape(len(values), -1).T
    return np.array([take(column, place) for column in columns]).reshape(values.shape[1:])


def _scaled(values: Nodes, factor: Node) -> Nodes:
    return each(Node.__mul__, values, boxed(factor))


def _where(condition: Node, yes: ArrayLike, no: Nodes) -> Nodes:
    return each(select, boxed(condition), np.asarray(yes, object), no)


def _extended(rule: Callable[[Node], Nodes], low: float, high: float, extrapolate: object) -> Callable[[Node], Nodes]:
    if extrapolate == "periodic":
        return lambda x: rule(low + UFUNCS["remainder"](x - low, constant(high - low)))
    return rule if extrapolate else lambda x: _where((x < low) | (x > high), math.nan, rule(x))


def _piecewise_polynomial(spline: Any, x: object, nu: int = 0, extrapolate: object = None) -> Nodes:
    extrapolate = spline.extrapolate if extrapolate is None else extrapolate
    spline = spline.derivative(int(nu)) if int(nu) else spline
    knots = spline.x
    if knots[0] > knots[-1]:
        refuse("uses a spline with falling knots", "increasing knots")

    def at(point: Node) -> Nodes:
        place = interval_of(point, knots[:-1])
        offset, value = point - take(knots, place), boxed(ZERO)
        for coefficients in spline.c:
            value = each(Node.__add__, _scaled(value, offset), _rows_at(coefficients, place))
        return value

    return _at_each(_extended(at, knots[0], knots[-1], extrapolate), x, spline.axis)


def _basis(x: Node, knots: Array, degree: int, order: int) -> tuple[Node, list[Node]]:
    """The first B-spline that is not zero at x, and the values of it and of the next ones, by Cox and de Boor.

    For the derivative of an order, that many of the last rounds take the slopes of their linear factors.
    """
    first = interval_of(x, knots[degree : len(knots) - degree - 1])
    near = [take(knots[k:], first) for k in range(2 * degree + 1)]
    values = [constant(order <= degree)]
    for raised_degree in range(1, degree + 1):
        raised = [ZERO] * (raised_degree + 1)
        for k, value in enumerate(values):
            left, right = near[degree + k + 1 - raised_degree], near[degree + k + 1]
            share = value / (right - left)
            falling, rising = (
                (right - x, x - left) if raised_degree <= degree - order else (-raised_degree, raised_degree)
            )
            raised[k], raised[k + 1] = raised[k] + falling * share, rising * share
        values = raised
    return first, values


def _tensor_spline(
    point: Vector, knots: Sequence[Array], degrees: Sequence[int], coefficients: Array, orders: Sequence[int] = ()
) -> Nodes:
    axes = zip(point, knots, degrees, orders or [0] * len(point), strict=True)
    bases = [_basis(x, np.asarray(t, float), int(k), int(order)) for x, t, k, order in axes]
    shape = coefficients.shape[: len(point)]
    flat = coefficients.reshape(math.prod(shape), *coefficients.shape[len(point) :])
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    corner, value = total(first * stride for (first, _), stride in zip(bases, strides, strict=True)), boxed(ZERO)
    for steps in np.ndindex(*[len(weights) for _, weights in bases]):
        weight = reduce(operator.mul, [weights[k] for (_, weights), k in zip(bases, steps, strict=True)])
        value = each(Node.__add__, value, _scaled(_rows_at(flat, corner + int(np.dot(steps, strides))), weight))
    if is_in_condition() and not any(orders):
        for entry, column in zip(value.flat, flat.reshape(len(flat), -1).T, strict=True):
            note_field(Field(entry, table(column), shape, int(max(degrees)), tuple(k for k, _ in bases), corner))
    return value


def _b_spline(spline: Any, x: object, nu: int = 0, extrapolate: object = None) -> Nodes:
    knots, degree, extrapolate = spline.t, spline.k, spline.extrapolate if extrapolate is None else extrapolate

    def at(point: Node) -> Nodes:
        return _tensor_spline([point], [knots], [degree], spline.c, [nu])

    return _at_each(_extended(at, knots[degree], knots[-degree - 1], extrapolate), x, spline.axis)


def splev(x: object, tck: Any, der: int = 0, ext: int = 0) -> Nodes:
    """FITPACK's splines. Outside their range they extrapolate (0), are zero (1), raise (2) or stay constant (3)."""
    knots, coefficients, degree = getattr(tck, "tck", tck)
    knots, coefficients, ext = as_plain(knots), np.asarray(as_plain(coefficients)).T, int(ext)
    low, high = knots[int(degree)], knots[-int(degree) - 1]

    def at(point: Node) -> Nodes:
        # FITPACK extrapolates the derivatives of a spline that stays constant.
        inside = minimum(maximum(point, low), high) if ext == 3 and not int(der) else point
        value = _tensor_spline([inside], [knots], [degree], coefficients, [der])
        return _where((point < low) | (point > high), 0 if ext == 1 else math.nan, value) if ext in (1, 2) else value

    return _at_each(at, x, coefficients.ndim - 1)


def _univariate(spline: Any, x: object, nu: int = 0, ext: int | str | None = None) -> Nodes:
    mode = ["extrapolate", "zeros", "raise", "const"].index(ext) if isinstance(ext, str) else ext
    return splev(x, spline._eval_args, nu, spline.ext if mode is None else mode)


def _bivariate(spline: Any, x: object, y: object, dx: int = 0, dy: int = 0, grid: bool = True) -> Nodes:
    *knots, coefficients = spline.tck
    shaped = coefficients.reshape([len(t) - k - 1 for t, k in zip(knots, spline.degrees, strict=True)])

    def at(*point: Node) -> Node:
        inside = [minimum(maximum(u, t[0]), t[-1]) for u, t in zip(point, knots, strict=True)]
        return _tensor_spline(inside, knots, spline.degrees, shaped, [dx, dy]).item()

    xs, ys = to_nodes(x), to_nodes(y)
    return each(at, xs.reshape(-1, 1), ys.reshape(1, -1)) if grid else each(at, xs, ys)


def _linear(point: Vector, axes: Sequence[Array], values: Array) -> Nodes:
    return _tensor_spline(point, [np.r_[axis[0], axis, axis[-1]] for axis in axes], [1] * len(axes), values)


def _nearest_place(x: Node, knots: Array, side: str = "left") -> Node:
    return sorted_place(knots[:-1] / 2 + knots[1:] / 2, x, side)


def _broken_line(line: Any, point: Node, knots: Array, heights: Array) -> Nodes:
    """A line with a repeated knot or a gap in its data. SciPy's two routes differ on the knots there."""
    if line._call.__name__ == "_call_linear_np":
        return interp(boxed(point), knots, heights)
    place = sorted_place(knots[1:-1], point, "left")
    with np.errstate(all="ignore"):
        slopes = (np.diff(heights, axis=0).T / np.diff(knots)).T
    rise = _scaled(look_up(slopes, [place]), point - look_up(knots[:-1], [place]).item())
    return each(Node.__add__, rise, look_up(heights[:-1], [place]))


def _one_dimensional(line: Any, x: object) -> Nodes:
    knots, kind = np.asarray(line.x, float), line._kind
    heights = np.moveaxis(np.asarray(line.y, float), line.axis, 0)
    if np.isnan(knots).any():
        refuse("interpolates between knots of which one is NaN", "the data without that row")
    is_regular = (np.diff(knots) > 0).all() and np.isfinite(heights).all()

    def inside(point: Node) -> Nodes:
        if kind == "linear":
            return _linear([point], [knots], heights) if is_regular else _broken_line(line, point, knots, heights)
        if line._call.__name__ == "_call_nan_spline":
            return np.full(heights.shape[1:], NAN)
        if kind == "spline":
            spline = line._spline
            return _tensor_spline([point], [spline.t], [spline.k], spline.c).reshape(heights.shape[1:])
        if kind in ("nearest", "nearest-up"):
            return look_up(heights, [_nearest_place(point, knots, "left" if kind == "nearest" else "right")])
        edges, side = (knots[1:], "right") if kind == "previous" else (knots[:-1], "left")
        return look_up(heights, [sorted_place(edges, point, side)])

    def at(point: Node) -> Nodes:
        if line._extrapolate:
            return inside(point)
        if line.bounds_error:
            return each(within_range, boxed(~((point < knots[0]) | (point > knots[-1]))), inside(point))
        fills = line._fill_value_below, line._fill_value_above
        below, above = (np.resize(fill, heights.shape[1:]) for fill in fills)
        return _where(point < knots[0], below, _where(point > knots[-1], above, inside(point)))

    return _at_each(at, x, line.axis)


def _on_a_grid(grid: Any, xi: Any, method: str | None = None, *, nu: Sequence[int] = ()) -> Nodes:
    axes, values = [np.asarray(axis, float) for axis in grid.grid], np.asarray(grid.values, float)
    spline, method = getattr(grid, "_spline", None), method or grid.method

    def at(point: Vector) -> Nodes:
        if method == "linear":
            value = _linear(point, axes, values)
        elif method == "nearest":
            value = look_up(values, list(map(_nearest_place, point, axes)))
        elif spline is not None and method == grid.method:
            value = _tensor_spline(point, spline.t, spline.k, spline.c, list(nu))
        else:
            refuse(f"interpolates on a grid by the method {method!r}", '"linear", "nearest" or "cubic"')
        if not grid.bounds_error and grid.fill_value is None:
            return value
        is_outside = any_of((u < axis[0]) | (u > axis[-1]) for u, axis in zip(point, axes, strict=True))
        return (
            each(within_range, boxed(~is_outside), value)
            if grid.bounds_error
            else _where(is_outside, grid.fill_value, value)
        )

    is_tuple = isinstance(xi, tuple)
    # A tuple has one array for each coordinate, so their entries go along the last axis.
    xi = np.stack(np.broadcast_arrays(*map(to_nodes, xi)), axis=-1) if is_tuple else to_nodes(xi)
    points = xi.reshape(-1, len(axes)) if xi.ndim < 2 and not is_tuple else xi
    results = np.stack([at(list(point)) for point in points.reshape(-1, len(axes))])
    return results.reshape(points.shape[:-1] + values.shape[len(axes) :])


_RULES: dict[str, Rule] = {
    "interp1d": _one_dimensional,
    "PPoly": _piecewise_polynomial,
    "BSpline": _b_spline,
    "UnivariateSpline": _univariate,
    "BivariateSpline": _bivariate,
    "RegularGridInterpolator": _on_a_grid,
}
