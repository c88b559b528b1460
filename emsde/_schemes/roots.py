"""Finds the coordinates whose noise vanishes like a square root, and the ends at which it does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emsde._geometry.probing import Probe, at_time
from emsde._geometry.switches import steps_in
from emsde._graph.calculus import derivative
from emsde._graph.equation import Equation
from emsde._graph.functions import sqrt
from emsde._graph.linear import is_plus_or_minus
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Vector, variable
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import dependents, depends, is_opaque, substitute, walk
from emsde._model.dynamics import Dynamics, cached
from emsde._types import Params

_QUADRATIC = ("variable", "add", "subtract", "multiply", "divide", "negative", "square")
# The variance is looked at this far from an end, so a floor such as max(x, 1e-8) still counts as 0.
_OFFSET = 1e-5


class Root(NamedTuple):
    """A coordinate, and its one or two ends as graphs of the parameters."""

    coordinate: int
    ends: tuple[Node, ...]


def roots_of(dynamics: Dynamics, param_sets: list[Params]) -> tuple[Root, ...]:
    """The roots that any set of parameters has. The step is right too for a set that turns the noise off."""
    return tuple({root.coordinate: root for params in param_sets for root in _roots(dynamics, params)}.values())


@cached
def _roots(dynamics: Dynamics, params: Params) -> list[Root]:
    equation, found = dynamics.equation, []
    for i, x in enumerate(equation.x):
        row = list(equation.row(i).values())
        radicals = [node for node in walk(row) if _is_a_square_root(node) and depends([node], [x])]
        if radicals and not is_opaque(row) and all(e.is_zero for e in substitute(row, dict.fromkeys(radicals, ZERO))):
            ends = _ends_among(_candidates(radicals, x, equation), equation, i, params)
            found += [Root(i, ends)] if 1 <= len(ends) <= 2 else []
    return found


def inside(equation: Equation, roots: Sequence[Root]) -> Equation:
    """The equation without its branches for beyond a root's only end, such as Python's `max(x, 0)` makes."""
    for i, (end, *others) in roots:
        x = equation.x[i]
        tests = [one for one in steps_in(equation.coefficients, [x]) if one.op in COMPARISONS and not others]
        tests = [one for one in tests if is_plus_or_minus(one.args[0] - one.args[1], [x - end])]
        for side in (1, -1) if tests else ():
            truths = dict(zip(tests, substitute(tests, {x: end + side}), strict=True))
            if not all(entry.is_zero for entry in substitute(list(equation.row(i).values()), truths)):
                equation = equation.with_noise_entries(substitute(equation.noise_entries, truths))
                equation = replace(equation, drift=substitute(equation.drift, truths))
                break
    return equation


def is_of_order_two(root: Root, equation: Equation) -> bool:
    """Whether the root moves on its own, and all noise that it touches is in proportion to it, as in Heston's model."""
    x, own, size = equation.x[root.coordinate], equation.row(root.coordinate), variable("size of a root")
    radicals = [node for node in walk(own.values()) if _is_a_square_root(node) and depends([node], [x])]
    rows = [i for i in range(len(equation.x)) if own.keys() & equation.row(i) or depends(equation.row(i).values(), [x])]
    entries = substitute([entry for i in rows for entry in equation.row(i).values()], dict.fromkeys(radicals, size))
    return (
        len(root.ends) == len(radicals) == 1
        and equation.coordinates_in([equation.drift[root.coordinate], *own.values()]) == [root.coordinate]
        and not depends(entries, [x])
        and not depends(derivative(entries, {size: ONE}), [size])
        and all(entry.is_zero for entry in substitute(entries, {size: ZERO}))
    )


def _is_a_square_root(node: Node) -> bool:
    return node.op == "sqrt" or (node.op == "power" and node.args[1].is_constant and node.args[1].value == 0.5)


def _candidates(radicals: Vector, x: Node, equation: Equation) -> list[Node]:
    """The zeros of each linear or quadratic term under the radicals, and the numbers to which x is clipped."""
    moving = dependents(radicals, [x])
    found: list[Node] = []
    for node in walk(radicals):
        if node in moving and node.op in ("minimum", "maximum"):
            found += node.args
        elif node in moving and all(part.op in _QUADRATIC for part in dependents([node], [x])):
            (slope,) = derivative([node], {x: ONE})
            c, b, a = substitute([node, slope, derivative([slope], {x: ONE})[0] / 2], {x: ZERO})
            found += [-c / b] if a.is_zero else [(sign * sqrt(b * b - 4 * a * c) - b) / (2 * a) for sign in (1, -1)]
    return [one for one in dict.fromkeys(found) if not depends([one], [TIME]) and not equation.coordinates_in([one])]


def _ends_among(candidates: Vector, equation: Equation, i: int, params: Params) -> tuple[Node, ...]:
    """The candidates from which, on some side, the variance grows in proportion to the distance."""
    if not candidates:
        return ()
    x, dim = equation.x[i], len(equation.x)
    rate = equation.variance_rate(x)
    beside = [
        substitute([rate], {x: end + k * _OFFSET * (1 + abs(end))})[0] for end in candidates for k in (1, 2, -1, -2)
    ]
    samples = at_time(np.geomspace(1e-3, 1e3, 4), np.random.default_rng(0).uniform(0.1, 0.4, (4, dim)))
    places, rates = np.hsplit(Probe([*candidates, *beside], dim, params)(samples), [len(candidates)])
    near, far = np.moveaxis(rates.reshape(len(samples), -1, 2, 2), 3, 0)
    with np.errstate(all="ignore"):
        is_linear = np.abs(near / far - 0.5) < 0.05
    is_end = ((is_linear | (far == 0)).all(axis=0) & is_linear.any(axis=0)).any(axis=1)
    ends: dict[float, Node] = {}
    for k in np.flatnonzero(is_end).tolist():
        ends.setdefault(round(places[0, k], 5), candidates[k])
    return tuple(ends.values())
