"""Writes the code that finds whether, when and where a step first meets a stopping condition.

Of the barriers that the step touches, the earliest one that makes a condition hold is taken. The state is moved back to
that moment, and then onto the barrier.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from emsde._geometry.conditions import settled_by
from emsde._graph.calculus import gradient
from emsde._graph.functions import any_of, dot, equal, hold, maximum, minimum, select, total
from emsde._graph.nodes import INFINITY, ONE, TIME, ZERO, Node, Vector
from emsde._graph.traversal import substitute
from emsde._program.procedure import Procedure
from emsde._stages.barriers import Barrier, Barriers, Draws, passage_fraction
from emsde._stages.control import HALT, LENGTH, NEXT, STOP_TIME

_LANDING_STEPS = 30


def first_true(conditions: Vector) -> Node:
    """1 + the index of the first condition that holds, or 0."""
    code = ZERO
    for index in reversed(range(len(conditions))):
        code = select(conditions[index], index + 1, code)
    return code


@contextmanager
def stopping(code: Procedure, barriers: Barriers, end: Vector, dw: Vector = (), used: Vector = ()) -> Iterator[None]:
    """Where the step to the variables `end` stops, moves them to the crossing, and sets HALT and STOP_TIME.

    If the step's increments `dw` are given, the variables `used` get those up to the crossing. The body runs wherever
    that may have happened.
    """
    equation, conditions = barriers.equation, barriers.conditions
    with barriers.where_touched(code, end) as draws:
        *point, t, is_first, searching = code.declare([*end, NEXT, 1, 1])
        search = _Search(code, barriers, draws, point, t, is_first, code.declare(dw))
        # A crossing that lies beyond another barrier is not the first, so the search is repeated up to it.
        with code.loop(searching, len(barriers.each)):
            crossed = search.move_to_earliest()
            others = any_of(flip & ~equal(crossed, k) for k, flip in enumerate(search.flips()))
            code.assign([searching, is_first], [(crossed >= 0) & others, 0])
        # If no crossing was found, the path still stops where a condition holds at the end of the step.
        found = first_true(equation.moved(conditions, t, point))
        at_crossing = [found, t, *point, *search.dw]
        at_end = [first_true(equation.moved(conditions, NEXT, end)), NEXT, *end, *dw]
        code.assign(
            [HALT, STOP_TIME, *end, *used], [select(found, a, b) for a, b in zip(at_crossing, at_end, strict=True)]
        )
        yield


class _Search(NamedTuple):
    """Searches from the step's start up to the variables (t, point). Only the first search takes noise into account."""

    code: Procedure
    barriers: Barriers
    draws: list[Draws]
    point: Vector
    t: Node
    is_first: Node
    dw: Vector

    def flips(self) -> list[Node]:
        """For each barrier, whether the point is on the other side of it from the start."""
        return [self.barriers.has_flipped(barrier, self.t, self.point) for barrier in self.barriers.each]

    def move_to_earliest(self) -> Node:
        """Moves the point back to the earliest crossing that makes a condition hold. Returns its barrier, or -1."""
        code, each = self.code, self.barriers.each
        fractions = code.let(map(self._fraction, each, self.draws, self.flips()))
        flips = code.let(self.flips())
        earliest, crossed = INFINITY, -ONE
        for k, fraction in enumerate(fractions):
            # These are the values of all the comparisons just after this barrier is crossed.
            values = {}
            for j, other in enumerate(each):
                has_changed = ONE if j == k else flips[j] & (fractions[j] <= fraction)
                by_timing = select(has_changed, ~other.holds, other.holds)
                values[other.holds] = select(*settled_by(each[k].holds, other.holds), by_timing)
            is_earliest = substitute([self.barriers.logic], values)[0] & (fraction < earliest)
            earliest, crossed = select(is_earliest, fraction, earliest), select(is_earliest, k, crossed)
        earliest, crossed = code.let([earliest, crossed])
        with code.when(crossed >= 0):
            self._land(earliest, crossed)
        return crossed

    def _fraction(self, barrier: Barrier, draws: Draws, has_flipped: Node) -> Node:
        """How far toward the point the barrier is first touched. This is infinite if it is not."""
        if barrier.margin is None:
            return select(has_flipped, 1, INFINITY)
        a, b = barrier.margin, self.barriers.at(barrier.margin, self.t, self.point)
        variance = barrier.variance * self.is_first
        is_touched = has_flipped | (a * b < variance / 2 * draws.exponential)
        return select(is_touched, passage_fraction(abs(a), abs(b), variance, draws), INFINITY)

    def _land(self, fraction: Node, crossed: Node) -> None:
        code, barriers, _, point, t, is_first, dw = self
        # The height is the crossed barrier's margin, with the sign that makes it negative at the start.
        (side,) = code.let([_picked(crossed, [select(barrier.holds, -1, 1) for barrier in barriers.each])])
        margins = [ZERO if barrier.margin is None else barrier.margin for barrier in barriers.each]
        height = hold(side) * _picked(crossed, margins)
        start, end, noise = height, barriers.at(height, t, point), barriers.noise_of(height)
        # Given that the margin is zero, the state leaves the chord in the direction of the margin's noise.
        is_pulled = is_first & (dot(noise, noise) * LENGTH > 1e-16 * (start**2 + end**2))
        pull = select(is_pulled, _between(start, end, fraction) / dot(noise, noise), 0)
        chord = [_between(a, b, fraction) for a, b in zip(barriers.equation.x, point, strict=True)]
        landed = [u - pull * entry for u, entry in zip(chord, barriers.noise_direction(noise), strict=True)]
        (scale,) = code.let([abs(start) + abs(end)])
        code.assign(dw, [fraction * whole - pull * entry for whole, entry in zip(dw, noise, strict=False)])
        keeps_end = equal(fraction, 1) & ~is_pulled
        moved = [minimum(_between(TIME, t, fraction), t), *landed]
        code.assign([t, *point], [select(keeps_end, old, new) for old, new in zip([t, *point], moved, strict=True)])
        self._polish(barriers.at(height, t, point), scale, crossed)

    def _polish(self, height: Node, scale: Node, crossed: Node) -> None:
        """Newton's method onto a curved barrier. It ends on the side where the path stops."""
        code, barriers, _, point, t, *_ = self
        *slope, time_slope = gradient(height, [*point, t])
        # The time moves only for a barrier that does not depend on the state.
        slope.append(select(dot(slope, slope) > 0, 0, time_slope))
        place, steepness = [*point, t], dot(slope, slope)
        rounding = 2e-16 * total(abs(u * entry) for u, entry in zip(place, slope, strict=True))
        running, overshoot = code.declare([steepness > 0, 0])
        with code.loop(running, _LANDING_STEPS):
            step = (overshoot - height) / steepness
            code.assign(place, [u + step * entry for u, entry in zip(place, slope, strict=True)])
            has_flipped = _picked(crossed, self.flips())
            stops = barriers.at(any_of(barriers.conditions), t, point)
            is_close = abs(height) <= 64 * rounding + 1e-14 * scale
            nudge = maximum(2 * overshoot, rounding, 1e-17 * scale)
            code.assign([running, overshoot], [~(has_flipped & stops & is_close), select(is_close, nudge, 0)])
        code.assign([t], [minimum(maximum(t, TIME), NEXT)])


def _picked(choice: Node, options: Sequence[Node]) -> Node:
    result = options[0]
    for k in range(1, len(options)):
        result = select(choice >= k, options[k], result)
    return result


def _between(a: Node, b: Node, fraction: Node) -> Node:
    return a + fraction * (b - a)
