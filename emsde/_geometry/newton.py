"""The linear algebra of Newton's method for a closest point, as graphs."""

from emsde._graph.calculus import gradient
from emsde._graph.elimination import back_substitute, eliminate, sparse_rows
from emsde._graph.functions import maximum
from emsde._graph.nodes import Node, Vector
from emsde._graph.traversal import substitute

NEWTON_STEPS = 100

Matrix = list[list[Node]]


def with_two_derivatives(f: Node, x: Vector) -> list[Node]:
    """f, its gradient, and the rows of its Hessian."""
    slope = gradient(f, x)
    return [f, *slope, *[entry for part in slope for entry in gradient(part, x)]]


def expanded(derivatives: Vector, x: Vector, point: Vector) -> tuple[Node, list[Node], Matrix]:
    """The result of `with_two_derivatives` at another point."""
    value, *rest = substitute(derivatives, dict(zip(x, point, strict=True)))
    slope, *hessian = [rest[k : k + len(x)] for k in range(0, len(rest), len(x))]
    return value, slope, hessian


def solve_downhill(matrix: Matrix, right: Vector) -> list[Node]:
    """Solves a symmetric system with its pivots made positive, so that a Newton step always goes downhill."""
    # Only the upper triangle is read, so the step does not compute the other.
    symmetric = [[matrix[min(i, j)][max(i, j)] for j in range(len(right))] for i in range(len(right))]
    rows = sparse_rows([*row, value] for row, value in zip(symmetric, right, strict=True))
    eliminate(rows, lambda pivot, _: maximum(abs(pivot), 1e-9))
    return back_substitute(rows)
