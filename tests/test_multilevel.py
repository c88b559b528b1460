"""Multilevel Monte Carlo, and what it claims. bench/bench_calibration.py tries it on more problems and seeds."""

import warnings

import numpy as np
import pytest
from reference import DIVIDEND_VALUE, assert_meets, covers, geometric, start_of, threshold_dividends

import emsde
from emsde import Adaptive, Euler, Milstein, Model, multilevel

pytestmark = pytest.mark.once
BROWNIAN = Model(0, 1)
ASSET = Model(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x)


def first(t, x):
    return x[0]


def call(t, x):
    return np.exp(-0.05) * max(x[0] - 100, 0)


def quietly(*start, **options):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return multilevel(*start, **options)


CASES = {
    "smooth": (geometric(1.0, 0.5)[0], 1, 1, {"payoff": first}, np.e, 0.01),
    "jump": (Model(lambda t, x: 3 * np.sign(x), 1), 0, 1, {"payoff": lambda t, x: abs(x)}, 3.16659885, 0.03),
    "indicator": (Model(lambda t, x: 1 if x <= 0 else -2, 1), 0, 8, {"payoff": lambda t, x: x > 0}, 1 / 3, 0.01),
    "stop": (threshold_dividends()[0], 1, 20, threshold_dividends()[1], DIVIDEND_VALUE, 0.02),
    "stiff": (Model(lambda t, x: -x, 2**0.5), 0, 100, {"payoff": lambda t, x: np.exp(-x * x)}, 3**-0.5, 0.01),
}


@pytest.mark.parametrize("name", CASES)
def test_it_meets_its_tolerance_over_seeds(name):
    *start, options, truth, tol = CASES[name]
    estimates = [multilevel(*start, tol=tol, seed=seed, **options) for seed in range(12)]
    squares = np.array([(estimate.mean - truth) ** 2 for estimate in estimates])
    assert all(estimate.converged and np.hypot(estimate.stderr, estimate.bias) <= tol for estimate in estimates)
    # The square of a normal error of size tol has the deviation sqrt(2) tol^2. This allows two standard errors.
    assert squares.mean() < tol**2 * (1 + 2 * np.sqrt(2 / 12))
    assert sum(covers(estimate, truth) for estimate in estimates) >= 10


@pytest.mark.parametrize(("scheme", "variance_rate"), [(Euler(), 1), (Milstein(), 2)])
def test_it_estimates_its_rates_and_adds_up(scheme, variance_rate):
    estimate = multilevel(
        geometric(0.3, 0.6)[0], 1, 1, payoff=lambda t, x: [x[0], 1], tol=1e-3, steps=4, seed=1, scheme=scheme
    )
    assert estimate.converged and estimate.stderr[0] < 1e-3 and estimate.mean[1] == 1
    assert estimate.variance_rate == pytest.approx(variance_rate, abs=0.2)
    assert estimate.weak_rate == pytest.approx(1, abs=0.35)
    assert estimate.mean[0] == pytest.approx(sum(level.mean[0] for level in estimate.levels))
    in_levels = sum(level.paths * level.steps * (1.5 if k else 1) for k, level in enumerate(estimate.levels))
    assert 0 <= estimate.cost - in_levels <= 4096
    assert estimate.interval()[1] - estimate.mean == pytest.approx(1.959964 * estimate.stderr + estimate.bias)
    assert f"{estimate.levels[1].paths:,}" in str(estimate)


def test_levels_are_independent():
    model, options = Model(lambda t, x: -x, 1), {"payoff": first, "tol": 1, "steps": 4, "max_cost": 1e6}
    runs = [multilevel(model, 0, 1, seed=seed, **options) for seed in range(100)]
    correlations = np.corrcoef([[level.mean for level in run.levels[:4]] for run in runs], rowvar=False)
    assert np.abs(np.triu(correlations, 1)).max() < 4 / np.sqrt(100)


@pytest.mark.parametrize(
    ("options", "words"), [({"tol": 1e-9, "max_cost": 1e6}, "max_cost"), ({"tol": 3e-3, "max_steps": 16}, "max_steps")]
)
def test_it_says_when_it_cannot_reach_the_tolerance(options, words):
    with pytest.warns(RuntimeWarning, match=f"cannot reach.*{words}"):
        estimate = multilevel(*start_of("unit_circle"), payoff=first, seed=1, **options)
    assert not estimate.converged and covers(estimate, 0.7707) and words in str(estimate)
    assert abs(estimate.mean - 0.7707) < 0.06 and estimate.cost <= 1e8


@pytest.mark.parametrize("max_cost", [1, 30, 1e3, 1e5, 3e6])
@pytest.mark.parametrize("options", [{}, {"stop": lambda t, x: x[0] > 2}, {"scheme": Adaptive()}, {"steps": 64}])
def test_max_cost_bounds_everything(max_cost, options):
    estimate = quietly(*start_of("unit_circle"), payoff=first, tol=1e-5, max_cost=max_cost, seed=1, **options)
    assert not estimate.converged and estimate.cautions and estimate.cost <= max_cost
    assert max_cost < 1e5 or estimate.cost > 0.9 * max_cost


