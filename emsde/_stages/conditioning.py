"""Writes the code that makes a save between grid times agree with what its step does at the barriers.

The step has decided, for each barrier, whether and when it is touched. Given that, the distance to it is no longer a
Brownian bridge. Up to the first touch, or over the whole step if there is none, it is a Bessel bridge: the length of a
three-dimensional Brownian bridge. That one starts at (a, 0, 0), and ends at 0 if the barrier is touched. Otherwise it
ends at a distance b, in a direction whose cosine c with the start has a density proportional to exp(c a b / v).

The saved state is moved along the barrier's noise until it has that distance. The rest of its noise is independent of
the distance, and stays as it is.
"""

from typing import NamedTuple

from emsde._graph.functions import any_of, maximum, minimum, select, select_each, sqrt
from emsde._graph.nodes import INFINITY, TIME, Node, Vector, apply
from emsde._program.numbering import Streams
from emsde._program.procedure import ALIVE, Procedure, Stream
from emsde._stages.barrier import REMOTE, Barrier, Bridge
from emsde._stages.coins import Coin, Coins
from emsde._stages.control import LENGTH, NEXT, PART

_NEWTON_STEPS, _BISECTIONS = 3, 40


def conditioning_streams(coins: Coins) -> list[Stream]:
    return [stream for k in range(len(coins.barriers)) for stream in _streams(k)]


def conditioned_save(code: Procedure, coins: Coins, free: Vector, end: Vector) -> Vector:
    """The state to save at TIME + PART. `free` is the scheme's value there, and `end` its value after the step."""
    end = code.let(end)
    saved = code.declare(free)
    # Numbering the barriers by their digests makes the result independent of their order.
    noisy = sorted((barrier for barrier in coins.barriers if barrier.noise), key=lambda barrier: barrier.holds.digest)
    bridges = [barrier.bridge([NEXT, *end], LENGTH) for barrier in noisy]
    # The save of a step that a wall has decided on is already that of a reflected path.
    decided = {barrier: touch.is_decided for barrier, touch in zip(coins.barriers, coins.touches, strict=True)}
    bridges = [
        one._replace(variance=select(decided[at], 0, one.variance)) for at, one in zip(noisy, bridges, strict=True)
    ]
    if noisy:
        with code.when(ALIVE & (PART > 0) & any_of(map(_is_near, bridges))):
            tossed = dict(zip(coins.barriers, coins.toss(code, end), strict=True))
            targets = [
                _target(code, barrier, bridge, saved, tossed[barrier], _streams(k))
                for k, (barrier, bridge) in enumerate(zip(noisy, bridges, strict=True))
            ]
            _move_to_targets(code, targets, saved)
    if all(barrier.is_located for barrier in coins.barriers):
        _move_out_of_the_set(code, coins, saved)
    return saved


class _Target(NamedTuple):
    """The signed distance that the save should have from a barrier. Of parallel barriers, the least `rank` wins."""

    barrier: Barrier
    distance: Node
    rank: Node


def _is_near(bridge: Bridge) -> Node:
    return (bridge.variance > 0) & bridge.touches(REMOTE)


def _target(
    code: Procedure, barrier: Barrier, bridge: Bridge, free: Vector, coin: Coin, streams: list[Stream]
) -> _Target:
    distance, rank = code.declare([0, INFINITY])
    with code.when(_is_near(bridge)):
        side = barrier.side
        a, b, variance, now = code.let([side * bridge.a, side * bridge.b, bridge.variance, PART / LENGTH])
        bridge = Bridge(a, b, variance)
        is_touched = bridge.touches(coin.exponential)
        is_touched, touch = code.let([is_touched, select(is_touched, bridge.moment(coin.normal, coin.uniform), 1)])
        is_before = now < touch
        # The bridges below run over the piece of the step, before or after the touch, that holds the save.
        length = select(is_before, touch, 1 - touch)
        fraction, spread = code.let([select(is_before, now, now - touch) / length, sqrt(variance * length)])
        # The piece after the touch must be independent of the one before, so it has a stream of its own.
        *before, after = [spread * code.draw(stream, at=fraction) for stream in streams[:-1]]
        cosine = _cosine(a * b / variance, code.draw(streams[-1]))
        # Without a touch, the first coordinate is the free path's own bridge, so the save stays close to that path.
        untouched = side * barrier.distance_at([TIME + PART, *free]) - fraction * b * (1 - cosine)
        first = select(is_touched, a * (1 - fraction) + before[0], untouched)
        second = select(is_touched, 0, fraction * b * sqrt(1 - cosine**2)) + before[1]
        radius = sqrt(first**2 + second**2 + before[2] ** 2)
        order = select(is_touched, touch, 1 + a * b / variance)
        code.assign([distance, rank], [side * select(is_before, radius, fraction * b + after), order])
    return _Target(barrier, distance, rank)


def _move_to(code: Procedure, target: _Target, saved: Vector) -> None:
    """Newton's method along the barrier's noise, with the slope at the step's start."""
    barrier, place = target.barrier, [TIME + PART, *saved]
    way, (running,) = code.let(barrier.noisy_way), code.declare([1])
    with code.loop(running, _NEWTON_STEPS):
        moved = barrier.landing(place, way, target.distance, slope_at=barrier.here)
        # On a sharply curved barrier, the slope at the start may lead away from the target.
        before, after = (abs(target.distance - barrier.distance_at(one)) for one in (place, moved))
        closer = select_each(after < before, moved[1:], saved)
        code.assign([*saved, running], [*closer, after < before])


def _streams(barrier: int) -> list[Stream]:
    laws = ["bridge"] * 4 + ["exponential"]
    return [Stream(law, Streams.SAVES + len(laws) * barrier + k) for k, law in enumerate(laws)]


def _cosine(concentration: Node, exponential: Node) -> Node:
    """A number in [-1, 1] whose density is proportional to exp(concentration times it), by inversion."""
    uniform = apply("exp", -exponential)
    inverted = 1 + apply("log", uniform + (1 - uniform) * apply("exp", -2 * concentration)) / concentration
    return maximum(minimum(select(concentration > 1e-6, inverted, 2 * uniform - 1), 1), -1)


def _move_to_targets(code: Procedure, targets: list[_Target], saved: Vector) -> None:
    """Moves for parallel barriers undo each other, so the move for the one that matters most is made again last."""
    for target in targets:
        with code.when(target.rank < INFINITY):
            _move_to(code, target, saved)
    if len(targets) > 1:
        (least,) = code.let([minimum(*[target.rank for target in targets])])
        for target in targets:
            with code.when(target.rank <= least):
                _move_to(code, target, saved)


def _move_out_of_the_set(code: Procedure, coins: Coins, saved: Vector) -> None:
    """At a corner or on a curve, a save may still satisfy a condition. It then moves toward the step's start.

    A save after the path's stop is moved too, but the core replaces that with the stopped state.
    """
    with code.when(ALIVE & coins.stops_at([TIME + PART, *saved]), rarely=True):
        *outside, running = code.declare([*coins.equation.x, 1])
        inside = code.declare(saved)
        with code.loop(running, _BISECTIONS):
            middle = code.let((a + b) / 2 for a, b in zip(outside, inside, strict=True))
            is_inside = coins.stops_at([TIME + PART, *middle])
            code.assign([*outside, *inside], select_each(is_inside, [*outside, *middle], [*middle, *inside]))
        code.assign(saved, outside)
