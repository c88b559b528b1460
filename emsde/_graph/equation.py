"""An SDE as graphs of the time and the state: dx = drift dt + the sum over j of columns[j] dW_j."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from emsde._graph.nodes import TIME, Node, Vector, state
from emsde._graph.traversal import FlatGraph, flatten, substitute, unflatten


@dataclass(frozen=True, eq=False)
class Equation:
    """`columns` leaves out those of the `noise_dim` columns that are zero."""

    x: Vector
    drift: Vector
    columns: Mapping[int, Vector]
    noise_dim: int

    @staticmethod
    def from_columns(drift: Vector, columns: list[Vector]) -> Equation:
        used = {j: tuple(column) for j, column in enumerate(columns) if not all(entry.is_zero for entry in column)}
        return Equation(state(len(drift)), tuple(drift), used, len(columns))

    @property
    def noise_entries(self) -> list[Node]:
        return [entry for column in self.columns.values() for entry in column]

    @property
    def coefficients(self) -> list[Node]:
        """The drift, and then the diffusion column by column."""
        return [*self.drift, *self.noise_entries]

    def at(self, t: Node, x: Vector) -> Equation:
        """The same equation in terms of another time and other variables."""
        return _assemble(x, self.moved(self.coefficients, t, x), tuple(self.columns), self.noise_dim)

    def moved(self, nodes: Vector, t: Node, x: Vector) -> list[Node]:
        """Graphs of this equation's time and state, evaluated at (t, x)."""
        return substitute(nodes, {TIME: t, **dict(zip(self.x, x, strict=True))})

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (len(self.x), flatten(self.coefficients), tuple(self.columns), self.noise_dim)


def _assemble(x: Vector, coefficients: Vector, used: tuple[int, ...], noise_dim: int) -> Equation:
    drift, *columns = [coefficients[k : k + len(x)] for k in range(0, len(coefficients), len(x))]
    return Equation(x, drift, dict(zip(used, columns, strict=True)), noise_dim)


def _restore(dim: int, graph: FlatGraph, used: tuple[int, ...], noise_dim: int) -> Equation:
    return _assemble(state(dim), unflatten(graph), used, noise_dim)
