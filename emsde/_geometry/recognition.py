"""Reads surfaces off a switch's margin.

The equation margin = 0 is simplified until it is a hyperplane, a sphere or a graph. If it is smooth and none of those,
it is a level set. The answers are only candidates: one may be spurious, as when both roots of a square are tried.
"""

import numpy as np

from emsde._geometry.graph_surface import Graph
from emsde._geometry.level_set import LevelSet
from emsde._geometry.probing import Probe, at_time, directions, lengths
from emsde._geometry.staircases import STAIRCASES
from emsde._geometry.surfaces import Hyperplane, Sphere, Surface
from emsde._geometry.switches import bisect, margin_of
from emsde._graph.calculus import gradient
from emsde._graph.functions import dot, sqrt
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Vector, constant, state
from emsde._graph.solving import is_increasing, peel
from emsde._graph.traversal import bind, dependents, depends, substitute, walk
from emsde._types import Array, Params

_MOST_PIECES = 256
_MOST_ROOTS = 16


def _simpler_equations(left: Node, right: Node, unknowns: Vector) -> list[tuple[Node, Node]]:
    """Equations without the outermost operation of `left`, whose solutions include those of left = right."""
    moving = dependents([left], unknowns)
    if left.op == "square" or (left.op == "power" and left.args[1] not in moving):
        root = sqrt(right) if left.op == "square" else abs(right) ** (1 / left.args[1])
        return [(left.args[0], -root), (left.args[0], root)]
    if left.op in ("multiply", "divide") and right.is_zero:
        return [(factor, ZERO) for factor in left.args]
    if left.op == "divide" and left.args[1] in moving:
        numerator, denominator = left.args
        return [(numerator - right * denominator, ZERO), (denominator, ZERO)]
    if peeled := peel(left, right, lambda node: node not in moving):
        return [(peeled.left, peeled.right)]
    if left.op == "subtract" and right.is_zero:
        a, b = left.args
        if a.op == b.op and is_increasing(a.op):
            return [(a.args[0] - b.args[0], ZERO)]
    return []


def _interpolates(node: Node) -> bool:
    """Whether the node searches for the piece of an interpolation, which is continuous."""
    return node.op == "search" and margin_of(node) is None


