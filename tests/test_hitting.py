"""`hitting_probability`: rare chances against closed forms, and the cases in which it must not converge."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy.stats import gamma, norm, poisson

import emsde
from emsde import Event, Model, hitting_probability
from emsde._run.legs import systematic_sample

pytestmark = pytest.mark.once
BROWNIAN, DRIFTING = Model(0, 1), Model(1, 1)
CLAIMS = {"claim": Event(lambda t, x, rng: x - rng.exponential(), rate=1)}


def is_ruined(t, x):
    return x[0] <= 0


def above(level):
    return lambda t, x: x[0] >= level


@pytest.mark.parametrize(
    ("arguments", "options", "exact"),
    [
        pytest.param((DRIFTING, 7, 20, is_ruined), {}, 8.3079e-7, id="ruin from 7"),
        pytest.param((DRIFTING, 10, 20, is_ruined), {}, 2.0449e-9, id="ruin from 10"),
        pytest.param((Model(lambda t, x: x - x**3, 0.18), -1, 10, above(1)), {}, 1.522e-7, id="double well"),
        pytest.param(
            (Model(1.5, 0), 20, np.inf, lambda t, x: x[0] < 0), {"events": CLAIMS}, np.exp(-20 / 3) / 1.5, id="claims"
        ),
        pytest.param((BROWNIAN, 0, 1, lambda t, x: abs(x[0]) >= 5), {}, 4 * norm.sf(5), id="two sides"),
        pytest.param((BROWNIAN, 0, 1, [above(5), lambda t, x: x <= -5]), {}, 4 * norm.sf(5), id="a list"),
        pytest.param((BROWNIAN, 0, 1, lambda t, x: (x[0] >= 5) & (t >= 1)), {}, norm.sf(5), id="at the end"),
        pytest.param(
            (Model(-1, 1), 1, np.inf, above(6)), {"stop": is_ruined}, np.expm1(2) / np.expm1(12), id="before a stop"
        ),
        pytest.param(
            (Model(lambda t, x: [x[1], 0], [[0], [1]], dim=2), 0, 1, lambda t, x: (x[0] >= 2.5) & (t >= 1)),
            {},
            norm.sf(2.5 * 3**0.5),
            id="degenerate noise",
        ),
        pytest.param(
            (Model(0, 0), 0, 1, above(11)),
            {"events": {"count": Event(lambda t, x: x + 1, rate=2)}},
            poisson.sf(10, 2),
            id="equal scores",
        ),
        pytest.param((BROWNIAN, 0, 1, above(5)), {"reflect": is_ruined}, 4 * norm.sf(5), id="a wall"),
        pytest.param(
            (Model(lambda t, x: np.where(x < 1, -2.0, -1.0), 1), 0.5, np.inf, above(5)),
            {"stop": is_ruined},
            np.expm1(2) / (np.expm1(4) + 2 * np.exp(4) * np.expm1(8)),
            id="a threshold",
        ),
    ],
)
def test_a_rare_chance(arguments, options, exact):
    chance = hitting_probability(*arguments, rtol=0.12, seed=1, **options)
    assert chance.converged and not chance.cautions
    assert abs(chance.mean / exact - 1) < 0.3 and np.hypot(chance.stderr, chance.bias) <= 0.12 * chance.mean


def test_a_common_chance_and_a_certain_one():
    common = hitting_probability(BROWNIAN, 0, 1, above(1), rtol=0.02, seed=2)
    assert abs(common.mean / (2 * norm.sf(1)) - 1) < 0.05 and common.stopped == pytest.approx(common.mean)
    assert hitting_probability(BROWNIAN, 2, 1, above(1), seed=2).interval() == pytest.approx((1, 1))


def test_a_black_box_needs_a_score():
    target = emsde.BlackBox(lambda t, x: x[0] >= 3)
    with pytest.warns(UserWarning, match="target is a black box"), pytest.raises(ValueError, match="give a score"):
        hitting_probability(BROWNIAN, 0, 1, target)


@pytest.mark.parametrize(
    ("arguments", "score", "words"),
    [
        ((BROWNIAN, 0, 1, above(5)), lambda t, x: -x[0], "no copy of a path has met"),
        ((BROWNIAN, 0, 1, above(4)), lambda t, x: 0, "descend from only about"),
        ((BROWNIAN, 0, 1, lambda t, x: abs(x[0]) >= 5), lambda t, x: x[0], "misses a way to the target"),
    ],
)
def test_a_poor_score_does_not_converge(arguments, score, words):
    with pytest.warns(RuntimeWarning, match=words):
        chance = hitting_probability(*arguments, 0.1, score, seed=3, max_cost=6e8)
    assert not chance.converged and words in chance.cautions[0]


def test_a_slow_leak_is_not_taken_for_the_end_of_the_chance():
    """Half of the paths fall into the other well. They too reach the target in the end."""
    with pytest.warns(RuntimeWarning, match="later times still add"):
        chance = hitting_probability(Model(lambda t, x: x - x**3, 0.3), 0, np.inf, above(1), seed=4, max_cost=2e8)
    assert not chance.converged


def test_a_span_far_longer_than_a_stable_step():
    model = Model(lambda t, x: x - x**3, 0.25)
    assert 0.35 < hitting_probability(model, -0.05, 128, above(1), rtol=0.3, seed=4).mean < 0.47


@pytest.mark.parametrize("limit", [{"max_cost": 1}, {"max_cost": 3e6}, {"max_time": 1e-3}])
def test_a_small_budget_is_named(limit):
    with pytest.warns(RuntimeWarning, match=next(iter(limit))):
        chance = hitting_probability(DRIFTING, 3, 20, is_ruined, rtol=1e-3, seed=5, **limit)
    assert not chance.converged and chance.cost <= limit.get("max_cost", np.inf) + 1e5


def test_pilots_leave_a_small_budget_enough_for_a_rough_answer():
    events = {"jump": Event(lambda t, x, rng: x + rng.gamma(2, 0.2), rate=1)}
    start = Model(lambda t, x: -x, 0.3), 0, 1
    with pytest.warns(RuntimeWarning, match="max_cost"):
        chance = hitting_probability(*start, above(1.5), 0.25, events=events, seed=1, max_cost=2e7)
    run = emsde.simulate(*start, steps=64, paths=10**5, events=events, stop=above(1.5), seed=1)
    assert abs(chance.mean / run.stopped.mean() - 1) < 0.2


def test_the_same_on_any_threads_and_on_an_executor(capsys, ax):
    def run(**how):
        return hitting_probability(DRIFTING, 3, 20, is_ruined, rtol=0.2, seed=6, **how)

    with ProcessPoolExecutor(2) as pool:
        first, *others = run(threads=1, progress=True), run(threads=3), run(executor=pool)
    assert all((other.mean, other.stderr, other.bias) == (first.mean, first.stderr, first.bias) for other in others)
    assert "100%" in capsys.readouterr().err and str(first).startswith("0.002") and first.plot(ax).containers


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"target": []}, "give a target"),
        ({"rtol": 0}, "rtol"),
        ({"noise": "sobol"}, "independent noise"),
        ({"scheme": emsde.Adaptive()}, "cannot take Adaptive"),
        ({"score": lambda t, x: [x[0], t]}, "one number"),
        ({"x0": [1, 2, 3, 4]}, "x0"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        hitting_probability(**{"model": DRIFTING, "x0": 1, "t_span": 1, "target": is_ruined} | options)


def test_a_score_that_is_not_a_number():
    with pytest.raises(emsde.PathError, match="the score is NaN"):
        hitting_probability(BROWNIAN, 0, 1, above(3), score=lambda t, x: np.log(x[0]), seed=1)


@pytest.mark.parametrize(("start", "is_rare"), [(10, True), (0.5, False)])
def test_expectation_names_this_call_for_a_rare_stop(start, is_rare):
    given = {"payoff": is_ruined, "stop": is_ruined, "tol": 1e-10, "max_cost": 1e7, "seed": 1}
    with pytest.warns(RuntimeWarning, match="cannot reach"):
        estimate = emsde.expectation(DRIFTING, start, 20, **given)
    assert ("hitting_probability" in estimate.cautions[0]) == is_rare


def test_a_systematic_sample_keeps_every_mean():
    weights, offsets = np.array([0, 0.3, 2.45, 0, 0.01, 1.24, 0]), (np.arange(1000) + 0.5) / 1000
    counts = np.array([np.bincount(systematic_sample(weights, 8, offset), minlength=7) for offset in offsets])
    np.testing.assert_allclose(counts.mean(axis=0), 2 * weights, atol=1e-3)
    assert (np.abs(counts - 2 * weights) < 1).all()


UNMET_LEAPS = {
    "rare": Event(lambda t, x: x + 100, rate=1e-5),
    "heavy-tailed": Event(lambda t, x, rng: x + 5e-6 * rng.pareto(1), rate=1),
    "a part of the way": Event(lambda t, x: x + 3.5, rate=1e-5),
    "a rare branch": Event(lambda t, x, rng: x + (3.5 if rng.random() < 1e-5 else 0), rate=1),
    "a rare count": Event(lambda t, x, rng: x + 3.5 * rng.binomial(1, 1e-5), rate=1),
}


@pytest.mark.parametrize("name", UNMET_LEAPS)
def test_a_leap_that_no_path_has_met_does_not_converge(name):
    with pytest.warns(RuntimeWarning, match="too few paths have met it"):
        chance = hitting_probability(BROWNIAN, 0, 1, above(5), 0.2, events={"leap": UNMET_LEAPS[name]}, seed=1)
    assert not chance.converged and chance.bias == np.inf


def test_gamma_claims_with_a_cap_that_is_hardly_ever_reached():
    claims = {"claim": Event(lambda t, x, rng: x + min(rng.gamma(2), 18), rate=2)}
    chance = hitting_probability(Model(0, 0), 0, 1, above(25), 0.15, events=claims, seed=1)
    counts = np.arange(1, 60)
    assert chance.converged and abs(chance.mean / (poisson.pmf(counts, 2) @ gamma.sf(25, 2 * counts)) - 1) < 0.4


def test_a_steep_early_climb_is_not_hidden_by_a_gentle_late_one():
    """The first barrier is met near t = 1/6 or never, and the span has 60 such times."""
    exits = [lambda t, x: x[0] >= 1 + 6 * t, lambda t, x: x[0] <= -16]
    with pytest.warns(RuntimeWarning, match="max_cost"):
        chance = hitting_probability(BROWNIAN, 0, 10, exits, 0.1, seed=1, max_cost=3e8)
    assert 0.5 < chance.mean / (np.exp(-12) + 2 * norm.sf(16 / 10**0.5)) < 2


def test_a_leap_that_paths_can_meet_is_counted():
    chance = hitting_probability(
        BROWNIAN, 0, 1, above(5), 0.2, events={"leap": Event(lambda t, x: 9, rate=1e-3)}, seed=1
    )
    assert chance.converged and abs(chance.mean / 1e-3 - 1) < 0.5
