"""Whether an estimator that says it has converged is right. Unlike the timings, these can fail."""

import warnings

import numpy as np
import pytest
from known_answers import PROBLEMS

import emsde

# Some of these problems served to tune the rules, so they guard against a relapse. `bench_trials.py` is the verdict.
SEEDS = range(50, 100)
# Each takes a start, the problem's own options, tol, max_cost and seed.
ESTIMATORS = {"multilevel": emsde.multilevel, "expectation": emsde.expectation}


@pytest.mark.usefixtures("all_cores")
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def bench_calibration(estimator, name, benchmark, report):
    start, options, answer, tol, is_easy, max_cost = PROBLEMS[name]

    def run_all():
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            estimate = ESTIMATORS[estimator]
            return [estimate(*start, tol=tol, max_cost=max_cost, seed=seed, **options) for seed in SEEDS]

    results = benchmark.pedantic(run_all, rounds=1)
    converged = [result for result in results if result.converged]
    figure = f"{len(converged)} of {len(SEEDS)} converge"
    assert max(result.cost for result in results) <= max_cost
    assert len(converged) == len(SEEDS) or not is_easy
    if converged:
        rms = np.sqrt(np.mean([(result.mean - answer) ** 2 for result in converged]))
        covered = np.mean([low <= answer <= high for low, high in (result.interval() for result in converged)])
        figure += f", RMS {rms / tol:.2f} tol, {covered:.0%} cover"
    report(f"{estimator}: {name}", figure, "<= 1 tol, >= 90%")
    assert not converged or (rms <= tol and covered >= 0.9)
