"""`expectation` to a tolerance, its error bars on Sobol noise, and stops as survival weights."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from reference import DIVIDEND_VALUE, assert_close, assert_meets, covers, kolmogorov, threshold_dividends
from scipy import stats

import emsde
from emsde import Bridged, Euler, Model, expectation
from emsde._estimators.student import critical_value

pytestmark = pytest.mark.once
BROWNIAN = Model(0, 1)
BANG_BANG = Model(lambda t, x, k: -k * np.sign(x), 1, params={"k": 1.0})
ASSET = Model(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x)


def moments(t, x):
    return x + x * x


def call(t, x):
    return np.exp(-0.05) * max(x[0] - 100, 0)


@pytest.mark.parametrize("degrees", [1, 2, 3, 8, 15])
def test_students_quantiles(degrees):
    for level in (0.5, 0.95, 0.999):
        assert critical_value(level, degrees) == pytest.approx(stats.t.ppf((1 + level) / 2, degrees))


@pytest.mark.parametrize(
    ("payoff", "answer"), [(lambda t, x: np.cos(x), np.exp(-0.5)), (lambda t, x: x > 0.3, stats.norm.sf(0.3))]
)
@pytest.mark.parametrize("paths", [1000, 4096])
def test_sobol_error_bars_cover_and_are_small(payoff, answer, paths):
    options = {"payoff": payoff, "steps": 4, "paths": paths}
    runs = [expectation(BROWNIAN, 0, 1, noise="sobol", seed=seed, **options) for seed in range(200)]
    assert np.mean([covers(run, answer) for run in runs]) >= 0.9
    assert runs[0].degrees_of_freedom == 15
    plain = expectation(BROWNIAN, 0, 1, seed=1, **options)
    # Both payoffs have a deviation below 1 / 2.
    assert 4 * np.median([run.stderr for run in runs]) < plain.stderr < 0.5 / np.sqrt(paths)


def test_sobol_estimates_have_the_same_bits_however_they_are_run():
    options = {"payoff": moments, "steps": 24, "paths": 2**16, "noise": "sobol", "seed": 1}
    whole = expectation(BANG_BANG, 0, 1, threads=1, **options)
    with ProcessPoolExecutor(1) as pool:
        for other in (
            expectation(BANG_BANG, 0, 1, threads=2, **options),
            expectation(BANG_BANG, 0, 1, executor=pool, **options),
        ):
            assert (other.mean, other.stderr) == (whole.mean, whole.stderr)
    parts = [expectation(BANG_BANG, 0, 1, first_path=first, **options | {"paths": 2**15}) for first in (0, 2**15)]
    assert (parts[0].mean + parts[1].mean) / 2 == pytest.approx(whole.mean, abs=1e-14)


def weighted(*start, steps, paths=2**15, **functions):
    return expectation(*start, steps=steps, paths=paths, scheme=Bridged(), noise="sobol", seed=1, **functions)


def knocked_out(t, x):
    return call(t, x) * (x[0] > 90)


STOPS = {
    "a barrier option": ((ASSET, 100, 1), {"payoff": knocked_out, "stop": lambda t, x: x <= 90}, 16, 8.665472, 3e-3),
    "the side of an exit": (
        (Model(1, 1), 0, 12),
        {"payoff": lambda t, x: [x[0] >= 1, t], "stop": lambda t, x: abs(x) >= 1},
        64,
        [0.88080, 0.76159],
        1e-4,
    ),
    "the time as an integral": (
        (Model(1, 1), 0, 12),
        {"running": lambda t, x: 1, "stop": [lambda t, x: x < -1, lambda t, x: ~(x < 1)]},
        64,
        0.76159,
        1e-4,
    ),
    "a disc": (
        (Model(0, 1, dim=2), [0.3, 0], 4),
        {"payoff": lambda t, x: [t, x[0], x @ x + t], "stop": lambda t, x: x @ x >= 1},
        256,
        [0.455, 0.3, 1.455],
        4e-3,
    ),
    "a horizon": (
        (BROWNIAN, 0, 1),
        {"payoff": lambda t, x: [t, t >= 0.3], "stop": lambda t, x: t >= 0.3},
        4,
        [0.3, 1],
        1e-9,
    ),
    "a start beyond the barrier": ((BROWNIAN, 2, 1), {"payoff": moments, "stop": lambda t, x: x > 1}, 4, 6, 1e-12),
    "one barrier behind another": (
        (BROWNIAN, 0, 1),
        {"payoff": lambda t, x: x >= 1, "stop": [lambda t, x: x >= 1, lambda t, x: x >= 1.01]},
        4,
        0.3173105,
        0,
    ),
}


@pytest.mark.parametrize("name", STOPS)
def test_stops_as_weights_against_closed_forms(name):
    start, functions, steps, answer, bias = STOPS[name]
    estimate = weighted(*start, steps=steps, **functions)
    assert_close(estimate.mean, estimate.stderr, answer, largest_stderr=0.004 * np.max(answer), bias=bias)


def test_a_weight_lowers_the_variance_and_makes_the_value_continuous():
    options = {"payoff": lambda t, x, b: x >= b, "stop": lambda t, x, b: x >= b, "steps": 2, "paths": 2000, "seed": 1}
    coin = expectation(BROWNIAN, 0, 1, params={"b": 1.0}, **options)
    weight, shifted = (expectation(BROWNIAN, 0, 1, scheme=Bridged(), params={"b": b}, **options) for b in (1, 1 + 1e-7))
    assert weight.stderr < 0.9 * coin.stderr and coin.stderr < 0.5 / np.sqrt(2000)
    assert (shifted.mean - weight.mean) / 1e-7 == pytest.approx(-2 * stats.norm.pdf(1), rel=0.1)


@pytest.mark.parametrize(
    ("model", "stop"),
    [
        (Model(lambda t, x: -2 * np.sign(x), 1), lambda t, x: (x <= -0.7) | (x >= 0.9)),
        (Model(0.3, 1, dim=2, correlation=0.8), lambda t, x: (x[0] <= -0.5) | (x[1] <= -0.4)),
        (Model(0, lambda t, x: 1 + np.tanh(x) / 2), lambda t, x: x >= 0.8 - t / 4),
    ],
)
def test_a_correction_of_weights_has_the_mean_of_its_two_grids(model, stop):
    """The coarse run looks at its midpoints. A step as long as this would show it if that moved its mean."""
    options = {"payoff": lambda t, x: t + x[0], "running": lambda t, x: x[0] ** 2, "stop": stop, "seed": 1}
    options |= {"scheme": Bridged(), "noise": "sobol"}
    level = emsde.multilevel(model, 0, 1, steps=1, tol=1e-3, **options).levels[1]
    coarse, fine = (expectation(model, 0, 1, steps=n, paths=2**16, **options) for n in (1, 2))
    stderr = np.sqrt(level.variance / level.paths + coarse.stderr**2 + fine.stderr**2)
    assert_close(level.mean, stderr, fine.mean - coarse.mean, largest_stderr=3e-3)


def test_corrections_of_weights_have_a_variance_that_falls_faster_than_the_step():
    """Without the midpoints, it falls like the step's square root."""
    options = {"payoff": call, "stop": lambda t, x: x <= 90, "scheme": Bridged(), "seed": 1}
    levels = emsde.multilevel(ASSET, 100, 1, steps=2, tol=0.02, **options).levels
    assert levels[1].variance > 6 * levels[3].variance


