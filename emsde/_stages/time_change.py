"""The stages that make steps uneven.

The core keeps an even grid. Each of its times stands for a real one, and each increment of W is scaled to its step's
real length. So twice the steps still refine a grid, and Sobol points work.
"""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from emsde._graph.equation import Equation
from emsde._graph.functions import floor, sqrt
from emsde._graph.nodes import TIME, Node, Term, apply, parameter, table
from emsde._program.procedure import Assign, Sample, Statement, with_draws_replaced
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.control import LENGTH, NEXT, START
from emsde._stages.stage import Stage, Step
from emsde._types import Array, Params

# No growing step is longer than this many even ones.
POWER = 4
_SAME_TIME = 1e-9
_FIRST_STEP, _SPAN = parameter("first step over an even one"), parameter("span of the uneven steps")


@dataclass(frozen=True)
class TimeChange(Stage):
    """It comes after the stages that write the step, which then see only the real time."""

    span: float = field(compare=False)

    @abstractmethod
    def real(self, t: Node) -> Node:
        """The time that the even grid's time t stands for. They are exactly equal at both ends."""

    def traits(self, equation: Equation) -> Traits:
        return NEUTRAL

    def params(self) -> Params:
        return {_SPAN.value[1]: self.span}

    def rewrite(self, start: Step, step: Step) -> None:
        now, then = self.real(TIME), self.real(NEXT)
        scale, code = sqrt((then - now) / LENGTH), step.code
        written, code.statements = code.statements, []
        with code.renamed({TIME: now, NEXT: then, LENGTH: then - now, **{dw: dw * scale for dw in step.dw.values()}}):
            code.statements += written
        code.statements = with_draws_replaced(code.statements, partial(_scaled, scale))


def _scaled(scale: Node, draw: Sample) -> list[Statement]:
    """The core gives W within a step for the even step's length too."""
    return [draw, Assign({draw.target: draw.target * scale})] if draw.stream.law == "path" else [draw]


@dataclass(frozen=True)
class Growth(TimeChange):
    """For a value to which late times add little. The share s of the grid is a s + (1 - a) s^4 of the span."""

    first_step: float = field(compare=False)

    def params(self) -> Params:
        return {**super().params(), _FIRST_STEP.value[1]: self.first_step}

    def real(self, t: Node) -> Node:
        return grown_time(t, START, _SPAN, _FIRST_STEP)


def grown_time(t: Node, start: Term, span: Term, first_step: Term) -> Node:
    share = (t - start) / span
    return t - (share - share**POWER) * span * (1 - first_step)


def shares_before_growth(real: Array, first_step: float) -> Array:
    """The shares of the grid that `Growth` takes to these shares of the span. Newton's method comes from above."""
    shares: Array = np.minimum(real / first_step, real ** (1 / POWER))
    for _ in range(8 if first_step < 1 else 0):
        excess = first_step * shares + (1 - first_step) * shares**POWER - real
        shares = shares - excess / (first_step + (1 - first_step) * POWER * shares ** (POWER - 1))
    return shares


@dataclass(frozen=True)
class Knots(TimeChange):
    """For a grid that must hold given times. `shares` are those of the span at the times of the coarsest grid."""

    shares: tuple[float, ...]

    def real(self, t: Node) -> Node:
        steps = len(self.shares) - 1
        lags = table(np.r_[self.shares - np.linspace(0, 1, steps + 1), 0])
        position = (t - START) / _SPAN * steps
        before, after = (apply("take", floor(position) + k, lags) for k in (0, 1))
        return t + (before + (position - floor(position)) * (after - before)) * _SPAN


def knots_through(shares: Array) -> tuple[float, ...]:
    """A grid that holds these shares. Its steps number a power of two, and none is over twice an even one."""
    ends = np.union1d(shares, [0, 1])
    # Times that differ only by rounding count as one.
    ends = np.r_[0, ends[1:][np.diff(ends) > _SAME_TIME][:-1], 1]
    gaps, steps = np.diff(ends), 2
    while (counts := np.ceil(gaps * steps / 2)).sum() > steps:
        steps *= 2
    for _ in range(steps - int(counts.sum())):
        counts[(gaps / counts).argmax()] += 1
    return tuple(np.interp(np.arange(steps + 1), np.r_[0, counts.cumsum()], ends).tolist())
