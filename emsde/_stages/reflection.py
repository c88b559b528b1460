"""The stage that keeps paths out of the far side of some walls, by the least push that does so.

Within a step, the distance to a wall is a Brownian bridge of variance v from a to the free end b. Its least value is
(a + b - sqrt((b - a)^2 + 2 v E)) / 2, for a standard exponential E, and the push makes up for what that is below 0.
This is exact for a flat wall and constant coefficients. At a corner or a curve, more pushes bring the end back inside.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.jumps import is_step
from emsde._graph.calculus import gradient
from emsde._graph.equation import Equation
from emsde._graph.functions import any_of, dot, maximum, minimum, select, sqrt, total
from emsde._graph.nodes import NAN, ONE, Node, Vector
from emsde._graph.traversal import dependents
from emsde._program.numbering import Faults, Streams
from emsde._program.procedure import ALIVE, Stream
from emsde._schemes.traits import Traits
from emsde._stages.control import HALT, STOP_TIME
from emsde._stages.stage import Slot, Stage, Step

PUSHED = "pushed"

_MOST_TURNS = 1000
# A step whose chance of touching a wall is below exp(-_REMOTE) draws nothing.
_REMOTE = 18


class Wall(NamedTuple):
    """The distance is positive on the allowed side. `owner` is the place of the wall's condition in the user's list."""

    distance: Node
    along: tuple[Node, ...]
    owner: int


@dataclass(frozen=True)
class Reflect(Stage):
    walls: tuple[Wall, ...]

    def traits(self, equation: Equation) -> Traits:
        graphs = [node for wall in self.walls for node in (wall.distance, *wall.along)]
        has_jump = any(map(is_step, dependents(graphs, equation.x)))
        return Traits(
            order=1.0,
            discontinuities=("a wall or its push jumps",) if has_jump else (),
            influences=tuple(
                (x, wall.distance * along)
                for wall in self.walls
                for x, along in zip(equation.x, wall.along, strict=True)
            ),
            allows_stiff_steps=True,
            allows_weights=True,
        )

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [self._pushed, self._in_step]

    def streams(self, equation: Equation) -> Sequence[Stream]:
        return list(dict.fromkeys(self._streams(equation)))

    def faults(self) -> Mapping[int, str]:
        return {
            Faults.WALLS: "no push brings it back inside the walls; see that each `along` points to the allowed side"
        }

    def begin(self, step: Step) -> None:
        self._bring_inside(step, step.t, step.x, self._pushed.variables, ALIVE)

    def resume(self, step: Step) -> None:
        self._bring_inside(step, step.t, step.x, self._pushed.variables, ALIVE & ~HALT)

    def during(self, step: Step) -> None:
        step.code.assign(self._in_step.variables, [0] * self._in_step.size)
        self._push(step, self._in_step.variables)

    def after(self, step: Step) -> None:
        """A step that a stop cut short has taken only that share of its push."""
        (share,), pushed = step.unless_stopped([ONE], [(STOP_TIME - step.t) / step.h]), self._pushed.variables
        step.code.assign(pushed, [a + share * b for a, b in zip(pushed, self._in_step.variables, strict=True)])
        self._bring_inside(step, step.next, step.x, pushed, ALIVE)

    def at_save(self, step: Step) -> None:
        unused = step.code.declare([0] * self._pushed.size)
        self._push(step, unused)
        self._bring_inside(step, step.next, step.end, unused, ALIVE)

    @property
    def _pushed(self) -> Slot:
        return Slot(PUSHED, 1 + self.walls[-1].owner)

    @property
    def _in_step(self) -> Slot:
        return Slot("pushes of the step", self._pushed.size)

    def _streams(self, equation: Equation) -> list[Stream]:
        """Walls with the same noise see the same excursion, so they share their random numbers."""
        noises = [tuple(equation.noise_of(wall.distance).items()) for wall in self.walls]
        return [Stream("exponential", Streams.WALLS + noises.index(noise)) for noise in noises]

    def _push(self, step: Step, pushed: Vector) -> None:
        code, equation = step.code, step.equation
        end = step.end = code.declare(step.end)
        for wall, stream in zip(self.walls, self._streams(equation), strict=True):
            variance = step.h * equation.variance_rate(wall.distance)
            a, b = maximum(wall.distance, 0), step.at_next([wall.distance], end)[0]
            with code.when(ALIVE & ((b < 0) | (a * b < variance * (_REMOTE / 2)))):
                travel = abs(b - a) if variance.is_zero else sqrt((b - a) ** 2 + 2 * variance * code.draw(stream))
                slopes = gradient(wall.distance, step.x)
                foot = [
                    u - finite_or(wall.distance * slope / dot(slopes, slopes), 0)
                    for u, slope in zip(step.x, slopes, strict=True)
                ]
                _shift(step, wall, (travel - a - b) / 2, step.t + step.h / 2, foot, end, pushed)

    def _bring_inside(self, step: Step, t: Node, x: Vector, pushed: Vector, may_move: Node) -> None:
        code, equation = step.code, step.equation
        distances = equation.moved([wall.distance for wall in self.walls], t, x)
        is_outside = any_of(distance < 0 for distance in distances)
        with code.when(may_move & is_outside):
            running, turn, slack = code.declare([1, 0, -1e-16 * minimum(*distances)])
            with code.loop(running, _MOST_TURNS):
                for wall, distance in zip(self.walls, distances, strict=True):
                    # Rounding, or the tip of a corner, keeps the state just outside, so each turn pushes further.
                    size = total(abs(u * slope) for u, slope in zip(x, gradient(distance, x), strict=True))
                    beyond = turn * (1e-16 * size + slack)
                    _shift(step, wall, select(distance < 0, beyond - distance, 0), t, x, x, pushed)
                code.assign([running, turn, slack], [is_outside, turn + 1, 1.03 * slack])
            with code.when(running):
                code.assign([*x, step.fault], [*[NAN] * len(x), Faults.WALLS])


def _shift(step: Step, wall: Wall, gap: Node, t: Node, point: Vector, x: Vector, pushed: Vector) -> None:
    """Where the gap is positive, pushes the variables x that far from the wall, along its direction at (t, point)."""
    slopes = gradient(wall.distance, step.x)
    steepness, *along = step.equation.moved([dot(slopes, wall.along), *wall.along], t, point)
    amount, is_stuck = gap / steepness, (gap > 0) & (steepness <= 0)
    moved = [select(gap > 0, u + amount * entry, u) for u, entry in zip(x, along, strict=True)]
    total_push = pushed[wall.owner] + select(gap > 0, amount, 0)
    step.code.assign(
        [*x, pushed[wall.owner], step.fault],
        [*[select(is_stuck, NAN, u) for u in moved], total_push, select(is_stuck, Faults.WALLS, step.fault)],
    )
