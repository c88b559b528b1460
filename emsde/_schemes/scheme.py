"""What a scheme is given, and what it must do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from emsde._geometry.jumps import Piecewise
from emsde._graph.equation import Equation
from emsde._graph.nodes import TIME, ZERO, Node, Vector, state
from emsde._graph.traversal import depends, substitute
from emsde._messages import brief
from emsde._model.dynamics import Dynamics
from emsde._program.procedure import Procedure, Stream
from emsde._schemes.averaging import Share
from emsde._schemes.sde import Sde, traced_step
from emsde._types import Array, Floats, Params

# The Brownian increment for each column of the diffusion that is not zero.
Increments = Mapping[int, Node]


class Move(NamedTuple):
    """A step of length h from the time t and the variables x, or the first part of such a step."""

    t: Node
    x: Vector
    h: Node
    dw: Increments
    # If this is given, a scheme that averages jumps notes here the share of the step that it spent above each margin.
    shares: dict[Node, Share] | None = None


class FitContext(NamedTuple):
    """What a scheme may look at when it is fitted to a call."""

    dynamics: Dynamics
    # The model's parameters. If they differ between paths, these are a few sets that span their range.
    param_sets: list[Params]
    # The scheme appends what the call should warn of.
    cautions: list[str]
    # For each set, some paths as (paths, times, 1 + dim). They are given if the scheme needs them and they are known.
    pilot_paths: list[Array] | None = None


class Scheme:
    """The base class of all schemes. To write your own, subclass it and define `step`.

    Attributes:
        strong_order, weak_order: The orders on smooth coefficients.

    Example:
        >>> class Heun(emsde.Scheme):
        ...     def step(self, sde, t, x, h, dw):
        ...         noise = sde.diffusion(t, x) @ dw
        ...         guess = x + sde.drift(t, x) * h + noise
        ...         return x + (sde.drift(t, x) + sde.drift(t + h, guess)) * h / 2 + noise
        >>> emsde.simulate(emsde.Model(lambda t, x: x, 0), 1, 1, steps=1, scheme=Heun()).final
        array([[2.5]])
    """

    # Equal fitted schemes must write equal code, because compiled steps are cached by them.
    __slots__ = ()

    @property
    def strong_order(self) -> float:
        return 0.5

    @property
    def weak_order(self) -> float:
        return 1.0

    def step(self, sde: Sde, t: Floats, x: Floats, h: Floats, dw: Floats) -> Floats:
        """Gives the state after one step. It is traced once in each call, like any function of the state.

        Args:
            sde: The model. It has `drift(t, x)`, `diffusion(t, x)`, `derivative(f, t, x, direction)`, `dim` and
                `noise_dim`.
            t, x: The time and the state, of shape `(dim,)`, at the step's start.
            h, dw: The step's length, and its Brownian increments, of shape `(noise_dim,)`.

        Returns:
            An array of shape `(dim,)`.

        Example:
            >>> class Twice(emsde.Scheme):
            ...     def step(self, sde, t, x, h, dw):
            ...         half = emsde.Euler().step(sde, t, x, h / 2, dw / 2)
            ...         return emsde.Euler().step(sde, t + h / 2, half, h / 2, dw / 2)
            >>> emsde.simulate(emsde.Model(lambda t, x: x, 0), 1, 1, steps=1, scheme=Twice()).final
            array([[2.25]])
        """
        raise TypeError(f"{type(self).__name__} has no step; a scheme of your own needs step(self, sde, t, x, h, dw)")

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _needs_pilot(self, dynamics: Dynamics) -> bool:
        """Whether `_fit` has to know where paths go."""
        return False

    def _fit(self, context: FitContext) -> Scheme:
        """The scheme to run, with every choice that depends on the model made. It raises if the model does not suit.

        A step is traced afresh for each call, so that a changed attribute gives other graphs, and so other code.
        """
        equation = context.dynamics.equation
        values = traced_step(self.step, context.dynamics, context.param_sets[0])
        increments = state(len(equation.x) + 1 + equation.noise_dim)[len(equation.x) + 1 :]
        if depends(values, [dw for j, dw in enumerate(increments) if j not in equation.columns]):
            raise ValueError(
                "a scheme's step uses the increment of a column of the diffusion that is zero, which is not drawn"
            )
        return _Traced(tuple(values))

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
    def _is_implicit(self) -> bool:
        """Whether steps of any length are stable on a stiff drift."""
        return False

    @property
    def _warns_if_unstable(self) -> bool:
        """Whether the scheme is known to have Euler's limit on the step."""
        return not self._is_implicit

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


@dataclass(frozen=True)
class _Traced(Scheme):
    """A scheme's `step`, as the graphs of `traced_step`."""

    values: tuple[Node, ...]
    _warns_if_unstable = False

    def _fit(self, context: FitContext) -> Scheme:
        return self

    def _advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        given = [*move.x, move.h, *[move.dw.get(j, ZERO) for j in range(equation.noise_dim)]]
        return substitute(self.values, {TIME: move.t, **dict(zip(state(len(given)), given, strict=True))})


def has_step(scheme: Scheme) -> bool:
    return type(scheme).step is not Scheme.step


class TaylorScheme(Scheme, ABC):
    """A truncated Ito-Taylor expansion. It can advance any function of the state, which `Transformed` relies on.

    That also gives its `step` without tracing, and skips the diffusion's zeros.
    """

    @abstractmethod
    def _expand(self, equation: Equation, f: Vector, h: Node, dw: Increments) -> list[Node]:
        """The value of f after a step."""

    def _fit(self, context: FitContext) -> Scheme:
        return super()._fit(context) if self._is_overridden else self

    @property
    def _is_overridden(self) -> bool:
        """Whether a user's subclass has a `step` of its own."""
        return not type(self).step.__module__.startswith("emsde.")

    def _advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        return self._expand(equation.at(move.t, move.x), move.x, move.h, move.dw)


def as_scheme(scheme: object) -> Scheme:
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be a scheme, as in scheme=emsde.Euler(), but is {brief(scheme)}")
    return scheme
