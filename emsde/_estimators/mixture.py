"""What an expectation measures on each path: one or more sums of valuations, all on the same noise."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emsde._estimators.sampling import Sampling
from emsde._estimators.valuation import Sum
from emsde._estimators.values import Combination
from emsde._problem.arguments import MAX_PATHS
from emsde._run.job import Job
from emsde._types import Array


class Mixture:
    """The first sum is the value. Its derivatives follow it, as further sums or as the tangents of its valuations."""

    def __init__(self, value: Sum, *others: Sum) -> None:
        self.value, self.shape = value, value[0].shape
        self.size = math.prod(self.shape)
        sums = [[(replace(one, factor=1.0), one.factor) for one in terms] for terms in (value, *others)]
        # A valuation that is in several sums runs only once.
        self.valuations = list(dict.fromkeys(one for terms in sums for one, _ in terms))
        self.readers = [valuation.reader() for valuation in self.valuations]
        # A row for each sum, and a column for each valuation.
        self.factors = np.zeros((len(sums), len(self.valuations)))
        for row, terms in zip(self.factors, sums, strict=True):
            for one, factor in terms:
                row[self.valuations.index(one)] += factor

    def spread_of_sums(self, spread: Array) -> Array:
        """How far one path can move each sum, if it can move the value by `spread`. Nothing is known of tangents."""
        sizes = np.abs(self.factors).sum(axis=1)
        sizes = np.r_[1, sizes[1:] / sizes[0] / 2, np.zeros(len(self.value[0].directions))]
        return np.outer(sizes, spread).ravel()

    def most_cost(self, steps: int) -> int:
        """A bound on the steps that all the valuations take for one path."""
        return sum((steps << one.problem.scheme.halvings) + one.extra_steps for one in self.valuations)

    def sampling(self, steps: int, most_paths: int = MAX_PATHS) -> Sampling:
        jobs = [valuation.job(steps) for valuation in self.valuations]
        jobs = [replace(job.part(0, most_paths), all_paths=0) if job.paths > most_paths else job for job in jobs]
        return self.sampling_of(jobs, [[1.0]])

    def sampling_of(self, jobs: Sequence[Job], signs: Sequence[Sequence[float]]) -> Sampling:
        """The jobs are those of the valuations on several grids. Each row of signs combines the grids."""
        measure = Combination(self.readers * len(signs[0]), np.kron(signs, self.factors).tolist())
        width = self.size * (1 + len(self.value[0].directions)) * max(len(jobs), len(measure.factors))
        return Sampling(tuple(jobs), measure, width=width, extra_steps=self.value[0].extra_steps)

    def share_stopped(self, shares: Sequence[float] | Array) -> float:
        """The share of the value's own paths that stopped, from that of each valuation. A baseline is left out."""
        return float(np.clip(np.maximum(self.factors[0], 0) @ shares, 0, 1))
