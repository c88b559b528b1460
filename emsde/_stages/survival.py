"""The stage that carries the chance of not having stopped as a weight, where `Stop` would toss a coin.

In each step, the weight loses the chance that the bridge touches a barrier. That part is paid the payoff at the moment
and place where it is expected to touch. A path's value is then continuous in the noise and in the parameters, and its
variance is lower. A path ends only when its weight is gone.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

from emsde._geometry.conditions import HalfSpace, union_of
from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.jumps import is_step
from emsde._graph.calculus import gradient
from emsde._graph.equation import Equation
from emsde._graph.functions import dot, maximum, select, sqrt, total
from emsde._graph.nodes import ONE, TIME, ZERO, Node, Vector
from emsde._graph.traversal import dependents, depends
from emsde._program.procedure import ALIVE, Stream
from emsde._schemes.bridge_laws import chance_of_touching, share_before_touching
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.control import HALT, STOP_TIME
from emsde._stages.crossing import first_true
from emsde._stages.stage import Passage, Slot, Stage, Step

WEIGHT, PAID_AT_STOPS = Slot("weight", 1), "paid at stops"

_NEWTON_STEPS = 4


def weighable_barriers(equation: Equation, conditions: Vector) -> list[HalfSpace] | None:
    """The sets whose union the conditions describe. None if they are not such a union, or if one may shield another."""
    found = union_of(conditions)
    if found is None:
        return None
    noises = [tuple(noise.items()) for one in found if (noise := equation.noise_of(one.distance))]
    has_inner_switch = any(is_step(node) for node in dependents([one.distance for one in found], equation.x))
    return None if len(set(noises)) < len(noises) or has_inner_switch else found


@dataclass(frozen=True)
class Survival(Stage):
    """The conditions must be `weighable_barriers`."""

    conditions: tuple[Node, ...]
    payoff: tuple[Node, ...]
    stops = True

    def traits(self, equation: Equation) -> Traits:
        ends = tuple((TIME, condition) for condition in self.conditions)
        return replace(NEUTRAL, conditions=self.conditions, influences=ends, allows_exact_solution=False)

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [WEIGHT, self._paid]

    def begin(self, step: Step) -> None:
        step.code.assign([HALT, STOP_TIME, *WEIGHT.variables], [first_true(self.conditions), step.t, 1])

    def during(self, step: Step) -> None:
        code, (weight,) = step.code, WEIGHT.variables
        step.end = code.let(step.end)
        barriers = weighable_barriers(step.equation, self.conditions) or []
        (before,) = code.let([weight])
        chances, moments = _touching(step, barriers, step.end)
        lasts = _none_of(chances)
        step.weight_if_ending_at = lambda end: before * _none_of(_touching(step, barriers, end)[0])
        # What is lost is divided among the barriers in proportion to their chances.
        scale = weight if len(barriers) == 1 else weight * (1 - lasts) / maximum(total(chances), 1e-300)
        left, *values = code.let([weight * lasts, *[scale * chance for chance in chances], *moments])
        losses, moments = values[: len(barriers)], values[len(barriers) :]

        for barrier, loss, moment in zip(barriers, losses, moments, strict=True) if self.payoff else ():
            with code.when(loss > 0):
                payoffs = step.equation.moved(
                    self.payoff, *_touching_point(step, barrier.distance, moment, self.payoff)
                )
                paid = self._paid.variables
                code.assign(paid, [so_far + loss * payoff for so_far, payoff in zip(paid, payoffs, strict=True)])
        step.passage = Passage(left, step.h * dot(losses, moments))
        code.assign([weight, HALT, STOP_TIME], [left, ALIVE & (left <= 0), step.next])

    @property
    def _paid(self) -> Slot:
        return Slot(PAID_AT_STOPS, len(self.payoff))


def _touching(step: Step, barriers: Sequence[HalfSpace], end: Vector) -> tuple[list[Node], list[Node]]:
    """For each barrier, the chance that a step to `end` touches it, and the share of the step that passes before."""
    chances, moments = [], []
    for barrier in barriers:
        has_crossed, later = step.at_next(barrier, end)
        deviation = _deviation(step, barrier.distance, later)
        chances.append(select(has_crossed, 1, chance_of_touching(barrier.distance, later, deviation)))
        moments.append(finite_or(share_before_touching(barrier.distance, later, deviation), 0))
    return chances, moments


def _none_of(chances: Vector) -> Node:
    return reduce(operator.mul, [1 - chance for chance in chances], ONE)


def _deviation(step: Step, distance: Node, later: Node) -> Node:
    """That of the distance over the step. Taking the noise halfway to the barrier leaves no bias of order h."""
    equation = step.equation
    rate = equation.variance_rate(distance)
    shift = ((distance + maximum(later, 0)) / 4 - distance) / rate if not rate.is_zero else ZERO
    halfway = [u + shift * way for u, way in zip(step.x, equation.way_of_noise(distance), strict=True)]
    (nearer,) = equation.moved([rate], step.t + step.h / 2, halfway)
    return sqrt(step.h * (rate if nearer is rate else finite_or(nearer, rate)))


def _touching_point(step: Step, distance: Node, moment: Node, payoff: Vector) -> tuple[Node, list[Node]]:
    """The time and the state. They lie just beyond the barrier, so that a payoff sees that the path has stopped."""
    equation, names = step.equation, [TIME, *step.x]
    ends = [step.next, *step.end]
    place = [a + moment * (b - a) for a, b in zip(names, ends, strict=True)]
    if not equation.noise_of(distance) and depends(payoff, step.x):
        # All paths may touch such a barrier at one moment, so the bridge's spread there does not average out.
        spread = sqrt(step.h * moment * maximum(1 - moment, 0))
        for j, column in equation.columns.items():
            normal = step.code.draw(Stream("midpoint", j))
            for i, entry in column.items():
                place[1 + i] += entry * spread * normal
    slopes = gradient(distance, names)
    noisy = [ZERO, *equation.way_of_noise(distance)]
    # With no noise across the barrier the way is its normal, and for a barrier in time alone it is the time.
    quiet = [ZERO, *slopes[1:]] if equation.slopes_of(distance) else slopes
    way = [select(dot(slopes, noisy) > 0, a, b) for a, b in zip(noisy, quiet, strict=True)]
    slack = 1e-13 * (
        distance + total(abs(slope) * (abs(a) + abs(b)) for slope, a, b in zip(slopes, names, ends, strict=True))
    )
    for _ in range(_NEWTON_STEPS if depends(slopes, names) else 1):
        height, *slopes_there = equation.moved([distance, *slopes], place[0], place[1:])
        excess = finite_or((height + slack) / dot(slopes_there, way), 0)
        place = [u - excess * entry for u, entry in zip(place, way, strict=True)]
    return place[0], place[1:]
