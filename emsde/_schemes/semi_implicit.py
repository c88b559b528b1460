"""The linearly implicit Euler scheme: (I - h J) (X' - X) = mu h + sigma dW, where J is the Jacobian of mu at X."""

from dataclasses import dataclass

from emsde._graph.calculus import require_derivatives
from emsde._graph.equation import Equation
from emsde._graph.functions import select, total
from emsde._graph.nodes import ZERO, Node, Vector
from emsde._program.procedure import Procedure
from emsde._schemes.scheme import FitContext, Move, Scheme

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

    _is_implicit = True

    def _fit(self, context: FitContext) -> Scheme:
        require_derivatives("SemiImplicit", "drift", context.dynamics.equation.drift)
        return self

    def _advance(self, code: Procedure, equation: Equation, move: Move, fault: Node) -> Vector:
        t, x, h, dw, _ = move
        slopes = [equation.slopes_of(entry) for entry in equation.drift]
        moved = iter(equation.moved([slope for row in slopes for slope in row.values()], t, x))
        matrix = [{j: -h * next(moved) for j in row} for row in slopes]
        for i, row in enumerate(matrix):
            row[i] = 1 + row.get(i, ZERO)
        here = equation.at(t, x)
        changes = [
            rate * h + total(entry * dw[j] for j, entry in here.row(i).items()) for i, rate in enumerate(here.drift)
        ]
        return [u + change for u, change in zip(x, _solve(matrix, changes), strict=True)]


def _solve(matrix: list[dict[int, Node]], values: list[Node]) -> list[Node]:
    """Gaussian elimination on sparse rows, in place.

    It does not pivot, so that a banded system stays banded. A pivot that happens to vanish is moved off zero instead.
    """
    for i, row in enumerate(matrix):
        while (k := min(row)) < i:
            factor = row.pop(k) / matrix[k][k]
            values[i] -= factor * values[k]
            for j, entry in matrix[k].items():
                if j != k:
                    row[j] = row.get(j, ZERO) - factor * entry
        if len(row) > 1:
            row[i] = select(abs(row[i]) < _LEAST_PIVOT, _LEAST_PIVOT, row[i])
    for i, row in reversed(list(enumerate(matrix))):
        values[i] = (values[i] - total(entry * values[j] for j, entry in row.items() if j != i)) / row[i]
    return values
