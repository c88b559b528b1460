"""Look-ups in arrays of numbers, at indices that depend on the time or the state.

A long array stays one leaf of the graph, so its length costs nothing to trace. A search among a modest number of edges
in the state becomes comparisons instead, because those keep the discontinuities in sight of `Adaptive` and `check`.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import cast

import numpy as np

from emsde._graph.functions import equal, select
from emsde._graph.nodes import NAN, ONE, TIME, ZERO, Node, Nodes, apply, constant, is_parameter, table, table_of
from emsde._graph.traversal import walk
from emsde._tracing.branches import Field, is_in_condition, note_field, require
from emsde._types import Array

_MOST_EDGES_AS_COMPARISONS = 512
_FEW_EDGES = 8
# A table of up to this many entries is written out as comparisons.
SHORT_TABLE = 32


def take(values: Array | Nodes, place: Node) -> Node:
    """The entry of a flat array, of numbers or of parameters, at a place that is known to lie within it."""
    return apply(
        "take", place, table_of(cast(list[Node], values.tolist())) if values.dtype == object else table(values)
    )


def is_a_table_of_parameters(entries: Array | Nodes) -> bool:
    """Whether a long array holds graphs of the parameters alone. A ray needs the numbers, so a condition has none."""
    if entries.dtype != object or entries.size <= SHORT_TABLE or is_in_condition():
        return False
    leaves = [node for node in walk(cast(Iterable[Node], entries.flat)) if node.op in ("variable", "call")]
    return bool(leaves) and all(map(is_parameter, leaves))


def interval_of(point: Node, knots: Array) -> Node:
    """The place of the last knot that is at most the point, or 0 if there is none."""
    return apply("search", point, table(knots))


def depends_on_state(nodes: Iterable[Node]) -> bool:
    return any(node.op == "variable" and node is not TIME and not is_parameter(node) for node in walk(nodes))


def sorted_place(edges: Array | Nodes, value: Node, side: str) -> Node:
    """What np.searchsorted gives."""
    # A ray has to watch every comparison of its condition, but only the present cell of a search.
    keeps_edges = depends_on_state([value]) and not is_in_condition()
    most = _MOST_EDGES_AS_COMPARISONS if keeps_edges else _FEW_EDGES
    if edges.dtype != object and len(edges) > most:
        # The search tests value >= knot, and value > edge is the same as value >= the next float after the edge.
        firsts = np.nextafter(edges.astype(float), np.inf) if side == "left" else edges
        return interval_of(value, np.concatenate([[-np.inf], firsts]))

    def place(low: int, high: int) -> Node:
        if low == high:
            return constant(low)
        middle = (low + high) // 2
        is_beyond = value > edges[middle] if side == "left" else value >= edges[middle]
        return select(is_beyond, place(middle + 1, high), place(low, middle))

    return place(0, len(edges))


def look_up(entries: Array | Nodes, indices: Sequence[Node]) -> Nodes:
    """entries[indices], with one index for each of the first axes. An index that is out of range gives NaN."""
    lengths, rest = entries.shape[: len(indices)], entries.shape[len(indices) :]
    columns = entries.reshape(math.prod(lengths), -1).T
    if len(indices) == 1 and (cases := _cases(indices[0])):
        return np.array([_by_cases(cases, column) for column in columns]).reshape(rest)
    place, is_valid = ZERO, ONE
    for index, length in zip(indices, lengths, strict=True):
        is_valid = is_valid & (index >= -length) & (index < length)
        place = place * length + select(index < 0, index + length, index)
    if entries.dtype != object and is_in_condition():
        for column in columns:
            note_field(Field(take(column, place), table(column), lengths, 0, tuple(indices), place))
    return np.array([within_range(is_valid, _entry(column, place)) for column in columns]).reshape(rest)


def within_range(is_valid: Node, value: Node) -> Node:
    """NaN where Python would raise. A condition would hide a NaN, so there a guard fails the path."""
    if not is_in_condition():
        return select(is_valid, value, NAN)
    require(is_valid, "reads an array or an interpolator outside its range; let a wall or a stop close that range")
    return is_valid & value if value.is_boolean else select(is_valid, value, NAN)


def _entry(column: Array | Nodes, place: Node) -> Node:
    if column.dtype == object and not is_a_table_of_parameters(column):
        nodes = cast(list[Node], column.tolist())
        return reduce(lambda rest, k: select(equal(place, k), nodes[k], rest), range(1, len(nodes)), nodes[0])
    value = take(column, place)
    return value > 0 if column.dtype == bool else value


def _cases(index: Node) -> list[Node]:
    """The nodes of an index that only selects among constants, with the index last. Other indices give []."""
    order = walk([index], lambda node: node.args[1:] if node.op == "select" else ())
    return order if all(node.op == "select" or node.is_constant for node in order) else []


def _by_cases(cases: list[Node], column: Array | Nodes) -> Node:
    values: dict[Node, Node] = {}
    for node in cases:
        if node.op == "select":
            values[node] = select(node.args[0], values[node.args[1]], values[node.args[2]])
        else:
            values[node] = constant(column[int(node.value)]) if -len(column) <= node.value < len(column) else NAN
    return values[cases[-1]]
