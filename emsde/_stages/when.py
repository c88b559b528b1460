"""The trigger that fires when a condition comes to hold.

After a firing the event waits until its condition has ended. That would be for good if the map left the path in the
set and the path never came out, so three kinds of map arm the event sooner:

- One that takes the path over one of the condition's edges but into another part of the set, as when a spike lifts a
  second neuron above its threshold. The event fires again at once.
- One that puts the path on an edge, as in a periodic box. A noisy path would cross there infinitely often, so the
  event is deferred to the end of the move, and fires there if its condition holds.
- One that turns a path with no noise round, as in a bounce. The event is armed once the path sinks into the set again.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

from emsde._geometry.conditions import simplified
from emsde._geometry.switches import steps_in
from emsde._graph.equation import Equation
from emsde._graph.functions import any_of, equal, select, select_each
from emsde._graph.nodes import TIME, ZERO, Node, Vector
from emsde._graph.traversal import depends, is_opaque
from emsde._program.procedure import Procedure
from emsde._schemes.traits import Traits
from emsde._stages.barrier import Barrier, signed_barriers
from emsde._stages.stage import Slot
from emsde._stages.triggers import NEVER, TOLERANCE, Trigger

# A map has put the path on an edge if it is closer to it than this share of the way that the map moved it.
_ON_EDGE = 1e-9


class State(IntEnum):
    """The clock holds one of these. The positive ones end when the condition does."""

    DEFERRED = -2
    # The event was due at this moment, and fires even if another's map comes first and ends its condition.
    PENDING = -1
    ARMED = 0
    HELD = 1
    TURNED = 2


@dataclass(frozen=True)
class WhenTrigger(Trigger):
    """`first_state` is the state in which an earlier run left the event."""

    condition: Node
    first_state: Node

    def traits(self, equation: Equation) -> Traits:
        return replace(super().traits(equation), conditions=(self.condition,))

    @property
    def falls_short(self) -> Slot:
        """Whether the map has ever moved the path toward the edge of the set, but left it inside."""
        return Slot(f"shortfall of {self.name!r}", 1)

    @property
    def slots(self) -> list[Slot]:
        return [*super().slots, self.falls_short, Slot(f"last firing of {self.name!r}", 1)]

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

    def after_map(self, code: Procedure, equation: Equation, before: Vector, is_own: Node, moving: Vector) -> None:
        """Any event's map has just replaced the state `before`. `moving` are the coordinates that others may change."""

        def earlier(node: Node) -> Node:
            return equation.moved([node], TIME, before)[0]

        has_flipped = has_turned = is_on_edge = ZERO
        is_nearer = any_of(~equal(x, old) for x, old in zip(equation.x, before, strict=True))
        if not is_opaque([self.condition]):
            barriers = [one for one in signed_barriers(equation, [self.condition]) if depends([one.distance], moving)]
            gains = {one: one.distance - earlier(one.distance) for one in barriers}
            has_flipped = any_of(~equal(step, earlier(step)) for step in steps_in(simplified([self.condition]), moving))
            has_turned = any_of(one.holds & (one.speed * earlier(one.speed) <= 0) for one in self._turnable(equation))
            is_nearer = any_of(one.holds & (gain > 0) for one, gain in gains.items())
            is_on_edge = any_of(
                (abs(one.distance) < _ON_EDGE * abs(gain)) & ((one.variance_rate > 0) | self.condition)
                for one, gain in gains.items()
            )
        state = select(
            is_own, select(has_flipped, State.ARMED, select(has_turned, State.TURNED, State.HELD)), self._clock
        )
        state = select(self.condition | (state < 0), state, State.ARMED)
        state = select(is_on_edge & (self._last_firing >= TIME - TOLERANCE), State.DEFERRED, state)
        (falls_short,) = self.falls_short.variables
        code.assign(
            [self._clock, falls_short], [state, select(is_own & is_nearer & equal(state, State.HELD), 1, falls_short)]
        )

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
