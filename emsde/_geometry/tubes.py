"""G(x) = x + D |D| phi(|D| / c) alpha(p(x)) and its inverse, as code. G is the identity outside the tubes |D| < c."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from emsde._geometry.surfaces import Foot
from emsde._geometry.survey import Wall
from emsde._graph.calculus import derivative
from emsde._graph.equation import Equation
from emsde._graph.nodes import NAN, ONE, Node, Vector, dot, maximum, parameter, select, sqrt, total
from emsde._tape.procedure import Procedure

# Parameters, so that a new c needs no new tape. No argument of a user's function can have these names.
WIDTH = parameter("tube width")
BEND = parameter("tube bend")  # a bound on the Hessians of graphs

# Bounds on |(u^2 phi)'| and u^2 phi.
STEEPEST, HIGHEST = 0.2876, 0.08192

TOO_WIDE, NO_INVERSE, OVERLAP = 1, 2, 3
FAULTS = {
    TOO_WIDE: "alpha is unbounded or too large there for G to be invertible; pass a smaller c, or use Euler()",
    NO_INVERSE: "G could not be inverted there; pass a smaller c, or use Euler()",
    OVERLAP: "the tubes of two surfaces overlap there; pass a smaller c, or use Euler()",
}

_NEWTON_STEPS, _INVERSE_STEPS = 12, 3000


def noise_across(equation: Equation, t: Node, point: Vector, normal: Vector) -> Node:
    """|sigma' n|^2"""
    return total(dot(equation.moved(column, t, point), normal) ** 2 for column in equation.columns.values())


def alpha(equation: Equation, wall: Wall, t: Node, foot: Foot) -> list[Node]:
    jump = equation.moved([below - above for below, above in zip(wall.below, wall.above, strict=True)], t, foot.point)
    scale = 0.5 / noise_across(equation, t, foot.point, foot.normal)
    return [entry * scale for entry in jump]


def squared_slope(values: Vector, x: Vector) -> Node:
    """Of the Jacobian's Frobenius norm, which bounds its operator norm."""
    return total(entry**2 for coordinate in x for entry in derivative(values, {coordinate: ONE}))


@dataclass(frozen=True)
class Transformation:
    """`fault` is a variable that takes a key of FAULTS where a result is NaN for that reason."""

    equation: Equation
    walls: tuple[Wall, ...]

    @contextmanager
    def _in_tube(self, code: Procedure, wall: Wall, x: Vector) -> Iterator[Foot]:
        with code.when(wall.surface._may_be_within(x, WIDTH, BEND), rarely=True):
            foot = wall.surface._foot(code, x)
            with code.when(abs(foot.distance) < WIDTH if wall.surface._searches else ONE):
                yield foot

    def observe(
        self, code: Procedure, t: Node, x: Vector, fault: Node, reading: Callable[[Equation, Vector], Vector]
    ) -> list[Node]:
        """New variables that hold `reading(equation, G)` at x."""
        here = self.equation.at(t, x)
        result = code.declare(reading(here, x))
        (claimed,) = code.declare([0]) if len(self.walls) > 1 else [None]
        for wall in self.walls:
            with self._in_tube(code, wall, x) as foot:
                # One test gives the side for both the drift and G'', so their jumps cancel even on the surface.
                is_above = wall.surface._level(x) >= 0
                sides = zip(self.equation.moved(wall.above, t, x), self.equation.moved(wall.below, t, x), strict=True)
                sided = replace(here, drift=[select(is_above, above, below) for above, below in sides])
                direction = alpha(self.equation, wall, t, foot)
                height = select(is_above, 1, -1) * foot.distance**2 * (1 - (foot.distance * (1 / WIDTH)) ** 2) ** 4
                values = reading(sided, [u + height * entry for u, entry in zip(x, direction, strict=True)])
                # c was chosen from samples of alpha. This bound on |G' - I| holds at x itself.
                stretch = STEEPEST * WIDTH * sqrt(dot(direction, direction)) + HIGHEST * WIDTH**2 * sqrt(
                    squared_slope(direction, x)
                )
                reason = select(foot.converged, select(stretch < 1, 0, TOO_WIDE), NO_INVERSE)
                if claimed is not None:
                    reason = select(claimed, OVERLAP, reason)
                code.assign(
                    [*result, fault], [*[select(reason, NAN, value) for value in values], maximum(fault, reason)]
                )
                if claimed is not None:
                    code.assign([claimed], [1])
        return result

    def invert(self, code: Procedure, t: Node, z: Vector, fault: Node) -> None:
        """Replaces the variables `z` by the x with G(x) = z. G maps each tube onto itself."""
        for wall in self.walls:
            with self._in_tube(code, wall, z):
                *x, running, turn = code.declare([*z, 1, 0])
                (tolerance,) = code.let([(1e-13 * WIDTH) ** 2 + 1e-30 * dot(z, z)])
                with code.loop(running, _INVERSE_STEPS):
                    foot = wall.surface._foot(code, x)
                    step = self._inverse_step(wall, t, x, z, foot, turn < _NEWTON_STEPS)
                    moved = [u - entry for u, entry in zip(x, step, strict=True)]
                    code.assign([*x, running, turn], [*moved, dot(step, step) > tolerance, turn + 1])
                failed = running | ~(dot(x, x) >= 0)
                code.assign([*z, fault], [*[select(failed, NAN, u) for u in x], maximum(fault, NO_INVERSE * failed)])

    def _inverse_step(self, wall: Wall, t: Node, x: Vector, z: Vector, foot: Foot, is_newton: Node) -> list[Node]:
        """Newton's method across the surface, where G bends most. Plain iteration, a contraction, backs it up."""
        direction, u_squared = alpha(self.equation, wall, t, foot), (foot.distance * (1 / WIDTH)) ** 2
        room = maximum(1 - u_squared, 0)
        common = abs(foot.distance) * room**3
        residual = [u - v + foot.distance * common * room * entry for u, v, entry in zip(x, z, direction, strict=True)]
        slope = select(is_newton, common * (2 * room - 8 * u_squared), 0)
        share = slope * dot(foot.normal, residual) / (1 + slope * dot(foot.normal, direction))
        return [r - share * entry for r, entry in zip(residual, direction, strict=True)]
