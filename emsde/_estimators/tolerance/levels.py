"""The samples of a multilevel estimate.

Let P_n be a path's value with n steps. On each grid there may be samples of P_n alone, and of the correction
P_n - P_{n/2} on one Brownian path. The first grid has no corrections.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

from emsde import _core
from emsde._estimators.mixture import Mixture
from emsde._estimators.moments import Moments
from emsde._estimators.sampling import gather_within
from emsde._estimators.tolerance.pacing import Pace
from emsde._estimators.valuation import Valuation
from emsde._problem.arguments import REPLICATED
from emsde._run.budget import Budget
from emsde._run.job import Job
from emsde._run.scheduler import Scheduler

# The paths of two kinds of sample start this far apart, so that they are independent.
_PATHS_APART = 2**52
# This many paths are run even if the time is up, so that there is some answer.
FIRST_PATHS = 16


class Levels:
    """`grids` holds the step counts that have samples. Each is twice the one before."""

    def __init__(self, mixture: Mixture, scheduler: Scheduler, budget: Budget) -> None:
        self.mixture, self.budget, self.scheduler = mixture, budget, scheduler
        self.problem, self.is_quasi = mixture.value[0].problem, mixture.value[0].problem.noise in REPLICATED
        # With twins, a correction averages two fine paths whose half steps are in opposite orders (Giles and Szpruch).
        self._has_twins = all(valuation.traits.allows_twins for valuation in mixture.valuations)
        self.grids: list[int] = []
        self._paced = list(mixture.valuations)
        self._values: dict[int, Moments] = {}
        self._corrections: dict[int, Moments] = {}
        self._paths_run: Counter[tuple[int, bool]] = Counter()

    def set_pace(self, pace: Pace) -> None:
        self._paced = [pace.applied_to(valuation) for valuation in self.mixture.valuations]

    @property
    def values(self) -> list[Moments]:
        """The finer values of a grid's corrections count too, since no sum uses both kinds from one grid."""
        return [self._values[steps] for steps in self.grids]

    @property
    def corrections(self) -> list[Moments]:
        return [self._corrections[steps] for steps in self.grids[1:]]

    def share_stopped(self, first: int, last: int) -> float:
        """The share of paths that stop on the grid `last`, by the same telescoping sum as the value."""
        shares = self.values[first].stopped / self.values[first].paths
        for moments in self.corrections[first:last]:
            fine, coarse = moments.stopped.reshape(-1, len(shares))[:2]
            shares = shares + (fine - coarse) / moments.paths
        return self.mixture.share_stopped(shares)

    def most_cost_per_path(self, steps: int, is_correction: bool) -> float:
        """A bound on an even grid. On an adaptive one it is four times what is expected, if that is known and less."""
        counts = len(self.mixture.valuations) * steps * (1 + is_correction * (0.5 + self._has_twins))
        counts += sum(one.extra_steps for one in self.mixture.valuations) * (1 + is_correction * (1 + self._has_twins))
        halvings = self.problem.scheme.halvings
        if not (halvings and self.grids):
            return counts * 2**halvings
        nearest = min(self.grids, key=lambda grid: abs(math.log(grid / steps)))
        known = self._values[nearest].steps_taken.mean() / self._values[nearest].paths / nearest
        return counts * min(4 * max(known, 1), 2**halvings)

    def sample(self, steps: int, paths: float, is_correction: bool) -> bool:
        """Runs as many of the paths as the budget is sure to cover. It returns whether there were any."""
        most_cost, so_far = self.most_cost_per_path(steps, is_correction), self._paths_run[steps, is_correction]
        if self.is_quasi and paths > 2:
            paths = _in_whole_nets(so_far + paths) - so_far
        left, whole = self.budget.left, self.budget.of_call
        if not self.grids:
            left = max(left, min(FIRST_PATHS * most_cost, whole.limit - whole.spent))
        paths = math.ceil(min(max(paths, 2), left // most_cost))
        if paths < 2:
            return False
        first = _PATHS_APART * (2 * steps.bit_length() + (not is_correction)) + so_far
        self._paths_run[steps, is_correction] += paths
        fine = [self._job(one, steps, paths, first, is_coarser=False) for one in self._paced]
        jobs, signs = fine, [[1.0]]
        if is_correction:
            jobs = [*fine, *[self._job(one, steps // 2, paths, first, is_coarser=True) for one in self._paced]]
            signs = [[1, 0], [1, -1]]
        if is_correction and self._has_twins:
            jobs += [replace(job, swaps_halves=True) for job in fine]
            signs = [[1, 0, 0], [0.5, -1, 0.5]]
        moments = gather_within(self.budget, self.mixture.sampling_of(jobs, signs), self.scheduler, paths * most_cost)
        size = len(moments.mean) // len(signs)
        _add(self._values, steps, moments.rows(slice(size), jobs=slice(len(self.mixture.valuations))))
        if is_correction:
            _add(self._corrections, steps, moments.rows(slice(size, None), jobs=slice(None)))
        if steps not in self.grids:
            self.grids.append(steps)
        return True

    def _job(self, valuation: Valuation, steps: int, paths: int, first_path: int, is_coarser: bool) -> Job:
        job = valuation.job(steps, is_coarser)
        return replace(job, first_path=job.first_path + first_path, paths=paths, all_paths=paths)

    def forget_up_to(self, steps: int) -> None:
        self.grids = [grid for grid in self.grids if grid > steps]


def _in_whole_nets(paths: float) -> int:
    """Rounds up to at most eight equal blocks of a power of two, since Sobol points are most even in those."""
    block = max(2 ** (math.ceil(math.log2(paths)) - 3), _core.REPLICATES)
    return block * math.ceil(paths / block)


def _add(totals: dict[int, Moments], steps: int, moments: Moments) -> None:
    totals[steps] = totals[steps] + moments if steps in totals else moments
