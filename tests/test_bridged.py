"""The limit and the weak order of Bridged, on smooth coefficients and on every kind of switch."""

import numpy as np
import pytest
from reference import assert_close, kolmogorov, slope, start_of
from scipy import integrate, linalg, stats

import emsde
from emsde import Bridged, Euler, Model
from emsde._graph.nodes import state
from emsde._schemes.bridge_laws import share_above, share_at_rest, share_before_touching, side_covariance
from emsde._tape.function import Function

pytestmark = pytest.mark.once


def mean(model, x0, steps, paths=2**16, scheme=Bridged(), end=1, **functions):  # noqa: B008
    return emsde.expectation(
        model, x0, end, steps=steps, paths=paths, scheme=scheme, noise="sobol", seed=1, **functions
    )


def assert_near(estimate, answer, bias, largest_stderr=6e-4):
    assert_close(estimate.mean, estimate.stderr, answer, largest_stderr=largest_stderr, bias=bias)


def end_of(drift, x0, steps, end=1, **options):
    model = Model(drift, 0, dim=np.size(x0))
    return emsde.simulate(model, x0, end, steps=steps, scheme=Bridged(), **options)


@pytest.mark.parametrize(("a", "b"), [(0.3, 0.5), (0.3, -0.9), (-1.2, -0.1), (0, 0.4), (0, 0), (-0.7, 0.7), (3, 2)])
def test_the_laws_of_the_bridge_against_quadrature(a, b):
    x = state(3)
    laws = Function(x, [share_above(*x), share_at_rest(x[0], x[2]), share_before_touching(*x), side_covariance(*x)])
    share, at_rest, before, covariance = laws(np.array([[2 * a, 2 * b, 2]]))[0]

    def above(a, b):
        return integrate.quad(lambda u: stats.norm.cdf((a + u * (b - a)) / np.sqrt(u * (1 - u))), 0, 1)[0]

    def first_touch(u):
        return a * u**-1.5 * np.exp(-a * a / (2 * u)) * stats.norm.pdf(b, 0, np.sqrt(1 - u))

    np.testing.assert_allclose([share, at_rest], [above(a, b), above(a, a)], atol=1e-5)

    def height_above(u):
        mean, deviation = a + u * (b - a), np.sqrt(u * (1 - u))
        return mean * stats.norm.cdf(mean / deviation) + deviation * stats.norm.pdf(mean / deviation)

    assert covariance / 2 == pytest.approx(integrate.quad(height_above, 0, 1)[0] - share * (a + b) / 2, abs=2e-5)
    if a > 0:
        total, moment = (integrate.quad(lambda u, k=k: u**k * first_touch(u), 0, 1, epsabs=0)[0] for k in (0, 1))
        assert before == pytest.approx(moment / total, abs=1e-5)


DRIFT, NOISES = np.array([[-0.3, 0.5], [-0.4, 0.1]]), np.array([[[0.5, 0], [0, -0.5]], [[0, 0.6], [0.6, 0]]])


def test_weak_order_two_with_noises_that_do_not_commute():
    """The second moments of a linear equation solve a linear equation."""
    model = Model(lambda t, x: DRIFT @ x, lambda t, x: (NOISES @ x).T, dim=2)
    generator = np.kron(DRIFT, np.eye(2)) + np.kron(np.eye(2), DRIFT) + sum(np.kron(B, B) for B in NOISES)
    answer = (linalg.expm(generator) @ np.outer([1, 0.5], [1, 0.5]).ravel())[[0, 3]].sum()
    runs = [mean(model, [1, 0.5], steps, 2**19, payoff=lambda t, x: x @ x) for steps in (1, 2, 4, 16)]
    assert slope([1, 2, 4], [abs(run.mean - answer) for run in runs[:3]]) > 1.6
    assert_near(runs[3], answer, 5e-4, largest_stderr=2e-3)


def test_the_levy_area_has_its_variance():
    area = Model(0, lambda t, x: [[1, 0], [0, 1], [-x[1] / 2, x[0] / 2]], dim=3)
    assert_near(mean(area, 0, 2, payoff=lambda t, x: x[2] ** 2), 0.25, 0, largest_stderr=1e-3)


