"""The samples of a multilevel estimate, and the budget that they are paid from.

Let P_n be a path's value with n steps. On each grid there may be samples of P_n alone, and of the correction
P_n - P_{n/2} on one Brownian path. The first grid has no corrections.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from emsde import _core
from emsde._estimators.mixture import Mixture
from emsde._estimators.moments import Moments
from emsde._estimators.sampling import Sampling, gather
from emsde._estimators.valuation import Combination, running_stages
from emsde._problem.arguments import REPLICATED_SOBOL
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
    # The variance that independent paths would need for the same standard error. Sobol points lower it.
    effective_variance: Array
    # The largest distance from the mean that has been seen.
    spread: Array
    cost: int

    @staticmethod
    def of(moments: Moments) -> Samples:
        spread = np.maximum(moments.highest - moments.mean, moments.mean - moments.lowest)
        spread = np.where(moments.highest > moments.lowest, spread, 0)
        effective = moments.variance if moments.replicates is None else moments.variance_of_mean * moments.paths
        return Samples(moments.paths, moments.mean, moments.variance, effective, spread, int(moments.steps_taken.sum()))

    @property
    def cost_per_path(self) -> float:
        return self.cost / self.paths


class Levels:
    """`grids` holds the step counts that have samples. Each is twice the one before.

    `problem` is the first of the mixture's, and `cost` what was spent before.
    """

    def __init__(self, mixture: Mixture, scheduler: Scheduler, max_cost: float, cost: int = 0) -> None:
        self.mixture, self.problem, self._scheduler = mixture, mixture.problems[0], scheduler
        self.is_quasi = self.problem.noise == REPLICATED_SOBOL
        self.grids: list[int] = []
        self.cost, self.max_cost = cost, max_cost
        self._values: dict[int, Moments] = {}
        self._corrections: dict[int, Moments] = {}
        self._paths_run: Counter[tuple[int, bool]] = Counter()

    @property
    def budget(self) -> float:
        return self.max_cost - self.cost

    @property
    def tosses_coins(self) -> bool:
        return bool(self.problem.conditions) and self.problem.weighted_payoff is None

    @property
    def order(self) -> float:
        """The highest weak order to rely on. Across a jump, that of `Bridged` lies between 3/2 and 2."""
        is_averaged = self.problem.scheme._averaged_drift is not None
        is_interrupted = self.tosses_coins or self.problem.after_step or self.problem.triggers or self.problem.walls
        return 1.5 if is_averaged and not is_interrupted else 1.0

    @property
    def _has_twins(self) -> bool:
        """Whether a correction averages two fine paths, whose half steps are in opposite orders (Giles and Szpruch).

        That would undo the likeness of the two grids' Levy areas, so a scheme that has those does without.
        """
        return self.order > 1 and not self.problem.scheme._has_areas

    @property
    def correction_over_value(self) -> float:
        """The ratio of their costs for a path on one grid."""
        return 2.5 if self._has_twins else 1.5

    def values(self, level: int) -> Samples:
        """The finer values of a grid's corrections count too, since no estimate uses both kinds from one grid."""
        return self._of_value(self.all_values(level))

    def corrections(self, level: int) -> Samples:
        return self._of_value(self.all_corrections(level))

    def all_values(self, level: int) -> Moments:
        """These have any derivatives after the value."""
        return self._values[self.grids[level]]

    def all_corrections(self, level: int) -> Moments:
        return self._corrections[self.grids[level]]

    def _of_value(self, moments: Moments) -> Samples:
        return Samples.of(moments.rows(slice(math.prod(self.mixture.shape)), jobs=slice(None)))

    def most_cost_per_path(self, steps: int, is_correction: bool) -> float:
        """A bound on an even grid. On an adaptive one it is four times what is expected, if that is known and less."""
        counts = len(self.mixture.problems) * steps * (self.correction_over_value if is_correction else 1)
        halvings = self.problem.scheme._halvings
        if not (halvings and self.grids):
            return counts * 2**halvings
        nearest = min(self.grids, key=lambda grid: abs(math.log(grid / steps)))
        known = Samples.of(self._values[nearest]).cost_per_path / (nearest * len(self.mixture.problems))
        return counts * min(4 * max(known, 1), 2**halvings)

    def sample(self, steps: int, paths: float, is_correction: bool) -> bool:
        """Runs as many of the paths as the budget is sure to cover. It returns whether there were any."""
        most_cost, so_far = self.most_cost_per_path(steps, is_correction), self._paths_run[steps, is_correction]
        if self.is_quasi and paths > 2:
            paths = _in_whole_nets(so_far + paths) - so_far
        paths = math.ceil(min(max(paths, 2), self.budget // most_cost))
        if paths < 2:
            return False
        first = _PATHS_APART * (2 * steps.bit_length() + (not is_correction)) + so_far
        self._paths_run[steps, is_correction] += paths
        fine = [_job(term, steps, paths, first, is_coarser=False) for term in self.mixture.problems]
        jobs, signs = fine, [[1.0]]
        if is_correction:
            jobs = [*fine, *[_job(term, steps // 2, paths, first, is_coarser=True) for term in self.mixture.problems]]
            signs = [[1, 0], [1, -1]]
        if is_correction and self._has_twins:
            jobs += [replace(job, swaps_halves=True) for job in fine]
            signs = [[1, 0, 0], [0.5, -1, 0.5]]
        weights = np.kron(signs, self.mixture.weights).tolist()
        # If a path fails, what the run cost is not known, so the most that it could have is charged.
        self.cost += int(paths * most_cost)
        moments = gather(
            Sampling(tuple(jobs), Combination(self.mixture.valuations * len(signs[0]), weights)), self._scheduler
        )
        self.cost += int(moments.steps_taken.sum()) - int(paths * most_cost)
        size = len(moments.mean) // len(signs)
        _add(self._values, steps, moments.rows(slice(size), jobs=slice(len(self.mixture.problems))))
        if is_correction:
            _add(self._corrections, steps, moments.rows(slice(size, None), jobs=slice(None)))
        if steps not in self.grids:
            self.grids.append(steps)
        return True

    def forget_up_to(self, steps: int) -> None:
        self.grids = [grid for grid in self.grids if grid > steps]


def _in_whole_nets(paths: float) -> int:
    """Rounds up to at most eight equal blocks of a power of two, since Sobol points are most even in those."""
    block = max(2 ** (math.ceil(math.log2(paths)) - 3), _core.REPLICATES)
    return block * math.ceil(paths / block)


def _job(problem: Problem, steps: int, paths: int, first_path: int, is_coarser: bool) -> Job:
    first_path += problem.first_path
    problem = replace(problem, first_path=first_path, paths=paths, stops_as_on_finer_grid=is_coarser)
    return path_job(problem, steps, running_stages(problem))


def _add(totals: dict[int, Moments], steps: int, moments: Moments) -> None:
    totals[steps] = totals[steps] + moments if steps in totals else moments
