"""The noise of a step in which some coordinates have square roots for their noise.

Each such coordinate draws an end that has the right mean and variance, and that lies between its own ends. Its *kick*
is the noise that leads Heun's rule to there. The other coordinates take Platen's terms, with each root held at its
average over the step, and with Brownian increments that would have given those kicks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from emsde._geometry.jump_sizes import finite_or
from emsde._graph.equation import Equation
from emsde._graph.functions import equal, maximum, select, sqrt, total
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Vector, apply
from emsde._graph.traversal import substitute
from emsde._schemes.clipped_square import clipped_square
from emsde._schemes.fitted import Increments, Move
from emsde._schemes.platen import Areas, noise_terms
from emsde._schemes.roots import Root

_TINY = 1e-300


class _Limit(NamedTuple):
    """The nearest to one end that a step may lead, the side on which it stays, and whether its draw fell there."""

    place: Node
    side: Node
    is_drawn: Node


class RootStep:
    """`start` and `drift` are those of `noise_terms`."""

    def __init__(
        self, equation: Equation, roots: Sequence[Root], start: Mapping[Node, Node], move: Move, drift: Vector
    ) -> None:
        self._equation, self._start, self._move, self._drift = equation, start, move, drift
        self._limits: dict[int, list[_Limit]] = {}
        self.kicks: dict[int, Node] = {}
        # The states with each root at its average over the step: as expected at the start, and as drawn.
        self._expected, self._average = list(move.x), list(move.x)
        for root in roots:
            self._draw(root)

    def _at(self, nodes: Vector, t: Node, x: Mapping[int, Node]) -> list[Node]:
        """The graphs at the step's start, but for the given coordinates."""
        equation = self._equation
        point = {equation.x[i]: x.get(i, self._move.x[i]) for i in equation.coordinates_in(nodes)}
        return substitute(nodes, {TIME: t, **self._start, **point})

    def _row(self, i: int, x: Mapping[int, Node]) -> dict[int, Node]:
        row = self._equation.row(i)
        return dict(zip(row, self._at(list(row.values()), self._move.t + self._move.h / 2, x), strict=True))

    def _draw(self, root: Root) -> None:
        equation, (t, x, h, dw, _), (i, ends) = self._equation, self._move, root
        slope = finite_or(self._at(equation.along([equation.drift[i]], {i: ONE}), t, {})[0], 0)
        # Heun's rule leaves this share of a push. A step so long that it would leave less is unstable anyway.
        share = maximum(1 + slope * h / 2, 0.25)
        mean, rate = x[i] + self._drift[i] * h * share, equation.variance_rate(equation.x[i])
        (first,), (last,) = self._at([rate], t, {}), self._at([rate], t + h, {i: mean})
        variance = h * share * (last + first * maximum(1 + slope * h * share, 0)) / 2
        gaps, weights = [mean - end for end in ends], [ONE]
        if len(ends) == 2:
            # These weights give the third moment, and the factor allows for the bend of the variance between the ends.
            weights = [gaps[1] / (gaps[1] - gaps[0]), gaps[0] / (gaps[0] - gaps[1])]
            variance *= apply("exp", finite_or(3 / 8 * h * last / (gaps[0] * gaps[1]), 0))
        self._expected[i] = (x[i] + mean) / 2
        row = self._row(i, {i: self._expected[i]})
        z = _times(row, dw) / sqrt(h * _square(row) + _TINY)
        change, self._limits[i] = ZERO, []
        for end, gap, weight in zip(ends, gaps, weights, strict=True):
            side = (gap > 0) - (gap < 0)
            draw = clipped_square(sqrt(maximum(variance, _TINY)) / maximum(abs(gap), 1e-100), side * z)
            change += weight * gap * (draw - 1)
            # Only an end that holds a path is reached exactly. At any other, a coefficient may be 0 / 0.
            holds = side * self._at([equation.drift[i]], t, {i: end + 1e-12 * gap})[0] * h <= 1e-9 * abs(gap)
            self._limits[i].append(_Limit(end + select(holds, 0, 1e-9 * gap), side, equal(draw, 0)))
        self.kicks[i] = change / share
        self._average[i] = self._inside(i, self._expected[i] + change / 2)

    def noise(self, area: Areas) -> list[Node]:
        equation, move, kicks = self._equation, self._move, self.kicks
        columns = {j: {i: e for i, e in column.items() if i not in kicks} for j, column in equation.columns.items()}
        others = replace(equation, columns={j: column for j, column in columns.items() if column})
        expected, average = dict(enumerate(self._expected)), dict(enumerate(self._average))
        rows = {i: self._row(i, expected) for i in kicks}
        # Where a root's average is near its end, the increments would be huge beside the kick, so they are bounded.
        scaled = {
            i: kicks[i]
            * sqrt((_square(row) + _TINY) / maximum(_square(self._row(i, average)), _square(row) / 3 + _TINY))
            for i, row in rows.items()
        }
        given = {i: _times(row, move.dw) for i, row in rows.items()}
        as_given, as_expected, as_drawn = (_increments(rows, one) for one in (given, kicks, scaled))
        dw = {j: value - as_given.get(j, ZERO) + as_drawn.get(j, ZERO) for j, value in move.dw.items()}
        drift = [ZERO if i in kicks else rate for i, rate in enumerate(self._drift)]
        terms = noise_terms(others, self._start, move._replace(x=self._average, dw=dw), drift, area)
        # Ito's integral must not see the future, so the part that follows the kicks takes the expected coefficients.
        return [
            kicks[i]
            if i in kicks
            else term + _times(self._row(i, expected), as_expected) - _times(self._row(i, average), as_drawn)
            for i, term in enumerate(terms)
        ]

    def inside(self, x: Vector) -> list[Node]:
        return [self._inside(i, value) for i, value in enumerate(x)]

    def settled(self, end: Vector) -> list[Node]:
        """The step's end, on the limit if the draw fell there. Rounding would otherwise free an absorbed path."""
        end = self.inside(end)
        for i, limits in self._limits.items():
            for limit in limits:
                end[i] = select(limit.is_drawn, limit.place, end[i])
        return end

    def _inside(self, i: int, value: Node) -> Node:
        for place, side, _ in self._limits.get(i, ()):
            value = select(side * (value - place) < 0, place, value)
        return value


def _square(row: Mapping[int, Node]) -> Node:
    return _times(row, row)


def _times(row: Mapping[int, Node], dw: Increments) -> Node:
    return total(entry * dw[j] for j, entry in row.items() if j in dw)


def _increments(rows: Mapping[int, Mapping[int, Node]], kicks: Mapping[int, Node]) -> dict[int, Node]:
    """The least increments of W that give each row its kick, by Gram and Schmidt's method."""
    dw: dict[int, Node] = {}
    earlier: list[tuple[dict[int, Node], Node]] = []
    for i, row in rows.items():
        rest = dict(row)
        for other, scale in earlier:
            rest = _plus(rest, other, -_times(rest, other) * scale)
        scale = select(_square(rest) > 1e-12 * _square(row) + _TINY, 1 / _square(rest), 0)
        dw = _plus(dw, rest, (kicks[i] - _times(row, dw)) * scale)
        earlier.append((rest, scale))
    return dw


def _plus(a: dict[int, Node], b: dict[int, Node], factor: Node) -> dict[int, Node]:
    return a if factor.is_zero else a | {j: a.get(j, ZERO) + factor * entry for j, entry in b.items()}