def test_a_budget_buys_the_best_answer_that_it_can():
    errors = [quietly(ASSET, 100, 1, payoff=call, tol=1e-6, max_cost=3e6, seed=s).mean - 10.450584 for s in range(8)]
    # Plain Monte Carlo with 16 steps would have an error of about 0.04 for this budget.
    assert np.sqrt(np.mean(np.square(errors))) < 0.04


def test_a_slow_weak_rate_is_not_taken_for_convergence():
    cir = Model(lambda t, x: 0.5 * (0.04 - x), lambda t, x: np.sqrt(abs(x)))
    for seed in range(3):
        options = {"payoff": first, "after_step": lambda t, x: abs(x), "tol": 0.01, "max_cost": 2e7, "seed": seed}
        estimate = quietly(cir, 0.04, 1, **options)
        assert not estimate.converged and estimate.weak_rate < 0.5 and covers(estimate, 0.04)


def test_corrections_that_grow_are_not_taken_for_convergence():
    options = {"payoff": first, "after_step": lambda t, x: x + 1e-5, "tol": 0.1, "max_steps": 512, "seed": 1}
    with pytest.warns(RuntimeWarning, match="do not fall"):
        estimate = multilevel(Model(0, 0), 0, 1, **options)
    assert not estimate.converged and estimate.bias == np.inf


def test_it_says_when_no_grid_is_stable():
    with pytest.warns(RuntimeWarning, match="cannot reach.*stable"):
        estimate = multilevel(Model(lambda t, x: -40 * x, 1), 1, 1, payoff=first, tol=0.1, max_steps=8, seed=1)
    assert not estimate.converged


def test_grids_on_which_paths_fail_are_left_out_unless_all_do():
    estimate = multilevel(Model(lambda t, x: -(x**3), 1), 0, 10, payoff=lambda t, x: x * x, tol=0.02, seed=1)
    assert estimate.converged and abs(estimate.mean - 0.47799) < 0.06
    with pytest.raises(emsde.PathError, match="check the payoff"):
        multilevel(BROWNIAN, 0, 1, payoff=lambda t, x: np.log(x), tol=0.1, seed=1)


def test_an_exit_time_to_a_loose_tolerance_is_cheap():
    estimate = multilevel(Model(1, 1), 0, 4, payoff=lambda t, x: t, stop=lambda t, x: abs(x) >= 1, tol=0.02, seed=1)
    assert estimate.converged and estimate.cost < 1e5 and abs(estimate.mean - 0.76) < 0.06


def test_two_grids_are_coupled_between_two_barriers():
    exit_time = {"payoff": lambda t, x: t, "stop": lambda t, x: abs(x) >= 1}
    estimate = multilevel(Model(1, 1), 0, 16, tol=0.01, steps=64, seed=1, **exit_time)
    assert estimate.levels[1].variance < estimate.levels[0].variance / 30
    assert_meets(estimate, 0.76159, 0.01)


def test_two_grids_agree_on_a_stop_where_the_scheme_is_exact():
    estimate = multilevel(
        BROWNIAN, 0, 1, payoff=lambda t, x: x >= 1, stop=lambda t, x: x >= 1, tol=0.01, steps=2, seed=1
    )
    assert [level.variance for level in estimate.levels[1:]] == [0] * (len(estimate.levels) - 1)
    assert_meets(estimate, 0.3173105, 0.01)


@pytest.mark.parametrize(
    ("drift", "end", "truth"),
    [
        (lambda t, x: np.sin(2 * np.pi * t) ** 2, 16, 8),
        (lambda t, x: 20 * (0.26 <= t < 0.31), 1, 1),
        (lambda t, x: 10 * (t < 0.49), 1, 4.9),
    ],
)
def test_it_is_not_fooled_by_grids_that_step_over_what_time_does(drift, end, truth):
    assert multilevel(Model(drift, 0.1), 0, end, payoff=first, tol=0.02, seed=1).mean == pytest.approx(truth, abs=0.06)


def test_it_is_not_fooled_by_grids_that_step_over_a_strip():
    # The second coordinate is the local time at 1, which has the law of max(|W| - 1, 0).
    model = Model(lambda t, x: [0, 50 * (abs(x[0] - 1) < 0.01)], [[1], [0]], dim=2)
    assert_meets(multilevel(model, 0, 1, payoff=lambda t, x: x[1] > 0.05, tol=0.03, seed=1), 0.2937, 0.03)


def test_a_rare_payoff():
    for seed in range(3):
        estimate = multilevel(BROWNIAN, 0, 1, payoff=lambda t, x: 1e4 * (x > 4), tol=0.1, seed=seed)
        assert estimate.converged and estimate.mean == pytest.approx(0.3167, abs=0.3)
    with pytest.warns(RuntimeWarning, match="rarer event"):
        assert multilevel(BROWNIAN, 0, 1, payoff=lambda t, x: x > 7, tol=0.05, seed=1).converged
    with pytest.warns(RuntimeWarning, match="rarer event"):
        assert not multilevel(BROWNIAN, 0, 1, payoff=lambda t, x: max(x[0] - 7, 0), tol=0.05, seed=1).converged


def test_an_equation_without_noise():
    estimate = multilevel(Model(lambda t, x: -x, 0), 1, 1, payoff=first, tol=1e-5)
    assert estimate.converged and estimate.stderr == 0 and abs(estimate.mean - np.exp(-1)) <= estimate.bias <= 1e-5
