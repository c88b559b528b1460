"""The stage that ends a failed path at once. On an adaptive grid, it would take the finest step up to the end."""

from dataclasses import dataclass

from emsde._graph.equation import Equation
from emsde._graph.functions import are_finite, select
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.control import HALT
from emsde._stages.stage import Stage, Step


@dataclass(frozen=True)
class RetireFailed(Stage):
    def traits(self, equation: Equation) -> Traits:
        return NEUTRAL

    def after(self, step: Step) -> None:
        step.code.assign([HALT], [select(are_finite(step.x), HALT, -1)])
