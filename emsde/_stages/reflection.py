"""The stage that keeps paths out of the far side of some walls, by the least push that does so.

The push makes up for what the least value of the wall's bridge is below 0, with the noise of the step's start. This is
exact for a flat wall and constant coefficients. At a corner or a curve, more pushes bring the end back inside.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from emsde._geometry.switches import steps_in
from emsde._graph.equation import Equation
from emsde._graph.functions import any_of, maximum, minimum, select, total
from emsde._graph.nodes import NAN, ONE, ZERO, Node, Vector
from emsde._program.numbering import Faults, Streams
from emsde._program.procedure import ALIVE, Stream
from emsde._schemes.traits import Traits
from emsde._stages.barrier import REMOTE, Barrier
from emsde._stages.control import HALT, STOP_TIME
from emsde._stages.stage import Slot, Stage, Step

PUSHED = "pushed"

_MOST_TURNS = 1000


class Wall(NamedTuple):
    """`along` is the direction of the push, and `owner` the place of the wall's condition in the user's list."""

    barrier: Barrier
    along: tuple[Node, ...]
    owner: int


@dataclass(frozen=True)
class Reflect(Stage):
    walls: tuple[Wall, ...]

    def traits(self, equation: Equation) -> Traits:
        graphs = [node for wall in self.walls for node in (wall.barrier.distance, *wall.along)]
        return Traits(
            order=1.0,
            discontinuities=("a wall or its push jumps",) if steps_in(graphs, equation.x) else (),
            conditions=tuple(wall.barrier.holds for wall in self.walls),
            influences=tuple(
                (x, wall.barrier.distance * along)
                for wall in self.walls
                for x, along in zip(equation.x, wall.along, strict=True)
            ),
            allows_stiff_steps=True,
            allows_weights=True,
        )

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [self._pushed, self._in_step]

    def streams(self, equation: Equation) -> Sequence[Stream]:
        return list(dict.fromkeys(self._streams))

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

    @property
    def _streams(self) -> list[Stream]:
        """Walls with the same noise see the same excursion, so they share their random numbers."""
        noises = [tuple(wall.barrier.noise.items()) for wall in self.walls]
        return [Stream("exponential", Streams.WALLS + noises.index(noise)) for noise in noises]

    def _push(self, step: Step, pushed: Vector) -> None:
        code = step.code
        end = step.end = code.declare(step.end)
        for wall, stream in zip(self.walls, self._streams, strict=True):
            barrier = replace(wall.barrier, equation=step.stepped)
            bridge = barrier.bridge([step.next, *end], step.h)._replace(a=maximum(barrier.distance, 0))
            with code.when(ALIVE & bridge.may_touch(REMOTE)):
                lowest = bridge.lowest(code.draw(stream) if barrier.noise else ZERO)
                _, *foot = barrier.landing(barrier.here, barrier.normal_way)
                _shift(step, wall, -lowest, [step.t + step.h / 2, *foot], end, pushed)

    def _bring_inside(self, step: Step, t: Node, x: Vector, pushed: Vector, may_move: Node) -> None:
        code, equation = step.code, step.equation
        distances = equation.moved([wall.barrier.distance for wall in self.walls], t, x)
        is_outside = any_of(distance < 0 for distance in distances)
        with code.when(may_move & is_outside):
            running, turn, slack = code.declare([1, 0, -1e-16 * minimum(*distances)])
            with code.loop(running, _MOST_TURNS):
                for wall, distance in zip(self.walls, distances, strict=True):
                    # Rounding, or the tip of a corner, keeps the state just outside, so each turn pushes further.
                    slopes = wall.barrier.at(wall.barrier.slopes[1:], [t, *x])
                    size = total(abs(u * slope) for u, slope in zip(x, slopes, strict=True))
                    beyond = turn * (1e-16 * size + slack)
                    _shift(step, wall, select(distance < 0, beyond - distance, 0), [t, *x], x, pushed)
                code.assign([running, turn, slack], [is_outside, turn + 1, 1.03 * slack])
            step.fail(running, Faults.WALLS, x)


def _shift(step: Step, wall: Wall, gap: Node, place: Vector, x: Vector, pushed: Vector) -> None:
    """Where the gap is positive, pushes the variables x that far from the wall, along its direction at the place."""
    along = wall.barrier.at(wall.along, place)
    steepness = wall.barrier.steepness([ZERO, *along], place)
    amount, is_stuck = gap / steepness, (gap > 0) & (steepness <= 0)
    moved = [select(gap > 0, u + amount * entry, u) for u, entry in zip(x, along, strict=True)]
    total_push = pushed[wall.owner] + select(gap > 0, amount, 0)
    step.code.assign(
        [*x, pushed[wall.owner], step.fault],
        [*[select(is_stuck, NAN, u) for u in moved], total_push, select(is_stuck, Faults.WALLS, step.fault)],
    )
