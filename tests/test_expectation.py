"""Plain Monte Carlo."""

import numpy as np
import pytest
from reference import DIVIDEND_VALUE, assert_close, start_of, threshold_dividends

import emsde
from emsde import Adaptive, Euler, Milstein, Model, Transformed, expectation

pytestmark = pytest.mark.once
BROWNIAN = Model(0, 1)


def first(t, x):
    return x[0]


def test_it_is_the_mean_of_simulated_paths():
    options = {"steps": 32, "paths": 5000, "seed": 1, "stop": lambda t, x: x[1] > 1.5, "first_path": 9}
    scale = np.linspace(1, 2, 5000)
    run = emsde.simulate(*start_of("unit_circle"), integrals={"cost": lambda t, x: x @ x}, **options)
    values = scale[:, None] * run.final * np.exp(-run.stop_time)[:, None] + run.integrals["cost"][:, None]
    estimate = expectation(
        *start_of("unit_circle"),
        payoff=lambda t, x, k: k * x * np.exp(-t),
        running=lambda t, x: x @ x,
        params={"k": scale},
        **options,
    )
    np.testing.assert_allclose(estimate.mean, values.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(estimate.stderr, values.std(axis=0, ddof=1) / 5000**0.5, rtol=1e-12)
    np.testing.assert_allclose(estimate.interval(0.99)[1] - estimate.mean, 2.5758293 * estimate.stderr)
    assert f"[1] {estimate.mean[1]:.3f} +- {estimate.stderr[1]:.3f}" in str(estimate)


def test_sums_keep_their_accuracy_under_a_large_mean():
    plain, shifted = (
        expectation(BROWNIAN, 0, 1, payoff=lambda t, x, c=c: x + c, steps=1, paths=10**6, seed=1) for c in (0, 1e9)
    )
    assert shifted.mean - 1e9 == pytest.approx(plain.mean, abs=1e-6)
    assert shifted.stderr == pytest.approx(plain.stderr, rel=1e-6)


@pytest.mark.parametrize("scheme", [Euler(), Milstein(), Transformed(), Adaptive(depth=2)], ids=repr)
def test_the_dividend_value(scheme):
    model, options = threshold_dividends()
    value = expectation(model, 1, 20, steps=2048, paths=2**15, seed=1, scheme=scheme, **options)
    assert_close(value.mean, value.stderr, DIVIDEND_VALUE, largest_stderr=0.005, bias=0.003)


def test_five_dimensions_with_equal_earnings_give_the_same_value():
    example = emsde.examples.dividends(theta=[1] * 5, u_bar=0.9, f=0.5706347)
    (model, options), sizes = threshold_dividends(), {"steps": 2048, "paths": 2**14, "seed": 1}
    options_5d = {"running": lambda t, x: 0.9 * (x[0] >= 0.5706347) * np.exp(-0.5 * t), "stop": lambda t, x: x[0] <= 0}
    value = expectation(example.model, example.x0, 20, **sizes, **options_5d)
    assert value.mean == pytest.approx(expectation(model, 1, 20, **sizes, **options).mean, abs=1e-9)
    assert_close(value.mean, value.stderr, DIVIDEND_VALUE, largest_stderr=0.005, bias=0.003)


def test_thresholds_compare_on_common_noise():
    model, options = threshold_dividends()
    options |= {"steps": 512, "paths": 2**14, "seed": 1}
    best, other = (expectation(model, 1, 20, params={"b": b}, **options) for b in (0.57, 1.0))
    gain = expectation(model, 1, 20, params={"b": 0.57}, relative_to={"b": 1.0}, **options)
    assert gain.mean == pytest.approx(best.mean - other.mean)
    assert 4 * gain.stderr < gain.mean and gain.stderr < best.stderr


@pytest.mark.parametrize("scheme", [Euler(), Adaptive()], ids=repr)
def test_antithetic_paths_are_mirrored(scheme):
    model = Model(lambda t, x: -np.sign(x), 1)
    estimate = expectation(model, 0, 1, payoff=first, steps=12, paths=1000, seed=1, antithetic=True, scheme=scheme)
    assert (estimate.mean, estimate.stderr) == (0, 0)


@pytest.mark.parametrize("antithetic", [False, True])
def test_intervals_cover(antithetic):
    options = {"payoff": lambda t, x: np.exp(x / 2), "steps": 2, "paths": 2000, "antithetic": antithetic}
    intervals = np.array([expectation(BROWNIAN, 0, 1, seed=seed, **options).interval() for seed in range(1000)])
    covered = np.mean((intervals[:, 0] < np.exp(1 / 8)) & (np.exp(1 / 8) < intervals[:, 1]))
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 1000)


