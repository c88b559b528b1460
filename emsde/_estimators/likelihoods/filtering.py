"""The likelihood of a series that shows the state only in part, from the replicas of a particle filter."""

import math
from dataclasses import dataclass, replace

import numpy as np

from emsde._estimators.likelihoods.method import Method, Setting
from emsde._estimators.likelihoods.particles import Filters
from emsde._problem.jobs import path_job, path_stages
from emsde._run.job import Job
from emsde._stages.time_change import Knots
from emsde._tape.function import Function
from emsde._types import Array

# Given paths are shared among the first number of replicas. A call with a tolerance starts with the second.
_FEWEST_REPLICAS, _REPLICAS, _FIRST_SIZE = 8, 16, 256
# Replicas run side by side up to this many particles, which still fit the cache. With fewer than the second number,
# most of the time goes to Python, which threads cannot share.
_CHUNK, _SMALLEST_CHUNK = 2**14, 2**12
# A replica's logarithm is about normal up to this variance. With given paths, the call warns from the second one on.
_MOST_VARIANCE, _VARIANCE_TO_WARN = 1.5, 16
# The particles have collapsed if fewer than this many carry an observation's weight, in all replicas together. Under a
# tolerance each replica needs as many.
_FEWEST_CARRIERS, _SIZE_WITHOUT_HOPE = 8, 2**16
# Weighing and copying a particle takes about as long as this many steps.
_WEIGHING = 8
# A weight this far below the largest hardly counts, yet is not lost in their sum.
_LOG_OF_NOTHING = -20.0


@dataclass
class Runs:
    """The replicas that have been run on one grid, as `Filters` gives them.

    A replica's likelihood has no bias, and its logarithm is about normal. So that is low by half its variance.
    """

    steps: int
    size: int
    summaries: Array

    @property
    def replicas(self) -> int:
        return len(self.summaries)

    @property
    def paths(self) -> int:
        return self.replicas * self.size

    @property
    def terms(self) -> Array:
        logs = self.summaries[:, :, 0]
        if self.variance > _VARIANCE_TO_WARN:
            # The logarithms are far from normal, and half their variance could be any amount too much. The mean of the
            # likelihoods errs on the low side, which does not lure an optimiser.
            with np.errstate(invalid="ignore"):
                so_far = np.logaddexp.reduce(logs.cumsum(axis=1), axis=0) - math.log(self.replicas)
                return np.nan_to_num(np.diff(so_far, prepend=0), nan=0, neginf=-np.inf)
        deviations = logs - logs.mean(axis=0)
        return np.array(logs.mean(axis=0) + deviations.sum(axis=1) @ deviations / (2 * self.replicas - 2))

    @property
    def value(self) -> float:
        return math.fsum(self.terms)

    @property
    def variance(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(self.summaries[:, :, 0].sum(axis=1).var(ddof=1), nan=np.inf, posinf=np.inf))

    @property
    def error(self) -> float:
        return math.hypot(math.sqrt(self.variance / self.replicas), self.variance / math.sqrt(2 * self.replicas - 2))

    @property
    def carriers(self) -> Array:
        """For each time, the effective number of particles in all replicas together."""
        logs, counts = self.summaries[:, :, 0], self.summaries[:, :, 1]
        with np.errstate(all="ignore"):
            means = np.exp(logs - logs.max(axis=0))
            return np.nan_to_num(means.sum(axis=0) ** 2 / np.nansum(means**2 / counts, axis=0))

    def filtered(self) -> tuple[Array, Array]:
        """The mean state at each time, and its standard error by the jackknife.

        A small replica's mean has a bias, which weighing it by its likelihood takes away. Old terms would only add
        noise, so a weight holds the latest ones, as far back as their variances add up to 1.
        """
        logs, states = self.summaries[:, :, 0], self.summaries[:, :, 2:]
        with np.errstate(invalid="ignore"):
            logs = np.fmax(logs - logs.max(axis=0), _LOG_OF_NOTHING)
        variances = logs.var(axis=0).cumsum()
        recent = logs.cumsum(axis=1) - (logs.cumsum(axis=1) - logs)[:, np.searchsorted(variances, variances - 1)]
        weights = np.exp(np.maximum(recent - recent.max(axis=0), _LOG_OF_NOTHING))[:, :, None]
        total, moment = weights.sum(axis=0), (weights * states).sum(axis=0)
        errors = ((moment - weights * states) / (total - weights)).std(axis=0) * math.sqrt(self.replicas - 1)
        is_alive = np.isfinite(self.summaries[:, :, :1]).any(axis=0)
        return np.where(is_alive, moment / total, np.nan), np.where(is_alive, errors, np.inf)


