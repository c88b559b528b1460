"""The law of any number, by counting the paths. It serves where no conditional law is known.

The density at a point is that of the cubic which has the counts of four bins around it. The bins' second and third
differences bound its bias: they are exact for a kink and for a jump at the point, and too large for a smooth density.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from emsde._estimators.distributions.law import LIMIT, POINT, Kind, Law, Points
from emsde._estimators.distributions.survey import Survey
from emsde._estimators.valuation import Valuation
from emsde._estimators.values import Reader, apply_at, end_function
from emsde._graph.functions import floor, maximum, picked, select, total
from emsde._graph.nodes import state, variables
from emsde._run.job import Job, Outcome
from emsde._stages.stage import STATE
from emsde._tape.function import Function, PairFunction
from emsde._types import Array

_BINS = 4
_GAUGES = np.array([[1, -1, -1, 1], [1, -3, 3, -1]]) / [[6], [4]]
_WEIGHTS_IN_THE_MIDDLE = 4 / 3
# A sample's extreme lies within this many of its outermost gaps of a hard edge of the law.
_GAPS_TO_THE_EDGE = 6
_MOST_HALVINGS, _SIGNIFICANT = 12, 3


@dataclass(frozen=True, kw_only=True)
class Counted(Law):
    """`paths` is about the number that will be run."""

    paths: float

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.points.at), len(Kind) + len(_GAUGES)

    @cached_property
    def _stencils(self) -> Array:
        return _stencils(self.points, self.paths)

    @property
    def units(self) -> Array:
        """One path adds one over the width to a bin."""
        units = np.ones(self.shape)
        units[:, [Kind.DENSITY, *range(len(Kind), self.shape[1])]] = 1 / self._stencils[:, 3:4]
        return units.ravel()

    def weighted(self) -> Valuation:
        return self

    @property
    def _obstacles(self) -> tuple[str, ...]:
        return ("no conditional law is known for this number, so paths are counted",)

    def reader(self) -> Reader:
        at_end = end_function(self.problem, [self.of, self.where], state(self.problem.dynamics.dim))
        return _Counter(at_end, _counts(), self._stencils, self.points.survey)


class _Counter(NamedTuple):
    at_end: Function
    counts: PairFunction
    stencils: Array
    survey: Survey

    @property
    def calls_python(self) -> bool:
        return self.at_end.calls_python

    def __call__(self, job: Job, outcome: Outcome) -> Array:
        values, counts = apply_at(self.at_end, outcome.stop_time, outcome.slot(STATE), job.varying).T
        # The number may be undefined on a path that does not count.
        values = np.where(counts > 0, values, np.inf)
        is_spread_out = (counts > 0) & ~self.survey.is_atom(values)
        points = np.column_stack([np.where(counts > 0, values, 0), counts, is_spread_out])
        return self.counts(points, self.stencils).reshape(-1, job.paths)


@cache
def _counts() -> PairFunction:
    (value, counts, is_spread_out), (first_edge, width, *weights) = variables("path", 3), variables("bins", 2 + _BINS)
    number = floor((value - first_edge) / width)
    is_in_a_bin = is_spread_out & (number >= 0) & (number < _BINS)
    # Away from the bins' middle the weights grow, and so does the bias.
    leverage = total(map(abs, weights)) / _WEIGHTS_IN_THE_MIDDLE
    stencils = [weights, *[[leverage * entry for entry in row] for row in _GAUGES.tolist()]]
    density, *gauges = (select(is_in_a_bin, picked(number, stencil) / width, 0) for stencil in stencils)
    below = counts * (value <= LIMIT)
    outputs = [below, counts - below, density, counts * maximum(value - POINT, 0), *gauges]
    return PairFunction([value, counts, is_spread_out], [POINT, LIMIT, first_edge, width, *weights], outputs)


def _stencils(points: Points, paths: float) -> Array:
    """A row for each point: itself, its limit, the first edge and the width of its bins, and the bins' weights."""
    at, (first, width) = points.at, _bins(points.at, points.survey, paths)
    powers = np.arange(1, _BINS + 1)
    bin_means = np.diff(np.arange(_BINS + 1.0)[:, None] ** powers, axis=0) / powers
    weights = ((at - first) / width)[:, None] ** (powers - 1) @ np.linalg.inv(bin_means)
    return np.column_stack([at, points.limits, first, width, weights])


def _bins(at: Array, survey: Survey, paths: float) -> tuple[Array, Array]:
    """The first edge and the width of each point's bins. They shrink where even the pilot paths show a bias."""
    sample = survey.spread_out
    if len(sample) < 16:
        return at - survey.scale / 2, np.full(len(at), survey.scale / _BINS)
    # This share of the paths balances the bound on the bias against the noise, for a normal law. The bins hold at
    # most a fifth of the mass, since a skewed peak can hide within wider ones.
    nearest = max(int(len(sample) * min(2 * paths**-0.2, 0.2)), 8)
    typical = np.median(sample[nearest:] - sample[:-nearest])
    reach = np.minimum(_distance_to_nearest(sample, at, nearest), min(typical, np.ptp(sample) / 2))
    for _ in range(_MOST_HALVINGS):
        first, width = _clear_of_the_edges(at, reach, sample), 2 * reach / _BINS
        counts = np.diff(np.searchsorted(sample, first[:, None] + width[:, None] * np.arange(_BINS + 1)))
        is_biased = (np.square(counts @ _GAUGES.T) > _SIGNIFICANT**2 * counts @ _GAUGES.T**2).any(axis=1)
        # The density may have a pole at an edge, so bins that still show a bias there keep away from it.
        room = np.maximum(np.minimum(np.abs(at - sample[0]), np.abs(sample[-1] - at)), survey.slack(at))
        reach = np.where(is_biased, np.minimum(reach, room) / 2, reach)
    return first, width


def _distance_to_nearest(sample: Array, at: Array, count: int) -> Array:
    """How far from each point one must go to hold that many of the sorted values."""
    lows, highs = sample[: 1 - count], sample[count - 1 :]
    run = np.minimum(np.searchsorted((lows + highs) / 2, at), len(lows) - 1)
    return np.maximum(at - lows[run], highs[run] - at)


def _clear_of_the_edges(at: Array, reach: Array, sample: Array) -> Array:
    """The first edges of bins that lie wholly on the point's side of the sample's ends, where a density may jump."""
    low, high = sample[0], sample[-1]
    is_before = at < low - _GAPS_TO_THE_EDGE * min((sample[8] - low) / 8, reach.min() / 32)
    is_after = at > high + _GAPS_TO_THE_EDGE * min((high - sample[-9]) / 8, reach.min() / 32)
    inside = np.clip(at - reach, low, high - 2 * reach)
    return np.select([is_before, is_after], [at - 2 * reach, at], inside)
