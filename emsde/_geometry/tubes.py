"""Writes the code for the paper's map G and its inverse.

    G(x) = x + D |D| phi(|D| / c) alpha(p(x)),    phi(u) = (1 - u^2)^4
    alpha = (drift below - drift above) / (2 |sigma' n|^2)

D is the signed distance to a surface, p the closest point and n the normal there. Outside the tubes |D| < c, G is the
identity.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from emsde import _core
from emsde._geometry.discontinuities import Discontinuity
from emsde._geometry.surfaces import Foot
from emsde._graph.calculus import partial_derivatives
from emsde._graph.equation import Equation
from emsde._graph.functions import dot, maximum, select, sqrt, total
from emsde._graph.nodes import NAN, ONE, Node, Vector, parameter
from emsde._program.procedure import Procedure

# These are parameters, so that a new c needs no new tape. No argument of a user's function can have their names.
WIDTH = parameter("tube width")
BEND = parameter("tube bend")  # `Surface._may_be_within` takes this as `bend`.

# STEEPEST bounds |(u^2 phi)'|. HIGHEST is the maximum of u^2 phi, 4^4 / 5^5, which lies at u^2 = 1/5.
STEEPEST, HIGHEST = _core.PHI_BOUNDS

TOO_WIDE, NO_INVERSE, OVERLAP = _core.TUBE_FAULTS
FAULTS = {
    TOO_WIDE: "alpha is unbounded, or it or the curvature is too large to invert G; pass a smaller c, or use Euler()",
    NO_INVERSE: "G could not be inverted there; pass a smaller c, or use Euler()",
    OVERLAP: "the tubes of two surfaces overlap there; pass a smaller c, or use Euler()",
}

# Inverting G takes this many of Newton's steps at most, and then plain iteration up to the second number.
_NEWTON_STEPS, _INVERSE_STEPS = 12, 3000
# A path fails where c times the slope of the normal reaches this.
_SHARPEST_TURN = 100


def noise_across(equation: Equation, t: Node, point: Vector, normal: Vector) -> Node:
    """The variance rate of the noise along the normal, |sigma' n|^2."""
    return total(
        dot(equation.moved(equation.full(column), t, point), normal) ** 2 for column in equation.columns.values()
    )


def alpha(equation: Equation, discontinuity: Discontinuity, t: Node, foot: Foot) -> list[Node]:
    differences = [below - above for below, above in zip(discontinuity.below, discontinuity.above, strict=True)]
    jump = equation.moved(differences, t, foot.point)
    scale = 0.5 / noise_across(equation, t, foot.point, foot.normal)
    return [entry * scale for entry in jump]


def squared_slope(values: Vector, x: Vector) -> Node:
    """The square of the Jacobian's Frobenius norm, which bounds its operator norm."""
    return total(entry**2 for slopes in partial_derivatives(values, x) for entry in slopes)


@dataclass(frozen=True)
class Tubes:
    """G for an equation's discontinuities.

    Where a method's result is NaN because G does not apply, its variable `fault` takes a key of FAULTS.
    """

    equation: Equation
    discontinuities: tuple[Discontinuity, ...]

    @contextmanager
    def _in_tube(self, code: Procedure, discontinuity: Discontinuity, x: Vector) -> Iterator[Foot]:
        with code.when(discontinuity.surface._may_be_within(x, WIDTH, BEND), rarely=True):
            foot = discontinuity.surface._foot(code, x)
            # A distance of NaN counts as inside, so that a failed search fails the path.
            with code.when(~(abs(foot.distance) >= WIDTH) if discontinuity.surface._searches else ONE):
                yield foot

    def observe(
        self, code: Procedure, t: Node, x: Vector, fault: Node, reading: Callable[[Equation, Vector], Vector]
    ) -> list[Node]:
        """New variables that hold `reading(equation, G)` at x."""
        here = self.equation.at(t, x)
        result = code.declare(reading(here, x))
        (claimed,) = code.declare([0]) if len(self.discontinuities) > 1 else [None]
        for discontinuity in self.discontinuities:
            with self._in_tube(code, discontinuity, x) as foot:
                # One test gives the side for both the drift and G'', so their discontinuities always cancel.
                is_above = discontinuity.surface._margin(x) >= 0
                drifts = [self.equation.moved(side, t, x) for side in (discontinuity.above, discontinuity.below)]
                sides = zip(*drifts, strict=True)
                sided = replace(here, drift=[select(is_above, above, below) for above, below in sides])
                direction = alpha(self.equation, discontinuity, t, foot)
                height = select(is_above, 1, -1) * foot.distance**2 * (1 - (foot.distance * (1 / WIDTH)) ** 2) ** 4
                values = reading(sided, [u + height * entry for u, entry in zip(x, direction, strict=True)])
                # c was chosen from samples of alpha. This bound on |G' - I| holds at x itself.
                size, slope = sqrt(dot(direction, direction)), sqrt(squared_slope(direction, x))
                stretch = STEEPEST * WIDTH * size + HIGHEST * WIDTH**2 * slope
                fits = stretch < 1
                if discontinuity.surface._searches:
                    # The reach is an estimate. Near a centre of curvature, the normal turns without bound.
                    fits &= WIDTH**2 * squared_slope(foot.normal, x) < _SHARPEST_TURN**2
                reason = select(foot.converged, select(fits, 0, TOO_WIDE), NO_INVERSE)
                if claimed is not None:
                    reason = select(claimed, OVERLAP, reason)
                values = [select(reason, NAN, value) for value in values]
                code.assign([*result, fault], [*values, maximum(fault, reason)])
                if claimed is not None:
                    code.assign([claimed], [1])
        return result

    def invert(self, code: Procedure, t: Node, z: Vector, fault: Node) -> None:
        """Replaces the variables `z` by the x with G(x) = z. G maps each tube onto itself."""
        for discontinuity in self.discontinuities:
            with self._in_tube(code, discontinuity, z):
                *x, running, turn = code.declare([*z, 1, 0])
                (tolerance,) = code.let([(1e-13 * WIDTH) ** 2 + 1e-30 * dot(z, z)])
                with code.loop(running, _INVERSE_STEPS):
                    foot = discontinuity.surface._foot(code, x)
                    step = self._inverse_step(discontinuity, t, x, z, foot, turn < _NEWTON_STEPS)
                    moved = [u - entry for u, entry in zip(x, step, strict=True)]
                    code.assign([*x, running, turn], [*moved, dot(step, step) > tolerance, turn + 1])
                failed = running | ~(dot(x, x) >= 0)
                code.assign([*z, fault], [*[select(failed, NAN, u) for u in x], maximum(fault, NO_INVERSE * failed)])

    def _inverse_step(
        self, discontinuity: Discontinuity, t: Node, x: Vector, z: Vector, foot: Foot, is_newton: Node
    ) -> list[Node]:
        """What to subtract from x: Newton's step across the surface, where G bends most, or else just G(x) - z."""
        direction, u_squared = alpha(self.equation, discontinuity, t, foot), (foot.distance * (1 / WIDTH)) ** 2
        room = maximum(1 - u_squared, 0)
        common = abs(foot.distance) * room**3
        residual = [u - v + foot.distance * common * room * entry for u, v, entry in zip(x, z, direction, strict=True)]
        slope = select(is_newton, common * (2 * room - 8 * u_squared), 0)
        # With G' taken as I + slope alpha n', the Sherman-Morrison formula gives its inverse.
        share = slope * dot(foot.normal, residual) / (1 + slope * dot(foot.normal, direction))
        return [r - share * entry for r, entry in zip(residual, direction, strict=True)]
