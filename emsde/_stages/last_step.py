"""The stage that keeps the start of a path's last step. Given that, the law of the path's end is known."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from emsde._geometry.jump_sizes import finite_or
from emsde._graph.equation import Equation
from emsde._graph.nodes import INFINITY, Node
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.control import UNTIL
from emsde._stages.halves import HALVING, normals_of_halves
from emsde._stages.stage import Slot, Stage, Step
from emsde._types import Params


@dataclass(frozen=True)
class LastStep(Stage):
    """Its slot stays 0 on a path that has stopped before. Where events cut the step, the last piece counts.

    It gets the time, the length, the weight and the state. In the coarser run of a correction it also gets 1, and the
    first half's normal along the noise of `quantity`.
    """

    quantity: Node
    halving: Params = field(compare=False)

    def traits(self, equation: Equation) -> Traits:
        """A twin's last step is the first half of the coarse one."""
        return replace(NEUTRAL, allows_twins=False)

    def params(self) -> Params:
        return self.halving

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [Slot("start of the last step", 5 + len(equation.x))]

    def during(self, step: Step) -> None:
        code, (*start, is_halved, first_half) = step.code, self.slots(step.equation)[0].variables
        with code.when_shared(UNTIL < INFINITY):
            code.assign(start, [step.t, step.h, step.weight_before, *step.x])
            with code.when_shared(abs(HALVING) > 0):
                normal, _ = normals_of_halves(code, step.equation.noise_of(self.quantity), step.dw, step.h)
                code.assign([is_halved, first_half], [1, finite_or(normal, 0)])
