"""The stage for walls and stops of any shape. The step's chord flies like a billiard ball, and bounces off the walls.

That keeps a uniform density uniform at any step, and no path passes through a wall. At a flat wall, the end has the
exact law for Brownian motion.

A chord alone would miss the paths that touch a stop and come back. So two more rays leave its middle, along plus and
minus `_DETOUR` times the Brownian bridge's own offset there. With that factor, the free ends of the steps that stop lie
on a flat boundary on average, whichever way it faces. This removes the bias of order sqrt(h), as Gobet and Menozzi's
shift of the boundary does, but needs no distance and no normal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from emsde._geometry.clearance import Clearance
from emsde._geometry.rays import MOST_EDGES
from emsde._graph.equation import Equation
from emsde._graph.functions import any_of, are_finite, equal, maximum, minimum, select, select_each, sqrt
from emsde._graph.nodes import TIME, ZERO, Node, Vector
from emsde._graph.traversal import depends, is_opaque
from emsde._program.numbering import Faults
from emsde._program.procedure import ALIVE, Stream
from emsde._schemes.fitted import Increments
from emsde._schemes.traits import Traits
from emsde._stages.barrier import signed_barriers
from emsde._stages.control import HALT, STOP_TIME
from emsde._stages.crossing import first_true
from emsde._stages.eviction import evict
from emsde._stages.flight import Course, Flight
from emsde._stages.stage import Passage, Slot, Stage, Step
from emsde._stages.walls import NO_WAY_BACK, PUSHED, Wall

# This solves E[the free end of the step that stops] = 0 for a walk from afar. The tests solve that equation again.
_DETOUR = 1.4439


@dataclass(frozen=True)
class Billiard(Stage):
    walls: tuple[Wall, ...]
    conditions: tuple[Node, ...]
    clearances: tuple[Clearance, ...]

    @property
    def stops(self) -> bool:
        return bool(self.conditions)

    def traits(self, equation: Equation) -> Traits:
        """Around the corner of a square obstacle a mean varies as r^(2/3), which limits the order to 2/3."""
        pushes = [
            (x, wall.forbidden)
            for wall in self.walls
            for i, x in enumerate(equation.x)
            if (not wall.along[i].is_zero if wall.along else depends([wall.forbidden], [x]))
        ]
        return Traits(
            order=2 / 3,
            discontinuities=("a wall or a stop has corners, or comes from data",),
            conditions=(*[wall.forbidden for wall in self.walls], *self.conditions),
            openings=(*_openings(equation, [self._forbidden], 1), *_openings(equation, self._windows(equation), -1)),
            influences=(*pushes, *[(TIME, condition) for condition in self.conditions]),
            allows_stiff_steps=True,
        )

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [self._pushed]

    def faults(self) -> Mapping[int, str]:
        too_long = f"one step crosses over {MOST_EDGES:,} cells or edges of a wall or a stop; take more steps"
        return {Faults.WALLS: NO_WAY_BACK, Faults.RAYS: too_long}

    def begin(self, step: Step) -> None:
        self.resume(step)
        if self.conditions:
            step.code.assign([HALT, STOP_TIME], [first_true(self.conditions), step.t])

    def resume(self, step: Step) -> None:
        evict(self._course(step), [step.t, *step.x], self._pushed.variables)

    def during(self, step: Step) -> None:
        if self.conditions:
            self._move_or_stop(step)
        else:
            self._move(step, self._pushed.variables)

    def after(self, step: Step) -> None:
        """A gate may have closed on the path."""
        evict(self._course(step), [step.next, *step.x], self._pushed.variables)

    def at_save(self, step: Step) -> None:
        unused = step.code.declare([0] * len(self.walls))
        self._move(step, unused)
        evict(self._course(step), [step.next, *step.end], unused)

    @property
    def _pushed(self) -> Slot:
        return Slot(PUSHED, len(self.walls))

    @property
    def _forbidden(self) -> Node:
        return any_of(wall.forbidden for wall in self.walls)

    @property
    def _traced(self) -> list[Node]:
        """The conditions that rays can follow. Black boxes are tested only at grid times."""
        return [ZERO if is_opaque([condition]) else condition for condition in self.conditions]

    def _course(self, step: Step) -> Course:
        return Course(step, self.walls, any_of(self._traced), self.clearances)

    def _windows(self, equation: Equation) -> list[Node]:
        """A stop's strip across one coordinate is met however thin it is. Only in more is it a small target."""
        return [one for one in self.conditions if len(equation.coordinates_in([one])) > 1]

    def _move(self, step: Step, pushed: Vector) -> None:
        """Sends the chord off the walls. If it meets a stop, as it may on the way to a save, it ends just short."""
        code, course, start = step.code, self._course(step), [step.t, *step.x]
        end = step.end = code.declare(step.end)
        chord = code.let([step.h, *[b - a for a, b in zip(step.x, end, strict=True)]])
        with code.when(ALIVE & are_finite(end) & course.region.may_meet(start, chord)):
            flight = Flight(course, start, chord, pushed, stays_out=True)
            code.assign([*end, *pushed], [*flight.place[1:], *flight.pushed])

    def _move_or_stop(self, step: Step) -> None:
        code, course, start = step.code, self._course(step), [step.t, *step.x]
        end = step.end = code.declare(step.end)
        half = code.let([step.h / 2, *[(b - a) / 2 for a, b in zip(step.x, end, strict=True)]])
        columns = sorted({j for i in course.region.coordinates for j in step.equation.row(i)})
        offset = {j: code.draw(Stream("midpoint", j)) * (_DETOUR / 2 * sqrt(step.h)) for j in columns}
        detour = code.let([ZERO, *step.stepped.move_by(offset)])
        middle = [a + b for a, b in zip(start, half, strict=True)]
        rays = [(start, [2 * u for u in half]), (middle, detour), (middle, [-u for u in detour])]
        code.assign([HALT, STOP_TIME], [0, step.next])
        if step.used:
            code.assign(step.used, step.dw.values())
        with code.when(ALIVE & are_finite(end) & any_of(course.region.may_meet(*ray) for ray in rays)):
            place = self._fly_legs(course, half, detour, offset)
            (index,) = code.let([first_true(step.at(self._traced, place))])
            code.assign(
                [HALT, STOP_TIME, *end], [index, select(index, minimum(place[0], step.next), step.next), *place[1:]]
            )
        code.assign([HALT], [select(HALT, HALT, ALIVE * first_true(step.at_next(self.conditions, end)))])
        with code.when(HALT):
            step.announce_stop()
        step.passage = Passage(select(HALT, 0, 1), select(HALT, STOP_TIME - step.t, 0))

    def _fly_legs(self, course: Course, half: Vector, detour: Vector, offset: Increments) -> Vector:
        """Flies the chord's first half, the two detours and its second half, and returns the place where that ends.

        `offset` holds the increments of W that make up a detour.
        """
        step, code, pushed = course.step, course.step.code, self._pushed.variables
        place, onward = code.declare([step.t, *step.x]), code.declare(half)
        leg, running = code.declare([0, 1])
        with code.loop(running, 4):
            (sign,) = code.let([equal(leg, 1) - equal(leg, 2)])
            flight = Flight(course, place, select_each(sign, [sign * u for u in detour], onward), pushed)
            (has_stopped,), flown = code.let(step.at([course.target], flight.place)), 1 - flight.left
            # A detour that meets no stop leaves no trace.
            with code.when(equal(sign, 0) | has_stopped):
                code.assign([*place, *onward, *pushed], [*flight.place, *flight.way, *flight.pushed])
            if step.used:
                share = select(sign, 0.5, (flown + (leg > 0)) / 2)
                code.assign(step.used, [share * dw + sign * flown * offset.get(j, ZERO) for j, dw in step.dw.items()])
            goes_on = ~course.region.holds(place) & are_finite(place) & (leg < 3)
            code.assign([leg, running], [leg + (1 if offset else 3), goes_on])
        return place


def _openings(equation: Equation, conditions: Vector, sign: int) -> list[Node]:
    """For each pair of facing barriers, the variance rate over the squared width between them.

    With the sign 1 the widths are those of the set's gaps, and with -1 those of the set itself.
    """
    rates = []
    for one, other in combinations(signed_barriers(equation, conditions), 2):
        if one.noise and all((a + b).is_zero for a, b in zip(one.slopes, other.slopes, strict=True)):
            width = sign * (one.distance + other.distance)
            rates.append(select(width > 1e-9 * abs(one.distance), one.variance_rate / width**2, 0))
    return [maximum(*rates)] if rates else []
