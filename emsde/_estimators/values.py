"""Reads each path's value off a job's outcome. These readers travel to workers with the jobs."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from emsde._graph.nodes import TIME, Node, Vector, parameter
from emsde._graph.traversal import bind
from emsde._problem.problem import Problem
from emsde._run.job import Job, Outcome
from emsde._stages.stage import STATE
from emsde._stages.survival import PAID_AT_STOPS, WEIGHT
from emsde._stages.value import RUNNING
from emsde._tape.function import Function
from emsde._types import Array


def end_function(problem: Problem, nodes: Iterable[Node], x: Vector) -> Function:
    """The graphs as a function of the time, `x` and the parameters that differ between paths."""
    return Function([TIME, *x, *map(parameter, problem.varying)], bind(list(nodes), problem.shared))


def apply_at(function: Function, times: Array, states: Array, varying: Array | None) -> Array:
    columns = [times, states] if varying is None else [times, states, varying]
    return function(np.column_stack(columns))


class Reader(Protocol):
    @property
    def calls_python(self) -> bool: ...

    def __call__(self, job: Job, outcome: Outcome) -> Array:
        """One row for each entry of the value and then of each derivative, and one column for each path."""


class ValueReader(NamedTuple):
    """Adds the payoff where a path ended to what it was paid on the way. The step is then that of `simulate`."""

    payoff: Function | None = None

    @property
    def calls_python(self) -> bool:
        return self.payoff is not None and self.payoff.calls_python

    def __call__(self, job: Job, outcome: Outcome) -> Array:
        paid = [outcome.slot(name) for name in (PAID_AT_STOPS, RUNNING) if name in outcome.slots]
        if self.payoff is not None:
            at_end = apply_at(self.payoff, outcome.stop_time, outcome.slot(STATE), job.varying)
            if WEIGHT.name in outcome.slots:
                weight = outcome.slot(WEIGHT.name)
                at_end = np.where(weight > 0, weight * at_end, 0)
            paid.insert(0, at_end)
        return reduce(np.add, [part for part in paid if part.size]).T


class ObservationReader(NamedTuple):
    """Each observation holds a value of this size, and then its tangents."""

    size: int

    @property
    def calls_python(self) -> bool:
        return False

    def __call__(self, job: Job, outcome: Outcome) -> Array:
        paths, times, _ = outcome.saved.shape
        return outcome.saved.reshape(paths, times, -1, self.size).transpose(2, 1, 3, 0).reshape(-1, paths)


class Combination(NamedTuple):
    """Sums of the jobs' values: one block of rows for each list of factors."""

    readers: Sequence[Reader]
    factors: Sequence[Sequence[float]]

    @property
    def calls_python(self) -> bool:
        return any(reader.calls_python for reader in self.readers)

    def __call__(self, jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> Array:
        values = [read(job, outcome) for read, job, outcome in zip(self.readers, jobs, outcomes, strict=True)]
        if self.factors == [[1]]:
            return values[0]
        sums = np.empty((len(self.factors), *values[0].shape))
        for block, row in zip(sums, self.factors, strict=True):
            terms = [(factor, value) for factor, value in zip(row, values, strict=True) if factor]
            np.multiply(*terms[0], out=block) if terms else block.fill(0)
            for factor, value in terms[1:]:
                block += factor * value
        return sums.reshape(-1, sums.shape[2])
