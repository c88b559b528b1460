"""Adds a gradient to an expectation, by tangents if they are right and by differences if not."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from emsde._estimators.estimate import FixedEstimate
from emsde._estimators.gradients.differences import Pilot, with_differences
from emsde._estimators.gradients.directions import Wrt
from emsde._estimators.gradients.errors import Measured, blown_up
from emsde._estimators.gradients.pathwise import with_tangents
from emsde._estimators.mixture import Mixture
from emsde._estimators.question import Question
from emsde._estimators.tolerance.result import MultilevelEstimate
from emsde._estimators.valuation import Terms
from emsde._messages import warn
from emsde._program.differentiation import NotDifferentiable
from emsde._run.tasks import PathError
from emsde._schemes.scheme import Scheme

WithCautions = FixedEstimate | MultilevelEstimate
# This runs a mixture, after pilot runs of the given cost. It returns the value's estimate and all that was measured.
Run = Callable[[Mixture, int], tuple[WithCautions, Measured | None]]


def with_gradient(
    run: Run, question: Question, terms: Terms, scheme: Scheme, wanted: Wrt, pilot: Pilot
) -> WithCautions:
    cautions, directions = [], wanted.directions
    try:
        tangents = [(with_tangents(problem, directions, question.held_in(weight)), weight) for problem, weight in terms]
        estimate, measured = run(Mixture.of([tangents]), 0)
        if measured and (names := blown_up(measured.moments, wanted, terms[0][0])):
            cautions.append(
                f"the tangents in {', '.join(names)} blow up along the paths, as in a chaotic or long repelling run, "
                "so the gradient and its error are not to be trusted; shorten t_span, or compare with relative_to"
            )
    except (NotDifferentiable, PathError) as obstacle:
        # If the paths themselves fail, they do so again here.
        shifted = partial(question.shifted, terms, scheme)
        estimate, measured = run(with_differences(terms, directions, shifted, pilot), pilot.cost)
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
