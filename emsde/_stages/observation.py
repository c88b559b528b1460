"""The stages through which a job saves any slots in place of the state. Such a save is an observation.

On the grid, the core copies the slots. Between grid times, `PartialSteps` takes the whole step again on copies of them,
up to that time. So an observation has what a run that ended there would have: its stops, events and tangents.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from emsde._graph.equation import Equation
from emsde._graph.functions import sqrt
from emsde._graph.nodes import TIME, Node, Vector, parameter
from emsde._program.numbering import Streams
from emsde._program.procedure import Assign, Procedure, Sample, Statement, Stream, with_draws_replaced
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.control import FRACTION, HALT, LENGTH, NEXT, STOP_TIME
from emsde._stages.stage import FAULT, Slot, Stage, Step, slots_of
from emsde._types import Params

_SIGN = parameter("sign of the noise")


@dataclass(frozen=True)
class Observation(Stage):
    """It comes last. By itself, it observes only at grid times."""

    observed: tuple[Node, ...]

    def traits(self, equation: Equation) -> Traits:
        return NEUTRAL

    def within_step(self, step: Step, code: Procedure) -> Vector:
        """Writes the code for an observation within the finished `step`, and returns what is observed."""
        raise NotImplementedError


@dataclass(frozen=True)
class PartialSteps(Observation):
    """Given a step's ends, W within it is normal. One normal for each path and noise serves for all its observations.

    That gives each time its right law, but not two times their joint one.
    """

    is_mirrored: bool = field(compare=False)

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [Slot("normals within steps", len(equation.columns))]

    def params(self) -> Params:
        return {_SIGN.value[1]: -1.0 if self.is_mirrored else 1.0}

    def begin(self, step: Step) -> None:
        # These are the first normals of components that W does not have, so Sobol points reach them too.
        streams = [Stream("midpoint", step.equation.noise_dim + k) for k in range(len(step.dw))]
        step.code.assign(self.slots(step.equation)[0].variables, [_SIGN * step.code.draw(one) for one in streams])

    def within_step(self, step: Step, code: Procedure) -> Vector:
        changed = [HALT, STOP_TIME, *[name for slot in slots_of(step.stages, step.equation) for name in slot.variables]]
        if any(stage.faults() for part in step.stages for stage in part.parts):
            changed += FAULT.variables
        copies, length = dict(zip(changed, code.declare(changed), strict=True)), FRACTION * LENGTH
        normals, spread = self.slots(step.equation)[0].variables, sqrt(length * (1 - FRACTION))
        parts = code.declare(FRACTION * dw + spread * z for dw, z in zip(step.dw.values(), normals, strict=True))
        increments = dict(zip(step.dw.values(), parts, strict=True))
        with code.renamed({**copies, **increments, NEXT: TIME + length, LENGTH: length}, records=False):
            code.statements += with_draws_replaced(step.code.statements, _apart_from_the_path)
        return [copies[name] for name in self.observed]


def _apart_from_the_path(draw: Sample) -> list[Statement]:
    """A partial step's increment depends on W within the whole step, so its own finer detail must be drawn anew."""
    law, component = draw.stream
    if law == "midpoint":
        return [draw._replace(stream=Stream("normal", Streams.OBSERVATIONS + 2 * component))]
    if law == "path":
        bridge = Stream("bridge", Streams.OBSERVATIONS + 2 * component + 1)
        return [draw._replace(stream=bridge), Assign({draw.target: draw.target * sqrt(LENGTH)})]
    return [draw]
