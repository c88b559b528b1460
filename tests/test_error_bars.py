"""Whether error bars hold. Each trap is a problem that would give a wrong answer, or none, but for one rule."""

import time
import warnings

import numpy as np
import pytest
from reference import assert_meets, covers
from scipy import integrate, stats

import emsde
from emsde import Bridged, Euler, Event, Model, expectation

pytestmark = pytest.mark.once
BROWNIAN = Model(0, 1)
OCCUPATION = Model(lambda t, x: [0, 1.0 * (x[0] < 0)], [[1], [0]], dim=2)
# The exponents that solve V'' / 2 + V' = V / 2.
ROOTS = np.roots([0.5, 1, -0.5])


def first(t, x):
    return x[0]


def square(t, x):
    return x[0] ** 2


def excess(level):
    """The mean of max(Z - level, 0) for a standard normal Z."""
    return stats.norm.pdf(level) - level * stats.norm.sf(level)


def answer(*start, **options):
    return expectation(*start, **{"seed": 1, "threads": 1, "max_cost": 2e8} | options)


# Each has a start, its options with a tolerance, and the truth.
TRAPS = {
    "a season that every coarse grid meets at one phase": (
        (Model(lambda t, x: np.cos(2 * np.pi * t), 0.1), 0, 64),
        {"payoff": first, "tol": 0.02},
        0,
    ),
    "a discount that is over within a coarse step": (
        (BROWNIAN, 0, 200),
        {"stop": lambda t, x: x >= 1, "payoff": lambda t, x: np.exp(-5 * t), "tol": 2e-3},
        np.exp(-(10**0.5)),
    ),
    "a jump in time just before a grid time": (
        (Model(lambda t, x: 10 * (t < 0.49), 0.1), 0, 1),
        {"payoff": first, "scheme": Euler(), "tol": 0.02},
        4.9,
    ),
    "a jump of the drift that every coarse step overshoots": (
        (Model(lambda t, x: np.where(x > 0, -2, 1), 1), 0, 500),
        {"payoff": lambda t, x: x > 0, "tol": 0.03},
        1 / 3,
    ),
    "a phase that turns once in every coarse step": (
        (Model(2 * np.pi, 0.05), 0, 16),
        {"running": lambda t, x: np.cos(x[0]) / 16, "tol": 0.01},
        0,
    ),
    "a phase that turns many times between the pilot's states": (
        (Model(2 * np.pi * 256, 0.01), 0, 1),
        {"running": lambda t, x: np.cos(x[0]), "tol": 0.01},
        0,
    ),
    "barriers that are near beside the span": (
        (BROWNIAN, 0, 3000),
        {"stop": lambda t, x: abs(x) >= 1, "running": square, "tol": 0.01},
        1 / 6,
    ),
    "events that cut every coarse step alike": (
        (Model(lambda t, x: [1, x[0]], 0, dim=2), 0, 1),
        {
            "payoff": lambda t, x: 100 * x[1],
            "events": {"reset": Event(lambda t, x: [0, x[1]], at=np.arange(1, 64) / 64)},
            "scheme": Euler(),
            "tol": 0.02,
        },
        100 / 128,
    ),
    "a long-run average": (
        (Model(lambda t, x: -np.sign(x), 1), 0, 1000),
        {"running": lambda t, x: x[0] ** 2 / 1000, "tol": 5e-3},
        0.4994,
    ),
    "dividends at a barrier": (
        (Model([1, 0], [[1], [0]], dim=2), [1, 0], 20),
        {
            "stop": lambda t, x: x[0] <= 0,
            "events": {"pay": Event(lambda t, x: [1, x[1] + 0.5 * np.exp(-t / 2)], when=lambda t, x: x[0] >= 1.5)},
            "payoff": lambda t, x: x[1],
            "tol": 0.02,
        },
        0.5 * (np.exp(ROOTS) @ [1, -1]) / ((np.exp(1.5 * ROOTS) - np.exp(ROOTS)) @ [1, -1]),
    ),
    "a rate of events that varies": (
        (Model(0, 0), 1, 1),
        {"payoff": first, "events": {"birth": Event(lambda t, x: x + 1, rate=first)}, "tol": 0.02},
        np.e,
    ),
    "a rare hit, which only tiny weights hint at": (
        (BROWNIAN, 0, 1),
        {"stop": lambda t, x: x >= 4, "payoff": lambda t, x: x[0] >= 4, "tol": 1e-5},
        2 * stats.norm.sf(4),
    ),
    "a chance near 1": (
        (BROWNIAN, 0, 1),
        {"stop": lambda t, x: x >= 4, "payoff": lambda t, x: x[0] < 4, "tol": 1e-5},
        1 - 2 * stats.norm.sf(4),
    ),
    "a large, rare jump on top of an ordinary payoff": (
        (BROWNIAN, 0, 1),
        {"payoff": lambda t, x: x + 1e4 * (x > 4), "tol": 0.05},
        1e4 * stats.norm.sf(4),
    ),
    "a rare, continuous payoff with a bound": (
        (BROWNIAN, 0, 1),
        {"payoff": lambda t, x: 1e4 * np.clip(x[0] - 4, 0, 0.1), "tol": 5e-3},
        1e4 * (excess(4) - excess(4.1)),
    ),
    "a rare payoff with no bound": (
        (BROWNIAN, 0, 1),
        {"payoff": lambda t, x: max(x[0] - 3.2, 0), "tol": 0.01},
        excess(3.2),
    ),
    "a large event with a tiny rate": (
        (BROWNIAN, 0, 1),
        {"payoff": first, "events": {"shock": Event(lambda t, x: x + 1e4, rate=3e-5)}, "tol": 0.08},
        0.3,
    ),
    "a deadline for a stop": (
        (BROWNIAN, 0, 200),
        {"stop": lambda t, x: x >= 1, "payoff": lambda t, x: t <= 0.3, "tol": 5e-3},
        2 * stats.norm.sf(0.3**-0.5),
    ),
    "a jump of the payoff in an occupation time": (
        (OCCUPATION, [0.5, 0], 1),
        {"payoff": lambda t, x: x[1] > 0, "tol": 0.02},
        2 * stats.norm.sf(0.5),
    ),
    "noise that jumps, whose bias turns round": (
        (Model(0, lambda t, x: 1 + 1.0 * (x > 0)), 0, 1),
        {"payoff": square, "tol": 0.03},
        2,
    ),
}


