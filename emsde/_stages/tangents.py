"""The stage that carries the derivatives of all the other stages' slots, in parameters or in the start."""

from collections.abc import Sequence
from dataclasses import dataclass

from emsde._graph.equation import Equation
from emsde._graph.nodes import ONE, Node
from emsde._program.differentiation import differentiate, tangent_name, tangent_of
from emsde._program.procedure import Assign
from emsde._stages.stage import Slot, Stage, Step, slots_of


@dataclass(frozen=True)
class Tangents(Stage):
    """Each direction is a parameter, a coordinate of the start, or None for one in which nothing moves."""

    others: tuple[Stage, ...]
    directions: tuple[Node | None, ...]

    def slots(self, equation: Equation) -> Sequence[Slot]:
        slots = slots_of(self.others, equation)
        return [Slot(tangent_name(slot.name, k), slot.size) for k in range(len(self.directions)) for slot in slots]

    def rewrite(self, start: Step, step: Step) -> None:
        differentiate([start.code, step.code], self.directions)
        starts = {
            tangent_of(seed, k): ONE for k, seed in enumerate(self.directions) if seed is not None and seed in start.x
        }
        if starts:
            start.code.statements.insert(0, Assign(starts))
