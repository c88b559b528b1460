"""Writes the code that makes a save between grid times agree with what its step does at the barriers.

The step has decided, for each barrier, whether and when it is touched. Given that, the distance to it is no longer a
Brownian bridge. Up to the first touch, or over the whole step if there is none, it is a Bessel bridge: the length of a
three-dimensional Brownian bridge. That one starts at (a, 0, 0), and ends at 0 if the barrier is touched. Otherwise it
ends at a distance b, in a direction whose cosine c with the start has a density proportional to exp(c a b / v).

The saved state is moved along the barrier's noise until it has that distance. The rest of its noise is independent of
the distance, and stays as it is.
"""

from typing import NamedTuple

from emsde._graph.functions import any_of, dot, maximum, minimum, select, sqrt
from emsde._graph.nodes import INFINITY, TIME, ZERO, Node, Vector, apply
from emsde._program.numbering import Streams
from emsde._program.procedure import ALIVE, Procedure, Stream
from emsde._stages.barriers import Barrier, Barriers, Draws, passage_fraction
from emsde._stages.control import LENGTH, NEXT, PART

# A bridge that touches with a chance below exp(-this) is left as it is.
_NEGLIGIBLE_EXPONENT = 20
_NEWTON_STEPS, _BISECTIONS = 3, 40


def conditioning_streams(barriers: Barriers) -> list[Stream]:
    return [stream for k in range(len(barriers.each)) for stream in _streams(k)]


def conditioned_save(code: Procedure, barriers: Barriers, free: Vector, end: Vector) -> Vector:
    """The state to save at TIME + PART. `free` is the scheme's value there, and `end` its value after the step."""
    end = code.let(end)
    saved = code.declare(free)
    # Numbering the barriers by their digests makes the result independent of their order.
    order = sorted(range(len(barriers.each)), key=lambda k: barriers.each[k].holds.digest)
    bridges = {k: _Bridge.of(barriers, barriers.each[k], end) for k in order if barriers.each[k].is_noisy}
    if bridges:
        with code.when(ALIVE & (PART > 0) & any_of(bridge.is_near for bridge in bridges.values())):
            draws = barriers.draw(code, end)
            targets = [
                bridge.target(code, saved, draws[k], _streams(place))
                for place, (k, bridge) in enumerate(bridges.items())
            ]
            _move_to_targets(code, list(bridges.values()), targets, saved)
    if all(barrier.margin is not None for barrier in barriers.each):
        _move_out_of_the_set(code, barriers, saved)
    return saved


class _Target(NamedTuple):
    """The distance that the save should have from a barrier. Of parallel barriers, the least `rank` has its way."""

    distance: Node
    rank: Node


