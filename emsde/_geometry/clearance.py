"""For a condition that reads a grid of data, how many cells a ray may pass over without a look at each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from emsde._geometry.conditions import simplified
from emsde._graph.intervals import Interval, enclose, interval
from emsde._graph.nodes import TIME, Node, Vector, apply, table, variables
from emsde._graph.operations import COMPARISONS
from emsde._graph.traversal import bind, dependents, substitute, walk
from emsde._tracing.branches import Field
from emsde._types import Array, Params

# Each is at most three times the one before, so that one pass of `_around` leads from each to the next.
_RADII = (1, 2, 3, 4, 6, 9, 13, 19, 28, 42, 64, 96, 144)


class Clearance(NamedTuple):
    """While the indices move by at most `cells`, neither they nor the field's value change any comparison."""

    field: Field
    cells: Node


def clearances_of(fields: Sequence[Field], conditions: Vector, span: Interval, params: Params) -> tuple[Clearance, ...]:
    values = variables("value of a field", len(fields))
    conditions = substitute(conditions, dict(zip([field.value for field in fields], values, strict=True)))
    # Where a fill value takes the place of a field's own, it cannot change anything.
    while fills := {node: own for node in walk(conditions) for own in _beside_a_fill(node, values)}:
        conditions = substitute(conditions, fills)
    return tuple(
        Clearance(field, apply("take", field.place, table(_radii(field, value, conditions, span, params))))
        for field, value in zip(fields, values, strict=True)
    )


def _beside_a_fill(node: Node, values: Vector) -> list[Node]:
    has_fill = node.op == "select" and any(arg.is_constant for arg in node.args[1:])
    return [arg for arg in node.args[1:] if arg in values] if has_fill else []


def _radii(field: Field, value: Node, conditions: Vector, span: Interval, params: Params) -> Array:
    low = high = np.frombuffer(field.entries.value).reshape(field.shape)
    for _ in range(field.degree):
        low, high = _around(low, 1, np.minimum), _around(high, 1, np.maximum)
    indices = variables("index of a field", len(field.shape))
    boxes = {index: interval(k, k) for index, k in zip(indices, np.indices(field.shape, sparse=True), strict=True)}
    boxes[value] = Interval(low, high)
    conditions = simplified(substitute(conditions, dict(zip(field.indices, indices, strict=True))))
    comparisons = [node for node in dependents(conditions, boxes) if node.op in COMPARISONS]
    # A cell has the side 1 or -1 of a comparison that is sure to hold or to fail there, and otherwise 0.
    sides = [truth.low + truth.high - 1 for truth in enclose(bind(comparisons, params), {**boxes, TIME: span})]
    mixed = [one for one in sides if np.ptp(one) or not one.all()] or [np.ones(1)]
    return np.min([_radii_of_one_side(np.broadcast_to(one, field.shape).astype(np.int8)) for one in mixed], axis=0)


def _radii_of_one_side(sides: np.ndarray) -> np.ndarray:
    """For each cell, the radius of a box around it that lies on one side, and within the grid."""
    sides, radii = np.pad(sides, 1), np.zeros(np.add(sides.shape, 2), np.uint8)
    for before, radius in zip((0, *_RADII), _RADII, strict=False):
        sides = _around(sides, radius - before, lambda a, b: a * (a == b))
        radii[sides != 0] = radius
    return radii[(slice(1, -1),) * sides.ndim]


def _around(values: np.ndarray, shift: int, join: Callable[[Array, Array], Array]) -> np.ndarray:
    """Joins each entry with those that lie `shift` cells away, along each axis in turn."""
    for axis, length in enumerate(values.shape):
        behind, ahead = (values.take(np.arange(length) + k, axis, mode="clip") for k in (-shift, shift))
        values = join(join(behind, values), ahead)
    return values
