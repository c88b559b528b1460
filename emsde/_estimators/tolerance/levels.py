"""The samples of a multilevel estimate.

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
from emsde._estimators.sampling import Sampling, gather_within
from emsde._estimators.valuation import Valuation
from emsde._estimators.values import Combination
from emsde._problem.arguments import REPLICATED_SOBOL
from emsde._run.budget import Budget
from emsde._run.job import Job
from emsde._run.scheduler import Scheduler
from emsde._schemes.traits import combined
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
    """`grids` holds the step counts that have samples. Each is twice the one before."""

    def __init__(self, mixture: Mixture, scheduler: Scheduler, budget: Budget) -> None:
        self.mixture, self.budget, self._scheduler = mixture, budget, scheduler
        first = mixture.value[0]
        self.problem, self.traits = first.problem, combined(valuation.traits for valuation in mixture.value)
        self.is_quasi = self.problem.noise == REPLICATED_SOBOL
        self.tosses_coins = bool(self.problem.conditions) and not first.is_weighted
        # The highest weak order to rely on. The fit of the corrections finds a slower one by itself.
        self.order = max(self.traits.order, 1.0)
        # With twins, a correction averages two fine paths whose half steps are in opposite orders (Giles and Szpruch).
        # This is the cost of a correction over that of a value on the same grid.
        self.correction_over_value = 2.5 if self.traits.allows_twins else 1.5
        self.grids: list[int] = []
        self._values: dict[int, Moments] = {}
        self._corrections: dict[int, Moments] = {}
        self._paths_run: Counter[tuple[int, bool]] = Counter()

    def values(self, level: int) -> Samples:
        """The finer values of a grid's corrections count too, since no estimate uses both kinds from one grid."""
        return self._of_value(self.all_values(level))

    def corrections(self, level: int) -> Samples:
        return self._of_value(self.all_corrections(level))

    def all_values(self, level: int) -> Moments:
        """The moments of the value, followed by those of any derivatives."""
        return self._values[self.grids[level]]

    def all_corrections(self, level: int) -> Moments:
        return self._corrections[self.grids[level]]

    def share_stopped(self, first: int, last: int) -> float:
        """The share of paths that stop on the grid `last`, by the same telescoping sum as the value."""
        shares = self.all_values(first).stopped / self.all_values(first).paths
        for moments in map(self.all_corrections, range(first + 1, last + 1)):
            fine, coarse = moments.stopped.reshape(-1, len(shares))[:2]
            shares = shares + (fine - coarse) / moments.paths
        return self.mixture.share_stopped(shares)

    def _of_value(self, moments: Moments) -> Samples:
        return Samples.of(moments.rows(slice(self.mixture.size), jobs=slice(None)))

    def most_cost_per_path(self, steps: int, is_correction: bool) -> float:
        """A bound on an even grid. On an adaptive one it is four times what is expected, if that is known and less."""
        counts = len(self.mixture.valuations) * steps * (self.correction_over_value if is_correction else 1)
        halvings = self.problem.scheme.halvings
        if not (halvings and self.grids):
            return counts * 2**halvings
        nearest = min(self.grids, key=lambda grid: abs(math.log(grid / steps)))
        known = Samples.of(self._values[nearest]).cost_per_path / (nearest * len(self.mixture.valuations))
        return counts * min(4 * max(known, 1), 2**halvings)

    def sample(self, steps: int, paths: float, is_correction: bool) -> bool:
        """Runs as many of the paths as the budget is sure to cover. It returns whether there were any."""
        most_cost, so_far = self.most_cost_per_path(steps, is_correction), self._paths_run[steps, is_correction]
        if self.is_quasi and paths > 2:
            paths = _in_whole_nets(so_far + paths) - so_far
        paths = math.ceil(min(max(paths, 2), self.budget.left // most_cost))
        if paths < 2:
            return False
        first = _PATHS_APART * (2 * steps.bit_length() + (not is_correction)) + so_far
        self._paths_run[steps, is_correction] += paths
        fine = [_job(one, steps, paths, first, is_coarser=False) for one in self.mixture.valuations]
        jobs, signs = fine, [[1.0]]
        if is_correction:
            jobs = [*fine, *[_job(one, steps // 2, paths, first, is_coarser=True) for one in self.mixture.valuations]]
            signs = [[1, 0], [1, -1]]
        if is_correction and self.traits.allows_twins:
            jobs += [replace(job, swaps_halves=True) for job in fine]
            signs = [[1, 0, 0], [0.5, -1, 0.5]]
        measure = Combination(self.mixture.readers * len(signs[0]), np.kron(signs, self.mixture.factors).tolist())
        moments = gather_within(self.budget, Sampling(tuple(jobs), measure), self._scheduler, paths * most_cost)
        size = len(moments.mean) // len(signs)
        _add(self._values, steps, moments.rows(slice(size), jobs=slice(len(self.mixture.valuations))))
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


def _job(valuation: Valuation, steps: int, paths: int, first_path: int, is_coarser: bool) -> Job:
    job = valuation.job(steps, is_coarser)
    return replace(job, first_path=job.first_path + first_path, paths=paths, all_paths=paths)


def _add(totals: dict[int, Moments], steps: int, moments: Moments) -> None:
    totals[steps] = totals[steps] + moments if steps in totals else moments