class _Bridge(NamedTuple):
    """The distance to one barrier over the step. It is `a` at the start, and `b` at the end, negative if beyond."""

    barriers: Barriers
    barrier: Barrier
    margin: Node
    # The sign that turns the margin into the distance.
    side: Node
    a: Node
    b: Node

    @staticmethod
    def of(barriers: Barriers, barrier: Barrier, end: Vector) -> "_Bridge":
        margin = ZERO if barrier.margin is None else barrier.margin
        side = select(barrier.holds, 1, -1)
        return _Bridge(barriers, barrier, margin, side, side * margin, side * barriers.at(margin, NEXT, end))

    @property
    def is_near(self) -> Node:
        variance = self.barrier.variance
        return (variance > 0) & (2 * self.a * self.b < _NEGLIGIBLE_EXPONENT * variance)

    def distance_at(self, x: Vector) -> Node:
        return self.side * self.barriers.at(self.margin, TIME + PART, x)

    def target(self, code: Procedure, free: Vector, draws: Draws, streams: list[Stream]) -> _Target:
        distance, rank = code.declare([0, INFINITY])
        with code.when(self.is_near):
            a, b, variance, now = code.let([self.a, self.b, self.barrier.variance, PART / LENGTH])
            is_touched = (b < 0) | (a * b < variance / 2 * draws.exponential)
            is_touched, touch = code.let(
                [is_touched, select(is_touched, passage_fraction(a, abs(b), variance, draws), 1)]
            )
            is_before = now < touch
            # The bridges below run over the piece of the step, before or after the touch, that holds the save.
            length = select(is_before, touch, 1 - touch)
            fraction, spread = code.let([select(is_before, now, now - touch) / length, sqrt(variance * length)])
            # The piece after the touch must be independent of the one before, so it has a stream of its own.
            *before, after = [spread * code.draw(stream, at=fraction) for stream in streams[:-1]]
            cosine = _cosine(a * b / variance, code.draw(streams[-1]))
            # Without a touch, the first coordinate is the free path's own bridge, so the save stays close to that path.
            untouched = self.distance_at(free) - fraction * b * (1 - cosine), fraction * b * sqrt(1 - cosine**2)
            first = select(is_touched, a * (1 - fraction) + before[0], untouched[0])
            second = select(is_touched, 0, untouched[1]) + before[1]
            radius = sqrt(first**2 + second**2 + before[2] ** 2)
            order = select(is_touched, touch, 1 + a * b / variance)
            code.assign([distance, rank], [select(is_before, radius, fraction * b + after), order])
        return _Target(distance, rank)

    def move_to(self, code: Procedure, distance: Node, saved: Vector) -> None:
        """Newton's method with the slope at the step's start. One turn is exact for a flat barrier."""
        noise = self.barrier.noise
        direction = code.let(self.side * entry / dot(noise, noise) for entry in self.barriers.noise_direction(noise))
        (running,) = code.declare([1])
        with code.loop(running, _NEWTON_STEPS):
            gap = distance - self.distance_at(saved)
            moved = [u + gap * entry for u, entry in zip(saved, direction, strict=True)]
            # On a sharply curved barrier, the slope at the start may lead away from the target.
            is_closer = abs(distance - self.distance_at(moved)) < abs(gap)
            code.assign(
                [*saved, running], [*[select(is_closer, a, b) for a, b in zip(moved, saved, strict=True)], is_closer]
            )


def _streams(place: int) -> list[Stream]:
    laws = ["bridge"] * 4 + ["exponential"]
    return [Stream(law, Streams.SAVES + len(laws) * place + k) for k, law in enumerate(laws)]


def _cosine(concentration: Node, exponential: Node) -> Node:
    """A number in [-1, 1] whose density is proportional to exp(concentration times it), by inversion."""
    uniform = apply("exp", -exponential)
    inverted = 1 + apply("log", uniform + (1 - uniform) * apply("exp", -2 * concentration)) / concentration
    return maximum(minimum(select(concentration > 1e-6, inverted, 2 * uniform - 1), 1), -1)


def _move_to_targets(code: Procedure, bridges: list[_Bridge], targets: list[_Target], saved: Vector) -> None:
    """Moves for parallel barriers undo each other, so the move for the one that matters most is made again last."""
    for bridge, target in zip(bridges, targets, strict=True):
        with code.when(target.rank < INFINITY):
            bridge.move_to(code, target.distance, saved)
    if len(bridges) > 1:
        (least,) = code.let([minimum(*[target.rank for target in targets])])
        for bridge, target in zip(bridges, targets, strict=True):
            with code.when(target.rank <= least):
                bridge.move_to(code, target.distance, saved)


def _move_out_of_the_set(code: Procedure, barriers: Barriers, saved: Vector) -> None:
    """At a corner or on a curve, a save may still satisfy a condition. It then moves toward the step's start.

    A save after the path's stop is moved too, but the core replaces that with the stopped state.
    """

    def stops(x: Vector) -> Node:
        return barriers.at(any_of(barriers.conditions), TIME + PART, x)

    with code.when(ALIVE & stops(saved), rarely=True):
        *outside, running = code.declare([*barriers.equation.x, 1])
        inside = code.declare(saved)
        with code.loop(running, _BISECTIONS):
            middle = code.let((a + b) / 2 for a, b in zip(outside, inside, strict=True))
            is_inside = stops(middle)
            code.assign(outside, [select(is_inside, old, new) for old, new in zip(outside, middle, strict=True)])
            code.assign(inside, [select(is_inside, new, old) for old, new in zip(inside, middle, strict=True)])
        code.assign(saved, outside)
