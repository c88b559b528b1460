"""What a scheme is given, and what it must do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from emsde._geometry.jumps import Piecewise
from emsde._graph.equation import Equation
from emsde._graph.nodes import Node, Vector
from emsde._messages import brief
from emsde._model.model import Model
from emsde._program.procedure import Procedure, Stream
from emsde._schemes.averaging import Share
from emsde._types import Array, Params

# The Brownian increment for each column of the diffusion that is not zero.
Increments = Mapping[int, Node]


class Move(NamedTuple):
    """A step of length h from the time t and the variables x, or the first part of such a step."""

    t: Node
    x: Vector
    h: Node
    dw: Increments
    # If this is given, a scheme that averages jumps notes here the share of the step that it spent above each level.
    shares: dict[Node, Share] | None = None


class Setting(NamedTuple):
    """What a scheme may look at when it is fitted to a call."""

    model: Model
    # The model's parameters. If they differ between paths, these are a few sets that span their range.
    param_sets: list[Params]
    # The scheme appends what the call should warn of.
    cautions: list[str]
    # For each set, some paths as (paths, times, 1 + dim). They are given if the scheme needs them and they are known.
    pilot_paths: list[Array] | None = None


class Scheme(ABC):
    """The base class of `Euler`, `Milstein`, `Bridged`, `Transformed` and `Adaptive`. Schemes are immutable values.

    Example:
        >>> isinstance(emsde.Adaptive(emsde.Milstein()), emsde.Scheme)
        True
    """

    # Equal schemes must write equal code, because compiled steps are cached by scheme.
    __slots__ = ()

    def _needs_pilot(self, model: Model) -> bool:
        """Whether `_fit` has to know where paths go."""
        return False

    @abstractmethod
    def _fit(self, setting: Setting) -> Scheme:
        """The scheme to run, with every choice that depends on the model made. It raises if the model does not suit."""

    def _advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        """Writes the code for a move, and returns the state after it.

        A scheme that gives NaN on purpose assigns a key of `_faults` to the variable `fault`.
        """
        raise NotImplementedError("only a fitted scheme can advance")

    def _streams(self, equation: Equation) -> Sequence[Stream]:
        """The random numbers that the scheme draws, besides the Brownian path."""
        return ()

    @property
    def _averaged_drift(self) -> Piecewise | None:
        """The drift with its jumps, if the scheme averages them over each step. Integrals then do the same."""
        return None

    @property
    def _has_areas(self) -> bool:
        """Whether a step uses Levy areas."""
        return False

    @property
    def _params(self) -> Params:
        """The values of the scheme's own parameters."""
        return {}

    @property
    def _faults(self) -> Mapping[int, str]:
        """The reasons for which the scheme may fail a path."""
        return {}

    @property
    def _density(self) -> Node | None:
        """The steps per unit of time that the present state calls for, or None on an even grid."""
        return None

    @property
    def _halvings(self) -> int:
        """How often a step may be halved to reach that density."""
        return 0


class TaylorScheme(Scheme):
    """A truncated Ito-Taylor expansion. It can advance any function of the state, which `Transformed` relies on."""

    @abstractmethod
    def _expand(self, equation: Equation, f: Vector, h: Node, dw: Increments) -> list[Node]:
        """The value of f after a step."""

    def _fit(self, setting: Setting) -> Scheme:
        return self

    def _advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        return self._expand(equation.at(move.t, move.x), move.x, move.h, move.dw)


def as_scheme(scheme: object) -> Scheme:
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a scheme, as in scheme=emsde.Euler(), but is {brief(scheme)}")
    return scheme
