"""The density of one step from x to a given end y.

With the end known, the drift's average over the step's bridge is explicit, and so is the noise that leads there. The
density is that noise's, times the determinant of its slope in y. So it is continuous in a threshold of the drift.
Beside an interface, the law of the distance to it is that of `skew_law.py` instead.
"""

import math
from typing import NamedTuple

from emsde._geometry.jump_sizes import finite_or
from emsde._graph.calculus import along, gradient, is_piecewise_constant, partial_derivatives
from emsde._graph.elimination import Row, back_substitute, eliminate, sparse_rows
from emsde._graph.equation import Equation
from emsde._graph.functions import dot, maximum, select, sqrt, total
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Vector, apply, variables
from emsde._graph.traversal import substitute
from emsde._program.procedure import Procedure
from emsde._schemes.averaging import Averaging, mean_in_time
from emsde._schemes.bridge_laws import scaled_mills_ratio
from emsde._schemes.fitted import FittedScheme, Move
from emsde._schemes.layered import Layered, NearestInterface

# The slopes of a Cholesky factor grow with the fourth power of the dimension.
_MOST_FOR_THE_MIDDLE = 8


class Solved(NamedTuple):
    """The solution u of a u = v for the covariance rate a, and the logarithm of a's determinant."""

    solution: Vector
    log_determinant: Node


def solve_covariance(equation: Equation, v: Vector) -> Solved:
    rows = _eliminated(_covariance(equation), v)
    return Solved(back_substitute(rows), total(apply("log", row[i]) for i, row in enumerate(rows)))


def with_mean_covariance(equation: Equation, start: Node, h: Node) -> Equation:
    """Where the noise jumps in time, an equation whose covariance is the mean over the step from `start`."""
    entries = _covariance(equation)
    if (means := mean_in_time(given := list(entries.values()), equation, start, h)) is given:
        return equation
    rows = _eliminated(dict(zip(entries, means, strict=True)), [ZERO] * len(equation.x))
    return Equation.from_columns(equation.drift, [dict(enumerate(column)) for column in _cholesky_columns(rows)])


def _covariance(equation: Equation) -> dict[tuple[int, int], Node]:
    entries: dict[tuple[int, int], Node] = {}
    for column in equation.columns.values():
        for i, a in column.items():
            for k, b in column.items():
                entries[i, k] = entries.get((i, k), ZERO) + a * b
    return entries


def _eliminated(covariance: dict[tuple[int, int], Node], v: Vector) -> list[Row]:
    """The matrix is positive definite, so it needs no swaps."""
    rows = [{len(v): entry} for entry in v]
    for (i, k), entry in covariance.items():
        rows[i][k] = entry
    eliminate(rows, mend_pivot=lambda pivot, _: pivot)
    return rows


def _cholesky_columns(rows: list[Row]) -> list[list[Node]]:
    return [[row.get(k, ZERO) / sqrt(row[i]) for k in range(len(rows))] for i, row in enumerate(rows)]


def log_density(code: Procedure, equation: Equation, scheme: FittedScheme, move: Move, y: Vector) -> Node:
    t, x, h, *_ = move
    if isinstance(scheme, Layered):
        return _beside_interfaces(code, equation, scheme, move, y)
    here = equation.at(t + h / 2, x)
    if scheme.averaged_drift is None:
        return _log_normal(here, [b - a - h * rate for a, b, rate in zip(x, y, here.drift, strict=True)], h)
    drift, end = scheme.averaged_drift, variables("end of the step", len(x))
    averaging = Averaging(equation, drift, t, x, h)
    shares = averaging.shares(drift.margins, averaging.deviations(drift.margins, x), end)
    middle = [(a + b) / 2 for a, b in zip(x, end, strict=True)]
    rates = averaging.blend(drift, shares, t + h / 2, middle)
    noise = [b - a - h * rate for a, b, rate in zip(x, end, rates, strict=True)]
    if len(x) <= _MOST_FOR_THE_MIDDLE and not is_piecewise_constant(equation.noise_entries, equation.x):
        noise = _midpoint_increments(equation, t + h / 2, middle, noise, h)
        log_normal = -(dot(noise, noise) / h + len(x) * apply("log", 2 * math.pi * h)) / 2
    else:
        log_normal = _log_normal(here, noise, h)
    slopes = sparse_rows(partial_derivatives(noise, end))
    eliminate(slopes)
    log_slope = total(apply("log", abs(row[i])) for i, row in enumerate(slopes))
    return substitute([log_normal + log_slope], dict(zip(end, y, strict=True)))[0]


