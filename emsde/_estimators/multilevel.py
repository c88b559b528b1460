"""`multilevel`: Giles's multilevel Monte Carlo method.

With P_n a path's value on n steps, E P_N = E P_n + the sum of E (P_2k - P_k) over k = n, 2n, ..., N / 2. Each term
has its own paths. The corrections vary little, so the costly ones need few. `tolerance/` chooses n, N and the paths.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from emsde import _core
from emsde._estimators.estimate import Estimate, shaped
from emsde._estimators.tolerance.levels import Levels, Samples
from emsde._estimators.tolerance.refinement import Refinement
from emsde._estimators.valuation import payoff_functions
from emsde._messages import warn
from emsde._model.model import Model
from emsde._problem.arguments import DEFAULT_NOISE, SeedLike
from emsde._problem.reading import Conditions, StateFunction, read_problem
from emsde._run.executors import Executor
from emsde._run.scheduler import Scheduler
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._tables import Table
from emsde._types import Floats
from emsde._validation import as_count, as_number


class Level(NamedTuple):
    """The correction from half as many steps; on the first level, the value itself."""

    steps: int
    paths: int
    mean: Floats
    variance: Floats
    cost: int


@dataclass(frozen=True, repr=False, eq=False)
class MultilevelEstimate(Estimate):
    """An `Estimate` with its levels. Its interval allows for the bias too.

    Attributes:
        levels: One for each term of the sum, with `steps`, `paths`, `mean`, `variance` and `cost`.
        cost: Path-steps in all, pilot runs included.
        bias: The likely size of the bias that is left, its own uncertainty included. It is infinite if unknown.
        weak_rate: The fitted order at which the levels' means fall; NaN if they are lost in their noise.
        variance_rate: The same for their variances.
        converged: Whether there is evidence that `tol` was reached.
        cautions: The warnings that the call gave, such as the reason for not converging.

    Example:
        >>> growth = emsde.Model(lambda t, x: x, lambda t, x: x / 2)
        >>> estimate = emsde.multilevel(growth, 1, 1, payoff=lambda t, x: x[0], tol=0.02, seed=1)
        >>> np.allclose(estimate.mean, sum(level.mean for level in estimate.levels))
        True
    """

    levels: tuple[Level, ...]
    cost: int
    bias: float
    weak_rate: float
    variance_rate: float
    converged: bool
    cautions: tuple[str, ...] = ()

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
        notes += [f"caution: {text}" for text in self.cautions]
        title = "Multilevel estimate" + (", levels of the first entry" if np.ndim(self.mean) else "")
        return Table(
            title + ("" if self.converged else " (tol not reached)"),
            ["steps", "paths", "mean", "variance", "cost"],
            rows,
            notes,
        )


def multilevel(
    model: Model,
    x0: ArrayLike,
    t_span: float | Sequence[float],
    *,
    payoff: StateFunction | None = None,
    running: StateFunction | None = None,
    stop: Conditions = None,
    tol: float,
    steps: int | None = None,
    max_steps: int = 2**20,
    max_cost: float = 1e11,
    scheme: Scheme = EULER,
    seed: SeedLike = None,
    noise: str = DEFAULT_NOISE,
    params: object = None,
    after_step: StateFunction | None = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> MultilevelEstimate:
    """Estimates what `expectation` does, choosing steps and paths to reach a root-mean-square error of `tol`.

    Args:
        tol: The error to reach, bias included. For an array it holds for each entry.
        steps: The steps of the first level. By default pilot runs choose it, and there may be just one level.
        max_steps: The most steps of any level.
        max_cost: The budget in path-steps, pilot runs included. If `tol` needs more, the call spends the budget on
            the best answer that it allows, and warns.

    The other arguments are those of `expectation`.

    Returns:
        A `MultilevelEstimate`.

    Raises:
        PathError: If paths turn NaN or infinite, even with short steps.
        TypeError, ValueError: If an argument is wrong. The message names it.

    Example:
        >>> growth = emsde.Model(lambda t, x: x, lambda t, x: x / 2)
        >>> estimate = emsde.multilevel(growth, 1, 1, payoff=lambda t, x: x[0], tol=0.01, seed=1)
        >>> print(estimate.converged, abs(estimate.mean - np.e) < 0.03)
        True True
    """
    tol, max_cost = as_number("tol", tol, positive=True), as_number("max_cost", max_cost, positive=True)
    first = None if steps is None else as_count("steps", steps, most=_core.MAX_STEPS // 4)
    max_steps = as_count("max_steps", max_steps, least=4 * (first or 2), most=_core.MAX_STEPS)
    scheduler = Scheduler(threads, executor, progress)
    problem = read_problem(
        model, x0, t_span, paths=None, scheme=scheme, seed=seed, params=params, stop=stop, after_step=after_step,
        first_path=first_path, noise=noise, outputs=payoff_functions(payoff, running),
    )  # fmt: skip
    levels = Levels(problem, scheduler, max_cost)
    terms, bias, evidence, obstacle = Refinement(levels, tol, max_steps, first).run()

    shape = levels.valuation.shape
    mean, stderr = np.full(math.prod(shape), np.nan), np.full(math.prod(shape), np.inf)
    if terms:
        mean = np.sum([term.samples.mean for term in terms.values()], axis=0)
        stderr = np.sqrt(np.sum([term.squared_stderr for term in terms.values()], axis=0))
    cautions = []
    if obstacle:
        error = math.hypot(stderr.max(), bias)
        reached = f"an error of about {error:.2g}" if math.isfinite(error) else "an unknown error"
        cautions.append(f"multilevel cannot reach tol={tol:g}, and stopped at {reached}: {obstacle}")
    elif evidence and stderr.any() and not evidence.has_varied.any():
        cautions.append("the payoff was the same on every path, so the estimate only bounds any rarer event")
    for caution in cautions:
        warn(caution)
    problem.warn_of_idle_parameters()
    return MultilevelEstimate(
        mean=shaped(mean, shape),
        stderr=shaped(stderr, shape),
        paths=sum(term.samples.paths for term in terms.values()),
        seed=problem.seed.reported,
        levels=tuple(_level(steps, term.samples, shape) for steps, term in terms.items()),
        cost=levels.cost,
        bias=bias,
        weak_rate=evidence.weak_rate if evidence else math.nan,
        variance_rate=evidence.variance_rate if evidence else math.nan,
        converged=obstacle is None,
        cautions=tuple(cautions),
    )


def _level(steps: int, samples: Samples, shape: tuple[int, ...]) -> Level:
    return Level(steps, samples.paths, shaped(samples.mean, shape), shaped(samples.variance, shape), samples.cost)
