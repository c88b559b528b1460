"""Writes the code that brings a path out of a wall of any shape, after a start, a jump or a gate has put it there.

Rays go out in a fan of directions, ever further, until some leave the walls. One more goes along the normal at the
nearest of those exits, which makes the push the shortest one for a flat face. A wall with `along` has only that ray.
"""

from itertools import product

import numpy as np

from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.rays import Region
from emsde._graph.functions import are_finite, dot, equal, select, select_each, sqrt, total
from emsde._graph.nodes import ONE, ZERO, Vector, apply, table
from emsde._program.numbering import Faults
from emsde._program.procedure import ALIVE
from emsde._stages.control import HALT
from emsde._stages.flight import Course
from emsde._stages.walls import add_push, direction_of_push
from emsde._types import Array

# The first rays have this length, relative to the state. Each round multiplies it by the second number.
_FIRST_LENGTH, _GROWTH, _ROUNDS = 1e-6, 16, 12
_MOST_COORDINATES_FOR_DIAGONALS = 4


def evict(course: Course, place: Vector, pushed: Vector) -> None:
    """The place is a time and the variables to move."""
    step, walls = course.step, course.walls
    if not walls:
        return
    code, equation, x = step.code, step.equation, place[1:]
    allowed = Region(~course.forbidden, len(x), course.clearances)
    # A flag that opens a gate is read by the wall too, but is not for the wall to change.
    used = [i for i in allowed.coordinates if equation.x[i] in equation.moving] or allowed.coordinates
    fan = _fan(len(used))
    with code.when(ALIVE & ~HALT & are_finite(x) & ~allowed.holds(place), rarely=True):
        first = _FIRST_LENGTH * (1 + total(abs(x[i]) for i in used))
        longest, turn, is_found, running = code.declare([first, 0, 0, 1])
        nearest, normal = code.declare(x), code.declare([0] * len(x))
        with code.loop(running, _ROUNDS * (len(fan) + 1)):
            spokes = {i: apply("take", turn, table(column)) for i, column in zip(used, fan.T, strict=True)}
            usual = [select(turn < len(fan), spokes.get(i, ZERO), entry) for i, entry in enumerate(normal)]
            way = code.let([ZERO, *direction_of_push(step, walls, place, usual)])
            hit = allowed.follow(code, place, way, longest)
            slopes = code.let(select(i in used, slope, 0) for i, slope in enumerate(hit.slopes[1:]))
            scale = select(dot(slopes, way[1:]) < 0, -1, 1) / sqrt(dot(slopes, slopes))
            best = [is_found, longest, *nearest, *normal]
            found = [ONE, hit.length, *hit.beyond[1:], *[finite_or(scale * slope, 0) for slope in slopes]]
            code.assign(best, select_each(hit.is_hit, found, best))
            ends_round = equal(turn, len(fan))
            later = [select(ends_round, 0, turn + 1), select(ends_round & ~is_found, _GROWTH * longest, longest)]
            code.assign([turn, longest, running], [*later, ~(ends_round & is_found)])
        add_push(step, walls, place, pushed, longest)
        code.assign(x, nearest)
        step.fail(~is_found, Faults.WALLS, x)


def _fan(size: int) -> Array:
    """Unit vectors along the axes, and in few dimensions along the diagonals."""
    if size > _MOST_COORDINATES_FOR_DIAGONALS:
        return np.vstack([np.eye(size), -np.eye(size)])
    ways = np.array([way for way in product((1.0, 0.0, -1.0), repeat=size) if any(way)])
    return ways / np.sqrt(np.square(ways).sum(axis=1, keepdims=True))
