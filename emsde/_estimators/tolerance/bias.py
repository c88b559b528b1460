"""Estimates the bias that each grid leaves, with its own uncertainty, from the mean corrections between grids.

A grid's bias is the sum of all the corrections after it. Those up to the last one that stands out from its noise are
used as measured. The rest are taken to fall like c 2^(-rate level). Each possible rate is weighted by how well it fits
the last few corrections. A slow rate sums to far more than a fast one, so the estimate uses one of the slowest rates
that are still plausible.
"""

import math
from typing import NamedTuple

import numpy as np

from emsde._types import Array, Flags, Integers

# This many grids beyond the last get a bias too, for planning.
GRIDS_AHEAD = 16

_RATES = np.arange(-1, 4, 0.04)[:, None] + 0.02
# The true rate is slower than the one that the estimate uses with this chance.
_CHANCE_OF_A_SLOWER_RATE = 0.2
# Below this rate, the corrections count as not falling.
_SLOWEST_RATE = 0.1
# A long fall at a lower rate than this counts as slow.
_STEADY_RATE = 0.48
_FITTED_LEVELS = 4


class Bias(NamedTuple):
    # For each grid, a cautious estimate of the largest bias of any entry.
    sizes: Array
    # The same at the most likely rate. This guides a run that cannot reach its tolerance anyway.
    likely_sizes: Array
    # Whether the evidence is that the corrections fall. If it is not, `sizes` means little.
    is_falling: bool
    # Whether the last correction stands out from its noise, so that more paths on it would teach little.
    is_last_known: bool
    # The corrections on which more paths could sharpen the estimate.
    informative: range = range(0)


def estimate_bias(means: Array, stderrs: Array, variance_rate: float, order: float = 1.0) -> Bias:
    """The arrays have a row for each correction and a column for each entry. No rate above `order` is relied on."""
    levels, entries = means.shape
    level, grid = np.arange(levels)[:, None], np.arange(levels + 1 + GRIDS_AHEAD)[:, None]
    # Among many entries, some would stand out by chance at three standard errors.
    stands_out = np.abs(means) > stderrs * math.sqrt(9 + 2 * math.log(entries))
    last = np.where(stands_out, level, -1).max(axis=0)
    anchor, first_unmeasured = np.maximum(last, 0), np.maximum(grid, last + 1)

    first = _first_to_fit(means, stderrs, anchor)
    rate, likely_rate, scale = _fit(means, stderrs, level - anchor, level >= first, _prior(variance_rate, order))
    is_falling = rate > _SLOWEST_RATE
    lowered = np.minimum(np.clip(rate, _SLOWEST_RATE, order), _rate_after_a_slow_fall(means, anchor))
    rest = scale * _geometric_tail(lowered, first_unmeasured - anchor)
    # A correction may be small by chance or by a change of sign, so those that stand out set a floor. The one before
    # the last counts only for the next few grids, after which the later corrections speak for themselves.
    at_least = np.abs(means) - 2 * stderrs
    before = np.maximum(anchor - 1, 0)
    rest = np.maximum(rest, _at(at_least, anchor) * _geometric_tail(order, first_unmeasured - anchor))
    floor = _at(at_least, before) * _geometric_tail(order, first_unmeasured - before)
    rest = np.where(grid <= last + 3, np.maximum(rest, floor), rest)
    # Corrections fall faster than the scheme's order when a slower term of the opposite sign is about to take over.
    later_rate = np.where(rate > 1.1 * order, order - 0.6, 0.7 * order)
    rest = np.maximum(rest, _bound_from_later(means, stderrs, level - last, first_unmeasured - last, later_rate))

    is_measured = (level[None] >= grid[:, None]) & (level <= last)
    measured = np.hypot((is_measured * means).sum(axis=1), np.sqrt((is_measured * stderrs**2).sum(axis=1)))
    sizes = measured + rest
    likely_tail = _geometric_tail(np.clip(likely_rate, _STEADY_RATE / 2, order), first_unmeasured - anchor)
    likely = measured + np.minimum(rest, scale * likely_tail)
    worst = np.where(is_falling, sizes[levels], np.inf).argmax()
    informative = range(int(first.min()), int(last.max()) + 1 + _FITTED_LEVELS)
    return Bias(
        sizes.max(axis=1), likely.max(axis=1), bool(is_falling.all()), bool(last[worst] == levels - 1), informative
    )


def _at(values: Array, rows: Integers) -> Array:
    """For each column, its value in the given row."""
    return np.take_along_axis(values, rows[None], axis=0)[0]


