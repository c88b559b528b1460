"""Finds a finite end for a span that has none, and bounds the tail that this leaves out.

Let V(T) be a path's value if it ends at T. An *octave* is the mean of |V(2 T) - V(T)|. The tail beyond T is at most the
sum of the octaves from there on. A few paths look four octaves ahead, in case more is to come after a lull.
Then enough paths to bound them measure the first two, and the rest are taken to fall as those do.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emsde import _core
from emsde._estimators.mixture import Mixture
from emsde._estimators.moments import Moments
from emsde._estimators.rarity import FEWEST_HITS
from emsde._estimators.sampling import Sampling, gather_within
from emsde._estimators.tolerance.estimator import Tolerance
from emsde._estimators.tolerance.scales import scales_of, stable_steps
from emsde._estimators.tolerance.time_scales import last_change_in_time
from emsde._estimators.valuation import Sum
from emsde._estimators.values import Combination
from emsde._run.budget import Budget
from emsde._run.job import Job, Outcome
from emsde._run.scheduler import Scheduler
from emsde._run.tasks import PathError
from emsde._types import Array, Flags

# The tail may take this share of the tolerance, which is a little less than the refinement leaves.
_SHARE = 0.1
# A run has this many octaves before the span's end, each of at least one step, and those ahead of it.
_BEFORE, _AHEAD, _FAR_AHEAD, _FEW_PATHS = 3, 2, 4, 256
# The search starts at a span that these many steps resolve, and ends at this many times that span.
_FIRST_STEPS, _LONGEST = 2**12, 2.0**40
# The pilots that find the time scales may take as many steps as this many paths.
_PILOTS_OF_SCALES = 2**10
# While there is no sign that the tail vanishes, no run takes more path-steps than this.
_COST_WITHOUT_SIGN = 2**25
# Octaves that fall by less than the first factor bound nothing. None is trusted to fall by more than the second.
_SLOWEST_FALL, _FASTEST_FALL = 0.85, 0.5
_ROUNDING = 1e-12
# A path that never stops takes twice the steps of the grid, since each cut is half as long as the next.
_MOST_PRICE = 2.0


class Horizon(NamedTuple):
    """The length of the span, and for each entry a bound on the tail beyond it. That is infinite if unknown."""

    length: float
    tail: Array


class _Changes(NamedTuple):
    """The value at the last cut, and then the size of its change from each cut to the next."""

    values: Combination

    @property
    def calls_python(self) -> bool:
        return self.values.calls_python

    def __call__(self, jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> Array:
        values = self.values(jobs, outcomes).reshape(len(self.values.factors), -1, jobs[0].paths)
        return np.vstack([values[-1], *np.abs(np.diff(values, axis=0))])


class _Octaves(NamedTuple):
    """The arrays have a row for each octave, and a column for each entry."""

    mean: Array
    at_most: Array
    # The error that each entry may have, and whether anything has been seen that could come to an end.
    allowed: Array
    has_begun: Flags
    # Whether the last octave hardly falls from the one before, however small both are.
    still_rises: Flags
    # The steps that a path took on all the cuts, over those of the grid.
    price: float


class HorizonSearch:
    """`over` gives the valuations for a span of some length."""

    def __init__(
        self, over: Callable[[float], Sum], tolerance: Tolerance, budget: Budget, scheduler: Scheduler
    ) -> None:
        self._over, self._tolerance, self._budget, self._scheduler = over, tolerance, budget, scheduler

    def find(self) -> Horizon:
        length = 1.0
        while length > 1 / _LONGEST and self._steps(self._over(length * 2**_FAR_AHEAD), 1, _FIRST_STEPS) is None:
            length /= 16
        value = self._over(length)
        # The functions may have something in store that no path has shown yet.
        shortest = last_change_in_time(self._over(length * _LONGEST)[0])
        length, limit = max(length, shortest), length * _LONGEST
        found = Horizon(length, np.full(math.prod(value[0].shape), np.inf))
        has_begun, most = np.zeros(1, bool), float(_COST_WITHOUT_SIGN)
        while length < limit and (far := self._far_look(length, most)) is not None:
            found, is_small = found._replace(length=length), np.cumsum(far.mean[::-1], axis=0)[::-1] <= far.allowed
            has_begun = has_begun | far.has_begun
            is_ending = has_begun.all() and not far.still_rises.any()
            if is_ending and is_small[-_FAR_AHEAD].all():
                halvings = int(is_small[:-_FAR_AHEAD].all(axis=1).sum())
                return self._confirmed(max(length / 2**halvings, shortest), limit)
            length *= 2 if is_ending and is_small[1 - _FAR_AHEAD].all() else 4
            most = (
                math.inf if is_ending and (far.mean[-1] <= _SLOWEST_FALL * far.mean[-2]).all() else _COST_WITHOUT_SIGN
            )
        return found

    def _far_look(self, length: float, most: float) -> _Octaves | None:
        """Paths may overflow where a discount has long made them harmless. The look is then a shorter one."""
        budget = self._budget.part(min(self._budget.left / 2, most))
        try:
            return self._measure(length, _FAR_AHEAD, _FEW_PATHS, budget)
        except PathError:
            near = self._measure(length, _AHEAD, _FEW_PATHS, budget)
            return near and near._replace(mean=np.pad(near.mean, [(0, _FAR_AHEAD - _AHEAD), (0, 0)]))

    def _confirmed(self, length: float, limit: float) -> Horizon:
        """More paths, or a longer span, until the tail is known to be small enough."""
        paths, found = 4 * _FEW_PATHS, Horizon(length, np.array([np.inf]))
        budget, affordable, price = self._budget.part(self._budget.left / 2), paths, _MOST_PRICE
        while length < limit:
            near = self._measure(length, _AHEAD, paths, budget, price)
            if near is None and paths == affordable:
                break
            if near is None:
                paths, length = affordable, 2 * length
                continue
            affordable, price = paths, near.price
            with np.errstate(all="ignore"):
                fall = np.nan_to_num(near.mean[-1] / near.mean[-2], posinf=1)
            rest = 1 / (1 - np.clip(fall, _FASTEST_FALL, _SLOWEST_FALL))
            likely, tail = (rows[-2] + rest * rows[-1] for rows in (near.mean, near.at_most))
            # Octaves that are lost in their noise cannot show that they fall, and the far look stands for them.
            rises = (fall > _SLOWEST_FALL) & (near.at_most[-1] < 2 * near.mean[-1]) & (likely > 1e-6 * near.allowed)
            found = Horizon(length, np.where(rises, np.inf, tail))
            if (found.tail <= near.allowed).all():
                break
            if rises.any() or (likely > near.allowed / 3).any():
                length *= 2
            else:
                paths = math.ceil(paths * np.clip(1.5 * (tail / near.allowed).max(), 2, 64))
        return found

    def _steps(self, value: Sum, least: int, most: float) -> int | None:
        """The even steps that resolve the problem, if there are at most `most`."""
        budget = self._budget.part(_PILOTS_OF_SCALES * most)
        stable = stable_steps(value[0], budget, least, int(most))
        steps = stable and max(stable, scales_of(value[0], budget, stable).steps)
        return 2 ** math.ceil(math.log2(steps)) if steps and steps <= most else None

    def _measure(
        self, length: float, ahead: int, paths: int, budget: Budget, price: float = _MOST_PRICE
    ) -> _Octaves | None:
        value, octaves = self._over(length * 2**ahead), _BEFORE + ahead
        steps = self._steps(value, 2**octaves, min(budget.left / (price * paths * len(value)), _core.MAX_STEPS))
        if steps is None:
            return None
        cuts = [[replace(one, last_step=steps >> k) for one in value] for k in range(octaves, -1, -1)]
        mixture = Mixture(*cuts)
        jobs = tuple(replace(job, paths=paths, all_paths=paths) for job in mixture.sampling(steps).jobs)
        sampling = Sampling(jobs, _Changes(Combination(mixture.readers, mixture.factors.tolist())))
        moments = gather_within(budget, sampling, self._scheduler, _MOST_PRICE * paths * steps * len(value))
        have_all_stopped = moments.steps_taken[-1] == moments.steps_taken[-1 - len(value)]
        price = max(moments.steps_taken.sum() / paths, 1) / (steps * len(value))
        return self._read(moments, octaves, have_all_stopped, price)

    def _read(self, moments: Moments, octaves: int, have_all_stopped: bool, price: float) -> _Octaves:
        parts = moments.mean, np.sqrt(moments.variance / moments.paths), moments.highest, moments.carriers
        mean, stderr, highest, carriers = (part.reshape(octaves + 1, -1) for part in parts)
        # If few paths carry an octave, two more may be as large as the largest in the last octave that many carried.
        largest = highest[1:].copy()
        for k in range(1, octaves):
            largest[k] = np.maximum(largest[k], largest[k - 1] * (carriers[k + 1] < FEWEST_HITS))
        at_most = mean[1:] + 2 * stderr[1:] + 2 * largest / moments.paths
        allowed = _SHARE * np.maximum(self._tolerance.absolute, self._tolerance.relative * np.abs(mean[0]))
        # Tiny weights on a few paths show only that something is on its way, such as a distant barrier.
        is_common = (carriers[1:] >= FEWEST_HITS) | ((highest[1:] > 0) & (stderr[1:] <= 1e-9 * mean[1:]))
        has_begun = is_common.any(axis=0) | (mean[1:].sum(axis=0) > allowed) | have_all_stopped
        is_last_real = is_common[-1] & (mean[-1] > _ROUNDING * np.abs(mean).max(axis=0))
        still_rises = is_last_real & (mean[-1] > _SLOWEST_FALL * mean[-2])
        return _Octaves(mean[1:], at_most, allowed, has_begun, still_rises, price)
