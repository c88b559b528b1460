"""The stages that end a path where one of some conditions first holds."""

from collections.abc import Sequence
from dataclasses import dataclass

from emsde._graph.equation import Equation
from emsde._graph.nodes import Node
from emsde._program.procedure import ALIVE, Stream
from emsde._stages.control import HALT, STOP_TIME
from emsde._stages.crossing import BRIDGE_STREAMS, CrossingSearch, first_true
from emsde._stages.stage import Stage, Step


@dataclass(frozen=True)
class Stop(Stage):
    """Stops a path at its start, or at the moment within a step when it meets a condition."""

    conditions: tuple[Node, ...]
    stops = True

    def streams(self, equation: Equation) -> Sequence[Stream]:
        return BRIDGE_STREAMS

    def begin(self, step: Step) -> None:
        step.code.assign([HALT, STOP_TIME], [first_true(self.conditions), step.t])

    def during(self, step: Step) -> None:
        step.end = step.code.declare(step.end)
        with CrossingSearch(step.equation, self.conditions).stopping(step.code, step.end):
            step.announce_stop()


@dataclass(frozen=True)
class StopAtEnd(Stage):
    """Stops a path that an earlier stage has put where a condition holds, after the step was searched."""

    conditions: tuple[Node, ...]
    stops = True

    def after(self, step: Step) -> None:
        met = first_true(step.at_next(self.conditions, step.x))
        with step.code.when(ALIVE & ~HALT & (met > 0)):
            step.code.assign([HALT, STOP_TIME], [met, step.next])
            step.announce_stop()
