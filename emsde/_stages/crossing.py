"""Writes the code that finds whether, when and where a step first meets a stopping condition.

Each comparison in a condition is a barrier. Within a step, its level is taken to be a Brownian bridge with the noise
that it has at the step's start. A bridge of variance v from a to b on one side meets the barrier with chance
exp(-2 a b / v), that is, if a b < v E / 2 for a standard exponential E.

All comparisons share one set of random numbers, so their order does not matter.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from emsde._graph.calculus import along, gradient
from emsde._graph.equation import Equation
from emsde._graph.functions import any_of, dot, equal, hold, maximum, minimum, select, sqrt, total
from emsde._graph.nodes import INFINITY, ONE, TIME, ZERO, Node, Term, Vector, apply
from emsde._graph.traversal import is_opaque, substitute
from emsde._program.procedure import ALIVE, Procedure, Stream
from emsde._stages.conditions import atoms, level, settled_by, simplified
from emsde._stages.control import HALT, LENGTH, NEXT, STOP_TIME

BRIDGE_STREAMS = Stream("exponential", 0), Stream("normal", 1), Stream("exponential", 2)

# The core draws no exponential larger than this.
_LARGEST_EXPONENTIAL = 36.1
_LANDING_STEPS = 30


class _Barrier(NamedTuple):
    """One comparison, at the step's start."""

    holds: Node
    level: Node | None
    variance: Node  # of the level, over the step


class _Draws(NamedTuple):
    """A step's random numbers: whether a bridge touches, and when."""

    touch: Node
    spread: Node
    root: Node


def first_true(conditions: Vector) -> Node:
    """1 + the index of the first condition that holds, or 0."""
    code = ZERO
    for index in reversed(range(len(conditions))):
        code = select(conditions[index], index + 1, code)
    return code


def _passage_fraction(a: Node, b: Node, variance: Node, draws: _Draws) -> Node:
    """When a bridge that starts a from a barrier and ends b from it first meets it, given that it does.

    The time before over the time after is inverse Gaussian, drawn by the method of Michael, Schucany and
    Haas. Without noise this is linear interpolation.
    """
    spread = variance * draws.spread**2 / 2
    root = a * b + spread + sqrt(spread * (spread + 2 * a * b))
    fraction = select(draws.root * (root + a * b) <= root, a * a / (a * a + root), root / (root + b * b))
    return select(root > 0, fraction, a > 0)


def _picked(choice: Node, options: Sequence[Term]) -> Node:
    result = ZERO + options[0]
    for k in range(1, len(options)):
        result = select(choice >= k, options[k], result)
    return result


def _mix(a: Vector, b: Vector, fraction: Node) -> list[Node]:
    return [u + fraction * (v - u) for u, v in zip(a, b, strict=True)]


