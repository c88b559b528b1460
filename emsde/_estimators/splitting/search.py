"""Adds replicas and grids until the chance is known to a relative tolerance, or until nothing more can be done."""

import math
import time
from dataclasses import replace
from functools import cached_property

from emsde._estimators.ladder import FINER, Ladder, power_of_two
from emsde._estimators.rarity import FEWEST_HITS
from emsde._estimators.splitting.climbs import legs_for_climbs
from emsde._estimators.splitting.leaps import chances_of_leaps
from emsde._estimators.splitting.replicas import Replicas
from emsde._estimators.splitting.sample import Sample
from emsde._estimators.tolerance.bias import UNKNOWN_ORDER
from emsde._estimators.tolerance.scales import scales_of, stable_steps
from emsde._estimators.valuation import Valuation
from emsde._estimators.values import end_function
from emsde._graph.nodes import Vector
from emsde._run.budget import Budget
from emsde._run.scheduler import Scheduler
from emsde._run.tasks import PathError

_REPLICAS, _REPLICAS_OF_A_GLANCE = 16, 4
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
# Leaps and climbs that add less than this share of the tolerance may go unseen, but none above the largest share.
_NEGLIGIBLE, _LARGEST_SHARE = 0.2, 0.1
# Four times the legs must give this many times the families.
_TRIES_OF_LEGS, _GAIN = 3, 3


class Search(Ladder[Sample]):
    """The problem's first `targets` conditions are the target."""

    def __init__(
        self, valuation: Valuation, targets: int, scores: Vector, scheduler: Scheduler, budget: Budget, max_steps: int
    ) -> None:
        self.valuation, self._targets, self._scheduler, self._budget = valuation, targets, scheduler, budget
        self._scores, self._paths_numbered, self._negligible = scores, 0, _LARGEST_SHARE
        stable = stable_steps(valuation, budget, _FEWEST_LEGS, max_steps)
        scales = scales_of(valuation, budget, stable or _FEWEST_LEGS)
        # A function of the time needs short steps, but not the short legs that the state's own scales do.
        self.legs = power_of_two(max(stable or max_steps, scales.in_motion / 2))
        order = min(valuation.traits.order, scales.order) or UNKNOWN_ORDER[0]
        super().__init__(order, max(self.legs, power_of_two(scales.steps / FINER**2)), max_steps)

    def new_sample(self, steps: int) -> Sample:
        return Sample(steps)

    def price(self, steps: int) -> float:
        return steps + _COPYING * self.legs

    def add_to(self, sample: Sample, paths: float, scores: Vector = (), fewest_replicas: int = _REPLICAS) -> bool:
        problem, job, fewest = self.valuation.problem, self.valuation.job(sample.steps), fewest_replicas * _FIRST_PATHS
        paths = min(max(paths, fewest), self._budget.left // self.price(sample.steps))
        replicas = max(fewest_replicas, math.ceil(paths * job.stepper.width / _MOST_NUMBERS))
        size = int(paths // replicas)
        if size < 2 or (self.samples and paths < fewest):
            return False
        numbers = replicas * size * self.legs
        job = replace(job, first_path=job.first_path + self._paths_numbered, paths=size, all_paths=numbers)
        self._paths_numbered += numbers
        # Paths that are rarer than the target itself can add little.
        floor = max(self.samples[-1].mean / 4 if self.samples else 0, 1e-290)
        function = end_function(problem, scores or self._scores, problem.equation.x)
        task, started = Replicas(job, self._targets, function, self.legs, floor, replicas * size), time.monotonic()
        with self._scheduler.results(task, size, is_one_of_many=True) as results:
            tallies = list(results)
        sample.tallies += tallies
        self._budget.spend(sum(one.steps_taken for one in tallies) + _COPYING * numbers, time.monotonic() - started)
        return True

    def make_trusted(self, sample: Sample) -> bool:
        while sample.families < FEWEST_FAMILIES or self.paths_for_leaps(sample) > sample.paths:
            most = _PATHS_WITHOUT_HOPE * max(sample.families / _FAMILIES_WITHOUT_HOPE, 1)
            if max(sample.paths, self.paths_for_leaps(sample) / 4) >= most or not self.add_to(sample, 3 * sample.paths):
                return False
        return True

    def paths_for_leaps(self, sample: Sample) -> float:
        """The paths that it takes to meet enough leaps. Of 1 - log(chance) paths, one is common."""
        leap = self.rarest_leap(sample)
        return FEWEST_HITS * (1 - math.log(max(sample.mean, leap))) / leap if sample.mean and leap < 1 else 0.0

    def rarest_leap(self, sample: Sample) -> float:
        """The least chance of a leap that may matter."""
        return min((leap for leap in self._leaps if leap > self._negligible * sample.mean), default=1.0)

    @cached_property
    def _leaps(self) -> list[float]:
        return chances_of_leaps(self.valuation, self._targets, self.first_steps)

    def glance(self) -> Sample | None:
        """A small sample on the first grid, which is not kept. There is none if the limits allow no run."""
        while self.first_steps <= self.max_steps:
            try:
                sample = Sample(self.first_steps)
                return sample if self.add_to(sample, 0, fewest_replicas=_REPLICAS_OF_A_GLANCE) else None
            except PathError as error:
                self.start_again(error)
        return None

    def start_again(self, error: PathError) -> None:
        super().start_again(error)
        self.legs *= FINER

    def refine(self, tol: float) -> None:
        self._negligible = min(_NEGLIGIBLE * tol, _LARGEST_SHARE)
        self._choose_legs()
        super().refine(tol)

    def _choose_legs(self) -> None:
        """The rarer the target, the faster the paths that reach it climb. Shorter legs are kept if they pay."""
        best, to_beat, chance = (self.legs, self.first_steps), 0.0, 0.0
        for _ in range(_TRIES_OF_LEGS):
            if _REPLICAS_OF_A_GLANCE * _FIRST_PATHS * self.price(self.first_steps) > self._budget.for_pilots().left:
                break
            families = sample.families if (sample := self.glance()) else 0
            if sample and families > to_beat:
                best, chance = (self.legs, self.first_steps), sample.mean
            elif to_beat > _GAIN * _FAMILIES_WITHOUT_HOPE:
                break
            if families >= FEWEST_FAMILIES:
                break
            to_beat = max(_GAIN * families, to_beat, _FAMILIES_WITHOUT_HOPE / 2)
            self.legs, self.first_steps = FINER * self.legs, max(FINER * self.legs, self.first_steps)
        self.legs, self.first_steps = best
        if self.first_steps <= self.max_steps:
            self.legs = legs_for_climbs(self.valuation, self._targets, *best, chance, self._negligible)
            self.first_steps = max(self.legs, self.first_steps)
