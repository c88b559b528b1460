"""`hitting_probability`: the chance that a path meets a target, however small that is."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from emsde import _core
from emsde._estimators.call import Span
from emsde._estimators.splitting.horizon import with_horizon
from emsde._estimators.splitting.sample import Sample
from emsde._estimators.splitting.scores import scores_of
from emsde._estimators.splitting.search import FEWEST_FAMILIES, Search
from emsde._estimators.tolerance.estimator import read_budget
from emsde._estimators.tolerance.method import bridged_if_sound
from emsde._estimators.tolerance.result import Level, MultilevelEstimate
from emsde._estimators.valuation import Valuation
from emsde._graph.functions import any_of
from emsde._graph.nodes import Node
from emsde._messages import warn
from emsde._model.model import Model
from emsde._problem.arguments import SeedLike, read_seed, start_if_endless
from emsde._problem.call_tracer import PAYOFF, listed
from emsde._problem.events import NamedEvents, Walls
from emsde._problem.mishaps import mishaps
from emsde._problem.options import Conditions, Options, StateFunction
from emsde._problem.problem import Problem
from emsde._problem.reading import read_problem
from emsde._run.budget import Budget
from emsde._run.executors import Executor
from emsde._schemes.adaptive import Adaptive
from emsde._schemes.bridged import Bridged
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._validation import as_count, as_number

_SCORE = "score"


def hitting_probability(
    model: Model,
    x0: ArrayLike,
    t_span: float | Sequence[float],
    target: Conditions,
    rtol: float = 0.05,
    score: StateFunction | None = None,
    *,
    stop: Conditions = None,
    max_steps: int = 2**20,
    max_cost: float = 1e10,
    max_time: float | None = None,
    scheme: Scheme | None = None,
    seed: SeedLike = None,
    noise: str = "fast",
    params: object = None,
    after_step: StateFunction | None = None,
    events: NamedEvents = None,
    reflect: Walls = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> MultilevelEstimate:
    """Estimates the chance that a path meets `target` before it stops or the span ends, by splitting.

    Args:
        t_span: It may end at `np.inf`, if later and later times add less and less.
        target: A condition `f(t, x, ...)`, or a list of them of which any will do.
        rtol: The root-mean-square error to reach, bias included, as a share of the chance.
        score: `f(t, x, ...)`, a number that grows toward the target. Only its order among the paths at one time
            matters. The default comes from the target's own barriers.
        noise: "fast", "philox" or "aes".

    The other arguments are those of `expectation`.

    Returns:
        A `MultilevelEstimate` with one level. If it has not converged, its `cautions` say why.

    Raises:
        PathError: If a path, or its score, turns NaN.
        TypeError, ValueError: If an argument is wrong. The message names it.

    Example:
        >>> ruin = emsde.hitting_probability(
        ...     emsde.Model(1, 1), 7, 20, lambda t, x: x[0] <= 0, rtol=0.1, seed=1
        ... )
        >>> print(ruin.converged, 6e-7 < ruin.mean < 11e-7)
        True True
    """
    options = Options.among(locals())
    scheduler, budget, targets = options.scheduler(), read_budget(max_cost, max_time), len(listed(target))
    rtol, max_steps = as_number("rtol", rtol, positive=True), as_count("max_steps", max_steps, 1024, _core.MAX_STEPS)
    _refuse_what_cannot_split(options, targets)
    options = replace(options, seed=read_seed(seed).reported, scheme=EULER if scheme is None else scheme)

    def valuation_over(span: Span) -> Valuation:
        outputs = {} if score is None else {_SCORE: score}
        problem = read_problem(model, x0, span, options, paths=None, outputs=outputs, target=target)
        has_hit = np.array(any_of(problem.conditions[:targets]))
        value = [Valuation(replace(problem, outputs={**problem.outputs, PAYOFF: has_hit}))]
        return ((scheme is None and bridged_if_sound(value)) or value)[0]

    def search_of(valuation: Valuation) -> Search:
        problem = valuation.problem
        paid = replace(valuation, problem=replace(problem, outputs={PAYOFF: problem.outputs[PAYOFF]}))
        return Search(paid, targets, _read_scores(problem, targets), scheduler, budget, max_steps)

    if (start := start_if_endless(t_span)) is None:
        search, tail = search_of(valuation_over(t_span)), 0.0
    else:
        search, tail = with_horizon(lambda length: valuation_over((start, start + length)), search_of, rtol)
    if math.isfinite(tail):
        search.reach(math.sqrt(rtol**2 - tail**2))
    problem = search.valuation.problem
    obstacle = _obstacle(search, rtol, tail, budget) or (
        None if score is None else _missed_by_the_score(search, targets)
    )
    cautions = [f"hitting_probability cannot reach rtol={rtol:g}: {obstacle}"] if obstacle else []
    cautions += [one for one in mishaps(problem, budget) if one != obstacle]
    estimate = _estimate(search, tail, budget, obstacle is None)
    used = Bridged() if scheme is None and problem.scheme.averaged_drift else options.scheme
    warn(*cautions)
    problem.warn_of_idle_parameters()
    return replace(estimate, cautions=tuple(cautions), scheme=used, noise=noise)


def _refuse_what_cannot_split(options: Options, targets: int) -> None:
    if not targets:
        raise ValueError("give a target, as in target=lambda t, x: x[0] <= 0")
    if isinstance(options.scheme, Adaptive):
        raise ValueError(
            "hitting_probability cannot take Adaptive, since it copies paths at grid times; leave the scheme out"
        )
    if options.noise == "sobol":
        raise ValueError(
            'hitting_probability cannot take noise="sobol", since copies need independent noise; leave it out'
        )


def _read_scores(problem: Problem, targets: int) -> list[Node]:
    if _SCORE in problem.outputs:
        if problem.outputs[_SCORE].size != 1:
            raise ValueError(f"score has shape {problem.outputs[_SCORE].shape}, but must give one number, as x[0] does")
        return [problem.outputs[_SCORE].item()]
    if scores := scores_of(problem.conditions[:targets], problem):
        return scores
    raise ValueError("the target does not show how near a state is to it; give a score, as in score=lambda t, x: x[0]")


def _obstacle(search: Search, rtol: float, tail: float, budget: Budget) -> str | None:
    limit, sample = budget.tighter_limit, search.samples[-1] if search.samples else None
    if search.valuation.traits.flaws:
        return search.valuation.traits.flaws[0]
    if sample is None:
        return f"the first grid needs {search.first_steps:,} steps, and no run fits; raise max_steps or {limit}"
    if not sample.mean:
        return "no copy of a path has met the target; if it can be met, give a score that grows on the way to it"
    if math.isinf(tail):
        return f"later times still add to the chance; give a finite span, or raise {limit}"
    if search.paths_for_leaps(sample) > sample.paths:
        return (
            f"an event, or an outcome of its map, has a chance of about {search.rarest_leap(sample):.1g}, and too few "
            f"paths have met it to show what it adds. Splitting cannot favour such a leap; raise {limit}, or for a "
            "very rare one use expectation, with the target as stop and payoff"
        )
    if sample.families < FEWEST_FAMILIES:
        return (
            f"the copies that met the target descend from only about {sample.families:.0f} paths, so the chance may be "
            f"far from what it looks; give a score that foretells the target better, or raise {limit}"
        )
    return search.shortcoming(math.sqrt(rtol**2 - tail**2), limit)


def _missed_by_the_score(search: Search, targets: int) -> str | None:
    """A score may lead all copies along one way to the target, and hide a likelier one. The default then finds it."""
    problem, own = search.valuation.problem, search.samples[0]
    other, scores = Sample(own.steps), scores_of(problem.conditions[:targets], problem)
    if not (scores and search.add_to(other, own.paths / 2, scores) and other.mean):
        return None
    if other.value - own.value > 4 * math.hypot(other.error, own.error):
        return (
            f"the default score finds {other.mean / own.mean:.2g} times the chance, so yours misses a way to the target"
        )
    return None


def _estimate(search: Search, tail: float, budget: Budget, converged: bool) -> MultilevelEstimate:
    seed = search.valuation.problem.seed.reported
    if not search.samples:
        return MultilevelEstimate(math.nan, math.inf, 0, seed, (), budget.spent, math.inf, math.nan, math.nan, False)
    sample = search.samples[-1]
    mean, is_sure = min(sample.mean, 1.0), sample.families >= FEWEST_FAMILIES
    is_sure &= search.paths_for_leaps(sample) <= sample.paths
    stderr = mean * sample.error if mean else math.inf
    level = Level(sample.steps, sample.paths, mean, stderr**2 * sample.paths, int(sample.cost))
    bias = mean * math.hypot(search.bias(), tail) if is_sure else math.inf
    return MultilevelEstimate(
        mean, stderr, sample.paths, seed, (level,), budget.spent, bias, math.nan, math.nan, converged,
        degrees_of_freedom=len(sample.tallies) - 1, stopped=sample.stopped,
    )  # fmt: skip
