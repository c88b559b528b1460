"""Central differences on common noise, for where a derivative cannot be had along the paths."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emsde._estimators.gradients.directions import START, Direction
from emsde._estimators.mixture import Mixture
from emsde._estimators.sampling import gather_within
from emsde._estimators.valuation import Sum
from emsde._problem.problem import Problem
from emsde._run.budget import Budget
from emsde._run.scheduler import Scheduler
from emsde._run.tasks import PathError

# Gives the expectation's valuations when one direction is moved by some amount.
Shifted = Callable[[Direction, float], Sum]

_FIRST_SHIFT = 0.01
_PILOT_PATHS, _TRIES = 512, 16
# A shift should change a path's value by a share of the values' spread that lies between these.
_LEAST_CHANGE, _MOST_CHANGE = 1e-4, 0.25


class ShiftPilots(NamedTuple):
    """How to run the pilots that choose each shift."""

    steps: int
    scheduler: Scheduler
    budget: Budget


def with_differences(value: Sum, directions: Sequence[Direction], shifted: Shifted, pilots: ShiftPilots) -> Mixture:
    """The value, followed by its differences."""
    pilots = pilots._replace(budget=pilots.budget.for_pilots())
    return Mixture(
        value, *[_difference(one, shifted, _choose_shift(value, one, shifted, pilots)) for one in directions]
    )


def _difference(direction: Direction, shifted: Shifted, shift: float) -> Sum:
    return [
        replace(one, factor=one.factor / (2 * move)) for move in (shift, -shift) for one in shifted(direction, move)
    ]


def size_of(direction: Direction, problem: Problem) -> float:
    """The size of the number that the direction moves."""
    if direction.name == START:
        return float(np.abs(problem.x0[:, direction.place[0]]).max())
    return abs(float(np.asarray(problem.arguments.values[direction.name])[direction.place]))


def _choose_shift(value: Sum, direction: Direction, shifted: Shifted, pilots: ShiftPilots) -> float:
    """A hundredth of the number, unless that is large beside what the noise does, or too small to be felt."""
    shift = _FIRST_SHIFT * (size_of(direction, value[0].problem) or 1)
    for _ in range(_TRIES):
        mixture = Mixture(value, _difference(direction, shifted, shift))
        most_cost = _PILOT_PATHS * mixture.most_cost(pilots.steps)
        if most_cost > pilots.budget.left:
            break
        try:
            moments = gather_within(
                pilots.budget, mixture.sampling(pilots.steps, _PILOT_PATHS), pilots.scheduler, most_cost
            )
        except PathError:
            # The run itself will tell why.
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
