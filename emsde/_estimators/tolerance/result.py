"""`MultilevelEstimate`: an answer to a tolerance, with the levels that it came from."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from emsde._estimators.estimate import Estimate, shaped
from emsde._estimators.moments import Moments
from emsde._problem.arguments import DEFAULT_NOISE, SeedLike
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._tables import Table
from emsde._types import Floats


class Level(NamedTuple):
    """The correction from half as many steps; on the first level, the value itself."""

    steps: int
    paths: int
    mean: Floats
    variance: Floats
    cost: int

    @staticmethod
    def of(steps: int, moments: Moments, shape: tuple[int, ...]) -> "Level":
        mean, variance = (shaped(part[: math.prod(shape)], shape) for part in (moments.mean, moments.variance))
        return Level(steps, moments.paths, mean, variance, int(moments.steps_taken.sum()))


@dataclass(frozen=True, repr=False, eq=False)
class _LeadingFields:
    """A dataclass orders its fields by their first mention, and callers may give `MultilevelEstimate`'s by position."""

    mean: Floats
    stderr: Floats
    paths: int
    seed: SeedLike
    levels: tuple[Level, ...]
    cost: int
    bias: float
    weak_rate: float
    variance_rate: float
    converged: bool


@dataclass(frozen=True, repr=False, eq=False)
class MultilevelEstimate(Estimate, _LeadingFields):
    """An `Estimate` with its levels. Its interval allows for the bias too.

    Attributes:
        levels: One for each term of the sum, with `steps`, `paths`, `mean`, `variance` and `cost`.
        cost: Path-steps in all, pilot runs included.
        bias: The likely size of the bias that is left, its own uncertainty included. It is infinite if unknown.
            For an array it is the largest over the entries.
        weak_rate: The fitted order at which the levels' means fall; NaN if they are lost in their noise.
        variance_rate: The same for their variances.
        converged: Whether there is evidence that the tolerance was reached. If not, `cautions` says why.

    Example:
        >>> growth = emsde.Model(lambda t, x: x, lambda t, x: x / 2)
        >>> estimate = emsde.multilevel(
        ...     growth, 1, 1, payoff=lambda t, x: x[0], tol=0.02, seed=1
        ... )
        >>> np.allclose(estimate.mean, sum(level.mean for level in estimate.levels))
        True
    """

    cautions: tuple[str, ...] = ()
    scheme: Scheme = EULER
    noise: str = DEFAULT_NOISE
    # Under `rtol` the entries may differ in scale, so each interval allows for its own bias and not the largest.
    _biases: Floats | None = field(default=None, kw_only=True)

    @property
    def _bias_allowance(self) -> Floats:
        return self.bias if self._biases is None else self._biases

    def _method(self) -> Table:
        rows = [
            [f"{steps:,}", f"{paths:,}", f"{np.ravel(mean)[0]:.3e}", f"{np.ravel(variance)[0]:.3e}", f"{cost:.2e}"]
            for steps, paths, mean, variance, cost in self.levels
        ]
        figures = [
            f"cost {self.cost:.3g} path-steps",
            f"bias about {self.bias:.2g}" if self.bias < math.inf else "bias unknown",
        ]
        rates = {"weak rate": self.weak_rate, "variance rate": self.variance_rate}
        figures += [f"{name} {rate:.2f}" for name, rate in rates.items() if not math.isnan(rate)]
        title = f"{'Converged' if self.converged else 'Not converged'}: {super()._method().title}"
        header = ["steps", "paths", "first mean" if np.ndim(self.mean) else "mean", "variance", "cost"]
        return Table(title, header, rows, [", ".join(figures)])
