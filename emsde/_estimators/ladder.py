"""The levels of a multilevel estimate, and the choice of how many there are and how many paths each gets."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from emsde._estimators.sampling import Moments, PathError, Sampling, gather
from emsde._estimators.valuation import Combination, running_stages, valuation_of
from emsde._problem.jobs import path_job
from emsde._problem.problem import Problem
from emsde._run.scheduler import Scheduler
from emsde._types import Array

_PILOT_PATHS = 1024
MOST_PILOT_PATHS = 2**24
_RARITY_STEPS = 16
_PATHS_APART = 2**52  # between levels' first paths, so that no two levels share one
COARSEST_RANGE = 2, 256, 4096  # the start of the search, its usual end, and its end where paths fail


class Ladder:
    """The levels sampled so far. Each holds the moments of the correction, then of the finer value."""

    def __init__(self, problem: Problem, scheduler: Scheduler) -> None:
        self.problem, self.valuation, self.scheduler = problem, valuation_of(problem), scheduler
        self.levels: dict[int, Moments] = {}
        self.cost, self.pilot_paths = 0, _PILOT_PATHS

    def sample(self, steps: int, paths: int, is_first: bool) -> Moments:
        done = self.levels[steps].paths if steps in self.levels else 0
        first = self.problem.first_path + _PATHS_APART * (2 * steps.bit_length() + is_first) + done
        counts, weights = ([steps], [[1], [1]]) if is_first else ([steps, steps // 2], [[1, -1], [1, 0]])
        problem = replace(self.problem, first_path=first, paths=paths)
        jobs = tuple(path_job(problem, n, running_stages(problem)) for n in counts)
        moments = gather(Sampling(jobs, Combination([self.valuation] * len(jobs), weights)), self.scheduler)
        self.cost += int(moments.steps_taken.sum())
        return moments

    def extend(self, steps: int, paths: int) -> None:
        moments = self.sample(steps, paths, is_first=steps == next(iter(self.levels), steps))
        self.levels[steps] = self.levels[steps] + moments if steps in self.levels else moments

    def size_pilots(self) -> bool:
        """Makes pilot runs large enough to meet a rare payoff many times. Says whether the payoff varies at all."""
        with suppress(PathError):
            while not self.sample(_RARITY_STEPS, self.pilot_paths // 16, True).variance.any():
                if self.pilot_paths == MOST_PILOT_PATHS:
                    self.pilot_paths = _PILOT_PATHS
                    return False
                self.pilot_paths *= 4
        return True

    def coarsest(self, most: int) -> int:
        """The first level that pays its way: a coarser one only adds variance to correct."""
        steps, usual_end, last_end = COARSEST_RANGE
        while 8 * steps < most:
            try:
                alone, pair = (
                    self.sample(steps, self.pilot_paths, True),
                    self.sample(2 * steps, self.pilot_paths, False),
                )
            except PathError:
                if steps >= last_end:
                    raise
            else:
                correction, finer = (part.max() for part in np.split(pair.variance, 2))
                fine_cost, pair_cost, coarse_cost = pair.steps_taken[0], pair.steps_taken.sum(), alone.steps_taken[0]
                with_it = math.sqrt(alone.variance.max() * coarse_cost) + math.sqrt(correction * pair_cost)
                if steps >= usual_end or with_it < math.sqrt(finer * fine_cost) or finer == 0:
                    break
            steps *= 2
        return steps

    @property
    def paths(self) -> Array:
        return np.array([moments.paths for moments in self.levels.values()], float)

    @property
    def means(self) -> Array:
        return np.array([np.split(moments.mean, 2)[0] for moments in self.levels.values()])

    @property
    def variances(self) -> Array:
        return np.array([np.split(moments.variance, 2)[0] for moments in self.levels.values()])

    @property
    def costs(self) -> Array:
        return np.array([max(moments.steps_taken.sum() / moments.paths, 1) for moments in self.levels.values()])

    def weak_rate(self) -> float:
        sizes = np.abs(self.means)
        return _decay(np.where(sizes > 2 * np.sqrt(self.variances / self.paths[:, None]), sizes, 0).max(axis=1))

    def variance_rate(self) -> float:
        return _decay(self.variances.max(axis=1))

    def bias(self) -> float:
        """The sum of the corrections to come. Three levels have a say, since one may be small by chance."""
        rate = self.weak_rate()
        factor = 2 ** (0.5 if math.isnan(rate) else min(max(rate, 0.4), 1.0))
        last = np.abs(self.means[1:][-3:]).max(axis=1)[::-1]
        return float((last / factor ** np.arange(len(last))).max() / (factor - 1))

    def wanted_paths(self, tol: float) -> Array:
        """The cheapest counts that give a variance of tol^2 / 2."""
        variances, rate = self.variances.max(axis=1), self.variance_rate()
        # A rare disagreement between two levels may not have shown yet.
        for k in range(2, len(variances)):
            variances[k] = max(
                variances[k], variances[k - 1] / 2 ** (1 + (1 if math.isnan(rate) else min(max(rate, 0), 2)))
            )
        with np.errstate(over="ignore"):
            return np.ceil(2 * np.sqrt(variances / self.costs) * np.sqrt(variances * self.costs).sum() / tol / tol)


def _decay(sizes: Array) -> float:
    """The order at which the last few corrections fall."""
    levels = np.flatnonzero(sizes > 0)
    levels = levels[levels > 0][-6:]
    return float(-np.polyfit(levels, np.log2(sizes[levels]), 1)[0]) if len(levels) > 1 else math.nan


def climb(ladder: Ladder, tol: float, max_steps: int, max_cost: float) -> str | None:
    """Adds paths and levels until the error is `tol`, or says what is in the way."""
    while True:
        missing = np.maximum(ladder.wanted_paths(tol) - ladder.paths, 0)
        is_sampled, finest = bool((missing <= 0.02 * ladder.paths).all()), max(ladder.levels)
        if is_sampled and ladder.bias() <= tol / math.sqrt(2):
            return None
        needed = ladder.cost + (ladder.pilot_paths / 2 * ladder.costs[-1] if is_sampled else missing @ ladder.costs)
        if not needed <= max_cost:
            return f"it needs at least {needed:.2g} path-steps, beyond max_cost={max_cost:g}; raise tol or max_cost"
        if not is_sampled:
            # In stages, since the variances that ask for these paths are still rough.
            for count, paths in zip(list(ladder.levels), np.minimum(missing, 64 * ladder.paths), strict=True):
                if paths:
                    ladder.extend(count, int(paths))
        elif 2 * finest > max_steps:
            return f"the bias is still too large at {finest:,} steps; raise tol or max_steps"
        else:
            ladder.extend(2 * finest, ladder.pilot_paths // 4)
