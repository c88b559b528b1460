"""The replicas that have been run on one grid, and what they say together."""

import math
from dataclasses import dataclass, field

import numpy as np

from emsde._estimators.splitting.replicas import Tally
from emsde._types import Array


@dataclass
class Sample:
    """Each replica counts in proportion to its paths."""

    steps: int
    tallies: list[Tally] = field(default_factory=list)

    @property
    def paths(self) -> int:
        return sum(tally.paths for tally in self.tallies)

    @property
    def cost(self) -> float:
        return sum(tally.steps_taken for tally in self.tallies)

    @property
    def by_leg(self) -> Array:
        return np.array(self._shares @ [tally.by_leg for tally in self.tallies])

    @property
    def stopped(self) -> float:
        return min(math.fsum(self._shares * [tally.stopped for tally in self.tallies]), 1.0)

    @property
    def mean(self) -> float:
        return math.fsum(self._parts)

    @property
    def value(self) -> float:
        """The tolerance is relative, so it holds for the logarithm."""
        return math.log(self.mean) if self.mean else -math.inf

    @property
    def error(self) -> float:
        if not self.mean:
            return math.inf
        count = len(self.tallies)
        return math.sqrt(np.square(self._parts / self.mean - self._shares).sum() * count / (count - 1))

    @property
    def families(self) -> float:
        """The effective number of families that make up the estimate."""
        if not self.mean:
            return 0.0
        return 1 / math.fsum(np.square(self._parts / self.mean) * [tally.concentration for tally in self.tallies])

    @property
    def _shares(self) -> Array:
        return np.array([tally.paths for tally in self.tallies]) / self.paths

    @property
    def _parts(self) -> Array:
        return self._shares * [tally.by_leg.sum() for tally in self.tallies]