class Filtering(Method[Runs]):
    def __init__(self, setting: Setting, max_steps: int, observe: Function) -> None:
        super().__init__(setting, max_steps)
        self._observe = observe

    def job(self, steps: int) -> Job:
        problem, times = self.setting.problem, self.setting.series.times
        stages = path_stages(problem)
        # With an odd number of gaps, each is a top interval of the Brownian tree, which a leg enters at no cost.
        if len(times) % 2:
            times = np.append(times, times[-1] + (problem.end - problem.start) / max(len(times) - 1, 1))
        if np.ptp(gaps := np.diff(times)) > 1e-9 * gaps.max():
            stages += (Knots(np.ptp(times), tuple(((times - times[0]) / np.ptp(times)).tolist())),)
        return path_job(replace(problem, end=float(times[-1])), steps * len(gaps), stages)

    def new_sample(self, steps: int) -> Runs:
        size = self.samples[-1].size if self.samples else _FIRST_SIZE
        times, dim = len(self.setting.series.times), self.setting.problem.dynamics.dim
        return Runs(steps, size, np.empty((0, times, 2 + dim)))

    def price(self, steps: int) -> float:
        return len(self.setting.series.times) * (steps + _WEIGHING)

    def run_once(self, steps: int, paths: int) -> Runs:
        sample = replace(self.new_sample(steps), size=math.ceil(paths / _FEWEST_REPLICAS))
        self._run(sample, _FEWEST_REPLICAS)
        return sample

    def add_to(self, sample: Runs, paths: float) -> bool:
        affordable = self.setting.budget.left // (self.price(sample.steps) * sample.size)
        fewest = _FEWEST_REPLICAS if sample.replicas else _REPLICAS
        if affordable >= fewest:
            self._run(sample, int(min(max(paths / sample.size, fewest), affordable)))
        return affordable >= fewest

    def make_trusted(self, sample: Runs) -> bool:
        """More replicas cannot mend small ones, so those are run again with more particles."""
        while sample.variance > _MOST_VARIANCE or sample.carriers.min() < _FEWEST_CARRIERS * sample.replicas:
            larger = replace(self.new_sample(sample.steps), size=4 * sample.size)
            if sample.size >= _SIZE_WITHOUT_HOPE or not self.add_to(larger, 0):
                # A coarse grid may be to blame, as where one step gives a coordinate no noise.
                return len(self.samples) < 3 and sample.size >= _SIZE_WITHOUT_HOPE
            sample.size, sample.summaries = larger.size, larger.summaries
        return True

    def doubt(self, sample: Runs) -> str | None:
        carriers, is_dead = sample.carriers, np.isinf(sample.summaries[:, :, 0]).any(axis=0)
        if carriers.min() < _FEWEST_CARRIERS or is_dead.any():
            row = int(is_dead.argmax() if is_dead.any() else carriers.argmin())
            return (
                f"the particles collapse at {self.setting.series.describe(row)}: about {carriers[row]:.0f} of "
                f"{sample.paths:,} carry its weight, so the likelihood may be far too low; check that row and the "
                "parameters"
            )
        if sample.variance > (2 * _MOST_VARIANCE if self.samples else _VARIANCE_TO_WARN):
            row = int(np.ptp(sample.summaries[:, :, 0], axis=0).argmax())
            return (
                f"the replicas of the filter disagree by {sample.variance**0.5:.1f}, most of all at "
                f"{self.setting.series.describe(row)}, so the error may be larger than it looks; check the parameters"
            )
        return None

    def _run(self, sample: Runs, replicas: int) -> None:
        series, paths = self.setting.series, replicas * sample.size
        numbers = paths * len(series.times)
        job = replace(self.job(sample.steps), first_path=self.numbers_for(numbers), all_paths=numbers)
        together = np.clip(_CHUNK // sample.size, 1, replicas // 2) if paths > _SMALLEST_CHUNK else replicas
        task = Filters(job, sample.steps, series, self._observe, sample.size, paths)
        more = self.results(task, sample.size * int(together), paths * self.price(sample.steps))
        sample.summaries = np.concatenate([sample.summaries, *more])
