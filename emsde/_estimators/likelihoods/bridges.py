"""Runs blocks of bridges, each block across one gap, and sums their weights by replicate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emsde import _core
from emsde._program.differentiation import tangent_name
from emsde._run.job import Job, OnProgress, Outcome
from emsde._stages.guide import LOG_WEIGHT
from emsde._types import Array, Integers

# Paths take turns among this many independent scrambles of the Sobol points.
REPLICATES: int = _core.REPLICATES


class Sums(NamedTuple):
    """Each array has a row for each block, or for each gap. The weights are in units of exp(offset)."""

    offset: Array
    # The mean weight and its derivatives, as (rows, 1 + directions, replicates).
    means: Array
    mean_square: Array
    # The share of the paths that turned NaN, and their number in all.
    failed: Array
    paths: Array

    def by_gap(self, gaps: Integers) -> Sums:
        """Merges the rows that belong to one gap. Each gap has at least one."""
        order = np.argsort(gaps, kind="stable")
        firsts = np.flatnonzero(np.diff(gaps[order], prepend=-1))
        offset, means, mean_square, failed, paths = (part[order] for part in self)
        highest, total = np.maximum.reduceat(offset, firsts), np.add.reduceat(paths, firsts)
        share, factor = paths / total[gaps[order]], np.exp(offset - highest[gaps[order]])
        parts = means * (share * factor)[:, None, None], mean_square * share * factor**2, failed * share
        means, mean_square, failed = (np.add.reduceat(part, firsts) for part in parts)
        return Sums(highest, means, mean_square, failed, total)


@dataclass(frozen=True)
class Bridges:
    """A task. Each job has a start and parameters for each block. A direction's row of `slopes` combines their weights.

    If there is only one job, it may carry `tangents` instead.
    """

    jobs: tuple[Job, ...]
    block: int
    tangents: int
    # As (blocks, directions, jobs).
    slopes: Array

    @property
    def paths(self) -> int:
        return len(self.slopes) * self.block

    @property
    def cost(self) -> int:
        return sum(job.cost for job in self.jobs)

    @property
    def calls_python(self) -> bool:
        return self.jobs[0].calls_python

    def part(self, first: int, last: int) -> Bridges:
        blocks = slice(first // self.block, last // self.block)
        jobs = tuple(
            replace(job, first_path=job.first_path + first, x0=job.x0[blocks], varying=_varying(job)[blocks])
            for job in self.jobs
        )
        return replace(self, jobs=jobs, slopes=self.slopes[blocks])

    def run(self, on_progress: OnProgress) -> Sums:
        shape, outcomes = (len(self.slopes), self.block), list[Outcome]()
        for job in self.jobs:
            x0, varying = (rows.repeat(self.block, axis=0) for rows in (job.x0, _varying(job)))
            run = replace(job, paths=self.paths, x0=x0, varying=varying).run
            outcomes.append(run(lambda done: on_progress((len(outcomes) * self.paths + done) / len(self.jobs))))
        logs = np.stack([one.slot(LOG_WEIGHT.name).reshape(shape) for one in outcomes], axis=1)
        # A path that has left the model's domain has no density at the end.
        has_failed = np.isnan(logs)
        offset = np.where(has_failed[:, 0], -np.inf, logs[:, 0]).max(axis=1, initial=-1e300)
        with np.errstate(all="ignore"):
            weights = np.where(has_failed, 0, np.exp(logs - offset[:, None, None]))
            tangents = [outcomes[0].slot(tangent_name(LOG_WEIGHT.name, k)).reshape(shape) for k in range(self.tangents)]
            along = [np.where(weights[:, 0] > 0, weights[:, 0] * tangent, 0)[:, None] for tangent in tangents]
            values = np.hstack([weights[:, :1], *along, self.slopes @ weights])
            means = values.reshape(*values.shape[:2], -1, REPLICATES).mean(axis=2)
        mean_square, failed = np.square(weights[:, 0]).mean(axis=1), has_failed[:, 0].mean(axis=1)
        return Sums(offset, means, mean_square, failed, np.full(len(offset), float(self.block)))


def _varying(job: Job) -> Array:
    return np.empty((len(job.x0), 0)) if job.varying is None else job.varying


@dataclass(frozen=True)
class Densities:
    """The logarithms of the gaps' densities, from their sums.

    The logarithm of a mean with the relative variance v is low by v / 2, which is added back.
    """

    sums: Sums

    @cached_property
    def _shares(self) -> Array:
        """Each replicate's means over the gap's mean weight."""
        with np.errstate(all="ignore"):
            return np.array(self.sums.means / self.sums.means[:, :1].mean(axis=2, keepdims=True))

    @cached_property
    def _deviations(self) -> Array:
        """How each replicate moves the logarithm, and each of its derivatives."""
        shares, slopes = self._shares, self._shares.mean(axis=2, keepdims=True)
        return np.hstack([shares[:, :1] - 1, (shares - slopes * shares[:, :1])[:, 1:]])

    @cached_property
    def variances(self) -> Array:
        """As (gaps, 1 + directions)."""
        return np.array(np.square(self._deviations).sum(axis=2) / (REPLICATES * (REPLICATES - 1)))

    @cached_property
    def terms(self) -> Array:
        """As (gaps, 1 + directions)."""
        with np.errstate(all="ignore"):
            logs = self.sums.offset + np.log(self.sums.means[:, 0].mean(axis=1))
        covariances = (self._deviations * self._deviations[:, :1]).sum(axis=2) / (REPLICATES * (REPLICATES - 1))
        return np.column_stack([logs + covariances[:, 0] / 2, (self._shares.mean(axis=2) + covariances)[:, 1:]])

    @cached_property
    def errors(self) -> Array:
        """Gaps share their scrambles. So the spread of the replicates' totals counts, if it is the larger."""
        of_totals = np.square(self._deviations.sum(axis=0)).sum(axis=1) / (REPLICATES * (REPLICATES - 1))
        return np.array(np.sqrt(np.maximum(of_totals, self.variances.sum(axis=0))))

    @cached_property
    def carriers(self) -> Array:
        """The effective number of bridges across each gap."""
        sums = self.sums
        with np.errstate(all="ignore"):
            return np.nan_to_num(sums.paths * sums.means[:, 0].mean(axis=1) ** 2 / sums.mean_square)
