"""The stages that end a path where one of some conditions first holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from emsde._graph.equation import Equation
from emsde._graph.functions import select
from emsde._graph.nodes import TIME, Node, parameter
from emsde._graph.traversal import is_opaque
from emsde._program.procedure import ALIVE, Stream
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.barrier import Touch
from emsde._stages.coins import Coins
from emsde._stages.conditioning import conditioned_save, conditioning_streams
from emsde._stages.control import HALT, NUMBER, STOP_TIME
from emsde._stages.crossing import first_true, stopping
from emsde._stages.stage import Passage, Stage, Step
from emsde._types import Params

_LAST_STEP = parameter("last step")


@dataclass(frozen=True)
class Stop(Stage):
    """Stops a path at its start, or at the moment within a step when it meets a condition."""

    conditions: tuple[Node, ...]
    as_on_finer_grid: bool = False
    stops = True

    def traits(self, equation: Equation) -> Traits:
        return _traits(self.conditions, order=0.5 if is_opaque(self.conditions) else 1.0)

    def streams(self, equation: Equation) -> Sequence[Stream]:
        coins = self._coins(equation)
        return [*coins.streams, *conditioning_streams(coins)]

    def begin(self, step: Step) -> None:
        step.code.assign([HALT, STOP_TIME], [first_true(self.conditions), step.t])

    def during(self, step: Step) -> None:
        step.end = step.code.declare(step.end)
        with stopping(step, self._coins(step.stepped, step.touches)):
            step.announce_stop()
        step.passage = Passage(select(HALT, 0, 1), select(HALT, STOP_TIME - step.t, 0))

    def at_save(self, step: Step) -> None:
        if any(barrier.is_located for barrier in self._coins(step.equation).barriers):
            whole = step.whole_step(before=self)
            step.end = conditioned_save(step.code, self._coins(whole.stepped, whole.touches), step.end, whole.end)

    def _coins(self, equation: Equation, touches: Mapping[Node, Touch] | None = None) -> Coins:
        return Coins(equation, self.conditions, self.as_on_finer_grid, touches or {})


@dataclass(frozen=True)
class StopAtEnd(Stage):
    """Stops a path that an earlier stage has put where a condition holds, after the step was searched."""

    conditions: tuple[Node, ...]
    stops = True

    def traits(self, equation: Equation) -> Traits:
        return _traits(self.conditions, order=0.5)

    def after(self, step: Step) -> None:
        met = first_true(step.at_next(self.conditions, step.x))
        with step.code.when(ALIVE & ~HALT & (met > 0)):
            step.code.assign([HALT, STOP_TIME], [met, step.next])
            step.announce_stop()


@dataclass(frozen=True)
class Cut(Stage):
    """Ends every path after a number of steps. Unlike a shorter span, this keeps the Brownian path."""

    last_step: int = field(compare=False)
    stops = True

    def traits(self, equation: Equation) -> Traits:
        return NEUTRAL

    def params(self) -> Params:
        return {_LAST_STEP.value[1]: float(self.last_step)}

    def after(self, step: Step) -> None:
        is_cut = ALIVE & ~HALT & (NUMBER >= _LAST_STEP)
        step.code.assign([HALT, STOP_TIME], [select(is_cut, 1, HALT), select(is_cut, step.next, STOP_TIME)])


def _traits(conditions: tuple[Node, ...], order: float) -> Traits:
    return Traits(
        order=order,
        discontinuities=("the stop cannot act as a weight",),
        conditions=conditions,
        influences=tuple((TIME, condition) for condition in conditions),
        allows_stiff_steps=True,
        allows_weights=True,
    )
