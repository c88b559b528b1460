"""The linearly implicit Euler scheme: (I - h J) (X' - X) = mu h + sigma dW, where J is the Jacobian of mu at X.

The scheme has order 1 with any matrix in the place of J. So where the true one would do harm, a safer one is taken.
"""

import operator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

from emsde._geometry.jump_sizes import finite_or, may_be_undefined
from emsde._graph.calculus import require_derivatives
from emsde._graph.elimination import Row, back_substitute, eliminate
from emsde._graph.equation import Equation
from emsde._graph.functions import maximum, select, total
from emsde._graph.intervals import enclose
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Vector
from emsde._graph.traversal import depends
from emsde._program.procedure import Procedure
from emsde._schemes.fitted import EXPLICIT, FitContext, FittedScheme, Move
from emsde._schemes.scheme import Scheme

_LEAST_PIVOT = 1e-8
# A motion that grows at the rate k is multiplied by 1 / (1 - h k), which has a pole, and beyond it the wrong sign. So
# that divisor is kept above this.
_LEAST_DIVISOR = 0.5


@dataclass(frozen=True)
class SemiImplicit(Scheme):
    """For a stiff drift. Its steps are stable at any length where the drift pulls paths together.

    The Jacobian is exact, and is that of the drift's smooth part: each switch stays on the side that it is on. A call
    that uses it raises `ValueError` if the drift is a black box.

    Example:
        >>> stiff = emsde.Model(lambda t, x: -999 * x, 0)
        >>> emsde.simulate(stiff, 1, 1, steps=1, scheme=emsde.SemiImplicit()).final.round(12)
        array([[0.001]])
    """

    def _fit(self, context: FitContext) -> FittedScheme:
        require_derivatives("SemiImplicit", "drift", context.dynamics.equation.drift)
        return _Implicit(traits=replace(EXPLICIT, allows_stiff_steps=True), stability="implicit")


@dataclass(frozen=True)
class _Implicit(FittedScheme):
    def advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        t, x, h, dw, _ = move
        kick = [
            rate * h + total(entry * dw[j] for j, entry in equation.row(i).items())
            for i, rate in enumerate(equation.drift)
        ]
        changes = equation.moved(self.as_stepped(equation, h).damped(kick), t, x)
        return [u + change for u, change in zip(x, changes, strict=True)]

    def as_stepped(self, equation: Equation, h: Node) -> Equation:
        return _DampedEquation(equation.x, equation.drift, equation.columns, equation.noise_dim, h=h)


@dataclass(frozen=True, eq=False)
class _DampedEquation(Equation):
    """The equation whose noise is that of a step of length h: (I - h J)^-1 sigma."""

    h: Node = field(kw_only=True)

    def damped(self, kick: Vector) -> list[Node]:
        return _solution(self._matrix, kick)

    def noise_of(self, margin: Node) -> dict[int, Node]:
        """One solution with the transposed matrix serves all the columns."""
        if not super().noise_of(margin):
            return {}
        transposed: list[Row] = [{} for _ in self.x]
        for i, row in enumerate(self._matrix):
            for j, entry in row.items():
                transposed[j][i] = entry
        return self._noise_along(dict(enumerate(_solution(transposed, self.full(self.slopes_of(margin))))))

    @cached_property
    def _matrix(self) -> list[Row]:
        """I - h J. An infinite slope, as of a square root at 0, would hold the path still, so it counts as 0."""
        slopes = [self.slopes_of(entry) for entry in self.drift]
        matrix = [{j: -self.h * self._if_finite(slope) for j, slope in row.items()} for row in slopes]
        for i, row in enumerate(matrix):
            row[i] = 1 + row.get(i, ZERO)
        bounds = enclose([row.get(i, ZERO) for i, row in enumerate(slopes)], {})
        if growing := [i for i, bound in enumerate(bounds) if not bound.high <= 0]:
            is_unstable = _is_unstable(matrix)
            for i in growing:
                entry = matrix[i][i]
                matrix[i][i] = select(is_unstable if len(matrix[i]) > 1 else ONE, maximum(entry, _LEAST_DIVISOR), entry)
        return matrix

    def _if_finite(self, slope: Node) -> Node:
        return finite_or(slope, 0) if depends([slope], self.x) and may_be_undefined([slope], [TIME, *self.x]) else slope


def _is_unstable(matrix: list[Row]) -> Node:
    """If all of J's motions decay, I - h J has a determinant above 1 and a mean diagonal above 1."""
    rows = [dict(row) for row in matrix]
    eliminate(rows, _off_zero)
    determinant = reduce(operator.mul, [row[i] for i, row in enumerate(rows)])
    return (determinant < _LEAST_DIVISOR) | (total(row[i] for i, row in enumerate(matrix)) < len(matrix))


def _solution(matrix: list[Row], right: Vector) -> list[Node]:
    rows = [row | {len(matrix): value} for row, value in zip(matrix, right, strict=True)]
    eliminate(rows, _off_zero)
    return back_substitute(rows)


def _off_zero(pivot: Node, is_coupled: bool) -> Node:
    """Swapping rows would fill a banded system, so a pivot that vanishes by chance is moved off zero instead."""
    return select(abs(pivot) < _LEAST_PIVOT, _LEAST_PIVOT, pivot) if is_coupled else pivot
