"""Stops, integrals and maps after a step, with every scheme."""

import numpy as np
import pytest
from reference import assert_mean, brownian, slope, start_of
from scipy import integrate, stats

import emsde
from emsde import Adaptive, Euler, Milstein, Model, Transformed, simulate

BROWNIAN = Model(0, 1)
each_scheme = pytest.mark.parametrize(
    "scheme", [Euler(), Milstein(), Transformed(), Adaptive(depth=3), Adaptive(Transformed(), 2)], ids=repr
)


@pytest.mark.once
@pytest.mark.parametrize(
    "stop",
    [
        [lambda t, x: x <= -1, lambda t, x: x >= 1],
        lambda t, x: (x <= -1) | (x >= 1),
        lambda t, x: abs(x[0]) >= 1,
        lambda t, x: not -1 < x[0] < 1,
        lambda t, x: x[0] <= -1 or x[0] >= 1,
    ],
)
def test_exit_from_two_barriers(stop):
    run = simulate(Model(1, 1), 0, 16, steps=256, paths=2**16, seed=1, stop=stop)
    assert run.stopped.all()
    np.testing.assert_array_equal(np.abs(run.final), 1)
    assert_mean(run.final[:, 0] >= 1, 0.88080)
    assert_mean(run.stop_time, 0.76159)
    np.testing.assert_array_equal(run.stop_index, run.final[:, 0] > 0 if isinstance(stop, list) else 0)
    np.testing.assert_array_equal(run.steps_taken, np.ceil(run.stop_time * 16))


@pytest.mark.parametrize("steps", [1, 5, 400])
def test_first_passage_with_constant_coefficients_is_exact_at_any_step(steps):
    run = simulate(Model(1, 0.5), 0, 12, steps=steps, paths=2**16, seed=1, stop=lambda t, x: x > 1)
    assert (run.final > 1).all() and (run.final < 1 + 1e-14).all()
    assert_mean(run.stop_time, 1)
    assert_mean((run.stop_time - 1) ** 2, 0.25)
    assert stats.kstest(run.stop_time, stats.invgauss(0.25, scale=4).cdf).pvalue > 1e-3


@pytest.mark.once
def test_two_comparisons_with_one_edge_switch_together():
    run = simulate(Model(0, 1), 3, 1, steps=4, paths=2**14, seed=1, stop=lambda t, x: np.sign(x[0] - 2) < 0)
    assert_mean(run.stopped, 0.317311)


def test_the_exit_time_bias_has_order_one():
    exact = 2 * integrate.dblquad(lambda z, y: np.exp(y * y - z * z), 0, 1, 0, lambda y: y)[0]
    levels = [512, 1024, 2048]
    options = {"payoff": lambda t, x: t, "stop": lambda t, x: abs(x) >= 1, "paths": 2**20, "seed": 1}
    means = [emsde.expectation(Model(lambda t, x: -x, 1), 0, 32, steps=steps, **options).mean for steps in levels]
    assert 0.85 < slope(levels, np.abs(np.subtract(means, exact))) < 1.2


def test_brownian_motion_leaves_the_disc_in_mean_time_a_half():
    run = simulate(Model(0, 1, dim=2), 0, 8, steps=256, paths=2**17, seed=1, stop=lambda t, x: x @ x >= 1)
    assert_mean(run.stop_time, 0.5)


def test_the_state_lies_on_a_curved_boundary():
    run = simulate(Model(0, 1, dim=3), 0.1, 8, steps=64, paths=2000, seed=1, stop=lambda t, x: np.linalg.norm(x) > 1)
    radii = np.sqrt(run.final[:, 0] ** 2 + run.final[:, 1] ** 2 + run.final[:, 2] ** 2)
    assert (radii > 1).all() and (radii < 1 + 1e-12).all()


