"""Reads each path's value off a job's outcome. These readers travel to workers with the jobs."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from emsde._graph.nodes import TIME, Node, Vector, parameter
from emsde._graph.traversal import bind
from emsde._problem.problem import Problem
from emsde._program.differentiation import tangent_name
from emsde._run.job import Job, Outcome
from emsde._stages.final_payoff import PAID_AT_END, SMOOTHING
from emsde._stages.stage import STATE
from emsde._stages.survival import PAID_AT_STOPS, WEIGHT
from emsde._tape.function import Function
from emsde._types import Array

RUNNING = "running"


def end_function(problem: Problem, nodes: Iterable[Node], x: Vector) -> Function:
    """The graphs as a function of the time, `x` and the parameters that differ between paths."""
    return Function([TIME, *x, *map(parameter, problem.varying)], bind(list(nodes), problem.shared))


def apply_at(function: Function, times: Array, states: Array, varying: Array | None) -> Array:
    columns = [times, states] if varying is None else [times, states, varying]
    return function(np.column_stack(columns))


class ValueReader(NamedTuple):
    """Adds the payoff where a path ended to what it was paid on the way. Its tangents, if any, follow the value."""

    # This is None if there is no payoff, or if the run has paid it into a slot.
    payoff: Function | None = None
    directions: int = 0

    def __call__(self, job: Job, outcome: Outcome) -> Array:
        """One row for each entry of the value and of each derivative, and one column for each path."""
        names = [
            name for name in (PAID_AT_STOPS, RUNNING, PAID_AT_END) if name in outcome.slots and outcome.slot(name).size
        ]
        paid = [outcome.slot(name) for name in names]
        if self.payoff is not None:
            at_end = apply_at(self.payoff, outcome.stop_time, outcome.slot(STATE), job.varying)
            if WEIGHT.name in outcome.slots:
                weight = outcome.slot(WEIGHT.name)
                at_end = np.where(weight > 0, weight * at_end, 0)
            paid.insert(0, at_end)
        if SMOOTHING in outcome.slots:
            names.append(SMOOTHING)
        tangents = [[outcome.slot(tangent_name(name, k)) for name in names] for k in range(self.directions)]
        return np.vstack([reduce(np.add, parts).T for parts in (paid, *tangents)])


class Combination(NamedTuple):
    """Sums of the jobs' values: one block of rows for each list of factors."""

    readers: Sequence[ValueReader]
    factors: Sequence[Sequence[float]]

    @property
    def calls_python(self) -> bool:
        return any(reader.payoff and reader.payoff.calls_python for reader in self.readers)

    def __call__(self, jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> Array:
        values = [read(job, outcome) for read, job, outcome in zip(self.readers, jobs, outcomes, strict=True)]
        sums = [
            sum(factor * value for factor, value in zip(row, values, strict=True) if factor) for row in self.factors
        ]
        return np.vstack(sums)
