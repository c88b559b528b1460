"""Central differences on common noise, for where a derivative cannot be had along the paths."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from emsde._estimators.gradients.directions import START, Direction
from emsde._estimators.mixture import Mixture
from emsde._estimators.moments import Moments
from emsde._estimators.sampling import gather
from emsde._estimators.valuation import Terms
from emsde._problem.problem import Problem
from emsde._run.scheduler import Scheduler
from emsde._run.tasks import PathError

# This gives the terms of the expectation when one direction is moved by some amount.
Shifted = Callable[[Direction, float], Terms]

_FIRST_SHIFT = 0.01
_PILOT_PATHS, _TRIES = 512, 16
# A shift should change a path's value by a share of the values' spread that lies between these.
_LEAST_CHANGE, _MOST_CHANGE = 1e-4, 0.25


@dataclass
class Pilot:
    """How to run the pilots that choose each shift, and the path-steps that they have taken."""

    scheduler: Scheduler
    steps: int
    max_cost: float = math.inf
    cost: int = 0

    def moments(self, mixture: Mixture) -> Moments | None:
        """None if the budget allows no more, or if a path fails. The run itself will tell why."""
        most_cost = _PILOT_PATHS * len(mixture.problems) * self.steps << mixture.problems[0].scheme._halvings
        if self.cost + most_cost > self.max_cost / 8:
            return None
        self.cost += most_cost
        try:
            return gather(mixture.sampling(self.steps, most_paths=_PILOT_PATHS), self.scheduler)
        except PathError:
            return None


def with_differences(terms: Terms, directions: Sequence[Direction], shifted: Shifted, pilot: Pilot) -> Mixture:
    """The value, followed by its differences."""
    shifts = [_choose_shift(terms, direction, shifted, pilot) for direction in directions]
    differences = [_difference(direction, shifted, shift) for direction, shift in zip(directions, shifts, strict=True)]
    return Mixture.of([terms, *differences])


def _difference(direction: Direction, shifted: Shifted, shift: float) -> Terms:
    return [(problem, weight / (2 * move)) for move in (shift, -shift) for problem, weight in shifted(direction, move)]


def size_of(direction: Direction, problem: Problem) -> float:
    """The size of the number that the direction moves."""
    if direction.name == START:
        return float(np.abs(problem.x0[:, direction.place[0]]).max())
    return abs(float(np.asarray(problem.arguments.values[direction.name])[direction.place]))


def _choose_shift(terms: Terms, direction: Direction, shifted: Shifted, pilot: Pilot) -> float:
    """A hundredth of the number, unless that is large beside what the noise does, or too small to be felt."""
    shift = _FIRST_SHIFT * (size_of(direction, terms[0][0]) or 1)
    for _ in range(_TRIES):
        moments = pilot.moments(Mixture.of([terms, _difference(direction, shifted, shift)]))
        if moments is None:
            break
        spread = np.sqrt(moments.variance).reshape(2, -1)[0].max()
        change = 2 * shift * np.sqrt(moments.variance + moments.mean**2).reshape(2, -1)[1].max()
        if change > _MOST_CHANGE * spread > 0:
            shift /= 4
        elif change < _LEAST_CHANGE * spread and 10 * shift <= _FIRST_SHIFT:
            shift *= 10
        else:
            break
    return shift
