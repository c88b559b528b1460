"""What pilot paths show of a law: where to put its points, its atoms, and how heavy its upper tail is."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emsde._types import Array, Flags

# The points reach the quantiles whose log odds are this large, which pilot paths can still place.
_LOG_ODDS = 7.5
# Beyond them lie this many more on each side, whose gaps grow by this factor.
_TAIL_POINTS, _TAIL_GROWTH = 14, 1.3
_MOST_ATOMS = 256
# Each atom has a node this many slacks below it.
_SLACKS_BELOW = 4
_FOR_THE_TAIL = 64


@dataclass(frozen=True, eq=False)
class Survey:
    """`values` are sorted. `mass` is the share of the pilot paths that they are."""

    values: Array
    mass: float

    @cached_property
    def scale(self) -> float:
        """The distance between the quartiles, or failing that some other size."""
        quartiles = np.quantile(self.values, [0.25, 0.75])
        sizes = np.ptp(quartiles), np.ptp(self.values), abs(self.values[0])
        return float(next((size for size in sizes if size > 1e-11 * np.abs(self.values[[0, -1]]).max()), 1.0))

    def slack(self, values: Array) -> Array:
        """Values this close count as equal. A path stops a few roundings beyond its barrier."""
        return 1e-10 * self.scale + 1e-12 * np.abs(values)

    def repeats(self, values: Array) -> Flags:
        """Whether each of the values equals another."""
        order, found = np.argsort(values), np.zeros(len(values), bool)
        is_tied = np.diff(values[order]) <= self.slack(values[order][1:])
        found[order] = np.r_[is_tied, False] | np.r_[False, is_tied]
        return found

    @cached_property
    def atoms(self) -> Array:
        """The values that several paths have, without the rounding of their last digits."""
        tied = self.values[self.repeats(self.values)]
        firsts = np.flatnonzero(np.diff(tied, prepend=-np.inf) > self.slack(tied))
        heaviest = np.sort(firsts[np.argsort(-np.diff(firsts, append=len(tied)), kind="stable")[:_MOST_ATOMS]])
        digits = np.ceil(-np.log10(self.slack(tied[heaviest]) / 4)).astype(int)
        return np.array(
            [round(value, n) + 0 for value, n in zip(tied[heaviest].tolist(), digits.tolist(), strict=True)]
        )

    def is_atom(self, values: Array) -> Flags:
        """An atom may move with the grid or with a parameter, so values that repeat count too."""
        following = np.r_[self.atoms, np.inf][np.searchsorted(self.atoms, values - self.slack(values))]
        return self.repeats(values) | (following <= values + self.slack(values))

    def is_beside_an_atom(self, points: Array) -> Flags:
        reach = 2 * _SLACKS_BELOW * self.slack(points)
        return np.searchsorted(self.atoms, points - reach) < np.searchsorted(self.atoms, points + reach)

    @cached_property
    def spread_out(self) -> Array:
        """The values that are no atoms."""
        return self.values[~self.repeats(self.values)]

    @property
    def height(self) -> float:
        """About the height of the density's peak."""
        return self.mass / (2 * self.scale)

    def points(self, count: int) -> Array:
        """The atoms, and points that are half evenly spaced and half even in the log odds of their quantiles."""
        if len(self.spread_out) < 2:
            return self.atoms if len(self.atoms) else self.values
        odds = np.linspace(-_LOG_ODDS, _LOG_ODDS, 31)
        quantiles = np.quantile(self.spread_out, 1 / (1 + np.exp(-odds)))
        progress = odds / np.ptp(odds) + (quantiles - quantiles[0]) / np.ptp(quantiles)
        return np.union1d(np.interp(np.linspace(progress[0], progress[-1], count), progress, quantiles), self.atoms)

    def nodes(self, points: Array) -> Array:
        """The points, with those that quantiles need too: just below each atom, and far out in each tail."""
        tails = []
        for end, inner in (
            (points[0], self.values[len(self.values) // 64]),
            (points[-1], self.values[-1 - len(self.values) // 64]),
        ):
            gap = max(abs(end - inner), self.scale / 64) / 8
            tails.append(gap * np.cumsum(_TAIL_GROWTH ** np.arange(_TAIL_POINTS)))
        below_atoms = self.atoms - _SLACKS_BELOW * self.slack(self.atoms)
        return np.unique(np.r_[points[0] - tails[0], points, below_atoms, points[-1] + tails[1]])

    @property
    def tail_index(self) -> float:
        """Hill's estimate of the power of the upper tail. Moments from that order on are infinite."""
        above = self.values - np.median(self.values)
        above = above[above > self.slack(above)]
        if (count := min(_FOR_THE_TAIL, len(above) // 8)) < 8:
            return math.inf
        return 1 / max(float(np.log(above[-count:] / above[-count - 1]).mean()), 1e-9)
