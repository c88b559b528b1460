"""`log_likelihood` with the whole state seen: against exact densities, and on data as people hold it."""

import datetime
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.special import log_ndtr

import emsde
from emsde import Model, log_likelihood

pytestmark = pytest.mark.once
TIMES = np.r_[0, np.random.default_rng(0).uniform(0.1, 0.9, 60).cumsum()]
GAPS = np.diff(TIMES)
BANG_BANG = Model(lambda t, x, k, b: -k * np.sign(x - b), 1, params={"k": 2.0, "b": 0.0})
REVERTING = Model(lambda t, x, k: -k * x, lambda t, x, s: s, params={"k": 1.0, "s": 1.0})


def series_of(model, x0, seed=0):
    return emsde.simulate(model, x0, TIMES[-1], steps=2**14, save_at=TIMES, seed=seed, scheme=emsde.Bridged()).x[0]


def bang_bang(y, k=2.0, b=0.0):
    x, y = y[:-1, 0] - b, y[1:, 0] - b
    peak = k * (abs(x) - abs(y)) - k * k * GAPS / 2 + stats.norm.logpdf(y, x, GAPS**0.5)
    return np.logaddexp(peak, np.log(k) - 2 * k * abs(y) + log_ndtr((k * GAPS - abs(x) - abs(y)) / GAPS**0.5))


def reverting(y, k=1.0, s=1.0):
    return stats.norm.logpdf(y[1:, 0], y[:-1, 0] * np.exp(-k * GAPS), s * np.sqrt(-np.expm1(-2 * k * GAPS) / (2 * k)))


def square_root(y, s):
    scale = 4 / (s * s * -np.expm1(-GAPS))
    return np.log(scale) + stats.ncx2.logpdf(scale * y[1:, 0], 4 / s**2, scale * y[:-1, 0] * np.exp(-GAPS))


def layered(y, power, b=0.0, s=3.0):
    """The noise is 1 below b and s from there on."""
    u, up = np.where(y >= b, (y - b) / s, y - b)[:, 0], s ** (power - 1) / (1 + s ** (power - 1))
    direct, mirrored = (stats.norm.pdf(way, 0, GAPS**0.5) for way in (np.diff(u), abs(u[1:]) + abs(u[:-1])))
    return np.log((direct + np.where(u[1:] >= 0, 1, -1) * (2 * up - 1) * mirrored) / np.where(u[1:] >= 0, s, 1))


def slope(terms, value):
    return (terms(value + 1e-7) - terms(value - 1e-7)).sum() / 2e-7


def assert_exact(found, terms, tol):
    assert found.converged and not found.cautions and np.hypot(found.stderr, found.bias) <= tol
    assert abs(found.mean - terms.sum()) < 3 * tol and np.abs(found.terms - terms).max() < 2 * tol
    assert found.terms.sum() == pytest.approx(found.mean)


def assert_slope(found, name, exact, at_most):
    assert (
        found.gradient_stderr[name] <= at_most
        and abs(found.gradient[name] - exact) <= 4 * found.gradient_stderr[name] + 1e-5
    )


