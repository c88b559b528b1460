"""The stage that fails a path where one of the user's functions would raise, or would return nothing."""

from collections.abc import Mapping
from dataclasses import dataclass

from emsde._graph.equation import Equation, Guard, unless_guarded
from emsde._graph.functions import select, total
from emsde._graph.nodes import INFINITY
from emsde._program.numbering import Faults
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.stage import Stage, Step


@dataclass(frozen=True)
class Guards(Stage):
    guards: tuple[Guard, ...]

    def traits(self, equation: Equation) -> Traits:
        return NEUTRAL

    def faults(self) -> Mapping[int, str]:
        return {Faults.GUARDS + k: guard.reason for k, guard in enumerate(self.guards)}

    def during(self, step: Step) -> None:
        # A path that has failed already keeps its own cause.
        is_finite, fault = abs(total(step.x)) < INFINITY, step.fault
        for k, guard in enumerate(self.guards):
            fault = select(guard.condition & is_finite, Faults.GUARDS + k, fault)
        step.end = step.code.declare(unless_guarded(step.end, self.guards))
        step.code.assign([step.fault], [fault])
