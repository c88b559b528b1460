"""What a scheme is given, and what it must give back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from emsde._geometry.probing import Params
from emsde._graph.equation import Equation
from emsde._graph.nodes import Node, Vector
from emsde._graph.traversal import is_opaque
from emsde._model import Model
from emsde._tape.function import Array
from emsde._tape.procedure import Procedure

Increments = Mapping[int, Node]


class Move(NamedTuple):
    """A step, or the first part of one. `x` holds variables."""

    t: Node
    x: Vector
    h: Node
    dw: Increments


class Setting(NamedTuple):
    model: Model
    param_sets: list[Params]  # one, or some that span the values of the paths
    visit: Callable[[Params], Array] | None = None  # some paths, as (paths, times, 1 + dim), if they are known
    origin: Hashable = None  # equal for settings whose paths are the same


class Rule(Protocol):
    """Equal rules write equal code, so tapes are cached by rule."""

    def advance(self, code: Procedure, move: Move, fault: Node) -> Vector:
        """The state after the move. A rule that gives NaN on purpose assigns the reason to `fault`."""


@dataclass(frozen=True)
class Method:
    """A scheme fitted to a model."""

    rule: Rule
    params: Params = field(default_factory=dict)  # the rule's own
    faults: Mapping[int, str] = field(default_factory=dict)
    urgency: Node | None = None  # 1 / the longest step to take from the present state
    halvings: int = 0


class Scheme(ABC):
    """The base class of `Euler`, `Milstein`, `Transformed` and `Adaptive`."""

    __slots__ = ()

    @abstractmethod
    def _fit(self, setting: Setting) -> Method: ...


class TaylorScheme(Scheme):
    """A truncated Ito-Taylor expansion, which can advance any function of the state."""

    @abstractmethod
    def _expand(self, equation: Equation, f: Vector, h: Node, dw: Increments) -> list[Node]:
        """f after a step."""

    def _fit(self, setting: Setting) -> Method:
        return Method(_TaylorRule(self, setting.model._equation))


@dataclass(frozen=True)
class _TaylorRule:
    scheme: TaylorScheme
    equation: Equation

    def advance(self, code: Procedure, move: Move, fault: Node) -> Vector:
        return self.scheme._expand(self.equation.at(move.t, move.x), move.x, move.h, move.dw)


def require_derivatives(scheme: str, coefficient: str, nodes: Vector) -> None:
    if is_opaque(nodes):
        raise ValueError(
            f"{scheme} needs derivatives of the {coefficient}, which is a black box (compiled, or not traceable); "
            "write it with NumPy's functions, or use Euler()"
        )