def _midpoint_increments(equation: Equation, t: Node, middle: Vector, noise: Vector, h: Node) -> list[Node]:
    """The w for which C(middle) w is the noise plus its own mean. C is the covariance's Cholesky factor.

    With the covariance at the step's start, the density has the wrong skew, and the bridges' weights a heavy tail.
    """
    dim = len(noise)
    columns = _cholesky_columns(_eliminated(_covariance(equation), [ZERO] * dim))
    turns = [equation.moved(along(column, equation.x, column), t, middle) for column in columns]
    rest = [entry + h / 2 * total(turn[i] for turn in turns) for i, entry in enumerate(noise)]
    return [row[dim] / sqrt(row[i]) for i, row in enumerate(_eliminated(_covariance(equation.at(t, middle)), rest))]


def _log_normal(equation: Equation, noise: Vector, h: Node) -> Node:
    solution, log_determinant = solve_covariance(equation, noise)
    return -(dot(noise, solution) / h + log_determinant + len(noise) * apply("log", 2 * math.pi * h)) / 2


def _beside_interfaces(code: Procedure, equation: Equation, scheme: Layered, move: Move, y: Vector) -> Node:
    """Euler's density with the coefficients at y, in which the law across the nearest interface is exchanged.

    Any law along the surface would do, since the paths that come to x are spread smoothly that way.
    """
    t, x, h, *_ = move
    # On the surface itself, the side is the one that the model's own test takes, at the very time of the data.
    there = equation.at(t + h, y)
    eulers = _log_normal(there, [b - a - h * rate for a, b, rate in zip(x, y, there.drift, strict=True)], h)
    surface = NearestInterface(code, equation, scheme.interfaces, t + h, y, h)
    foot, slopes = code.let(surface.foot(y)), code.let(surface.slopes(y))
    sides = [code.let(surface.clear_of(foot, sign * ONE)) for sign in (1, -1)]
    own, above, below = (surface.side(place, slopes).size for place in (y, *sides))
    height = surface.margin(y)
    is_above = select(abs(height) > 0, height > 0, abs(own - above) <= abs(own - below))
    sign, other = select(is_above, 1, -1), select(is_above, below, above)
    beyond = [select(is_above, b, a) for a, b in zip(*sides, strict=True)]
    (motion,) = equation.moved(gradient(surface.function, [TIME]), t + h, y)
    speeds = [
        sign * (motion + dot(slopes, drift)) for drift in (there.drift, equation.moved(equation.drift, t + h, beyond))
    ]
    end, start = sign * height, sign * (height - h * motion - dot(slopes, [b - a for a, b in zip(x, y, strict=True)]))
    at_foot = select(is_above, above, below)
    stays = at_foot ** (scheme.power - 1.0) / (at_foot ** (scheme.power - 1.0) + other ** (scheme.power - 1.0))
    root = sqrt(h)
    a, b = start / (select(start >= 0, own, other) * root), end / (own * root)
    skew = _log_skew_density(a, b, stays, speeds[0] * root / own, speeds[1] * root / other)
    plain = -((end - start - h * speeds[0]) ** 2) / (2 * h * own**2)
    return eulers + finite_or(skew - plain, 0)


def _log_skew_density(a: Node, b: Node, p: Node, above: Node, below: Node) -> Node:
    """Of skew Brownian motion from a to b >= 0 in a unit of time, times sqrt(2 pi). It has a drift on each side.

    Girsanov's factor holds the time on each side and the local time, which are taken at about their means.
    """
    way, touch = abs(a) + b, apply("exp", -2 * maximum(a, 0) * b)
    time_below = maximum(-a, 0) / (way + 1e-300)
    of_drift = above * b - select(a >= 0, above, below) * a - (above**2 + time_below * (below**2 - above**2)) / 2
    of_local_time = apply("exp", ((1 - p) * below - p * above) * scaled_mills_ratio(way, ONE))
    return of_drift - (b - a) ** 2 / 2 + apply("log", 1 - touch + 2 * p * touch * of_local_time)
