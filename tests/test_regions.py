"""Walls and stops of any shape, from formulas and from data, and stops that lie on walls."""

import warnings

import numpy as np
import pytest
from reference import assert_mean, slope
from scipy import interpolate, optimize, special, stats

import emsde
from emsde import Adaptive, Bridged, Event, Model, Reflection, SemiImplicit, simulate
from emsde._stages.billiard import _DETOUR

pytestmark = pytest.mark.once
BROWNIAN, PLANE = Model(0, 1), Model(0, 1, dim=2)
AXIS = np.linspace(-1.1, 1.1, 45)
DEPTH = 0.8 - AXIS[:, None] ** 2 - AXIS**2 + 0.15 * np.sin(7 * AXIS[:, None]) * np.cos(5 * AXIS)
LAND = DEPTH < 0
LINEAR, NEAREST = (interpolate.RegularGridInterpolator((AXIS, AXIS), DEPTH, method) for method in ("linear", "nearest"))
SHORE = interpolate.RegularGridInterpolator((AXIS, AXIS), 1.0 * LAND)
CUBIC = interpolate.RectBivariateSpline(AXIS, AXIS, DEPTH)
ROCK = np.pad(np.random.default_rng(0).random((6, 6, 6)) < 0.3, 1, constant_values=True)


def box(x):
    return (abs(x[0]) > 1) | (abs(x[1]) > 1)


def cell(x, size):
    return tuple(((u + 1) * (size / 2)).astype(int) for u in x)


def circle(t, x):
    return x[0] ** 2 + x[1] ** 2 >= 1


# Each takes one point, or the columns of an array.
ROOMS = {
    "a square island": lambda t, x: box(x) | ((abs(x[0]) < 0.4) & (abs(x[1]) < 0.4)),
    "an L": lambda t, x: ~((x[0] > -1) & (x[1] > -1) & (((x[0] < 1) & (x[1] < 0)) | ((x[0] < 0) & (x[1] < 1)))),
    "a thin wall with a gap": lambda t, x: box(x) | ((abs(x[0]) < 1e-6) & (abs(x[1]) > 0.1)),
    "half a disc in a disc": lambda t, x: circle(t, x) | ((np.hypot(x[0] - 0.2, x[1]) < 0.3) & (x[1] > 0)),
    "a lattice of hills": lambda t, x: box(x) | (np.sin(6 * x[0]) * np.cos(5 * x[1]) > 0.6),
    "flags": lambda t, x: LAND[cell(x, 45)],
    "flags, by rows": lambda t, x: (
        LAND[cell(x, 45)] if np.ndim(x) > 1 else LAND[int(22.5 * (x[0] + 1))][int(22.5 * (x[1] + 1))]
    ),
    "interpn": lambda t, x: interpolate.interpn((AXIS, AXIS), DEPTH, x.T) < 0,
    "numbers": lambda t, x: DEPTH[cell(x, 45)] < 0,
    "an interpolated depth": lambda t, x: LINEAR(x.T) < 0,
    "an interpolated mask": lambda t, x: SHORE(x.T) > 0.5,
    "the nearest depth": lambda t, x: NEAREST(x.T) < 0,
    "a spline": lambda t, x: CUBIC.ev(x[0], x[1]) < 0,
    "rock": lambda t, x: ROCK[cell(x, 8)],
}


def uniform_outside(wall, dim, count, seed):
    points = np.random.default_rng(seed).uniform(-1, 1, (count, dim))
    return points[~wall(0, points.T)]


@pytest.mark.parametrize("name", ROOMS)
def test_a_uniform_density_stays_uniform_and_outside_the_walls(name):
    wall, dim = ROOMS[name], 3 if name == "rock" else 2
    starts, uniform = uniform_outside(wall, dim, 12_000, 1), uniform_outside(wall, dim, 200_000, 2)
    model = Model(0, 1, dim=dim)
    run = simulate(model, starts, 0.3, steps=6, paths=len(starts), seed=1, reflect=wall, save_at=[0.12, 0.3])
    for ends in run.x.transpose(1, 0, 2):
        assert not wall(0, ends.T).any()
        counts = np.array([np.histogramdd(one, 8, [(-1, 1)] * dim)[0].ravel() for one in (ends, uniform)])
        assert stats.chi2_contingency(counts[:, counts[1] > 100]).pvalue > 1e-3
    assert np.linalg.norm(run.final - starts, axis=1).mean() > 0.3


