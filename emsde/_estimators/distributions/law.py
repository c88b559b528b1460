"""The base of the valuations that measure a law. Each gives a row of numbers for every point."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from emsde._estimators.distributions.survey import Survey
from emsde._estimators.valuation import Valuation
from emsde._graph.functions import any_of, as_condition
from emsde._graph.nodes import ONE, Node, parameter, state
from emsde._problem.problem import Problem
from emsde._schemes.traits import Traits
from emsde._types import Array, Flags

OF, WHERE = "of", "where"
# In a graph, these stand for the point, and for the largest value that counts as equal to it.
POINT, LIMIT = parameter("point of the law"), parameter("limit of the point")


class Kind(IntEnum):
    """What is measured of the number Y at the point a, on the paths that count."""

    # The chances of Y <= a and of Y > a. Each has a small error where it is small itself.
    BELOW = 0
    ABOVE = 1
    DENSITY = 2
    # The mean of max(Y - a, 0), which gives shortfalls. Any further kinds bound the bias of the density.
    EXCESS = 3


@dataclass(frozen=True, eq=False)
class Points:
    """`at` is increasing."""

    at: Array
    survey: Survey

    @property
    def limits(self) -> Array:
        return self.at + self.survey.slack(self.at)


def number_of(problem: Problem) -> Node:
    node: Node = problem.outputs[OF].item() if OF in problem.outputs else state(problem.dynamics.dim)[0]
    return node


def counted_in(problem: Problem, only_stops: bool) -> Node:
    """The condition for a path to count, at its end."""
    where = as_condition(problem.outputs[WHERE].item()) if WHERE in problem.outputs else ONE
    return where & any_of(problem.conditions) if only_stops else where


@dataclass(frozen=True, kw_only=True)
class Law(Valuation):
    points: Points
    # Where the span has no end, a path that has not stopped has no number.
    only_stops: bool

    @property
    def of(self) -> Node:
        return number_of(self.problem)

    @property
    def where(self) -> Node:
        return counted_in(self.problem, self.only_stops)

    @property
    def payoff(self) -> tuple[Node, ...]:
        """One typical point stands for all, when the estimators ask what kind of problem this is."""
        return (self.where & (self.of <= float(np.median(self.points.at))),)

    @property
    def typical_payoffs(self) -> tuple[Node, ...]:
        quartiles = np.quantile(self.points.survey.values, [0.25, 0.5, 0.75]).tolist()
        return tuple(self.where & (self.of <= point) for point in quartiles)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.points.at), len(Kind)

    @cached_property
    def may_vary(self) -> Flags:
        return np.ones(len(self.points.at), bool)

    @property
    def may_jump(self) -> Flags:
        return np.repeat(self.points.survey.is_beside_an_atom(self.points.at), self.shape[1])

    def at_each_point(self, bounds: Array) -> Array:
        """A chance can vary by 1. Nothing bounds the other kinds but what the paths show at other points."""
        return np.tile(
            (np.arange(self.shape[1]) <= Kind.ABOVE) * float(bounds.any() or bool(self.problem.conditions)),
            self.shape[0],
        )

    def _own_traits(self) -> Traits:
        """At a jump of the drift, a density has a kink, and its bias there is of order 1."""
        usual = super()._own_traits()
        return replace(
            usual, order=usual.order if usual.order >= 2 else min(usual.order, 1), discontinuities=self._obstacles
        )

    @property
    def _obstacles(self) -> tuple[str, ...]:
        """Why tangents would miss a part of the derivative."""
        return ()
