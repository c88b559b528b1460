"""The law of the time at which paths stop, from their survival weights. `_stages/passages.py` has the formulas."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emsde._estimators.distributions.law import Law
from emsde._estimators.values import ObservationReader, Reader
from emsde._graph.linear import difference
from emsde._graph.nodes import TIME, ZERO, Node, is_parameter, parameter
from emsde._graph.traversal import depends, is_opaque, walk
from emsde._run.job import Job, Outcome
from emsde._stages.barrier import barriers_of_union
from emsde._stages.halves import halving
from emsde._stages.observation import Observation
from emsde._stages.passages import Passages, positions_before
from emsde._stages.value import Value
from emsde._types import Array

# A grid holds the times that are this many times shorter than the span, and so on down to the earliest stop.
_BETWEEN_LANDMARKS = 3


@dataclass(frozen=True, kw_only=True)
class StopTimes(Law):
    """The number is the time plus a delay, such as that of a response."""

    def suits(self, samples: Array) -> bool:
        problem, equation = self.problem, self.problem.equation
        if depends([self._delay], [TIME, *equation.x, *map(parameter, problem.varying)]) or problem.scheme.halvings:
            return False
        if is_opaque([self.of, *equation.coefficients]) or not self.weighted().is_weighted:
            return False
        return all(barrier.noise for barrier in barriers_of_union(equation, problem.conditions) or ())

    @property
    def _delay(self) -> Node:
        return difference(self.of, TIME)

    @cached_property
    def _lag(self) -> float:
        return float(self.problem.at_start([self._delay])[0].value)

    @property
    def _obstacles(self) -> tuple[str, ...]:
        return ("of adds a parameter to the time",) if any(map(is_parameter, walk([self._delay]))) else ()

    @property
    def payoff(self) -> tuple[Node, ...]:
        """A path that has stopped has its whole mass below each later point, and no density there."""
        return self.where, ZERO

    @property
    def landmarks(self) -> tuple[float, ...]:
        start, span = self.problem.start, self.problem.end - self.problem.start
        earliest = np.min(self.points.survey.spread_out - self._lag - start, initial=span)
        count = math.ceil(math.log(span / max(earliest, 1e-8 * span), _BETWEEN_LANDMARKS))
        return tuple((start + span / _BETWEEN_LANDMARKS ** np.arange(1.0, count + 1)).tolist())

    def _valuers(self) -> tuple[Value, ...]:
        return (Value(self.payoff, len(self.payoff), self.problem.end),)

    def _observation(self, observed: tuple[Node, ...], is_coarser: bool) -> Observation:
        return Passages(observed, self.problem.conditions, self.where, halving(is_coarser, self.is_mirrored))

    def _observations(self, steps: int) -> tuple[Array, Array]:
        start, end = self.problem.start, self.problem.end
        times = np.clip(self.points.at - self._lag, start, end - 1e-12 * (end - start))
        return np.r_[positions_before(self.shares_of(times) * steps), steps], np.r_[times, end]

    def reader(self) -> Reader:
        points, problem = self.points, self.problem
        start, end = problem.start + self._lag, problem.end + self._lag
        has_density = (points.at > start) & (points.at <= end + points.survey.slack(points.at))
        return _StopReader(np.minimum(points.at, end), points.limits >= start, points.limits >= end, has_density)


class _StopReader(NamedTuple):
    # Points beyond the end of the span are moved back to it, since no path lasts longer.
    at: Array
    has_begun: np.ndarray
    has_ended: np.ndarray
    has_density: np.ndarray

    @property
    def calls_python(self) -> bool:
        return False

    def __call__(self, job: Job, outcome: Outcome) -> Array:
        observed = ObservationReader(2)(job, outcome).reshape(-1, len(self.at) + 1, 2, job.paths)
        values, mass = np.zeros((len(observed), len(self.at), 4, job.paths)), observed[:, -1:, 0]
        below, above, density, excess = np.moveaxis(values, 2, 0)
        below[:, self.has_begun] = observed[:, :-1, 0][:, self.has_begun]
        above[:], density[:, self.has_density] = mass - below, observed[:, :-1, 1][:, self.has_density]
        # The excess is the integral of the chance above, by Hermite's rule, up to just before the atom at the end.
        gaps = np.diff(self.at)[:, None]
        is_smooth = (self.has_density[1:] & self.has_density[:-1])[:, None]
        pieces = gaps / 2 * (above[:, :-1] + above[:, 1:]) + is_smooth * gaps**2 / 12 * np.diff(density, axis=1)
        np.cumsum(pieces[:, ::-1], axis=1, out=excess[:, -2::-1])
        below[:, self.has_ended], above[:, self.has_ended] = mass, 0
        return values.reshape(-1, job.paths)
