"""What bridges and the filter have in common: their first grid, and how a call runs them and reads the answer."""

import time
from abc import abstractmethod
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from emsde._estimators.ladder import FINER, Ladder, Rung, power_of_two
from emsde._estimators.likelihoods.series import Series
from emsde._estimators.tolerance.bias import UNKNOWN_ORDER
from emsde._estimators.tolerance.scales import scale_in_time, scales_of, stable_steps
from emsde._estimators.valuation import Valuation
from emsde._problem.problem import Problem
from emsde._run.budget import Budget
from emsde._run.scheduler import Scheduler
from emsde._run.tasks import Product, Task
from emsde._types import Array


class Means(Rung, Protocol):
    @property
    def terms(self) -> Array: ...

    @property
    def replicas(self) -> int: ...


Sample = TypeVar("Sample", bound=Means)


class Setting(NamedTuple):
    """The problem spans the whole series. `in_a_gap` is the same over the longest gap, from typical states."""

    problem: Problem
    in_a_gap: Problem
    series: Series
    scheduler: Scheduler
    budget: Budget


class Method(Ladder[Sample]):
    def __init__(self, setting: Setting, max_steps: int) -> None:
        super().__init__(UNKNOWN_ORDER[0], 1, max_steps)
        self.setting, self._paths_numbered = setting, setting.problem.first_path
        self.flaws: tuple[str, ...] = ()

    @abstractmethod
    def run_once(self, steps: int, paths: int) -> Sample: ...

    @abstractmethod
    def doubt(self, sample: Sample) -> str | None:
        """Why the sample's error cannot be trusted, if it cannot. It names the row, and ends with what to check."""

    def choose_first_grid(self) -> None:
        """The coarsest grid is stable, and the finest of the first three has several steps in each time scale."""
        problem, in_a_gap, _, _, budget = self.setting
        whole, gap = Valuation(problem), Valuation(in_a_gap)
        stable = stable_steps(gap, budget, 1, self.max_steps) or self.max_steps
        scales = scales_of(gap, budget, stable)
        for_time = scale_in_time(whole).steps * (in_a_gap.end - in_a_gap.start) / (problem.end - problem.start)
        self.first_steps = power_of_two(max(stable, scales.in_space / FINER, for_time / FINER**2))
        self.order = min(whole.traits.order, scales.order) or UNKNOWN_ORDER[0]
        self.flaws = whole.traits.flaws

    def numbers_for(self, paths: int) -> int:
        """The first of that many path numbers that no other run of this call has."""
        self._paths_numbered += paths
        return self._paths_numbered - paths

    def results(self, task: Task[Product], chunk: int, cost: float) -> list[Product]:
        started = time.monotonic()
        with self.setting.scheduler.results(task, chunk, is_one_of_many=True) as results, np.errstate(all="ignore"):
            products = list(results)
        self.setting.budget.spend(cost, time.monotonic() - started)
        return products
