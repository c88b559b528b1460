"""Chooses how fast steps grow, and which weights are negligible, from when the value of a few paths is earned.

The *stake* at a time is the mean size of all that paths are yet to be paid. A step's error matters in proportion to it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emsde._estimators.valuation import Valuation
from emsde._geometry.probing import Probe, at_time
from emsde._graph.nodes import Vector
from emsde._graph.traversal import is_opaque
from emsde._problem.pilots import follow
from emsde._problem.problem import Problem
from emsde._run.budget import Budget
from emsde._stages.time_change import POWER, knots_through
from emsde._types import Array

_PATHS, _TIMES = 64, 64
_FIRST_STEPS = 2.0 ** np.arange(-12, 0, 0.5)
# The bias is taken to fall at this order, and steps grow only if that leaves at most this share of it.
_ORDER, _WORTHWHILE = 1.5, 0.6
# The steps must resolve the problem until the stake has fallen to this share.
_LAST_STAKE = 0.05
# A weight is negligible if all that it could be paid is this share of the mean. The roulette then adds at most the
# square of this to the relative variance.
_NEGLIGIBLE = 1e-3


class Pace(NamedTuple):
    """Steps are in units of an even one."""

    first_step: float = 1.0
    longest_at_stake: float = 1.0
    negligible_weight: float = 0.0
    knots: tuple[float, ...] = ()

    @property
    def fewest_steps(self) -> int:
        return max(len(self.knots) - 1, 1)

    @property
    def stretch(self) -> float:
        """How many times longer the knots make some step."""
        return float(np.diff(self.knots).max()) * self.fewest_steps if self.knots else 1.0

    def through_landmarks(self, valuation: Valuation) -> "Pace":
        """A step to a time between grid times costs as much as any other, and refining the grid may not shorten it."""
        if not valuation.landmarks:
            return self
        return self._replace(knots=knots_through(self.applied_to(valuation).shares_of(np.array(valuation.landmarks))))

    def applied_to(self, valuation: Valuation) -> Valuation:
        return replace(
            valuation, first_step=self.first_step, negligible_weight=self.negligible_weight, knots=self.knots
        )


def pace_of(valuation: Valuation, budget: Budget, steps: float) -> Pace:
    """`steps` is the number of even ones that resolve the problem."""
    problem = valuation.problem
    running, steps = valuation.running, max(2 ** math.ceil(math.log2(steps)), _TIMES)
    has_own_grid = problem.after_step or problem.scheme.halvings
    if not (problem.conditions or running) or has_own_grid or _PATHS * steps > budget.for_pilots().left:
        return Pace()
    if is_opaque([*valuation.traits.sampled, *valuation.payoff, *problem.conditions]):
        return Pace()
    budget.spend(_PATHS * steps)
    positions = np.unique(np.rint(steps * np.linspace(0, 1, _TIMES + 1) ** 2))
    samples, is_running, _ = follow(valuation.job(steps), _PATHS, steps, positions)
    shares, is_running[:, -1] = positions / steps, False
    stakes, largest = _stakes(problem, valuation.payoff, running, samples, is_running)
    if not (np.isfinite(largest).all() and stakes[0].all()):
        return Pace()
    stake, even = (stakes / stakes[0]).max(axis=1), np.linspace(0, 1, 257)

    def on_grid(first_step: float) -> tuple[Array, Array]:
        times = first_step * even + (1 - first_step) * even**POWER
        return np.diff(times) / np.diff(even), np.interp(times[:-1], shares, stake)

    def bias(first_step: float) -> float:
        lengths, at_stake = on_grid(first_step)
        return float(at_stake @ lengths ** (1 + _ORDER))

    best = min(_FIRST_STEPS, key=bias)
    if bias(best) > _WORTHWHILE * bias(1):
        return Pace()
    lengths, at_stake = on_grid(best)
    weight = _NEGLIGIBLE * (stakes[0] / largest).min()
    return Pace(float(best), float(lengths[at_stake >= _LAST_STAKE].max()), float(weight))


def _stakes(
    problem: Problem, payoff: Vector, running: Vector, samples: Array, is_running: np.ndarray
) -> tuple[Array, Array]:
    """The stakes as (times, entries), and for each entry the most that some path could be paid."""

    def sizes(nodes: Vector, places: Array) -> Array:
        if not nodes:
            return np.zeros((*places.shape[:-1], 1))
        values = Probe(nodes, problem.dynamics.dim, problem.shared)(places.reshape(-1, places.shape[-1]))
        return np.abs(values).reshape(*places.shape[:-1], len(nodes))

    durations = np.diff(samples[0, :, 0], append=problem.end)[:, None]
    earned = np.where(is_running[..., None], sizes(running, samples) * durations, 0)
    final = sizes(payoff, samples[np.arange(len(samples)), is_running.argmin(axis=1)])
    ahead = np.cumsum(earned[:, ::-1], axis=1)[:, ::-1] + is_running[..., None] * final[:, None]
    # A path that lasted to the end might be paid far more than any of these was.
    if_lasting = sizes(payoff, at_time(problem.end, samples[is_running][:, 1:]))
    return ahead.mean(axis=0), np.maximum(ahead[:, 0].max(axis=0), if_lasting.max(axis=0, initial=0))
