"""Adds a gradient to an expectation, by tangents if they are right and by differences if not."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from emsde._estimators.estimand import Estimand
from emsde._estimators.estimate import Estimate
from emsde._estimators.gradients.differences import ShiftPilots, with_differences
from emsde._estimators.gradients.directions import Wrt
from emsde._estimators.gradients.errors import Measured, blown_up
from emsde._estimators.gradients.pathwise import with_tangents
from emsde._estimators.mixture import Mixture
from emsde._estimators.valuation import Sum
from emsde._messages import warn
from emsde._program.differentiation import NotDifferentiable
from emsde._run.tasks import PathError

# Runs a mixture, and returns the estimate of its value and all that was measured.
Estimator = Callable[[Mixture], tuple[Estimate, Measured | None]]


def with_gradient(estimator: Estimator, estimand: Estimand, value: Sum, wanted: Wrt, pilots: ShiftPilots) -> Estimate:
    cautions, directions = [], wanted.directions
    try:
        estimate, measured = estimator(
            Mixture([with_tangents(one, directions, estimand.held_in(one)) for one in value])
        )
        if measured and (names := blown_up(measured.moments, wanted, value[0].problem)):
            cautions.append(
                f"the tangents in {', '.join(names)} blow up along the paths, as in a chaotic or long repelling run, "
                "so the gradient and its error are not to be trusted; shorten t_span, or compare with relative_to"
            )
    except (NotDifferentiable, PathError) as obstacle:
        # If the paths themselves fail, they do so again here.
        estimate, measured = estimator(with_differences(value, directions, partial(estimand.shifted, value), pilots))
        reason = obstacle if isinstance(obstacle, NotDifferentiable) else "the tangents blow up or are undefined"
        cautions.append(f"the gradient is by central differences on common noise, and not along the paths: {reason}")
    for caution in cautions:
        warn(caution)
    shape, rows = np.shape(estimate.mean), (1 + len(directions), np.size(estimate.mean))
    mean, stderr = (np.full(rows, np.nan), np.full(rows, np.inf)) if measured is None else measured[:2]
    return replace(
        estimate,
        gradient=wanted.by_name(mean.reshape(rows)[1:], shape),
        gradient_stderr=wanted.by_name(stderr.reshape(rows)[1:], shape),
        cautions=(*estimate.cautions, *cautions),
    )
