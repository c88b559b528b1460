"""`multilevel`: Giles's multilevel Monte Carlo method.

With P_n a path's value on n steps, E P_N = E P_n + the sum of E (P_2k - P_k) over k = n, 2n, ..., N / 2. Each term
has its own paths. The corrections vary little, so the costly ones need few. `tolerance/` chooses n, N and the paths.
"""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from emsde import _core
from emsde._estimators.mixture import Mixture
from emsde._estimators.tolerance.estimator import Tolerance, ToTolerance, read_budget
from emsde._estimators.tolerance.refinement import Limits
from emsde._estimators.tolerance.result import MultilevelEstimate
from emsde._estimators.valuation import Valuation, payoff_functions
from emsde._messages import warn
from emsde._model.model import Model
from emsde._problem.arguments import DEFAULT_NOISE, SeedLike
from emsde._problem.events import NamedEvents, Walls
from emsde._problem.options import Conditions, Options, StateFunction
from emsde._problem.reading import read_problem
from emsde._run.executors import Executor
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._validation import as_count


def multilevel(
    model: Model,
    x0: ArrayLike,
    t_span: float | Sequence[float],
    *,
    payoff: StateFunction | None = None,
    running: StateFunction | None = None,
    stop: Conditions = None,
    tol: float | None = None,
    rtol: float | None = None,
    steps: int | None = None,
    max_steps: int = 2**20,
    max_cost: float = 1e11,
    max_time: float | None = None,
    scheme: Scheme = EULER,
    seed: SeedLike = None,
    noise: str = DEFAULT_NOISE,
    params: object = None,
    after_step: StateFunction | None = None,
    events: NamedEvents = None,
    reflect: Walls = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> MultilevelEstimate:
    """Estimates what `expectation` does, choosing steps and paths to reach a root-mean-square error of `tol`.

    Args:
        tol: The error to reach, bias included. For an array it holds for each entry.
        rtol: With or in place of `tol`. Each entry may have the larger of `tol` and `rtol` times its size as its error.
        steps: The steps of the first level. By default pilot runs choose it, and there may be just one level.
        max_steps: The most steps of any level.
        max_cost: The budget in path-steps, pilot runs included. If `tol` needs more, the call spends the budget on
            the best answer that it allows, and warns.
        max_time: The budget in seconds, which acts in the same way. The digits then depend on the machine.

    The other arguments are those of `expectation`.

    Returns:
        A `MultilevelEstimate`.

    Raises:
        PathError: If paths turn NaN or infinite, even with short steps.
        TypeError, ValueError: If an argument is wrong. The message names it.

    Example:
        >>> growth = emsde.Model(lambda t, x: x, lambda t, x: x / 2)
        >>> estimate = emsde.multilevel(
        ...     growth, 1, 1, payoff=lambda t, x: x[0], tol=0.01, seed=1
        ... )
        >>> print(estimate.converged, abs(estimate.mean - np.e) < 0.03)
        True True
    """
    if tol is None and rtol is None:
        raise TypeError("give tol, rtol or both, as in tol=1e-3")
    tolerance, budget = Tolerance.read(tol, rtol), read_budget(max_cost, max_time)
    first = None if steps is None else as_count("steps", steps, most=_core.MAX_STEPS // 4)
    max_steps = as_count("max_steps", max_steps, least=4 * (first or 2), most=_core.MAX_STEPS)
    options = Options.among(locals())
    scheduler = options.scheduler()
    problem = read_problem(model, x0, t_span, options, paths=None, outputs=payoff_functions(payoff, running))
    estimator = ToTolerance(options, scheduler, budget, tolerance, Limits(max_steps, first), "multilevel")
    estimate, _ = estimator.estimate(Mixture([Valuation(problem).with_usual_stops()]))
    warn(*estimate.cautions)
    problem.warn_of_idle_parameters()
    return estimate
