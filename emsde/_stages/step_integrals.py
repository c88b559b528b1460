"""The stage that integrates functions along paths when a step's two ends do not tell the whole story.

It is the trapezoidal rule of `integrals.py`, with two additions. If the scheme averages the drift's jumps over the
bridge, the integrands' jumps are averaged too. If a stop is a weight, each share of that weight is
integrated until it stops.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from emsde._geometry.jumps import piecewise
from emsde._graph.equation import Equation
from emsde._graph.functions import select
from emsde._graph.nodes import Node
from emsde._graph.traversal import is_opaque
from emsde._schemes.averaging import Averaging
from emsde._schemes.fitted import FittedScheme
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.stage import Slot, Stage, Step


@dataclass(frozen=True)
class StepIntegrals(Stage):
    sums: tuple[Slot, ...]
    nodes: tuple[Node, ...]
    scheme: FittedScheme

    def traits(self, equation: Equation) -> Traits:
        return replace(NEUTRAL, sampled=self.nodes, unaveraged=() if self.scheme.averaged_drift else self.nodes)

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return self.sums

    def during(self, step: Step) -> None:
        step.end = step.code.let(step.end)
        whole, before_stop = step.passage
        sums = [name for slot in self.sums for name in slot.variables]
        # An integrand may be undefined where the path has stopped, so the time before a stop counts at its start.
        parts = [select(whole > 0, whole * (step.h / 2) * (a + b), 0) + before_stop * a for a, b in self._heights(step)]
        step.code.assign(sums, [so_far + part for so_far, part in zip(sums, parts, strict=True)])

    def _heights(self, step: Step) -> Iterator[tuple[Node, Node]]:
        """Each integrand at the step's two ends."""
        drift = self.scheme.averaged_drift
        if drift is None or is_opaque(self.nodes):
            return zip(self.nodes, step.at_next(self.nodes, step.end), strict=True)
        averaging = Averaging(step.equation, drift, step.t, step.x, step.h)
        function = piecewise(self.nodes, len(step.x))
        margins = [margin for margin in function.margins if margin not in step.shares]
        shares = {**step.shares, **averaging.shares(margins, averaging.deviations(margins, step.end), step.end)}
        first, last = (averaging.blend(function, shares, *end) for end in ((step.t, step.x), (step.next, step.end)))
        return zip(first, last, strict=True)
