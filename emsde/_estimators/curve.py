"""Values paths at several times, each as if the run ended there."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emsde._estimators.valuation import Valuation
from emsde._graph.nodes import Node
from emsde._problem.event_reading import time_tolerance
from emsde._stages.observation import Observation, PartialSteps
from emsde._stages.value import Value
from emsde._types import Array, Flags


@dataclass(frozen=True, kw_only=True)
class Curve(Valuation):
    """A grid with knots holds all the times. A given grid stays as it is, and partial steps reach those off it."""

    times: tuple[float, ...]

    def __post_init__(self) -> None:
        if self.problem.scheme.halvings:
            raise ValueError("Adaptive cannot value paths at several times; use another scheme, or a call for each")

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.times), *super().shape

    @property
    def durations(self) -> Array:
        return np.array(self.times) - self.problem.start

    @cached_property
    def may_vary(self) -> Flags:
        return self.durations > 0

    @property
    def landmarks(self) -> tuple[float, ...]:
        return self.times

    def _valuers(self) -> tuple[Value, ...]:
        return (Value(self.payoff, math.prod(self.shape[1:]), self.problem.end),)

    def _observation(self, observed: tuple[Node, ...], is_coarser: bool) -> Observation:
        return Observation(observed) if self.knots else PartialSteps(observed, self.is_mirrored)

    def _observations(self, steps: int) -> tuple[Array, Array]:
        start, end, times = self.problem.start, self.problem.end, np.array(self.times)
        positions, slack = self.shares_of(times) * steps, time_tolerance(start, end) / (end - start) * steps / 2
        is_on_grid = bool(self.knots) | (np.abs(positions - np.rint(positions)) <= slack)
        return np.where(is_on_grid, np.rint(positions), positions), times
