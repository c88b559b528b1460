"""The stage that carries the chance of not having stopped as a weight, where `Stop` would toss a coin.

In each step, the weight loses the chance that the bridge touches a barrier. That part is paid the payoff at the moment
and place where it is expected to touch. A path's value is then continuous in the noise and in the parameters, and its
variance is lower. A path ends when its weight is gone, or when it loses a roulette: a negligible weight w becomes the
least one that is not, v, with the chance w / v, and otherwise 0. That leaves its mean as it was.
"""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.switches import steps_in
from emsde._graph.equation import Equation
from emsde._graph.functions import any_of, dot, hold, maximum, minimum, select, select_each, sqrt, total
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Vector, apply, parameter
from emsde._graph.traversal import depends
from emsde._program.numbering import Streams
from emsde._program.procedure import ALIVE, Stream
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.barrier import NEWTON_STEPS, Barrier, Bridge, barriers_of_union
from emsde._stages.control import HALT, STOP_TIME
from emsde._stages.crossing import first_true
from emsde._stages.stage import Passage, Slot, Stage, Step
from emsde._types import Params

WEIGHT, PAID_AT_STOPS = Slot("weight", 1), "paid at stops"

_NEGLIGIBLE, _ROULETTE = parameter("negligible weight"), Stream("exponential", Streams.ROULETTE)
# This is a parameter so that both grids of a correction share one step, which is then compiled once.
_AS_ON_FINER_GRID = parameter("weights as on a finer grid")


def weighable_barriers(equation: Equation, conditions: Vector) -> list[Barrier] | None:
    """The barriers of the conditions, or None if they are not a union of smooth sets, or one may shield another."""
    found = barriers_of_union(equation, conditions)
    if found is None:
        return None
    noises = [tuple(barrier.noise.items()) for barrier in found if barrier.noise]
    has_inner_switch = steps_in([barrier.distance for barrier in found], equation.x)
    return None if len(set(noises)) < len(noises) or has_inner_switch else found


@dataclass(frozen=True)
class Survival(Stage):
    """The conditions must have `weighable_barriers`.

    With `as_on_finer_grid`, the chance of a touch is that given the step's midpoint too. Its mean is the same, but it
    is then close to what a grid twice as fine loses (Giles, 2008). That takes effect only if the stage
    `owns_midpoints`, since the mean would change if the step's end depended on them.
    """

    conditions: tuple[Node, ...]
    payoff: tuple[Node, ...]
    owns_midpoints: bool = False
    as_on_finer_grid: bool = field(default=False, compare=False)
    has_roulette: bool = False
    negligible: float = field(default=0.0, compare=False)
    stops = True

    def traits(self, equation: Equation) -> Traits:
        ends = tuple((TIME, condition) for condition in self.conditions)
        traits = replace(NEUTRAL, order=1.0, conditions=self.conditions, influences=ends, allows_exact_solution=False)
        # A coarse path that has seen its midpoints is far from the twin, whose midpoints are the opposite ones.
        return replace(traits, allows_twins=not self.owns_midpoints)

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [WEIGHT, self._paid]

    def streams(self, equation: Equation) -> Sequence[Stream]:
        return [_ROULETTE]

    def params(self) -> Params:
        return {_NEGLIGIBLE.value[1]: self.negligible, _AS_ON_FINER_GRID.value[1]: float(self.as_on_finer_grid)}

    def begin(self, step: Step) -> None:
        step.code.assign([HALT, STOP_TIME, *WEIGHT.variables], [first_true(self.conditions), step.t, 1])

    def during(self, step: Step) -> None:
        code, (weight,) = step.code, WEIGHT.variables
        step.end = code.let(step.end)
        barriers = barriers_of_union(step.stepped, self.conditions) or []
        (before,) = code.let([weight])
        chances, moments = _touching(step, barriers, step.end)
        chances = code.let(chances)
        lasts = _none_of(chances)
        step.weight_before, step.barriers = before, barriers
        # The weight that is lost is divided among the barriers in proportion to their chances.
        scale = weight if len(barriers) == 1 else weight * (1 - lasts) / maximum(total(chances), 1e-300)
        left, losses = weight * lasts, [scale * chance for chance in chances]
        if self.owns_midpoints:
            extras = code.declare([0] * len(barriers))
            with code.when(_AS_ON_FINER_GRID > 0):
                code.assign(extras, [weight * extra for extra in _told_by_midpoint(step, barriers, chances)])
            left, losses = maximum(left - total(extras), 0), list(map(operator.add, losses, extras))
        left, *values = code.let([left, *losses, *moments])
        losses, moments = values[: len(barriers)], values[len(barriers) :]

        if self.payoff:
            for barrier, loss, moment in zip(barriers, losses, moments, strict=True):
                with code.when(loss > 0):
                    payoffs = barrier.at(self.payoff, touching_place(step, barrier, moment, self.payoff))
                    paid = self._paid.variables
                    code.assign(paid, [so_far + loss * payoff for so_far, payoff in zip(paid, payoffs, strict=True)])
        step.passage = Passage(left, step.h * dot(losses, moments))
        code.assign([weight], [left])
        if self.has_roulette:
            with code.when(ALIVE & (left > 0) & (left < _NEGLIGIBLE / 2), rarely=True):
                odds = hold(_NEGLIGIBLE / left)
                code.assign([weight], [select(code.draw(_ROULETTE) > apply("log", odds), left * odds, 0)])
        code.assign([HALT, STOP_TIME], [ALIVE & (weight <= 0), step.next])

    @property
    def _paid(self) -> Slot:
        return Slot(PAID_AT_STOPS, len(self.payoff))


