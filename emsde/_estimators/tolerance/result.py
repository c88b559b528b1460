"""Runs the refinement, and presents what it found."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from emsde import _core
from emsde._estimators.estimate import Estimate, shaped
from emsde._estimators.tolerance.levels import Levels, Samples
from emsde._estimators.tolerance.refinement import Refinement
from emsde._messages import warn
from emsde._problem.arguments import DEFAULT_NOISE, SeedLike
from emsde._problem.options import Options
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
        weak_rate: The fitted order at which the levels' means fall; NaN if they are lost in their noise.
        variance_rate: The same for their variances.
        converged: Whether there is evidence that `tol` was reached. If not, `cautions` says why.

    Example:
        >>> growth = emsde.Model(lambda t, x: x, lambda t, x: x / 2)
        >>> estimate = emsde.multilevel(growth, 1, 1, payoff=lambda t, x: x[0], tol=0.02, seed=1)
        >>> np.allclose(estimate.mean, sum(level.mean for level in estimate.levels))
        True
    """

    cautions: tuple[str, ...] = ()
    scheme: Scheme = EULER
    noise: str = DEFAULT_NOISE

    @property
    def _bias_allowance(self) -> float:
        return self.bias

    def _table(self) -> Table:
        rows = [
            [
                f"{level.steps:,}",
                f"{level.paths:,}",
                f"{np.ravel(level.mean)[0]:.3e}",
                f"{np.ravel(level.variance)[0]:.3e}",
                f"{level.cost:.2e}",
            ]
            for level in self.levels
        ]
        notes = [f"mean {mean}, stderr {stderr}, 95% interval {interval}" for mean, stderr, interval in self._rows()]
        notes.append(
            f"bias about {self.bias:.2g}, cost {self.cost:.3g} path-steps, "
            f"weak rate {self.weak_rate:.2f}, variance rate {self.variance_rate:.2f}"
        )
        notes.append(f"scheme {self.scheme}, noise {self.noise!r}")
        notes += self._notes()
        title = ("Multilevel estimate" if len(self.levels) != 1 else "Estimate on one level") + (
            ", levels of the first entry" if np.ndim(self.mean) else ""
        )
        return Table(
            title + ("" if self.converged else " (tol not reached)"),
            ["steps", "paths", "mean", "variance", "cost"],
            rows,
            notes,
        )


def estimate_to(
    tol: float, levels: Levels, max_steps: int, first_steps: int | None, options: Options, caller: str
) -> MultilevelEstimate:
    """`caller` names the public function."""
    terms, bias, evidence, obstacle = Refinement(levels, tol, max_steps, first_steps).run()

    shape = levels.mixture.shape
    mean, stderr = np.full(math.prod(shape), np.nan), np.full(math.prod(shape), np.inf)
    if terms:
        mean = np.sum([term.samples.mean for term in terms.values()], axis=0)
        stderr = np.sqrt(np.sum([term.squared_stderr for term in terms.values()], axis=0))
    cautions = []
    if obstacle:
        error = math.hypot(stderr.max(), bias)
        reached = f"an error of about {error:.2g}" if math.isfinite(error) else "an unknown error"
        cautions.append(f"{caller} cannot reach tol={tol:g}, and stopped at {reached}: {obstacle}")
    elif evidence and stderr.any() and not evidence.has_varied.any():
        cautions.append("the payoff was the same on every path, so the estimate only bounds any rarer event")
    for caution in cautions:
        warn(caution)
    return MultilevelEstimate(
        mean=shaped(mean, shape),
        stderr=shaped(stderr, shape),
        paths=sum(term.samples.paths for term in terms.values()),
        seed=levels.problem.seed.reported,
        levels=tuple(_level(steps, term.samples, shape) for steps, term in terms.items()),
        cost=levels.budget.spent,
        bias=bias,
        weak_rate=evidence.weak_rate if evidence else math.nan,
        variance_rate=evidence.variance_rate if evidence else math.nan,
        converged=obstacle is None,
        cautions=tuple(cautions),
        scheme=options.scheme,
        noise=options.noise,
        stopped=levels.share_stopped(*[levels.grids.index(end(terms)) for end in (min, max)]) if terms else math.nan,
        degrees_of_freedom=_core.REPLICATES - 1 if levels.is_quasi else None,
    )


def _level(steps: int, samples: Samples, shape: tuple[int, ...]) -> Level:
    return Level(steps, samples.paths, shaped(samples.mean, shape), shaped(samples.variance, shape), samples.cost)