@pytest.mark.parametrize("seed", range(3))
def test_ornstein_and_uhlenbecks_process(seed):
    y = series_of(REVERTING, 0, seed)
    found = log_likelihood(REVERTING, TIMES, y, 0.03, wrt=["k", "s"], seed=seed)
    assert_exact(found, reverting(y), 0.03)
    assert_slope(found, "k", slope(lambda k: reverting(y, k=k), 1), 0.1)
    assert_slope(found, "s", slope(lambda s: reverting(y, s=s), 1), 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_threshold(seed):
    y = series_of(BANG_BANG, 0, seed)
    found = log_likelihood(BANG_BANG, TIMES, y, 0.04, wrt=["k", "b"], seed=seed)
    assert_exact(found, bang_bang(y), 0.04)
    assert_slope(found, "k", slope(lambda k: bang_bang(y, k=k), 2), 0.3)
    assert_slope(found, "b", slope(lambda b: bang_bang(y, b=b), 0), 3)


@pytest.mark.parametrize("s", [0.5, 1.3, 1.6])
def test_a_square_root(s):
    model, y = Model(lambda t, x: 1 - x, lambda t, x, s: s * np.sqrt(x), params={"s": s}), [1.0]
    random = np.random.default_rng(1)
    for gap in GAPS:
        scale = 4 / (s * s * -np.expm1(-gap))
        y.append(random.noncentral_chisquare(4 / s**2, scale * y[-1] * np.exp(-gap)) / scale)
    y = np.array(y)[:, None]
    found = log_likelihood(model, TIMES, y, wrt=["s"], seed=1)
    assert_exact(found, square_root(y, s), 0.1)
    assert_slope(found, "s", slope(lambda s: square_root(y, s), s), 1)


@pytest.mark.parametrize(("calculus", "power"), [("ito", 0), ("stratonovich", 1), ("flux", 2)])
def test_noise_that_jumps(calculus, power):
    model = Model(0, lambda t, x, b, s: np.where(x >= b, s, 1), params={"b": 0.0, "s": 3.0}, calculus=calculus)
    y = np.random.default_rng(2).normal(0, 0.7, (len(TIMES), 1))
    y[5], y[9] = 1e-4, -2e-4
    found = log_likelihood(model, TIMES, y, 0.05, wrt=["b", "s"], seed=2)
    assert_exact(found, layered(y, power), 0.05)
    assert_slope(found, "b", slope(lambda b: layered(y, power, b=b), 0), 3)
    assert_slope(found, "s", slope(lambda s: layered(y, power, s=s), 3), 0.2)
    y[7] = 0
    assert_exact(log_likelihood(model, TIMES, y, 0.05, seed=2), layered(y, power), 0.05)


def test_drift_and_noise_that_jump_together():
    """In units of each side's noise this is the bang-bang process, since Stratonovich's reading has no skew."""
    model = Model(
        lambda t, x, k, b: np.where(x >= b, -3 * k, k),
        lambda t, x, b: np.where(x >= b, 3, 1),
        params={"k": 2.0, "b": 0.0},
        calculus="stratonovich",
    )
    u = series_of(BANG_BANG, 0.1, 3)
    y = np.where(u >= 0, 3 * u, u)

    def exact(k=2.0, b=0.0):
        return bang_bang(np.where(y >= b, (y - b) / 3, y - b), k) - np.log(3) * (y[1:, 0] >= b)

    found = log_likelihood(model, TIMES, y, 0.2, wrt=["k", "b"], seed=3)
    assert_exact(found, exact(), 0.2)
    assert_slope(found, "k", slope(lambda k: exact(k=k), 2), 1)
    assert_slope(found, "b", slope(lambda b: exact(b=b), 0), 3)


@pytest.mark.parametrize("noise", [[[1, 0], [0.6, 0.5]], [[1, 0.3, 0], [0, 0.5, 0.7]]])
def test_a_linear_system_in_the_plane(noise):
    matrix, noise = np.array([[-0.5, 1], [-1, -0.8]]), np.array(noise)
    model, stationary = Model(lambda t, x: matrix @ x, noise, dim=2), linalg.solve_lyapunov(matrix, -noise @ noise.T)
    y, flows = series_of(model, 0), [linalg.expm(matrix * gap) for gap in GAPS]
    terms = [
        stats.multivariate_normal.logpdf(end, flow @ start, stationary - flow @ stationary @ flow.T)
        for start, end, flow in zip(y, y[1:], flows, strict=False)
    ]
    assert_exact(log_likelihood(model, TIMES, y, seed=4), np.array(terms), 0.1)


def test_an_interface_in_the_plane_and_noise_that_depends_on_the_state():
    """The first coordinate is layered, and the second is a geometric motion. They are then turned by a rotation."""
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])

    def diffusion(t, x):
        u, v = turn.T @ x
        return turn @ np.diag([np.where(u >= 0, 3, 1), 0.3 * v])

    random = np.random.default_rng(5)
    u, logs = random.normal(0, 0.7, (len(TIMES), 1)), np.r_[0, random.normal(0, 0.3 * GAPS**0.5).cumsum()]
    terms = layered(u, 0) + stats.norm.logpdf(np.diff(logs), -0.045 * GAPS, 0.3 * GAPS**0.5) - logs[1:]
    y = np.column_stack([u, np.exp(logs)]) @ turn.T
    assert_exact(log_likelihood(Model(0, diffusion, dim=2), TIMES, y, seed=5), terms, 0.1)


