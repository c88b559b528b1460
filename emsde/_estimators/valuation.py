"""A path's value: the payoff where it ends, plus the integral of the running payoff."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from emsde._geometry.probing import bind
from emsde._graph.nodes import TIME, parameter
from emsde._run.job import Job, Outcome
from emsde._run.problem import Problem
from emsde._run.program import Integrands
from emsde._tape.function import Array, Function


def end_function(problem: Problem, nodes: Any, x: Any) -> Function:
    """Of the time, `x` and the parameters that differ between paths."""
    return Function([TIME, *x, *map(parameter, problem.varying)], bind(list(nodes), problem.shared))


def apply_at(function: Function, times: Array, states: Array, varying: Array | None) -> Array:
    return function(np.column_stack([times, states, *([] if varying is None else [varying])]))


class Valuation(NamedTuple):
    payoff: Function | None
    integrals: int

    def __call__(self, job: Job, outcome: Outcome) -> Array:
        states, sums = outcome.carried[:, : job.dim], outcome.carried[:, job.dim : job.dim + self.integrals]
        if self.payoff is None:
            return sums.T
        payoffs = apply_at(self.payoff, outcome.stop_time, states, job.varying)
        return (payoffs + sums if self.integrals else payoffs).T


class Payoffs(NamedTuple):
    valuation: Valuation
    integrands: Integrands
    shape: tuple[int, ...]


def read_payoffs(problem: Problem, payoff: Any, running: Any) -> Payoffs:
    if payoff is None and running is None:
        raise ValueError("give payoff, running or both, as in payoff=lambda t, x: x[0]")
    given = {name: problem.observe(f, name) for name, f in (("payoff", payoff), ("running", running)) if f is not None}
    shapes = [nodes.shape for nodes in given.values() if nodes.ndim]
    if len(set(shapes)) > 1:
        raise ValueError(
            f"payoff has shape {shapes[0]} and running has {shapes[1]}; give them one shape, or make one a number"
        )
    function = end_function(problem, given["payoff"].flat, problem.model._equation.x) if "payoff" in given else None
    integrands = Integrands(tuple(given["running"].flat) if "running" in given else ())
    return Payoffs(Valuation(function, integrands.size), integrands, shapes[0] if shapes else ())


class Combination(NamedTuple):
    """Weighted sums of the jobs' values: one block of rows for each list of weights."""

    valuations: Sequence[Valuation]
    weights: Sequence[Sequence[float]]

    @property
    def calls_python(self) -> bool:
        return any(valuation.payoff and valuation.payoff.compiled.tape.calls_python for valuation in self.valuations)

    def __call__(self, jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> Array:
        values = [value(job, outcome) for value, job, outcome in zip(self.valuations, jobs, outcomes, strict=True)]
        return np.vstack(
            [np.asarray(sum(w * value for w, value in zip(row, values, strict=True))) for row in self.weights]
        )