def test_coordinates_that_share_the_noise_move_with_the_crossing():
    run = simulate(Model([0, 1], [[1], [2]], dim=2), 0, 4, steps=8, paths=500, seed=1, stop=lambda t, x: x[0] >= 0.5)
    np.testing.assert_allclose(run.final[:, 1], run.stop_time + 2 * run.final[:, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("stop", "time"),
    [
        (lambda t, x: x[0] >= 0.33, 0.33),
        (lambda t, x: t >= 0.61, 0.61),
        (lambda t, x: (x[0] > 0.3) & (t >= 0.4), 0.4),
        (lambda t, x: (x[0] > 0.3) & (x[0] < 0.31), 0.3),
        (lambda t, x: x[0] >= 1 - t, 0.5),
        (lambda t, x: np.sign(x[0] - 0.7) > 0, 0.7),
        (lambda t, x: max(x[0], 2 * x[0] - 0.1) > 0.5, 0.3),
        (lambda t, x: np.floor(3 * x[0]) >= 1, 1 / 3),
        (lambda t, x: np.floor(3 * x[0]) == 1, 1 / 3),
        (lambda t, x: x[0] <= 0, 0),
    ],
)
def test_without_noise_across_the_boundary_it_interpolates(stop, time):
    run = simulate(
        Model([1, 0], [[0], [1]], dim=2), 0, 1, steps=4, paths=3, stop=stop, integrals={"clock": lambda t, x: 1}
    )
    assert run.stopped.all()
    for measured in (run.stop_time, run.final[:, 0], run.integrals["clock"]):
        np.testing.assert_allclose(measured, time, atol=1e-14)


def test_a_start_on_an_open_boundary_stops_only_if_the_path_enters():
    assert not simulate(Model(-1, 0), 0, 1, steps=4, stop=lambda t, x: x > 0).stopped[0]
    assert (simulate(BROWNIAN, 0, 1, steps=4, paths=50, seed=1, stop=lambda t, x: x > 0).stop_time < 1e-12).all()


def test_the_earliest_condition_wins_whatever_the_order():
    stops = [lambda t, x: x[0] >= 0.52, lambda t, x: x[1] <= -0.4, lambda t, x: x[0] >= 0.5]
    forward, backward = (
        simulate(Model(0, 1, dim=2), 0, 4, steps=8, paths=20_000, seed=1, stop=s) for s in (stops, stops[::-1])
    )
    assert set(forward.stop_index) == {-1, 1, 2}
    assert (forward.final[:, 0] <= 0.5 + 1e-12).all() and (forward.final[:, 1] >= -0.4 - 1e-12).all()
    np.testing.assert_array_equal(forward.stop_time, backward.stop_time)
    np.testing.assert_array_equal(forward.stop_index[forward.stopped], 2 - backward.stop_index[backward.stopped])


def test_a_barrier_that_is_active_for_part_of_the_time():
    run = simulate(BROWNIAN, 0, 1, steps=10, paths=2**16, seed=1, stop=lambda t, x: (x >= 0.5) & (t <= 0.45))
    assert_mean(run.stopped, 2 * stats.norm.sf(0.5 / 0.45**0.5))


@each_scheme
def test_a_stop_freezes_a_path_and_leaves_the_rest_alone(scheme):
    options = {"steps": 100, "paths": 700, "seed": 1, "scheme": scheme, "save_at": np.linspace(0, 1, 41)}
    model, x0 = Model(lambda t, x: -np.sign(x), 1), np.linspace(-1, 1, 700)
    free, run = simulate(model, x0, 1, **options), simulate(model, x0, 1, stop=lambda t, x: x >= 0.7, **options)
    before = run.t < run.stop_time[:, None]
    assert 0.2 < run.stopped.mean() < 0.8
    # A save between grid times may move, if the step is near enough to the barrier to have touched it.
    is_kept = before & ((np.arange(41) % 2 == 0) | (free.x[:, :, 0] < -0.1))
    np.testing.assert_array_equal(run.x[is_kept], free.x[is_kept])
    assert (run.x[before] < 0.7).all()
    np.testing.assert_array_equal(run.x[~before], np.broadcast_to(run.final[:, None], run.x.shape)[~before])
    np.testing.assert_array_equal(run.final[run.stopped, 0], np.maximum(x0, 0.7)[run.stopped])
    assert not run.stop_time[x0 >= 0.7].any() and not run.steps_taken[x0 >= 0.7].any()


def test_stopped_paths_cost_no_more_steps():
    run = simulate(Model(1, 1), 0, 2**36, steps=2**40, paths=1000, seed=1, stop=lambda t, x: x >= 1)
    assert_mean(run.stop_time, 1)


@each_scheme
def test_integrals_by_the_trapezoidal_rule(scheme):
    integrands = {"cube": lambda t, x: t**3, "pair": lambda t, x, k: [k, 2 * t]}
    run = simulate(
        *start_of("step_function"),
        steps=50,
        paths=70,
        seed=1,
        scheme=scheme,
        integrals=integrands,
        params={"k": np.arange(70)},
    )
    np.testing.assert_allclose(run.integrals["cube"], 0.25, atol=1.01e-4)
    np.testing.assert_allclose(run.integrals["pair"], np.column_stack([np.arange(70), np.ones(70)]))


def test_an_integral_of_the_path():
    w = brownian(64, 20)[:, :, 0]
    run = simulate(BROWNIAN, 0, 1, steps=64, paths=20, seed=1, integrals={"area": lambda t, x: x})
    np.testing.assert_allclose(run.integrals["area"], (w[:, 1:] + w[:, :-1]).mean(axis=1) / 2, atol=1e-14)


@each_scheme
def test_reflection(scheme):
    model = Model(lambda t, x: 1.0 * (x < -50), 1)
    run = simulate(
        model, 0, 1, steps=16, paths=2**15, seed=1, scheme=scheme, after_step=lambda t, x: abs(x), save_at=[0.3, 1]
    )
    assert_mean(run.x[:, :, 0], 0.79788 * np.sqrt([0.3, 1]))


def test_resets_and_a_reset_into_the_stopping_set():
    options = {"steps": 8, "save_at": "steps", "after_step": lambda t, x: [0, x[1] + 1] if x[0] >= 0.3 else x}
    run = simulate(
        Model([1, 0], 0, dim=2), 0, 1, stop=lambda t, x: x[1] >= 2, integrals={"clock": lambda t, x: 1}, **options
    )
    assert (run.x[0, :, 0] * 8).tolist() == [0, 1, 2, 0, 1, 2, 0, 0, 0]
    assert (run.stop_time, run.integrals["clock"], run.final[0, 1]) == (0.75, 0.75, 2)


def test_conditions_that_would_mislead():
    with pytest.raises(TypeError, match="must give a condition"):
        simulate(BROWNIAN, 0, 1, steps=4, stop=lambda t, x: x - 1)
    with pytest.raises(ValueError, match="one number"):
        simulate(Model(0, 1, dim=2), 0, 1, steps=4, stop=lambda t, x: x > 1)
    with pytest.warns(UserWarning, match="equality"):
        simulate(BROWNIAN, 0, 1, steps=4, stop=lambda t, x: x == 1)


@pytest.mark.parametrize("paths", [300, 1000, 9000])
def test_a_start_inside_the_set_stops_no_other_path(paths):
    x0 = np.random.default_rng(0).standard_normal(paths)
    run = simulate(BROWNIAN, x0, 1, steps=48, paths=paths, seed=3, stop=lambda t, x: x > 0.8, threads=1)
    np.testing.assert_array_equal(run.stop_time == 0, x0 > 0.8)
    np.testing.assert_array_equal(run.stopped, run.final[:, 0] > 0.8)


@pytest.mark.parametrize(
    "stop",
    [
        lambda t, x: (x - 1.005) ** 2 <= 0.005**2,
        lambda t, x: np.log(1.01 - x) <= np.log(0.01),
        lambda t, x: 3 - 2 * np.exp(5 * x) < 3 - 2 * np.exp(5),
        lambda t, x: np.sqrt(1.25 - x) < 0.5,
        lambda t, x: np.floor(x) >= 1,
        lambda t, x: np.log10(2 - x) <= 0,
        lambda t, x: x**3 >= 1,
        lambda t, x: not np.floor(x) <= 0.5,
    ],
)
def test_the_spelling_of_a_barrier_does_not_matter(stop):
    run, plain = (simulate(BROWNIAN, 0, 1, steps=16, paths=5000, seed=1, stop=s) for s in (stop, lambda t, x: x >= 1))
    np.testing.assert_allclose(run.stop_time, plain.stop_time, atol=1e-9)
    assert run.stopped.any() and all(stop(0, x) for x in run.final[run.stopped, 0])


def test_a_squared_distance_stops_as_the_distance_does():
    stops = (lambda t, x: x @ x <= 0.01, lambda t, x: np.linalg.norm(x) <= 0.1)
    runs = [simulate(Model(0, 1, dim=2), [1, 0], 1, steps=16, paths=5000, seed=1, stop=stop) for stop in stops]
    np.testing.assert_allclose(runs[0].stop_time, runs[1].stop_time, atol=1e-9)


@pytest.mark.parametrize(
    ("dim", "stop", "chance"),
    [
        (10, lambda t, x: x.min() <= -1, 1 - (1 - 2 * stats.norm.sf(1)) ** 10),
        (1, [lambda t, x: x >= 1, lambda t, x: np.exp(x) >= 2.72], 2 * stats.norm.sf(1)),
        (
            2,
            [lambda t, x: x[0] + x[1] >= 2**0.5, lambda t, x: x[0] - x[1] >= 2**0.5],
            1 - (1 - 2 * stats.norm.sf(1)) ** 2,
        ),
        (1, lambda t, x: abs(x) >= 1, 1 - 4 / np.pi * (np.exp(-(np.pi**2) / 8) - np.exp(-9 * np.pi**2 / 8) / 3)),
    ],
    ids=["independent", "parallel", "independent on shared noises", "opposite"],
)
def test_several_barriers_are_right_with_two_steps(dim, stop, chance):
    assert_mean(simulate(Model(0, 1, dim=dim), 0, 1, steps=2, paths=60_000, seed=1, stop=stop).stopped, chance, 5e-4)


def stopped_cdf(y, t, barrier):
    """The law of Brownian motion that is stopped at a barrier above 0, given that it has not stopped by t."""
    return (stats.norm.cdf(y / t**0.5) - stats.norm.cdf((y - 2 * barrier) / t**0.5)) / (
        1 - 2 * stats.norm.sf(barrier / t**0.5)
    )


@pytest.mark.parametrize("steps", [1, 3])
def test_saves_between_grid_times_have_the_law_of_the_stopped_path(steps):
    options = {"steps": steps, "paths": 30_000, "seed": 1, "stop": [lambda t, x: x[0] >= 0.4, lambda t, x: x[1] <= -9]}
    times = np.array([0.1, 0.25, 0.9])
    run, plain = (simulate(Model(0, 1, dim=2), 0, 1, save_at=saves, **options) for saves in (times, None))
    np.testing.assert_array_equal(run.stop_time, plain.stop_time)
    np.testing.assert_array_equal(run.final, plain.final)
    x, is_running = run.x[:, :, 0], times < run.stop_time[:, None]
    assert (x[is_running] < 0.4).all() and (x <= 0.4 + 1e-12).all()
    for k, t in enumerate(times):
        assert stats.kstest(x[is_running[:, k], k], stopped_cdf, (t, 0.4)).pvalue > 1e-3
        assert stats.kstest(run.x[is_running[:, k], k, 1], "norm", (0, t**0.5)).pvalue > 1e-3
    # The stopped path is a martingale, whose squared increments have the mean of the time that passes.
    assert_mean(np.diff(x) * x[:, :-1], 0)
    assert_mean(np.diff(x) ** 2 - np.diff(np.minimum(times, run.stop_time[:, None])), 0)
    np.testing.assert_array_equal(simulate(Model(0, 1, dim=2), 0, 1, save_at=[0.25], **options).x[:, 0], run.x[:, 1])


def test_a_barrier_that_no_longer_stops_leaves_the_law_of_a_save_alone():
    run = simulate(BROWNIAN, 0, 1, steps=1, paths=30_000, seed=1, stop=lambda t, x: (x >= 0.3) & (t > 5), save_at=[0.5])
    assert stats.kstest(run.x.ravel(), "norm", (0, 0.5**0.5)).pvalue > 1e-3


@pytest.mark.parametrize("scheme", [Euler(), Adaptive(depth=2)], ids=repr)
@pytest.mark.parametrize(
    "stop",
    [
        lambda t, x: x @ x >= 0.5,
        lambda t, x: abs(x).max() >= 0.3,
        lambda t, x: (x[0] > 0.1) & (x[1] > 0.1),
        lambda t, x: x[0] >= 1 - t,
    ],
)
def test_no_save_lies_beyond_a_curve_or_a_corner(stop, scheme):
    model = Model(lambda t, x: np.sign(x), lambda t, x: [[1, 0], [0.5, 1 + x[0] ** 2]], dim=2)
    run = simulate(model, 0, 1, steps=4, paths=500, seed=1, stop=stop, save_at=[0.1, 0.3, 0.6], scheme=scheme)
    assert (run.stop_time > run.t[0]).any() and run.stopped.any()
    for k, t in enumerate(run.t):
        assert not any(stop(t, x) for x in run.x[run.stop_time > t, k])


def test_a_weight_on_a_curved_barrier_that_moves_is_paid_from_its_centre():
    """The exit time from the centre of the ellipse x^2 + 3 y^2 = 1 has the mean 1 / 4."""

    def exit_time(speed):
        options = {"payoff": lambda t, x: t, "steps": 64, "paths": 4096, "noise": "sobol", "seed": 1}
        stop = {"stop": lambda t, x: x[0] ** 2 + 3 * x[1] ** 2 > 1 - speed * t}
        return emsde.expectation(Model(0, 1, dim=2), 0, 2, **stop, **options).mean

    assert [exit_time(0), exit_time(1e-4)] == pytest.approx([0.25, 0.25], abs=0.015)