@pytest.mark.parametrize("name", TRAPS)
def test_a_trap_for_the_value(name):
    start, options, truth = TRAPS[name]
    assert_meets(answer(*start, **options), truth, options["tol"], level=0.999)


def test_a_rare_stop_that_cuts_off_a_running_payoff():
    options = {"stop": lambda t, x: x[0] >= 4, "running": lambda t, x: 1000 + x[1] / 100, "tol": 1.5e-3, "seed": 1}
    lost = integrate.quad(lambda t: 2 * stats.norm.sf(4 / t**0.5), 0, 1)[0]
    assert_meets(emsde.multilevel(Model(0, 1, dim=2), 0, 1, **options), 1000 * (1 - lost), 1.5e-3, level=0.999)


@pytest.mark.parametrize(
    ("start", "options", "words"),
    [
        ((OCCUPATION, [0.5, 0], 1), {"payoff": lambda t, x: x[1] > 0, "scheme": Bridged()}, "use Euler"),
        (
            (Model(0.1, lambda t, x: np.sqrt(abs(x))), 0.1, 1),
            {"payoff": first, "reflect": lambda t, x: x <= 0},
            "wall lies",
        ),
    ],
)
def test_a_flaw_that_corrections_cannot_show_is_named(start, options, words):
    with pytest.warns(RuntimeWarning, match=words):
        estimate = answer(*start, tol=1e-4, **options)
    assert not estimate.converged and estimate.bias == np.inf and estimate.cost < 1e7
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        assert words in answer(*start, steps=8, paths=1000, **options).cautions[-1]


@pytest.mark.parametrize(
    "options",
    [
        {"stop": lambda t, x: x >= 6, "payoff": lambda t, x: x[0] >= 6},
        {"stop": lambda t, x: x >= 6, "payoff": lambda t, x: x[0] < 6, "scheme": Bridged()},
        {"payoff": lambda t, x: [x[0], max(x[0] - 6, 0)]},
        {"payoff": lambda t, x: x + 1e6 * (x > 5)},
        {"payoff": lambda t, x: x > 6, "antithetic": True},
        {"payoff": first, "events": {"shock": Event(lambda t, x: x + 1e4, rate=1e-4)}},
        {"payoff": lambda t, x, b: x + (x > b), "params": {"b": 6.0}, "relative_to": {"b": 7.0}},
    ],
)
def test_fixed_paths_that_have_not_met_what_matters_say_so(options):
    with pytest.warns(RuntimeWarning, match="few of the 1,000 paths, or none, have met a rare event"):
        assert answer(BROWNIAN, 0, 1, steps=4, paths=1000, **options).cautions


@pytest.mark.parametrize("effort", [{"steps": 8, "paths": 1000}, {"tol": 0.01}])
@pytest.mark.parametrize(
    ("model", "options", "truth"),
    [
        (Model(1, lambda t, x, s: s, params={"s": 0.0}), {"payoff": lambda t, x: abs(x)}, 1),
        (Model(0, [[1], [-1]], dim=2), {"payoff": lambda t, x: x.sum()}, 0),
        (BROWNIAN, {"payoff": lambda t, x: abs(x) + 2, "stop": lambda t, x: x <= 0}, 2),
        (Model(lambda t, x: -np.sign(x), 1), {"payoff": first, "antithetic": True}, 0),
        (BROWNIAN, {"payoff": lambda t, x, c: abs(x) + c, "params": {"c": 3.0}, "relative_to": {"c": 1.0}}, 2),
    ],
    ids=["no noise", "a conserved sum", "a start beyond the barrier", "a symmetry", "a sure gain"],
)
def test_a_value_that_is_truly_constant_is_no_rare_event(model, options, truth, effort):
    estimate = answer(model, 0, 1, **options, **effort)
    assert estimate.cautions == () and estimate.mean == pytest.approx(truth, abs=1e-12)


