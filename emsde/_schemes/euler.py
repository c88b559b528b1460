"""The Euler-Maruyama scheme: X <- X + mu h + sigma dW.

For a function f of the state, Ito's formula gives the coefficients: f' mu + tr(sigma' f'' sigma) / 2, and f' sigma.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from emsde._graph.calculus import along, second_along
from emsde._graph.equation import Column, Equation
from emsde._graph.functions import total
from emsde._graph.nodes import Node, Vector
from emsde._schemes.fitted import FitContext, FittedScheme, Increments
from emsde._schemes.interfaces import has_a_surface_term
from emsde._schemes.layered import layered
from emsde._schemes.scheme import Expansion, TaylorScheme
from emsde._schemes.sde import Sde
from emsde._types import Floats


def ito_drift(equation: Equation, f: Vector) -> list[Node]:
    """The drift of f(X), by Ito's formula."""
    if f is equation.x:
        return list(equation.drift)
    bends = [second_along(f, equation.x, equation.full(column)) for column in equation.columns.values()]
    slopes = along(f, equation.x, equation.drift)
    return [slope + 0.5 * total(bend[i] for bend in bends) for i, slope in enumerate(slopes)]


def ito_columns(equation: Equation, f: Vector) -> Mapping[int, Column]:
    """The diffusion of f(X)."""
    if f is equation.x:
        return equation.columns
    return {j: dict(enumerate(equation.along(f, column))) for j, column in equation.columns.items()}


@dataclass(frozen=True)
class Euler(TaylorScheme):
    """The Euler-Maruyama scheme. It runs every model.

    Where the diffusion jumps and the reading is not Ito's, it steps across the surface as `Bridged` does.

    Example:
        >>> decay = emsde.Model(lambda t, x: -x, 0)
        >>> emsde.simulate(decay, 1, 1, steps=2, scheme=emsde.Euler()).final
        array([[0.25]])
    """

    def step(self, sde: Sde, t: Floats, x: Floats, h: Floats, dw: Floats) -> Floats:
        """Euler's step, for a scheme of your own to build on. See `Scheme.step`."""
        return x + sde.drift(t, x) * h + sde.diffusion(t, x) @ dw

    def _fit(self, context: FitContext) -> FittedScheme:
        return layered(context) if not self._is_overridden and has_a_surface_term(context) else super()._fit(context)

    def _expand(self, equation: Equation, f: Vector, h: Node, dw: Increments) -> list[Node]:
        result = [value + rate * h for value, rate in zip(f, ito_drift(equation, f), strict=True)]
        for j, column in ito_columns(equation, f).items():
            for i, entry in column.items():
                result[i] += entry * dw[j]
        return result


EULER = Euler()
FITTED_EULER = Expansion(EULER)
