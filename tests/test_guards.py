"""Functions that raise, return nothing, draw random numbers, or hold only on part of the state space."""

import math
import random

import numpy as np
import pytest
import scipy.stats
from reference import assert_mean, plain_loop
from scipy.interpolate import interp1d

from emsde import Adaptive, BlackBox, Euler, Hyperplane, Milstein, Model, expectation, simulate, strong_error

pytestmark = pytest.mark.once


def positive(t, x):
    assert x[0] > 0
    return -1.0


def only_positive(t, x):
    if x[0] > 0:
        return -1.0


@pytest.mark.parametrize("scheme", [Euler(), Milstein(), Adaptive()])
@pytest.mark.parametrize(
    ("drift", "words"), [(positive, r"AssertionError.*assert x\[0\] > 0"), (only_positive, "returns None")]
)
def test_a_guard_fails_only_the_paths_that_reach_it(drift, words, scheme):
    with pytest.warns(RuntimeWarning, match=f"1 of 2 paths.*drift.*{words}"):
        run = simulate(Model(drift, 0, surfaces=[Hyperplane([1], 0)]), [0.4, 3], 1, steps=8, paths=2, scheme=scheme)
    assert run.failed.tolist() == [True, False] and run.final[1] == 2


def test_a_guard_behind_a_stop_is_never_reached():
    run = simulate(Model(positive, 1), 0.4, 1, steps=64, paths=500, seed=1, stop=lambda t, x: x[0] <= 0)
    assert run.stopped.any() and not run.failed.any()


@pytest.mark.parametrize(
    ("role", "words"),
    [
        ("payoff", "check the payoff"),
        ("running", "check the integrands"),
        ("after_step", "turned NaN or infinite"),
        ("stop", "stop raises ValueError"),
    ],
)
def test_guards_in_a_calls_functions(role, words):
    def function(t, x):
        if x[0] < 0:
            raise ValueError("negative")
        return x[0] > 9 if role == "stop" else x[0]

    options = {"steps": 4, "paths": 2, "payoff": lambda t, x: x[0], role: function}
    assert np.isfinite(expectation(Model(-1, 0), 2, 1, **options).mean)
    with pytest.raises(FloatingPointError, match=words):
        expectation(Model(-1, 0), 0.3, 1, **options)


def test_a_guard_holds_in_a_study_of_the_error():
    with pytest.raises(FloatingPointError, match="drift raises AssertionError"):
        strong_error(Model(positive, 1), 0.1, 1, steps=[4, 8], paths=50, seed=1)


@pytest.mark.parametrize("wrap", [lambda function: function, BlackBox])
@pytest.mark.filterwarnings("ignore:stop is a black box")
def test_a_stop_that_returns_true_or_nothing(wrap):
    def stop(t, x):
        if x[0] >= 0.5:
            return True

    assert simulate(Model(1, 0), 0, 1, steps=4, stop=wrap(stop)).stop_time == 0.5


YEARS, VOLTS = interp1d([1990, 2020], [0, 1]), interp1d([-90, -40], [1, -1])


def swallowing(t, x):
    try:
        return YEARS(t)
    except ValueError:
        return 5.0


def typed_late(t, x):
    return 1.0 if t * t < 1e6 or isinstance(x[0], float) else 2.0


@pytest.mark.filterwarnings("ignore:drift cannot be traced")
@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: YEARS(t) + VOLTS(x),
        lambda t, x: math.gamma(t - 1989) / 1e9 + math.lgamma(-x[0] - 40),
        lambda t, x: {1990: 1, 1995: 2}[int(t // 5 * 5)],
        swallowing,
        typed_late,
    ],
)
def test_a_run_far_from_the_trial_points(drift):
    run = simulate(Model(drift, 0), -80, (1990, 1998), steps=8)
    np.testing.assert_allclose(run.final[0], plain_loop(drift, [-80], (1990, 1998), 8))


RANDOM = np.random.default_rng(0)
DRAWS = [
    lambda t, x: x + (RANDOM.random() < 0.1),
    lambda t, x: x + (np.random.rand() < 0.1),
    lambda t, x: x + (random.random() < 0.1),
    lambda t, x: x + scipy.stats.bernoulli.rvs(0.1),
    lambda t, x: x + (np.random.default_rng().random() < 0.1),
]


