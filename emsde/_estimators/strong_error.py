"""`strong_error`: the distance (E |X - reference|^2)^(1/2) between runs on one Brownian path, at several steps."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from emsde import _core
from emsde._estimators.convergence import StrongError
from emsde._estimators.distances import Discretisation, Study, odd_part, plan_study
from emsde._estimators.rates import ErrorCurve, Fit
from emsde._estimators.sampling import gather
from emsde._messages import brief, warn
from emsde._model.model import Model
from emsde._problem.arguments import DEFAULT_NOISE, MAX_PATHS, SeedLike
from emsde._problem.events import NamedEvents, Walls
from emsde._problem.fitting import with_scheme
from emsde._problem.jobs import path_traits
from emsde._problem.mishaps import mishaps
from emsde._problem.options import Conditions, Options, StateFunction
from emsde._problem.problem import Problem
from emsde._problem.reading import EXACT, read_problem
from emsde._run.executors import Executor
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._tracing.callbacks import BlackBox
from emsde._validation import as_count

# An error this small, relative to the start, is mere rounding.
_ROUNDING = 1e-13


def strong_error(
    model: Model,
    x0: ArrayLike,
    t_span: float | Sequence[float],
    *,
    steps: Sequence[int] | ArrayLike,
    paths: int,
    norm: Literal["final", "sup"] = "final",
    reference: int | Scheme | tuple[Scheme, int] | StateFunction | None = None,
    scheme: Scheme = EULER,
    seed: SeedLike = None,
    noise: str = DEFAULT_NOISE,
    params: object = None,
    stop: Conditions = None,
    after_step: StateFunction | None = None,
    events: NamedEvents = None,
    reflect: Walls = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> StrongError:
    """Estimates the L2 error of a scheme at several step counts, and its order.

    Args:
        steps: Increasing step counts.
        norm: "final" compares at the end. "sup" takes the largest distance over the times of each grid.
        reference: What to compare with, on the same Brownian path. None is half as many steps. Otherwise
            a step count, a scheme (at each grid's steps), a `(scheme, steps)` pair, or the exact solution
            `f(t, w, ...)`, where `w` is W(t) - W(t0).

    The other arguments are those of `simulate`.

    Returns:
        A `StrongError`. If its rate is not to be trusted, the call warns, and `.cautions` says why.

    Raises:
        PathError: If a path turns NaN or infinite.
        TypeError, ValueError: If an argument is wrong, as when the reference does not refine the grids.

    Example:
        >>> model = emsde.Model(lambda t, x: -x, 1)
        >>> study = emsde.strong_error(model, 1, 1, steps=[32, 64, 128], paths=1000, seed=1)
        >>> round(study.rate, 1)
        1.0
    """
    if norm not in ("final", "sup"):
        raise ValueError(f'norm must be "final" or "sup", but is {brief(norm)}')
    counts, paths = _read_grids(steps), as_count("paths", paths, least=2, most=MAX_PATHS)
    if isinstance(reference, type):
        raise TypeError(f"reference is the class {reference.__name__}; call it, as in reference=emsde.Euler()")
    exact = reference if callable(reference) or isinstance(reference, BlackBox) else None
    options = Options.among(locals())
    scheduler = options.scheduler()
    problem = read_problem(model, x0, t_span, options, paths=paths, exact_solution=exact)
    references = _read_references(problem, counts, reference)
    pairs = [(Discretisation(problem, n), other) for n, other in zip(counts, references, strict=True)]
    plan = plan_study(Study(problem, pairs), norm)
    moments = gather(plan.sampling, scheduler, plan.chunk)

    grids = np.array(counts)
    curve = ErrorCurve(grids, moments)
    rate, cautions = Fit(math.nan, math.nan), []
    if curve.errors.min() > _ROUNDING * (np.abs(problem.x0).max() or 1):
        rate, cautions = curve.rate(), curve.cautions()
    if len(counts) > 1 and isinstance(reference, int) and reference == 2 * counts[-1]:
        cautions.append("the reference is only twice the last level, which makes the rate too high; use a finer one")
    cautions += mishaps(problem)
    warn(*cautions)
    problem.warn_of_idle_parameters()
    return StrongError(
        steps=grids,
        dt=(problem.end - problem.start) / grids,
        steps_taken=grids.astype(float) if plan.own_jobs is None else moments.steps_taken[plan.own_jobs] / paths,
        errors=curve.errors,
        stderr=curve.stderr,
        rate=rate.value,
        rate_stderr=rate.stderr,
        scheme=scheme,
        norm=norm,
        paths=paths,
        seed=problem.seed.reported,
        cautions=tuple(cautions),
    )


def _read_grids(steps: object) -> list[int]:
    given = steps if np.iterable(steps) else [steps]
    counts = [as_count("steps", n, most=_core.MAX_STEPS) for n in given]
    if not counts or any(a >= b for a, b in pairwise(counts)):
        raise ValueError(f"steps must be a list of increasing step counts, as in [16, 32, 64], but is {brief(steps)}")
    return counts


def _read_references(problem: Problem, counts: list[int], reference: object) -> Sequence[Discretisation | None]:
    """The run to compare each grid with. None stands for the exact solution."""
    if EXACT in problem.outputs:
        if not path_traits(problem).allows_exact_solution:
            raise ValueError(
                "an exact solution f(t, w) cannot know of a stop, a wall or a random event; "
                "use a step count as the reference"
            )
        return [None] * len(counts)
    if reference is None:
        if odd := [n for n in counts if n % 2]:
            raise ValueError(f"each level is compared with half as many steps, but {odd[0]} is odd; use even counts")
        return [Discretisation(problem, n // 2) for n in counts]
    if isinstance(reference, Scheme):
        other = with_scheme(problem, reference)
        return [Discretisation(other, n) for n in counts]
    # The same scheme must take more steps than the last grid, but another may take as many.
    other, fewest = problem, counts[-1] + 1
    if isinstance(reference, tuple | list) and len(reference) == 2:
        other, fewest = with_scheme(problem, reference[0]), counts[-1]
        reference = reference[1]
    fine = as_count("reference", reference, most=_core.MAX_STEPS)
    if fine < fewest or any(odd_part(n) != odd_part(fine) for n in counts):
        raise ValueError(
            f"reference has {fine} steps, but to refine the same Brownian path it must be every count in steps "
            f"times a power of two, and finer than all of them; try steps=[16, 32, 64] with reference=1024"
        )
    return [Discretisation(other, fine)] * len(counts)
