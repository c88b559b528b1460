"""An SDE as graphs of the time and the state: dx = drift dt + the sum over j of columns[j] dW_j."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from emsde._graph.calculus import derivative, gradient
from emsde._graph.functions import any_of, select, total
from emsde._graph.nodes import NAN, TIME, ZERO, Node, Vector, state
from emsde._graph.traversal import FlatGraph, flatten, substitute, unflatten, walk

# The entries of a column of the diffusion that are not zero, by their rows in increasing order.
Column = Mapping[int, Node]


class Guard(NamedTuple):
    """A path fails where the condition holds, because a user's function raises there or returns nothing."""

    condition: Node
    reason: str


def unless_guarded(values: Iterable[Node], guards: Iterable[Guard]) -> list[Node]:
    """The values, or NaN where a guard's condition holds."""
    fails = any_of(guard.condition for guard in guards)
    return [select(fails, NAN, value) for value in values]


@dataclass(frozen=True, eq=False)
class Equation:
    """`columns` leaves out those of the `noise_dim` columns that are zero, so diagonal noise takes O(dim) room."""

    x: Vector
    drift: Vector
    columns: Mapping[int, Column]
    noise_dim: int
    guards: tuple[Guard, ...] = ()

    @staticmethod
    def from_columns(drift: Vector, columns: Sequence[Column], guards: tuple[Guard, ...] = ()) -> Equation:
        kept = [{i: entry for i, entry in column.items() if not entry.is_zero} for column in columns]
        used = {j: column for j, column in enumerate(kept) if column}
        return Equation(state(len(drift)), tuple(drift), used, len(columns), guards)

    @property
    def noise_entries(self) -> list[Node]:
        """The entries of the diffusion that are not zero."""
        return [entry for column in self.columns.values() for entry in column.values()]

    @property
    def coefficients(self) -> list[Node]:
        return [*self.drift, *self.noise_entries]

    @property
    def moving(self) -> list[Node]:
        """The coordinates that have a drift or a noise. Only events and walls change the others."""
        return [x for i, x in enumerate(self.x) if self.row(i) or not self.drift[i].is_zero]

    def full(self, column: Column) -> list[Node]:
        """The column with its zeros."""
        return [column.get(i, ZERO) for i in range(len(self.x))]

    def coordinates_in(self, roots: Iterable[Node]) -> list[int]:
        """The indices of the coordinates that the graphs depend on."""
        return [self._coordinates[node] for node in walk(roots) if node in self._coordinates]

    def along(self, roots: Vector, column: Column) -> list[Node]:
        """The derivatives of the roots as the state moves along the column."""
        return derivative(roots, {self.x[i]: column.get(i, ZERO) for i in self.coordinates_in(roots)})

    def row(self, i: int) -> Mapping[int, Node]:
        """The entries in row i of the diffusion that are not zero, by their columns."""
        return self._rows.get(i, {})

    def slopes_of(self, margin: Node) -> dict[int, Node]:
        """The partial derivatives that are not zero, by their coordinates."""
        used = sorted(self.coordinates_in([margin]))
        slopes = zip(used, gradient(margin, [self.x[i] for i in used]), strict=True)
        return {i: slope for i, slope in slopes if not slope.is_zero}

    def noise_of(self, margin: Node) -> dict[int, Node]:
        """The diffusion of a function of the state, by columns, without its zeros."""
        return self._noise_along(self.slopes_of(margin))

    def damped(self, kick: Vector) -> list[Node]:
        """How far a kick of the noise moves the state. An implicit scheme's equation takes some of it away."""
        return list(kick)

    def _noise_along(self, slopes: Column) -> dict[int, Node]:
        noise: dict[int, Node] = {}
        for i, slope in slopes.items():
            for j, entry in self.row(i).items():
                noise[j] = noise.get(j, ZERO) + slope * entry
        return {j: entry for j, entry in sorted(noise.items()) if not entry.is_zero}

    def variance_rate(self, margin: Node) -> Node:
        return total(entry**2 for entry in self.noise_of(margin).values())

    def way_of_noise(self, margin: Node) -> list[Node]:
        """How the state moves, on average, when noise moves a function of it by its variance rate."""
        return self.move_by(self.noise_of(margin))

    def move_by(self, dw: Mapping[int, Node]) -> list[Node]:
        """How far these increments of W move the state."""
        rows = map(self.row, range(len(self.x)))
        return self.damped([total(entry * dw.get(j, ZERO) for j, entry in row.items()) for row in rows])

    def with_noise_entries(self, entries: Vector) -> Equation:
        return _assemble(self.x, [*self.drift, *entries], self._pattern, self.noise_dim)

    def at(self, t: Node, x: Vector) -> Equation:
        """The equation in terms of another time and other variables."""
        if t is TIME and x is self.x:
            return self
        return _assemble(x, self.moved(self.coefficients, t, x), self._pattern, self.noise_dim)

    def moved(self, nodes: Vector, t: Node, x: Vector) -> list[Node]:
        """Graphs of this equation's time and state, evaluated at (t, x)."""
        return substitute(nodes, {TIME: t, **dict(zip(self.x, x, strict=True))})

    @cached_property
    def _coordinates(self) -> dict[Node, int]:
        return {coordinate: i for i, coordinate in enumerate(self.x)}

    @cached_property
    def _rows(self) -> dict[int, dict[int, Node]]:
        rows: dict[int, dict[int, Node]] = defaultdict(dict)
        for j, column in self.columns.items():
            for i, entry in column.items():
                rows[i][j] = entry
        return rows

    @property
    def _pattern(self) -> dict[int, list[int]]:
        return {j: list(column) for j, column in self.columns.items()}

    def __reduce__(self) -> tuple[object, ...]:
        graph = flatten([*self.coefficients, *[guard.condition for guard in self.guards]])
        return _restore, (len(self.x), graph, self._pattern, self.noise_dim, [guard.reason for guard in self.guards])


def _assemble(
    x: Vector, nodes: Vector, pattern: dict[int, list[int]], noise_dim: int, reasons: Sequence[str] = ()
) -> Equation:
    """`nodes` holds the drift, the entries of the diffusion in the given pattern, and the guards' conditions."""
    rest = iter(nodes[len(x) :])
    columns = {j: {i: next(rest) for i in rows} for j, rows in pattern.items()}
    return Equation(x, nodes[: len(x)], columns, noise_dim, tuple(map(Guard, rest, reasons)))


def _restore(dim: int, graph: FlatGraph, pattern: dict[int, list[int]], noise_dim: int, reasons: list[str]) -> Equation:
    return _assemble(state(dim), unflatten(graph), pattern, noise_dim, reasons)
