"""Chooses the grids of a multilevel sum and the paths for each term, and those that its bound on the bias needs.

With variances V_k and prices C_k, the cheapest way to a total variance v gives term k the share sqrt(V_k C_k) / S of
it, where S is the sum of those roots. A sum may have a single term, which is plain Monte Carlo.

The bound on the bias may come from a window of grids that are coarser than the sum's last. Where coarse and fine paths
do not stay close, that is far cheaper than measuring the last correction.
"""

import math
from typing import NamedTuple

import numpy as np

from emsde._estimators.tolerance.bias import WINDOW
from emsde._estimators.tolerance.evidence import Evidence, Summand
from emsde._types import Array, Floats

# The shares of the tolerance that the bias may take. The best is 1 / sqrt(1 + 2 p) for the order p, or less if the
# bias is small on the first grid that can be used.
_BIAS_SHARES = np.array([0.25, 0.5, 0.7])
_GRIDS_AHEAD = 10
# No budget brings an error down by this factor, and plans with larger ones would overflow.
_OUT_OF_REACH = 1e30


class Plan(NamedTuple):
    """The sum runs from the values on the grid `first` to the corrections on `last`, which may have no samples yet."""

    first: int
    last: int
    # The paths that the values on `first` lack, and those that the corrections on each grid do.
    values: float
    corrections: Array
    # Whether the bound on the bias lacks paths, as well as the sum.
    lacks_evidence: bool
    # The path-steps that all these would take, and their time in units of a step.
    cost: float
    price: float


class _Forecast(NamedTuple):
    """One kind of term on every grid, in units of the tolerance. Grids that have no samples get guesses."""

    variance: Array
    spread: Array
    paths: Array
    cost: Array
    price: Array

    def paths_for(self, variance: Array) -> Array:
        """The n that solves V / n + 2 spread^2 / n^2 = variance, as in `Summand.squared_stderr`."""
        return (self.variance + np.sqrt(self.variance**2 + 8 * self.spread**2 * variance)) / (2 * variance)


