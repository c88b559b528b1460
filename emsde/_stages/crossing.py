"""Writes the code that finds whether, when and where a step first meets a stopping condition.

Of the barriers that the step touches, the earliest one that makes a condition hold is taken. The state is moved back to
that moment, and then onto the barrier.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from emsde._geometry.conditions import settled_by
from emsde._graph.functions import any_of, dot, equal, hold, maximum, minimum, picked, select, select_each, total
from emsde._graph.nodes import INFINITY, ONE, TIME, ZERO, Node, Vector
from emsde._graph.traversal import substitute
from emsde._program.procedure import Procedure
from emsde._stages.barrier import Barrier, Touch
from emsde._stages.coins import Coin, Coins, has_flipped
from emsde._stages.control import HALT, LENGTH, NEXT, STOP_TIME
from emsde._stages.stage import Step

_LANDING_STEPS = 30


def first_true(conditions: Vector) -> Node:
    """1 + the index of the first condition that holds, or 0."""
    code = ZERO
    for index in reversed(range(len(conditions))):
        code = select(conditions[index], index + 1, code)
    return code


@contextmanager
def stopping(step: Step, coins: Coins) -> Iterator[None]:
    """Where the step to the variables `step.end` stops, moves them to the crossing, and sets HALT and STOP_TIME.

    The body runs for the lanes that may have stopped.
    """
    code, end, equation, conditions = step.code, step.end, coins.equation, coins.conditions
    dw = list(step.dw.values()) if step.used else []
    with coins.where_touched(code, end) as tossed:
        *point, t, is_first, searching = code.declare([*end, NEXT, 1, 1])
        search = _Search(code, coins, tossed, [t, *point], is_first, code.declare(dw), step.has_ties)
        # A crossing that lies beyond another barrier is not the first, so the search is repeated up to it.
        with code.loop(searching, len(coins.barriers)):
            crossed = search.move_to_earliest()
            others = any_of(flip & ~equal(crossed, k) for k, flip in enumerate(search.flips()))
            code.assign([searching, is_first], [(crossed >= 0) & others, 0])
        # If no crossing was found, the path still stops where a condition holds at the end of the step.
        found = first_true(equation.moved(conditions, t, point))
        at_crossing = [found, t, *point, *search.dw]
        at_end = [first_true(equation.moved(conditions, NEXT, end)), NEXT, *end, *dw]
        code.assign([HALT, STOP_TIME, *end, *step.used], select_each(found, at_crossing, at_end))
        yield


class _Search(NamedTuple):
    """Searches from the step's start up to the variables `place`. Only the first search takes noise into account."""

    code: Procedure
    coins: Coins
    tossed: list[Coin]
    place: Vector
    is_first: Node
    dw: Vector
    has_ties: bool

    def flips(self) -> list[Node]:
        return [has_flipped(barrier, self.place) for barrier in self.coins.barriers]

    def move_to_earliest(self) -> Node:
        """Moves the place back to the earliest crossing that makes a condition hold. Returns its barrier, or -1."""
        code = self.code
        fractions = code.let(map(self._fraction, self.coins.barriers, self.tossed, self.coins.touches, self.flips()))
        flips = code.let(self.flips())
        earliest, crossed = INFINITY, -ONE
        for k, fraction in enumerate(fractions):
            is_at_wall = self.coins.touches[k].is_touched & self.is_first
            # Where no set of a union holds, crossing any barrier leads into one.
            stops = ONE if self.coins.is_union else self._holds_after(k, fractions, flips)
            is_earliest = (is_at_wall | stops) & (fraction < earliest)
            earliest, crossed = select(is_earliest, fraction, earliest), select(is_earliest, k, crossed)
        earliest, crossed = code.let([earliest, crossed])
        with code.when(crossed >= 0):
            self._land(earliest, crossed)
        return crossed

    def _holds_after(self, k: int, fractions: Vector, flips: Vector) -> Node:
        """Whether a condition holds just after the barrier k is crossed."""
        own, values = self.coins.barriers[k], {}
        for j, other in enumerate(self.coins.barriers):
            has_changed = ONE if own.coincides_with(other) or j == k else flips[j] & (fractions[j] <= fractions[k])
            by_timing = select(has_changed, ~other.holds, other.holds)
            values[other.holds] = select(*settled_by(own.holds, other.holds), by_timing)
        return substitute([self.coins.logic], values)[0]

    def _fraction(self, barrier: Barrier, coin: Coin, touch: Touch, is_beyond: Node) -> Node:
        """How far toward the place the barrier is first touched, or infinity if it is not."""
        if not barrier.is_located:
            return select(is_beyond, 1, INFINITY)
        bridge = barrier.bridge(self.place, LENGTH * self.is_first)
        fraction = select(
            is_beyond | bridge.touches(coin.exponential), bridge.moment(coin.normal, coin.uniform), INFINITY
        )
        if touch.is_decided.is_zero:
            return fraction
        at_wall = select(touch.is_touched, self._fraction_at_wall(barrier, coin, [NEXT, *touch.free_end]), INFINITY)
        return select(
            touch.is_decided & self.is_first, select(is_beyond & ~touch.is_touched, fraction, at_wall), fraction
        )

    def _fraction_at_wall(self, barrier: Barrier, coin: Coin, end: Vector) -> Node:
        """The wall was touched. The path stops if a condition holds there, or where the wall has led it by the end."""
        first, crossed = self.code.let([barrier.bridge(end, LENGTH).moment(coin.normal, coin.uniform), ~barrier.holds])
        logic = substitute([self.coins.logic], {barrier.holds: crossed})
        chord = [_between(a, b, first) for a, b in zip(barrier.here, end, strict=True)]
        at_first, at_end = (barrier.at(logic, barrier.foot(place))[0] for place in (chord, end))
        return select(at_first, first, select(at_end, 1, INFINITY))

    def _land(self, fraction: Node, crossed: Node) -> None:
        code, coins, _, place, is_first, dw, _ = self
        # This is the crossed barrier, turned so that its distance is positive at the start.
        (side,) = code.let([picked(crossed, [one.side for one in coins.barriers])])
        barrier = Barrier(coins.equation, ZERO, hold(side) * picked(crossed, [one.distance for one in coins.barriers]))
        # A path that stops at a wall has not been pushed by it yet.
        for k, touch in enumerate(coins.touches):
            with code.when(touch.is_touched & is_first & equal(crossed, k)):
                code.assign(place[1:], touch.free_end)
        a, b, variance = barrier.bridge(place, LENGTH)
        # Given that the distance is zero, the state leaves the chord in the direction of the distance's noise.
        is_pulled = is_first & (variance > 1e-16 * (a**2 + b**2))
        pull = select(is_pulled, _between(a, b, fraction) / barrier.variance_rate, 0)
        chord = [_between(start, end, fraction) for start, end in zip(barrier.here, place, strict=True)]
        t, *x = (u - pull * entry for u, entry in zip(chord, barrier.noisy_way, strict=True))
        (scale,) = code.let([abs(a) + abs(b)])
        noise = [barrier.noise.get(j, ZERO) for j in coins.equation.columns]
        code.assign(dw, [fraction * whole - pull * entry for whole, entry in zip(dw, noise, strict=False)])
        keeps_end, moved = equal(fraction, 1) & ~is_pulled, [minimum(t, place[0]), *x]
        code.assign(place, select_each(keeps_end, place, moved))
        self._polish(barrier, scale, crossed)

    def _polish(self, barrier: Barrier, scale: Node, crossed: Node) -> None:
        """Newton's method onto a curved barrier. It ends just beyond it, so that the state meets the condition."""
        code, coins, _, place, *_ = self
        # Which barrier was crossed differs between lanes, and so does whether it depends on the time alone.
        in_time, *in_state = barrier.at(barrier.slopes, place)
        way = [select(dot(in_state, in_state) > 0, 0, in_time), *in_state]
        rounding = 2e-16 * total(abs(u * entry) for u, entry in zip(place, way, strict=True))
        # Of two conditions with one edge, such as x >= 1 and x > 1, both must hold where the path lands.
        least = maximum(4 * rounding, 1e-16 * scale) if self.has_ties else ZERO
        running, overshoot = code.declare([dot(way, way) > 0, least])
        with code.loop(running, _LANDING_STEPS):
            code.assign(place, barrier.landing(place, way, -overshoot))
            is_close = abs(barrier.distance_at(place)) <= 64 * rounding + 1e-14 * scale
            has_landed = picked(crossed, self.flips()) & coins.stops_at(place) & is_close
            nudge = maximum(2 * overshoot, rounding, 1e-17 * scale)
            code.assign([running, overshoot], [~has_landed, select(is_close, nudge, least)])
        code.assign(place[:1], [minimum(maximum(place[0], TIME), NEXT)])


def _between(a: Node, b: Node, fraction: Node) -> Node:
    return a + fraction * (b - a)
