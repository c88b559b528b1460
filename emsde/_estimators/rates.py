"""Fits an order of convergence to a study's errors, and says when the fit cannot be trusted.

The rate is the least-squares slope of log error over log dt. It is a weighted sum of the log errors, so its standard
error follows from their covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from emsde._estimators.moments import Moments
from emsde._types import Array, Integers

# An error that fewer paths than this carry is not reliable.
_FEW_PATHS = 10
# The lowest order that the paper proves is 1/4.
_FLAT_RATE = 0.2


class Fit(NamedTuple):
    value: float
    stderr: float


class ErrorCurve:
    """The errors at several step counts, from the moments of the squared distances on each path."""

    def __init__(self, steps: Integers, moments: Moments) -> None:
        self._steps, self._moments = steps, moments
        self.errors = np.sqrt(moments.mean)
        with np.errstate(all="ignore"):
            self._logs = np.log(self.errors)
            # This is the delta method, for log error = log(mean square) / 2.
            self._covariance = moments.variance_of_mean / np.outer(moments.mean, moments.mean) / 4
            self.stderr = np.where(self.errors > 0, self.errors * np.sqrt(np.diag(self._covariance)), 0)

    def rate(self, grids: slice = slice(None)) -> Fit:
        return self._weighted_sum(self._slope_weights(grids))

    def cautions(self) -> list[str]:
        cautions = []
        moments = self._moments
        # This is the effective sample size, (the sum of the squared distances)^2 / the sum of their squares.
        carriers = moments.paths / (1 + np.diag(moments.variance) / moments.mean**2)
        if carriers.min() < min(_FEW_PATHS, moments.paths / _FEW_PATHS):
            cautions.append(
                f"a few paths (about {carriers.min():.0f} of {moments.paths:,}) carry most of the error at "
                f"{self._steps[carriers.argmin()]:,} steps, so it and its standard error are unreliable; use more paths"
            )
        if sign := self._rise() or self._bend():
            cautions.append(
                f"the levels are not all in the asymptotic range: {sign}; "
                "start from more steps, or use a finer reference"
            )
        elif self.rate().value <= _FLAT_RATE:
            cautions.append(
                f"the error curve is flat (rate {self.rate().value:.2f}), so it says little of the true error. Two "
                "coarse runs may share their error, as under Adaptive; use a far finer reference, or more steps"
            )
        return cautions

    def _rise(self) -> str | None:
        for k in reversed(range(len(self._steps) - 1)):
            slope = self.rate(slice(k, k + 2))
            if slope.value < -2.5 * slope.stderr:
                return f"the error rises from {self._steps[k]:,} to {self._steps[k + 1]:,} steps"
        return None

    def _bend(self) -> str | None:
        half = (len(self._steps) + 1) // 2
        early, late = slice(half), slice(-half, None)
        change = self._weighted_sum(self._slope_weights(late) - self._slope_weights(early))
        if abs(change.value) > 0.3 + 3 * change.stderr:
            first, last = self.rate(early).value, self.rate(late).value
            return f"the slope goes from {first:.2f} on the first levels to {last:.2f} on the last"
        return None

    def _slope_weights(self, grids: slice) -> Array:
        """The weights that turn the log errors on the grids into their slope. A single grid gives NaN."""
        weights, x = np.zeros(len(self._steps)), -np.log(self._steps[grids])
        with np.errstate(all="ignore"):
            weights[grids] = (x - x.mean()) / np.square(x - x.mean()).sum()
        return weights

    def _weighted_sum(self, weights: Array) -> Fit:
        value = float(weights @ self._logs)
        if not math.isfinite(value):
            return Fit(math.nan, math.nan)
        return Fit(value, float(np.sqrt(abs(weights @ self._covariance @ weights))))
