"""The samples of a multilevel estimate, and the budget that they are paid from.

Let P_n be a path's value with n steps. On each grid there may be samples of P_n alone, and of the correction
P_n - P_{n/2} on one Brownian path. The first grid has no corrections.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from emsde._estimators.sampling import Moments, Sampling, gather
from emsde._estimators.valuation import Combination, running_stages, valuation_of
from emsde._problem.jobs import path_job
from emsde._problem.problem import Problem
from emsde._run.job import Job
from emsde._run.scheduler import Scheduler
from emsde._types import Array

# The paths of two kinds of sample start this far apart, so that they are independent.
_PATHS_APART = 2**52


@dataclass(frozen=True)
class Samples:
    """The statistics of one quantity. The arrays have an entry for each entry of the payoff."""

    paths: int
    mean: Array
    variance: Array
    # The largest distance from the mean that has been seen.
    spread: Array
    cost: int

    @staticmethod
    def of(moments: Moments) -> Samples:
        spread = np.maximum(moments.highest - moments.mean, moments.mean - moments.lowest)
        spread = np.where(moments.highest > moments.lowest, spread, 0)
        return Samples(moments.paths, moments.mean, moments.variance, spread, int(moments.steps_taken.sum()))

    @property
    def cost_per_path(self) -> float:
        return self.cost / self.paths


class Levels:
    """`grids` holds the step counts that have samples. Each is twice the one before."""

    def __init__(self, problem: Problem, scheduler: Scheduler, max_cost: float) -> None:
        self.problem, self.valuation, self._scheduler = problem, valuation_of(problem), scheduler
        self.grids: list[int] = []
        self.cost, self.max_cost = 0, max_cost
        self._values: dict[int, Moments] = {}
        self._corrections: dict[int, Moments] = {}
        self._paths_run: Counter[tuple[int, bool]] = Counter()

    @property
    def budget(self) -> float:
        return self.max_cost - self.cost

    def values(self, level: int) -> Samples:
        """The finer values of a grid's corrections count too, since no estimate uses both kinds from one grid."""
        return Samples.of(self._values[self.grids[level]])

    def corrections(self, level: int) -> Samples:
        return Samples.of(self._corrections[self.grids[level]])

    def _job(self, steps: int, paths: int, first_path: int, is_coarser: bool) -> Job:
        first_path += self.problem.first_path
        problem = replace(self.problem, first_path=first_path, paths=paths, stops_as_on_finer_grid=is_coarser)
        return path_job(problem, steps, running_stages(problem))

    def most_cost_per_path(self, steps: int, is_correction: bool) -> float:
        """A bound on an even grid. On an adaptive one it is four times what is expected, if that is known and less."""
        counts = 1.5 * steps if is_correction else steps
        halvings = self.problem.scheme._halvings
        if not (halvings and self.grids):
            return counts * 2**halvings
        nearest = min(self.grids, key=lambda grid: abs(math.log(grid / steps)))
        known = Samples.of(self._values[nearest]).cost_per_path / nearest
        return counts * min(4 * max(known, 1), 2**halvings)

    def sample(self, steps: int, paths: float, is_correction: bool) -> bool:
        """Runs as many of the paths as the budget is sure to cover. It returns whether there were any."""
        most_cost = self.most_cost_per_path(steps, is_correction)
        paths = math.ceil(min(max(paths, 2), self.budget // most_cost))
        if paths < 2:
            return False
        first = _PATHS_APART * (2 * steps.bit_length() + (not is_correction)) + self._paths_run[steps, is_correction]
        self._paths_run[steps, is_correction] += paths
        counts, weights = ([steps, steps // 2], [[1, 0], [1, -1]]) if is_correction else ([steps], [[1]])
        jobs = tuple(self._job(count, paths, first, is_coarser=count < steps) for count in counts)
        # If a path fails, what the run cost is not known, so the most that it could have is charged.
        self.cost += int(paths * most_cost)
        moments = gather(Sampling(jobs, Combination([self.valuation] * len(jobs), weights)), self._scheduler)
        self.cost += int(moments.steps_taken.sum()) - int(paths * most_cost)
        size = len(moments.mean) // len(weights)
        _add(self._values, steps, moments.rows(slice(size), jobs=slice(1)))
        if is_correction:
            _add(self._corrections, steps, moments.rows(slice(size, None), jobs=slice(None)))
        if steps not in self.grids:
            self.grids.append(steps)
        return True

    def forget_up_to(self, steps: int) -> None:
        self.grids = [grid for grid in self.grids if grid > steps]


def _add(totals: dict[int, Moments], steps: int, moments: Moments) -> None:
    totals[steps] = totals[steps] + moments if steps in totals else moments