COMB = np.arange(400) % 100 == 50
THIN_WALLS = {
    "a slab": lambda t, x: abs(x[0] - 0.505) < 1e-9,
    "a product": lambda t, x: (x[0] - 0.5) * (x[0] - 0.501) < 0,
    "a ring": lambda t, x: (x @ x > 0.25) & (x @ x < 0.2501),
    "a wave": lambda t, x: np.cos(2 * np.pi * x[0]) < -0.9999,
    "a wedge": lambda t, x: x[1] < 20 - 4000 * abs(x[0] - 0.5),
    "a bell": lambda t, x: x[1] + 9 < 40 * np.exp(-(((x[0] - 0.5) / 0.005) ** 2)),
    "a resonance": lambda t, x: x[1] + 9 < 40 / (1 + ((x[0] - 0.5) / 0.002) ** 2),
    "two discs in a channel": lambda t, x: (np.hypot(x[0] - 0.5, abs(x[1]) - 0.05) < 0.051) | (abs(x[1]) > 0.09),
    "one cell": lambda t, x: COMB[int(100 * x[0] + 200)],
    "one knot": lambda t, x: np.interp(x[0], np.arange(400) / 100 - 2, COMB) > 0.9,
}


@pytest.mark.parametrize("name", THIN_WALLS)
def test_no_path_passes_a_thin_wall_or_stops_behind_it(name):
    options = {"steps": 4, "paths": 2000, "seed": 1, "reflect": THIN_WALLS[name]}
    assert 0.45 < simulate(PLANE, 0, 2, **options).final[:, 0].max() < 0.51
    assert not simulate(PLANE, 0, 2, stop=lambda t, x: x[0] >= 0.52, **options).stopped.any()


def test_a_flat_face_is_exact_for_brownian_motion():
    run = simulate(PLANE, 0, 1, steps=2, paths=2**15, seed=1, reflect=lambda t, x: (x[0] < 0) & (x[1] < 99))
    assert stats.kstest(run.final[:, 0], "halfnorm").pvalue > 1e-3
    assert_mean(run.pushed[:, 0], np.sqrt(2 / np.pi))


def test_a_drift_against_a_face_has_a_bias_of_order_one():
    model, counts = Model([-2, 0], 1, dim=2), [32, 64, 128]
    walls = Reflection(lambda t, x: (x[0] < 0) & (x[1] < 99), along=[2, 1])
    runs = [simulate(model, 0, 4, steps=n, paths=2**16, seed=1, reflect=walls) for n in counts]
    errors = [run.final[:, 0].mean() - 1 / 4 for run in runs]
    assert slope(counts, errors) == pytest.approx(1, abs=0.25) and abs(errors[-1]) < 0.04
    assert_mean(runs[-1].final[:, 1] - runs[-1].pushed[:, 0], 0)
    assert_mean(runs[-1].pushed[:, 0], (8 + 1 / 4) / 2, bias=0.02)


def test_a_gate_opens_and_closes():
    def gate(t, x):
        return (abs(x[0]) < 0.1) & (abs(t - 1.5) > 0.5)

    run = simulate(BROWNIAN, 0.5, 3, steps=300, paths=2**14, seed=1, reflect=gate, save_at=[0.995, 2.005, 3])
    before, closed, later = run.x[:, :, 0].T
    assert before.min() >= 0.1 and np.abs(closed).min() >= 0.1 and ((closed < 0) == (later < 0)).all()
    starts = 0.1 + np.abs(0.4 + stats.norm.ppf((np.arange(1000) + 0.5) / 1000))
    assert_mean(later < 0, stats.norm.cdf(-starts).mean())


def test_a_start_or_a_jump_into_a_wall_takes_the_shortest_way_out():
    def island(t, x):
        return (abs(3 * x[0] + 4 * x[1]) < 5) & (abs(4 * x[0] - 3 * x[1]) < 50) & (x[2] == 1)

    jump = {"jump": Event(lambda t, x: [-0.3, -0.4, 1], at=0.5)}
    model = Model([0, 0, 0], np.diag([1e-12, 1e-12, 0]), dim=3)
    run = simulate(model, [0.06, 0.08, 1], 1, steps=1, reflect=island, events=jump, save_at=[0, 1])
    np.testing.assert_allclose(run.x[0], [[0.6, 0.8, 1], [-0.6, -0.8, 1]], atol=1e-8)
    assert run.pushed.item() == pytest.approx(0.9 + 0.5)


