"""What the samples say of each term of a multilevel sum, with an allowance for what they may have missed.

A rare, large value may not have shown yet. So each variance is raised as if two more paths had the largest value that
is plausible: after n paths with no exception, the mean of its chance is about 1 / n, and 3 / n is still likely.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emsde._estimators.moments import Moments
from emsde._estimators.rarity import FEWEST_HITS, Possible, plausible_spread, rests_on_few_paths
from emsde._estimators.tolerance.bias import WINDOW, Prior, fitted_rate, windows_of
from emsde._estimators.tolerance.levels import Levels
from emsde._types import Array, Flags

_RELATIVE_ROUNDING = 1e-13


class Summand(NamedTuple):
    """The values on one grid, or the corrections. The arrays have the entries of the value and then its derivatives."""

    moments: Moments
    # The largest plausible distance from the mean.
    spread: Array

    @property
    def variance(self) -> Array:
        """The variance that independent paths would need for the same standard error. Sobol points lower it."""
        return self.moments.variance_of_mean * self.moments.paths

    @property
    def squared_stderr(self) -> Array:
        return self.moments.variance_of_mean + 2 * (self.spread / self.moments.paths) ** 2

    @property
    def cost_per_path(self) -> float:
        return float(self.moments.steps_taken.sum()) / self.moments.paths


class Total(NamedTuple):
    """For each entry, the sum from the values on the grid `first` to the corrections on `last`."""

    first: int
    last: int
    mean: Array
    stderr: Array
    bias: Array

    @property
    def error(self) -> Array:
        return np.hypot(self.stderr, self.bias)


class Evidence:
    def __init__(self, levels: Levels, possible: Possible, prior: Prior) -> None:
        values, size = levels.values, levels.mixture.size
        valuation, own_hits = levels.mixture.value[0], np.max([one.hits for one in values], axis=0)
        self.hits = valuation.pooled(own_hits)
        self.most_sampled = max(values, key=lambda one: one.paths)
        self.first_resolved = max(min(prior.first_window, len(values) - 1) - WINDOW + 1, 0)
        self.firings = possible.rarest_event * max(one.paths for one in values[self.first_resolved :])
        self.is_rare = (np.minimum(self.hits[:size], self.firings) < FEWEST_HITS) & (possible.spread > 0)
        seen = _spread_of_values(values, self.first_resolved)
        is_sparse = [rests_on_few_paths(one, valuation, possible.rarest_event) for one in values]
        # What is possible at a late time may not be so at an early one.
        most = np.r_[np.where(possible.spread > 0, possible.spread, np.inf), np.full(len(seen) - size, np.inf)]

        def plausible(is_sparse: Flags) -> Array:
            return np.maximum(np.minimum(plausible_spread(seen, is_sparse, valuation), most), seen)

        spread = plausible(np.all(is_sparse[self.first_resolved :], axis=0))
        # A sample with few exceptions does not show how large they can be, so the graphs' bound stands in.
        bound = np.where(self.is_rare, np.nan_to_num(possible.spread, posinf=0), possible.jump)
        spread[:size] = np.max([spread[:size], bound, possible.may_lose_all * np.abs(values[-1].mean[:size])], axis=0)
        # However smooth a difference looks, a path may lie across a jump from its neighbour.
        spread = np.maximum(spread, levels.mixture.spread_of_sums(spread[:size]))
        # A density may rest on many paths of a coarse grid, and on few of a fine one.
        spreads = [np.maximum(spread, plausible(flags)) for flags in is_sparse]
        self.values = [Summand(one, np.maximum(own, one.spread)) for one, own in zip(values, spreads, strict=True)]
        # The first grid has no corrections, so its values stand in this list, and `corrections[k]` is on grid k.
        self.corrections, inherited = [self.values[0]], spread / math.sqrt(prior.head_start)
        for one in levels.corrections:
            # The noise of a step falls by this factor on each grid, and with it what one exceptional step can do.
            inherited = np.maximum(np.minimum(inherited, spread) / math.sqrt(2), one.spread)
            self.corrections.append(Summand(one, inherited))
        rounding = _RELATIVE_ROUNDING * math.sqrt(levels.grids[-1]) * np.abs(values[-1].mean) + 1e-150
        self.means = np.array([term.moments.mean for term in self.corrections])
        self.stderrs = np.sqrt([term.squared_stderr for term in self.corrections]) + rounding
        self.windows, self.prior, self.size = windows_of(self.means, self.stderrs, prior), prior, size

    def terms(self, first: int, last: int) -> list[Summand]:
        return [self.values[first], *self.corrections[first + 1 : last + 1]]

    @cached_property
    def totals(self) -> list[Total]:
        """Every sum that the samples allow."""
        totals = []
        for last in range(len(self.values)):
            bias, mean, variance = self.windows.bias(last), np.zeros(1), np.zeros(1)
            for first in range(last, -1, -1):
                value, correction = self.values[first], self.corrections[first]
                totals.append(
                    Total(first, last, mean + value.moments.mean, np.sqrt(variance + value.squared_stderr), bias)
                )
                mean, variance = mean + correction.moments.mean, variance + correction.squared_stderr
        return totals

    @cached_property
    def surest_total(self) -> Total:
        """The sum with the least error in the value. If none has a known bias, the least noisy of the finest."""
        if known := [one for one in self.totals if np.isfinite(one.bias[: self.size]).all()]:
            return min(known, key=lambda one: one.error[: self.size].max())
        totals = [one for one in self.totals if one.last == len(self.values) - 1]
        return min(totals, key=lambda one: one.stderr[: self.size].max())

    @property
    def weak_rate(self) -> float:
        sizes, stderrs = np.abs(self.means[1:, : self.size]), self.stderrs[1:, : self.size]
        return fitted_rate(np.where(sizes > 2 * stderrs, sizes, 0).max(axis=1))

    @property
    def variance_rate(self) -> float:
        return fitted_rate(np.array([term.moments.variance[: self.size].max() for term in self.corrections[1:]]))


def _spread_of_values(values: list[Moments], first_resolved: int) -> Array:
    """The largest distance from the mean on any grid whose values are like those of the resolved grids.

    The coarse grids have the most paths, and so know most about rare values. But their paths may go far astray.
    """
    resolved = values[first_resolved:]
    spread = np.max([one.spread for one in resolved], axis=0)
    is_rare = np.max([one.hits for one in resolved], axis=0) < FEWEST_HITS
    # Paths that stop may differ only by rounding, which then hides how rare the others are.
    is_rare |= max(one.paths - one.stopped.min() for one in resolved) < FEWEST_HITS
    return np.max([one.spread * (is_rare | (one.variance <= spread**2)) for one in values], axis=0)
