"""Giles's multilevel Monte Carlo method."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from emsde import _core
from emsde._estimators.expectation import Estimate, shaped
from emsde._estimators.sampling import Moments, PathError, Sampling, gather
from emsde._estimators.tables import Table
from emsde._estimators.valuation import Combination, Payoffs, read_payoffs
from emsde._graph.nodes import TIME
from emsde._graph.traversal import depends
from emsde._model import Model
from emsde._run.problem import Problem
from emsde._run.scheduler import Workers
from emsde._run.simulate import EULER, Seed, StateFunction, Stop
from emsde._schemes.scheme import Method, Scheme
from emsde._tape.function import Array
from emsde._validation import as_count, as_number, warn

_PILOT_PATHS = 1024
_MOST_PILOT_PATHS = 2**24
_RARITY_STEPS = 16
_TIME_RESOLUTION = 1024  # the fewest steps to trust, where a coarse grid could step over what time does
_FIRST_LEVELS = 4
_PATHS_APART = 2**52  # between levels' first paths, so that no two levels share one
_COARSEST_RANGE = 2, 256, 4096  # the start of the search, its usual end, and its end where paths fail


class Level(NamedTuple):
    """The correction from half as many steps; on the first level, the value itself."""

    steps: int
    paths: int
    mean: Any
    variance: Any
    cost: int


@dataclass(frozen=True, repr=False, eq=False)
class MultilevelEstimate(Estimate):
    """An `Estimate` with its levels.

    Attributes:
        levels: One `Level` each, with `steps`, `paths`, `mean`, `variance` and `cost`.
        cost: Path-steps in all, pilot runs included.
        bias: The estimated size of the bias that is left.
        weak_rate: The fitted order at which the levels' means fall; NaN if they are lost in their noise.
        variance_rate: The same for their variances.
        converged: Whether `tol` was reached.
    """

    levels: tuple[Level, ...]
    cost: int
    bias: float
    weak_rate: float
    variance_rate: float
    converged: bool

    def _table(self) -> Table:
        rows = [
            [
                f"{level.steps:,}",
                f"{level.paths:,}",
                f"{np.ravel(level.mean)[0]:.3e}",
                f"{np.ravel(level.variance)[0]:.3e}",
                f"{level.cost:.2e}",
            ]
            for level in self.levels
        ]
        notes = [f"mean {mean}, stderr {stderr}, 95% interval {interval}" for mean, stderr, interval in self._rows()]
        notes.append(
            f"bias about {self.bias:.2g}, cost {self.cost:.3g} path-steps, "
            f"weak rate {self.weak_rate:.2f}, variance rate {self.variance_rate:.2f}"
        )
        title = "Multilevel estimate" + (", levels of the first entry" if np.ndim(self.mean) else "")
        return Table(
            title + ("" if self.converged else " (tol not reached)"),
            ["steps", "paths", "mean", "variance", "cost"],
            rows,
            notes,
        )


class _Ladder:
    """The levels sampled so far. Each holds the moments of the correction, then of the finer value."""

    def __init__(self, problem: Problem, method: Method, payoffs: Payoffs, workers: Workers) -> None:
        self.problem, self.method, self.payoffs, self.workers = problem, method, payoffs, workers
        self.levels: dict[int, Moments] = {}
        self.cost, self.pilot_paths = 0, _PILOT_PATHS

    def sample(self, steps: int, paths: int, is_first: bool) -> Moments:
        done = self.levels[steps].paths if steps in self.levels else 0
        first = self.problem.first_path + _PATHS_APART * (2 * steps.bit_length() + is_first) + done
        counts, weights = ([steps], [[1], [1]]) if is_first else ([steps, steps // 2], [[1, -1], [1, 0]])
        jobs = [
            replace(self.problem.path_job(self.method, n, self.payoffs.integrands), first_path=first, paths=paths)
            for n in counts
        ]
        moments = gather(
            Sampling(tuple(jobs), Combination([self.payoffs.valuation] * len(jobs), weights)), self.workers
        )
        self.cost += int(moments.steps_taken.sum())
        return moments

    def extend(self, steps: int, paths: int) -> None:
        moments = self.sample(steps, paths, is_first=steps == next(iter(self.levels), steps))
        self.levels[steps] = self.levels[steps] + moments if steps in self.levels else moments

    def size_pilots(self) -> bool:
        """Makes pilot runs large enough to meet a rare payoff many times. Says whether the payoff varies at all."""
        with suppress(PathError):
            while not self.sample(_RARITY_STEPS, self.pilot_paths // 16, True).variance.any():
                if self.pilot_paths == _MOST_PILOT_PATHS:
                    self.pilot_paths = _PILOT_PATHS
                    return False
                self.pilot_paths *= 4
        return True

    def coarsest(self, most: int) -> int:
        """The first level that pays its way: a coarser one only adds variance to correct."""
        steps, usual_end, last_end = _COARSEST_RANGE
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


def multilevel(
    model: Model,
    x0: ArrayLike,
    t_span: float | Sequence[float],
    *,
    payoff: StateFunction | None = None,
    running: StateFunction | None = None,
    stop: Stop = None,
    tol: float,
    steps: int | None = None,
    max_steps: int = 2**20,
    max_cost: float = 1e11,
    scheme: Scheme = EULER,
    seed: Seed = None,
    params: Mapping[str, float] | None = None,
    after_step: StateFunction | None = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> MultilevelEstimate:
    """Estimates what `expectation` does, choosing steps and paths to reach a root-mean-square error of `tol`.

    Args:
        tol: The error to reach, bias included. For an array it holds for each entry.
        steps: The steps of the first level. The default comes from pilot runs.
        max_steps: The most steps of any level.
        max_cost: The most path-steps in all. If `tol` needs more, the call warns and returns what it has.

    The other arguments are those of `expectation`.
    """
    tol, max_cost = as_number("tol", tol, positive=True), as_number("max_cost", max_cost, positive=True)
    first = None if steps is None else as_count("steps", steps, most=_core.MAX_STEPS // 4)
    max_steps = as_count("max_steps", max_steps, least=4 * (first or _COARSEST_RANGE[0]), most=_core.MAX_STEPS)
    problem = Problem(model, x0, t_span, None, seed, params, first_path)
    problem.read_events(stop, after_step)
    payoffs = read_payoffs(problem, payoff, running)
    ladder = _Ladder(problem, problem.fit(scheme), payoffs, Workers(threads, executor, progress))
    varies = not model._equation.columns or ladder.size_pilots()
    first = first or ladder.coarsest(max_steps)
    for count in (first << k for k in range(_FIRST_LEVELS) if first << k <= max_steps):
        ladder.extend(count, ladder.pilot_paths)
    if depends([*model._entries, *problem.conditions, *problem.after_step, *payoffs.integrands.nodes], [TIME]):
        while max(ladder.levels) < _TIME_RESOLUTION and 2 * max(ladder.levels) <= max_steps:
            ladder.extend(2 * max(ladder.levels), ladder.pilot_paths // 4)
    obstacle = _climb(ladder, tol, max_steps, max_cost)
    if not varies and not ladder.variances.any():
        warn(f"the payoff was the same on {_MOST_PILOT_PATHS // 16:,} paths, so the estimate misses any rarer event")

    stderr = np.sqrt((ladder.variances / ladder.paths[:, None]).sum(axis=0))
    if obstacle:
        reached = math.hypot(stderr.max(), ladder.bias())
        warn(f"multilevel cannot reach tol={tol:g}, and stopped at an error of about {reached:.2g}: {obstacle}")
    levels = tuple(
        Level(
            count,
            moments.paths,
            shaped(mean, payoffs.shape),
            shaped(variance, payoffs.shape),
            int(moments.steps_taken.sum()),
        )
        for (count, moments), mean, variance in zip(ladder.levels.items(), ladder.means, ladder.variances, strict=True)
    )
    return MultilevelEstimate(
        shaped(ladder.means.sum(axis=0), payoffs.shape),
        shaped(stderr, payoffs.shape),
        int(ladder.paths.sum()),
        problem.seed,
        levels,
        ladder.cost,
        ladder.bias(),
        ladder.weak_rate(),
        ladder.variance_rate(),
        not obstacle,
    )


def _climb(ladder: _Ladder, tol: float, max_steps: int, max_cost: float) -> str | None:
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
