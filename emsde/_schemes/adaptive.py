"""Halves steps near the discontinuities of the drift and of the diffusion.

For a switch with margin g, let s be the size of the noise of g(X), and v the size of its drift. A step of length h is
short enough if it is unlikely to reach the switch, that is, if 3 s sqrt(h) + v h <= |g|.
"""

from dataclasses import dataclass, field, replace

from emsde._geometry.switches import discontinuous_switches
from emsde._graph.calculus import along, is_piecewise_constant, second_along
from emsde._graph.equation import Equation
from emsde._graph.functions import dot, maximum, total
from emsde._graph.nodes import ONE, TIME, ZERO, Node
from emsde._graph.traversal import dependents, is_opaque, walk
from emsde._messages import brief
from emsde._model.dynamics import Dynamics, cached
from emsde._model.geometry import diffusion_switches
from emsde._schemes.bridged import Bridged
from emsde._schemes.euler import Euler
from emsde._schemes.fitted import UNAVERAGED, FitContext, FittedScheme
from emsde._schemes.scheme import Scheme, Wrapper
from emsde._types import Params
from emsde._validation import as_count

MAX_DEPTH = 40
_USUAL_DEPTH = 8
# Noise that depends on the state leaves an error everywhere, which more halving near a surface cannot lower.
_DEPTH_FOR_VARYING_NOISE = 4
# This many standard deviations of a step's noise must fit between the state and a surface.
_DEVIATIONS = 3


@dataclass(frozen=True)
class Adaptive(Wrapper):
    """Halves the steps of `base` near the coefficients' discontinuities, on the same Brownian path.

    Args:
        base: Any scheme but `Bridged`.
        depth: How often a step may be halved. The default is 8, or 4 if the noise varies with the state
            between its discontinuities.

    Raises:
        TypeError: If `base` is another kind of scheme.
        ValueError: If `depth` is negative, or above 40.

    Example:
        >>> model = emsde.Model(lambda t, x: np.sign(x), 1)
        >>> run = emsde.simulate(
        ...     model, [0, 50], 1, steps=8, paths=2, seed=1, scheme=emsde.Adaptive()
        ... )
        >>> print(run.steps_taken[0] > 8, run.steps_taken[1])
        True 8
    """

    base: Scheme = field(default_factory=Euler)
    depth: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.base, Scheme) or isinstance(self.base, Adaptive | Bridged):
            raise TypeError(f"base must be a scheme other than Adaptive and Bridged, but is {brief(self.base)}")
        if self.depth is not None:
            object.__setattr__(self, "depth", as_count("depth", self.depth, least=0, most=MAX_DEPTH))

    def _fit(self, context: FitContext) -> FittedScheme:
        base, dynamics, equation = self.base._fit(context), context.dynamics, context.dynamics.equation
        if self.depth == 0:
            return base
        margins = dict.fromkeys(margin for params in context.param_sets for margin in _margins(dynamics, params))
        if not margins:
            context.cautions.append(
                "Adaptive found no discontinuity in the drift or the diffusion, so it halves no step; "
                f"use {self.base} itself, or say where to refine with Model(..., surfaces=[...])"
            )
            return base
        is_noise_flat = is_piecewise_constant(equation.noise_entries, equation.x)
        return replace(
            base,
            density=_density(dynamics, tuple(margins)),
            halvings=self.depth or (_USUAL_DEPTH if is_noise_flat else _DEPTH_FOR_VARYING_NOISE),
            traits=replace(base.traits, discontinuities=(UNAVERAGED,), allows_lockstep=False),
        )


@cached
def _margins(dynamics: Dynamics, params: Params) -> list[Node]:
    """A function for each discontinuity, which is zero there."""
    equation = dynamics.equation
    if dynamics.given_surfaces is None and is_opaque(equation.drift):
        raise ValueError(
            "Adaptive cannot see the discontinuities of a black-box drift; pass them as Model(..., surfaces=[...])"
        )
    given = dynamics.given_surfaces
    suspects = discontinuous_switches(equation.drift, dynamics.dim, params) if given is None else []
    if not is_opaque(equation.noise_entries):
        suspects += diffusion_switches(dynamics, params)
    found = [part for suspect in suspects for part in _proper_margins(suspect.margin, equation)]
    return [*[surface._margin(equation.x) for surface in given or ()], *found]


def _proper_margins(margin: Node, equation: Equation) -> list[Node]:
    """Margins that behave like distances.

    A margin such as x[i] - x.min() is zero on a whole region, so the comparisons inside the minimum stand in for it.
    """
    if margin.op == "subtract":
        for member, extreme in (margin.args, margin.args[::-1]):
            chain = walk([extreme], lambda node: node.args if node.op in ("minimum", "maximum") else ())
            if member in chain:
                moving = dependents([extreme], equation.x)
                return [
                    node.args[0] - node.args[1]
                    for node in chain
                    if node.op in ("minimum", "maximum") and node in moving
                ]
    return [margin]


@cached
def _density(dynamics: Dynamics, margins: tuple[Node, ...]) -> Node:
    return maximum(*[_density_near(margin, dynamics.equation) for margin in margins])


def _density_near(margin: Node, equation: Equation) -> Node:
    """A simple upper bound on 1 / h, for the longest step h that is short enough."""
    used = sorted(equation.coordinates_in([margin]))
    x, drift = [equation.x[k] for k in used], [equation.drift[k] for k in used]
    columns = [[column.get(k, ZERO) for k in used] for column in equation.columns.values()]
    columns = [column for column in columns if not all(entry.is_zero for entry in column)]
    (speed,) = along([margin], [TIME, *x], [ONE, *drift])
    noise = [along([margin], x, column)[0] for column in columns]
    # Where the gradient vanishes, as at a circle's centre, the second derivative moves the margin instead.
    bend = total(abs(second_along([margin], x, column)[0]) for column in columns)
    return (_DEVIATIONS**2 * dot(noise, noise) + (2 * abs(speed) + _DEVIATIONS**2 * bend / 2) * abs(margin)) / margin**2
