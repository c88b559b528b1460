"""Adds a gradient to an expectation, by tangents if they can be trusted and by differences if not."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from emsde._estimators.estimand import Estimand
from emsde._estimators.estimate import Estimate
from emsde._estimators.gradients.differences import by_differences
from emsde._estimators.gradients.directions import Direction, Wrt
from emsde._estimators.gradients.pathwise import with_tangents
from emsde._estimators.gradients.visibility import require_light_tails, require_visible_slopes
from emsde._estimators.measured import Estimator
from emsde._estimators.mixture import Mixture
from emsde._estimators.tolerance.result import MultilevelEstimate
from emsde._estimators.tolerance.scales import scale_in_time, stable_steps
from emsde._estimators.valuation import Sum, Valuation
from emsde._geometry.conditions import atoms
from emsde._graph.traversal import depends
from emsde._problem.problem import Problem
from emsde._program.differentiation import NotDifferentiable
from emsde._run.budget import Budget
from emsde._run.tasks import PathError
from emsde._stages.barrier import Barrier
from emsde._types import Flags

# With a tolerance, pilot runs take this many steps, or more for the sake of a function of the time, or of stability.
_FEWEST_PILOT_STEPS, _MOST_STEPS_FOR_TIME, _MOST_PILOT_STEPS = 64, 2**12, 2**16


def with_gradient(estimator: Estimator, estimand: Estimand, value: Sum, wanted: Wrt) -> Estimate:
    directions, estimate, cautions = wanted.directions, None, []
    pilot_steps = estimator.steps or _pilot_steps(value[0], estimator.budget)
    try:
        tangents = [with_tangents(one, directions, estimand.held_in(one)) for one in value]
        require_visible_slopes(tangents[0], estimator, pilot_steps)
        estimate, measured = estimator.estimate(Mixture(tangents))
        if measured.sample:
            require_light_tails(measured.sample, value[0], directions)
    except (NotDifferentiable, PathError) as obstacle:
        # If the paths themselves fail, they do so again here.
        estimate = estimate or estimator.estimate(Mixture(value))[0]
        measured = by_differences(estimator, value, directions, partial(estimand.shifted, value), pilot_steps)
        reason = obstacle if isinstance(obstacle, NotDifferentiable) else "the tangents blow up or are undefined"
        cautions.append(f"the gradient is by central differences on common noise, and not along the paths: {reason}")
    mean, stderr, doubt = measured.mean[1:], measured.stderr[1:], measured.doubt
    if (is_at_a_kink := _moves_the_start_off_a_barrier(value[0].problem, directions)).any():
        stderr[is_at_a_kink], doubt = np.inf, "the start is on a barrier, where the value has a kink; start just inside"
    if doubtful := [one.name for one, errors in zip(directions, stderr, strict=True) if np.isinf(errors).any()]:
        cautions.append(f"the derivative in {', '.join(dict.fromkeys(doubtful))} is not to be trusted: {doubt}")
    shape = np.shape(estimate.mean)
    if isinstance(estimate, MultilevelEstimate):
        estimate = replace(estimate, cost=estimator.budget.spent)
    return replace(
        estimate,
        gradient=wanted.by_name(mean, shape),
        gradient_stderr=wanted.by_name(stderr, shape),
        cautions=(*estimate.cautions, *cautions),
    )


def _pilot_steps(valuation: Valuation, budget: Budget) -> int:
    """On a grid that is unstable, or that meets a periodic force at one phase, pilots go where no path does."""
    for_time = min(max(scale_in_time(valuation).steps, _FEWEST_PILOT_STEPS), _MOST_STEPS_FOR_TIME)
    steps: int = 2 ** math.ceil(math.log2(for_time))
    return stable_steps(valuation, budget, steps, _MOST_PILOT_STEPS) or _FEWEST_PILOT_STEPS


def _moves_the_start_off_a_barrier(problem: Problem, directions: Sequence[Direction]) -> Flags:
    distances = [Barrier.of(problem.equation, atom).distance for atom in atoms(problem.conditions)]
    on = [distance for distance, value in zip(distances, problem.at_start(distances), strict=True) if value.is_zero]
    return np.array([depends(on, [direction.seed]) for direction in directions])
