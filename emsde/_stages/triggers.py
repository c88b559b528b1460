"""Events at given times and at a rate, and the base of all kinds. Each knows when it is due, and writes its own firing.

All their graphs are in the present time and state. Their draws depend on the event and on how often it has fired.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from emsde._graph.equation import Equation, Guard
from emsde._graph.functions import minimum, picked, select
from emsde._graph.nodes import INFINITY, TIME, Node, Vector, apply, parameter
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
    def clock(self) -> Slot:
        """Each kind keeps one number here."""
        return Slot(f"clock of {self.name!r}", 1)

    @property
    def slots(self) -> list[Slot]:
        return [self.count, self.clock]

    @property
    def _clock(self) -> Node:
        return self.clock.variables[0]

    @property
    def coming(self) -> Node:
        """The time of the next firing if the state stays as it is, or infinity."""
        return INFINITY

    @property
    @abstractmethod
    def is_due(self) -> Node: ...

    @property
    def draws(self) -> bool:
        return depends(self.values, {mark for kind in MARKS.values() for mark in kind})

    def changed(self, equation: Equation) -> dict[Node, Node]:
        """The coordinates that the map changes, with their new values."""
        return {x: value for x, value in zip(equation.x, self.values, strict=True) if value is not x}

    def traits(self, equation: Equation) -> Traits:
        is_random = self.rate is not None or self.draws
        causes = [self.is_due, CHANCE] if is_random else [self.is_due]
        changed = self.changed(equation)
        rates = () if self.rate is None else (self.rate,)
        return Traits(
            order=1.0,
            discontinuities=("events make paths jump",),
            sampled=rates,
            unaveraged=rates,
            rates=rates,
            influences=(*changed.items(), *[(x, cause) for x in changed for cause in causes]),
            allows_stiff_steps=True,
        )

    def begin(self, code: Procedure) -> None:
        self._wind(code)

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
class TimedTrigger(Trigger):
    """`times` are in order, as graphs or as one table, and end with NEVER. The clock is the next of them."""

    times: tuple[Node, ...]

    def traits(self, equation: Equation) -> Traits:
        count = len(np.frombuffer(self.times[0].value) if self.times[0].op == "table" else self.times) - 1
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
        (count,), first = self.count.variables, self.times[0]
        code.assign([self._clock], [apply("take", count, first) if first.op == "table" else picked(count, self.times)])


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
