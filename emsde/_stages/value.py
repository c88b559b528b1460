"""The stage that puts a path's whole value in one slot, where it stops and wherever it is observed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from emsde._graph.equation import Equation
from emsde._graph.functions import equal, hold, select, total
from emsde._graph.nodes import INFINITY, Node, Vector, parameter
from emsde._program.procedure import ALIVE
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.control import HALT, STOP_TIME, UNTIL
from emsde._stages.smoothing import SMOOTHING
from emsde._stages.stage import Slot, Stage, Step, slots_of
from emsde._stages.survival import PAID_AT_STOPS, WEIGHT
from emsde._types import Params

RUNNING = "running"

_END = parameter("end of the run")


@dataclass(frozen=True)
class Value(Stage):
    """The payoff times the weight, plus what the path was paid on the way. A single number serves for every entry."""

    payoff: tuple[Node, ...]
    size: int
    end: float = field(compare=False)

    def params(self) -> Params:
        return {_END.value[1]: self.end}

    @property
    def slot(self) -> Slot:
        return Slot("value", self.size)

    def traits(self, equation: Equation) -> Traits:
        return NEUTRAL

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [self.slot]

    def begin(self, step: Step) -> None:
        self.after(step)

    def after(self, step: Step) -> None:
        carried = {slot.name: slot.variables for slot in slots_of(step.stages, step.equation)}
        is_due, t = step.unless_stopped([UNTIL < INFINITY, UNTIL], [HALT, STOP_TIME])
        payoff = step.at(self.payoff, [t, *step.x])
        for weight in carried.get(WEIGHT.name, ()):
            # A payoff may be undefined where no weight is left.
            payoff = [select(weight > 0, weight * value, 0) for value in payoff]
        # The smoothing has the mean 0, so only its tangents count. It suits one time, while a stopped path's value
        # stands for all later ones.
        is_for_one_time = ~HALT | equal(UNTIL, _END)
        smoothing = [select(is_for_one_time, term - hold(term), 0) for term in carried.get(SMOOTHING, ())]
        parts: list[Vector] = [payoff, carried.get(PAID_AT_STOPS, ()), carried.get(RUNNING, ()), smoothing]
        values = [total(part[k % len(part)] for part in parts if part) for k in range(self.size)]
        can_stop = any(stage.stops for stage in step.stages)
        with step.code.when(ALIVE & is_due) if can_stop else step.code.when_shared(is_due):
            step.code.assign(self.slot.variables, values)
