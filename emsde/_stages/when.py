"""The trigger that fires when a condition comes to hold.

After a firing the event waits until its condition has ended. That would be for good if the map left the path in the
set and the path never came out, so three kinds of map arm the event sooner:

- One that takes the path over one of the condition's edges but into another part of the set, as when a spike lifts a
  second neuron above its threshold. The event fires again at once.
- One that puts the path on an edge, as a periodic box or a mirror does. A noisy path would cross there infinitely
  often, so the event is deferred to the end of the move, and fires there if its condition holds.
- One that turns a path with no noise round, as in a bounce. The event is armed once the path sinks into the set again.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

from emsde._geometry.conditions import simplified
from emsde._geometry.switches import steps_in
from emsde._graph.equation import Equation
from emsde._graph.functions import any_of, equal, select, select_each, sqrt
from emsde._graph.nodes import TIME, ZERO, Node, Vector
from emsde._graph.traversal import depends, is_opaque
from emsde._program.procedure import Procedure
from emsde._schemes.traits import Traits
from emsde._stages.barrier import Barrier, signed_barriers
from emsde._stages.control import LENGTH
from emsde._stages.stage import Slot
from emsde._stages.triggers import NEVER, TOLERANCE, Trigger

# A map has put the path on an edge if it is closer to it than this share of the way that the map moved it, or
# of the noise of a step.
_ON_EDGE = 1e-9


class State(IntEnum):
    """The clock holds one of these. The positive ones end when the condition does."""

    DEFERRED = -2
    # The event was due at this moment, and fires even if another's map comes first and ends its condition.
    PENDING = -1
    ARMED = 0
    HELD = 1
    TURNED = 2


class Mishap(IntEnum):
    # The map moved the path toward the edge of the set, but left it inside.
    FALLS_SHORT = 1
    # A map put a noisy path from beyond an edge onto one, and so lost the way that it had gone since the crossing.
    LOSES_OVERSHOOT = 2


class Firing(NamedTuple):
    """The state before an event's map, and whether that event `was_deep`."""

    before: Vector
    was_deep: Node


@dataclass(frozen=True)
class WhenTrigger(Trigger):
    """`first_state` is the state in which an earlier run left the event."""

    condition: Node
    first_state: Node

    def traits(self, equation: Equation) -> Traits:
        return replace(super().traits(equation), conditions=(self.condition,))

    @property
    def mishap(self) -> Slot:
        """The last `Mishap` that the path had, or 0."""
        return Slot(f"mishap of {self.name!r}", 1)

    @property
    def slots(self) -> list[Slot]:
        return [*super().slots, self.mishap, Slot(f"last firing of {self.name!r}", 1)]

    @property
    def crossing(self) -> Node:
        return self.condition & ~self._clock

    @property
    def is_due(self) -> Node:
        return self.crossing | equal(self._clock, State.PENDING)

    def begin(self, code: Procedure) -> None:
        code.assign([self._clock, self._last_firing], [select(self.condition, self.first_state, State.ARMED), -NEVER])

    def latch(self, code: Procedure) -> None:
        code.assign([self._clock], [select(self.crossing, State.PENDING, self._clock)])

    def after_move(self, code: Procedure, equation: Equation) -> None:
        sinks = any_of(barrier.holds & (barrier.speed < 0) for barrier in self._turnable(equation))
        waits = self.condition & (self._clock > 0) & ~(equal(self._clock, State.TURNED) & sinks)
        code.assign([self._clock], [select(waits, self._clock, State.ARMED)])

    def was_deep(self, equation: Equation, before: Vector) -> Node:
        """Whether the state `before` a map was well beyond a noisy edge, as it is when a deferred event fires."""
        depths = [(one, -one.distance_at([TIME, *before])) for one in signed_barriers(equation, [self.condition])]
        return any_of((depth > _ON_EDGE * _deviation(one)) & (one.variance_rate > 0) for one, depth in depths)

    def after_map(self, code: Procedure, equation: Equation, firing: Firing, is_own: Node, moving: Vector) -> None:
        """Any event has just fired. `moving` are the coordinates that the scheme or the other events may change."""

        def earlier(node: Node) -> Node:
            return equation.moved([node], TIME, firing.before)[0]

        has_flipped = has_turned = is_on_edge = ZERO
        is_nearer = any_of(~equal(x, old) for x, old in zip(equation.x, firing.before, strict=True))
        if not is_opaque([self.condition]):
            barriers = [one for one in signed_barriers(equation, [self.condition]) if depends([one.distance], moving)]
            gains = {one: one.distance - earlier(one.distance) for one in barriers}
            has_flipped = any_of(~equal(step, earlier(step)) for step in steps_in(simplified([self.condition]), moving))
            has_turned = any_of(one.holds & (one.speed * earlier(one.speed) <= 0) for one in self._turnable(equation))
            is_nearer = any_of(one.holds & (gain > 0) for one, gain in gains.items())
            is_on_edge = any_of(self._is_put_on(one, gain, is_own) for one, gain in gains.items())
        own_state = select(has_flipped, State.ARMED, select(has_turned, State.TURNED, State.HELD))
        state = select(is_own, own_state, self._clock)
        state = select(self.condition | (state < 0), state, State.ARMED)
        is_deferred = is_on_edge & (self._last_firing >= TIME - LENGTH - TOLERANCE)
        (mishap,) = self.mishap.variables
        noted = select(is_own & is_nearer & equal(state, State.HELD) & ~is_deferred, Mishap.FALLS_SHORT, mishap)
        noted = select(is_deferred & firing.was_deep, Mishap.LOSES_OVERSHOOT, noted)
        code.assign([self._clock, mishap], [select(is_deferred, State.DEFERRED, state), noted])

    def _is_put_on(self, barrier: Barrier, gain: Node, is_own: Node) -> Node:
        """Whether a map has moved the path onto the edge, or is a mirror that would bring back one which lay deeper."""
        is_moved = (abs(barrier.distance) < _ON_EDGE * abs(gain)) & ((barrier.variance_rate > 0) | self.condition)
        if self.draws or is_opaque(self.values) or not depends([barrier.distance], self.changed(barrier.equation)):
            return is_moved
        depth = 1e3 * _ON_EDGE * _deviation(barrier)
        mapped = barrier.at(self.values, barrier.landing(barrier.here, barrier.normal_way, -depth))
        is_mirror = barrier.distance_at([TIME, *mapped]) > -depth / 2
        return is_moved | (is_own & is_mirror & (abs(barrier.distance) < _ON_EDGE * _deviation(barrier)))

    def seen_at(self, equation: Equation, t: Node, x: Vector) -> Vector:
        """A save within a move shows the state as a deferred firing would leave it."""
        if self.draws or is_opaque([self.condition, *self.values]):
            return x
        holds, *values = equation.moved([self.condition, *self.values], t, x)
        return select_each(holds & equal(self._clock, State.DEFERRED), values, x)

    @property
    def _last_firing(self) -> Node:
        return self.slots[-1].variables[0]

    def _wind(self, code: Procedure) -> None:
        code.assign([self._last_firing], [TIME])

    def _turnable(self, equation: Equation) -> list[Barrier]:
        """The barriers that no noise crosses, and across which the map changes the speed."""
        changed = self.changed(equation)
        quiet = [one for one in signed_barriers(equation, [self.condition]) if not one.noise]
        return [one for one in quiet if depends([one.speed], changed)]


def _deviation(barrier: Barrier) -> Node:
    return sqrt(barrier.variance_rate * LENGTH)
