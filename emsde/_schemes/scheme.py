"""`Scheme`, as users choose and write it. Fitting one to a model gives what runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from emsde._graph.equation import Equation
from emsde._graph.nodes import TIME, ZERO, Node, Vector, state
from emsde._graph.traversal import depends, substitute
from emsde._program.procedure import Procedure
from emsde._schemes.fitted import EXPLICIT, FitContext, FittedScheme, Increments, Move
from emsde._schemes.sde import Sde, traced_step
from emsde._types import Floats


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

    def _fit(self, context: FitContext) -> FittedScheme:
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
        return _Traced(tuple(values), traits=replace(EXPLICIT, order=0.0), stability="unknown")


@dataclass(frozen=True)
class _Traced(FittedScheme):
    """A scheme's `step`, as the graphs of `traced_step`."""

    values: tuple[Node, ...]

    def advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        given = [*move.x, move.h, *[move.dw.get(j, ZERO) for j in range(equation.noise_dim)]]
        return substitute(self.values, {TIME: move.t, **dict(zip(state(len(given)), given, strict=True))})


class Wrapper(Scheme):
    """A scheme that has the orders of its `base`."""

    base: Scheme

    @property
    def strong_order(self) -> float:
        return self.base.strong_order

    @property
    def weak_order(self) -> float:
        return self.base.weak_order


class TaylorScheme(Scheme, ABC):
    """A truncated Ito-Taylor expansion. It can advance any function of the state, which `Transformed` relies on.

    That also gives its `step` without tracing, and skips the diffusion's zeros.
    """

    @abstractmethod
    def _expand(self, equation: Equation, f: Vector, h: Node, dw: Increments) -> list[Node]:
        """The value of f after a step."""

    def _fit(self, context: FitContext) -> FittedScheme:
        return super()._fit(context) if self._is_overridden else Expansion(self)

    @property
    def _is_overridden(self) -> bool:
        """Whether a user's subclass has a `step` of its own."""
        return not type(self).step.__module__.startswith("emsde.")


@dataclass(frozen=True)
class Expansion(FittedScheme):
    scheme: TaylorScheme

    def advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        return self.scheme._expand(equation.at(move.t, move.x), move.x, move.h, move.dw)
