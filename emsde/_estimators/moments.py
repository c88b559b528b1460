"""The statistics of some quantities over paths. Those of two sets of paths add up to those of both."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from emsde import _core
from emsde._types import Array

_ROUNDING = 1e-12


class Replicates(NamedTuple):
    """For each independent scramble of Sobol points, its number of paths and a row of sums."""

    paths: Array
    sums: Array

    @staticmethod
    def of(sums: Array, paths: int, first_path: int) -> Replicates:
        """Column k of `sums` is over the paths k, k + REPLICATES, ... of a chunk."""
        columns = (np.arange(_core.REPLICATES) - first_path % _core.REPLICATES) % _core.REPLICATES
        return Replicates(np.ceil((paths - columns) / _core.REPLICATES), sums.T[columns])


@dataclass(frozen=True)
class Moments:
    paths: int
    mean: Array
    # The sums of the squared deviations from the mean, or the matrix of the sums of their products.
    squares: Array
    lowest: Array
    highest: Array
    # The number of paths on which each quantity is not 0.
    nonzero: Array
    # For each job, the steps that all its paths took, and how many of them stopped.
    steps_taken: Array
    stopped: Array
    # Paths on Sobol points are not independent, so the error of their mean comes from the spread of the scrambles.
    replicates: Replicates | None = None

    @staticmethod
    def of(
        values: Array, steps_taken: Array, stopped: Array, with_covariance: bool, first_quasi_path: int | None = None
    ) -> Moments:
        """`values` has a row for each quantity. Paths on Sobol points give the number of their first."""
        (rows, paths), values = values.shape, np.ascontiguousarray(values, float)
        summaries, sums = np.empty((rows, 5)), np.empty((rows, _core.REPLICATES))
        _core.summarise(values, summaries, sums)
        mean, squares, lowest, highest, nonzero = summaries.T
        if with_covariance:
            squares = _products(values - mean[:, None], with_covariance)
        replicates = None if first_quasi_path is None else Replicates.of(sums, paths, first_quasi_path)
        return Moments(paths, mean, squares, lowest, highest, nonzero, steps_taken, stopped, replicates)

    def __add__(self, other: Moments) -> Moments:
        """The update of Chan, Golub and LeVeque, which keeps its accuracy when the mean dwarfs the spread."""
        paths, shift = self.paths + other.paths, other.mean - self.mean
        between = np.outer(shift, shift) if self.squares.ndim == 2 else shift * shift
        squares = self.squares + other.squares + between * (self.paths * other.paths / paths)
        mean = self.mean + shift * (other.paths / paths)
        extremes = np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest)
        replicates = (
            self.replicates and other.replicates and Replicates(*map(np.add, self.replicates, other.replicates))
        )
        totals = self.nonzero + other.nonzero, self.steps_taken + other.steps_taken, self.stopped + other.stopped
        return Moments(paths, mean, squares, *extremes, *totals, replicates)

    def rows(self, chosen: slice, jobs: slice) -> Moments:
        """The moments of some of the quantities, and the totals of the jobs that those come from."""
        parts = self.mean[chosen], self.squares[chosen], self.lowest[chosen], self.highest[chosen], self.nonzero[chosen]
        replicates = self.replicates and self.replicates._replace(sums=self.replicates.sums[:, chosen])
        return Moments(self.paths, *parts, self.steps_taken[jobs], self.stopped[jobs], replicates)

    @property
    def variance(self) -> Array:
        return self.squares / (self.paths - 1)

    @property
    def spread(self) -> Array:
        """The largest distance from the mean that has been seen. It is 0 where values differ only by rounding."""
        spread = np.maximum(self.highest - self.mean, self.mean - self.lowest)
        return np.where(spread > _ROUNDING * np.abs(self.mean), spread, 0)

    @property
    def hits(self) -> Array:
        """How many paths at the farthest value it takes to move the mean off the nearer extreme to where it is.

        For an event that is rare, or nearly certain, this counts the exceptions. Otherwise it is near `paths`.
        """
        nearer, spread = np.minimum(self.highest - self.mean, self.mean - self.lowest), self.spread
        return np.divide(self.paths * nearer, spread, out=np.zeros_like(spread), where=spread > 0)

    @property
    def carriers(self) -> Array:
        """How many paths at the farthest value it takes to give the whole variance. Heavy tails keep this small."""
        return np.divide(self.squares, self.spread**2, out=np.zeros_like(self.squares), where=self.spread**2 > 0)

    @property
    def degrees_of_freedom(self) -> int | None:
        return None if self.replicates is None else int(np.count_nonzero(self.replicates.paths)) - 1

    @cached_property
    def variance_of_mean(self) -> Array:
        if self.replicates is None or not self.degrees_of_freedom:
            return self.variance / self.paths
        excesses = self.replicates.sums - self.replicates.paths[:, None] * self.mean
        return _products(excesses.T / self.paths, self.squares.ndim == 2) * (1 + 1 / self.degrees_of_freedom)

    @property
    def stderr(self) -> Array:
        stderr, one_path = np.sqrt(self.variance_of_mean), (self.highest - self.lowest) / self.paths
        # Every scramble may put the same number of paths beyond a threshold. Their spread is then 0, although each
        # count is off by part of a path.
        return np.where(stderr < 1e-6 * one_path, one_path, stderr)


def _products(rows: Array, with_covariance: bool) -> Array:
    """The sum of each row's squares, or the matrix of the sums of their products."""
    if with_covariance:
        # A matrix product would use BLAS, whose sums depend on its number of threads.
        return np.array([(rows * row).sum(axis=1) for row in rows])
    return cast(Array, np.square(rows).sum(axis=1))