def test_each_gap_has_its_own_time():
    model, y = Model(lambda t, x: np.cos(t), lambda t, x: np.where(t < 10, 1, 1.5)), series_of(REVERTING, 0)
    variances = np.diff(TIMES + 1.25 * np.maximum(TIMES - 10, 0))
    terms = stats.norm.logpdf(np.diff(y[:, 0]), np.diff(np.sin(TIMES)), variances**0.5)
    assert_exact(log_likelihood(model, TIMES, y, 0.05, seed=6), terms, 0.05)


@pytest.mark.parametrize(("model", "exact"), [(BANG_BANG, bang_bang), (REVERTING, reverting)])
def test_an_outlier_of_ten_deviations(model, exact):
    y = series_of(model, 0)
    y[30] += 10 * GAPS[29] ** 0.5
    assert_exact(log_likelihood(model, TIMES, y, seed=7), exact(y), 0.1)


def test_small_biases_of_a_thousand_gaps_do_not_add_up():
    times, growth = np.arange(1001) / 2, Model(lambda t, x: x / 2, lambda t, x: x)
    logs = np.r_[0, np.random.default_rng(0).normal(0, 0.5**0.5, 1000).cumsum()]
    exact = (stats.norm.logpdf(np.diff(logs), 0, 0.5**0.5) - logs[1:]).sum()
    runs = [log_likelihood(growth, times, np.exp(logs), 0.3, seed=seed) for seed in range(6)]
    assert all(one.converged for one in runs) and np.sqrt(np.mean([(one.mean - exact) ** 2 for one in runs])) < 0.3


@pytest.mark.parametrize(
    ("noise", "variance"),
    [(lambda t, x: 1 + 0.8 * np.cos(2 * np.pi * t), 1.32), (lambda t, x: 1 + 2 * (t % 1 > 0.7), 3.4)],
)
def test_noise_that_rises_toward_the_end_of_each_gap(noise, variance):
    moves = np.random.default_rng(0).normal(0, variance**0.5, 14)
    found = log_likelihood(Model(0, noise), range(15), np.r_[0, moves.cumsum()], seed=1)
    assert_exact(found, stats.norm.logpdf(moves, 0, variance**0.5), 0.1)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_noise_that_jumps_within_the_last_step(correlation):
    model = Model(0, lambda t, x, c: np.diag([1 + 9 * (t > c), 1]), dim=2, params={"c": 0.98}, correlation=correlation)

    def exact(c):
        across = correlation * (c + 10 * (1 - c))
        return stats.multivariate_normal.logpdf([[2.5, 1]], cov=[[c + 100 * (1 - c), across], [across, 1]])

    found = log_likelihood(model, [0, 1], [[0, 0], [2.5, 1]], 0.03, wrt=["c"], seed=1)
    assert_exact(found, np.array([exact(0.98)]), 0.03)
    assert_slope(found, "c", slope(exact, 0.98), 2)


@pytest.mark.parametrize("place", [1 / 2, 9 / 16, 3 / 4, 7 / 8, 15 / 16])
def test_the_value_is_continuous_in_the_time_of_a_change(place):
    model = Model(lambda t, x, c: (t > c) - x**3, lambda t, x, c: 1 + 2 * (t > c), params={"c": 0.5})
    before, after = (
        log_likelihood(model, [0, 1], [0, 1], steps=8, paths=256, params={"c": c}, seed=1).mean
        for c in (place - 1e-12, place + 1e-12)
    )
    assert abs(after - before) < 1e-4


def test_a_single_gap_gets_as_few_more_paths_as_it_needs():
    change, exact = Model(0, lambda t, x: np.where(t > 0.83, 1.5, 1)), stats.norm.logpdf([3], 0, 1.2125**0.5)
    for seed in range(6):
        assert_exact(log_likelihood(change, [0, 1], [0, 3], 0.01, seed=seed), exact, 0.01)


def test_growth_over_long_gaps():
    y = np.array([0, 4.85, 259.9])
    exact = stats.norm.logpdf(y[1:], y[:-1] * np.exp(4), np.sqrt(np.expm1(8) / 2))
    assert_exact(log_likelihood(Model(lambda t, x: x, 1), [0, 4, 8], y, seed=1), exact, 0.1)