@pytest.mark.parametrize("function", DRAWS)
def test_a_draw_is_never_frozen(function):
    with pytest.raises(ValueError, match=r"random numbers.*BlackBox"):
        simulate(Model(0, 0), 0, 1, steps=10, after_step=function)


@pytest.mark.parametrize("function", DRAWS[:4])
@pytest.mark.usefixtures("reseeded")
def test_a_draw_is_never_shared_by_a_batch(function):
    np.random.seed(0), random.seed(0)
    counts = simulate(Model(0, 0), 0, 1, steps=10, paths=300, after_step=BlackBox(function)).final
    assert_mean((counts - 1) ** 2, 0.9, largest_stderr=0.15)


def test_a_function_of_the_time_is_called_once_a_step():
    calls = []

    def forcing(t):
        calls.append(t)
        return math.gamma(1 + t)

    def drift(t, x):
        return forcing(t) - x

    model = Model(drift, 0)
    simulate(model, 0, 1, steps=50, paths=2000)
    calls.clear()
    run = simulate(model, 0, 1, steps=50, paths=2000)
    assert len(calls) == 50
    np.testing.assert_allclose(run.final[-1], plain_loop(drift, [0], 1, 50))


def test_a_table_of_a_million_entries():
    values, edges = np.sin(np.arange(1e6)), np.arange(1, 1e6) / 1e6

    def drift(t, x):
        return values[np.searchsorted(edges, t, side="right")] + values[int(abs(x[0]) * 1e5)]

    np.testing.assert_allclose(simulate(Model(drift, 0), 0.3, 1, steps=7).final[0], plain_loop(drift, [0.3], 1, 7))


DOSES, ENDS = [3, 0], [2, 4.001]


def unset(t):
    if 0 <= t < 2:
        dose = 3
    elif 2 <= t <= 4:
        dose = 0
    return dose


def unreturned(t):
    if 0 <= t <= 4:
        return 3 * (t < 2)


def off_the_end(t):
    k = 0
    while t >= ENDS[k]:
        k += 1
    return DOSES[k]


SCHEDULES = [
    unset,
    unreturned,
    off_the_end,
    lambda t: next(dose for dose, end in zip(DOSES, ENDS, strict=True) if t < end),
    lambda t: max([dose for dose, end in zip(DOSES, ENDS, strict=True) if t < end]),
    lambda t: {"early": 3, "late": 0}["early" if t < 2 else "late" if t <= 4 else "over"],
    lambda t: 3 * (t < 2) * (1 / (1 if t <= 4 else 0)),
]


@pytest.mark.parametrize("cosine", [np.cos, math.cos])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_function_with_no_value_somewhere_fails_only_the_paths_that_get_there(schedule, cosine):
    model = Model(lambda t, x: [1, schedule(x[0]) * cosine(x[2]), 0], 0, dim=3)
    with pytest.warns(RuntimeWarning, match="1 of 2 paths.*drift raises"):
        run = simulate(model, [[0, 0, 0], [3, 0, 0]], 4, steps=8)
    assert run.failed.tolist() == [False, True] and run.final[0, 1] == 6
    in_time = Model(lambda t, x: [schedule(t), cosine(x[1])], 0, dim=2)
    assert simulate(in_time, 0, 4, steps=8).final[0, 0] == 6


@pytest.mark.parametrize(
    ("drift", "kind"),
    [
        (lambda t, x: x[1] if x[0] > 0 else 0, IndexError),
        (lambda t, x: misspelt if t > 7 else 0, NameError),  # noqa: F821
        (lambda t, x: None + x, TypeError),
    ],
)
def test_a_plain_bug_is_still_raised_at_once(drift, kind):
    with pytest.raises(kind):
        Model(drift, 0)


@pytest.mark.parametrize("drift", [lambda t, x: -sum(x), lambda t, x: [-u for u in x], lambda t, x: -max(x)])
def test_a_loop_over_one_coordinate(drift):
    assert simulate(Model(drift, 0), 1, 1, steps=2).final == 0.25


def test_verification_survives_a_loop_that_never_ends():
    def endless_on_numbers(t, x):
        while isinstance(t, float) and t < 0.01:
            pass
        return 1

    def octave(t):
        while t < 1:
            t = 2 * float(t)
        return math.gamma(t)

    assert simulate(Model(endless_on_numbers, 0), 0, (1, 2), steps=1).final == 1
    assert simulate(Model(lambda t, x: octave(t), 0), 0, (3, 4), steps=1).final == 2