def _rate_after_a_slow_fall(means: Array, anchor: Integers) -> Array:
    """A bound on the rate to come, if the corrections have fallen slowly for several levels. Otherwise it is infinite.

    Such a fall often goes on slowing. The last few corrections are also the noisiest, and may hide it by chance.
    """
    level = np.arange(len(means))[:, None]
    sizes = np.abs(means) * (level <= anchor) + 1e-300
    peak = sizes.argmax(axis=0)
    fall = np.maximum(level - peak, 1)
    # A short fall says less about the rate, so it has to be faster in order to count as steady.
    rates = np.log2(_at(sizes, peak) / sizes) / fall - 1.5 / fall**2
    since_peak = np.where((level - peak >= _FITTED_LEVELS - 1) & (level <= anchor), rates, np.inf)
    rate = np.minimum(_at(since_peak, anchor), _at(since_peak, np.maximum(anchor - 1, 0)))
    lowered = rate * (rate / _STEADY_RATE) ** 8
    return np.where(rate < _STEADY_RATE, np.maximum(lowered, _SLOWEST_RATE / 3), np.inf)


def _geometric_tail(rate: Array | float, first: Integers) -> Array:
    """The sum of 2^(-rate k) over all k from `first` on."""
    return 2.0 ** (-rate * first) / (1 - 2.0**-rate)


def _first_to_fit(means: Array, stderrs: Array, anchor: Integers) -> Integers:
    """Corrections often rise before they fall, and the rise says nothing of the fall. So the fit starts at the peak."""
    level = np.arange(len(means))[:, None]
    signed = means * np.sign(_at(means, anchor))
    peak = np.where((level <= anchor) & (level > anchor - _FITTED_LEVELS), signed, -np.inf).argmax(axis=0)
    # If the anchor is the peak and the next correction is not clearly smaller, they may still be rising.
    following = np.minimum(anchor + 1, len(means) - 1)
    has_fallen = _at(np.abs(means) + 2 * stderrs, following) < _at(signed, anchor)
    return np.where(has_fallen, peak, np.maximum(np.minimum(peak, anchor - 1), 0))


def _fit(means: Array, stderrs: Array, offsets: Integers, is_fitted: Flags, prior: Array) -> tuple[Array, ...]:
    """For each entry, a cautious rate, the median rate, and the size of c. `offsets` count levels from the anchor."""
    # A power law holds only roughly, and less well on coarser grids. The allowance for that follows the largest
    # correction nearby, so that a correction of exactly 0 is not taken as exact.
    distances = np.abs(np.subtract.outer(np.arange(len(means)), np.arange(len(means))))
    nearby = (2.0 ** -distances[:, :, None] * np.abs(means)).max(axis=1)
    errors = np.hypot(stderrs, 0.1 * 1.5 ** np.maximum(-offsets, 0) * nearby)
    unit = errors.max(axis=0)
    precision = is_fitted / ((errors / unit) ** 2 + 1e-30)

    shapes = 2 ** (-_RATES[:, None] * offsets)
    information = (precision * shapes**2).sum(axis=1)
    scales = (precision * shapes * means / unit).sum(axis=1) / information
    chi_squared = (precision * (means / unit - scales[:, None] * shapes) ** 2).sum(axis=1)
    # If no rate fits, the corrections are more erratic than was allowed for, and all uncertainties grow to match.
    least = chi_squared.min(axis=0)
    excess = np.maximum(least / np.maximum(is_fitted.sum(axis=0) - 1, 1), 1)
    chances = np.cumsum(prior * np.exp((least - chi_squared) / (2 * excess)), axis=0)
    chosen, median = ((chances < chance * chances[-1]).sum(axis=0) for chance in (_CHANCE_OF_A_SLOWER_RATE, 0.5))
    mean_squares = _at(scales**2 + excess / information, chosen)
    return _RATES[chosen, 0], _RATES[median, 0], unit * np.sqrt(mean_squares)


def _prior(variance_rate: float, order: float) -> Array:
    """The weight of each rate before the means are seen. Variances that fall slowly suggest a rough problem."""
    roughness = 1.0 if math.isnan(variance_rate) else min(max(variance_rate + 0.4, 0.6), 1)
    rates = np.maximum(_RATES, _SLOWEST_RATE)
    log_normal = np.exp(-(np.log(rates / (0.9 * order * roughness)) ** 2) / 0.6) / rates
    return np.where(_RATES > _SLOWEST_RATE, log_normal, 0) + 0.01 * (_RATES < 1)


def _bound_from_later(means: Array, stderrs: Array, offsets: Integers, ahead: Integers, rate: Array) -> Array:
    """The bias that the corrections after the last clear one allow by themselves, if they fall at the given rate.

    Together they may show what none shows alone.
    """
    unit = stderrs.max(axis=0)
    shapes = np.where(offsets > 0, 2 ** (-rate * offsets), 0) * unit / stderrs
    information = np.square(shapes).sum(axis=0) + 1e-300
    scale = (shapes * means / stderrs).sum(axis=0) / information
    size = np.where((offsets > 0).sum(axis=0) >= 2, unit * np.sqrt(scale**2 + 1 / information), 0)
    return size * _geometric_tail(rate, ahead)


def fitted_rate(sizes: Array) -> float:
    """The order at which the last few positive sizes fall from level to level, or NaN if there are not two."""
    levels = np.flatnonzero(sizes > 0)[-6:]
    return float(-np.polyfit(levels, np.log2(sizes[levels]), 1)[0]) if len(levels) > 1 else math.nan
