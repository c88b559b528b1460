"""The linear algebra of Newton's method for a closest point, as graphs."""

from emsde._graph.calculus import gradient
from emsde._graph.functions import dot, maximum
from emsde._graph.nodes import ZERO, Node, Vector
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
    """Gaussian elimination on a symmetric matrix. Pivots are made positive, so Newton always goes downhill."""
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    size = len(rows)
    inverses = []
    for k in range(size):
        inverses.append(1 / maximum(abs(rows[k][k]), 1e-9))
        for i in range(k + 1, size):
            factor = rows[k][i] * inverses[k]
            rows[i][i:] = [rows[i][j] - factor * rows[k][j] for j in range(i, size + 1)]
    solution = [ZERO] * size
    for k in reversed(range(size)):
        solution[k] = (rows[k][size] - dot(rows[k][k + 1 : size], solution[k + 1 :])) * inverses[k]
    return solution