def test_differences_in_a_black_box_and_in_a_change_of_the_noise():
    y, given = series_of(REVERTING, 0), {"steps": 32, "paths": 256, "seed": 1}
    box = Model(emsde.BlackBox(lambda t, x, k: -k * x, batched=True), 1, params={"k": 1.0})
    assert_slope(log_likelihood(box, TIMES, y, wrt=["k"], **given), "k", slope(lambda k: reverting(y, k=k), 1), 0.3)
    change = Model(0, lambda t, x, c: np.where(t > c, 1.5, 1), params={"c": 0.3})
    exact = slope(lambda c: stats.norm.logpdf([3], 0, np.sqrt(c + 2.25 * (1 - c))), 0.3)
    assert_slope(log_likelihood(change, [0, 1], [0, 3], wrt=["c"], steps=16, paths=4096, seed=1), "c", exact, 0.2)


def test_a_row_of_none_is_missing():
    found = log_likelihood(Model(0, 1, dim=2), [0, 1, 2], [[0, 0], None, [1, 1]], seed=1)
    assert found.mean == pytest.approx(2 * stats.norm.logpdf(1, 0, 2**0.5))


def test_times_within_rounding_of_each_other_are_named():
    with pytest.raises(ValueError, match=r"row 1 is within rounding.*subtract"):
        log_likelihood(REVERTING, 17 * 10**17 + np.arange(3), [0, 1, 0])


def test_a_black_box():
    model, y = Model(emsde.BlackBox(lambda t, x: -x), 1), series_of(REVERTING, 0)
    found = log_likelihood(model, TIMES, y, steps=32, paths=256, seed=8)
    assert found.scheme == emsde.Euler() and abs(found.mean - reverting(y).sum()) < 0.4


def test_given_steps_make_a_continuous_function_with_its_own_derivative():
    y = series_of(BANG_BANG, 0)

    def at(b, **options):
        return log_likelihood(BANG_BANG, TIMES, y, steps=8, paths=64, seed=9, params={"b": b}, **options)

    thresholds = np.linspace(-0.02, 0.02, 41)
    values = np.array([at(b).mean for b in thresholds])
    # The slope jumps by 4 k wherever the threshold passes an observation, and two may lie between neighbours.
    assert np.abs(np.diff(values, 2)).max() < 0.016 and at(0.0).converged is None
    assert at(0.01, wrt=["b"]).gradient["b"] == pytest.approx(slope(lambda b: np.array(at(b).mean), 0.01), rel=1e-4)


@pytest.mark.filterwarnings("ignore:about . of the bridges")
def test_the_logarithm_has_no_bias_with_few_paths():
    y = series_of(BANG_BANG, 0)
    runs = [log_likelihood(BANG_BANG, TIMES, y, steps=8, paths=16, seed=seed) for seed in range(300)]
    values, many = (
        np.array([one.mean for one in runs]),
        log_likelihood(BANG_BANG, TIMES, y, steps=8, paths=2**14, seed=1),
    )
    assert abs(values.mean() - many.mean) < 0.12 and 0.7 < values.std() / np.mean([one.stderr for one in runs]) < 1.2


def test_the_same_on_any_threads_and_on_an_executor(capsys):
    def run(**how):
        return log_likelihood(BANG_BANG, TIMES, series_of(BANG_BANG, 0), wrt=["b"], seed=10, **how)

    with ProcessPoolExecutor(2) as pool:
        first, *others = run(threads=1, progress=True), run(threads=3), run(executor=pool)
    assert all(np.array_equal(other.terms, first.terms) and other.gradient == first.gradient for other in others)
    assert "100%" in capsys.readouterr().err and str(first).startswith("-") and "60 observations" in str(first)


