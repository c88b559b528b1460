"""Quantiles and shortfalls, read off the chances that were measured at the nodes of a law."""

from typing import NamedTuple

import numpy as np

from emsde._estimators.distributions.law import Kind
from emsde._types import Array

# An error is carried from the chances to the quantile at this many times its size, as a 95% interval would be.
_REACH = 2.0


class Measurement(NamedTuple):
    """The arrays are (nodes, kinds, 1 + directions): each value, and then its derivatives."""

    nodes: Array
    mean: Array
    error: Array
    # Each has a node just below it.
    atoms: Array

    def quantile(self, q: float) -> tuple[Array, Array]:
        """The value and its derivatives, and their errors. The chances are those among the paths that count."""
        (value, gauge), errors = self._inverse(q), self._errors_at(self._inverse(q)[0])
        (below, above, density, *_), gauges = self._at(value)
        errors = np.hypot(errors, gauges * (np.arange(len(gauges))[:, None] == Kind.DENSITY))
        errors[:, 1:] = np.hypot(errors, gauges)[:, 1:]
        slopes, slope_errors = q * above - (1 - q) * below, (1 - q) * errors[Kind.BELOW] + q * errors[Kind.ABOVE]
        reach = _REACH * slope_errors[0] / self.mass[0]
        low, high = self._inverse(q - reach)[0], self._inverse(q + reach)[0]
        # A quantile at an atom moves with the atom, of which the chances tell nothing.
        height = density[0] if high - low > 1e-7 * np.ptp(self.nodes[1:-1]) * reach else np.nan
        slopes = slopes / height
        slope_errors = np.hypot(slope_errors, slopes * errors[Kind.DENSITY, 0]) / height
        slopes[0], slope_errors[0] = value, np.hypot(max(high - value, value - low) / _REACH, gauge)
        return slopes, slope_errors

    def shortfall(self, q: float) -> tuple[Array, Array]:
        """y + E max(Y - y, 0) / (1 - q) is least at the quantile y, so an error in y matters only at second order."""
        (value, *_), (value_error, *_) = self.quantile(q)
        if not np.isfinite(value):
            return np.full(self.mean.shape[2], np.nan), np.full(self.mean.shape[2], np.inf)
        after = min(int(np.searchsorted(self.nodes, value)), len(self.nodes) - 1)
        tail, errors = (1 - q) * self.mass, self._errors_at(value)
        # The trapezoidal rule leads to y from the node on either side, and the two differ by their errors.
        ends = [after, max(after - 1, 0)]
        above = np.r_[tail[0], self._at(value)[0][Kind.ABOVE, 1:]]
        pieces = (self.nodes[ends] - value)[:, None] * (self.mean[ends, Kind.ABOVE] + above) / 2
        from_ends = self.mean[ends, Kind.EXCESS] + pieces
        nearer = int(abs(self.nodes[ends[1]] - value) < abs(self.nodes[after] - value) * 1e-3)
        excess, gauge = from_ends[nearer], np.abs(from_ends[0] - from_ends[1])
        mean = excess / tail[0] - np.r_[-value, excess[0] * tail[1:] / tail[0] ** 2]
        of_mass = np.abs(excess[0]) * self.error[-1, Kind.BELOW] / self.mass[0]
        if value in self.atoms:
            # The part of the atom that lies above the level moves with the atom.
            speed, speed_error = self._speed_of_atom(after)
            part = tail[0] - self.mean[after, Kind.ABOVE, 0]
            mean[1:], gauge[1:] = mean[1:] + speed * part / tail[0], speed_error * part
        error = np.sqrt(errors[Kind.EXCESS] ** 2 + of_mass**2 + gauge**2) + errors[Kind.ABOVE] * value_error
        return mean, error / tail[0]

    @property
    def mass(self) -> Array:
        mass: Array = self.mean[-1, Kind.BELOW] + self.mean[-1, Kind.ABOVE]
        return mass

    def _speed_of_atom(self, node: int) -> tuple[Array, Array]:
        """The derivatives of the atom's place, and their errors.

        The excess over the node just below counts the atom, and that over its own node does not. So their derivatives
        differ by the atom's mass times its speed.
        """
        jumps, errors = self.mean[node - 1] - self.mean[node], np.hypot(self.error[node - 1], self.error[node])
        speed = jumps[Kind.EXCESS, 1:] / jumps[Kind.ABOVE, 0]
        return speed, np.hypot(errors[Kind.EXCESS, 1:], speed * errors[Kind.ABOVE, 0]) / jumps[Kind.ABOVE, 0]

    def _at(self, value: float) -> tuple[Array, Array]:
        """The means between two nodes, and bounds on the errors of interpolating."""
        k = int(np.clip(np.searchsorted(self.nodes, value) - 1, 1, len(self.nodes) - 3))
        nodes, rows = self.nodes[k - 1 : k + 3, None, None], self.mean[k - 1 : k + 3]
        slopes = np.diff(rows, axis=0) / np.diff(nodes, axis=0)
        bends = np.diff(slopes, axis=0) / (nodes[2:] - nodes[:2]) * (value - nodes[1]) * (value - nodes[2])
        # Beside an atom, one of the two parabolas means nothing.
        most = np.maximum(np.abs(rows[2] - rows[1]), np.abs(bends).min(axis=0))
        bends = np.clip(bends, -most, most)
        return rows[1] + slopes[1] * (value - nodes[1]) + bends.mean(axis=0), np.ptp(bends, axis=0) / 2

    def _errors_at(self, value: float) -> Array:
        after = int(np.clip(np.searchsorted(self.nodes, value), 1, len(self.nodes) - 1))
        return np.maximum(self.error[after - 1], self.error[after])

    def _inverse(self, q: float) -> tuple[float, float]:
        """Where the chance reaches q, and a bound on the error of interpolating. Beyond the nodes it is infinite."""
        chances, nodes = np.maximum.accumulate(self.mean[:, Kind.BELOW, 0] / self.mass[0]), self.nodes
        if not chances[0] < q <= chances[-1]:
            return (-np.inf if q <= chances[0] else np.inf), np.inf
        k = int(np.searchsorted(chances, q)) - 1
        slopes = np.r_[np.nan, np.diff(nodes) / np.diff(chances), np.nan][k : k + 3]
        spans = np.diff(np.r_[np.nan, chances, np.nan])[k : k + 3]
        # The parabolas through the next node on either side leave the straight line by these amounts.
        bends = np.diff(slopes) / (spans[1:] + spans[:-1]) * (q - chances[k]) * (q - chances[k + 1])
        gap = nodes[k + 1] - nodes[k]
        if nodes[k + 1] in self.atoms:
            return float(nodes[k + 1]), 0.0
        bend, gauge = (bends.mean(), np.ptp(bends) / 2) if np.abs(bends).max() < gap / 4 else (0, gap / 2)
        return float(nodes[k] + slopes[1] * (q - chances[k]) + bend), float(gauge)
