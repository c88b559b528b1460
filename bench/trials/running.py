"""Draws a trial from a seed, and has an estimator answer it."""

import warnings
from typing import NamedTuple

import numpy as np

from trials import formulas, laws, regions
from trials.layers import layers
from trials.line import on_a_line
from trials.trial import Draws, Trial, Truth, tolerance_for, verdicts_on

MAX_COST = 2e8
KINDS = {
    "cdf": [laws.chances_at_the_end, laws.chances_at_the_end, laws.chances_of_a_stop],
    "curve": [laws.curve],
    "hitting": [laws.hitting],
    "layers": [layers],
    "line": [
        *[on_a_line] * 10,
        *[formulas.vanishing_noise, formulas.occupation_time, formulas.time_of_a_stop, formulas.heavy_tails],
        *[formulas.seasons] * 2,
    ],
    "pdf": [laws.density_at_the_end, laws.density_at_the_end, laws.density_of_a_stop],
    "plane": [regions.window, regions.obstacles, regions.obstacles],
}


class Outcome(NamedTuple):
    seed: int
    verdicts: set[str]
    details: str


def draw(seed: int, kind: str = "line") -> tuple[Trial, Truth, float]:
    """A problem whose answer is known far better than its tolerance, with that answer and that tolerance."""
    draws = Draws(seed)
    family = draws.one_of(*KINDS[kind])
    while True:
        trial = family(draws)
        truth = trial.solve()
        tol = tolerance_for(truth, draws)
        if tol > (0 if truth.tol else 1e-6) and (not truth.is_bound or np.all(truth.doubt < tol / 10)):
            return trial, truth, tol


def attempt(seed: int, kind: str = "line", drawn: tuple[Trial, Truth, float] | None = None) -> Outcome:
    """Every fourth seed also asks for the slope."""
    trial, truth, tol = drawn or draw(seed, kind)
    wrt = trial.wrt if seed % 4 == 1 else None
    with warnings.catch_warnings(action="ignore"):
        start, options = trial.call()
        estimate = trial.answer(*start, **options, tol=tol, wrt=wrt, max_cost=MAX_COST, seed=seed, threads=1)
    details = f"{trial.description}\ntol {tol:.2g}, value {truth.value}, slope {truth.slope}\n{estimate}"
    return Outcome(seed, verdicts_on(estimate, truth, tol, wrt), details)