@pytest.mark.parametrize(
    ("times", "data"),
    [
        (range(4), [3, 1, None, 2]),
        (np.array([[0], [1], [2], [3]]), np.ma.masked_equal([[3], [1], [9], [2]], 9)),
        (pd.Series([0, 1, 2, 3], index=list("abcd")), pd.Series([3, 1, pd.NA, 2], dtype="Int64")),
        (pd.Index([-1, 0, 1, 3, 4]), pd.DataFrame({"rate": [np.nan, 3, 1, 2, np.nan]})),
        (pd.DataFrame({"t": [0, 1, 3]}), np.array([3, 1, 2], np.float32)),
    ],
)
def test_data_as_people_hold_it(times, data):
    found = log_likelihood(Model(0, 1), times, data, seed=1)
    np.testing.assert_allclose(found.terms, stats.norm.logpdf([-2, 1], 0, [1, 2**0.5]), atol=1e-6)


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"times": [0, 2, 1]}, ValueError, "row 2 has 1 after 2; sort"),
        ({"times": [0, 1, 1]}, ValueError, "repeats 1 in row 2"),
        ({"times": [0, np.nan, 1]}, ValueError, "nan in row 1; drop"),
        ({"times": pd.date_range("2020", periods=3)}, TypeError, "turn them into numbers"),
        ({"times": pd.date_range("2020", periods=3, tz="UTC")}, TypeError, "turn them into numbers"),
        ({"times": pd.period_range("2020", periods=3)}, TypeError, "turn them into numbers"),
        ({"times": [datetime.date(2020, 1, day) for day in (1, 2, 3)]}, TypeError, "turn them into numbers"),
        ({"data": [1, np.inf, 2]}, ValueError, "infinite in row 1.*use NaN"),
        ({"data": [1, 2]}, ValueError, "a row for each of the 3 times"),
        ({"data": [[1, 2, 3]]}, ValueError, "transpose"),
        ({"data": np.ones((1, 3, 1))}, ValueError, r"one path, as in data\[0\]"),
        ({"data": [[1], [2], [3, 4]]}, ValueError, "ragged from row 2"),
        ({"data": [1, None, "n/a"]}, TypeError, "'n/a' in row 2"),
        ({"data": [1, 2, "n/a"]}, TypeError, "'n/a' in row 2"),
        ({"data": np.ones((3, 2))}, ValueError, "2 column.*dim=1"),
        ({"data": [1, np.nan, np.nan]}, ValueError, "two rows"),
        (
            {"model": Model(0, 1, dim=2), "data": [[1, 1], [1, np.nan], [1, 1]]},
            ValueError,
            "part of the state in row 1",
        ),
        ({"model": Model(0, [[1], [1]], dim=2), "data": np.ones((3, 2))}, ValueError, "degenerate.*observe"),
        ({"model": Model(1, 0)}, ValueError, "degenerate.*observe"),
        ({"model": Model(0, lambda t, x: x), "data": [1, 0, 1]}, ValueError, "degenerate at row 1"),
        ({"model": Model(0, lambda t, x: np.sqrt(x)), "data": [1, 1, -1]}, ValueError, "row 2"),
        ({"x0": 1}, ValueError, "x0 goes with observe"),
        ({"reflect": lambda t, x: x <= 0}, ValueError, "events or walls; give observe"),
        ({"wrt": ["x0"]}, ValueError, "first row"),
        ({"params": {"k": [1, 2, 3]}}, ValueError, "one value"),
        ({"steps": 4}, ValueError, "steps with paths"),
        ({"steps": 4, "paths": 16, "tol": 1}, ValueError, "either tol"),
        ({"tol": 0}, ValueError, "tol must be positive"),
        ({"scheme": emsde.Adaptive()}, ValueError, "Adaptive"),
    ],
)
def test_bad_input_is_named(given, error, words):
    with pytest.raises(error, match=words):
        log_likelihood(**{"model": REVERTING, "times": [0, 1, 2], "data": [1, 2, 3]} | given)


@pytest.mark.parametrize("max_cost", [1, 1e5])
def test_a_small_budget_is_named(max_cost):
    with pytest.warns(RuntimeWarning, match="max_cost"):
        found = log_likelihood(BANG_BANG, TIMES, series_of(BANG_BANG, 0), 0.01, max_cost=max_cost, wrt=["b"], seed=1)
    assert not found.converged and "Not converged" in str(found)


def test_a_row_where_the_noise_nearly_vanishes_does_not_converge():
    model = Model(lambda t, x: 1 - x, lambda t, x: 1.8 * np.sqrt(x))
    with pytest.warns(RuntimeWarning, match="nearly vanishes at row 2"):
        assert not log_likelihood(model, range(4), [1, 0.5, 1e-12, 0.4], max_steps=1024, seed=1).converged


def test_bridges_that_few_paths_carry_name_their_row():
    whirl = Model(lambda t, x, w: [-w * x[1], w * x[0]], 0.05, dim=2, params={"w": 3.0})
    with pytest.warns(RuntimeWarning, match="bridges to row 2"):
        found = log_likelihood(
            whirl, [0, 1e-3, 2], [[1, 0], [1, 0.003], [1, -0.3]], wrt="w", steps=256, paths=256, seed=1
        )
    assert found.gradient_stderr["w"] == np.inf
