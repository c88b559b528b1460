"""What the two ways of estimating, on a given grid and to a tolerance, hand on for a gradient."""

from typing import NamedTuple, Protocol

from emsde._estimators.estimate import Estimate
from emsde._estimators.mixture import Mixture
from emsde._estimators.moments import Moments
from emsde._run.budget import Budget
from emsde._run.scheduler import Scheduler
from emsde._types import Array

RARE_VALUE = "too few paths have met what decides the value"


class Measured(NamedTuple):
    """The means and errors of a mixture, with a row for the value and one for each quantity after it."""

    mean: Array
    stderr: Array
    # The moments of the largest sample of values that was used, if there is one.
    sample: Moments | None
    # Why some errors are infinite, if they are.
    doubt: str | None = None


class Estimator(Protocol):
    scheduler: Scheduler
    budget: Budget

    @property
    def steps(self) -> int | None:
        """None if the estimator chooses them."""

    @property
    def paths(self) -> int | None: ...

    def estimate(self, mixture: Mixture) -> tuple[Estimate, Measured]: ...

    def measure(self, mixture: Mixture, derivatives: int) -> Measured:
        """Runs a mixture for the sake of that many derivatives, once the value has been estimated."""
