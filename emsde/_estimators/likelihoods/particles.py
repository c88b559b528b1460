"""Independent replicas of a bootstrap filter (Gordon, Salmond and Smith, 1993). Each gap is one leg of a job."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from emsde import _core
from emsde._estimators.likelihoods.series import Series
from emsde._messages import show
from emsde._run.job import Job, Leg, OnProgress
from emsde._run.legs import run_leg, systematic_sample
from emsde._tape.function import Function
from emsde._types import Array


@dataclass(frozen=True)
class Filters:
    """A task whose replicas have `size` particles each, and take `steps` in each gap.

    `observe` takes the time, the state and a row of data. The task gives (replicas, times, 2 + dim): each observation's
    log density, its effective particles, and the mean state.
    """

    job: Job
    steps: int
    series: Series
    observe: Function
    size: int
    paths: int

    @property
    def cost(self) -> int:
        return self.job.cost

    @property
    def calls_python(self) -> bool:
        return self.job.calls_python or self.observe.calls_python

    def part(self, first: int, last: int) -> Filters:
        job = replace(self.job, first_path=self.job.first_path + first * len(self.series.times))
        return replace(self, job=job, paths=last - first)

    def run(self, on_progress: OnProgress) -> Array:
        job, (times, data), replicas, dim = self.job, self.series, self.paths // self.size, self.job.dim
        steps, is_seen = self.steps, self.series.is_seen
        random, summaries = np.random.default_rng([job.seed, job.first_path]), np.zeros((len(times), replicas, 2 + dim))
        starts = [systematic_sample(np.ones(len(job.x0)), self.size, offset) for offset in random.random(replicas)]
        job = replace(job, x0=random.permutation(job.x0)[np.concatenate(starts)], paths=self.paths)
        outcome, inputs = job.allocate(), np.empty((self.paths, 1 + dim + data.shape[1]))
        states, rows = outcome.carried[:, :dim], outcome.carried.reshape(replicas, self.size, -1)
        copies = np.empty_like(rows)
        for k, offsets in enumerate(random.random((len(times), replicas))):
            on_progress(done := self.paths * k / len(times))
            # The first leg has no step. It applies the events and walls that act at the start.
            leg = Leg(max(k - 1, 0) * steps, k * steps, job.first_path + k * self.paths, resumes=k > 0)
            run_leg(job, leg, outcome, lambda _: on_progress(done))
            inputs[:, 0], inputs[:, 1 : 1 + dim], inputs[:, 1 + dim :] = times[k], states, data[k]
            log_weights = self.observe(inputs) if is_seen[k] else np.zeros(self.paths)
            _core.resample(log_weights.reshape(replicas, -1), rows, offsets, copies, summaries[k])
            rows[:] = copies
            if not (is_alive := np.isfinite(summaries[k, :, 0])).all():
                self._require_a_density(k, inputs)
                # A replica that has lost all its particles goes on as if this row were missing.
                summaries[k, ~is_alive] = [-np.inf, *[0] * (1 + dim)]
        return summaries.swapaxes(0, 1)

    def _require_a_density(self, row: int, inputs: Array) -> None:
        values = self.observe(inputs)[:, 0]
        if (is_wrong := ~(values < np.inf)).any():
            state = show(inputs[is_wrong.argmax(), 1 : 1 + self.job.dim])
            fix = (
                "leave its NaN out in observe, by np.isnan"
                if np.isnan(self.series.data[row]).any()
                else "give -np.inf where it is impossible"
            )
            raise ValueError(
                f"observe gives {values[is_wrong][0]} at the state {state} for {self.series.describe(row)}; {fix}"
            )
