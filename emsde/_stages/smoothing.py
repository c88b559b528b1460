"""The stage that smooths the jumps of a payoff over the last step, so that tangents can follow it.

Where the payoff jumps, its derivative along a path misses the jump's own part. So a slot gets

    J (Phi(m / s) - [g > 0])

for each jump J at a margin g, whose mean and deviation after the last step are m and s. The mean of this term is 0, up
to order h^2. Added to the payoff it gives a continuous function, so the two derivatives add up to the true one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from emsde._geometry.jumps import Piecewise, piecewise
from emsde._graph.calculus import second_along
from emsde._graph.equation import Equation
from emsde._graph.functions import select, sqrt, total
from emsde._graph.nodes import INFINITY, ZERO, Node, apply
from emsde._schemes.averaging import Averaging
from emsde._schemes.fitted import FittedScheme
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.control import UNTIL
from emsde._stages.stage import Slot, Stage, Step
from emsde._stages.survival import weight_if_ending_at

SMOOTHING = "smoothing of the payoff"


@dataclass(frozen=True)
class Smoothing(Stage):
    """`smoothed` holds the margins of the payoff's jumps that are to be smoothed."""

    payoff: tuple[Node, ...]
    smoothed: frozenset[Node]
    scheme: FittedScheme

    def traits(self, equation: Equation) -> Traits:
        return NEUTRAL

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [Slot(SMOOTHING, len(self.payoff))]

    def during(self, step: Step) -> None:
        step.end = step.code.let(step.end)
        with step.code.when_shared(UNTIL < INFINITY):
            step.code.assign(self.slots(step.equation)[0].variables, self._smoothing(step))

    def _smoothing(self, step: Step) -> list[Node]:
        equation, h, terms = step.equation, step.h, [ZERO] * len(self.payoff)
        averaging = Averaging(equation, self.scheme.averaged_drift or Piecewise(equation.drift, []), step.t, step.x, h)
        drifted = [u + rate * h for u, rate in zip(step.x, averaging.rough_drift(), strict=True)]
        for jump in piecewise(self.payoff, len(step.x)).jumps:
            if jump.margin not in self.smoothed:
                continue
            bend = total(
                second_along([jump.margin], equation.x, equation.full(column))[0]
                for column in equation.columns.values()
            )
            bend, rate, *way = averaging.at(
                [bend, equation.variance_rate(jump.margin), *equation.way_of_noise(jump.margin)], step.t, step.x
            )
            mean = averaging.at([jump.margin], step.next, drifted)[0] + bend * (h / 2)
            height, is_above = averaging.at([jump.margin, jump.is_above], step.next, step.end)
            excess = select(rate > 0, apply("erfc", -mean / sqrt(2 * h * rate)) / 2 - is_above, 0)
            # The jump and the weight are taken on the surface, where they do not depend on the noise across it.
            foot = [u - height / rate * entry for u, entry in zip(step.end, way, strict=True)]
            weight = weight_if_ending_at(step, foot) * excess
            for i, size in zip(jump.sizes, averaging.at(list(jump.sizes.values()), step.next, foot), strict=True):
                terms[i] += select(abs(weight * size) < INFINITY, weight * size, 0)
        return terms