def test_rtol_holds_each_entry_to_its_own_size():
    truth = np.array([1000, 0.001])
    estimate = answer(BROWNIAN, 0, 1, payoff=lambda t, x: truth * x[0] ** 2, rtol=0.01, noise="philox")
    assert estimate.converged and np.all(np.abs(estimate.mean / truth - 1) < 0.03)
    assert np.all((estimate.stderr < 0.01 * truth) & (estimate.stderr > 0.002 * truth))
    assert covers(estimate, truth, level=0.999) and np.all(estimate.interval()[1] < 1.05 * truth)


def test_a_mean_of_zero_needs_tol_beside_rtol():
    with pytest.warns(RuntimeWarning, match="cannot reach rtol=0.01.*give tol too"):
        assert not answer(BROWNIAN, 0, 1, payoff=first, rtol=0.01).converged
    assert_meets(emsde.multilevel(BROWNIAN, 0, 1, payoff=first, rtol=0.01, tol=0.02, seed=1), 0, 0.02, level=0.999)


def test_max_time_gives_the_best_answer_so_far(monkeypatch):
    """The clock moves by a fixed amount at each look, so nothing depends on the machine's speed."""
    looks = iter(range(10**9))
    monkeypatch.setattr(time, "monotonic", lambda: next(looks) / 100)
    with pytest.warns(RuntimeWarning, match="cannot reach tol=1e-09.*max_time=2"):
        estimate = answer(Model(lambda t, x: -np.sign(x), 1), 0, 1, payoff=square, tol=1e-9, max_time=2, max_cost=1e15)
    assert not estimate.converged and abs(estimate.mean - 0.333369) < 0.03
    assert answer(BROWNIAN, 0, 1, payoff=square, tol=0.1, max_time=1000).converged


def test_there_is_an_answer_even_if_the_time_is_up_at_once():
    with pytest.warns(RuntimeWarning, match="raise max_time"):
        estimate = answer(Model(lambda t, x: -x, 1), 0, 1, payoff=first, tol=0.01, max_time=1e-9)
    assert not estimate.converged and estimate.paths >= 16 and abs(estimate.mean) < 1


def test_a_tolerance_may_be_as_small_as_any_number():
    with pytest.warns(RuntimeWarning, match="cannot reach tol=1e-300.*max_cost"):
        assert answer(BROWNIAN, 0, 1, payoff=square, tol=1e-300, max_cost=1e6).mean == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 0}, "rtol must be positive"),
        ({"tol": 0.1, "max_time": -1}, "max_time must be positive"),
        ({"steps": 4, "paths": 8, "max_time": 1}, "max_time limits a call with a tolerance"),
    ],
)
def test_bad_limits(options, message):
    with pytest.raises(ValueError, match=message):
        answer(BROWNIAN, 0, 1, payoff=first, **options)


@pytest.mark.parametrize(
    ("mean", "stderr", "text"),
    [
        (1234.5678, 21.7, "1235 +- 22, 95% interval 1192 to 1277"),
        (6.8123e-9, 1.23e-10, "6.81e-09 +- 1.2e-10, 95% interval 6.57e-09 to 7.05e-09"),
        (-1e-5, 0.25, "0.00 +- 0.25, 95% interval -0.49 to 0.49"),
        (2.0, 0.0, "2 +- 0, 95% interval 2 to 2"),
    ],
)
def test_the_printout_leads_with_the_answer_rounded_to_its_error(mean, stderr, text):
    lines = str(emsde.Estimate(mean, stderr, 1000, 1, cautions=("take care",))).splitlines()
    assert lines == [text, "caution: take care", "1,000 paths, scheme Euler(), noise 'philox'"]


@pytest.mark.parametrize("max_cost", [1, 100, 1e4, 1e7])
def test_the_printout_shows_no_nan(max_cost):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        estimate = answer(BROWNIAN, 0, 1, payoff=lambda t, x: [x[0], 1], wrt="x0", tol=0.01, max_cost=max_cost)
    assert "nan" not in str(estimate) + estimate._repr_html_()


@pytest.mark.parametrize("seed", range(4))
def test_rounding_at_a_stop_does_not_hide_the_rare_paths_that_outlast_it(seed):
    """The tremor calls for fine grids, whose few first paths all stop."""
    tremor, options = emsde.Model(lambda t, x: 1e-9 * np.sin(3000 * t), 1), {"stop": lambda t, x: x[0] <= 0}
    estimate = emsde.expectation(tremor, 1e-4, 1, payoff=lambda t, x: x[0], tol=1e-5, seed=seed, **options)
    assert estimate.converged and abs(estimate.mean - 1e-4) < 3e-5
