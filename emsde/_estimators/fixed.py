"""An expectation from given steps and paths."""

from dataclasses import dataclass, field

import numpy as np

from emsde._estimators.estimate import Estimate, shaped
from emsde._estimators.measured import RARE_VALUE, Measured
from emsde._estimators.mixture import Mixture
from emsde._estimators.moments import Moments
from emsde._estimators.rarity import plausible_spread, possible_values, rarest_event_of, rests_on_few_paths, unseen_in
from emsde._estimators.sampling import gather
from emsde._problem.mishaps import mishaps
from emsde._problem.options import Options
from emsde._problem.stability import instability
from emsde._run.budget import Budget
from emsde._run.scheduler import Scheduler
from emsde._types import Flags


@dataclass
class OnFixedGrid:
    options: Options
    scheduler: Scheduler
    steps: int
    paths: int
    budget: Budget = field(default_factory=Budget)

    def estimate(self, mixture: Mixture) -> tuple[Estimate, Measured]:
        sampling, cautions = mixture.sampling(self.steps), list[str]()
        for valuation, job in zip(mixture.valuations, sampling.jobs, strict=True):
            if not valuation.is_mirrored:
                cautions += instability(valuation.problem, job)
        moments = gather(sampling, self.scheduler)
        cautions += mishaps(mixture.value[0].problem)
        is_unseen = unseen_in(moments, mixture.value, self.scheduler)
        if is_unseen.any():
            cautions.append(
                f"few of the {self.paths:,} paths, or none, have met a rare event that the payoff depends on, so the "
                "error may be far larger than it looks; use more paths, or give tol"
            )
        problem = mixture.value[0].problem
        if problem.scheme.averaged_drift:
            cautions += [flaw for flaw in mixture.value[0].traits.flaws if flaw not in cautions]
        unmet = plausible_spread(moments.spread, _is_sparse(mixture, moments), mixture.value[0]) - moments.spread
        errors = np.hypot(moments.stderr, 2**0.5 * unmet / moments.paths)
        mean, stderr = (shaped(values[: mixture.size], mixture.shape) for values in (moments.mean, errors))
        estimate = Estimate(
            mean, stderr, self.paths, self.options.seed, degrees_of_freedom=moments.degrees_of_freedom,
            cautions=tuple(dict.fromkeys(cautions)), scheme=self.options.scheme, noise=self.options.noise,
            stopped=mixture.share_stopped(moments.stopped / moments.paths), _has_unmet_event=bool(is_unseen.any()),
        )  # fmt: skip
        return estimate, _measured(mixture, moments, is_unseen)

    def measure(self, mixture: Mixture, derivatives: int) -> Measured:
        moments = gather(mixture.sampling(self.steps), self.scheduler)
        return _measured(mixture, moments, unseen_in(moments, mixture.value, self.scheduler))


def _is_sparse(mixture: Mixture, moments: Moments) -> Flags:
    return rests_on_few_paths(moments, mixture.value[0], rarest_event_of(mixture.value[0]))


def _measured(mixture: Mixture, moments: Moments, is_unseen: Flags) -> Measured:
    """A derivative that rests on few paths gets the allowance for two more, as under a tolerance."""
    is_sparse = _is_sparse(mixture, moments)
    spread = plausible_spread(moments.spread, is_sparse, mixture.value[0])
    if len(mixture.factors) > 1:
        # The smooth part of a difference may hide that no pair of paths has straddled a jump of the payoff.
        is_sparse |= moments.spread < mixture.spread_of_sums(possible_values(mixture.value).jump) / 2
    spread = np.maximum(spread, mixture.spread_of_sums(spread[: mixture.size]))
    stderr = np.hypot(moments.stderr, is_sparse * 2**0.5 * spread / moments.paths).reshape(-1, mixture.size)
    doubt = RARE_VALUE if is_unseen.any() else None
    return Measured(moments.mean.reshape(stderr.shape), np.where(is_unseen, np.inf, stderr), moments, doubt)