def leaves_the_quadrant(t, x):
    return (x[0] <= 0) | (x[1] <= 0)


def test_the_side_that_is_hit_first_from_beside_a_corner():
    """The first passage time from a has Levy's law with the scale a^2."""
    first, second = stats.levy(scale=0.02**2), stats.levy(scale=0.06**2)
    answer = second.sf(first.ppf((np.arange(10_000) + 0.5) / 10_000 * first.cdf(1))).mean() * first.cdf(1)
    options = {"payoff": lambda t, x: x[0] <= 0, "stop": leaves_the_quadrant, "tol": 5e-3}
    for seed in range(1, 4):
        assert_meets(expectation(Model(0, 1, dim=2), [0.02, 0.06], 1, seed=seed, **options), answer, 5e-3)


def test_each_side_of_a_wide_corner_is_as_likely_as_the_other():
    start, stop = (Model(0, 1, dim=2, correlation=0.9), 0.5, 1), leaves_the_quadrant
    half = expectation(*start, payoff=stop, stop=stop, tol=1e-3, seed=1).mean / 2
    sides = [expectation(*start, payoff=lambda t, x: x[0] <= 0, stop=stop, tol=0.01, seed=seed) for seed in range(4)]
    assert abs(np.mean([side.mean for side in sides]) - half) < 0.01


def test_rtol_goes_by_the_sum_that_is_used_and_not_by_a_finer_grid_with_few_paths():
    options = {"payoff": lambda t, x: x[0] <= 0, "stop": lambda t, x: x[0] <= 0, "rtol": 0.05, "seed": 1}
    ruin = expectation(Model(lambda t, x: 2 * (1.8 - x), 1), 1.8, 1, **options)
    answer = kolmogorov(lambda t, x: 2 * (1.8 - x), lambda t, x: 1 + 0 * x, lambda t, x: 1.0 * (x <= 0), 1.8, (0, 6))
    assert_meets(ruin, answer, 0.05 * answer)


def test_a_barrier_with_varying_noise_against_finite_differences():
    drift, noise, paid = (
        lambda t, x: 0.3 - x,
        lambda t, x: 0.5 + 0.4 * np.tanh(2 * x),
        lambda t, x: np.exp(-t) * np.cos(x),
    )
    estimate = weighted(Model(drift, noise), 0.4, 1, steps=16, paths=2**17, payoff=paid, stop=lambda t, x: x <= 0)
    answer = kolmogorov(drift, noise, paid, 0.4, (0, 6))
    assert_close(estimate.mean, estimate.stderr, answer, largest_stderr=2e-4, bias=4e-4)


