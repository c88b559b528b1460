"""Bounds the bias from the mean corrections between grids, at an order that is known beforehand.

If the bias falls like h^p, the bias of a grid is its correction over 2^p - 1. One correction may be small by chance,
as where the bias turns round. So the bound comes from a window of three, each carried to the finest of them at that
order, and the largest counts. The corrections only have to give this constant, and to confirm that they fall.
"""

import math
from typing import NamedTuple

import numpy as np

from emsde._types import Array

WINDOW = 3
# Where no order is known, the corrections are taken to fall at a rate between these. The first is the lowest order
# that the paper proves, and the second that of the roughest problems whose order is known.
UNKNOWN_ORDER = 0.25, 0.5
# Corrections that fall more slowly than this are taken not to fall.
_SLOWEST_RATE = 0.2


class Prior(NamedTuple):
    """What is known of the bias before any correction is seen. Grids are counted from the coarsest."""

    # It is 0 if no order is known.
    order: float
    # The first grid in which a window of evidence may end.
    first_window: int
    # The coarsest grid's step over the problem's shortest time scale.
    coarseness: float
    # How many times finer the coarsest grid is than the problem needs, because it has to hold given times.
    head_start: float = 1.0

    def margin(self, grid: np.ndarray | int) -> Array:
        """The bias's next term is smaller than its first only by the step over the time scale, and may have the other
        sign. So near that scale, corrections understate the bias by up to this factor. At an order p below 1, the bias
        is a series in h^p, and that ratio counts to the power p.
        """
        return np.asarray(1 + 2 * (self.coarseness / 2.0**grid) ** min(self.order or 1, 1))


class Windows(NamedTuple):
    """A row for each correction, about the window that ends in it, and a column for each entry."""

    # A bound on that correction. It is infinite if the window is no evidence.
    size: Array
    # The order at which the later ones may be taken to fall.
    rate: Array
    # The standard error that the bound has.
    noise: Array

    def bias(self, grid: int) -> Array:
        """The least bound on the bias of a grid that the windows up to it give."""
        size, rate = self.size[: grid + 1], self.rate[: grid + 1]
        ahead = grid - np.arange(len(size))[:, None]
        bias = (size * 2 ** (-rate * ahead) / (2**rate - 1)).min(axis=0)
        # Less than this comes only from the floor that keeps standard errors positive.
        return np.where(bias < 1e-140, 0, bias)


def windows_of(means: Array, stderrs: Array, prior: Prior) -> Windows:
    """The arrays are shaped like the result's."""
    order = prior.order
    sizes, rows = np.abs(means), np.arange(len(means))[:, None]
    at_most, at_least = sizes + 2 * stderrs, np.maximum(sizes - 2 * stderrs, 1e-300)
    windows = Windows(np.full(means.shape, np.inf), np.full(means.shape, order or UNKNOWN_ORDER[0], float), 0 * sizes)
    confirmed = np.full(means.shape[1], np.inf)
    for last in range(len(means) - 1, prior.first_window - 1, -1):
        # The fastest fall that the window allows. A slow fall on finer grids refutes the coarser windows too.
        falls = [(np.log2(at_most[last - k]) - np.log2(at_least[last])) / k for k in range(1, WINDOW)]
        confirmed = np.minimum(confirmed, np.max(falls, axis=0))
        slowest = (np.log2(at_least[last - WINDOW + 1]) - np.log2(at_most[last])) / (WINDOW - 1)
        rate = np.clip(confirmed, _SLOWEST_RATE, order or np.clip(slowest, *UNKNOWN_ORDER))
        carried, members = 2 ** (rate * (rows - last)), slice(last - WINDOW + 1, last + 1)
        in_window = ((sizes + stderrs) * carried)[members].max(axis=0)
        # If the carried corrections still move, as where the bias turns round, they may move as far again.
        turning = sizes[last] + np.ptp((means * carried)[members], axis=0)
        size = np.maximum(in_window, turning) * prior.margin(last)
        windows.size[last], windows.rate[last] = np.where(confirmed < _SLOWEST_RATE, np.inf, size), rate
        windows.noise[last] = (stderrs * carried)[members].max(axis=0) * prior.margin(last)
    return windows


def fitted_rate(sizes: Array) -> float:
    """The order at which the last few positive sizes fall from level to level, or NaN if there are not two."""
    levels = np.flatnonzero(sizes > 0)[-6:]
    return float(-np.polyfit(levels, np.log2(sizes[levels]), 1)[0]) if len(levels) > 1 else math.nan
