"""A path's value: the payoff where it ends, plus the integral of the running payoff."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from emsde._graph.nodes import TIME, Node, Vector, parameter, state
from emsde._graph.traversal import bind, is_opaque
from emsde._problem.arguments import REPLICATED_SOBOL
from emsde._problem.jobs import integral_stages
from emsde._problem.problem import Problem
from emsde._program.differentiation import tangent_name
from emsde._run.job import Job, Outcome
from emsde._stages.final_payoff import PAID_AT_END, SMOOTHING, FinalPayoff
from emsde._stages.stage import STATE, Stage
from emsde._stages.survival import PAID_AT_STOPS, WEIGHT, half_spaces
from emsde._tape.function import Function
from emsde._types import Array

PAYOFF, RUNNING = "payoff", "running"


def end_function(problem: Problem, nodes: Iterable[Node], x: Vector) -> Function:
    """The graphs as a function of the time, `x` and the parameters that differ between paths."""
    return Function([TIME, *x, *map(parameter, problem.varying)], bind(list(nodes), problem.shared))


def apply_at(function: Function, times: Array, states: Array, varying: Array | None) -> Array:
    columns = [times, states] if varying is None else [times, states, varying]
    return function(np.column_stack(columns))


# Problems, with the weight that each one's value has in a sum.
Terms = Sequence[tuple[Problem, float]]


class Valuation(NamedTuple):
    """Computes each path's value from a job's outcome. `shape` is that of one value."""

    payoff: Function | None
    has_running: bool
    shape: tuple[int, ...]
    is_weighted: bool = False

    def __call__(self, job: Job, outcome: Outcome) -> Array:
        """One row for each entry of the value, and one column for each path."""
        if self.payoff is None:
            return outcome.slot(RUNNING).T
        values = apply_at(self.payoff, outcome.stop_time, outcome.slot(STATE), job.varying)
        if self.is_weighted:
            weight = outcome.slot(WEIGHT.name)
            values = np.where(weight > 0, weight * values, 0) + outcome.slot(PAID_AT_STOPS)
        if self.has_running:
            values = values + outcome.slot(RUNNING)
        return values.T


class TangentValuation(NamedTuple):
    """The same for a run with tangents, which has paid everything into slots. The derivatives follow the value."""

    directions: int
    shape: tuple[int, ...]
    payoff: None = None

    def __call__(self, job: Job, outcome: Outcome) -> Array:
        paid = [
            name for name in (RUNNING, PAID_AT_STOPS, PAID_AT_END) if name in outcome.slots and outcome.slot(name).size
        ]
        moving = [*paid, SMOOTHING] if SMOOTHING in outcome.slots else paid
        sums = [paid, *[[tangent_name(name, k) for name in moving] for k in range(self.directions)]]
        return np.vstack([reduce(np.add, map(outcome.slot, names)).T for names in sums])


def payoff_functions(payoff: object, running: object) -> dict[str, object]:
    """The outputs that a problem must trace in order to be valued."""
    if payoff is None and running is None:
        raise ValueError("give payoff, running or both, as in payoff=lambda t, x: x[0]")
    return {name: function for name, function in ((PAYOFF, payoff), (RUNNING, running)) if function is not None}


def with_weighted_stops(problem: Problem) -> Problem:
    """The same problem with its stop as a survival weight, if it can be one."""
    payoff = tuple(problem.outputs[PAYOFF].flat) if PAYOFF in problem.outputs else ()
    if not problem.conditions or problem.after_step or problem.triggers:
        return problem
    if is_opaque([*payoff, *problem.equation.noise_entries]):
        return problem
    can_weigh = half_spaces(problem.equation, problem.conditions) is not None
    return replace(problem, weighted_payoff=payoff) if can_weigh else problem


def weighted(terms: Terms) -> Terms:
    return [(with_weighted_stops(problem), weight) for problem, weight in terms]


def with_usual_stops(problem: Problem) -> Problem:
    """A coin would spoil what Sobol points and `Bridged` gain. Otherwise paths stop exactly as in `simulate`."""
    is_refined = problem.noise == REPLICATED_SOBOL or problem.scheme._averaged_drift is not None
    return with_weighted_stops(problem) if is_refined else problem


def running_stages(problem: Problem) -> tuple[Stage, ...]:
    """The stages that value a path as it goes."""
    stages = integral_stages(problem, {name: nodes for name, nodes in problem.outputs.items() if name == RUNNING})
    if problem.directions and PAYOFF in problem.outputs:
        payoff = tuple(problem.outputs[PAYOFF].flat)
        return (*stages, FinalPayoff(payoff, problem.smoothed_margins, problem.scheme, problem.end))
    return stages


def valuation_of(problem: Problem) -> Valuation | TangentValuation:
    given = problem.outputs
    array_shapes = [nodes.shape for nodes in given.values() if nodes.ndim]
    if len(set(array_shapes)) > 1:
        raise ValueError(
            f"payoff has shape {given[PAYOFF].shape} and running has {given[RUNNING].shape}; "
            "give them one shape, or make one a number"
        )
    shape = array_shapes[0] if array_shapes else ()
    if problem.directions:
        return TangentValuation(len(problem.directions), shape)
    payoff = end_function(problem, given[PAYOFF].flat, state(problem.dynamics.dim)) if PAYOFF in given else None
    return Valuation(payoff, RUNNING in given, shape, problem.weighted_payoff is not None)


class Combination(NamedTuple):
    """Weighted sums of the jobs' values: one block of rows for each list of weights."""

    valuations: Sequence[Valuation | TangentValuation]
    weights: Sequence[Sequence[float]]

    @property
    def calls_python(self) -> bool:
        return any(valuation.payoff and valuation.payoff.calls_python for valuation in self.valuations)

    def __call__(self, jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> Array:
        values = [value(job, outcome) for value, job, outcome in zip(self.valuations, jobs, outcomes, strict=True)]
        sums = [
            sum(weight * value for weight, value in zip(row, values, strict=True) if weight) for row in self.weights
        ]
        return np.vstack(sums)
