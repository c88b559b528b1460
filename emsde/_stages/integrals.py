"""The stage that integrates functions f along paths, by the trapezoidal rule.

Each step adds h (f(t, x) + f(t + h, x after the step)) / 2. The piece that ends in a stop takes f at its left end
alone, because f may be singular on the boundary.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

from emsde._graph.equation import Equation
from emsde._graph.nodes import Node, Vector
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.control import STOP_TIME
from emsde._stages.stage import Slot, Stage, Step


@dataclass(frozen=True)
class Integrals(Stage):
    """Each integral has a slot. One more slot holds the values of all integrands at the step's start."""

    sums: tuple[Slot, ...]

    @abstractmethod
    def integrands(self, step: Step, t: Node) -> Vector:
        """The values to integrate, for all the slots in turn, at the time t and the present state."""

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [*self.sums, self._heights]

    def begin(self, step: Step) -> None:
        step.code.assign(self._heights.variables, self._present_values(step, step.t))

    def resume(self, step: Step) -> None:
        self.begin(step)

    def after(self, step: Step) -> None:
        sums, old, new = self._sum_variables, self._heights.variables, self._present_values(step, step.next)
        grown = [so_far + (a + b) * (step.h / 2) for so_far, a, b in zip(sums, old, new, strict=True)]
        step.code.assign([*sums, *old], [*grown, *new])

    def on_stop(self, step: Step) -> None:
        """Adds the last piece, and sets the stored integrands to 0 so that `after` adds nothing more."""
        sums, heights = self._sum_variables, self._heights.variables
        closed = [so_far + height * (STOP_TIME - step.t) for so_far, height in zip(sums, heights, strict=True)]
        step.code.assign([*sums, *heights], step.unless_stopped([*sums, *heights], [*closed, *[0] * len(heights)]))

    @property
    def _heights(self) -> Slot:
        return Slot("integrands", sum(slot.size for slot in self.sums))

    @property
    def _sum_variables(self) -> list[Node]:
        return [name for slot in self.sums for name in slot.variables]

    def _present_values(self, step: Step, t: Node) -> Vector:
        values = self.integrands(step, t)
        return step.unless_stopped(values, [0] * len(values))


@dataclass(frozen=True)
class TracedIntegrals(Integrals):
    """Integrals of graphs of the time and the state."""

    nodes: tuple[Node, ...]

    def traits(self, equation: Equation) -> Traits:
        return replace(NEUTRAL, sampled=self.nodes, unaveraged=self.nodes)

    def integrands(self, step: Step, t: Node) -> Vector:
        return step.equation.moved(self.nodes, t, step.x)
