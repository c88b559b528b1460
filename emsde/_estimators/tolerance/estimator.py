"""An expectation to a tolerance: what the tolerance asks for, and the estimate that the refinement gives."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from emsde import _core
from emsde._estimators.estimate import shaped
from emsde._estimators.measured import RARE_VALUE, Measured
from emsde._estimators.mixture import Mixture
from emsde._estimators.tolerance.evidence import Evidence, Total
from emsde._estimators.tolerance.levels import Levels
from emsde._estimators.tolerance.refinement import Limits, Refinement
from emsde._estimators.tolerance.result import Level, MultilevelEstimate
from emsde._problem.mishaps import mishaps
from emsde._problem.options import Options
from emsde._run.budget import Budget
from emsde._run.scheduler import Scheduler
from emsde._types import Array
from emsde._validation import as_number

# Derivatives are refined with up to this many times the value's cost: tangents in the same run, and differences, whose
# paths each take five runs, in another.
_FOR_TANGENTS, _FOR_DIFFERENCES = 1, 5
_FOR_WISHES = 2
# A difference may need far finer grids than the value did, so it may take this many path-steps to reach them.
_FOR_FIRST_GRIDS = 2**25
# An entry with this aim may have any error, but its grids must still bound its bias.
_ANY_ERROR = 1e100
# A mean that is still within its noise when that is this share of one path's deviation is taken for 0.
_NEARLY_ZERO = 2**-11
_UNBOUNDED_TAIL = (
    "what comes after t = {:.3g} could not be bounded; if a stop or a discount does make it vanish, raise the "
    "tolerance, max_cost or max_time, and otherwise give a finite span"
)


class Tolerance(NamedTuple):
    """Either may be 0, for one that was not given."""

    absolute: float
    relative: float
    # For entries that the tolerance does not bind, the errors that are worth some more work. The others have 0 here.
    wishes: Array | None = None

    @staticmethod
    def read(tol: object, rtol: object) -> Tolerance:
        given = {"tol": tol, "rtol": rtol}.items()
        absolute, relative = (0.0 if value is None else as_number(name, value, positive=True) for name, value in given)
        return Tolerance(absolute, relative)

    def __str__(self) -> str:
        return " or ".join(f"{name}={value:g}" for name, value in zip(("tol", "rtol"), self[:2], strict=True) if value)

    def allowed(self, evidence: Evidence) -> Array:
        """The error that each entry of the value may have. The quantities after it may have any."""
        size, allowed = evidence.size, np.full(evidence.means.shape[1], np.inf)
        allowed[:size] = self.absolute
        if self.relative:
            allowed[:size] = np.maximum(self.absolute, self.relative * np.abs(evidence.surest_total.mean[:size]))
        if self.wishes is not None:
            allowed[:size][self.wishes > 0] = np.inf
        return np.maximum(allowed, 1e-140)

    def wished(self, evidence: Evidence) -> Array:
        """As `aim`, with the wishes."""
        aims = self.aim(evidence)
        if self.wishes is not None:
            aims[: evidence.size] = np.where(
                self.wishes > 0, np.minimum(self.wishes, _ANY_ERROR), aims[: evidence.size]
            )
        return aims

    def aim(self, evidence: Evidence) -> Array:
        """As `allowed`, but a mean that is lost in its noise is first brought out of it, unless it seems to be 0."""
        total, deviation = evidence.surest_total, np.sqrt(evidence.most_sampled.variance)
        is_lost = np.abs(total.mean) < 3 * total.stderr
        is_zero = is_lost & (total.stderr < _NEARLY_ZERO * deviation)
        floor = np.where(is_zero, 2 * np.nan_to_num(total.error, posinf=0), is_lost * total.stderr / 3)
        # No run could come near a smaller aim, and plans for one would overflow.
        return np.max(
            [self.allowed(evidence), floor * (not self.absolute), 1e-20 * (deviation + np.abs(total.mean))], axis=0
        )


def read_budget(max_cost: object, max_time: object) -> Budget:
    seconds = math.inf if max_time is None or max_time == math.inf else as_number("max_time", max_time, positive=True)
    return Budget(as_number("max_cost", max_cost, positive=True), seconds)


@dataclass
class ToTolerance:
    """`caller` names the public function."""

    options: Options
    scheduler: Scheduler
    budget: Budget
    tolerance: Tolerance
    limits: Limits
    caller: str
    steps: int | None = None
    paths: int | None = None
    # For a span with no end, a bound on what each entry of the value gains after the one that was chosen.
    tail: Array | None = None

    def estimate(self, mixture: Mixture) -> tuple[MultilevelEstimate, Measured]:
        levels = Levels(mixture, self.scheduler, self.budget)
        refinement, directions = Refinement(levels, self.limits), len(mixture.value[0].directions)
        evidence = refinement.reach(self.tolerance.aim)
        if evidence and self.tolerance.wishes is not None:
            levels.budget = levels.budget.part(_FOR_WISHES * self.budget.spent)
            evidence = refinement.reach(self.tolerance.wished)
            levels.budget = self.budget
        if evidence and directions:
            levels.budget = self.budget.part(_FOR_TANGENTS * self.budget.spent)
            evidence = refinement.reach(partial(self._aim_for_derivatives, mixture, directions))
            levels.budget = self.budget
        return self._estimate(refinement, evidence), _measured(refinement, evidence)

    def measure(self, mixture: Mixture, derivatives: int) -> Measured:
        for_accuracy = _FOR_DIFFERENCES * derivatives * self.budget.spent
        levels = Levels(mixture, self.scheduler, self.budget.part(max(for_accuracy, _FOR_FIRST_GRIDS)))
        refinement = Refinement(levels, self.limits)
        refinement.reach(lambda evidence: self._aim_for_derivatives(mixture, derivatives, evidence) + _ANY_ERROR)
        levels.budget = self.budget.part(for_accuracy)
        return _measured(refinement, refinement.reach(partial(self._aim_for_derivatives, mixture, derivatives)))

    def _aim_for_derivatives(self, mixture: Mixture, count: int, evidence: Evidence) -> Array:
        """A derivative's error over its size on one path may be twice the value's error over its deviation."""
        moments, size = evidence.most_sampled, evidence.size
        sizes, allowed = np.sqrt(moments.variance + moments.mean**2), self.tolerance.wished(evidence)[:size]
        unit = np.where(moments.variance > 0, np.sqrt(moments.variance), sizes)[:size]

        def aims_by(sizes: Array, unit: Array) -> Array:
            return 2 * sizes.reshape(-1, size) * allowed / np.maximum(unit, allowed)

        # Far out on a curve, a derivative need not be known better than where it is large.
        pooled = mixture.value[0].pooled
        aims = np.maximum(aims_by(sizes, unit), aims_by(pooled(sizes), pooled(unit)))
        # A derivative that is 0 on every path has no size to aim by.
        aims = np.where(aims > 1e-140, aims, _ANY_ERROR)
        aims[0] = aims[1 + count :] = np.inf
        return aims.ravel()

    def _estimate(self, refinement: Refinement, evidence: Evidence | None) -> MultilevelEstimate:
        levels, options = refinement.levels, self.options
        size, shape = levels.mixture.size, levels.mixture.shape
        allowed = self.tolerance.allowed(evidence) if evidence else np.zeros(size)
        total, terms = Total(0, 0, np.full(size, np.nan), np.full(size, np.inf), np.full(size, np.inf)), []
        if evidence:
            total = refinement.best_total(evidence, self.tolerance.wished(evidence))
            if self.tolerance.wishes is None or (total.error > allowed).any():
                total = refinement.best_total(evidence, allowed)
            terms = list(zip(levels.grids[total.first :], evidence.terms(total.first, total.last), strict=False))
        obstacle, cautions = refinement.obstacle(evidence, allowed), []
        if self.tail is not None:
            total = total._replace(bias=total.bias + np.resize(self.tail, len(total.bias)))
            if np.isinf(self.tail).any() or not (obstacle or (total.error <= allowed).all()):
                obstacle = _UNBOUNDED_TAIL.format(levels.problem.end)
        if obstacle and not self.tolerance.absolute and (np.abs(total.mean) < 3 * total.stderr)[:size].any():
            obstacle = "the mean cannot be told from 0, which rtol alone cannot reach; give tol too"
        if obstacle and evidence and levels.problem.conditions and _is_paid_rarely(evidence):
            obstacle += "; for the chance of a rare stop, use hitting_probability"
        if obstacle:
            error = total.error[:size][np.isfinite(allowed[:size])].max()
            reached = f"an error of about {error:.2g}" if math.isfinite(error) else "an unknown error"
            cautions.append(f"{self.caller} cannot reach {self.tolerance}, and stopped at {reached}: {obstacle}")
        elif evidence and evidence.is_rare.any():
            cautions.append(
                "few paths, or none, have met a rare event, so the estimate only bounds what it or a rarer event adds"
            )
        cautions += [one for one in mishaps(levels.problem, self.budget) if one != obstacle]
        return MultilevelEstimate(
            mean=shaped(total.mean[:size], shape),
            stderr=shaped(total.stderr[:size], shape),
            paths=sum(term.moments.paths for _, term in terms),
            seed=levels.problem.seed.reported,
            levels=tuple(Level.of(steps, term.moments, shape) for steps, term in terms),
            cost=self.budget.spent,
            bias=float(total.bias[:size].max()),
            _biases=shaped(total.bias[:size], shape)
            if self.tolerance.relative or self.tolerance.wishes is not None
            else None,
            weak_rate=evidence.weak_rate if evidence else math.nan,
            variance_rate=evidence.variance_rate if evidence else math.nan,
            converged=obstacle is None,
            _has_unmet_event=bool(evidence and evidence.is_rare.any()),
            cautions=tuple(cautions),
            scheme=options.scheme,
            noise=options.noise,
            stopped=levels.share_stopped(total.first, total.last) if evidence else math.nan,
            degrees_of_freedom=_core.REPLICATES - 1 if levels.is_quasi else None,
        )


def _is_paid_rarely(evidence: Evidence) -> bool:
    """A payoff of one sign that one path in a thousand earns has a mean of a thirtieth of its deviation."""
    moments, size = evidence.most_sampled, evidence.size
    is_small = (1000 * moments.mean**2 <= moments.variance) & (moments.lowest * moments.highest >= 0)
    return bool(is_small[:size].all())


def _measured(refinement: Refinement, evidence: Evidence | None) -> Measured:
    """Each quantity takes the sum that gives it the least error, bias included."""
    size = refinement.levels.mixture.size
    if evidence is None:
        unknown = np.full(len(refinement.levels.mixture.spread_of_sums(np.zeros(size))), np.inf).reshape(-1, size)
        return Measured(unknown * np.nan, unknown, None, "the budget allowed no run")
    totals = evidence.totals
    errors = np.array([one.error for one in totals])
    best, entries = errors.argmin(axis=0), np.arange(errors.shape[1])
    error = errors[best, entries]
    mean = np.where(
        np.isfinite(error), np.array([one.mean for one in totals])[best, entries], evidence.surest_total.mean
    )
    doubt = RARE_VALUE if evidence.is_rare.any() else "its bias could not be bounded"
    used = max(refinement.levels.values[min(totals[k].first for k in best) :], key=lambda one: one.paths)
    return Measured(mean.reshape(-1, size), np.where(evidence.is_rare, np.inf, error.reshape(-1, size)), used, doubt)