def test_failures_raise():
    with pytest.raises(emsde.PathError, match="last finite state"):
        expectation(Model(-1, lambda t, x: np.sqrt(x)), 1, 1, payoff=first, steps=16, paths=5000, seed=1)
    with pytest.raises(emsde.PathError, match="check the payoff"):
        expectation(BROWNIAN, 0, 1, payoff=lambda t, x: np.log(x), steps=1, paths=100, seed=1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"payoff": None}, "give payoff"),
        ({"antithetic": True, "paths": 11}, "paths=11 is odd"),
        ({"payoff": lambda t, x: [1, 2], "running": lambda t, x: [1, 2, 3]}, "one shape"),
        ({"relative_to": {"b": 1}}, "unknown parameter"),
    ],
)
def test_bad_expectations_name_the_cause(change, words):
    with pytest.raises(ValueError, match=words):
        expectation(BROWNIAN, 0, 1, **{"payoff": first, "steps": 2, "paths": 10} | change)


@pytest.mark.parametrize(
    ("options", "scheme", "noise"),
    [
        ({"steps": 4, "paths": 2**15}, emsde.Euler(), "philox"),
        ({"steps": 4, "paths": 2**15, "noise": "sobol"}, emsde.Euler(), "sobol"),
        ({"steps": 4, "paths": 2**15, "wrt": ["b"]}, emsde.Bridged(), "philox"),
        ({"steps": 4, "paths": 2**15, "antithetic": True, "relative_to": {"b": 0.1}}, emsde.Euler(), "philox"),
        ({"tol": 0.002}, emsde.Bridged(), "sobol"),
        ({"tol": 0.002, "scheme": emsde.Euler(), "noise": "aes"}, emsde.Euler(), "aes"),
    ],
)
def test_every_estimate_says_how_it_was_made_and_how_many_paths_stopped(options, scheme, noise):
    hit = {"payoff": lambda t, x: t, "stop": lambda t, x, b: x >= b, "params": {"b": 1.0}}
    estimate = emsde.expectation(emsde.Model(0, 1), 0, 1, seed=1, **hit, **options)
    assert (estimate.scheme, estimate.noise, estimate.cautions) == (scheme, noise, ())
    assert estimate.stopped == pytest.approx(0.3173105, abs=0.012)


def test_an_unstable_step_is_among_the_cautions():
    with pytest.warns(RuntimeWarning, match="beyond the scheme's stability") as seen:
        estimate = emsde.expectation(
            emsde.Model(lambda t, x: -20 * x, 1), 1, 1, payoff=lambda t, x: x, steps=8, paths=100, seed=1
        )
    assert estimate.cautions == (str(seen[0].message),) and estimate.stopped == 0


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"payoff": lambda t, x: {"end": x[0]}}, TypeError, "expected real numbers"),
        ({"payoff": lambda t, x: x[0], "relative_to": {"x0": 1}}, ValueError, "relative_to takes only parameters"),
    ],
)
def test_a_newcomers_slips_are_named(given, error, words):
    with pytest.raises(error, match=words):
        emsde.expectation(emsde.Model(0, 1), 0, 1, tol=0.1, **given)
