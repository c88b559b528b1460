"""Adds replicas and grids until the chance is known to a relative tolerance, or until nothing more can be done.

Copies cannot be coupled across grids. So the bias comes from independent samples on three grids, each with four times
the steps of the last, at the order that the problem's traits give.
"""

import math
import time
from dataclasses import replace

import numpy as np

from emsde._estimators.splitting.replicas import Replicas
from emsde._estimators.splitting.sample import Sample
from emsde._estimators.tolerance.bias import UNKNOWN_ORDER
from emsde._estimators.tolerance.refinement import STEPS_FOR_A_REAL_FAILURE
from emsde._estimators.tolerance.scales import scales_of, stable_steps
from emsde._estimators.valuation import Valuation
from emsde._estimators.values import end_function
from emsde._graph.nodes import Vector
from emsde._run.budget import Budget
from emsde._run.scheduler import Scheduler
from emsde._run.tasks import PathError

_REPLICAS, _FINER = 16, 4
# A replica has this many paths at first. It may come to hold this many numbers.
_FIRST_PATHS, _MOST_NUMBERS = 1024, 2**18
# Each leg can make a path about ten times rarer, so these reach 1e-60. A leg also lasts about one time scale at most.
_FEWEST_LEGS = 64
# With fewer families, the spread of the replicas cannot be trusted: the chance then rests on rare, heavy paths.
FEWEST_FAMILIES = 48
# If this many paths give fewer families than this, no affordable number is likely to give enough.
_PATHS_WITHOUT_HOPE, _FAMILIES_WITHOUT_HOPE = 2**18, 8
# Copying a path takes about as long as this many steps.
_COPYING = 24
_AIM = 0.88
# Four times the legs must give this many times the families.
_TRIES_OF_LEGS, _GAIN = 3, 3