@pytest.mark.parametrize("scheme", [Bridged(), Adaptive(depth=2), SemiImplicit()], ids=repr)
def test_other_schemes_take_masks(scheme):
    ends = np.array([True, False, False, False, True])
    model = Model(lambda t, x: -1.0 * (x >= 2), 1)
    run = simulate(model, 2, 6, steps=256, paths=2**12, seed=1, reflect=lambda t, x: ends[int(x[0])], scheme=scheme)
    assert_mean(run.final[:, 0] < 2, 1 / (1 + (1 - np.exp(-4)) / 2), bias=0.01)


def test_every_split_and_back_end_gives_the_same_bits(monkeypatch):
    def ends(**options):
        kick = {"kick": Event(lambda t, x: -x, when=lambda t, x: NEAREST(x) < 0.1)}
        stop = lambda t, x: x[0] > 0.7  # noqa: E731
        run = simulate(PLANE, 0, 0.5, steps=8, seed=1, reflect=ROOMS["flags"], stop=stop, events=kick, **options)
        return np.column_stack([run.final, run.pushed, run.stop_time, run.event_counts["kick"]])

    monkeypatch.setenv("EMSDE_BACKEND", "tape")
    whole = ends(paths=300)
    assert np.ptp(whole, axis=0).all()
    np.testing.assert_array_equal(whole, np.vstack([ends(paths=1), ends(paths=299, first_path=1)]))
    monkeypatch.setenv("EMSDE_BACKEND", "llvm")
    np.testing.assert_array_equal(whole, ends(paths=300))


def test_a_path_that_leaves_the_data_fails_and_says_why():
    for condition in (lambda t, x: np.zeros(5, bool)[int(x[0])]), (lambda t, x: LINEAR([x[0], 0]) < -9):
        for role in "stop", "reflect":
            with pytest.warns(RuntimeWarning, match="outside its range"):
                assert simulate(Model(1, 0), 0, 9, steps=9, **{role: condition}).failed.all()


def test_the_detour_leaves_no_overshoot():
    """The mean free end of the step that stops solves an integral equation in the start. Far away it is constant."""

    def overshoot(factor):
        x = (np.arange(1200) + 0.5) / 100
        lasts = stats.norm.pdf(x - x[:600, None]) / 100 * special.erf((x + x[:600, None]) / factor / np.sqrt(2))
        lasts_inside = lasts[:, :600] + np.outer(lasts[:, 600:].sum(axis=1), np.arange(600) == 599)
        return np.linalg.solve(np.eye(600) - lasts_inside, lasts @ x - x[:600])[-1]

    assert overshoot(1e-6) == pytest.approx(0.5826, abs=1e-3)
    assert optimize.brentq(overshoot, 1, 2) == pytest.approx(_DETOUR, abs=1e-3)


@pytest.mark.parametrize("turn", [0, 0.5])
def test_a_stop_on_data_has_no_bias_of_order_one_half(turn):
    """Testing at grid times would give 0.39 and 0.31 for the mean time to leave this strip."""
    axis = np.linspace(-5, 5, 11)
    height = interpolate.RegularGridInterpolator((axis, axis), np.cos(turn) * axis[:, None] + np.sin(turn) * axis)
    for dt in 0.04, 0.01:
        run = simulate(PLANE, 0, 4, dt=dt, paths=2**14, seed=1, stop=lambda t, x: abs(height(x)) >= 0.5)
        assert_mean(run.stop_time, 0.25, bias=dt / 4)
        np.testing.assert_allclose(np.abs(height(run.final)), 0.5, atol=1e-9)


