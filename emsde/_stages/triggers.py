"""The three kinds of event. Each knows when it is due, and writes the code for its own firing.

All their graphs are in the present time and state. Their draws depend on the event and on how often it has fired.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from emsde._graph.equation import Equation, Guard
from emsde._graph.functions import minimum, select
from emsde._graph.nodes import INFINITY, TIME, ZERO, Node, Vector, apply, parameter
from emsde._graph.traversal import depends
from emsde._program.procedure import Procedure, Stream
from emsde._schemes.traits import CHANCE, SPAN, Traits
from emsde._stages.crossing import first_true
from emsde._stages.samplers import with_draws
from emsde._stages.stage import Slot
from emsde._tracing.marks import MARKS

# Times this close count as one, so that rounding cannot put an event after a save at the same time.
TOLERANCE = parameter("tolerance of event times")
# A clock stays finite, because a path with an infinite slot counts as failed.
NEVER = 1e300


@dataclass(frozen=True)
class Trigger(ABC):
    """`values` is the state after the event. It may hold the parameters of `_tracing/marks.py`."""

    name: str
    first_stream: int
    values: tuple[Node, ...]
    guards: tuple[Guard, ...]
    rate: Node | None = field(default=None, kw_only=True)

    @property
    def count(self) -> Slot:
        return Slot(f"count of {self.name!r}", 1)

    @property
    def slots(self) -> list[Slot]:
        return [self.count, Slot(f"clock of {self.name!r}", 1)]

    @property
    def _clock(self) -> Node:
        """Each kind keeps one number here."""
        return self.slots[1].variables[0]

    @property
    def coming(self) -> Node:
        """The time of the next firing if the state stays as it is, or infinity."""
        return INFINITY

    @property
    @abstractmethod
    def is_due(self) -> Node: ...

    def traits(self, equation: Equation) -> Traits:
        marks = {mark for kind in MARKS.values() for mark in kind}
        is_random = self.rate is not None or depends(self.values, marks)
        causes = [self.is_due, CHANCE] if is_random else [self.is_due]
        changed = [(x, value) for x, value in zip(equation.x, self.values, strict=True) if value is not x]
        rates = () if self.rate is None else (self.rate,)
        return Traits(
            order=1.0,
            discontinuities=("events make paths jump",),
            sampled=rates,
            unaveraged=rates,
            rates=rates,
            influences=(*changed, *[(x, cause) for x, _ in changed for cause in causes]),
            allows_stiff_steps=True,
        )

    def begin(self, code: Procedure) -> None:
        self._wind(code)

    def look(self, code: Procedure) -> None:
        """Notes what the trigger must remember of the present state."""
        return

    def fire(self, code: Procedure, x: Vector, number: int) -> Node:
        """Applies the map. Returns 1 + the index of the first guard that holds, or 0."""
        (count,), fails = self.count.variables, first_true([guard.condition for guard in self.guards])
        *values, fails = with_draws(code, [*self.values, fails], self.first_stream + 1, count)
        (fails,) = code.let([fails])
        code.draw(Stream("record", number), at=self._time_of_firing)
        code.assign([*x, count], [*values, count + 1])
        self._wind(code)
        return fails

    @property
    def _time_of_firing(self) -> Node:
        return TIME

    def _wind(self, code: Procedure) -> None:
        """Sets the clock for the next firing."""
        return

    def _wait(self, code: Procedure) -> Node:
        return code.draw(Stream("indexed_exponential", self.first_stream), at=self.count.variables[0])


@dataclass(frozen=True)
class WhenTrigger(Trigger):
    """The clock says whether the condition held at the last look, in which case it has to end before it fires again."""

    condition: Node
    fires_at_start: bool

    def traits(self, equation: Equation) -> Traits:
        return replace(super().traits(equation), conditions=(self.condition,))

    @property
    def is_due(self) -> Node:
        return self.condition & ~self._clock

    def begin(self, code: Procedure) -> None:
        code.assign([self._clock], [ZERO if self.fires_at_start else self.condition])

    def look(self, code: Procedure) -> None:
        code.assign([self._clock], [select(self.condition, self._clock, 0)])

    def _wind(self, code: Procedure) -> None:
        code.assign([self._clock], [1])


@dataclass(frozen=True)
class TimedTrigger(Trigger):
    """The table holds the times, and then NEVER. The clock is the next of them."""

    times: Node

    def traits(self, equation: Equation) -> Traits:
        count = len(np.frombuffer(self.times.value)) - 1
        return replace(super().traits(equation), rates=(count / SPAN,), allows_exact_solution=True)

    @property
    def coming(self) -> Node:
        return self._clock

    @property
    def is_due(self) -> Node:
        return self._clock <= TIME + TOLERANCE

    @property
    def _time_of_firing(self) -> Node:
        return self._clock

    def _wind(self, code: Procedure) -> None:
        code.assign([self._clock], [apply("take", self.count.variables[0], self.times)])


@dataclass(frozen=True)
class PoissonTrigger(Trigger):
    """A constant rate. The clock is the next time, so that no grid can change its bits."""

    rate: Node = field()

    @property
    def coming(self) -> Node:
        return self._clock

    @property
    def is_due(self) -> Node:
        return self._clock <= TIME

    def _wind(self, code: Procedure) -> None:
        code.assign([self._clock], [minimum(TIME + self._wait(code) / abs(self.rate), NEVER)])


@dataclass(frozen=True)
class IntensityTrigger(Trigger):
    """A rate that varies. The clock is what its integral has yet to gain. Each piece of a step holds the rate fixed."""

    rate: Node = field()

    @property
    def coming(self) -> Node:
        return select(self.rate > 0, TIME + self._clock / self.rate, INFINITY)

    @property
    def is_due(self) -> Node:
        return self._clock <= 0

    def passed(self, code: Procedure, rate: Node, coming: Node, start: Node, end: Node) -> None:
        """Notes that time has passed. `rate` and `coming` are those of the start."""
        code.assign([self._clock], [select(coming <= end, 0, self._clock - rate * (end - start))])

    def _wind(self, code: Procedure) -> None:
        code.assign([self._clock], [self._wait(code)])