class Search:
    """The problem's first `targets` conditions are the target. `samples` has the three finest grids so far."""

    def __init__(
        self, valuation: Valuation, targets: int, scores: Vector, scheduler: Scheduler, budget: Budget, max_steps: int
    ) -> None:
        self.valuation, self._targets, self._scheduler, self._budget = valuation, targets, scheduler, budget
        self._scores, self._max_steps = scores, max_steps
        stable = stable_steps(valuation, budget, _FEWEST_LEGS, max_steps)
        scales = scales_of(valuation, budget, stable or _FEWEST_LEGS)
        self.order = min(valuation.traits.order, scales.order) or UNKNOWN_ORDER[0]
        # A function of the time needs short steps, but not the short legs that the state's own scales do.
        self.legs = _power_of_two(max(stable or max_steps, scales.in_space / 2))
        self.first_steps = max(self.legs, _power_of_two(scales.steps / _FINER**2))
        self.samples: list[Sample] = []
        self._paths_numbered = 0

    def add_to(self, sample: Sample, paths: float, scores: Vector = (), fewest_replicas: int = _REPLICAS) -> bool:
        """Runs about that many more paths, if the budget allows. It returns whether it did."""
        problem, job, fewest = self.valuation.problem, self.valuation.job(sample.steps), fewest_replicas * _FIRST_PATHS
        paths = min(max(paths, fewest), self._budget.left // (sample.steps + _COPYING * self.legs))
        replicas = max(fewest_replicas, math.ceil(paths * job.stepper.width / _MOST_NUMBERS))
        size = int(paths // replicas)
        if size < 2 or sample.steps > self._max_steps or (self.samples and paths < fewest):
            return False
        job = replace(
            job, first_path=job.first_path + self._paths_numbered, paths=size, all_paths=replicas * size * self.legs
        )
        self._paths_numbered += replicas * size * self.legs
        # Paths that are rarer than the target itself can add little.
        floor = max((self.samples[-1].mean if self.samples and self.samples[-1].tallies else 0) / 4, 1e-290)
        function = end_function(problem, scores or self._scores, problem.equation.x)
        task, started = Replicas(job, self._targets, function, self.legs, floor, replicas * size), time.monotonic()
        with self._scheduler.results(task, chunk=size) as results:
            tallies = list(results)
        sample.tallies += tallies
        self._budget.spend(
            sum(one.steps_taken + _COPYING * self.legs * size for one in tallies), time.monotonic() - started
        )
        return True

    def glance(self) -> Sample | None:
        """A small sample on the first grid, which is not kept. There is none if the budget is spent."""
        while True:
            try:
                sample = Sample(self.first_steps)
                return sample if self.add_to(sample, 0, fewest_replicas=_REPLICAS // 4) else None
            except PathError as error:
                self._start_again(error)

    def add_grid(self) -> bool:
        sample = Sample(_FINER * self.samples[-1].steps if self.samples else self.first_steps)
        if is_run := self.add_to(sample, self.samples[-1].paths / 2 if self.samples else 0):
            self.samples = [*self.samples[-2:], sample]
        return is_run

    def find_families(self) -> bool:
        """Grows the finest sample until its spread can be trusted. It returns whether it can."""
        sample = self.samples[-1]
        while sample.families < FEWEST_FAMILIES:
            is_hopeless = sample.paths >= _PATHS_WITHOUT_HOPE * max(sample.families / _FAMILIES_WITHOUT_HOPE, 1)
            if is_hopeless or not self.add_to(sample, 3 * sample.paths):
                return False
        return True

    def reach(self, rtol: float) -> None:
        while True:
            try:
                return self._refine(rtol)
            except PathError as error:
                self._start_again(error)

    def _start_again(self, error: PathError) -> None:
        """Paths may fail on coarse grids only."""
        if self.first_steps >= min(STEPS_FOR_A_REAL_FAILURE, self._max_steps // _FINER):
            raise error
        self.legs, self.first_steps, self.samples = _FINER * self.legs, _FINER * self.first_steps, []

    def _choose_legs(self) -> None:
        """The rarer the target, the faster the paths that reach it climb. Shorter legs are kept if they pay."""
        best, to_beat = (self.legs, self.first_steps), 0.0
        for _ in range(_TRIES_OF_LEGS):
            families = sample.families if (sample := self.glance()) else 0
            if families > to_beat:
                best = self.legs, self.first_steps
            elif to_beat > _GAIN * _FAMILIES_WITHOUT_HOPE:
                break
            if families >= FEWEST_FAMILIES:
                break
            to_beat = max(_GAIN * families, to_beat, _FAMILIES_WITHOUT_HOPE / 2)
            self.legs, self.first_steps = _FINER * self.legs, max(_FINER * self.legs, self.first_steps)
        self.legs, self.first_steps = best

    def _refine(self, rtol: float) -> None:
        self._choose_legs()
        if not self.add_grid():
            return
        while self.find_families():
            if len(self.samples) < 3 or self.bias(doubt=-1) > rtol / 2:
                if not self.add_grid():
                    return
            elif self.error() <= _AIM * rtol or not self._add_where_it_helps(_AIM * rtol):
                return

    def bias(self, doubt: float = 1, errors: list[float] | None = None) -> float:
        """The finest grid's relative bias, with each difference moved by `doubt` times its error."""
        if len(self.samples) < 3 or not all(one.mean for one in self.samples):
            return math.inf
        logs, errors = np.log([one.mean for one in self.samples]), errors or self._errors
        earlier, later = np.abs(np.diff(logs)) + doubt * np.hypot(errors[:2], errors[1:])
        ratio = _FINER**self.order
        return float(max(earlier / ratio, later) / (ratio - 1))

    def error(self, errors: list[float] | None = None) -> float:
        return math.hypot((errors or self._errors)[-1], self.bias(errors=errors))

    @property
    def _errors(self) -> list[float]:
        return [one.relative_error for one in self.samples]

    def _add_where_it_helps(self, aim: float) -> bool:
        """Adds paths on the grid where twice as many would lower the error most for their cost."""

        def gain(k: int) -> float:
            errors = [error / math.sqrt(1 + (j == k)) for j, error in enumerate(self._errors)]
            # The bias is the larger of two bounds, and only a change of both would show in it.
            fall = self.error() - self.error(errors) + 0.02 * (self._errors[k] - errors[k])
            return fall / (self.samples[k].paths * (self.samples[k].steps + _COPYING * self.legs))

        sample = self.samples[max(range(3), key=gain)]
        return self.add_to(sample, sample.paths * float(np.clip((self.error() / aim) ** 2 - 1, 0.5, 3)))


def _power_of_two(least: float) -> int:
    return int(2 ** math.ceil(math.log2(max(least, 1))))
