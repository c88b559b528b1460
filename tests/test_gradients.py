"""Derivatives of expectations, against closed forms and against differences of independent solutions."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from reference import assert_close, kolmogorov
from scipy import special, stats

import emsde
from emsde import Bridged, Euler, Model, expectation

pytestmark = pytest.mark.once
BANG_BANG = Model(lambda t, x, k, b: -k * np.sign(x - b), 1, params={"k": 1.0, "b": 0.0})
BANG_BANG_SLOPES = {"b": 0.7476, "k": -0.5139, "x0": 0.3723}
ASSET = Model(lambda t, x, r: r * x, lambda t, x, sigma: sigma * x, params={"r": 0.05, "sigma": 0.2})
BROWNIAN = Model(0, 1)


def moments(t, x):
    return x + x * x


def call(t, x, r):
    return np.exp(-r) * max(x[0] - 100, 0)


def gradient(*start, steps=32, paths=2**15, **options):
    return expectation(*start, steps=steps, paths=paths, **{"noise": "sobol", "seed": 1} | options)


def assert_slopes(estimate, slopes, bias=0.0, relative=0.0, precision=0.025):
    """No standard error may exceed `precision` times the largest slope in the same name."""
    assert list(estimate.gradient) == list(slopes)
    for name, slope in slopes.items():
        assert np.shape(estimate.gradient[name]) == np.shape(slope)
        limits = {"largest_stderr": precision * np.max(np.abs(slope)), "bias": bias + relative * np.abs(slope)}
        assert_close(estimate.gradient[name], estimate.gradient_stderr[name], slope, **limits)


def test_a_threshold_a_strength_and_the_start():
    estimate = gradient(BANG_BANG, 0.3, 1, payoff=moments, wrt=["b", "k", "x0"], steps=64)
    assert_slopes(estimate, BANG_BANG_SLOPES, 3e-4)
    assert max(estimate.gradient_stderr.values()) < 2e-3 and "derivative in b: 0.74" in repr(estimate)
    assert estimate.mean == pytest.approx(gradient(BANG_BANG, 0.3, 1, payoff=moments, steps=64, scheme=Bridged()).mean)


def test_the_threshold_of_a_dividend_strategy():
    model = Model(lambda t, x, b: 1 - 0.9 * (x >= b), 1, params={"b": 1.0})
    strategy = {"running": lambda t, x, b: 0.9 * (x >= b) * np.exp(-0.5 * t), "stop": lambda t, x: x <= 0}
    assert_slopes(gradient(model, 1, 20, wrt=["b", "x0"], steps=512, **strategy), {"b": -0.32483, "x0": 0.69378}, 1e-3)


def test_the_firms_threshold():
    firm = emsde.examples.dividends()

    def paid(t, x, u_bar, shift):
        return u_bar * np.exp(-0.5 * t) if x[0] >= 1 + x[1:] @ [0.1, 0.2, 0.3, 0.4] + shift else 0

    estimate = gradient(firm.model, firm.x0, 20, running=paid, stop=lambda t, x: x[0] <= 0, wrt="shift", steps=256)
    assert_slopes(estimate, {"shift": -0.36}, 0.01)


@pytest.mark.parametrize(
    ("functions", "slopes"),
    [
        ({"payoff": call}, {"x0": 0.636831, "sigma": 37.524035, "r": 53.232482}),
        ({"payoff": lambda t, x, r: np.exp(-r) * (x > 100)}, {"x0": 0.018762}),
        ({"payoff": lambda t, x, r: call(t, x, r) * (x[0] > 90), "stop": lambda t, x: x <= 90}, {"x0": 0.830169}),
    ],
    ids=["call", "digital", "down and out"],
)
def test_greeks(functions, slopes):
    assert_slopes(gradient(ASSET, 100, 1, wrt=list(slopes), **functions), slopes, relative=3e-4)
    # The tolerance holds only for the value, so the slopes need only be of some use.
    assert_slopes(expectation(ASSET, 100, 1, wrt=list(slopes), tol=0.003, seed=1, **functions), slopes, precision=0.1)


def test_the_chance_of_ruin_in_its_barrier_and_drift():
    def chance(x0, mu, b):
        return stats.norm.cdf(b - x0 - mu) + np.exp(-2 * mu * (x0 - b)) * stats.norm.cdf(b - x0 + mu)

    point = {"x0": 0.7, "mu": 0.4, "b": -0.1}
    slopes = {
        name: (chance(**point | {name: v + 1e-5}) - chance(**point | {name: v - 1e-5})) / 2e-5
        for name, v in point.items()
    }
    model = Model(lambda t, x, mu: mu, 1, params={"mu": 0.4, "b": -0.1})
    for payoff in (lambda t, x, b: x <= b, lambda t, x: t < 1):
        assert_slopes(
            gradient(model, 0.7, 1, payoff=payoff, stop=lambda t, x, b: x <= b, wrt=list(point), steps=8), slopes
        )


def test_arrays_a_correlation_and_a_vector_payoff():
    params = {"m": [0.1, -0.2], "s": [1.0, 2.0], "rho": 0.3}
    model = Model(
        lambda t, x, m: m,
        lambda t, x, s: np.diag(s),
        2,
        params=params,
        correlation=lambda t, x, rho: [[1, rho], [rho, 1]],
    )
    estimate = gradient(
        model, [1, 2], 1, payoff=lambda t, x: [x[0] * x[1], x[1] ** 2], wrt=["m", "s", "rho", "x0"], steps=2
    )
    in_means = np.array([[1.8, 1.1], [0, 3.6]])
    assert_slopes(
        estimate, {"m": in_means, "s": np.array([[0.6, 0.3], [0, 4]]), "rho": np.array([2, 0]), "x0": in_means}, 1e-9
    )


def test_a_curved_jump_in_the_payoff():
    inside = {"payoff": lambda t, x, r: x @ x < r * r, "params": {"r": 1.2}}
    assert_slopes(gradient(Model(0, 1, dim=2), 0, 1, wrt=["r"], steps=64, **inside), {"r": 1.2 * np.exp(-0.72)}, 2e-3)


def test_a_switch_in_time_and_one_with_no_noise_across():
    model = Model(lambda t, x, s, b: [2 if t < s else 1, 3.0 * (x[0] > b)], 0, dim=2, params={"s": 0.33, "b": 1.0})
    estimate = gradient(model, 0, 1, payoff=lambda t, x: x[1], wrt=["s", "b"], steps=16, paths=2)
    assert_slopes(estimate, {"s": 3, "b": -3}, 1e-9)


def test_the_time_of_a_stop():
    horizon = {"stop": lambda t, x, s: t >= s, "params": {"s": 0.33}}
    assert_slopes(gradient(BROWNIAN, 0, 1, payoff=lambda t, x: x * x, wrt=["s"], steps=16, **horizon), {"s": 1})


@pytest.mark.parametrize(
    "is_last",
    [lambda x: x == x.min(), lambda x: x - x.min() <= 0, lambda x: np.arange(2) == np.argmin(x)],
    ids=["equal", "difference", "argmin"],
)
def test_each_spelling_of_a_rank_is_a_switch(is_last):
    """The gap between the two, over sqrt(2), is the bang-bang process."""
    model = Model(lambda t, x: 2**0.5 * is_last(x), 1, dim=2)
    estimate = gradient(model, [0.3 * 2**0.5, 0], 1, payoff=lambda t, x: moments(t, (x[0] - x[1]) / 2**0.5), wrt=["x0"])
    assert_slopes(estimate, {"x0": np.array([0.3723, -0.3723]) / 2**0.5}, 1e-3)


def random_problem(random):
    a, b, c = random.uniform(-1, 1, 3)
    edge = random.uniform(-0.2, 0.2)

    def drift(t, x, p):
        return np.where(x > p[0] + a * t / 4, -p[1] + b * x, 0.5 + c * np.sin(x))

    def noise(t, x, p):
        return p[2] + 0.3 * a * np.tanh(x)

    def running(t, x, p):
        return (x > 0.5 + edge) * p[1] * np.exp(-t)

    def payoff(t, x, p):
        return np.cos(x) + c * t + (x > p[3]) * (1 + b * x)

    return np.array([edge, 1 + a / 2, 0.9, 0.6 + edge, -0.8]), drift, noise, running, payoff


@pytest.mark.parametrize("seed", range(3))
def test_random_models_with_switches_and_stops_against_finite_differences(seed):
    p, drift, noise, running, payoff = random_problem(np.random.default_rng(seed))

    def solution(p):
        at = [lambda t, x, f=f: f(t, x, p) for f in (drift, noise, payoff, running)]
        return kolmogorov(*at[:3], 0.2, (p[4], p[4] + 8), running=at[3])

    # These shifts are whole numbers of the grid's cells.
    slopes = np.array([(solution(p + shift) - solution(p - shift)) / 0.04 for shift in 0.02 * np.eye(5)])
    functions = {"payoff": payoff, "running": running, "stop": lambda t, x, p: x <= p[4]}
    assert_slopes(
        gradient(Model(drift, noise, params={"p": p}), 0.2, 1, wrt=["p"], steps=64, **functions), {"p": slopes}, 4e-3
    )


def test_with_a_tolerance_the_error_bars_hold():
    runs = [
        expectation(BANG_BANG, 0.3, 1, payoff=moments, wrt=list(BANG_BANG_SLOPES), tol=3e-3, seed=seed)
        for seed in range(12)
    ]
    scores = [
        (run.gradient[name] - slope) / run.gradient_stderr[name]
        for run in runs
        for name, slope in BANG_BANG_SLOPES.items()
    ]
    assert all(run.converged for run in runs) and 0.2 < np.sqrt(np.mean(np.square(scores))) < 1.5
    for name, slope in BANG_BANG_SLOPES.items():
        assert all(run.gradient_stderr[name] < 0.1 * abs(slope) for run in runs)


def test_executors_antithetic_pairs_and_a_baseline():
    options = {"payoff": moments, "wrt": ["k", "x0"], "antithetic": True, "relative_to": {"k": 0.0}}
    estimate = gradient(BANG_BANG, 0.3, 1, **options)
    assert_slopes(estimate, {"k": -0.5139, "x0": 0.3723 - 1.6}, 5e-4)
    with ProcessPoolExecutor(1) as pool:
        assert gradient(BANG_BANG, 0.3, 1, executor=pool, **options).gradient == estimate.gradient


def test_euler_serves_where_nothing_jumps():
    assert_slopes(gradient(ASSET, 100, 1, payoff=call, wrt=["x0"], scheme=Euler()), {"x0": 0.636831}, 2e-3)


def black_box(t, x, k, b):
    return -k * np.sign(x - b)


BY_DIFFERENCES = {
    "a function is a black box": (
        (Model(emsde.BlackBox(black_box, batched=True), 1, params=BANG_BANG.params), 0.3, 1),
        {"payoff": moments, "steps": 128},
        BANG_BANG_SLOPES,
    ),
    "the scheme does not average": (
        (BANG_BANG, 0.3, 1),
        {"payoff": moments, "scheme": Euler(), "steps": 128},
        {"b": 0.7476},
    ),
    "after_step may make paths jump": (
        (BROWNIAN, 0.3, 1),
        {"payoff": lambda t, x: x, "after_step": lambda t, x: np.floor(x), "steps": 1},
        {"x0": 1},
    ),
    "the stop cannot act as a weight": (
        (BROWNIAN, 0, 1),
        {"payoff": lambda t, x: x >= 1, "stop": lambda t, x: (x >= 1) & (t > -1), "steps": 4},
        {"x0": 2 * stats.norm.pdf(1)},
    ),
    "no noise crosses": (
        (Model(lambda t, x: [0, x[0]], [[1], [0]], dim=2), 0, 1),
        {"payoff": lambda t, x: x[1] > 0},
        {"x0": stats.norm.pdf(0) * 3**0.5 * np.ones(2)},
    ),
    "jumps along a barrier": (
        (Model(0, 1, dim=2), [0, 0], 1),
        {"payoff": lambda t, x: x[1] > 0, "stop": lambda t, x: x[0] > 50, "steps": 2},
        {"x0": np.array([0, stats.norm.pdf(0)])},
    ),
    "as a plain number": (
        (Model(lambda t, x, q: special.gammaincinv(1, q), 1, params={"q": 0.7}), 0, 1),
        {"payoff": lambda t, x: x, "steps": 1},
        {"q": 1 / 0.3},
    ),
    "the moment at which the diffusion jumps": (
        (Model(0, lambda t, x, s: 2 if t < s else 1, params={"s": 0.3}), 0, 1),
        {"payoff": lambda t, x: x * x, "steps": 4},
        {"s": 3},
    ),
}


@pytest.mark.parametrize("reason", BY_DIFFERENCES)
def test_where_a_term_would_be_missing_it_takes_differences_and_says_so(reason):
    start, options, slopes = BY_DIFFERENCES[reason]
    with pytest.warns(RuntimeWarning, match=f"central differences.*{reason}"):
        estimate = gradient(*start, wrt=list(slopes), **options)
    assert_slopes(estimate, slopes, relative=0.01, precision=0.1)
    assert max(np.max(stderr) for stderr in estimate.gradient_stderr.values()) < 0.2 and len(estimate.cautions) == 1


@pytest.mark.parametrize("offset", [1e-9, 1e4])
def test_the_shift_suits_the_noise_and_not_the_size_of_the_number(offset):
    options = {"payoff": lambda t, x: x > offset, "after_step": lambda t, x: x, "wrt": ["x0"], "steps": 1}
    with pytest.warns(RuntimeWarning, match="central differences"):
        assert_slopes(gradient(BROWNIAN, offset, 1, **options), {"x0": stats.norm.pdf(0)}, relative=0.01, precision=0.1)


def lorenz(t, x, r):
    return [10 * (x[1] - x[0]), x[0] * (r - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


@pytest.mark.parametrize(
    ("start", "steps"),
    [
        ((Model(lorenz, 0.1, dim=3, params={"r": 28.0}), [1, 1, 20], 20), 4000),
        ((Model(lambda t, x: 3 * np.sign(x) - x, 1), 0, 20), 2000),
    ],
    ids=["chaos", "repelling"],
)
def test_tangents_that_blow_up_are_reported(start, steps):
    with pytest.warns(RuntimeWarning, match="tangents in x0 blow up"):
        gradient(*start, payoff=lambda t, x: x[0], wrt=["x0"], steps=steps, paths=1024)


@pytest.mark.parametrize(
    ("wrt", "message"),
    [
        (["c"], "unknown name 'c'"),
        (3, "must be a list of names"),
        (["mode"], "has no derivative"),
        (["n"], "as a fraction"),
    ],
)
def test_bad_names(wrt, message):
    model = Model(lambda t, x, mode, n: sum(x for _ in range(n)), 1, params={"mode": "a", "n": 2})
    with pytest.raises((TypeError, ValueError), match=message):
        expectation(model, 0, 1, payoff=moments, steps=2, paths=10, wrt=wrt)


@pytest.mark.parametrize("strike", [1e-7, 1, 1e7])
def test_a_jump_of_the_payoff_is_found_at_any_scale(strike):
    options = {"payoff": lambda t, x: np.where(x[0] > strike, x[0] ** 2, 0), "steps": 8, "paths": 4096, "seed": 1}
    estimate = expectation(Model(0, lambda t, x: 0.3 * x), strike, 1, wrt="x0", **options)
    slope = np.exp(0.09) * (2 * stats.norm.cdf(0.45) + stats.norm.pdf(0.45) / 0.3)
    assert estimate.gradient["x0"] / strike == pytest.approx(slope, rel=0.1)


def test_slopes_in_a_long_table_and_in_many_coordinates():
    """Over 32 directions run in groups. On one grid and seed, a slope is the limit of differences."""
    knots, way = np.linspace(-3, 3, 45), np.sin(np.arange(45.0))

    def control(t, x, w):
        return np.interp(x[0], knots, w)

    model = Model(control, 1, params={"w": -knots / 2})
    options = {"running": lambda t, x, w: x[0] ** 2 + control(t, x, w) ** 2, "steps": 8, "paths": 500, "seed": 1}
    gradient = expectation(model, 1, 1, wrt=["w", "x0"], **options).gradient
    up, down = (
        expectation(model, 1 + shift, 1, params={"w": -knots / 2 + shift * way}, scheme=Bridged(), **options).mean
        for shift in (1e-7, -1e-7)
    )
    assert gradient["w"] @ way + gradient["x0"] == pytest.approx((up - down) / 2e-7, rel=1e-5)
