"""The stage for `after_step`: x <- f(t, x) at the end of each step, on the paths that go on."""

from dataclasses import dataclass

from emsde._graph.equation import Equation
from emsde._graph.functions import select, total
from emsde._graph.nodes import INFINITY, NAN, Node, Vector
from emsde._schemes.traits import Traits
from emsde._stages.stage import Stage, Step


@dataclass(frozen=True)
class StateMap(Stage):
    values: tuple[Node, ...]

    def traits(self, equation: Equation) -> Traits:
        """A map acts only at grid times, so it misses what paths do between them."""
        return Traits(
            order=0.5,
            discontinuities=("after_step may make paths jump",),
            sampled=self.values,
            unaveraged=self.values,
            influences=tuple(zip(equation.x, self.values, strict=True)),
            allows_stiff_steps=True,
            allows_exact_solution=True,
        )

    def after(self, step: Step) -> None:
        step.code.assign(step.x, step.unless_stopped(self._applied(step, step.x), step.x))

    def at_save(self, step: Step) -> None:
        step.end = self._applied(step, step.end)

    def _applied(self, step: Step, x: Vector) -> Vector:
        # A map that clips or resets the state must not hide that a path has failed.
        is_finite = abs(total(x)) < INFINITY
        return [select(is_finite, value, NAN) for value in step.at_next(self.values, x)]
