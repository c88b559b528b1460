"""Newton's method for a closest point, as graphs, and the base of the surfaces that need it."""

from functools import cached_property

from emsde._geometry.surfaces import Surface
from emsde._graph.calculus import gradient
from emsde._graph.elimination import back_substitute, eliminate, sparse_rows
from emsde._graph.functions import maximum
from emsde._graph.nodes import Node, Vector, state
from emsde._graph.traversal import substitute

NEWTON_STEPS = 100

Matrix = list[list[Node]]


class SearchedSurface(Surface):
    """A surface that is given by a smooth function f, and has no formula for the closest point."""

    _searches = True

    @property
    def _arguments(self) -> Vector:
        """The coordinates that f takes."""
        return state(self._dim)

    @cached_property
    def _derivatives(self) -> list[Node]:
        """f, its gradient, and the rows of its Hessian."""
        slope = gradient(self._nodes[0], self._arguments)
        return [self._nodes[0], *slope, *[entry for part in slope for entry in gradient(part, self._arguments)]]

    def _expand(self, point: Vector) -> tuple[Node, list[Node], Matrix]:
        """f with its gradient and Hessian at the point."""
        value, *rest = substitute(self._derivatives, dict(zip(self._arguments, point, strict=True)))
        slope, *hessian = [rest[k : k + len(point)] for k in range(0, len(rest), len(point))]
        return value, slope, hessian


def solve_downhill(matrix: Matrix, right: Vector) -> list[Node]:
    """Solves a symmetric system with its pivots made positive, so that a Newton step always goes downhill."""
    # Only the upper triangle is read, so the step does not compute the other.
    symmetric = [[matrix[min(i, j)][max(i, j)] for j in range(len(right))] for i in range(len(right))]
    rows = sparse_rows([*row, value] for row, value in zip(symmetric, right, strict=True))
    eliminate(rows, lambda pivot, _: maximum(abs(pivot), 1e-9))
    return back_substitute(rows)
