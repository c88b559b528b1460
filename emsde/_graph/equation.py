"""An SDE as graphs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from emsde._graph.nodes import TIME, Node, Vector, is_zero, state
from emsde._graph.traversal import substitute


@dataclass(frozen=True, eq=False)
class Equation:
    """dx = drift dt + the sum over j of columns[j] dW_j. Columns that are zero are left out."""

    x: Vector
    drift: Vector
    columns: Mapping[int, Vector]

    @staticmethod
    def from_entries(dim: int, entries: Vector) -> Equation:
        """`entries` holds the drift, then the diffusion column by column."""
        drift, *columns = [tuple(entries[k : k + dim]) for k in range(0, len(entries), dim)]
        return Equation(
            state(dim), drift, {j: column for j, column in enumerate(columns) if not all(map(is_zero, column))}
        )

    @property
    def noise_entries(self) -> list[Node]:
        return [entry for column in self.columns.values() for entry in column]

    def at(self, t: Node, x: Vector) -> Equation:
        """The same equation about another time and other variables."""
        dim = len(x)
        entries = self.moved([*self.drift, *self.noise_entries], t, x)
        return Equation(x, entries[:dim], {j: entries[k * dim : (k + 1) * dim] for k, j in enumerate(self.columns, 1)})

    def moved(self, nodes: Vector, t: Node, x: Vector) -> list[Node]:
        return substitute(nodes, {TIME: t, **dict(zip(self.x, x, strict=True))})
