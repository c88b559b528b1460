"""The stage that keeps paths out of the far side of smooth walls, by the least push that does so.

The push makes up for what the least value of the wall's bridge is below 0, with the noise of the step's start. This is
exact for a flat wall and constant coefficients. At a corner or a curve, more pushes bring the end back inside.

A stop that runs along a wall must not toss a coin of its own, least of all for the pushed end. So the wall decides
whether that stop's barrier is touched, from its own exponential and the free end.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.switches import steps_in
from emsde._graph.equation import Equation
from emsde._graph.functions import any_of, maximum, minimum, select, total
from emsde._graph.nodes import NAN, ONE, ZERO, Node, Vector
from emsde._graph.traversal import depends, is_opaque
from emsde._program.numbering import Faults, Streams
from emsde._program.procedure import ALIVE, Stream
from emsde._schemes.traits import Traits
from emsde._stages.barrier import REMOTE, Barrier, Bridge, Touch
from emsde._stages.control import HALT, STOP_TIME
from emsde._stages.stage import Slot, Stage, Step
from emsde._stages.walls import NO_WAY_BACK, PUSHED

_MOST_TURNS = 1000


class Face(NamedTuple):
    """One smooth piece of a wall."""

    barrier: Barrier
    # The direction of the push, and the place of the wall in the user's list.
    along: tuple[Node, ...]
    owner: int
    # The barriers of stops and events that run along the face, and where on the face their conditions hold.
    followers: tuple[Barrier, ...]
    window: Node


@dataclass(frozen=True)
class Reflect(Stage):
    faces: tuple[Face, ...]

    def traits(self, equation: Equation) -> Traits:
        graphs = [node for face in self.faces for node in (face.barrier.distance, *face.along)]
        windows = tuple(face.window for face in self.faces if depends([face.window], equation.x))
        # An equality holds at single points only, such as the centre of a sphere, which has no normal.
        has_jumps = any(node.op != "equal" for node in steps_in(graphs, equation.x))
        return Traits(
            # Near the edge of a window, it matters where along the wall a path touches.
            order=0.5 if windows else 1.0,
            sampled=windows,
            discontinuities=("a wall or its push jumps",) if has_jumps else (),
            conditions=tuple(face.barrier.holds for face in self.faces),
            influences=tuple(
                (x, face.barrier.distance * along)
                for face in self.faces
                for x, along in zip(equation.x, face.along, strict=True)
                if not along.is_zero
            ),
            allows_stiff_steps=True,
            allows_weights=not any(face.followers for face in self.faces),
        )

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [self._pushed, self._in_step]

    def streams(self, equation: Equation) -> Sequence[Stream]:
        return list(dict.fromkeys(self._streams))

    def faults(self) -> Mapping[int, str]:
        return {Faults.WALLS: NO_WAY_BACK}

    def begin(self, step: Step) -> None:
        self._bring_inside(step, step.t, step.x, self._pushed.variables, ALIVE)

    def resume(self, step: Step) -> None:
        self._bring_inside(step, step.t, step.x, self._pushed.variables, ALIVE & ~HALT)

    def during(self, step: Step) -> None:
        step.code.assign(self._in_step.variables, [0] * self._in_step.size)
        self._push(step, self._in_step.variables)

    def after(self, step: Step) -> None:
        """A step that a stop cut short has taken only that share of its push, and none if it stopped at the wall."""
        (share,), pushed = step.unless_stopped([ONE], [(STOP_TIME - step.t) / step.h]), self._pushed.variables
        (on_wall,) = step.code.let([any_of(self._has_stopped_at(face, step) for face in self.faces)])
        share = select(on_wall, 0, share)
        step.code.assign(pushed, [a + share * b for a, b in zip(pushed, self._in_step.variables, strict=True)])
        self._bring_inside(step, step.next, step.x, pushed, ALIVE, may_have_stopped=True)

    def at_save(self, step: Step) -> None:
        unused = step.code.declare([0] * self._pushed.size)
        self._push(step, unused)
        self._bring_inside(step, step.next, step.end, unused, ALIVE)

    @property
    def _pushed(self) -> Slot:
        return Slot(PUSHED, 1 + self.faces[-1].owner)

    @property
    def _in_step(self) -> Slot:
        return Slot("pushes of the step", self._pushed.size)

    @property
    def _streams(self) -> list[Stream]:
        """Walls with the same noise see the same excursion, so they share their random numbers."""
        first: dict[object, int] = {}
        places = [first.setdefault(tuple(face.barrier.noise.items()), k) for k, face in enumerate(self.faces)]
        return [Stream("exponential", Streams.WALLS + place) for place in places]

    def _has_stopped_at(self, face: Face, step: Step) -> Node:
        """Such a path lies a rounding error beyond the face. It must stay there for its condition to hold."""
        places = [(one, one.at([one.holds], [STOP_TIME, *step.x])[0]) for one in face.followers]
        return any_of((HALT > 0) & step.touches[one.comparison].is_touched & holds for one, holds in places)

    def _push(self, step: Step, pushed: Vector) -> None:
        code, touches = step.code, dict[Node, Touch]()
        end = step.end = code.declare(step.end)
        for face, stream in zip(self.faces, self._streams, strict=True):
            barrier = replace(face.barrier, equation=step.stepped)
            bridge = barrier.bridge([step.next, *end], step.h)._replace(a=maximum(barrier.distance, 0))
            for one in face.followers:
                if one.comparison not in touches:
                    is_decided, is_touched, *free_end = code.declare([0, 0, *end])
                    touches[one.comparison] = Touch(is_decided, is_touched, free_end)
            with code.when(ALIVE & bridge.may_touch(REMOTE)):
                exponential = code.draw(stream) if barrier.noise else ZERO
                # Few of those lanes do touch. A follower needs them all, and a callback cannot run on packed lanes.
                is_packed = not (face.followers or is_opaque([bridge.variance]))
                with code.when(bridge.may_touch(exponential) if is_packed else ONE, rarely=is_packed):
                    lowest = bridge.lowest(exponential)
                    meeting = _meeting(step, barrier, bridge, lowest)
                    for one in face.followers:
                        _decide(step, replace(one, equation=step.stepped), barrier, meeting, exponential, touches)
                    _, *foot = barrier.landing(meeting, barrier.at(barrier.normal_way, meeting))
                    _shift(step, face, -lowest, [step.t + step.h / 2, *foot], end, pushed)
        step.touches = touches

    def _bring_inside(
        self, step: Step, t: Node, x: Vector, pushed: Vector, may_move: Node, may_have_stopped: bool = False
    ) -> None:
        code, equation = step.code, step.equation
        distances = equation.moved([face.barrier.distance for face in self.faces], t, x)
        if may_have_stopped:
            has_stopped = code.let(self._has_stopped_at(face, step) for face in self.faces)
            distances = [select(stays, 1, distance) for stays, distance in zip(has_stopped, distances, strict=True)]
        is_outside = any_of(distance < 0 for distance in distances)
        with code.when(may_move & is_outside):
            running, turn, slack = code.declare([1, 0, -1e-16 * minimum(*distances)])
            with code.loop(running, _MOST_TURNS):
                for face, distance in zip(self.faces, distances, strict=True):
                    # Rounding, or the tip of a corner, keeps the state just outside, so each turn pushes further.
                    slopes = face.barrier.at(face.barrier.slopes[1:], [t, *x])
                    size = total(abs(u * slope) for u, slope in zip(x, slopes, strict=True))
                    beyond = turn * (1e-16 * size + slack)
                    _shift(step, face, select(distance < 0, beyond - distance, 0), [t, *x], x, pushed)
                code.assign([running, turn, slack], [is_outside, turn + 1, 1.03 * slack])
            step.fail(running, Faults.WALLS, x)


def _meeting(step: Step, barrier: Barrier, bridge: Bridge, lowest: Node) -> Vector:
    """The place of the chord where the bridge has taken half its push. For a flat wall, any place will do."""
    if not depends(barrier.slopes[1:], step.x):
        return barrier.here
    depth = maximum(-lowest, 0)
    share = finite_or((bridge.a + depth / 2) / (bridge.a + bridge.b + 2 * depth), 0)
    return [step.t, *[a + share * (b - a) for a, b in zip(step.x, step.end, strict=True)]]


def _decide(
    step: Step, follower: Barrier, wall: Barrier, meeting: Vector, exponential: Node, touches: Mapping[Node, Touch]
) -> None:
    """A follower that lies behind the wall is out of reach. One within rounding of it is not."""
    end, touch = [step.next, *step.end], touches[follower.comparison]
    bridge = follower.bridge(end, step.h)
    size = total(abs(u * slope) for u, slope in zip(meeting, wall.at(wall.slopes, meeting), strict=True))
    behind = wall.foot(meeting, -1e-12 * (size + abs(wall.distance) + abs(wall.distance_at(end))))
    is_in_reach, ends_beyond = (follower.at([follower.holds], place)[0] for place in (behind, end))
    is_touched = ~follower.holds & is_in_reach & (ends_beyond | bridge.touches(exponential))
    step.code.assign([touch.is_decided, touch.is_touched, *touch.free_end], [~follower.holds, is_touched, *step.end])


def _shift(step: Step, face: Face, gap: Node, place: Vector, x: Vector, pushed: Vector) -> None:
    """Where the gap is positive, pushes the variables x that far from the wall, along its direction at the place."""
    along = face.barrier.at(face.along, place)
    steepness = face.barrier.steepness([ZERO, *along], place)
    amount, is_stuck = gap / steepness, (gap > 0) & ~(steepness > 0)
    moved = {u: select(gap > 0, u + amount * entry, u) for u, entry in zip(x, along, strict=True) if not entry.is_zero}
    # A push that is stuck must fail the path even if it moves no coordinate.
    moved = moved or {x[0]: x[0]}
    total_push = pushed[face.owner] + select(gap > 0, amount, 0)
    step.code.assign(
        [*moved, pushed[face.owner], step.fault],
        [*[select(is_stuck, NAN, u) for u in moved.values()], total_push, select(is_stuck, Faults.WALLS, step.fault)],
    )
