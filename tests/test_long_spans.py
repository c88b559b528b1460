"""Steps that grow, the roulette, and spans with no end, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from emsde import Adaptive, Bridged, Event, Model, distribution, expectation, hitting_probability, multilevel, simulate
from emsde._estimators.mixture import Mixture
from emsde._estimators.sampling import gather
from emsde._estimators.tolerance.pacing import pace_of
from emsde._estimators.valuation import Valuation
from emsde._problem.options import Options
from emsde._problem.reading import read_problem
from emsde._run.budget import Budget

pytestmark = pytest.mark.once
BROWNIAN, REVERTING = Model(0, 1), Model(lambda t, x: -x, 1)


def is_ruined(t, x):
    return x[0] <= 0


def has_left(t, x):
    return (x[0] <= 0) | (x[0] >= 1)


def valuation(model, x0, span, outputs, paths=2**14, **options):
    options = Options(scheme=Bridged(), seed=1, noise="sobol", **options)
    return Valuation(read_problem(model, x0, span, options, paths=paths, outputs=outputs)).weighted()


def moments_of(one, steps):
    return gather(Mixture([one]).sampling(steps), Options().scheduler())


def test_growing_steps_keep_the_law_and_the_real_time():
    """Without drift, the law at an event within a step and at the end is exact on any grid."""
    model, note = Model([0, 0, 0], [[1], [0], [0]], dim=3), Event(lambda t, x: [x[0], x[0], t], at=[2.5])
    outputs = {"payoff": lambda t, x: [x[0] ** 2, x[1] ** 2, x[0] * x[1], x[2], t]}
    grown = replace(valuation(model, 0, (1, 5), outputs, events={"note": note}), first_step=0.1)
    np.testing.assert_allclose(moments_of(grown, 3).mean, [4, 1.5, 1.5, 2.5, 5], rtol=0.02)


def test_growing_steps_have_less_bias_under_a_discount():
    even = valuation(REVERTING, 1, 32, {"running": lambda t, x: np.exp(-t) * x[0] ** 2})
    pace = pace_of(even, Budget(), 64)
    errors = [abs(moments_of(one, 128).mean[0] - 2 / 3) for one in (even, pace.applied_to(even))]
    assert errors[1] < errors[0] / 4


@pytest.mark.parametrize(
    "outputs", [{"payoff": lambda t, x: np.exp(-t) * x[0] * (t >= 8)}, {"running": lambda t, x: 1 + t**2}]
)
def test_steps_stay_even_where_late_times_matter(outputs):
    assert pace_of(valuation(Model(1, 1), 1, 8, outputs, stop=is_ruined), Budget(), 64).first_step == 1


def test_the_roulette_ends_paths_and_keeps_the_mean():
    plain = valuation(BROWNIAN, 0.5, 1, {"payoff": lambda t, x: t >= 1}, 2**16, stop=is_ruined)
    plain = replace(plain, is_weighted=True)
    runs = [moments_of(replace(plain, negligible_weight=weight), 16) for weight in (0, 0.9)]
    assert runs[1].steps_taken < 0.95 * runs[0].steps_taken
    assert runs[1].mean == pytest.approx(2 * norm.cdf(0.5) - 1, abs=0.005)


CLAIMS = {"claim": Event(lambda t, x, rng: x - rng.exponential(1), rate=1)}
ENDLESS = {
    "a discount": (REVERTING, 1, {"running": lambda t, x: np.exp(-t) * x[0] ** 2}, 2 / 3),
    "a fast exit": (Model(0, 1e3), 0.3, {"payoff": lambda t, x: 1e6 * t, "stop": has_left}, 0.21),
    "a slow exit": (Model(0, 0.01), 0.3, {"running": lambda t, x: 1e-4, "stop": has_left}, 0.21),
    "ruin or escape": (Model(0.5, 1), 1, {"payoff": is_ruined, "stop": is_ruined}, np.exp(-1)),
    "claims": (Model(3, 0), 1, {"payoff": is_ruined, "stop": is_ruined, "events": CLAIMS}, np.exp(-2 / 3) / 3),
    "a late payment": (BROWNIAN, 0, {"running": lambda t, x: np.exp(-t) + 0.01 * (t > 300) * (t < 400)}, 2),
    "a distant barrier": (Model(0.02, 1), 25, {"payoff": is_ruined, "stop": is_ruined}, np.exp(-1)),
    "a late arrival": (Model(1, 0.1), -200, {"running": lambda t, x: 0.01 * (0 < x[0] < 100)}, 1),
}


@pytest.mark.parametrize("name", ENDLESS)
def test_a_span_with_no_end(name):
    model, x0, options, exact = ENDLESS[name]
    estimate = expectation(model, x0, np.inf, tol=0.02, seed=1, max_cost=1e9, **options)
    assert estimate.converged
    assert estimate.mean == pytest.approx(exact, abs=0.05)


def test_a_slope_and_a_later_start_with_no_end():
    def paid(t, x, rate):
        return np.exp(-rate * (t - 3)) * is_ruined(t, x)

    options = {"payoff": paid, "stop": is_ruined, "params": {"rate": 0.5}, "wrt": "rate"}
    estimate = expectation(BROWNIAN, 1, (3, np.inf), rtol=0.02, seed=1, **options)
    assert estimate.converged
    np.testing.assert_allclose([estimate.mean, -estimate.gradient["rate"]], np.exp(-1), rtol=0.06)


@pytest.mark.parametrize(
    "options", [{"payoff": lambda t, x: t, "stop": is_ruined}, {"running": lambda t, x: 1 / (1 + t)}]
)
def test_a_tail_that_does_not_vanish(options):
    with pytest.warns(RuntimeWarning, match="could not be bounded.*a stop or a discount"):
        estimate = expectation(BROWNIAN, 1, np.inf, tol=0.05, seed=1, max_cost=1e7, **options)
    assert not estimate.converged and estimate.bias == np.inf


def test_a_second_slow_discount_is_not_cut_off():
    def paid(t, x):
        return np.exp(-t) + 1e-6 * np.exp(-1e-6 * t)

    with pytest.warns(RuntimeWarning, match="could not be bounded"):
        assert not expectation(BROWNIAN, 0, np.inf, running=paid, tol=0.02, seed=1, max_cost=1e9).converged


def test_other_calls_refuse_a_span_with_no_end():
    for call in (
        lambda: simulate(BROWNIAN, 0, np.inf, steps=4),
        lambda: expectation(BROWNIAN, 0, (0, np.inf), payoff=is_ruined, steps=4, paths=4),
        lambda: multilevel(BROWNIAN, 0, np.inf, payoff=is_ruined, tol=0.1),
    ):
        with pytest.raises(ValueError, match="only a call with a tolerance"):
            call()
    with pytest.raises(ValueError, match="cannot take Adaptive"):
        expectation(BROWNIAN, 0, np.inf, payoff=is_ruined, tol=0.1, scheme=Adaptive())


def test_paths_that_stop_early_are_not_priced_as_if_they_went_on():
    """The mean time to 0 from 1, for a path that is reset at the rate 2."""
    search = {"stop": lambda t, x: x[0] <= 0, "events": {"reset": Event(lambda t, x: 1, rate=2)}}
    found = expectation(Model(0, 1), 1, np.inf, payoff=lambda t, x: t, rtol=0.01, max_cost=4e7, seed=1, **search)
    assert found.converged and found.mean == pytest.approx(np.expm1(2) / 2, rel=0.03)


def test_a_rate_that_overflows_far_out_is_quiet():
    life = {
        "stop": lambda t, x: x[0] > 0.5,
        "events": {"death": Event(lambda t, x: 1, rate=lambda t, x: np.exp(t))},
    }
    found = expectation(Model(0, 0), 0, np.inf, running=lambda t, x: 1, tol=0.01, seed=1, **life)
    assert found.mean == pytest.approx(0.596347, abs=0.03)


def in_the_ball(t, x):
    return x @ x <= 1


def is_past_the_line(t, x):
    return x[0] >= 1


SPACE, PLANE, UNITS = Model(0, 1, dim=3), Model(0, 1, dim=2), np.array([1e6, 1, 1e-4])
TO_THE_BALL = 2 * norm.sf(4 / 1000**0.5) / 5
# Each has the model, the start, the span, the stop, the payoff if that is not the stop, and the answer.
SMALL_FEATURES = {
    "a ball": (SPACE, [5, 0, 0], 1000, in_the_ball, None, TO_THE_BALL),
    "a ball in mixed units": (
        Model(0, np.diag(UNITS), dim=3), [5e6, 0, 0], 1000, lambda t, x: in_the_ball(t, x / UNITS), None, TO_THE_BALL
    ),
    "a ball as a level of a bump": (SPACE, [5, 0, 0], 1000, lambda t, x: 1 / (1 + x @ x) >= 0.5, None, TO_THE_BALL),
    "a flight through a disc": (Model([1, 0], 0, dim=2), [-13.7, 0], 3000, in_the_ball, None, 1),
    "a wave along a line": (PLANE, 0, 1e4, is_past_the_line, lambda t, x: np.cos(x[1]), np.exp(-1)),
}  # fmt: skip


@pytest.mark.parametrize("name", SMALL_FEATURES)
def test_a_barrier_whose_features_are_small_beside_the_span(name):
    *start, stop, payoff, answer = SMALL_FEATURES[name]
    estimate = expectation(*start, stop=stop, payoff=payoff or stop, tol=0.01, seed=1)
    assert estimate.converged and abs(estimate.mean - answer) < 0.025


def test_a_start_beside_a_curved_barrier_needs_no_tiny_steps():
    options = {"stop": lambda t, x: x @ x >= 1, "payoff": lambda t, x: np.exp(x[0]) * np.cos(x[1]), "seed": 1}
    estimate = expectation(PLANE, [0.9999, 0], np.inf, tol=3e-3, max_steps=4096, **options)
    assert estimate.converged and abs(estimate.mean - np.exp(0.9999)) < 3e-3


def test_the_place_of_an_exit_has_cauchys_law():
    at = np.array([-2, 0.5, 3])
    law = distribution(PLANE, 0, 1e4, lambda t, x: x[1], at=at, stop=is_past_the_line, tol=0.01, seed=1)
    assert law.converged and np.abs(law.cdf.mean - 0.5 - np.arctan(at) / np.pi).max() < 0.02


def test_splitting_does_not_converge_on_steps_that_are_longer_than_its_target():
    with pytest.warns(RuntimeWarning, match="raise max_steps"):
        assert not hitting_probability(SPACE, [5, 0, 0], 1e8, in_the_ball, max_cost=1e8, seed=1).converged


def test_a_payoff_that_vanishes_on_a_curved_barrier_sets_no_time_scale():
    def excess(t, x):
        return 50 * np.exp(x).sum() - 99.9

    logs = Model([-0.02, -0.045], np.diag([0.2, 0.3]), dim=2)
    estimate = expectation(logs, 0, 1, stop=lambda t, x: excess(t, x) <= 0, payoff=excess, tol=0.01, seed=1)
    assert estimate.converged and abs(estimate.mean - 0.1) < 0.02 and estimate.cost < 1e6


def test_a_small_disc_that_paths_do_not_reach_needs_no_small_steps():
    estimate = expectation(
        PLANE, [2e4, 0], 1e6, stop=in_the_ball, payoff=lambda t, x: x[1] ** 2 / 1e6, tol=0.01, seed=1
    )
    assert estimate.converged and abs(estimate.mean - 1) < 0.03 and estimate.cost < 1e7


def test_splitting_finds_a_small_ball():
    chance = hitting_probability(SPACE, [20, 0, 0], 400, in_the_ball, rtol=0.15, max_cost=3e8, seed=1)
    assert chance.converged and chance.mean == pytest.approx(norm.sf(0.95) / 10, rel=0.15)


def test_a_tiny_ball_is_missed_in_space_but_not_in_the_plane():
    """Planar paths hit this disc with a chance of 2%, which no grid within the limit can show."""
    options = {"stop": lambda t, x: x @ x <= 1e-12, "payoff": lambda t, x: t, "tol": 5e-3, "max_cost": 3e7, "seed": 1}
    in_space = expectation(SPACE, [1, 0, 0], 1, **options)
    assert in_space.converged and abs(in_space.mean - 1) < 0.01
    with pytest.warns(RuntimeWarning, match="curvature of a barrier"):
        assert not expectation(PLANE, [1, 0], 1, **options).converged
