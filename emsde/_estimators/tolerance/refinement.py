"""Adds grids and paths until the evidence says that the tolerance is met, or until nothing more can be done.

Each turn plans the cheapest way to the tolerance on present evidence, and carries out a first part of that plan.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from emsde._estimators.rarity import cancels, possible_values
from emsde._estimators.tolerance.bias import WINDOW, Prior
from emsde._estimators.tolerance.evidence import Evidence, Total
from emsde._estimators.tolerance.levels import FIRST_PATHS, Levels
from emsde._estimators.tolerance.pacing import Pace, pace_of
from emsde._estimators.tolerance.planning import Plan, Planner
from emsde._estimators.tolerance.scales import scales_at, scales_of, stable_steps
from emsde._run.tasks import PathError
from emsde._schemes.traits import combined
from emsde._types import Array

# Gives the error that each entry may have, from the evidence so far. It is infinite where any will do.
Goal = Callable[[Evidence], Array]

# The error is only estimated, and stopping by that estimate makes it look small. So the aim is below the tolerance.
AIM = 0.88
_FIRST_GRID = 2
# A new grid gets this many path-steps, within these limits on its paths.
_PILOT_COST, _FEWEST_PATHS, _MOST_PATHS = 2**15, 64, 1024
_MOST_PATHS_WITHOUT_VARIATION = 2**20
# Paths may fail on coarse grids only. If they still do with this many steps, the failure is taken to be real.
STEPS_FOR_A_REAL_FAILURE = 4096
# More paths mend neither a flaw nor an unstable step, so only this many path-steps are then spent on a rough answer.
COST_WITHOUT_HOPE = 2**23
# Starting and valuing a path takes about as long as the first number of steps, and finding a stop's moment the second.
_OVERHEAD, _STOP_OVERHEAD = 8, 64


class Limits(NamedTuple):
    max_steps: int
    # If this is given, the sum starts on that grid and uses all the others.
    first_steps: int | None = None
    # Whether steps may grow in time.
    may_grow: bool = False


class Refinement:
    def __init__(self, levels: Levels, limits: Limits) -> None:
        self.levels, self._max_steps, self._first_steps = levels, limits.max_steps, limits.first_steps
        self._traits = combined(one.traits for one in levels.mixture.valuations)
        value, budget = levels.mixture.value, levels.budget
        self._possible, self._may_cancel = possible_values(value), True
        self._is_random = bool(self._possible.spread.any() or value[0].problem.conditions)
        self._stable: int | None = self._first_steps or _FIRST_GRID
        for one in value:
            self._stable = self._stable and stable_steps(one, budget, self._stable, self._max_steps)
        if self._traits.flaws or self._stable is None:
            levels.budget = budget.part(COST_WITHOUT_HOPE)
        # The shifted valuations of a difference count too, since they may have a term that is 0 in the value.
        scales = [scales_of(one, budget, self._stable or 1) for one in levels.mixture.valuations]
        pace = Pace()
        if limits.may_grow and self._stable and not self._traits.flaws:
            pace = pace_of(value[0], budget, max(self._stable, *[one.steps for one in scales]))
        pace = pace.through_landmarks(value[0])
        levels.set_pace(pace)
        if pace.fewest_steps > self._max_steps:
            raise ValueError(f"these times need a grid of {pace.fewest_steps:,} steps or more; raise max_steps")
        self._head_start = 1.0
        if self._stable and pace != Pace():
            stable = max(2 ** round(math.log2(self._stable * pace.longest_at_stake * pace.stretch)), _FIRST_GRID)
            self._stable = min(max(stable, pace.fewest_steps), self._max_steps)
            self._head_start = max(self._stable / stable, 1.0)
        self._scales = max(map(partial(scales_at, pace), scales, levels.mixture.valuations))
        self._order = min(self._traits.order, *[one.order for one in scales])
        tosses_coins = value[0].problem.conditions and not value[0].is_weighted
        self._overhead = (_OVERHEAD + _STOP_OVERHEAD * bool(tosses_coins)) * len(levels.mixture.valuations)
        most = max(min(self._max_steps, budget.left / 1024), pace.fewest_steps)
        self._next_steps = self._first_steps or self._stable or 2 ** math.floor(math.log2(most))

    def reach(self, goal: Goal) -> Evidence | None:
        """Samples until the goal is met, or nothing more helps. There is no evidence if the budget allows no path."""
        failure = None
        while True:
            try:
                if self.levels.grids or self._add_grid():
                    return self._refine(goal)
                if failure:
                    raise failure
                return None
            except _Failure as error:
                failure = error.cause
                give_up = max(STEPS_FOR_A_REAL_FAILURE, 16 * (self._stable or 0))
                if self._first_steps or error.steps >= give_up or 2 * error.steps > self._max_steps:
                    raise failure from None
                self.levels.forget_up_to(error.steps)
                self._next_steps = 2 * error.steps

    def best_total(self, evidence: Evidence, tolerances: Array) -> Total:
        """The sum with the least error. If none has a known bias, it is the one that reaches the finest grid."""
        finest, is_held = len(evidence.values) - 1, np.isfinite(tolerances)
        totals = [one for one in evidence.totals if not self._first_steps or (one.first, one.last) == (0, finest)]
        if known := [one for one in totals if np.isfinite(one.bias[is_held]).all()]:
            return min(known, key=lambda one: (one.error[is_held] / tolerances[is_held]).max(initial=0))
        return min((one for one in totals if one.last == finest), key=lambda one: (one.stderr / tolerances).max())

    def obstacle(self, evidence: Evidence | None, tolerances: Array) -> str | None:
        """Why the tolerances are not met, if they are not."""
        budget, grids = self.levels.budget.of_call, self.levels.grids
        short = f"it needs more than max_cost={budget.limit:g} path-steps; raise the tolerance or max_cost"
        if budget.tighter_limit == "max_time":
            short = f"it needs more than max_time={budget.seconds:g} seconds; raise the tolerance or max_time"
        if evidence is None:
            return short
        limit = "max_steps" if 2 * grids[-1] > self._max_steps else budget.tighter_limit
        total, is_held = self.best_total(evidence, tolerances), np.isfinite(tolerances)
        if self._traits.flaws:
            return self._traits.flaws[0]
        if self._stable is None or grids[-1] < self._stable:
            return f"no grid within {limit} was found to be stable; raise {limit}"
        if grids[-1] < self._scales.steps:
            return f"{self._scales.cause} needs {self._scales.steps:,.0f} steps to show the bias; raise {limit}"
        if len(grids) <= self._prior.first_window:
            return f"{limit} allows too few grids to estimate the bias; raise {limit}"
        if np.isinf(total.bias[is_held]).any():
            return f"the corrections do not fall up to {grids[-1]:,} steps, so the bias is unknown; raise {limit}"
        if self._is_unbounded_and_rare(evidence):
            return "few paths, or none, have met a rare event, and nothing bounds what a rarer event could add"
        if (total.error <= tolerances)[is_held].all():
            return None
        if limit == "max_steps" and (total.bias > AIM * tolerances).any():
            return f"the bias is still too large at {grids[-1]:,} steps; raise the tolerance or max_steps"
        return short

    def forecast(self, evidence: Evidence, tolerances: Array) -> float:
        """The further time that the tolerances would take, in units of a step."""
        return self._planner(evidence, tolerances, can_add_grid=True).cheapest().price

    @property
    def _prior(self) -> Prior:
        """All the grids of a window's corrections must be stable. With a flaw, no window is evidence."""
        needed, coarsest = max(self._scales.steps, (self._stable or self._max_steps) * 2**WINDOW), self.levels.grids[0]
        first = self._max_steps.bit_length() if self._traits.flaws else math.ceil(math.log2(needed / coarsest))
        return Prior(self._order, max(first, WINDOW), self._scales.steps / coarsest, self._head_start)

    def _refine(self, goal: Goal) -> Evidence:
        while True:
            self._forget_noise_that_cancels()
            evidence = Evidence(self.levels, self._possible, self._prior)
            tolerances, can_add_grid = AIM * goal(evidence), self._can_add_grid()
            total, is_held = self.best_total(evidence, tolerances), np.isfinite(tolerances)
            if can_add_grid and np.isinf(total.bias[is_held]).any():
                self._add_grid()
            elif not self._look_for_exceptions(evidence):
                is_met = (total.error <= tolerances)[is_held].all()
                if is_met or not self._carry_out(self._plan(evidence, tolerances, can_add_grid), evidence):
                    return evidence

    def _forget_noise_that_cancels(self) -> None:
        levels = self.levels
        if len(levels.grids) == self._prior.first_window + 1 and self._may_cancel:
            is_random = ~cancels(levels.values[-1], levels.mixture.value, levels.scheduler, levels.budget)
            self._possible, self._may_cancel = (
                self._possible._replace(spread=np.where(is_random, self._possible.spread, 0)),
                False,
            )

    def _sample(self, steps: int, paths: float, is_correction: bool) -> bool:
        try:
            return self.levels.sample(steps, paths if self._is_random else 2, is_correction)
        except PathError as error:
            raise _Failure(steps // 2 if is_correction else steps, error) from None

    def _can_add_grid(self) -> bool:
        steps, paths = 2 * self.levels.grids[-1], _FEWEST_PATHS if self._is_random else 2
        cost = paths * self.levels.most_cost_per_path(steps, is_correction=True)
        return steps <= self._max_steps and cost <= self.levels.budget.left / 3

    def _add_grid(self) -> bool:
        if grids := self.levels.grids:
            return self._sample(2 * grids[-1], max(_PILOT_COST / 2 / grids[-1], _FEWEST_PATHS), is_correction=True)
        affordable = self.levels.budget.for_pilots().left // self.levels.most_cost_per_path(self._next_steps, False)
        # How long a path takes is not known yet, so under a time limit the first run is a small one.
        most = _MOST_PATHS if math.isinf(self.levels.budget.of_call.seconds) else _FEWEST_PATHS
        return self._sample(self._next_steps, min(most, max(affordable, FIRST_PATHS)), is_correction=False)

    def _is_unbounded_and_rare(self, evidence: Evidence) -> bool:
        return bool((np.isinf(self._possible.spread) & evidence.is_rare).any())

    def _look_for_exceptions(self, evidence: Evidence) -> bool:
        """If few paths have varied and nothing bounds the rest, runs more to learn how large the exceptions are."""
        # A rare event may need a few steps to happen at all.
        grid = max(min(WINDOW, len(self.levels.grids) - 1), evidence.first_resolved)
        steps, paths = self.levels.grids[grid], evidence.values[grid].moments.paths
        is_affordable = 3 * paths * self.levels.most_cost_per_path(steps, False) <= self.levels.budget.left / 2
        has_met_one = evidence.hits[: evidence.size].all() and evidence.firings >= 1
        is_hopeless = paths >= _MOST_PATHS_WITHOUT_VARIATION and not has_met_one
        is_worthwhile = self._is_unbounded_and_rare(evidence) and is_affordable and not is_hopeless
        return is_worthwhile and self._sample(steps, 3 * paths, is_correction=False)

    def _planner(self, evidence: Evidence, tolerances: Array, can_add_grid: bool) -> Planner:
        grids = self.levels.grids
        count = (self._max_steps // grids[0]).bit_length() if can_add_grid else len(grids)
        # With no bound on the bias to be had, the best that can be done is a sum up to the finest grid.
        is_blind = np.isinf(evidence.windows.size[-1, np.isfinite(tolerances)]).any()
        lasts = range(len(grids) - 1 if self._first_steps or is_blind else self._prior.first_window, count)
        return Planner(evidence, tolerances, self._overhead, range(1 if self._first_steps else count), lasts)

    def _plan(self, evidence: Evidence, tolerances: Array, can_add_grid: bool) -> Plan:
        """The cheapest plan for the tolerances, or for the least multiple of them that the limits allow."""
        planner, left = self._planner(evidence, tolerances, can_add_grid), self.levels.budget.left
        low = high = planner.least_multiple()
        plan = planner.cheapest(high)
        while plan.cost > left and high < 1e30:
            low, high = high, high * max(math.sqrt(min(plan.cost / max(left, 1), 1e4)), 1.2)
            plan = planner.cheapest(high)
        while high > 1.02 * low:
            middle = math.sqrt(low * high)
            trial = planner.cheapest(middle)
            low, high, plan = (middle, high, plan) if trial.cost > left else (low, middle, trial)
        return plan

    def _carry_out(self, plan: Plan, evidence: Evidence) -> bool:
        """Runs a first part of the plan, since the variances that ask for its paths are still rough."""
        grids = self.levels.grids
        if plan.last >= len(grids):
            return self._add_grid()
        work = [
            (steps, term, missing, True)
            for steps, term, missing in zip(grids, evidence.corrections, plan.corrections, strict=False)
        ]
        # The plan may still change while its evidence is incomplete, and the paths of the first term would be wasted.
        if not plan.lacks_evidence:
            work.append((grids[plan.first], evidence.values[plan.first], plan.values, False))
        has_sampled = False
        for steps, term, missing, is_correction in work:
            if missing > 0:
                paths = term.moments.paths
                # The variance of Sobol points keeps falling as they grow, so a large plan asks for too many of those.
                most = min(max(paths, missing / 4), 3 * paths) if self.levels.is_quasi else 7 * paths
                has_sampled |= self._sample(steps, min(missing + 0.05 * paths, most), is_correction)
        return has_sampled


class _Failure(Exception):
    """A path failed. The coarsest grid that may be to blame has this many steps."""

    def __init__(self, steps: int, cause: PathError) -> None:
        self.steps, self.cause = steps, cause
