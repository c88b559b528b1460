"""A box that paths cannot leave. The assumptions need to hold only there.

A half-space keeps paths in if, on its edge, the noise runs along the edge and the drift does not point out. Some likely
half-spaces are tried together, such as x_i >= 0 and those of a simplex, and each one that fails is dropped. A
coordinate with no noise and a bounded drift cannot go far in the time that it has. All others may take any value.
"""

from typing import NamedTuple

import numpy as np

from emsde._geometry.probing import Probe
from emsde._graph.equation import Equation
from emsde._graph.intervals import Interval, enclose, interval
from emsde._graph.nodes import TIME, Node, state
from emsde._graph.traversal import bind, depends, is_opaque, walk
from emsde._problem.problem import Problem
from emsde._types import Array, Params

_POINTS_ON_AN_EDGE = 256
_MOST_CONSTANTS = 8


class Region(NamedTuple):
    """The least and the greatest value of the time, and then of each coordinate."""

    low: Array
    high: Array

    @property
    def names(self) -> list[Node]:
        return [TIME, *state(len(self.low) - 1)]

    @property
    def box(self) -> dict[Node, Interval]:
        return dict(zip(self.names, map(interval, self.low, self.high), strict=True))


class _HalfSpace(NamedTuple):
    """The points where `sign` times the sum of the given coordinates is at most `sign` times `edge`."""

    coordinates: tuple[int, ...]
    sign: int
    edge: float

    def excess(self, x: Array) -> Array:
        return self.sign * (x[:, self.coordinates].sum(axis=1) - self.edge)


def reachable_region(problem: Problem, params: Params) -> Region:
    equation, dim = problem.equation, problem.dynamics.dim
    whole = Region(np.array([problem.start, *[-np.inf] * dim]), np.array([problem.end, *[np.inf] * dim]))
    if is_opaque(equation.coefficients):
        return whole
    kept = [half for half in _candidates(equation, params, whole) if (half.excess(problem.x0) <= 0).all()]
    noise = [entry for column in equation.columns.values() for entry in equation.full(column)]
    probe = Probe([*equation.drift, *noise], dim, params)
    while leaking := [half for half in kept if _leaks(half, kept, probe, whole)]:
        kept = [half for half in kept if half not in leaking]
    region = _box_of(kept, whole)
    for i, speed in enumerate(enclose(bind(equation.drift, params), region.box)):
        if not equation.row(i):
            # fmax and fmin ignore a bound that is NaN.
            span = problem.end - problem.start
            region.low[1 + i] = np.fmax(region.low[1 + i], problem.x0[:, i].min() + span * np.minimum(speed.low, 0))
            region.high[1 + i] = np.fmin(region.high[1 + i], problem.x0[:, i].max() + span * np.maximum(speed.high, 0))
    return region


def _candidates(equation: Equation, params: Params, whole: Region) -> list[_HalfSpace]:
    """Bounds on the coordinates whose noise vanishes on them, at the numbers that appear in that noise."""
    candidates = []
    for i, coordinate in enumerate(equation.x):
        noise = bind(list(equation.row(i).values()), params)
        if depends(noise, [coordinate]) and all(
            part.low <= 0 <= part.high or np.isnan(part.low) for part in enclose(noise, whole.box)
        ):
            constants = sorted({abs(node.value) for node in walk(noise) if node.is_constant})[:_MOST_CONSTANTS]
            edges = {sign * edge for edge in (0, 1, *constants) for sign in (1, -1)}
            candidates += [_HalfSpace((i,), sign, edge) for edge in sorted(edges) for sign in (1, -1)]
    together = tuple(dict.fromkeys(half.coordinates[0] for half in candidates))
    return [*candidates, _HalfSpace(together, 1, 1.0)] if len(together) > 1 else candidates


def _box_of(half_spaces: list[_HalfSpace], whole: Region) -> Region:
    low, high = whole.low.copy(), whole.high.copy()
    for (i, *others), sign, edge in half_spaces:
        if not others and sign < 0:
            low[1 + i] = max(low[1 + i], edge)
    for coordinates, sign, edge in half_spaces:
        if sign < 0:
            continue
        for i in coordinates:
            high[1 + i] = min(high[1 + i], edge - sum(low[1 + j] for j in coordinates if j != i))
    return Region(low, high)


def _leaks(half: _HalfSpace, kept: list[_HalfSpace], probe: Probe, whole: Region) -> bool:
    """Tests the part of the half-space's edge that lies in all the kept ones. If there is none, it cannot leak."""
    box, chosen = _box_of(kept, whole), [1 + i for i in half.coordinates]
    samples = samples_in(box, _POINTS_ON_AN_EDGE)
    for other in (*[other for other in kept if len(other.coordinates) > 1 and other != half], half):
        columns = [1 + i for i in other.coordinates]
        if len(columns) > 1 and np.isfinite(box.low[columns]).all():
            # These are points of the simplex, and for the half-space under test points of its face.
            shares = np.random.default_rng(0).dirichlet(np.ones(len(columns) + (other != half)), len(samples))
            samples[:, columns] = box.low[columns] + shares[:, : len(columns)] * (other.edge - box.low[columns].sum())
    samples[:, chosen[0]] -= half.sign * half.excess(samples[:, 1:])
    is_inside = np.all([other.excess(samples[:, 1:]) <= 1e-12 for other in kept], axis=0)
    if not is_inside.any():
        return False
    values = probe(samples[is_inside]).reshape(is_inside.sum(), -1, len(whole.low) - 1)
    across = half.sign * values[:, :, half.coordinates].sum(axis=2)
    rounding = 1e-12 * (1 + np.abs(values[:, :, half.coordinates]).sum(axis=2))
    return not ((across[:, 0] <= rounding[:, 0]).all() and (np.abs(across[:, 1:]) <= rounding[:, 1:]).all())


def samples_in(region: Region, count: int, scale: float = 100.0) -> Array:
    """Samples spread evenly over asinh of each coordinate, out to `scale` where the region is unbounded."""
    low = np.where(np.isfinite(region.low), region.low, np.minimum(region.high, 0) - scale)
    high = np.where(np.isfinite(region.high), region.high, np.maximum(region.low, 0) + scale)
    spread = np.sinh(np.random.default_rng(0).uniform(np.arcsinh(low), np.arcsinh(high), (count, len(low))))
    return np.clip(spread, low, high)
