"""`expectation(save_at=)`: each point of a curve is what a call that ended there would give."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.special import ndtr

import emsde
from emsde._stages.time_change import knots_through

pytestmark = pytest.mark.once
TIMES = np.array([0, 0.013, 0.2, 0.25, 0.61, 0.61, 0.9, 1])
DRIFTING = emsde.Model(lambda t, x, mu: mu, 1, params={"mu": 1.0})
GROWTH = emsde.Model(lambda t, x, r: r * x, lambda t, x: 0.4 * x, params={"r": 1.0})


def is_ruined(t, x):
    return x[0] <= 0


def state(t, x):
    return x[0]


def ruin_by(t, start=0.5, mu=1.0):
    root = np.sqrt(np.maximum(t, 1e-300))
    return ndtr((-start - mu * t) / root) + np.exp(-2 * mu * start) * ndtr((mu * t - start) / root)


def assert_within(values, exact, errors, at_most):
    assert np.all(errors <= at_most) and np.all(np.abs(values - exact) <= 4 * errors + 1e-12)


@pytest.mark.parametrize("save_at", ["steps", [0, 0.25, 0.25, 0.75]])
def test_on_the_grid_a_curve_is_the_mean_of_simulated_paths(save_at):
    given = {"steps": 8, "paths": 3000, "seed": 1, "stop": is_ruined, "save_at": save_at}
    curve = emsde.expectation(DRIFTING, 0.5, 1, payoff=lambda t, x: [x[0], x[0] ** 2], **given)
    run = emsde.simulate(DRIFTING, 0.5, 1, **given)
    np.testing.assert_array_equal(curve.t, run.t)
    np.testing.assert_allclose(curve.mean, np.dstack([run.x, run.x**2]).mean(axis=0), rtol=1e-12)


@pytest.mark.parametrize("wrt", [None, ["mu"]])
def test_times_off_the_grid_leave_the_paths_as_they_are(wrt):
    given = {"payoff": state, "running": state, "stop": is_ruined, "steps": 7, "paths": 500, "seed": 2, "wrt": wrt}
    curve, end = (emsde.expectation(DRIFTING, 0.5, 1, save_at=times, **given) for times in (TIMES, None))
    assert end.t is None and curve.mean[-1] == pytest.approx(end.mean, rel=1e-12)
    assert not wrt or curve.gradient["mu"][-1] == pytest.approx(end.gradient["mu"], rel=1e-12)


@pytest.mark.parametrize(
    "method",
    [
        {"steps": 3, "paths": 200_000},
        {"steps": 3, "paths": 100_000, "antithetic": True, "scheme": emsde.Bridged()},
        {"tol": 2e-3},
    ],
)
def test_a_curve_of_ruin(method):
    curve = emsde.expectation(DRIFTING, 0.5, 1, payoff=is_ruined, stop=is_ruined, save_at=TIMES, seed=3, **method)
    assert_within(curve.mean, ruin_by(TIMES), curve.stderr, 2e-3)
    assert curve.cautions == () and curve.stderr[0] == 0 < curve.stderr[1]


@pytest.mark.parametrize("method", [{"steps": 5, "paths": 100_000}, {"tol": 1e-3}])
def test_the_gradients_of_a_curve_of_ruin(method):
    curve = emsde.expectation(
        DRIFTING, 0.5, 1, payoff=is_ruined, stop=is_ruined, save_at=TIMES, wrt=["mu", "x0"], seed=4, **method
    )
    slopes = {
        "mu": (ruin_by(TIMES, mu=1.0001) - ruin_by(TIMES, mu=0.9999)) / 2e-4,
        "x0": (ruin_by(TIMES, start=0.5001) - ruin_by(TIMES, start=0.4999)) / 2e-4,
    }
    assert curve.cautions == ()
    for name, exact in slopes.items():
        assert_within(curve.gradient[name], exact, curve.gradient_stderr[name], 0.03)


def test_a_jump_of_the_payoff_is_smoothed_at_every_time():
    times = TIMES[2:]
    curve = emsde.expectation(
        DRIFTING, 0, 1, payoff=lambda t, x: x > 0.5, save_at=times, wrt=["x0"], steps=4, paths=100_000, seed=5
    )
    density = np.exp(-((0.5 - times) ** 2) / (2 * times)) / np.sqrt(2 * np.pi * times)
    assert_within(curve.gradient["x0"], density, curve.gradient_stderr["x0"], 0.01)


@pytest.mark.parametrize(("scheme", "order"), [(emsde.Euler(), 1), (emsde.Bridged(), 2)])
def test_times_off_the_grid_keep_the_order(scheme, order):
    model, times = emsde.Model(lambda t, x: x, 0), np.array([1 / 3, 0.7])
    curves = [
        emsde.expectation(model, 1, 1, payoff=state, running=state, save_at=times, steps=n, paths=2, scheme=scheme)
        for n in (32, 512)
    ]
    coarse, fine = (np.abs(curve.mean - (2 * np.exp(times) - 1)) for curve in curves)
    np.testing.assert_allclose(np.log2(coarse / fine) / 4, order, atol=0.05)


@pytest.mark.parametrize("method", [{"steps": 3, "paths": 200_000}, {"tol": 0.01}])
def test_events_count_up_to_each_time(method):
    events = {
        "claim": emsde.Event(lambda t, x: x + 1, rate=2),
        "dose": emsde.Event(lambda t, x: x + 10, at=[0.2, 0.61]),
    }
    curve = emsde.expectation(
        emsde.Model(0, 1), 0, 1, payoff=lambda t, x: [x[0], (x[0] - 10 * (t >= 0.2) - 10 * (t >= 0.61)) ** 2 / 10],
        events=events, save_at=TIMES, seed=6, **method,
    )  # fmt: skip
    exact = np.c_[2 * TIMES + 10 * (TIMES >= 0.2) + 10 * (TIMES >= 0.61), (3 * TIMES + 4 * TIMES**2) / 10]
    assert_within(curve.mean, exact, curve.stderr, 0.01)


@pytest.mark.parametrize("method", [{"steps": 3, "paths": 100_000}, {"tol": 3e-3}])
def test_a_wall_acts_up_to_each_time(method):
    curve = emsde.expectation(
        emsde.Model(0, 1), 0, 1, payoff=state, reflect=lambda t, x: x < 0, save_at=TIMES, seed=7, **method
    )
    assert_within(curve.mean, np.sqrt(2 * TIMES / np.pi), curve.stderr, 3e-3)


def test_a_surface_over_times_of_every_scale_in_a_span_with_no_end():
    times = 2 + np.geomspace(1e-4, 1, 9)
    curve = emsde.expectation(
        GROWTH, 1, (2, np.inf), payoff=lambda t, x: [x[0] - 1, x[0] ** 2], save_at=times, rtol=3e-3, wrt=["r"], seed=8
    )
    exact = np.c_[np.expm1(times - 2), np.exp(2.16 * (times - 2))]
    assert curve.converged and curve.mean.shape == curve.gradient["r"].shape == (9, 2)
    np.testing.assert_allclose(curve.mean, exact, rtol=0.01)
    np.testing.assert_allclose(curve.gradient["r"][:, 1], 2 * (times - 2) * exact[:, 1], rtol=0.02)


def test_steps_that_grow_still_hold_the_times():
    times = np.array([0.3, 1, 7, 40])
    curve = emsde.expectation(
        emsde.Model(-0.5, 1), 1, 40, payoff=is_ruined, stop=is_ruined, save_at=times, tol=2e-3, seed=9
    )
    assert curve.converged and np.abs(curve.mean - ruin_by(times, 1, -0.5)).max() < 6e-3


def test_gradients_by_differences_and_in_groups():
    shifts = np.linspace(0, 1, 40)
    model = emsde.Model(lambda t, x, a: (a * shifts).sum(), 1, params={"a": np.ones(40)})
    given = {"payoff": state, "save_at": TIMES, "steps": 3, "paths": 64, "seed": 1, "wrt": ["a"]}
    np.testing.assert_allclose(
        emsde.expectation(model, 0, 1, **given).gradient["a"], np.outer(TIMES, shifts), atol=1e-12
    )
    with pytest.warns(RuntimeWarning, match="central differences"):
        curve = emsde.expectation(
            DRIFTING, 0, 1, **given | {"wrt": ["mu"]}, events={"kick": emsde.Event(lambda t, x: x + 1, rate=3)}
        )
    np.testing.assert_allclose(curve.gradient["mu"], TIMES, atol=1e-9)


def test_a_difference_beside_a_kink_has_an_error_that_covers_it():
    model = emsde.Model(0, lambda t, x, u: 1 + (t > u), params={"u": 0.5})
    with pytest.warns(RuntimeWarning, match="central differences"):
        curve = emsde.expectation(
            model, 0, 1, payoff=lambda t, x: x[0] ** 2, save_at=[0.2, 0.499, 0.501, 1], tol=5e-3, wrt=["u"], seed=1
        )
    assert (np.abs(curve.gradient["u"] - [0, 0, -3, -3]) < 3 * curve.gradient_stderr["u"]).all()
    assert (curve.gradient_stderr["u"] < [0.1, 1.5, 1.5, 0.5]).all()


def test_a_time_with_no_derivative_does_not_spoil_the_others():
    dose = {"dose": emsde.Event(lambda t, x: x + 1, at=lambda t, x, u: u)}
    given = {"payoff": state, "events": dose, "params": {"u": 0.5}, "wrt": ["u"], "steps": 64, "paths": 1000, "seed": 1}
    with pytest.warns(RuntimeWarning, match="central differences|makes paths jump"):
        curve = emsde.expectation(emsde.Model(lambda t, x: -x, 0.2), 0, 1, save_at=[0.5, 1], **given)
    assert curve.gradient_stderr["u"][0] == np.inf and "makes paths jump" in curve.cautions[-1]
    assert abs(curve.gradient["u"][1] - np.exp(-0.5)) < 0.01 and curve.gradient_stderr["u"][1] < 0.01


def test_an_early_time_is_not_allowed_the_rare_values_of_a_late_one():
    annuity = {"running": lambda t, x: np.exp(-t / 2), "stop": is_ruined, "rtol": 5e-3, "max_cost": 2e7, "seed": 1}
    curve = emsde.expectation(emsde.Model(0, 1), 1, 50, save_at=[0.001, 50], **annuity)
    assert curve.converged and np.allclose(curve.mean, [0.001, 2 - 2 / np.e], rtol=0.015, atol=0)


def test_a_gain_over_other_parameters():
    curve = emsde.expectation(DRIFTING, 0, 1, payoff=state, save_at=TIMES, relative_to={"mu": 0.25}, tol=1e-3, seed=1)
    np.testing.assert_allclose(curve.mean, 0.75 * TIMES, atol=1e-12)


def test_a_curve_is_the_same_on_any_threads_and_on_an_executor():
    def run(**where):
        times = np.linspace(0, 1, 300)
        return emsde.expectation(GROWTH, 1, 1, payoff=state, save_at=times, steps=10, paths=9000, seed=1, **where)

    with ThreadPoolExecutor(2) as pool:
        first, *others = run(threads=1), run(threads=3), run(executor=pool)
    assert all(np.array_equal(one.mean, first.mean) and np.array_equal(one.stderr, first.stderr) for one in others)


def test_memory_does_not_grow_with_the_paths():
    def peak(paths):
        tracemalloc.start()
        emsde.expectation(GROWTH, 1, 1, payoff=state, save_at="steps", steps=200, paths=paths, threads=1)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    # The first long run also loads LLVM and compiles.
    peak(400_000)
    assert peak(400_000)[0] < 1.2 * peak(40_000)[0]


def test_a_curve_prints_its_answer_first_and_plots_a_band_for_each_entry(ax):
    times = np.linspace(0, 1, 51)
    curve = emsde.expectation(GROWTH, 1, 1, payoff=lambda t, x: [x[0], -x[0]], save_at=times, tol=0.02, seed=1)
    lines = str(curve).splitlines()
    assert lines[0].startswith("t = 0 [0]: 1") and lines[21].startswith("t = 1 [1]: -2.") and "11 of 51" in lines[22]
    assert curve.plot(ax) is ax
    assert len(ax.collections) == 2 and np.array_equal(ax.lines[1].get_xydata(), np.c_[times, curve.mean[:, 1]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"save_at": [0.5, 0.2]}, "increasing order"),
        ({"save_at": [0.5, 2]}, "outside t_span"),
        ({"save_at": []}, "at least one time"),
        ({"save_at": "steps"}, "where the call chooses the steps"),
        ({"save_at": [0.5], "scheme": emsde.Adaptive()}, "Adaptive cannot"),
        ({"save_at": np.linspace(0, 1, 100), "max_steps": 64}, "raise max_steps"),
    ],
)
def test_wrong_times_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        emsde.expectation(emsde.Model(lambda t, x: -np.sign(x), 1), 1, 1, payoff=state, tol=0.1, **given)


@pytest.mark.parametrize("shares", [[1], [0], [1e-6, 2e-6, 3e-6], np.linspace(0, 1, 51), [0.3, 0.3 + 1e-15, 1 - 1e-15]])
def test_knots_hold_the_times_and_no_step_is_long(shares):
    knots = np.array(knots_through(np.array(shares, float)))
    steps = len(knots) - 1
    assert steps.bit_count() == 1 and (knots[0], knots[-1]) == (0, 1)
    assert np.abs(knots[:, None] - shares).min(axis=0).max() < 1e-14
    assert 1e-9 < np.diff(knots).min() <= np.diff(knots).max() <= 2 / steps


@pytest.mark.parametrize("method", [{"rtol": 0.02}, {"steps": 4, "paths": 1000}])
def test_an_event_is_rare_before_an_early_time(method):
    leaps = {"leap": emsde.Event(lambda t, x: x + 1000, rate=1)}
    options = {"payoff": lambda t, x: x[0], "events": leaps, "save_at": [1e-4, 1], "seed": 1}
    curve = emsde.expectation(emsde.Model(0, 1e-3), 1, 1, **options, **method)
    low, high = curve.interval(0.999)
    assert low[0] < 1.1 < high[0] and curve.stderr[0] < (0.022 if "rtol" in method else 10)
