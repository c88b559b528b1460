"""The stage that carries the derivatives of all the other stages' slots, in parameters or in the start."""

from collections.abc import Sequence
from dataclasses import dataclass

from emsde._graph.equation import Equation
from emsde._graph.functions import equal
from emsde._graph.nodes import ONE, Node, Vector, parameter
from emsde._program.differentiation import differentiate, tangent_name, tangent_of
from emsde._program.procedure import Assign
from emsde._stages.stage import Slot, Stage, Step, slots_of
from emsde._types import Params

# A step with more directions than this takes long to write, and no longer fits the caches. So it carries only a group
# of them, and the paths are run once for each group.
_MOST_AT_ONCE, GROUP = 32, 8
GROUP_NUMBER = parameter("group of directions")


@dataclass(frozen=True)
class Tangents(Stage):
    """Each direction is a parameter, a coordinate of the start, or None for one in which nothing moves."""

    others: tuple[Stage, ...]
    directions: tuple[Node | None, ...]

    @property
    def groups(self) -> int:
        return 1 if len(self.directions) <= _MOST_AT_ONCE else -(-len(self.directions) // GROUP)

    def params(self) -> Params:
        return {GROUP_NUMBER.value[1]: 0.0}

    def slots(self, equation: Equation) -> Sequence[Slot]:
        slots = slots_of(self.others, equation)
        return [Slot(tangent_name(slot.name, k), slot.size) for k in range(self._count) for slot in slots]

    @property
    def seeds(self) -> list[dict[Node, Node]]:
        """For each tangent that the step carries, the rates at which the directions move."""
        seeds: list[dict[Node, Node]] = [{} for _ in range(self._count)]
        for number, direction in enumerate(self.directions):
            group, k = divmod(number, self._count)
            if direction is not None:
                seeds[k][direction] = equal(GROUP_NUMBER, group) if self.groups > 1 else ONE
        return seeds

    def following(self, names: Vector) -> tuple[Node, ...]:
        """The variables, followed by their tangents in each direction."""
        return (*names, *[tangent_of(name, k) for k in range(self._count) for name in names])

    def rewrite(self, start: Step, step: Step) -> None:
        seeds = self.seeds
        differentiate([start.code, step.code], seeds)
        starts = {tangent_of(x, k): seed[x] for k, seed in enumerate(seeds) for x in start.x if x in seed}
        if starts:
            start.code.statements.insert(0, Assign(starts))

    @property
    def _count(self) -> int:
        return GROUP if self.groups > 1 else len(self.directions)
