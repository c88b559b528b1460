"""The stage in which the scheme moves the state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from emsde._graph.equation import Equation
from emsde._graph.nodes import Node
from emsde._program.procedure import Stream
from emsde._schemes.scheme import Move, Scheme
from emsde._stages.stage import Stage, Step
from emsde._types import Params


@dataclass(frozen=True)
class Advance(Stage):
    scheme: Scheme

    def streams(self, equation: Equation) -> Sequence[Stream]:
        return self.scheme._streams(equation)

    def params(self) -> Params:
        return self.scheme._params

    def faults(self) -> Mapping[int, str]:
        return self.scheme._faults

    def density(self) -> Node | None:
        return self.scheme._density

    def during(self, step: Step) -> None:
        step.shares = {}
        move = Move(step.t, step.x, step.h, step.dw, step.shares)
        step.end = self.scheme._advance(step.code, step.equation, move, step.fault)

    def at_save(self, step: Step) -> None:
        self.during(step)