def test_an_event_and_an_integral_on_a_mask():
    beyond = np.arange(40) >= 30
    reset = {"reset": Event(lambda t, x: 0, when=lambda t, x: beyond[max(int(10 * x[0] + 20), 0)])}
    options = {"steps": 200, "paths": 2**12, "seed": 1}
    run = simulate(Model(2, 1), 0, 8, events=reset, integrals={"time": lambda t, x: 1}, **options)
    assert_mean([times[3] / 4 for times in run.event_times["reset"]], 1 / 2, bias=0.005)
    free = simulate(Model(2, 1), 0, 8, **options)
    np.testing.assert_allclose(run.final[:, 0] + run.event_counts["reset"], free.final[:, 0], atol=1e-8)
    np.testing.assert_allclose(run.integrals["time"], 8)


def test_a_drifter_with_no_noise_does_not_skip_a_spit_of_land():
    run = simulate(Model(2, 0), -0.3, 1, steps=1, stop=THIN_WALLS["one cell"])
    assert run.stop_time.item() == pytest.approx(0.4) and run.final.item() == pytest.approx(0.5)


def test_a_drifter_does_not_slip_between_cells_that_share_a_corner():
    coast = np.eye(10, dtype=bool)[::-1]
    start, land = (Model([1, 1], 0, dim=2), 1.5, 6), lambda t, x: coast[int(x[0]), int(x[1])]
    assert simulate(*start, steps=7, stop=land).stop_time.item() == pytest.approx(3.5)
    assert simulate(*start, steps=7, reflect=land).final.sum() <= 10


@pytest.mark.parametrize("stop", [lambda t, x: x <= 0, lambda t, x: x < 0, lambda t, x: 3 * x + 1 <= 1])
def test_a_stop_on_a_wall_sees_just_the_touches_of_the_wall(stop):
    options = {"steps": 3, "paths": 2**14, "seed": 1, "reflect": lambda t, x: x <= 0}
    run, unstopped = simulate(BROWNIAN, 1, 1, stop=stop, **options), simulate(BROWNIAN, 1, 1, **options)
    np.testing.assert_array_equal(run.stopped, unstopped.pushed[:, 0] > 0)
    assert not run.pushed.any() and stop(0, run.final[run.stopped]).all() and run.final.min() > -1e-12
    assert_mean(run.stop_time < 0.5, 2 * stats.norm.cdf(-np.sqrt(2)))
    noted = simulate(BROWNIAN, 1, 1, events={"touch": Event(when=stop)}, **options)
    np.testing.assert_array_equal(noted.event_counts["touch"] > 0, run.stopped)
    assert_mean(noted.final[:, 0], stats.foldnorm(1).mean())


@pytest.mark.parametrize(("level", "chance"), [(0.05, 2 * stats.norm.cdf(-0.95)), (-0.05, 0)])
@pytest.mark.parametrize("noise", ["philox", "sobol"])
def test_a_stop_just_before_or_behind_a_wall(level, chance, noise):
    """With Sobol noise, a stop would usually be a weight."""
    options = {"reflect": lambda t, x: x <= 0, "stop": lambda t, x: x <= level, "noise": noise, "seed": 1}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        answer = emsde.expectation(BROWNIAN, 1, 1, payoff=lambda t, x: x[0] <= level, steps=2, paths=2**15, **options)
    assert answer.mean == pytest.approx(chance, rel=0.03)


@pytest.mark.parametrize("has_corners", [False, True])
def test_the_escape_through_a_window(has_corners):
    walls = [circle, lambda t, x: (x[0] > 5) & (x[1] > 5)][: 1 + has_corners]
    window = lambda t, x: circle(t, x) & (x[0] > np.cos(0.5))  # noqa: E731
    run = simulate(PLANE, 0, 60, dt=0.01, paths=2**13, seed=1, reflect=walls, stop=window)
    assert_mean(run.stop_time, 1 / 2 - 2 * np.log(np.sin(0.25)), bias=0.08)
    assert window(0, run.final.T).all() and np.square(run.final).sum(axis=1).max() < 1 + 1e-9


def test_a_narrow_opening_sets_the_first_grid_that_counts():
    gap = lambda t, x: (abs(x[0]) < 1e-4) & (abs(x[1]) > 1e-3)  # noqa: E731
    with pytest.warns(RuntimeWarning, match="a narrow opening or layer needs"):
        answer = emsde.expectation(
            PLANE, [-0.1, 0], 1, payoff=lambda t, x: x[0] > 0, reflect=gap, tol=0.01, max_cost=1e7, seed=1
        )
    assert not answer.converged
