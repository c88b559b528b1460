"""Adds grids and paths until the evidence says that the tolerance is met, or until nothing more can be done.

Each turn plans the cheapest way to the tolerance on present evidence. While that plan would cost far more than the
evidence has, the evidence is improved first, since a tighter bound on the bias allows a cheaper plan.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emsde._estimators.tolerance.bias import GRIDS_AHEAD
from emsde._estimators.tolerance.evidence import FEWEST_CORRECTIONS, Evidence, Summand
from emsde._estimators.tolerance.levels import Levels
from emsde._estimators.tolerance.planning import Allocation, Planner
from emsde._estimators.tolerance.resolution import possible_spread, stable_steps, steps_to_resolve
from emsde._run.tasks import PathError

# The error is only estimated, and choosing by that estimate makes it look small. So the aim is below the tolerance.
_AIM = 0.88
_FIRST_GRID = 2
_PILOT_PATHS, _FEWEST_PATHS = 1024, 128
MOST_PATHS_WITHOUT_VARIATION = 2**20
# Paths may fail on coarse grids only. If they still do with this many steps, the failure is taken to be real.
_STEPS_FOR_A_REAL_FAILURE = 4096
# A correction this many times the range of the finer values means that a path has blown up on the coarser grid.
_BLOW_UP = 100
# Only grids with up to this many times the first stable one's steps are suspected of that.
_NEAR_STABILITY = 8
# A plan is carried out once it costs no more than this many times the evidence on one grid.
_PLAN_OVER_EVIDENCE = 32
# However cheap the plan, each grid gets this much, which takes a few milliseconds. With a loose tolerance, corrections
# that fall very slowly would otherwise hide in their noise.
_LEAST_EFFORT = 3e5


class Answer(NamedTuple):
    """The terms of the sum with their step counts. `obstacle` says why the tolerance was not met, if it was not."""

    terms: dict[int, Summand]
    bias: float
    evidence: Evidence | None
    obstacle: str | None


class Refinement:
    """If `first_steps` is given, the sum starts on that grid and uses all the others."""

    def __init__(self, levels: Levels, tol: float, max_steps: int, first_steps: int | None) -> None:
        self._levels, self._max_steps, self._first_steps = levels, max_steps, first_steps
        self._tol = _AIM * tol
        value, budget = [replace(one, directions=()) for one in levels.mixture.value], levels.budget
        self._unseen_spread = np.sum([abs(one.factor) * possible_spread(one) for one in value], axis=0)
        self._is_random = bool(self._unseen_spread.any())
        self._stable_steps: int | None = first_steps or _FIRST_GRID
        for one in value:
            self._stable_steps = self._stable_steps and stable_steps(one, budget, self._stable_steps, max_steps)
        needs = [steps_to_resolve(one, budget, self._stable_steps or 1) for one in value]
        for_time, for_space = map(max, zip(*needs, strict=True))
        self._fewest_final_steps = max(for_time, for_space)
        # The corrections on coarser grids than this say nothing of the rate on finer ones.
        self._fewest_informative_steps = max(self._stable_steps or math.inf, for_space / 4)
        self._next_steps = first_steps or self._stable_steps or self._finest_affordable()
        # The time, in units of a step, to spend on each grid's corrections as evidence of the bias.
        self._effort = 0.0

    def run(self) -> Answer:
        failure = None
        while True:
            try:
                if not self._levels.grids and not self._start():
                    if failure:
                        raise failure
                    return Answer({}, math.inf, None, self._over_budget)
                return self._refine()
            except _Failure as error:
                failure = error.cause
                give_up = max(_STEPS_FOR_A_REAL_FAILURE, 16 * (self._stable_steps or 0))
                if self._first_steps or error.steps >= give_up or 2 * error.steps > self._max_steps:
                    raise failure from None
                self._levels.forget_up_to(error.steps)
                self._next_steps = 2 * error.steps

    @property
    def _over_budget(self) -> str:
        return f"it needs more than max_cost={self._levels.budget.limit:g} path-steps; raise tol or max_cost"

    def _finest_affordable(self) -> int:
        most = min(self._max_steps, self._levels.budget.left / _FEWEST_PATHS)
        return 2 ** math.floor(math.log2(max(most, 1)))

    def _sample(self, steps: int, paths: float, is_correction: bool) -> bool:
        try:
            return self._levels.sample(steps, paths if self._is_random else 2, is_correction)
        except PathError as error:
            raise _Failure(steps // 2 if is_correction else steps, error) from None

    def _pilot(self, steps: int, paths: float, is_correction: bool) -> bool:
        """Samples with no more than the pilots' share of the budget."""
        affordable = self._levels.budget.for_pilots().left // self._levels.most_cost_per_path(steps, is_correction)
        return self._sample(steps, min(paths, affordable), is_correction)

    def _start(self) -> bool:
        self._effort = _PILOT_PATHS * self._next_steps
        return self._pilot(self._next_steps, _PILOT_PATHS, is_correction=False)

    def _refine(self) -> Answer:
        levels, can_add_grid = self._levels, True
        while True:
            self._forget_blow_ups()
            evidence, finest = self._evidence(), len(levels.grids) - 1
            can_add_grid = can_add_grid and self._is_grid_affordable(2 * levels.grids[-1])
            plan = self._plan(evidence, can_add_grid)
            wants_grid = plan is None or plan.last > finest
            is_short_of_steps = levels.grids[-1] < self._fewest_final_steps or not np.isfinite(evidence.bias.sizes[-1])
            if can_add_grid and wants_grid and (evidence.bias.is_last_known or is_short_of_steps):
                can_add_grid = self._add_grid(evidence, plan)
            elif self._look_for_variation(evidence) or self._improve_evidence(evidence, plan):
                continue
            elif can_add_grid and (wants_grid or self._should_look_beyond(evidence, plan)):
                can_add_grid = self._add_grid(evidence, plan)
            else:
                assert plan is not None
                if self._is_met(evidence, plan) or not self._carry_out(evidence, plan):
                    return self._answer(evidence, plan)

    def _forget_blow_ups(self) -> None:
        """Near the limit of stability a rare path may blow up and yet stay finite. Its grid is then left out too."""
        levels, stable = self._levels, self._stable_steps
        if self._first_steps or stable is None or stable == _FIRST_GRID:
            return
        for level in range(len(levels.grids) - 1, 0, -1):
            coarser, spread = levels.grids[level - 1], levels.values(level).spread.max()
            has_outlier = spread > 0 and levels.corrections(level).spread.max() > _BLOW_UP * spread
            if has_outlier and coarser <= _NEAR_STABILITY * stable:
                levels.forget_up_to(coarser)
                return

    def _evidence(self) -> Evidence:
        skipped = sum(steps < self._fewest_informative_steps for steps in self._levels.grids)
        return Evidence(self._levels, self._unseen_spread, skipped)

    def _is_grid_affordable(self, steps: int) -> bool:
        paths = _FEWEST_PATHS // 4 if self._is_random else 2
        cost = paths * self._levels.most_cost_per_path(steps, is_correction=True)
        return steps <= self._max_steps and cost <= self._levels.budget.for_pilots().left

    def _add_grid(self, evidence: Evidence, plan: Allocation | None) -> bool:
        if plan is not None:
            # Better evidence may have made the plan far cheaper than it was when the effort was set.
            self._effort = min(self._effort, max(4 * plan.price / _PLAN_OVER_EVIDENCE, _LEAST_EFFORT))
        paths = max(self._effort / evidence.price_of_next_correction, _FEWEST_PATHS)
        return self._pilot(2 * self._levels.grids[-1], paths, is_correction=True)

    def _should_look_beyond(self, evidence: Evidence, plan: Allocation | None) -> bool:
        """A grid beyond the plan's last one tests the forecast of the bias, so it is sampled if that is cheap."""
        is_cheap = _FEWEST_PATHS * evidence.price_of_next_correction <= 2 * self._effort
        return plan is not None and plan.last == len(self._levels.grids) - 1 and is_cheap and not self._first_steps

    def _plan(self, evidence: Evidence, can_add_grid: bool) -> Allocation | None:
        """There is no plan while the corrections do not fall, if a finer grid might change that."""
        grids, budget = self._levels.grids, self._levels.budget.left
        finest = last = len(grids) - 1
        if can_add_grid:
            last = min(finest + GRIDS_AHEAD, (self._max_steps // grids[0]).bit_length() - 1)
        first = min((max(self._fewest_final_steps - 1, 0) // grids[0]).bit_length(), last)
        if self._first_steps:
            planner = Planner(evidence, self._tol, range(1), range(max(first, finest), last + 1))
        else:
            planner = Planner(evidence, self._tol, range(last + 1), range(first, last + 1))
        if not evidence.bias.is_falling:
            if 2 * grids[-1] > self._max_steps:
                # The bias will stay unknown whatever is spent, so a rough mean will do.
                budget = min(
                    budget, max(_PLAN_OVER_EVIDENCE * max(_LEAST_EFFORT, self._effort) - self._levels.budget.spent, 0)
                )
            return None if can_add_grid else planner.spending(budget, finest, least_variance=self._tol**2 / 2)
        plan = planner.within(budget)
        bias = evidence.bias.likely_sizes[plan.last]
        if evidence.bias.sizes[plan.last] >= self._tol and 2 * (grids[0] << plan.last) > self._max_steps:
            # More paths cannot lower the bias, so it is enough to make the standard error small beside it.
            return planner.spending(budget, plan.last, least_variance=max(bias / 8, self._tol / 2) ** 2)
        return plan

    def _look_for_variation(self, evidence: Evidence) -> bool:
        """If an entry could vary but never has, runs more paths to find the rare ones where it does."""
        could_vary = ~evidence.has_varied & (self._unseen_spread > 0)
        is_needed = np.isinf(self._unseen_spread[could_vary]).any() or (
            could_vary.any() and not evidence.has_varied.any()
        )
        # A rare event may need a few steps to happen at all.
        level = min(FEWEST_CORRECTIONS, len(self._levels.grids) - 1)
        steps, paths = self._levels.grids[level], evidence.values[level].samples.paths
        more = min(3 * paths, MOST_PATHS_WITHOUT_VARIATION - paths)
        is_affordable = more * self._levels.most_cost_per_path(steps, False) <= self._levels.budget.left / 4
        return bool(is_needed and more > 0 and is_affordable and self._sample(steps, more, is_correction=False))

    def _improve_evidence(self, evidence: Evidence, plan: Allocation | None) -> bool:
        """Raises the effort on the corrections that are still uncertain, if the plan is costly enough to repay it."""
        levels = self._levels
        least = min(_LEAST_EFFORT * _PLAN_OVER_EVIDENCE, levels.budget.limit / 4)
        stake = levels.budget.left if plan is None else max(plan.price, least)
        while self._is_random and stake > _PLAN_OVER_EVIDENCE * self._effort:
            self._effort *= min(max(stake / (_PLAN_OVER_EVIDENCE * self._effort), 1.5), 3)
            has_sampled = False
            informative = slice(evidence.bias.informative.start, evidence.bias.informative.stop)
            for steps, term in zip(levels.grids[informative], evidence.corrections[informative], strict=True):
                stderr = np.sqrt(term.squared_stderr)
                is_settled = (stderr <= np.maximum(np.abs(term.samples.mean) / 16, self._tol / 50)).all()
                paths = self._effort / term.price - term.samples.paths
                if paths >= 0.2 * term.samples.paths and not is_settled:
                    has_sampled |= self._pilot(steps, paths, is_correction=True)
            if has_sampled:
                return True
        return False

    def _carry_out(self, evidence: Evidence, plan: Allocation) -> bool:
        """Runs the plan's paths, or a first part of them while the variances that ask for them are still rough."""
        if self._levels.budget.left < 0.01 * self._levels.budget.limit and not plan.reaches_tol:
            return False
        terms = evidence.terms(plan.first, plan.last)
        has_sampled = False
        for steps, term, missing in zip(self._levels.grids[plan.first :], terms, plan.missing, strict=False):
            # The small surplus saves a further turn if a variance comes out a little larger.
            surplus = 0.02 * (missing + term.samples.paths) if plan.reaches_tol else 0
            if missing > (0 if plan.reaches_tol else 0.02 * term.samples.paths):
                paths = min(missing + surplus, 32 * term.samples.paths)
                if self._levels.is_quasi:
                    # The variance of Sobol points keeps falling as they grow, so a large plan asks for too many.
                    paths = min(paths, max(term.samples.paths, missing / 4), 3 * term.samples.paths)
                has_sampled |= self._sample(steps, paths, term.is_correction)
        return has_sampled

    def _is_met(self, evidence: Evidence, plan: Allocation) -> bool:
        variance = sum(term.squared_stderr for term in evidence.terms(plan.first, plan.last))
        return evidence.bias.is_falling and np.max(variance) + evidence.bias.sizes[plan.last] ** 2 <= self._tol**2

    def _answer(self, evidence: Evidence, plan: Allocation) -> Answer:
        grids = self._levels.grids
        terms = dict(zip(grids[plan.first :], evidence.terms(plan.first, plan.last), strict=False))
        is_trusted = evidence.bias.is_falling and grids[plan.last] >= self._fewest_final_steps
        bias = float(evidence.bias.sizes[plan.last]) if is_trusted else math.inf
        return Answer(terms, bias, evidence, self._obstacle(evidence, plan))

    def _obstacle(self, evidence: Evidence, plan: Allocation) -> str | None:
        grids, bias = self._levels.grids, evidence.bias
        limit = "max_steps" if 2 * grids[-1] > self._max_steps else "max_cost"
        if self._stable_steps is None or grids[-1] < self._stable_steps:
            return f"no grid within {limit} was found to be stable; raise {limit}"
        if not np.isfinite(bias.sizes[-1]):
            return f"{limit} allows too few grids to estimate the bias; raise {limit}"
        if not bias.is_falling:
            return f"the corrections do not fall up to {grids[-1]:,} steps, so the bias is unknown; raise {limit}"
        if grids[plan.last] < self._fewest_final_steps:
            return f"a short pulse or a narrow strip needs {self._fewest_final_steps:,} steps; raise {limit}"
        if np.isinf(self._unseen_spread[~evidence.has_varied]).any():
            return "the payoff never varied and has no known bound, so a rarer event could change it by any amount"
        if self._is_met(evidence, plan):
            return None
        if bias.sizes[plan.last] >= self._tol and limit == "max_steps":
            return f"the bias is still too large at {grids[-1]:,} steps; raise tol or max_steps"
        return self._over_budget


class _Failure(Exception):
    """A path failed. The coarsest grid that may be to blame has this many steps."""

    def __init__(self, steps: int, cause: PathError) -> None:
        self.steps, self.cause = steps, cause
