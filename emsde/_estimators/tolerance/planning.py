"""Chooses the grids of a multilevel sum, and the paths for each term.

With variances V_k and prices C_k, the cheapest way to a total variance v takes sqrt(V_k / C_k) S / v paths for term k,
where S is the sum of sqrt(V_k C_k). That costs S^2 / v. A sum may have a single term, which is plain Monte Carlo.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emsde._estimators.tolerance.bias import GRIDS_AHEAD
from emsde._estimators.tolerance.evidence import Evidence, Summand
from emsde._types import Array


class Allocation(NamedTuple):
    """The sum runs from the values on the grid `first` to the corrections on `last`, which may have no samples yet."""

    first: int
    last: int
    # The paths that each term lacks, the path-steps that they would take, and their time in units of a step.
    missing: Array
    cost: float
    price: float
    # The variance that the plan would leave, and its likely mean square error.
    variance: float
    error: float
    reaches_tol: bool = False


class _Forecast(NamedTuple):
    """One kind of term on every grid, with guesses for the grids that have no samples."""

    variance: Array
    price: Array
    cost: Array
    paths: Array
    fewest_paths: Array


class Planner:
    """Only sums whose first grid is in `firsts` and whose last is in `lasts` are considered."""

    def __init__(self, evidence: Evidence, tol: float, firsts: range, lasts: range) -> None:
        rate = evidence.variance_rate
        self._values = _extended(evidence.values, tol, variance_rate=0)
        self._corrections = _extended(evidence.corrections, tol, 1.0 if math.isnan(rate) else min(max(rate, 0), 2))
        self._values_table, self._corrections_table = np.array(self._values), np.array(self._corrections)
        self._biases, self._likely_biases = evidence.bias.sizes, evidence.bias.likely_sizes
        self._finest = len(evidence.values) - 1
        self._tol, self._firsts, self._lasts = tol, firsts, lasts

    def within(self, budget: float) -> Allocation:
        """The cheapest plan that reaches the tolerance, or if the budget allows none, the one with the least error."""
        reaching = [last for last in self._lasts if self._biases[last] < self._tol][:4]
        plans = [
            self._plan(first, last, self._tol**2 - self._biases[last] ** 2)
            for last in reaching
            for first in self._likely_firsts(last)
        ]
        if affordable := [plan for plan in plans if plan.cost <= budget]:
            return min(affordable, key=lambda plan: plan.price)._replace(reaches_tol=True)
        # The bias alone rules out the coarser grids, and grids far beyond the samples are reached in later turns.
        lasts = [last for last in self._lasts if last <= max(self._finest + 1, self._lasts[0])]
        best = self.spending(budget, lasts[-1])
        for last in reversed(lasts[:-1]):
            if self._likely_biases[last] ** 2 < best.error:
                best = min(best, self.spending(budget, last), key=lambda plan: plan.error)
        return best

    def spending(self, budget: float, last: int, least_variance: float = 0.0) -> Allocation:
        """The plan that buys the least variance for the budget."""
        plans = []
        for first in self._likely_firsts(last):
            terms = self._terms(first, last)
            shares = np.sqrt(terms.variance / terms.price)
            total = math.fsum(shares * terms.price)
            # A term that has more than its share already takes no part, and then the others get less.
            is_short = np.ones(len(shares), bool)
            while True:
                factor = (budget + terms.paths[is_short] @ terms.cost[is_short]) / (shares @ (terms.cost * is_short))
                still_short = is_short & (factor * shares >= terms.paths)
                if still_short.sum() in (0, is_short.sum()):
                    break
                is_short = still_short
            plans.append(
                self._plan(first, last, max(total / max(float(factor), 1e-300), least_variance), with_minimum=False)
            )
        return min(plans, key=lambda plan: plan.variance)

    def _likely_firsts(self, last: int) -> set[int]:
        """The best first grid for a fresh start, and the one that has had the most paths so far."""
        firsts = [first for first in self._firsts if first <= last]
        efforts = np.sqrt(self._corrections.variance * self._corrections.price)
        alone = np.sqrt(self._values.variance * self._values.price)
        return {
            min(firsts, key=lambda first: alone[first] + efforts[first + 1 : last + 1].sum()),
            max(firsts, key=lambda first: self._values.paths[first]),
        }

    def _terms(self, first: int, last: int) -> _Forecast:
        terms = self._corrections_table[:, first : last + 1].copy()
        terms[:, 0] = self._values_table[:, first]
        return _Forecast(*terms)

    def _plan(self, first: int, last: int, variance: float, with_minimum: bool = True) -> Allocation:
        terms = self._terms(first, last)
        with np.errstate(over="ignore"):
            wanted = np.sqrt(terms.variance / terms.price) * np.sqrt(terms.variance * terms.price).sum() / variance
        paths = np.maximum(np.maximum(wanted, terms.paths), terms.fewest_paths if with_minimum else 1)
        missing = paths - terms.paths
        left = float((terms.variance / paths).sum())
        error = left + self._likely_biases[last] ** 2
        return Allocation(first, last, missing, float(missing @ terms.cost), float(missing @ terms.price), left, error)


def _extended(terms: list[Summand], tol: float, variance_rate: float) -> _Forecast:
    # With fewer paths than this, the allowance for unseen values would use up too much of the tolerance.
    fewest = [min(4 * term.spread.max() / tol, 2**24) for term in terms]
    variances = [term.variance(max(term.samples.paths, least)).max() for term, least in zip(terms, fewest, strict=True)]
    doublings = 2.0 ** np.arange(1, GRIDS_AHEAD + 1)

    def continued(known: Sequence[float], factors: NDArray[np.floating]) -> Array:
        return np.concatenate([known, known[-1] * factors])

    return _Forecast(
        variance=continued(variances, doublings**-variance_rate) + 1e-300,
        price=continued([term.price for term in terms], doublings),
        cost=continued([max(term.samples.cost_per_path, 0.01) for term in terms], doublings),
        paths=continued([term.samples.paths for term in terms], 0 * doublings),
        fewest_paths=continued(fewest, doublings**-0.5),
    )