class Recogniser:
    """Finds the zeros of one margin. `is_complete` says afterwards whether every part was understood."""

    def __init__(self, margin: Node, dim: int, params: Params) -> None:
        self.x, self.dim, self.params = state(dim), dim, params
        self.is_complete = True
        self.surfaces: list[Surface] = []
        waiting, seen = [(margin, ZERO)], set()
        while waiting:
            equation = waiting.pop()
            if equation not in seen and self._moves(equation[0]):
                seen.add(equation)
                if len(seen) > _MOST_PIECES:
                    self.is_complete = False
                    return
                waiting += self._simplify(*equation)[::-1]

    def _moves(self, node: Node) -> bool:
        return depends([node], self.x)

    def _number(self, node: Node) -> float:
        return float(bind([node], self.params)[0].value)

    def _simplify(self, left: Node, right: Node) -> list[tuple[Node, Node]]:
        """Simpler equations whose solutions cover those of left = right, where only `left` moves."""
        simpler = _simpler_equations(left, right, self.x) or self._split(left, right)
        if not simpler:
            self.surfaces += self._classify(left - right)
        return simpler

    def _split(self, left: Node, right: Node) -> list[tuple[Node, Node]]:
        """One equation for each piece of the outermost piecewise part."""
        moving = dependents([left], self.x)
        for node in reversed(walk([left])):
            if node in moving and (node.is_boolean or node.op in ("select", "minimum", "maximum", "absolute")):
                signed = (-node.args[0], node.args[0]) if node.op == "absolute" else node.args[-2:]
                pieces = (ZERO, ONE) if node.is_boolean else signed
                return [(substitute([left], {node: piece})[0], right) for piece in pieces]
        return []

    def _classify(self, margin: Node) -> list[Surface]:
        has_stairs = any(node.op in STAIRCASES and not _interpolates(node) for node in dependents([margin], self.x))
        if not (has_stairs or depends([margin], [TIME])):
            slope = gradient(margin, self.x)
            for reading in (self._as_quadric, self._as_graph, self._as_thresholds, self._as_level_set):
                surfaces = reading(margin, slope)
                if surfaces is not None:
                    return [surface for surface in surfaces if self._exists(surface)]
        self.is_complete = False
        return []

    def _exists(self, surface: Surface) -> bool:
        if isinstance(surface, Graph):
            return True
        if isinstance(surface, LevelSet):
            return bool(len(surface._bind(self.params)._points))
        numbers = [self._number(node) for node in surface._nodes]
        return bool(np.isfinite(numbers).all()) and (isinstance(surface, Hyperplane) or numbers[-1] > 0)

    def _slopes(self, slope: Vector) -> tuple[Array, Array]:
        points = directions(48, self.dim) * np.geomspace(0.03, 30, 48)[:, None]
        return points, Probe(slope, self.dim, self.params)(at_time(0, points))

    def _plane(self, normal: Vector, offset: Node) -> Surface:
        """The hyperplane, oriented so that the first entry of its normal that is not zero is positive."""
        lead = next((value for value in map(self._number, normal) if value), 1.0)
        length = np.sign(lead) * sqrt(dot(normal, normal))
        return Hyperplane._from_nodes(self.dim, [entry / length for entry in (*normal, offset)])

    def _as_quadric(self, margin: Node, slope: Vector) -> list[Surface] | None:
        """A hyperplane or a sphere, if margin = value + tilt . x + bend |x|^2 / 2."""
        value, bend, *tilt = substitute([margin, gradient(slope[0], self.x[:1])[0], *slope], dict.fromkeys(self.x, 0.0))
        points, slopes = self._slopes(slope)
        with np.errstate(all="ignore"):
            expected = np.array([self._number(entry) for entry in tilt]) + self._number(bend) * points
            if not (np.isfinite(expected).all() and (lengths(slopes - expected) <= 1e-10 * lengths(expected)).all()):
                return None
        if self._number(bend) == 0:
            return [self._plane(tilt, -value)]
        center = [-entry / bend for entry in tilt]
        radius = sqrt(dot(center, center) - 2 * value / bend)
        if self.dim == 1:
            return [self._plane([ONE], center[0] - radius), self._plane([ONE], center[0] + radius)]
        return [Sphere._from_nodes(self.dim, [*center, radius])]

    def _as_graph(self, margin: Node, slope: Vector) -> list[Surface] | None:
        if self.dim == 1 or any(node.op in STAIRCASES for node in walk([margin])):
            return None
        _, slopes = self._slopes(slope)
        # The axes are tried in this order: those with a constant slope, those that enter linearly, and the rest.
        for axis in sorted(range(self.dim), key=lambda k: (self._moves(slope[k]), depends([slope[k]], [self.x[k]]))):
            known, unknown = slopes[np.isfinite(slopes[:, axis]), axis], self.x[axis]
            if not (len(known) and ((known > 0).all() or (known < 0).all())):
                continue
            equations = [(margin, ZERO)]
            if not depends([slope[axis]], [unknown]):
                equations = [(unknown, -substitute([margin], {unknown: 0.0})[0] / slope[axis])]
            while len(equations) == 1 and equations[0][0] is not unknown:
                equations = _simpler_equations(*equations[0], [unknown])
            if len(equations) == 1 and self._moves(equations[0][1]):
                return [Graph._from_nodes(self.dim, [equations[0][1]], (axis, None))]
        return None

    def _as_thresholds(self, margin: Node, slope: Vector) -> list[Surface] | None:
        """Parallel hyperplanes, if the margin is a function of one linear form. Its roots are found numerically."""
        _, slopes = self._slopes(slope)
        slopes = slopes[np.isfinite(lengths(slopes)) & (lengths(slopes) > 0)]
        if not len(slopes):
            return None
        normal = slopes[0] / lengths(slopes[0])
        if (lengths(slopes - np.outer(slopes @ normal, normal)) > 1e-10 * lengths(slopes)).any():
            return None
        heights = 1e-2 * np.sinh(np.linspace(-17, 17, 20_000))
        line = at_time(0, np.outer(heights, normal))
        roots = heights[:-1] + bisect(bind([margin], self.params)[0], line[:-1], line[1:]) * np.diff(heights)
        roots = roots[np.isfinite(roots)]
        if len(roots) > _MOST_ROOTS:
            return None
        return [self._plane([constant(entry) for entry in normal], constant(root)) for root in roots]

    def _as_level_set(self, margin: Node, slope: Vector) -> list[Surface] | None:
        """Many parallel thresholds, as of a sine, are one level set too."""
        return [LevelSet._from_nodes(self.dim, [margin], (None,))]
