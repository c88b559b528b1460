"""Gaussian elimination on graphs. Rows leave out their zeros, so a banded system takes time linear in its size."""

from collections import defaultdict
from collections.abc import Callable, Iterable

from emsde._graph.functions import equal, select, total
from emsde._graph.nodes import ONE, ZERO, Node

# A row's entries by their columns. The columns beyond the matrix hold the right-hand sides.
Row = dict[int, Node]


def sparse_rows(rows: Iterable[Iterable[Node]]) -> list[Row]:
    return [{j: entry for j, entry in enumerate(row) if not entry.is_zero} for row in rows]


def eliminate(rows: list[Row], mend_pivot: Callable[[Node, bool], Node] | None = None) -> Node:
    """Makes the rows upper triangular, in place, and returns the sign of the swaps that were made.

    Each column's largest entry is swapped into place as its pivot. With `mend_pivot(pivot, is_coupled)` nothing is
    swapped, and that function gives the pivot to use. A pivot is coupled if its row has further unknowns.
    """
    sign, rows_using = ONE, defaultdict(set)
    for i, row in enumerate(rows):
        for j in row:
            rows_using[j].add(i)
    for k in range(len(rows)):
        below = sorted(i for i in rows_using[k] if i > k)
        if mend_pivot:
            rows[k][k] = mend_pivot(rows[k].get(k, ZERO), any(k < j < len(rows) for j in rows[k]))
        else:
            for i in below:
                sign = select(_swap_if_larger(rows, k, i), -sign, sign)
        pivot = rows[k].setdefault(k, ZERO)
        for i in below:
            lead = rows[i].pop(k)
            # If even the largest pivot is 0, the column is done, and the determinant must come out as 0.
            factor = lead * (1 / pivot) if mend_pivot else select(equal(pivot, 0), 0, lead / pivot)
            for j, entry in rows[k].items():
                if j > k:
                    rows[i][j] = rows[i].get(j, ZERO) - factor * entry
                    rows_using[j].add(i)
    return sign


def back_substitute(rows: list[Row], side: int = 0) -> list[Node]:
    """The solution of a triangular system for one of its right-hand sides, which share the pivots' reciprocals."""
    size = len(rows)
    solution = [ZERO] * size
    for k, row in reversed(list(enumerate(rows))):
        known = total(entry * solution[j] for j, entry in sorted(row.items()) if k < j < size)
        solution[k] = (row.get(size + side, ZERO) - known) * (1 / row[k])
    return solution


def _swap_if_larger(rows: list[Row], k: int, i: int) -> Node:
    """Swaps the rows k and i where row i has the larger entry in column k, and returns that condition."""
    swaps = abs(rows[i][k]) > abs(rows[k].get(k, ZERO))
    for j in sorted({*rows[k], *rows[i]}):
        upper, lower = rows[k].get(j, ZERO), rows[i].get(j, ZERO)
        rows[k][j], rows[i][j] = select(swaps, lower, upper), select(swaps, upper, lower)
    return swaps
