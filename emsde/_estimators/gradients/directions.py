"""Reads `wrt`: the numbers to differentiate in, and the shapes in which the derivatives are returned."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from emsde._estimators.estimate import shaped
from emsde._graph.nodes import Node, parameter, state
from emsde._messages import brief
from emsde._problem.problem import Problem
from emsde._tracing.arguments import entry_names
from emsde._types import Array, Floats

START = "x0"

_MOST_DIRECTIONS = 2048


class Direction(NamedTuple):
    """One entry of a parameter, or one coordinate of the start."""

    name: str
    place: tuple[int, ...]
    seed: Node


def size_of(direction: Direction, problem: Problem) -> float:
    """The size of the number that the direction moves."""
    if direction.name == START:
        return float(np.abs(problem.x0[:, direction.place[0]]).max())
    return abs(float(np.asarray(problem.arguments.values[direction.name])[direction.place]))


class Wrt(NamedTuple):
    shapes: Mapping[str, tuple[int, ...]]
    directions: Sequence[Direction]

    def by_name(self, rows: Array, value_shape: tuple[int, ...]) -> dict[str, Floats]:
        """`rows` has a row for each direction, and a column for each entry of the value."""
        owners = np.array([direction.name for direction in self.directions])
        return {
            name: shaped(rows[owners == name].T.ravel(), value_shape + shape) for name, shape in self.shapes.items()
        }


def read_wrt(wrt: object, problem: Problem, x0: object) -> Wrt:
    names = [wrt] if isinstance(wrt, str) else wrt
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise TypeError(f'wrt must be a list of names, as in wrt=["b", "x0"], but is {brief(wrt)}')
    values, dim = problem.arguments.values, problem.dynamics.dim
    shapes: dict[str, tuple[int, ...]] = {}
    directions = []
    for name in dict.fromkeys(names):
        if name == START and name in values:
            raise ValueError('wrt="x0" means the start, but a parameter has that name too; rename the parameter')
        if name == START:
            shapes[name] = () if dim == 1 and np.isscalar(x0) else (dim,)
            directions += [Direction(name, (i,), coordinate) for i, coordinate in enumerate(state(dim))]
            continue
        if name not in values:
            raise ValueError(f"wrt has the unknown name {name!r}; it can take {[*values, START]}")
        if problem.arguments.kind(name) not in "iuf":
            raise TypeError(f"params[{name!r}] is {brief(values[name])}, which has no derivative; wrt needs numbers")
        if not np.isfinite(values[name]).all():
            raise ValueError(f"params[{name!r}] is infinite, so it has no derivative")
        shapes[name] = shape = np.shape(values[name])
        entries = zip(np.ndindex(shape), entry_names(name, shape), strict=True)
        directions += [Direction(name, place, parameter(entry)) for place, entry in entries]
    if len(directions) > _MOST_DIRECTIONS:
        raise ValueError(
            f"wrt has {len(directions):,} numbers, beyond the limit of {_MOST_DIRECTIONS}; split it over several calls"
        )
    return Wrt(shapes, directions)
