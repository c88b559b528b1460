"""What an expectation measures on each path: weighted sums of its values in several problems, on the same noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emsde._estimators.sampling import Sampling
from emsde._estimators.valuation import Combination, Terms, running_stages, valuation_of
from emsde._problem.arguments import MAX_PATHS
from emsde._problem.jobs import path_job
from emsde._problem.problem import Problem
from emsde._types import Array


class Mixture:
    """Each row of `weights` gives one sum, with a column for each problem. The first sum is the value itself.

    A problem with tangents gives its derivatives after its value, so they too follow the value in what is measured.
    """

    def __init__(self, problems: Sequence[Problem], weights: Array) -> None:
        self.problems, self.weights = problems, weights
        self.valuations = [valuation_of(problem) for problem in problems]
        self.shape = self.valuations[0].shape

    @staticmethod
    def of(sums: Sequence[Terms]) -> Mixture:
        weights = np.array(
            [
                [weight * (own == row) for own, terms in enumerate(sums) for _, weight in terms]
                for row in range(len(sums))
            ]
        )
        return Mixture([problem for terms in sums for problem, _ in terms], weights)

    @property
    def terms(self) -> Terms:
        """Those of the value."""
        return [(problem, weight) for problem, weight in zip(self.problems, self.weights[0], strict=True) if weight]

    def sampling(self, steps: int, most_paths: int = MAX_PATHS) -> Sampling:
        jobs = [path_job(problem, steps, running_stages(problem)) for problem in self.problems]
        jobs = [replace(job.part(0, most_paths), all_paths=0) if job.paths > most_paths else job for job in jobs]
        return Sampling(tuple(jobs), Combination(self.valuations, self.weights.tolist()))
