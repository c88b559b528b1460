"""The noise terms of Platen's explicit scheme of weak order 2 (Kloeden and Platen, section 15.1).

Each column s_j of the diffusion is evaluated at x + mu h +- s_j sqrt(h), and at x +- s_r sqrt(h) for each other column
that moves a coordinate which it depends on. Differences stand in for derivatives, so a kink or a square root is safe.
"""

from collections.abc import Callable, Mapping

from emsde._graph.equation import Equation
from emsde._graph.functions import sqrt
from emsde._graph.nodes import TIME, ZERO, Node, Vector
from emsde._graph.traversal import substitute
from emsde._schemes.fitted import Move

# For two columns r and j, what stands in for twice their Levy area.
Areas = Callable[[int, int], Node]


def noise_terms(equation: Equation, start: Mapping[Node, Node], move: Move, drift: Vector, area: Areas) -> list[Node]:
    """What the noise adds to the state. `start` gives the values of any variables besides the time and the state."""
    t, x, h, dw, _ = move
    root = sqrt(h)
    used = {j: equation.coordinates_in(column.values()) for j, column in equation.columns.items()}

    def column_at(j: int, time: Node, shift: Callable[[int], Node]) -> dict[int, Node]:
        point = {TIME: time, **start, **{equation.x[i]: x[i] + shift(i) for i in used[j]}}
        return dict(zip(equation.columns[j], substitute(list(equation.columns[j].values()), point), strict=True))

    columns = {j: column_at(j, t, lambda i: ZERO) for j in equation.columns}
    result = [ZERO] * len(x)

    def add_pair(j: int, r: int, time: Node, mean: Callable[[int], Node], iterated: Node) -> None:
        up = column_at(j, time, lambda i: mean(i) + root * columns[r].get(i, ZERO))
        down = column_at(j, time, lambda i: mean(i) - root * columns[r].get(i, ZERO))
        for i, entry in columns[j].items():
            bend, slope = (up[i] - entry) + (down[i] - entry), up[i] - down[i]
            result[i] += bend * (dw[j] / 4) + slope * (iterated * (0.25 / root))

    for j, column in columns.items():
        for i, entry in column.items():
            result[i] += entry * dw[j]
        add_pair(j, j, t + h, lambda i: drift[i] * h, dw[j] ** 2 - h)
        for r in sorted({r for i in used[j] for r in equation.row(i)} - {j}):
            add_pair(j, r, t, lambda i: ZERO, dw[j] * dw[r] + area(r, j))
    return result
