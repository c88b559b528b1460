"""Reaches a tolerance by independent samples on three grids, for estimates that are no mean over single paths.

Each grid has four times the steps of the last. The finest gives the answer, and the two differences bound its bias at
the order that the problem's traits give.
"""

import math
from abc import ABC, abstractmethod
from typing import Generic, Protocol, TypeVar

import numpy as np

from emsde._estimators.tolerance.refinement import AIM, STEPS_FOR_A_REAL_FAILURE
from emsde._run.tasks import PathError

FINER = 4


class Rung(Protocol):
    """What has been run on one grid."""

    @property
    def steps(self) -> int: ...

    @property
    def paths(self) -> int: ...

    @property
    def value(self) -> float: ...

    @property
    def error(self) -> float: ...


Sample = TypeVar("Sample", bound=Rung)


class Ladder(ABC, Generic[Sample]):
    """`samples` has the three finest grids so far."""

    def __init__(self, order: float, first_steps: int, max_steps: int) -> None:
        self.order, self.first_steps, self.max_steps = order, first_steps, max_steps
        self.samples: list[Sample] = []

    @abstractmethod
    def new_sample(self, steps: int) -> Sample: ...

    @abstractmethod
    def add_to(self, sample: Sample, paths: float) -> bool:
        """Runs about that many more paths, or some least number, if the budget allows. It returns whether it did."""

    @abstractmethod
    def make_trusted(self, sample: Sample) -> bool:
        """Grows the sample until its error can be trusted. It returns whether that came about."""

    def price(self, steps: int) -> float:
        """The time for one path, in any unit."""
        return steps

    def reach(self, tol: float) -> None:
        while True:
            try:
                return self.refine(tol)
            except PathError as error:
                self.start_again(error)

    def start_again(self, error: PathError) -> None:
        """Paths may fail on coarse grids only."""
        if self.first_steps >= min(STEPS_FOR_A_REAL_FAILURE, self.max_steps // FINER):
            raise error
        self.first_steps, self.samples = FINER * self.first_steps, []

    def refine(self, tol: float) -> None:
        has_grown = self._add_grid()
        while has_grown and self.make_trusted(self.samples[-1]):
            if len(self.samples) < 3 or self.bias(doubt=-1) > tol / 2:
                has_grown = self._add_grid()
            else:
                has_grown = self.error() > AIM * tol and self._add_where_it_helps(AIM * tol)

    def bias(self, doubt: float = 1, errors: list[float] | None = None) -> float:
        """The finest grid's bias, with each difference moved by `doubt` times its error."""
        values, errors = [one.value for one in self.samples], errors or self._errors
        if len(values) < 3 or not np.isfinite(values).all():
            return math.inf
        earlier, later = np.abs(np.diff(values)) + doubt * np.hypot(errors[:2], errors[1:])
        ratio = FINER**self.order
        return float(max(earlier / ratio, later) / (ratio - 1))

    def error(self, errors: list[float] | None = None) -> float:
        return math.hypot((errors or self._errors)[-1], self.bias(errors=errors))

    def shortcoming(self, tol: float, limit: str) -> str | None:
        """Why a trusted sample has not met the tolerance, if it has not. `limit` names the budget that binds."""
        if len(self.samples) < 3:
            return f"too few grids were run to estimate the bias; raise max_steps or {limit}"
        if self.error() > tol:
            return f"it stopped at an error of about {self.error():.2g}; raise the tolerance, max_steps or {limit}"
        return None

    @property
    def _errors(self) -> list[float]:
        return [one.error for one in self.samples]

    def _add_grid(self) -> bool:
        sample = self.new_sample(FINER * self.samples[-1].steps if self.samples else self.first_steps)
        paths = self.samples[-1].paths / 2 if self.samples else 0
        if is_run := sample.steps <= self.max_steps and self.add_to(sample, paths):
            self.samples = [*self.samples[-2:], sample]
        return is_run

    def _add_where_it_helps(self, aim: float) -> bool:
        """Adds paths on the grid where twice as many would lower the error most for their cost."""
        before, now = self._errors, self.error()

        def gain(k: int) -> float:
            errors = [error / math.sqrt(1 + (j == k)) for j, error in enumerate(before)]
            # The bias is the larger of two bounds, and only a change of both would show in it.
            fall = now - self.error(errors) + 0.02 * (before[k] - errors[k])
            return fall / (self.samples[k].paths * self.price(self.samples[k].steps))

        sample = self.samples[max(range(3), key=gain)]
        return self.add_to(sample, sample.paths * float(np.clip((now / aim) ** 2 - 1, 0.5, 3)))


def power_of_two(least: float) -> int:
    return int(2 ** math.ceil(math.log2(max(least, 1))))
