"""Whether a derivative's error is as honest as the value's."""

import warnings

import numpy as np
import pytest
from scipy import stats

from emsde import Euler, Event, Model, expectation

pytestmark = pytest.mark.once
BROWNIAN = Model(0, 1)
ASSET = Model(lambda t, x: 0.05 * x, lambda t, x: 0.3 * x)
# An event forces differences.
NUDGE, NOTHING = ({"nudge": Event(lambda t, x, size=size: x + size, at=[0.5])} for size in (0.01, 1e-20))


def first(t, x):
    return x[0]


def slope_of(*start, wrt, seed=1, **options):
    """The first entry of the derivative, its error, and the cautions."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        estimate = expectation(*start, wrt=wrt, seed=seed, threads=1, **options)
    return np.ravel(estimate.gradient[wrt])[0], np.ravel(estimate.gradient_stderr[wrt])[0], " ".join(estimate.cautions)


def stationary_slope():
    """In the two wells below, the slope of the stationary mean is 2 / sigma^2 times the stationary variance."""
    x = np.linspace(-8, 8, 4001)
    density = np.exp(2 * (np.log(np.cosh(3 * x)) - x * x) / 1.5**2)
    return 2 / 1.5**2 * (x * x) @ density / density.sum()


# Each has a start, its options, the true slope, and the largest error that is of use.
TRAPS = {
    "a start so far from 0 that a first shift leaves the band on both sides": (
        (Model(0, 0.1), 300, 1),
        {"payoff": lambda t, x: abs(x[0] - 300.2) < 0.1, "wrt": "x0", "steps": 2, "paths": 10**5, "events": NUDGE},
        10 * (stats.norm.pdf(0.9) - stats.norm.pdf(2.9)),
        0.2,
    ),
    "a start of 0 in tiny units": (
        (Model(0, 1e-9), 0, 1),
        {"payoff": lambda t, x: np.exp(-((1e9 * x[0] - 1) ** 2) / 2), "wrt": "x0", "tol": 0.003, "events": NOTHING},
        1e9 * np.exp(-1 / 4) / 8**0.5,
        2e7,
    ),
    "a staircase whose edges are far closer than a step's noise": (
        (Model(0, 10), 100.3, 1),
        {"payoff": lambda t, x: np.floor(x[0]), "wrt": "x0", "steps": 16, "paths": 10_000},
        1,
        0.03,
    ),
    "a staircase that finer steps resolve": (
        (Model(0, 7), 100.3, 1),
        {"payoff": lambda t, x: np.floor(x[0]), "wrt": "x0", "tol": 0.03},
        1,
        0.05,
    ),
    "a term whose coefficient is 0": (
        (Model(lambda t, x, k: k * np.cos(2 * np.pi * t) - 0.05 * x, 0.1, params={"k": 0.0}), 0, 64),
        {"payoff": first, "wrt": "k", "tol": 0.01},
        0.05 * (1 - np.exp(-3.2)) / (0.05**2 + 4 * np.pi**2),
        1e-3,
    ),
    "a term whose coefficient is 0, by differences": (
        (Model(lambda t, x, k: k * np.cos(8 * np.pi * t), 1, params={"k": 0.0}), 0, 4),
        {"payoff": lambda t, x: np.floor(20 * x[0]) / 20, "wrt": "k", "tol": 0.01},
        0,
        0.3,
    ),
    "a steep ramp": (
        (ASSET, 100, 1),
        {"payoff": lambda t, x: np.clip((x[0] - 110) / 1e-4 + 0.5, 0, 1), "wrt": "x0", "tol": 3e-3},
        stats.norm.pdf((np.log(100 / 110) + 0.005) / 0.3) / 30,
        2e-3,
    ),
    "a steep ramp that paths miss if they see the seasons at one phase": (
        (Model(lambda t, x: np.cos(2 * np.pi * t), 0.5), 0, 64),
        {"payoff": lambda t, x: np.clip(x[0] / 1e-5, 0, 1), "wrt": "x0", "tol": 8e-3},
        stats.norm.pdf(0) / 4,
        0.5,
    ),
    "a long run in two wells": (
        (Model(lambda t, x, m: m + 3 * np.tanh(3 * x) - 2 * x, 1.5, params={"m": 0.0}), 0, 200),
        {"running": lambda t, x: x / 200, "wrt": "m", "steps": 4096, "paths": 2000},
        stationary_slope(),
        0.2,
    ),
    "the edge of a domain": (
        (BROWNIAN, 0, 1),
        {
            "payoff": first,
            "events": {"jump": Event(lambda t, x: x + 1, rate=lambda t, x, rate: rate)},
            "params": {"rate": 0.0},
            "wrt": "rate",
            "steps": 4,
            "paths": 40_000,
        },
        1,
        0.1,
    ),
    "a start beside a barrier": (
        (BROWNIAN, 10.001, 1),
        {
            "payoff": lambda t, x: x <= 10,
            "stop": lambda t, x: x <= 10,
            "after_step": first,
            "wrt": "x0",
            "steps": 2,
            "paths": 2**18,
        },
        -2 * stats.norm.pdf(0),
        0.05,
    ),
    "a shift whose bias is far above the noise": (
        (Model(0, 0), 30, 1),
        {"payoff": lambda t, x: np.sin(x), "after_step": lambda t, x: 2 * x, "wrt": "x0", "steps": 1, "paths": 100},
        2 * np.cos(60),
        0.5,
    ),
    "a difference that no path shows": (
        (BROWNIAN, 0, 1),
        {
            "payoff": lambda t, x, b: x > b,
            "reflect": lambda t, x: x < -9,
            "params": {"b": 1.5},
            "wrt": "b",
            "steps": 1,
            "paths": 100,
        },
        -stats.norm.pdf(1.5),
        2,
    ),
}


@pytest.mark.parametrize("name", TRAPS)
def test_a_trap_for_the_slope(name):
    start, options, truth, largest = TRAPS[name]
    slope, error, _ = slope_of(*start, **options)
    assert error < largest and abs(slope - truth) < 4 * error + 1e-9, (slope, error)


@pytest.mark.parametrize("effort", [{"tol": 0.05}, {"steps": 1, "paths": 1000}])
def test_the_smooth_part_of_a_difference_does_not_hide_a_jump(effort):
    """On some of these seeds, no pair of paths lies across the jump."""
    options = {"payoff": lambda t, x, b: (x > b) + 2 * b * x, "reflect": lambda t, x: x < -9, "params": {"b": 0.01}}
    for seed in range(1, 4):
        slope, error, _ = slope_of(BROWNIAN, 0, 1, wrt="b", seed=seed, **options, **effort)
        assert error < 10 and abs(slope + stats.norm.pdf(0)) < 4 * error, seed


def test_a_slope_that_rests_on_an_event_that_no_path_met_has_an_infinite_error():
    _, error, cautions = slope_of(BROWNIAN, 0, 1, wrt="x0", payoff=lambda t, x: max(x[0] - 6, 0), steps=2, paths=1000)
    assert error == np.inf and "the derivative in x0 is not to be trusted" in cautions


def test_a_start_on_a_barrier_has_no_slope():
    options = {"payoff": lambda t, x: x <= 0, "stop": lambda t, x: x <= 0, "tol": 0.01}
    _, error, cautions = slope_of(BROWNIAN, 0, 1, wrt="x0", **options)
    assert error == np.inf and "the start is on a barrier" in cautions


def test_a_squared_radius_takes_tangents():
    """The mean exit time is (radius^2 - |x0|^2) / 2."""
    options = {"stop": lambda t, x, r: x @ x >= r**2, "running": lambda t, x: 1, "params": {"r": 1.0}, "tol": 0.01}
    slope, error, cautions = slope_of(Model(0, 1, dim=2), [0.2, 0], 6, wrt="r", **options)
    assert not cautions and error < 0.1 and abs(slope - 1) < 4 * error


def test_an_event_that_does_nothing_takes_tangents():
    options = {"payoff": lambda t, x: x * x, "events": {"look": Event(lambda t, x: x, at=[0.5])}, "tol": 0.01}
    slope, error, cautions = slope_of(BROWNIAN, 1, 1, wrt="x0", **options)
    assert not cautions and error < 0.03 and abs(slope - 2) < 4 * error


def test_a_rare_hit_is_not_taken_for_chaos():
    options = {"stop": lambda t, x, b: x >= b, "payoff": lambda t, x, b: x[0] >= b, "params": {"b": 3.5}, "tol": 5e-5}
    slope, error, cautions = slope_of(BROWNIAN, 0, 1, wrt="b", **options)
    assert not cautions and error < 5e-4 and abs(slope + 2 * stats.norm.pdf(3.5)) < 4 * error


def test_a_difference_that_is_exactly_zero_is_known_to_be():
    options = {"payoff": lambda t, x, c: x[0] + 0 * c, "params": {"c": 1.0}, "scheme": Euler(), "tol": 0.02}
    slope, error, cautions = slope_of(Model(lambda t, x: -np.sign(x), 1), 0, 1, wrt="c", **options)
    assert slope == 0 and error < np.inf and "trusted" not in cautions