def test_weak_order_two_with_time_dependence():
    functions = lambda t, x: np.cos(3 * t) - x, lambda t, x: (1 + t) / np.sqrt(1 + x * x), lambda t, x: np.cos(x)
    answer = kolmogorov(*functions, 0.3, (-8, 8), cells=2000)
    runs = [mean(Model(*functions[:2]), 0.3, steps, 2**18, payoff=functions[2]) for steps in (4, 8, 16, 64)]
    assert slope([4, 8, 16], [abs(run.mean - answer) for run in runs[:3]]) > 1.7
    assert_near(runs[3], answer, 1e-4)


def test_the_order_across_a_jump():
    model = Model(lambda t, x: 3 * np.sign(x), 1)
    errors = [abs(mean(model, 0, steps, 2**19, payoff=lambda t, x: abs(x)).mean - 3.16659885) for steps in (4, 8, 16)]
    assert slope([4, 8, 16], errors) > 1.3


@pytest.mark.parametrize(("name", "answer", "bias"), [("unit_circle", 0.77070, 5e-4), ("dividends", 1.16279, 1e-4)])
def test_the_limit_on_the_examples(name, answer, bias):
    assert_near(mean(*start_of(name)[:2], 64, payoff=lambda t, x: x[0]), answer, bias)


def test_no_bias_of_order_h_is_left_where_the_noise_varies_across_the_jump():
    functions = lambda t, x: np.where(x > 0, -1, 1), lambda t, x: 1 + 0.7 * np.tanh(x), lambda t, x: x
    assert_near(
        mean(Model(*functions[:2]), 0.1, 32, 2**19, payoff=functions[2]),
        kolmogorov(*functions, 0.1, (-9, 9), cells=1800),
        3e-4,
    )


# Each has the most bias that 32 steps may leave.
SWITCHES = {
    "a strip": (lambda t, x: 3.0 * (abs(x - 0.2) < 0.15), 2e-3),
    "a chain of thresholds": (lambda t, x: np.select([x < -0.5, x < 0, 2 * x <= 1], [2, 1, -1], -2), 5e-4),
    "one surface, spelled twice": (lambda t, x: np.where(x - 0.1 > 0, -1, np.where(3 * x < 0.3, 1, 50)), 5e-4),
    "a function of a jump": (lambda t, x: -(np.exp(1.0 * (x > 0)) ** 2) / 3 + np.sign(x) ** 2, 1e-3),
    "x over its size": (lambda t, x: -x / abs(x), 5e-4),
    "floor": (lambda t, x: -np.floor(x), 5e-4),
    "a remainder": (lambda t, x: 2.0 * (x % 2 < 1), 1e-3),
    "a table": (lambda t, x: 1 - np.searchsorted([-1, 0.1, 1.2], x), 5e-4),
    "a moving threshold": (lambda t, x: -np.sign(x - np.sin(3 * t)), 1e-3),
    "a branch that is NaN beyond its side": (lambda t, x: np.where(x > 0, -1 - np.sqrt(x), 1), 2e-3),
    "a branch with a pole beyond its side": (lambda t, x: np.where(x > 0.5, -0.5 / x, 1), 2e-3),
    "a kink": (lambda t, x: np.where(x > 0, -2 * x, 0), 5e-4),
}


@pytest.mark.parametrize("name", SWITCHES)
def test_each_kind_of_switch_against_finite_differences(name):
    drift, bias = SWITCHES[name]
    payoff, running = lambda t, x: np.sin(x), lambda t, x: drift(t, x) * np.exp(-t)
    model = Model(drift, 1)
    assert_near(mean(model, 0.3, 32, payoff=payoff), kolmogorov(drift, lambda t, x: 1, payoff, 0.3, (-8, 8)), bias)
    answer = kolmogorov(drift, lambda t, x: 1, lambda t, x: 0, 0.3, (-8, 8), running=running)
    assert_near(mean(model, 0.3, 32, running=running), answer, bias)


def test_an_occupation_time_needs_few_steps():
    assert_near(mean(Model(0, 1), 0, 2, running=lambda t, x: abs(x) < 0.1), 0.149843, 1e-5)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: 1 - (x[None, :] < x[:, None]).sum(axis=1),
        lambda t, x: [-2.0 * (x[0] > 0) * (x[1] > 0), np.sign(x[0] - x[2]), 1.0 * (x.max() > 0.5)],
    ],
    ids=["ranks", "crossing switches"],
)
def test_several_switches_against_fine_euler_steps(drift):
    model, options = Model(drift, 1, dim=3), {"x0": [0, 0.1, 0.3], "payoff": lambda t, x: x * x + x}
    coarse, fine = (mean(model, steps=steps, scheme=Euler(), **options) for steps in (128, 256))
    assert fine.stderr.max() < 2e-3
    bias = 4e-3 + 8 * fine.stderr
    assert_near(mean(model, steps=32, **options), 2 * fine.mean - coarse.mean, bias, largest_stderr=2e-3)


