"""Warnings of steps that are too long and of tests of the time. Every other test shows that they stay quiet."""

import numpy as np
import pytest

import emsde
from emsde import Model, simulate

pytestmark = pytest.mark.once


def heat(t, x):
    return np.roll(x, 1) + np.roll(x, -1) - 2 * x


def lorenz(t, x):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


@pytest.mark.parametrize(
    ("drift", "x0", "end", "dt"),
    [
        (lambda t, x: -1000 * x, [1], 1, 0.01),
        (lambda t, x: -2.1 * x, [0], 20, 1),
        (lambda t, x: -50 * np.tanh(x), [0], 10, 0.042),
        (lambda t, x: -(1 + 300 * (0.4 < t < 0.7)) * x, [1], 1, 0.01),
        (lambda t, x: x - x**3, [10], 1, 0.01),
        (lambda t, x: [-x[0] + x[1], -500 * x[1]], [1, 0], 0.1, 0.005),
        (lambda t, x: [x[1], -100 * x[0] - x[1]], [1, 0], 20, 0.02),
        (heat, np.zeros(40), 30, 0.6),
    ],
)
def test_a_step_beyond_stability_gets_a_warning_and_the_advised_one_does_not(drift, x0, end, dt):
    model = Model(drift, 0.01, dim=len(x0))
    with pytest.warns(RuntimeWarning, match="beyond the scheme's stability") as warned:
        simulate(model, x0, end, dt=dt, paths=3, seed=1)
    advised = float(str(warned[0].message).split()[-1])
    simulate(model, x0, end, dt=advised / 4, paths=3, seed=1)


def test_the_estimators_warn_too_and_so_does_one_stiff_path_of_many():
    model = Model(lambda t, x, k: -k * x - np.sign(x), 1, params={"k": 1})
    options = {"steps": 10, "paths": 100, "seed": 1, "params": {"k": np.where(np.arange(100) == 57, 25, 1)}}
    for call, more in [(simulate, {}), (emsde.expectation, {"payoff": 1}), (emsde.occupation_time, {"eps": 1})]:
        with pytest.warns(RuntimeWarning, match="dt well below 0.08"):
            call(model, 1, 1, **options, **more)


@pytest.mark.parametrize(
    ("drift", "x0", "end", "dt"),
    [
        (lambda t, x: -1.9 * x, [1], 20, 1),
        (lambda t, x: 30 * x, [1], 1, 0.1),
        (lambda t, x: -np.sign(x) - x, [0], 1, 0.1),
        (lambda t, x: -np.tanh(1000 * x), [0], 1, 0.01),
        (lambda t, x: -np.cbrt(x), [0], 1, 0.01),
        (lambda t, x: [x[1], -x[0]], [1, 0], 100, 0.01),
        (lambda t, x: [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]], [2, 0], 50, 0.01),
        (lorenz, [1, 1, 1], 100, 0.01),
        (heat, np.zeros(40), 30, 0.45),
    ],
)
def test_ordinary_steps_get_no_warning(drift, x0, end, dt):
    assert not simulate(Model(drift, 0.5, dim=len(x0)), x0, end, dt=dt, paths=8, seed=1).failed.any()


@pytest.mark.parametrize(
    ("drift", "options"),
    [
        (0, {"after_step": lambda t, x: x + 1 if t in [0.3, 0.7] else x}),
        (0, {"integrals": {"dose": lambda t, x: t % 0.1 == 0}}),
        (lambda t, x: 1.0 * (t != 0.3), {}),
    ],
)
def test_a_test_of_the_time_for_equality_gets_a_warning(drift, options):
    with pytest.warns(UserWarning, match="tests the time for equality"):
        simulate(Model(drift, 1), 0, 1, steps=10, **options)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: t == 1,
        lambda t, x: 1 if t == 0 else np.sin(t) / t,
        lambda t, x: np.floor(4 * t) == 2,
        lambda t, x: np.isnan(t),
    ],
)
def test_exact_times_and_whole_numbers_get_none(function):
    assert np.isfinite(emsde.expectation(Model(function, 1), 0, 1, payoff=function, steps=10, paths=2).mean)
