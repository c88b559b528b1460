"""What the samples say about each term of a multilevel sum, with an allowance for what they may have missed.

A rare, large value may not have shown yet. So each variance is raised as if two more values had been seen, of the
largest size that is plausible. For a correction, that is the largest seen on its own grid or, somewhat reduced, on a
coarser one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from emsde._estimators.tolerance.bias import GRIDS_AHEAD, Bias, estimate_bias, fitted_rate
from emsde._estimators.tolerance.levels import Levels, Samples
from emsde._types import Array

FEWEST_CORRECTIONS = 3

# Starting and valuing a path costs about as much time as this many steps.
_OVERHEAD_IN_STEPS = 8
# Finding the moment of a stop costs about this many more.
_STOP_IN_STEPS = 64
_RELATIVE_ROUNDING = 1e-13


class Summand(NamedTuple):
    """The values on one grid, or the corrections."""

    samples: Samples
    # The largest plausible distance from the mean, for each entry.
    spread: Array
    is_correction: bool
    overhead: int

    def variance(self, paths: float) -> Array:
        return self.samples.effective_variance + 2 * self.spread**2 / paths

    @property
    def squared_stderr(self) -> Array:
        return self.variance(self.samples.paths) / self.samples.paths

    @property
    def price(self) -> float:
        """The time that one path takes, in units of a step."""
        return self.samples.cost_per_path + self.overhead


class Evidence:
    """`unseen_spread` bounds the values of entries that have never varied. The first `skipped` grids show no rate."""

    def __init__(self, levels: Levels, unseen_spread: Array, skipped: int) -> None:
        values = [levels.values(level) for level in range(len(levels.grids))]
        spread = np.max([samples.spread for samples in values[min(skipped, len(values) - 1) :]], axis=0)
        self.has_varied = spread > 0
        spread = np.where(self.has_varied, spread, np.nan_to_num(unseen_spread, posinf=0))
        overhead = _OVERHEAD_IN_STEPS + (_STOP_IN_STEPS if levels.tosses_coins else 0)
        self.values = [Summand(samples, np.maximum(spread, samples.spread), False, overhead) for samples in values]
        # The first grid has no corrections, so its values stand in this list, and `corrections[k]` is on grid k.
        self.corrections = [self.values[0]]
        for level in range(1, len(values)):
            samples = levels.corrections(level)
            spread = np.maximum(samples.spread, spread / math.sqrt(2))
            self.corrections.append(Summand(samples, spread, True, 2 * overhead))
        self._rounding = _RELATIVE_ROUNDING * math.sqrt(levels.grids[-1]) * np.abs(values[-1].mean) + 1e-150
        self._correction_over_value = levels.correction_over_value
        self._skipped, self._order = skipped, levels.order
        self.bias = self._estimate_bias()

    def terms(self, first: int, last: int) -> list[Summand]:
        """The terms whose means add up to the mean on the grid `last`."""
        return [self.values[first], *self.corrections[first + 1 : last + 1]]

    @property
    def price_of_next_correction(self) -> float:
        finest = self.values[-1]
        return 2 * self._correction_over_value * finest.samples.cost_per_path + 2 * finest.overhead

    @property
    def weak_rate(self) -> float:
        means = [(np.abs(term.samples.mean), np.sqrt(term.squared_stderr)) for term in self.corrections[1:]]
        return fitted_rate(np.array([np.where(size > 2 * stderr, size, 0).max() for size, stderr in means]))

    @property
    def variance_rate(self) -> float:
        return fitted_rate(np.array([term.samples.variance.max() for term in self.corrections[1:]]))

    def _estimate_bias(self) -> Bias:
        terms = self.corrections[1 + self._skipped :]
        if len(terms) < FEWEST_CORRECTIONS:
            unknown = np.full(len(self.values) + GRIDS_AHEAD, np.inf)
            return Bias(unknown, unknown, is_falling=False, is_last_known=True)
        means = np.array([term.samples.mean for term in terms])
        stderrs = np.sqrt([term.squared_stderr for term in terms]) + self._rounding
        bias = estimate_bias(means, stderrs, self.variance_rate, self._order)
        sizes, likely = (np.concatenate([np.full(self._skipped, np.inf), part]) for part in bias[:2])
        if self._variance_rises(terms[-3], terms[-1]):
            return Bias(sizes, likely, is_falling=False, is_last_known=True)
        informative = range(1 + self._skipped + bias.informative.start, 1 + self._skipped + bias.informative.stop)
        return Bias(sizes, likely, bias.is_falling, bias.is_last_known, informative)

    def _variance_rises(self, earlier: Summand, later: Summand) -> bool:
        """Then finer grids are only beginning to see something, whatever the means suggest."""
        samples = later.samples
        with np.errstate(all="ignore"):
            values_that_count = samples.variance * samples.paths / samples.spread**2
            at_least = samples.variance * (1 - 2 / np.sqrt(values_that_count))
        at_most = earlier.samples.variance + 2 * earlier.spread**2 / earlier.samples.paths
        return bool((at_least > 1.3 * at_most + self._rounding**2).any())