class Planner:
    """`tolerances` has one for each entry. `firsts` and `lasts` are the grids on which the sum may start and end."""

    def __init__(self, evidence: Evidence, tolerances: Array, overhead: float, firsts: range, lasts: range) -> None:
        self._prior, self._known = evidence.prior, len(evidence.values)
        needed = max(self._known, lasts.start + 1, self._prior.first_window + 1)
        self._grids = grids = np.arange(min(lasts.stop, needed + _GRIDS_AHEAD))
        self._firsts, self._lasts = grids[firsts.start : firsts.stop], grids[lasts.start :]
        rate = 1 if math.isnan(evidence.variance_rate) else min(max(evidence.variance_rate, 0), 2)
        self._values = _forecast(evidence.values, tolerances, len(grids), overhead, 0)
        self._corrections = _forecast(evidence.corrections, tolerances, len(grids), 2 * overhead, rate)
        if self._known == 1:
            self._corrections = self._corrections._replace(cost=2 * self._values.cost, price=2 * self._values.price)
        self._forecast_windows(evidence, tolerances)

    def _forecast_windows(self, evidence: Evidence, tolerances: Array) -> None:
        """Finds the windows that may serve, and the likely sizes of their corrections in units of the tolerance."""
        grids, known, is_held = self._grids, self._known, np.isfinite(tolerances)
        sampled = np.minimum(grids, known - 1)
        self._rates = evidence.windows.rate[:, is_held].min(axis=1)[sampled]
        is_refuted = np.isinf(evidence.windows.size[sampled][:, is_held]).any(axis=1) & (grids < known)
        self._windows = grids[(grids >= self._prior.first_window) & ~is_refuted]
        # A correction that is lost in its noise, or not sampled yet, is hoped to fall a little faster than it must.
        sizes, stderrs = (_worst(part, tolerances) for part in (np.abs(evidence.means), evidence.stderrs))
        self._sizes = np.zeros(len(grids))
        for grid in grids[1:]:
            hoped = self._sizes[grid - 1] / 2 ** (self._rates[grid] + 0.5)
            self._sizes[grid] = np.clip(hoped, sizes[grid] - stderrs[grid], sizes[grid]) if grid < known else hoped
        # The bounds that the sampled windows give now, and the least that more paths could bring them to.
        size, _, noise = (part[self._windows % known][:, is_held] for part in evidence.windows)
        self._bounds, self._least = (
            np.where(self._windows < known, _worst(bound, tolerances[is_held]), 0)[:, None]
            for bound in (size, size - 2 * noise)
        )

    def least_multiple(self) -> float:
        """The least multiple of the tolerance that leaves room for the likely bias of the finest grid allowed."""
        if not len(self._windows):
            # Nothing bounds the bias, and it is unlikely to be below the last correction.
            return max(float(self._sizes[-1]), 1.0)
        window = self._windows[:, None]
        members, rates = window - np.arange(WINDOW), self._rates[window]
        sizes = np.maximum(
            self._sizes[members] * 2 ** (rates * (members - window)) * self._prior.margin(window), self._least
        )
        biases = sizes * 2 ** (rates * (window - self._grids[-1])) / (2**rates - 1)
        return max(2 * float(biases.max(axis=1).min()), 1.0)

    def cheapest(self, multiple: float = 1.0) -> Plan:
        """The quickest plan for that multiple of the tolerance. The axes are share, last, first or window, and grid."""
        grids, values, corrections = self._grids, self._values, self._corrections
        share, last, first = np.ix_(multiple * _BIAS_SHARES, self._lasts, self._firsts)
        variance = (multiple**2 - share**2)[..., None]
        is_first, is_summed = grids == first[..., None], (first[..., None] < grids) & (grids <= last[..., None])
        # Near its optimum, a term's allowance for rare values is like this much more variance.
        efforts = [
            np.sqrt((one.variance + one.spread * np.sqrt(variance)) * one.price) + 1e-100
            for one in (values, corrections)
        ]
        unit = variance / (is_first * efforts[0] + is_summed * efforts[1]).sum(axis=3, keepdims=True)
        for_values = np.maximum(is_first * values.paths_for(unit * efforts[0]) - values.paths, 0)
        for_sum = is_summed * corrections.paths_for(unit * efforts[1])
        for_evidence = self._paths_for_evidence(share[..., None], last[..., None])
        missing = np.maximum(np.maximum(for_sum, for_evidence) - corrections.paths, 0)
        with np.errstate(invalid="ignore"):
            prices = np.where(first <= last, for_values @ values.price + missing @ corrections.price, np.nan)
        # Of plans that cost nothing more, the one with the coarsest grids comes first.
        best = np.unravel_index(np.nanargmin(np.minimum(prices, 1e300) * (1 + 1e-9 * last) + 1e-9 * last), prices.shape)
        return Plan(
            int(self._firsts[best[2]]),
            int(self._lasts[best[1]]),
            float(for_values[best].sum()),
            missing[best],
            bool((for_evidence[best[:2]] > corrections.paths).any()),
            float(for_values[best] @ values.cost + missing[best] @ corrections.cost),
            float(prices[best]),
        )

    def _paths_for_evidence(self, bias: np.ndarray, last: np.ndarray) -> Array:
        """The paths of the cheapest window that would bound the last grid's bias. They are huge if none can."""
        if not len(self._windows):
            return np.zeros((len(bias), last.shape[1], 1, len(self._grids)))
        corrections, window = self._corrections, self._windows[:, None]
        rate = self._rates[window]
        most_for_window = bias * (2**rate - 1) * 2 ** (rate * (last - window))
        carried = 2 ** (rate * (window - self._grids)) / self._prior.margin(window)
        allowed, is_short = most_for_window * carried, self._bounds > most_for_window
        # Whatever is hoped of a window, a bound that is too large falls only as its noise does.
        stderrs = np.minimum(
            allowed - self._sizes, np.where(is_short, 0.4 * (most_for_window - self._least) * carried, np.inf)
        )
        paths = np.where(is_short | (window >= self._known), corrections.paths_for(np.maximum(stderrs, 1e-50) ** 2), 0)
        is_member = (window - WINDOW < self._grids) & (self._grids <= window)
        can_serve = (allowed > self._sizes) & (most_for_window > self._least) & (window <= last)
        paths = np.where(is_member, np.where(can_serve, paths, 1e200), 0)
        cheapest = (np.maximum(paths - corrections.paths, 0) @ corrections.price).argmin(axis=2)
        return np.take_along_axis(paths, cheapest[:, :, None, None], axis=2)


def _worst(errors: Array, tolerances: Array) -> Array:
    """The largest of the entries' errors, in units of their tolerances."""
    with np.errstate(over="ignore"):
        return np.clip((errors / tolerances).max(axis=-1), -_OUT_OF_REACH, _OUT_OF_REACH)


def _forecast(terms: list[Summand], tolerances: Array, grids: int, overhead: float, variance_rate: float) -> _Forecast:
    terms = terms[:grids]
    doublings = 2.0 ** np.arange(1, grids - len(terms) + 1)

    def continued(known: list[Floats], factors: np.ndarray) -> Array:
        return np.concatenate([known, known[-1] * factors])

    cost = continued([max(term.cost_per_path, 0.01) for term in terms], doublings)
    variances = [_worst(np.sqrt(term.variance), tolerances) ** 2 for term in terms]
    return _Forecast(
        variance=continued(variances, doublings**-variance_rate),
        spread=continued([_worst(term.spread, tolerances) for term in terms], doublings ** -min(variance_rate, 0.5)),
        paths=continued([term.moments.paths for term in terms], 0 * doublings),
        cost=cost,
        price=cost + overhead,
    )
