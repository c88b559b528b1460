"""The stage that observes the chance of having stopped by a time, and the density of the stop at that time.

Both are in closed form, from a path's state and weight a short time u before. In units of its own noise, the distance d
to a barrier is then a Brownian motion with a drift v. It first reaches 0 at the time u with the density

    d phi((d + v u) / sqrt(u)) / u^(3/2),

and by that time with the chance Phi(-(d + v u) / sqrt(u)) + exp(-2 d v) Phi((v u - d) / sqrt(u)).
"""

from dataclasses import dataclass, field, replace

import numpy as np

from emsde._geometry.jump_sizes import finite_or
from emsde._geometry.jumps import piecewise
from emsde._graph.calculus import along, derivatives, second_along
from emsde._graph.equation import Equation
from emsde._graph.functions import dot, equal, normal_density, normal_tail, select, sqrt, total
from emsde._graph.nodes import ONE, TIME, Node, Vector, apply, variables
from emsde._graph.traversal import substitute
from emsde._program.differentiation import tangent_of
from emsde._program.procedure import Procedure
from emsde._schemes.averaging import Averaging
from emsde._schemes.bridge_laws import scaled_mills_ratio
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.barrier import Barrier, Bridge, barriers_of_union
from emsde._stages.control import FRACTION, LENGTH, NEXT, UNTIL
from emsde._stages.halves import HALVING, normals_of_halves
from emsde._stages.observation import Observation
from emsde._stages.stage import Step
from emsde._stages.survival import PAID_AT_STOPS, WEIGHT, touching_place, variance_on_the_way
from emsde._stages.tangents import Tangents
from emsde._stages.time_change import TimeChange
from emsde._types import Array, Params

_HALVES = variables("length of a half", 2)


def positions_before(positions: Array) -> Array:
    """Where to observe the times at these positions: from one to two steps before, or from the start.

    From nearer, a few paths would carry the density. The fraction is a quarter for each half of that step that a grid
    twice as fine would have taken too, and a quarter more.
    """
    own, finer = np.maximum(np.ceil(positions) - 2, 0), np.maximum(np.ceil(2 * positions) - 2, 0)
    return own + (finer - 2 * own + 1) / 4


@dataclass(frozen=True)
class Passages(Observation):
    """Only stops at which `counts` holds are counted. The stop must be a weight whose first payoff is `counts`."""

    conditions: tuple[Node, ...]
    counts: Node
    halving: Params = field(compare=False)

    def traits(self, equation: Equation) -> Traits:
        """A twin is far from its coarse path halfway through a step."""
        return replace(NEUTRAL, allows_twins=False)

    def params(self) -> Params:
        return self.halving

    def within_step(self, step: Step, code: Procedure) -> Vector:
        observed = code.declare([0] * len(self.observed))
        with code.when_shared(equal(HALVING, 0)):
            code.assign(observed, self._observe(step, None))
        with code.when_shared(abs(HALVING) > 0):
            code.assign(observed, self._observe(step, code))
        return observed

    def _observe(self, step: Step, halved: Procedure | None) -> Vector:
        """If steps are halved, that code gets the draws."""
        times = [TIME, TIME + LENGTH / 2, NEXT]
        for stage in reversed(step.stages):
            times = [stage.real(t) for t in times] if isinstance(stage, TimeChange) else times
        lengths = [select(0.3 * k < FRACTION, times[k] - times[k - 1], 0) for k in (1, 2)]
        # In these graphs, TIME is the real time.
        ahead, laws = replace(step, h=UNTIL - TIME, next=UNTIL, end=step.x), []
        for barrier in barriers_of_union(step.equation, self.conditions) or ():
            normals = normals_of_halves(halved, barrier.noise, step.dw, LENGTH) if halved else []
            laws.append(self._law(ahead, barrier, list(zip(_HALVES, normals, strict=False))))
        (weight,), (paid,) = WEIGHT.variables, variables(PAID_AT_STOPS, 1)
        chance, density = (weight * total(parts) for parts in zip(*laws, strict=True))
        values = substitute([paid + chance, density], {TIME: times[0], **dict(zip(_HALVES, lengths, strict=True))})
        seeds = [seed for stage in step.stages if isinstance(stage, Tangents) for seed in stage.seeds]
        moves = [seed | {name: tangent_of(name, k) for name in (weight, paid, *step.x)} for k, seed in enumerate(seeds)]
        return [*values, *[finite_or(slope, 0) for slopes in derivatives(values, moves) for slope in slopes]]

    def _law(self, step: Step, barrier: Barrier, halves: list[tuple[Node, Node]]) -> list[Node]:
        """The chance and the density for one barrier, as if it were alone. Each half has a length and a normal."""
        d = barrier.distance / sqrt(variance_on_the_way(step, barrier, barrier.distance) / step.h)
        v, u, lasts = _speed_in_noise(step, barrier), step.h, ONE
        for length, normal in halves:
            later = d + v * length + sqrt(length) * normal
            lasts *= select(later > 0, 1 - select(length > 0, Bridge(d, later, length).chance, 0), 0)
            d, u = abs(later), u - length
        root = sqrt(u)
        z = (d + v * u) / root
        # Against a strong drift the exponential would overflow, and the Mills ratio does not.
        reflected = select(
            v < 0,
            normal_density(z) * root * scaled_mills_ratio(d - v * u, root),
            apply("exp", -2 * d * v) * normal_tail((d - v * u) / root),
        )
        (counts,) = barrier.at([self.counts], touching_place(step, barrier, ONE, ()))
        law = (1 - lasts) + lasts * (normal_tail(z) + reflected), lasts * d * normal_density(z) / (u * root)
        return [select(counts & (u > 0), finite_or(part, 0), 0) for part in law]


def _speed_in_noise(step: Step, barrier: Barrier) -> Node:
    """The distance's drift over its noise s, less half the slope of s in the distance (Lamperti's transformation)."""
    equation, x, rate = step.equation, step.x, barrier.variance_rate
    drift = Averaging(equation, piecewise(equation.drift, len(x)), step.t, x, step.h).rough_drift()
    bend = total(second_along([barrier.distance], x, equation.full(one))[0] for one in equation.columns.values())
    (rise,) = along([rate], x, barrier.noisy_way[1:])
    return (dot(barrier.slopes, [ONE, *drift]) + bend / 2 - rise / (4 * rate)) / sqrt(rate)
