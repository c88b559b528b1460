"""Differences on common noise, for where a derivative cannot be had along the paths.

Each is taken with some shift and with twice that shift. The first is the derivative, and the gap between the two bounds
the bias of its shift: that bias is the gap for a one-sided difference, and a third of it for a central one. A kink near
the middle of a central one leaves no gap, so the fourth difference of its five values counts too.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from emsde._estimators.gradients.directions import Direction, size_of
from emsde._estimators.measured import Estimator, Measured
from emsde._estimators.mixture import Mixture
from emsde._estimators.sampling import gather_within
from emsde._estimators.valuation import Sum, Valuation
from emsde._geometry.conditions import atoms, simplified
from emsde._graph.nodes import Node
from emsde._graph.traversal import is_opaque
from emsde._problem.jobs import path_traits
from emsde._problem.problem import Problem
from emsde._run.budget import Budget
from emsde._run.scheduler import Scheduler
from emsde._run.tasks import PathError
from emsde._types import Flags

# Gives the expectation's valuations when one direction is moved by some amount.
Shifted = Callable[[Direction, float], Sum]

_FIRST_SHIFT = 0.01
_PILOT_PATHS, _TRIES = 512, 32
# A shift should change a path's value by a share of the values' spread that lies between these.
_LEAST_CHANGE, _MOST_CHANGE = 1e-4, 0.25
# The two ends of a difference, in units of its shift. A central one is preferred.
_STENCILS = (1, -1), (1, 0), (0, -1)
# An entry that still changes too much with a shift of this share of the number jumps there. Rounding hides less.
_LEAST_SHIFT = 1e-11
_JUMPS = "even the least shift makes paths jump, as it does at the time of an event, or in chaos"


class _Sums(NamedTuple):
    derivative: Sum
    gap: Sum
    kink: Sum


def by_differences(
    estimator: Estimator, value: Sum, directions: Sequence[Direction], shifted: Shifted, pilot_steps: int
) -> Measured:
    budget = estimator.budget.for_pilots()
    differences = [_Differences(value, one, shifted) for one in directions]
    sums = [one.chosen(pilot_steps, estimator.scheduler, budget) for one in differences]
    measured = estimator.measure(Mixture(value, *chain(*zip(*sums, strict=True))), len(directions))
    (mean, gauges), (stderr, noise) = (np.split(rows, [1 + len(directions)]) for rows in measured[:2])
    # A gauge that is within its own noise shows no bias, and that noise is about the derivative's.
    squared_bias = np.fmax(gauges**2 - (3 * noise) ** 2, 0).reshape(2, len(directions), -1).sum(axis=0)
    jumps = np.array([one.jumps for one in differences])
    stderr[1:] = np.where(jumps, np.inf, np.sqrt(stderr[1:] ** 2 + squared_bias))
    return measured._replace(mean=mean, stderr=stderr, doubt=_JUMPS if jumps.any() else measured.doubt)


class _Differences:
    """The differences of the value in one direction."""

    def __init__(self, value: Sum, direction: Direction, shifted: Shifted) -> None:
        self._value, self._size = value, size_of(direction, value[0].problem)
        self._moved = cache(lambda move: shifted(direction, move) if move else value)
        # The entries that have no derivative. They have no say in the shift.
        self.jumps: Flags = np.zeros(len(value[0].units), bool)

    def chosen(self, steps: int, scheduler: Scheduler, budget: Budget) -> _Sums:
        """The shift is a hundredth of the number, unless the noise calls for another."""
        shift, stencils = _FIRST_SHIFT * (self._size or 1), list(_STENCILS)
        for _ in range(_TRIES):
            stencil = next((one for one in stencils if self._stays_on_one_side(one, shift)), None)
            if stencil is None:
                shift, stencils = shift / 4, list(_STENCILS)
                continue
            sums = self._sums(stencil, shift)
            mixture = Mixture(self._value, sums.derivative, self._bend(stencil, shift))
            most_cost = _PILOT_PATHS * mixture.most_cost(steps)
            if most_cost > budget.left:
                return sums
            try:
                moments = gather_within(budget, mixture.sampling(steps, _PILOT_PATHS), scheduler, most_cost)
            except PathError:
                # The number may be at the edge of its domain, as a rate of 0 is.
                stencils.remove(stencil)
                continue
            units, sizes = self._value[0].units, np.sqrt(moments.variance + moments.mean**2)
            spread = ((np.sqrt(moments.variance) * (moments.spread > 0)).reshape(3, -1)[0] / units).max()
            size, slope, bend = sizes.reshape(3, -1) / units * ~(self.jumps | self._value[0].may_jump)
            change = 2 * shift * slope
            # A shift that is far too large may lead to the same value on both sides, which only the bend shows.
            is_too_large = change > _MOST_CHANGE * (spread or np.inf)
            is_too_large |= bend > 2 * _MOST_CHANGE * (spread or size.max() or np.inf)
            if is_too_large.any() and shift < _LEAST_SHIFT * self._size:
                self.jumps, shift = self.jumps | is_too_large, _FIRST_SHIFT * self._size
            elif is_too_large.any():
                shift /= 4
            elif change.max() < _LEAST_CHANGE * spread and 10 * shift <= _FIRST_SHIFT:
                shift *= 10
            else:
                return sums
        # If paths fail on both sides, the run itself will tell why.
        return self._sums(stencil or _STENCILS[0], shift)

    def _sums(self, stencil: tuple[int, int], shift: float) -> _Sums:
        def difference(shift: float, sign: int) -> list[Valuation]:
            scale = sign / ((stencil[0] - stencil[1]) * shift)
            return self._combined((stencil[0] * shift, scale), (stencil[1] * shift, -scale))

        fourth = [(k * shift, factor / (4 * shift)) for k, factor in enumerate((1, -4, 6, -4, 1), start=-2)]
        kink = self._combined(*fourth) if all(stencil) else []
        return _Sums(difference(shift, 1), difference(2 * shift, 1) + difference(shift, -1), kink)

    def _bend(self, stencil: tuple[int, int], shift: float) -> Sum:
        """The second difference, over the middle and the ends of the wider stencil."""
        high, low = (2 * end * shift for end in stencil)
        return self._combined((high, 1), ((high + low) / 2, -2), (low, 1))

    def _combined(self, *terms: tuple[float, float]) -> list[Valuation]:
        """Each term is a move and a factor."""
        return [replace(one, factor=one.factor * factor) for move, factor in terms for one in self._moved(move)]

    def _stays_on_one_side(self, stencil: tuple[int, int], shift: float) -> bool:
        """Whether no shift takes the start across a barrier, where the value has a kink, or makes the model invalid."""
        try:
            moved = [self._moved(2 * end * shift)[0].problem for end in stencil]
        except ValueError:
            return False
        return all(_sides(problem) == _sides(self._value[0].problem) for problem in moved)


def _sides(problem: Problem) -> list[Node]:
    """For each barrier, whether its comparison holds at the first path's start."""
    comparisons = [atom for atom in atoms(simplified(path_traits(problem).conditions)) if not is_opaque([atom])]
    return problem.at_start(comparisons)
