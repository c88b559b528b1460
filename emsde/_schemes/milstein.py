"""The Milstein scheme for commutative noise, which needs no Levy areas.

With L_j the derivative along column j of the diffusion, it adds to Euler's step

    the sum over j of L_j sigma_j (dW_j^2 - h) / 2, and the sum over k < j of L_k sigma_j dW_k dW_j.
"""

from collections import defaultdict
from dataclasses import dataclass

from emsde._graph.calculus import require_derivatives
from emsde._graph.equation import Equation
from emsde._graph.nodes import ZERO, Node, Vector
from emsde._schemes.commutation import where_not_commuting
from emsde._schemes.euler import Euler, ito_columns
from emsde._schemes.fitted import FitContext, FittedScheme, Increments
from emsde._schemes.scheme import TaylorScheme
from emsde._schemes.sde import Sde
from emsde._types import Floats


@dataclass(frozen=True)
class Milstein(TaylorScheme):
    """The Milstein scheme, for scalar, diagonal and other commutative noise.

    A call that uses it raises `ValueError` if the noise does not commute, or if the diffusion is a black box.

    Example:
        >>> growth = emsde.Model(0, lambda t, x: x)
        >>> emsde.simulate(
        ...     growth, 1, 1, steps=1, increments=[[[2]]], scheme=emsde.Milstein()
        ... ).final
        array([[4.5]])
    """

    strong_order = 1.0

    def step(self, sde: Sde, t: Floats, x: Floats, h: Floats, dw: Floats) -> Floats:
        """Milstein's step, for a scheme of your own to build on. See `Scheme.step`."""
        sigma = sde.diffusion(t, x)
        along_itself = [sde.derivative(sde.diffusion, t, x, sigma[:, j])[:, j] for j in range(sde.noise_dim)]
        correction = sde.derivative(sde.diffusion, t, x, sigma @ dw) @ dw - h * sum(along_itself)
        return Euler().step(sde, t, x, h, dw) + correction / 2

    def _fit(self, context: FitContext) -> FittedScheme:
        dynamics = context.dynamics
        require_derivatives("Milstein", "diffusion", dynamics.equation.noise_entries)
        for params in context.param_sets:
            if where := where_not_commuting(dynamics, params):
                raise ValueError(
                    f"Milstein needs commutative noise, but {where}, so a step would need Levy areas; use Euler()"
                )
        return super()._fit(context)

    def _expand(self, equation: Equation, f: Vector, h: Node, dw: Increments) -> list[Node]:
        result = Euler()._expand(equation, f, h, dw)
        # This sums sigma_k dW_k over the columns before the present one, so each column needs one derivative.
        earlier: dict[int, Node] = defaultdict(lambda: ZERO)
        for j, noise in ito_columns(equation, f).items():
            column, own = equation.columns[j], 0.5 * (dw[j] ** 2 - h)
            used = equation.coordinates_in(noise.values())
            direction = {i: earlier[i] * dw[j] + column.get(i, ZERO) * own for i in used}
            for i, term in zip(noise, equation.along(list(noise.values()), direction), strict=True):
                result[i] += term
            for i, entry in column.items():
                earlier[i] += entry * dw[j]
        return result