@pytest.mark.parametrize(
    ("drift", "integral"),
    [
        (lambda t, x: 200 * (0.26 <= t < 0.265), 1),
        (lambda t, x: np.floor(3.5 * t), 4.5 / 3.5),
        (lambda t, x: 1.0 * (t % 0.4 < 0.25), 0.7),
        (lambda t, x: np.searchsorted([0.11, 0.5, 0.83], t), 0.89 + 0.5 + 0.17),
    ],
)
@pytest.mark.parametrize("steps", [7, 8])
def test_a_switch_in_time_is_integrated_exactly(drift, integral, steps):
    run = end_of(drift, 0, steps, integrals={"same": drift})
    np.testing.assert_allclose([run.final.item(), run.integrals["same"].item()], integral, atol=1e-12)


def test_with_no_noise_across_it_the_share_is_that_of_the_straight_line():
    run = end_of(lambda t, x: [1, 1.0 * (x[0] > 0.37)], [0, 0], 3)
    np.testing.assert_allclose(run.final, [[1, 0.63]], atol=1e-12)


@pytest.mark.parametrize("ratio", [1, 2, 0.1])
def test_sliding_follows_filippov(ratio):
    """The integrand spells the surface in another way, so it cannot take over the drift's share."""
    above = {"above": lambda t, x: np.exp(x[0]) + x[0] > 1}
    run = end_of(lambda t, x: [-ratio if x[0] > 0 else 1, 1.0 * (x[0] > 0)], [0, 0], 2000, integrals=above)
    np.testing.assert_allclose([*run.final[0], *run.integrals["above"]], [0, *[1 / (1 + ratio)] * 2], atol=2e-3)


def test_a_flag_and_a_state_at_rest_keep_their_own_side():
    run = end_of(lambda t, x: [1.0 * (x[1] > 0) + 2.0 * (x[1] >= 0), 0, -np.sign(x[2])], [0, 0, 0], 4)
    np.testing.assert_allclose(run.final, [[2, 0, 0]], atol=1e-12)


@pytest.mark.parametrize("steps", [1, 3, 10])
def test_a_diffusion_that_jumps_in_time_has_its_exact_variance(steps):
    model = Model(0, lambda t, x: 3 if 0.3 <= t < 0.5 else 1)
    assert_near(mean(model, 0, steps, payoff=lambda t, x: x * x), 0.8 + 0.2 * 9, 1e-9, largest_stderr=0.012)


def test_a_coefficient_may_be_undefined_where_paths_never_are():
    model = Model(lambda t, x: -np.sqrt(x), lambda t, x: 0.5 * np.sqrt(x) + 0.5)
    run = emsde.simulate(model, 0.5, 1, steps=16, paths=2000, seed=1, scheme=Bridged(), stop=lambda t, x: x <= 0)
    assert run.stopped.any() and not run.failed.any()


def test_saves_stops_and_studies():
    model, options = Model(lambda t, x: -np.sign(x), 1), {"scheme": Bridged(), "seed": 1, "paths": 2000}
    stopped = {"stop": lambda t, x: x >= 1, "integrals": {"time": lambda t, x: 1}, "steps": 8, **options}
    plain, saved = emsde.simulate(model, 0, 1, **stopped), emsde.simulate(model, 0, 1, save_at=[0.3, 1], **stopped)
    np.testing.assert_array_equal(plain.final, saved.final)
    np.testing.assert_allclose(plain.integrals["time"], plain.stop_time, atol=1e-12)
    assert saved.x.max() <= 1 + 1e-12
    assert emsde.strong_error(model, 0, 1, steps=[16, 32, 64], norm="sup", **options).rate > 0.6


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Model(0, lambda t, x: 1.0 * (x > 0), calculus="stratonovich"), "one side has no noise across"),
        (Model(emsde.BlackBox(lambda t, x: -x), 1), "Bridged needs derivatives of the drift"),
    ],
)
def test_what_it_refuses(model, message):
    with pytest.raises(ValueError, match=message):
        emsde.simulate(model, 0, 1, steps=4, scheme=Bridged())
