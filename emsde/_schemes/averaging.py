"""Averages the jumps of the drift or of an integrand over a step's Brownian bridge.

With p_k the share of the step above switch k, J_k its jump and s_k the side at the point y, the average is

    f(y) + the sum over k of (p_k - s_k(y)) J_k(y) + c_k J_k'.

For one switch, the first two terms are p f_above(y) + (1 - p) f_below(y). The last allows for the path being higher
while it is above: c is the covariance of the side and the margin, and J' is the slope of the jump in the margin. Within
the step, each margin is taken for a Brownian bridge.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.jumps import START_TIME, Jump, Piecewise, piecewise, start_state
from emsde._graph.calculus import gradient
from emsde._graph.equation import Equation
from emsde._graph.functions import maximum, minimum, select, sqrt, total
from emsde._graph.nodes import TIME, ZERO, Node, Vector
from emsde._graph.traversal import depends, is_opaque, substitute
from emsde._schemes.bridge_laws import share_above, share_at_rest, side_covariance


class Share(NamedTuple):
    """The share of a step in which a margin is positive, and c. Both are NaN for a path at rest on the surface."""

    above: Node
    covariance: Node = ZERO


Shares = Mapping[Node, Share]

# The blur is the drift's jump across the margin, but at most this many times the margin's own speed.
_MOST_BLUR = 10
# The blurred variance is max(v, h^2 blur^2 - this * v), so noise removes the blur from all but the coarsest steps.
_NOISE_OVER_BLUR = 8


class Averaging:
    """The averages over one move of length h from (t, x). `drift` is the equation's drift with its jumps."""

    def __init__(self, equation: Equation, drift: Piecewise, t: Node, x: Vector, h: Node) -> None:
        self._equation, self._drift, self._t, self._x, self._h = equation, drift, t, x, h
        self._start = {START_TIME: t, **dict(zip(start_state(len(x)), x, strict=True))}

    def at(self, nodes: Vector, t: Node, y: Vector) -> list[Node]:
        return substitute(nodes, {TIME: t, **dict(zip(self._equation.x, y, strict=True)), **self._start})

    def blend(self, function: Piecewise, shares: Shares, t: Node, y: Vector) -> list[Node]:
        parts = [[jump.is_above, *jump.sizes.values()] for jump in function.jumps]
        moved = iter(self.at([*function.values, *chain(*parts)], t, y))
        values = [next(moved) for _ in function.values]
        for jump in function.jumps:
            share, covariance = shares[jump.margin]
            weight = select(share >= 0, share - next(moved), 0)
            for i in jump.sizes:
                values[i] += weight * next(moved)
            if covariance.is_zero:
                continue
            for i, slope in self._jump_slopes(jump).items():
                values[i] += finite_or(covariance * slope, 0)
        return values

    def rough_drift(self) -> list[Node]:
        """The drift at the start, averaged with no knowledge of the step's end."""
        margins, x = self._drift.margins, self._x
        return self.blend(self._drift, self.rough_shares(margins, self.deviations(margins, x), x), self._t, x)

    def _jump_slopes(self, jump: Jump) -> dict[int, Node]:
        """J' at the start, by central differences over the way that one deviation of the margin moves the state."""
        equation, sizes = self._equation, list(jump.sizes.values())
        rate = equation.variance_rate(jump.margin)
        if rate.is_zero or not depends(sizes, equation.x):
            return {}
        *way, rate = self.at([*equation.way_of_noise(jump.margin), rate], self._t, self._x)
        deviation = sqrt(self._h * rate)
        shift = [entry * (self._h / deviation) for entry in way]
        high, low = (
            self.at(sizes, self._t, [u + side * v for u, v in zip(self._x, shift, strict=True)]) for side in (1, -1)
        )
        return {i: (a - b) * (0.5 / deviation) for i, a, b in zip(jump.sizes, high, low, strict=True) if a is not b}

    def rough_shares(self, margins: Vector, deviations: Vector, end: Vector) -> Shares:
        """The shares of bridges that begin and end at the mean of each margin's two values."""
        starts = self.at(margins, self._t, self._x)
        ends = starts if end is self._x else self.at(margins, self._t + self._h, end)
        means = [a if a is b else (a + b) / 2 for a, b in zip(starts, ends, strict=True)]
        return dict(zip(margins, map(Share, map(share_at_rest, means, deviations)), strict=True))

    def shares(self, margins: Vector, deviations: Vector, end: Vector) -> Shares:
        starts, ends = self.at(margins, self._t, self._x), self.at(margins, self._t + self._h, end)
        bridges = zip(margins, zip(starts, ends, deviations, strict=True), strict=True)
        return {margin: Share(share_above(*bridge), side_covariance(*bridge)) for margin, bridge in bridges}

    def deviations(self, margins: Vector, end: Vector) -> list[Node]:
        """The standard deviation of each margin's bridge.

        The mean of the variances at both ends leaves no bias of order h.
        Where noise is too weak to carry a path across against the drift's jump, the path slides along the surface. The
        deviation is then raised to the move that the jump causes in a step, which gives Filippov's solution.
        """
        rates = [self._equation.variance_rate(margin) for margin in margins]
        starts, ends = self.at(rates, self._t, self._x), self.at(rates, self._t + self._h, end)
        blurs = self.at([self._squared_blur_rate(margin) for margin in margins], self._t, self._x)
        variances = [self._h * (a if a is b else (a + b) / 2) for a, b in zip(starts, ends, strict=True)]
        return [
            sqrt(v if blur.is_zero else maximum(v, self._h**2 * blur - _NOISE_OVER_BLUR * v))
            for v, blur in zip(variances, blurs, strict=True)
        ]

    def _squared_blur_rate(self, margin: Node) -> Node:
        slopes = self._equation.slopes_of(margin)
        squared_jump = total(slope**2 * self._squared_jumps[i] for i, slope in slopes.items())
        if squared_jump.is_zero:
            return ZERO
        speed = gradient(margin, [TIME])[0] + total(slope * self._drift.values[i] for i, slope in slopes.items())
        return minimum(squared_jump, (_MOST_BLUR * speed) ** 2)

    @cached_property
    def _squared_jumps(self) -> Mapping[int, Node]:
        """For each coordinate, the sum of the squares of its drift's jumps with the state."""
        sizes: dict[tuple[int, Node], Node] = defaultdict(lambda: ZERO)
        for jump in self._drift.jumps:
            if self._equation.slopes_of(jump.margin):
                for i, size in jump.sizes.items():
                    sizes[i, jump.margin] += size
        squares: dict[int, Node] = defaultdict(lambda: ZERO)
        for (i, _), size in sizes.items():
            squares[i] += size**2
        return squares


def mean_in_time(nodes: Vector, equation: Equation, start: Node, length: Node) -> Vector:
    """The graphs with their jumps in time averaged from `start` on, which makes them continuous in those times."""
    if is_opaque(nodes) or not (function := piecewise(nodes, len(equation.x), in_time_only=True)).jumps:
        return nodes
    averaging, margins = Averaging(equation, Piecewise((), ()), start, equation.x, length), function.margins
    return averaging.blend(function, averaging.shares(margins, [ZERO] * len(margins), equation.x), TIME, equation.x)
