"""The linearly implicit Euler scheme: (I - h J) (X' - X) = mu h + sigma dW, where J is the Jacobian of mu at X."""

from dataclasses import dataclass, replace

from emsde._graph.calculus import require_derivatives
from emsde._graph.elimination import back_substitute, eliminate
from emsde._graph.equation import Equation
from emsde._graph.functions import select, total
from emsde._graph.nodes import ZERO, Node, Vector
from emsde._program.procedure import Procedure
from emsde._schemes.fitted import EXPLICIT, FitContext, FittedScheme, Move
from emsde._schemes.scheme import Scheme

_LEAST_PIVOT = 1e-8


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
        return _Damped(traits=replace(EXPLICIT, allows_stiff_steps=True), has_eulers_limit=False)


@dataclass(frozen=True)
class _Damped(FittedScheme):
    def advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        t, x, h, dw, _ = move
        slopes = [equation.slopes_of(entry) for entry in equation.drift]
        moved = iter(equation.moved([slope for row in slopes for slope in row.values()], t, x))
        matrix = [{j: -h * next(moved) for j in row} for row in slopes]
        for i, row in enumerate(matrix):
            row[i] = 1 + row.get(i, ZERO)
        here = equation.at(t, x)
        for i, (row, rate) in enumerate(zip(matrix, here.drift, strict=True)):
            row[len(x)] = rate * h + total(entry * dw[j] for j, entry in here.row(i).items())
        eliminate(matrix, _off_zero)
        return [u + change for u, change in zip(x, back_substitute(matrix), strict=True)]


def _off_zero(pivot: Node, is_coupled: bool) -> Node:
    """Swapping rows would fill a banded system, so a pivot that vanishes by chance is moved off zero instead."""
    return select(abs(pivot) < _LEAST_PIVOT, _LEAST_PIVOT, pivot) if is_coupled else pivot
