"""Independent replicas of a weighted ensemble (Huber and Kim, 1996).

Each replica runs its paths in legs. After a leg, a path with the weight w gets copies in proportion to w / (T + floor),
where T is the weight of all paths whose score is at least its own. So each factor of e in rarity holds as many paths,
down to the floor, and no levels have to be chosen. The copies share the weight, which keeps the mean for any score.

A *family* is all the copies of one path, from when that was last among the common ones. Families are about independent.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from emsde._estimators.values import apply_at
from emsde._messages import show
from emsde._run.job import Job, Leg, OnProgress
from emsde._run.legs import run_leg, systematic_sample, time_at
from emsde._run.tasks import PathError
from emsde._stages.stage import STATE
from emsde._tape.function import Function
from emsde._types import Array, Integers

# A path is common if at least one in this many has a higher score.
_COMMON = 8


class Tally(NamedTuple):
    """What one replica has found."""

    paths: int
    # The weight that met the target in each leg, and all that stopped.
    by_leg: Array
    stopped: float
    # The sum of the squares of the shares of that weight which each family has.
    concentration: float
    steps_taken: float


@dataclass(frozen=True)
class Replicas:
    """A task whose chunks are the replicas. The job has the paths of one, and its first `targets` conditions count."""

    job: Job
    targets: int
    scores: Function
    legs: int
    floor: float
    paths: int

    @property
    def cost(self) -> int:
        return self.job.cost

    @property
    def calls_python(self) -> bool:
        return self.job.calls_python or self.scores.calls_python

    def part(self, first: int, last: int) -> Replicas:
        job = replace(self.job, first_path=self.job.first_path + first * self.legs)
        return replace(self, job=job, paths=last - first)

    def run(self, on_progress: OnProgress) -> Tally:
        job, size = self.job, self.job.paths
        random, steps = np.random.default_rng([job.seed, job.first_path]), job.steps // self.legs
        outcome, weights, families = job.allocate(), np.full(size, 1 / size), np.arange(size)
        by_leg, hits, stopped, steps_taken = np.zeros(self.legs), [], 0.0, 0.0
        for leg in range(self.legs):
            on_progress(done := size * leg / self.legs)
            first, last = leg * steps, (leg + 1) * steps
            run_leg(job, Leg(first, last, job.first_path + leg * size, leg > 0), outcome, lambda _: on_progress(done))
            steps_taken += float(outcome.steps_taken.sum() - size * first)
            has_stopped = outcome.stop_index >= 0
            has_hit, running = has_stopped & (outcome.stop_index < self.targets), np.flatnonzero(~has_stopped)
            hits.append((families[has_hit], weights[has_hit]))
            by_leg[leg], stopped = hits[-1][1].sum(), stopped + weights[has_stopped].sum()
            if not len(running) or last == job.steps:
                break
            scores, weights = self._scores_at(time_at(job, last), outcome.slot(STATE)[running]), weights[running]
            order, rarity = _rarity(weights, scores, self.floor)
            is_common = rarity * weights.sum() <= _COMMON * scores.shape[1]
            families = np.where(is_common, (leg + 1) * size + running, families[running])
            parents = order[systematic_sample((weights * rarity)[order], size, random.random())]
            weights = (weights * rarity).sum() / size / rarity[parents]
            outcome.carried[:], families = outcome.carried[running[parents]], families[parents]
        families, weights = map(np.concatenate, zip(*hits, strict=True))
        shares = np.bincount(np.unique(families, return_inverse=True)[1], weights / by_leg.sum())
        return Tally(size, by_leg, float(stopped), float(np.square(shares).sum()), steps_taken)

    def _scores_at(self, time: float, states: Array) -> Array:
        scores = apply_at(self.scores, np.full(len(states), time), states, None)
        if np.isnan(scores).any():
            raise PathError(f"the score is NaN at the state {show(states[np.isnan(scores).any(axis=1).argmax()])}")
        return scores


def _rarity(weights: Array, scores: Array, floor: float) -> tuple[Integers, Array]:
    """The paths' order by the last score, and for each path the sum over the scores of 1 / (T + floor)."""
    rarity = np.zeros(len(weights))
    for score in scores.T:
        order, last_equal = np.argsort(-score), np.arange(len(score))
        ranked = -score[order]
        if (ranked[1:] == ranked[:-1]).any():
            # Only the slower, stable sort orders equal scores alike on every machine.
            order, last_equal = np.argsort(-score, kind="stable"), np.searchsorted(ranked, ranked, "right") - 1
        rarity[order] += 1 / (np.cumsum(weights[order])[last_equal] + floor)
    return order, rarity