def test_it_chooses_bridged_steps_and_sobol_noise_and_says_so():
    estimate = expectation(BANG_BANG, 0.3, 1, payoff=moments, tol=5e-4, seed=1)
    assert_meets(estimate, 0.409740, 5e-4, level=0.999)
    assert estimate.cautions == () and estimate.cost < 3e7
    assert (estimate.scheme, estimate.noise) == (Bridged(), "sobol")
    assert "scheme Bridged(), noise 'sobol'" in repr(estimate)


def test_a_scheme_or_a_noise_that_is_given_is_kept():
    estimate = expectation(BANG_BANG, 0.3, 1, payoff=moments, tol=0.01, scheme=Euler(), noise="aes", seed=1)
    assert (estimate.scheme, estimate.noise, estimate.degrees_of_freedom) == (Euler(), "aes", None)
    assert_meets(estimate, 0.409740, 0.01, level=0.999)


@pytest.mark.parametrize(
    ("model", "options", "answer"),
    [
        (Model(emsde.BlackBox(lambda t, x: -np.sign(x), batched=True), 1), {"payoff": lambda t, x: x * x}, 0.333369),
        (BROWNIAN, {"payoff": lambda t, x: x, "after_step": lambda t, x: abs(x)}, 0.797885),
    ],
    ids=["a black box", "a map"],
)
def test_it_falls_back_to_euler(model, options, answer):
    estimate = expectation(model, 0, 1, tol=0.02, seed=1, **options)
    assert estimate.scheme == Euler()
    assert_meets(estimate, answer, 0.02, level=0.999)


def test_pilot_runs_choose_between_schemes_where_a_bridged_step_is_long():
    """Euler's scheme is exact for the sum of ranked particles, and far cheaper."""
    ranked = Model(lambda t, x: 3 - (x[None, :] < x[:, None]).sum(axis=1), 1, dim=7)
    estimate = expectation(ranked, np.arange(7) / 7, 1, payoff=lambda t, x: x.sum() ** 2, tol=0.05, seed=1)
    assert estimate.scheme == Euler()
    assert_meets(estimate, 16, 0.05, level=0.999)


def test_vectors_differences_and_antithetic_pairs():
    both = {"payoff": lambda t, x: [abs(x[0]), x[0] ** 2], "tol": 2e-3, "seed": 1}
    gain = expectation(BANG_BANG, 0, 1, relative_to={"k": 0.0}, antithetic=True, **both)
    assert_meets(gain, np.array([0.42466022 - 0.79788456, 0.33336906 - 1]), 2e-3, level=0.999)


def test_the_value_of_dividends_on_an_executor():
    model, strategy = threshold_dividends()
    alone = expectation(model, 1, 20, tol=0.01, seed=1, **strategy)
    with ProcessPoolExecutor(1) as pool:
        assert expectation(model, 1, 20, tol=0.01, seed=1, executor=pool, **strategy).mean == alone.mean
    assert_meets(alone, DIVIDEND_VALUE, 0.01, level=0.999)


def test_the_budget_holds():
    with pytest.warns(RuntimeWarning, match="expectation cannot reach tol=1e-07.*max_cost"):
        estimate = expectation(BANG_BANG, 0.3, 1, payoff=moments, tol=1e-7, max_cost=2e6, seed=1)
    assert not estimate.converged and 1e6 < estimate.cost <= 2e6 and covers(estimate, 0.409740, level=0.999)
    # Plain Monte Carlo with Euler's scheme would have an error of about 0.01 for this budget.
    assert abs(estimate.mean - 0.409740) < 0.03


@pytest.mark.parametrize(("prize", "tol"), [(1, 1e-200), (1e30, 1e-100)])
def test_a_tolerance_far_below_what_an_unmet_event_may_add(prize, tol):
    with pytest.warns(RuntimeWarning, match="expectation cannot reach.*max_cost"):
        estimate = expectation(BROWNIAN, 0, 1, payoff=lambda t, x: prize * (x > 9), tol=tol, max_cost=1e6, seed=1)
    assert not estimate.converged and estimate.mean == 0 and 0 < estimate.stderr < 1e-3 * prize


def test_multilevel_takes_the_new_scheme_and_noise():
    estimate = emsde.multilevel(BANG_BANG, 0.3, 1, payoff=moments, tol=1e-3, scheme=Bridged(), noise="sobol", seed=1)
    assert_meets(estimate, 0.409740, 1e-3, level=0.999)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0.1, "steps": 4}, "tol chooses the steps and the paths"),
        ({"tol": 0.1, "paths": 4}, "tol chooses the steps and the paths"),
        ({"steps": 4}, "give tol, as in"),
        ({"tol": -1}, "tol must be positive"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        expectation(BROWNIAN, 0, 1, payoff=moments, **options)


def test_a_grid_on_which_a_rare_path_blows_up_but_stays_finite_is_left_out():
    # With this seed, one path of 32 steps ends beyond 10^5.
    answer = expectation(Model(lambda t, x: -(x**3), 1), 0, 10, payoff=lambda t, x: x * x, tol=0.01, seed=64)
    assert answer.converged and abs(answer.mean - 0.47799) < 0.03 and answer.cost < 1e7
