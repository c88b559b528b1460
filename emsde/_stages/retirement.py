"""The stage that ends a failed path at once. On an adaptive grid, it would take the finest step up to the end."""

from dataclasses import dataclass

from emsde._graph.equation import Equation
from emsde._graph.functions import select, total
from emsde._graph.nodes import INFINITY
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.control import HALT
from emsde._stages.stage import Stage, Step


@dataclass(frozen=True)
class RetireFailed(Stage):
    def traits(self, equation: Equation) -> Traits:
        return NEUTRAL

    def after(self, step: Step) -> None:
        # The small factor keeps a sum of large but finite coordinates from overflowing.
        is_finite = abs(total(2**-30 * coordinate for coordinate in step.x)) < INFINITY
        step.code.assign([HALT], [select(is_finite, HALT, -1)])
