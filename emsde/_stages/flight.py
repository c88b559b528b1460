"""Writes the code for one ray that bounces off the walls, until it has covered its way or meets a stop."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from emsde._geometry.clearance import Clearance
from emsde._geometry.rays import Hit, Region
from emsde._graph.functions import any_of, are_finite, dot, select, select_each, sqrt
from emsde._graph.nodes import Node, Vector
from emsde._program.numbering import Faults
from emsde._stages.stage import Step
from emsde._stages.walls import Wall, add_push, direction_of_push

# A ray that grazes a curved wall may bounce without end. After this many bounces it stays where it is.
_MOST_BOUNCES = 1000


@dataclass(frozen=True)
class Course:
    """The walls, and the target in which a path stops."""

    step: Step
    walls: Sequence[Wall]
    target: Node
    clearances: Sequence[Clearance]

    @property
    def forbidden(self) -> Node:
        return any_of(wall.forbidden for wall in self.walls)

    @cached_property
    def region(self) -> Region:
        equation = self.step.equation
        has_noise = any(map(equation.row, equation.coordinates_in([self.forbidden, self.target])))
        return Region(self.forbidden | self.target, len(self.step.x), self.clearances, has_noise)


class Flight:
    """Variables that end with the ray's place and way, the multiple of the way that is left, and all pushes so far.

    A ray that meets the target ends just inside it, or with `stays_out` just outside. One also ends early inside a wall
    that appears around it, as a closing gate does.
    """

    def __init__(self, course: Course, start: Vector, way: Vector, pushed: Vector, stays_out: bool = False) -> None:
        self._course, self._step, code = course, course.step, course.step.code
        self.place, self.way, self.pushed = code.declare(start), code.declare(way), code.declare(pushed)
        self.left, running = code.declare([1, 1])
        with code.loop(running, _MOST_BOUNCES), code.when(running, rarely=True):
            hit = course.region.follow(code, self.place, self.way, self.left)
            slopes = code.let(hit.slopes)
            (is_stop,) = self._step.at([course.target], hit.beyond)
            (bounces,) = code.let([hit.is_hit & ~is_stop & (dot(slopes[1:], slopes[1:]) > 0) & bool(course.walls)])
            reached = select_each(bounces | (is_stop & stays_out), hit.before, hit.beyond)
            code.assign([*self.place, self.left], [*reached, self.left - hit.length])
            self._step.fail(hit.is_lost, Faults.RAYS, self.place[1:])
            with code.when(bounces):
                self._bounce(hit, slopes)
            code.assign([running], [bounces & (self.left > 0) & are_finite(self.place)])

    def _bounce(self, hit: Hit, slopes: Vector) -> None:
        """Adds to the way as much of the wall's direction as turns the approach into a retreat of the same speed."""
        step, walls, in_state = self._step, self._course.walls, slopes[1:]
        approach = dot(slopes, self.way)
        normal = [select(approach > 0, -slope, slope) / sqrt(dot(in_state, in_state)) for slope in in_state]
        along = step.code.let(direction_of_push(step, walls, hit.beyond, normal))
        (amount,) = step.code.let([-2 * approach / dot(in_state, along)])
        add_push(step, walls, hit.beyond, self.pushed, amount * self.left)
        step.code.assign(self.way[1:], [u + amount * entry for u, entry in zip(self.way[1:], along, strict=True)])
        step.fail(~(amount >= 0), Faults.WALLS, self.place[1:])
