"""Giles's multilevel Monte Carlo method."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from emsde import _core
from emsde._estimators.estimate import Estimate, shaped
from emsde._estimators.ladder import COARSEST_RANGE, MOST_PILOT_PATHS, Ladder, climb
from emsde._estimators.valuation import RUNNING, payoff_functions
from emsde._graph.nodes import TIME
from emsde._graph.traversal import depends
from emsde._messages import warn
from emsde._model.model import Model
from emsde._problem.arguments import SeedLike
from emsde._problem.reading import Conditions, StateFunction, read_problem
from emsde._run.scheduler import Executor, Scheduler
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._tables import Table
from emsde._types import Floats
from emsde._validation import as_count, as_number

_TIME_RESOLUTION = 1024  # the fewest steps to trust, where a coarse grid could step over what time does
_FIRST_LEVELS = 4


class Level(NamedTuple):
    """The correction from half as many steps; on the first level, the value itself."""

    steps: int
    paths: int
    mean: Floats
    variance: Floats
    cost: int


@dataclass(frozen=True, repr=False, eq=False)
class MultilevelEstimate(Estimate):
    """An `Estimate` with its levels.

    Attributes:
        levels: One `Level` each, with `steps`, `paths`, `mean`, `variance` and `cost`.
        cost: Path-steps in all, pilot runs included.
        bias: The estimated size of the bias that is left.
        weak_rate: The fitted order at which the levels' means fall; NaN if they are lost in their noise.
        variance_rate: The same for their variances.
        converged: Whether `tol` was reached.

    Example:
        >>> growth = emsde.Model(lambda t, x: x, lambda t, x: x / 2)
        >>> estimate = emsde.multilevel(growth, 1, 1, payoff=lambda t, x: x[0], tol=0.02, seed=1)
        >>> estimate.levels[1].steps == 2 * estimate.levels[0].steps
        True
    """

    levels: tuple[Level, ...]
    cost: int
    bias: float
    weak_rate: float
    variance_rate: float
    converged: bool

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
    params: Mapping[str, float] | None = None,
    after_step: StateFunction | None = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> MultilevelEstimate:
    """Estimates what `expectation` does, choosing steps and paths to reach a root-mean-square error of `tol`.

    Args:
        tol: The error to reach, bias included. For an array it holds for each entry.
        steps: The steps of the first level. The default comes from pilot runs.
        max_steps: The most steps of any level.
        max_cost: The budget in path-steps. If `tol` needs more, the call warns and returns what it has.
            Pilot runs and the first levels are taken whatever the budget.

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
    max_steps = as_count("max_steps", max_steps, least=4 * (first or COARSEST_RANGE[0]), most=_core.MAX_STEPS)
    scheduler = Scheduler(threads, executor, progress)
    problem = read_problem(
        model, x0, t_span, paths=None, scheme=scheme, seed=seed, params=params, stop=stop, after_step=after_step,
        first_path=first_path, outputs=payoff_functions(payoff, running),
    )  # fmt: skip
    ladder = Ladder(problem, scheduler)
    varies = not model._equation.columns or ladder.size_pilots()
    first = first or ladder.coarsest(max_steps)
    for count in (first << k for k in range(_FIRST_LEVELS) if first << k <= max_steps):
        ladder.extend(count, ladder.pilot_paths)
    if depends(
        [
            *model._equation.coefficients,
            *problem.conditions,
            *problem.after_step,
            *np.ravel(problem.outputs.get(RUNNING, [])),
        ],
        [TIME],
    ):
        while max(ladder.levels) < _TIME_RESOLUTION and 2 * max(ladder.levels) <= max_steps:
            ladder.extend(2 * max(ladder.levels), ladder.pilot_paths // 4)
    obstacle = climb(ladder, tol, max_steps, max_cost)
    if not varies and not ladder.variances.any():
        warn(f"the payoff was the same on {MOST_PILOT_PATHS // 16:,} paths, so the estimate misses any rarer event")

    stderr = np.sqrt((ladder.variances / ladder.paths[:, None]).sum(axis=0))
    if obstacle:
        reached = math.hypot(stderr.max(), ladder.bias())
        warn(f"multilevel cannot reach tol={tol:g}, and stopped at an error of about {reached:.2g}: {obstacle}")
    levels = tuple(
        Level(
            count,
            moments.paths,
            shaped(mean, ladder.valuation.shape),
            shaped(variance, ladder.valuation.shape),
            int(moments.steps_taken.sum()),
        )
        for (count, moments), mean, variance in zip(ladder.levels.items(), ladder.means, ladder.variances, strict=True)
    )
    return MultilevelEstimate(
        shaped(ladder.means.sum(axis=0), ladder.valuation.shape),
        shaped(stderr, ladder.valuation.shape),
        int(ladder.paths.sum()),
        problem.seed.reported,
        levels,
        ladder.cost,
        ladder.bias(),
        ladder.weak_rate(),
        ladder.variance_rate(),
        not obstacle,
    )
