"""One random problem, and the verdict on an estimator's answer to it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import emsde

# An answer is wrong if it claims convergence this many tolerances from the truth, and a slope at this many errors.
# A value that no tolerance binds is wrong at twice the reach of its interval.
WRONG_VALUE, WRONG_SLOPE = 3, 4


class Truth(NamedTuple):
    """Each array has an entry for each entry of the payoff. The doubts bound the errors of the value and the slope."""

    value: np.ndarray
    deviation: np.ndarray
    slope: np.ndarray
    doubt: np.ndarray | float = 0.0
    slope_doubt: np.ndarray | float = 0.0
    # The entries whose intervals must cover. A band holds point by point, so one point stands for a curve.
    judged: int | slice = slice(None)
    # The trial's own tolerance, if it has one, and whether that bounds the value's error.
    tol: float | None = None
    is_bound: bool = True


class Trial(NamedTuple):
    """`call()` gives the model, start and span, and the options. The slope is in "x0" or in the parameter "q".

    `answer` takes those as `expectation` does, and gives an estimate.
    """

    description: str
    call: Callable[[], tuple[tuple, dict]]
    wrt: str | None
    solve: Callable[[], Truth]
    answer: Callable[..., emsde.Estimate] = emsde.expectation


class Draws:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def between(self, low, high):
        return float(self.random.uniform(low, high))

    def scale(self, low, high):
        return float(np.exp(self.between(np.log(low), np.log(high))))

    def one_of(self, *options):
        """An option that is listed twice is twice as likely."""
        return options[self.random.integers(len(options))]


def tolerance_for(truth, draws):
    """Between 1,000 and 100,000 plain paths' worth, and tight enough to tell a rare chance from 0."""
    if truth.tol is not None:
        return truth.tol
    tol = truth.deviation.max() * draws.scale(0.003, 0.03)
    is_rare = np.abs(truth.value).max() < truth.deviation.max() / 10 and truth.value.min() > 0
    return min(tol, max(truth.value.max() / 5, tol / 10)) if is_rare else tol


def verdicts_on(estimate, truth, tol, wrt):
    """The set of words that apply."""
    low, high = estimate.interval()
    verdicts = {"trial", "converged"} if estimate.converged else {"trial"}
    if np.all(((low - truth.doubt <= truth.value) & (truth.value <= high + truth.doubt))[truth.judged]):
        verdicts.add("covered")
    allowed = WRONG_VALUE * tol if truth.is_bound else high - low + truth.doubt
    if estimate.converged and np.any(np.abs(estimate.mean - truth.value) > allowed):
        verdicts.add("wrong")
    if wrt:
        # The slope in a start of several coordinates is that in the first.
        slope, error = (
            np.reshape(part[wrt], (len(truth.value), -1))[:, 0]
            for part in (estimate.gradient, estimate.gradient_stderr)
        )
        verdicts.add("slope" if np.isfinite(error).all() else "slope withheld")
        if np.any(np.abs(slope - truth.slope) > WRONG_SLOPE * error + truth.slope_doubt):
            verdicts.add("wrong slope")
    return verdicts
