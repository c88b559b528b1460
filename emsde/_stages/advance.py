"""The stage in which the scheme moves the state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from emsde._graph.equation import Equation
from emsde._graph.nodes import Node
from emsde._graph.traversal import is_opaque
from emsde._program.procedure import Stream
from emsde._schemes.fitted import FittedScheme, Move
from emsde._schemes.interfaces import before_barriers
from emsde._schemes.traits import CHANCE, Traits
from emsde._stages.stage import Stage, Step
from emsde._types import Params


@dataclass(frozen=True)
class Advance(Stage):
    scheme: FittedScheme

    def traits(self, equation: Equation) -> Traits:
        own, coefficients = self.scheme.traits, tuple(equation.coefficients)
        noisy = [(x, CHANCE * entry) for i, x in enumerate(equation.x) for entry in equation.row(i).values()]
        return replace(
            own,
            order=0.0 if is_opaque(coefficients) else own.order,
            unaveraged=tuple(self.scheme.unaveraged(equation)),
            sampled=coefficients,
            influences=(*noisy, *zip(equation.x, equation.drift, strict=True)),
        )

    def streams(self, equation: Equation) -> Sequence[Stream]:
        return self.scheme.streams

    def params(self) -> Params:
        return self.scheme.params

    def faults(self) -> Mapping[int, str]:
        return self.scheme.faults

    def density(self) -> Node | None:
        return self.scheme.density

    def during(self, step: Step) -> None:
        step.shares = {}
        move = Move(step.t, step.x, step.h, step.dw, step.shares)
        equation = before_barriers(step.equation, self.scheme.closed)
        step.end = self.scheme.advance(step.code, equation, move, step.fault)
        step.stepped = self.scheme.as_stepped(equation, step.h)

    def at_save(self, step: Step) -> None:
        self.during(step)