def weight_if_ending_at(step: Step, end: Vector) -> Node:
    """The weight that a path would have after the step, if that ended in the given state."""
    return step.weight_before * _none_of(_touching(step, step.barriers, end)[0])


def _touching(step: Step, barriers: Sequence[Barrier], end: Vector) -> tuple[list[Node], list[Node]]:
    """For each barrier, the chance that a step to `end` touches it, and the share of the step that passes before."""
    chances, moments = [], []
    for barrier in barriers:
        bridge, (has_crossed,) = _bridge(step, barrier, end), step.at_next([barrier.holds], end)
        chances.append(select(has_crossed, 1, bridge.chance))
        moments.append(bridge.mean_moment)
    return chances, moments


def _told_by_midpoint(step: Step, barriers: Sequence[Barrier], chances: list[Node]) -> Iterator[Node]:
    """The further share of the weight that each barrier takes. Given the step's ends, each has the mean 0.

    That would not hold for a product, so only the likeliest barrier is told.
    """
    for k, (barrier, chance) in enumerate(zip(barriers, chances, strict=True)):
        a, b, variance = _bridge(step, barrier, step.end)
        bend = barrier.bend(step.code)
        middle = (a + b + bend * sqrt(variance / barrier.variance_rate)) / 2 if barrier.noise else a
        halves = [Bridge(end, middle, variance / 2).chance for end in (a, b)]
        others = chances[:k] + chances[k + 1 :]
        is_told = (chance > 0) & (chance < 1) & ~any_of(other >= chance for other in others)
        yield select(is_told, (1 - chance - select(middle > 0, _none_of(halves), 0)) * _none_of(others), 0)


def _bridge(step: Step, barrier: Barrier, end: Vector) -> Bridge:
    (later,) = step.at_next([barrier.distance], end)
    return Bridge(barrier.distance, later, variance_on_the_way(step, barrier, later))


def _none_of(chances: Vector) -> Node:
    return reduce(operator.mul, [1 - chance for chance in chances], ONE)


def variance_on_the_way(step: Step, barrier: Barrier, later: Node) -> Node:
    """The distance's variance over the step. Taking the noise halfway to the barrier leaves no bias of order h."""
    rate, distance = barrier.variance_rate, barrier.distance
    target = (distance + maximum(later, 0)) / 4
    shift = (target - distance) / rate if barrier.noise else ZERO
    halfway = [u + shift * way for u, way in zip([step.t + step.h / 2, *step.x], barrier.noisy_way, strict=True)]
    (nearer,) = barrier.at([rate], halfway)
    if nearer is not rate and depends(barrier.slopes, step.x):
        # Where a curved distance is nearly level, as at the centre of a disc, the way leads far beyond the barrier.
        trust = minimum(maximum(1 + barrier.distance_at(halfway) / target, 0), 1)
        nearer = rate + trust * (nearer - rate)
    return step.h * (rate if nearer is rate else finite_or(nearer, rate))


def touching_place(step: Step, barrier: Barrier, moment: Node, payoff: Vector) -> Vector:
    """The time and the state. They lie just beyond the barrier, so that a payoff sees that the path has stopped."""
    start, end, slopes = barrier.here, [step.next, *step.end], barrier.slopes
    place = [a + moment * (b - a) for a, b in zip(start, end, strict=True)]
    if not barrier.noise and depends(payoff, step.x):
        # All paths may touch such a barrier at one moment, so the bridge's spread there does not average out.
        spread = sqrt(step.h * moment * maximum(1 - moment, 0))
        kicks = {j: spread * step.code.draw(Stream("midpoint", j)) for j in step.equation.columns}
        place[1:] = [u + move for u, move in zip(place[1:], step.stepped.move_by(kicks), strict=True)]
    way = select_each(barrier.variance_rate > 0, barrier.noisy_way, barrier.normal_way)
    size = total(abs(slope) * (abs(a) + abs(b)) for slope, a, b in zip(slopes, start, end, strict=True))
    for _ in range(NEWTON_STEPS if depends(slopes, start) else 1):
        place = barrier.landing(place, way, -1e-13 * (barrier.distance + size))
    return place
