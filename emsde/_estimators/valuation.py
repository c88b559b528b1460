"""How the paths of one problem are valued: the payoff where each ends, plus the integral of the running payoff."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from emsde._estimators.groups import JobInGroups
from emsde._estimators.regularity import jumps_in_time, regularity
from emsde._estimators.values import ObservationReader, Reader, ValueReader, end_function
from emsde._graph.nodes import Node, Vector, state
from emsde._graph.traversal import is_opaque
from emsde._problem.arguments import REPLICATED
from emsde._problem.call_tracer import PAYOFF
from emsde._problem.jobs import NO_SAVES, integral_stages, path_job, path_stages, path_traits, shared_of
from emsde._problem.problem import Problem
from emsde._run.job import Job
from emsde._schemes.traits import Traits, combined
from emsde._stages.observation import Observation
from emsde._stages.smoothing import Smoothing
from emsde._stages.stage import Stage, traits_of
from emsde._stages.stop import Cut, Stop
from emsde._stages.survival import Survival, weighable_barriers
from emsde._stages.tangents import GROUP_NUMBER, Tangents
from emsde._stages.time_change import Growth, Knots, shares_before_growth
from emsde._stages.value import RUNNING, Value
from emsde._types import Array, Flags


def payoff_functions(payoff: object, running: object) -> dict[str, object]:
    """The outputs that a problem must trace in order to be valued."""
    if payoff is None and running is None:
        raise ValueError("give payoff, running or both, as in payoff=lambda t, x: x[0]")
    return {name: function for name, function in ((PAYOFF, payoff), (RUNNING, running)) if function is not None}


@dataclass(frozen=True)
class Valuation:
    problem: Problem
    # What the value is multiplied by in a sum of valuations.
    factor: float = 1.0
    # Whether the paths run on -W in place of W.
    is_mirrored: bool = False
    # Whether the stop acts as a survival weight, in place of a coin.
    is_weighted: bool = False
    # The directions of the tangents, and the margins of the payoff's jumps that must be smoothed for them.
    directions: tuple[Node | None, ...] = ()
    smoothed: frozenset[Node] = frozenset()
    # The first step over an even one, and the survival weight below which a roulette ends most paths.
    first_step: float = 1.0
    negligible_weight: float = 0.0
    # The coarsest grid, as shares of the span before steps grow, if it is not even.
    knots: tuple[float, ...] = ()
    # If this is not 0, paths are valued as they are after that many steps.
    last_step: int = 0
    # Whether a path's value is the payoff's mean over the last step, which is smooth.
    is_smoothed: ClassVar[bool] = False

    @property
    def payoff(self) -> tuple[Node, ...]:
        return tuple(np.ravel(self.problem.outputs.get(PAYOFF, [])))

    @property
    def typical_payoffs(self) -> tuple[Node, ...]:
        """Enough of what a path is paid at its end to show the finest detail that matters."""
        return self.payoff

    @property
    def running(self) -> tuple[Node, ...]:
        return tuple(np.ravel(self.problem.outputs.get(RUNNING, [])))

    @property
    def shape(self) -> tuple[int, ...]:
        given = self.problem.outputs
        shapes = {nodes.shape for nodes in given.values() if nodes.ndim}
        if len(shapes) > 1:
            raise ValueError(
                f"payoff has shape {given[PAYOFF].shape} and running has {given[RUNNING].shape}; "
                "give them one shape, or make one a number"
            )
        return shapes.pop() if shapes else ()

    @property
    def may_vary(self) -> Flags:
        """For each point of a curve, whether chance can reach it. A single value is a curve of one point."""
        return np.ones(1, bool)

    @property
    def durations(self) -> Array:
        """For each point, how long the running payoff is paid at most."""
        return np.full(len(self.may_vary), self.problem.end - self.problem.start)

    @property
    def extra_steps(self) -> int:
        """Valuing a path at one more point takes about as long as a step."""
        return len(self.may_vary) - 1

    @property
    def landmarks(self) -> tuple[float, ...]:
        """The times that a grid should hold, if the call may choose it."""
        return ()

    @property
    def units(self) -> Array:
        """For each entry, the size in which it can be compared with the others along its curve."""
        return np.ones(math.prod(self.shape))

    @property
    def may_jump(self) -> Flags:
        """The entries that may jump under any shift of a parameter, as a chance does at an atom that moves."""
        return np.zeros(math.prod(self.shape), bool)

    def at_each_point(self, bounds: Array) -> Array:
        """From a bound on how far each entry of the payoff can vary, one for each entry of the value."""
        return np.where(self.may_vary[:, None], bounds, 0).ravel()

    def pooled(self, values: Array) -> Array:
        """For each entry, the largest value along its curve. What is rare at one point may be known at another."""
        points = len(self.may_vary)
        largest = values.reshape(-1, points, math.prod(self.shape) // points).max(axis=1, keepdims=True)
        return np.maximum(values, np.where(self.may_vary[:, None], largest, 0).ravel())

    @cached_property
    def traits(self) -> Traits:
        """The traits of the stages that give the value, and of the problem's functions. Tangents change none."""
        return combined([traits_of(replace(self, directions=()).stages(), self.problem.equation), self._own_traits()])

    def _own_traits(self) -> Traits:
        return regularity(self.problem, self.payoff, self.running)

    def weighted(self) -> Valuation:
        """The valuation with its stop as a survival weight, if it can be one."""
        problem = self.problem
        if not problem.conditions or is_opaque([*self.payoff, *problem.equation.noise_entries]):
            return self
        has_barriers = weighable_barriers(problem.equation, problem.conditions) is not None
        can_weigh = has_barriers and path_traits(problem).allows_weights and not jumps_in_time(self.payoff, problem)
        return replace(self, is_weighted=can_weigh)

    def with_usual_stops(self) -> Valuation:
        """A coin would spoil what Sobol points or a higher order gain. Otherwise paths stop as in `simulate`."""
        is_refined = self.problem.noise in REPLICATED or self.problem.scheme.traits.order > 1
        return self.weighted() if is_refined else self

    def stages(self, is_coarser: bool = False) -> tuple[Stage, ...]:
        """The coarser run of a correction tosses its coins, or loses its weight, as the finer one does."""
        problem, stopping = self.problem, self._stopping(is_coarser)
        stages = path_stages(problem, self._observers(is_coarser), stopping) + self._valuers()
        tangents = Tangents(stages, self.directions)
        if self.directions:
            stages += (tangents,)
        if self.last_step:
            stages += (Cut(self.last_step),)
        if self.first_step < 1:
            stages += (Growth(problem.end - problem.start, self.first_step),)
        if self.knots:
            stages += (Knots(problem.end - problem.start, self.knots),)
        return (
            (*stages, self._observation(tangents.following(self._observed), is_coarser)) if self._observed else stages
        )

    def job(self, steps: int, is_coarser: bool = False) -> Job:
        stages = self.stages(is_coarser)
        positions, observed_at = self._observations(steps) if self._observed else (NO_SAVES, None)
        job = replace(
            path_job(self.problem, steps, stages, positions), mirrored=self.is_mirrored, observed_at=observed_at
        )
        if (groups := Tangents((), self.directions).groups) > 1:
            place = list(shared_of(self.problem, stages)).index(GROUP_NUMBER.value[1])
            return JobInGroups(**vars(job), directions=len(self.directions), groups=groups, place=place)
        return job

    def reader(self) -> Reader:
        if self._observed:
            return ObservationReader(len(self._observed))
        if not self.payoff:
            return ValueReader()
        return ValueReader(end_function(self.problem, self.payoff, state(self.problem.dynamics.dim)))

    def shares_of(self, times: Array) -> Array:
        """Where the times lie on the core's even grid, as shares of it."""
        start, end = self.problem.start, self.problem.end
        shares = shares_before_growth((times - start) / (end - start), self.first_step)
        return np.interp(shares, self.knots, np.linspace(0, 1, len(self.knots))) if self.knots else shares

    def _observers(self, is_coarser: bool) -> tuple[Stage, ...]:
        """The stages that measure each piece of a step."""
        running = {name: nodes for name, nodes in self.problem.outputs.items() if name == RUNNING}
        observers = integral_stages(self.problem, running, self.is_weighted)
        return (*observers, Smoothing(self.payoff, self.smoothed, self.problem.scheme)) if self.smoothed else observers

    def _valuers(self) -> tuple[Value, ...]:
        """Without tangents the payoff is added afterwards, so that the step is the one that `simulate` takes."""
        return (Value(self.payoff, math.prod(self.shape), self.problem.end),) if self.directions else ()

    @property
    def _observed(self) -> Vector:
        return [name for stage in self._valuers() for name in stage.slot.variables]

    def _observation(self, observed: tuple[Node, ...], is_coarser: bool) -> Observation:
        return Observation(observed)

    def _observations(self, steps: int) -> tuple[Array, Array]:
        """Their positions on the grid, and their times."""
        return np.array([float(steps)]), np.array([self.problem.end])

    def _stopping(self, is_coarser: bool) -> Callable[[tuple[Node, ...]], Stage]:
        if self.is_weighted:
            return partial(self._survival, owns_midpoints=self._has_free_midpoints, as_on_finer_grid=is_coarser)
        return partial(Stop, as_on_finer_grid=is_coarser)

    @property
    def _paid_at_stops(self) -> tuple[Node, ...]:
        return self.payoff

    @property
    def _survival(self) -> partial[Survival]:
        least = self.negligible_weight
        return partial(Survival, payoff=self._paid_at_stops, has_roulette=least > 0, negligible=least)

    @cached_property
    def _has_free_midpoints(self) -> bool:
        """A step that allows twins takes no notice of its midpoints."""
        return traits_of(path_stages(self.problem, (), self._survival), self.problem.equation).allows_twins


# Valuations whose values are added up, each times its factor.
Sum = Sequence[Valuation]