class CrossingSearch:
    def __init__(self, equation: Equation, conditions: Vector) -> None:
        self.equation, self.conditions = equation, conditions
        self.logic = any_of(simplified(conditions))  # finds crossings; the user's own spelling then decides
        self.barriers = [self._barrier(atom) for atom in atoms([self.logic])]

    def _barrier(self, atom: Node) -> _Barrier:
        height = level(atom)
        return _Barrier(atom, height, ZERO if height is None else dot(*[self._noise_of(height)] * 2) * LENGTH)

    def _noise_of(self, height: Node) -> list[Node]:
        return [along([height], self.equation.x, column)[0] for column in self.equation.columns.values()]

    def _at(self, node: Node, t: Node, x: Vector) -> Node:
        return self.equation.moved([node], t, x)[0]

    def _has_flipped(self, barrier: _Barrier, t: Node, x: Vector) -> Node:
        later = self._at(barrier.holds, t, x)
        return select(barrier.holds, ~later, later)

    def _may_be_met(self, x: Vector, exponential: Term) -> Node:
        """A bridge with both ends on one side meets the barrier with chance exp(-2 a b / variance)."""
        return any_of(
            self._has_flipped(barrier, NEXT, x)
            if barrier.level is None
            else barrier.level * self._at(barrier.level, NEXT, x) <= barrier.variance / 2 * exponential
            for barrier in self.barriers
        )

    @contextmanager
    def stopping(self, code: Procedure, end: Vector) -> Iterator[None]:
        """Where the step to the variables `end` stops, moves them to the crossing, and sets HALT and STOP_TIME.

        The caller's own code inside runs wherever that may have happened.
        """
        calls_back = is_opaque([*self.conditions, *self.equation.noise_entries])
        with code.when(ALIVE & self._may_be_met(end, _LARGEST_EXPONENTIAL)):
            touch = code.draw(BRIDGE_STREAMS[0])
            with code.when(self._may_be_met(end, touch), rarely=not calls_back):
                draws = _Draws(touch, code.draw(BRIDGE_STREAMS[1]), apply("exp", -code.draw(BRIDGE_STREAMS[2])))
                *point, t, is_first, searching = code.declare([*end, NEXT, 1, 1])
                # A crossing that lies beyond another barrier is not the first: search again, up to it.
                with code.loop(searching, len(self.barriers)):
                    crossed = self._cross(code, point, t, draws, is_first)
                    flips = [self._has_flipped(barrier, t, point) for barrier in self.barriers]
                    others = any_of(flip & ~equal(crossed, k) for k, flip in enumerate(flips))
                    code.assign([searching, is_first], [(crossed >= 0) & others, 0])
                # The end of the step has the last word, in case the crossing was not found.
                found = first_true(self.equation.moved(self.conditions, t, point))
                results = [found, t, *point], [first_true(self.equation.moved(self.conditions, NEXT, end)), NEXT, *end]
                code.assign([HALT, STOP_TIME, *end], [select(found, a, b) for a, b in zip(*results, strict=True)])
                yield

    def _cross(self, code: Procedure, point: Vector, t: Node, draws: _Draws, is_noisy: Node) -> Node:
        """Moves (t, point) back to the earliest crossing that makes a condition hold. Returns its barrier, or -1."""
        fractions = code.let(self._fraction(barrier, t, point, draws, is_noisy) for barrier in self.barriers)
        flips = code.let(self._has_flipped(barrier, t, point) for barrier in self.barriers)
        earliest, crossed = INFINITY, -ONE
        for k, fraction in enumerate(fractions):
            changed = [ONE if j == k else flips[j] & (fractions[j] <= fraction) for j in range(len(fractions))]
            then = {
                b.holds: select(change, ~b.holds, b.holds) for b, change in zip(self.barriers, changed, strict=True)
            }
            then = {atom: select(*settled_by(self.barriers[k].holds, atom), value) for atom, value in then.items()}
            wins = substitute([self.logic], then)[0] & (fraction < earliest)
            earliest, crossed = select(wins, fraction, earliest), select(wins, k, crossed)
        earliest, crossed = code.let([earliest, crossed])
        with code.when(crossed >= 0):
            self._land(code, point, t, earliest, crossed, is_noisy)
        return crossed

    def _fraction(self, barrier: _Barrier, t: Node, point: Vector, draws: _Draws, is_noisy: Node) -> Node:
        """How far toward (t, point) the barrier is first met; infinite if it is not."""
        flipped = self._has_flipped(barrier, t, point)
        if barrier.level is None:
            return select(flipped, 1, INFINITY)
        a, b, variance = barrier.level, self._at(barrier.level, t, point), barrier.variance * is_noisy
        is_met = flipped | (a * b < variance / 2 * draws.touch)
        return select(is_met, _passage_fraction(abs(a), abs(b), variance, draws), INFINITY)

    def _land(self, code: Procedure, point: Vector, t: Node, fraction: Node, crossed: Node, is_noisy: Node) -> None:
        x, columns = self.equation.x, list(self.equation.columns.values())
        # The height is the level, with the sign that makes it negative at the start.
        (side,) = code.let([_picked(crossed, [select(barrier.holds, -1, 1) for barrier in self.barriers])])
        height = hold(side) * _picked(crossed, [ZERO if b.level is None else b.level for b in self.barriers])
        start, end, noise = height, self._at(height, t, point), self._noise_of(height)
        # Given that the level is zero, the state leaves the chord in the direction of the level's noise.
        is_pulled = is_noisy & (dot(noise, noise) * LENGTH > 1e-16 * (start**2 + end**2))
        pull = select(is_pulled, _mix([start], [end], fraction)[0] / dot(noise, noise), 0)
        landed = [
            u - pull * dot([column[i] for column in columns], noise) for i, u in enumerate(_mix(x, point, fraction))
        ]
        (scale,) = code.let([abs(start) + abs(end)])
        keeps_end = equal(fraction, 1) & ~is_pulled
        moved = [minimum(_mix([TIME], [t], fraction)[0], t), *landed]
        code.assign([t, *point], [select(keeps_end, old, new) for old, new in zip([t, *point], moved, strict=True)])
        self._polish(code, point, t, self._at(height, t, point), scale, crossed)

    def _polish(self, code: Procedure, point: Vector, t: Node, height: Node, scale: Node, crossed: Node) -> None:
        """Newton's method onto a curved barrier, ending on the side where the path stops."""
        *slope, time_slope = gradient(height, [*point, t])
        slope.append(select(dot(slope, slope) > 0, 0, time_slope))
        place, steepness = [*point, t], dot(slope, slope)
        rounding = 2e-16 * total(abs(u * entry) for u, entry in zip(place, slope, strict=True))
        running, overshoot = code.declare([steepness > 0, 0])
        with code.loop(running, _LANDING_STEPS):
            step = (overshoot - height) / steepness
            code.assign(place, [u + step * entry for u, entry in zip(place, slope, strict=True)])
            has_flipped = _picked(crossed, [self._has_flipped(barrier, t, point) for barrier in self.barriers])
            stops = self._at(any_of(self.conditions), t, point)
            is_close = abs(height) <= 64 * rounding + 1e-14 * scale
            nudge = maximum(2 * overshoot, rounding, 1e-17 * scale)
            code.assign([running, overshoot], [~(has_flipped & stops & is_close), select(is_close, nudge, 0)])
        code.assign([t], [minimum(maximum(t, TIME), NEXT)])
