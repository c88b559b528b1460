"""`distribution`: each of its three routes against closed forms, with quantiles, shortfalls and gradients."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import emsde
from emsde import Event, Model, distribution

pytestmark = pytest.mark.once
BROWNIAN, DRIFTING = Model(0, 1), Model(lambda t, x, mu: mu, 1, params={"mu": 1.0})
BANG_BANG = Model(lambda t, x, k, b: -k * np.sign(x - b), 1, params={"k": 2.0, "b": 0.0})
INTEGRATED = Model(lambda t, x, s: [s * x[1], 0], [[0], [1]], dim=2, params={"s": 1.0})
METHODS = [{"tol": 2e-3}, {"steps": 64, "paths": 40_000}]


def time(t, x):
    return t


def is_ruined(t, x):
    return x[0] <= 0


def is_out(t, x):
    return abs(x[0]) >= 1


def is_upper(t, x):
    return x[0] >= 1


def bang_bang_density(y, k=2.0, b=0.0, x=0.3):
    y, x = y - b, x - b
    peak = np.exp(k * (abs(x) - abs(y)) - k**2 / 2) * stats.norm.pdf(y - x)
    return peak + k * np.exp(-2 * k * abs(y)) * ndtr(k - abs(x) - abs(y))


def slope(function, value):
    return (function(value + 1e-5) - function(value - 1e-5)) / 2e-5


def assert_within(values, errors, exact, at_most, bias=0.0):
    assert np.all(errors <= at_most), errors
    assert np.all(np.abs(values - exact) <= 4 * errors + bias + 1e-12), (values, exact)


def assert_near(estimate, exact, at_most, bias=0.0):
    low, high = estimate.interval()
    assert_within(estimate.mean, (high - low) / 4, exact, at_most, bias)


def assert_slope(estimate, name, exact, at_most, bias=0.0):
    assert_within(estimate.gradient[name], estimate.gradient_stderr[name], exact, at_most, bias)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("model", "x0", "of", "law"),
    [
        pytest.param(DRIFTING, 0, None, stats.norm(1), id="normal"),
        pytest.param(BROWNIAN, 0, lambda t, x: 2 - 3 * x[0], stats.norm(2, 3), id="falling"),
        pytest.param(BROWNIAN, 0, lambda t, x: np.exp(x[0] / 2), stats.lognorm(0.5), id="solved"),
        pytest.param(Model(0, np.eye(2), dim=2), 0, lambda t, x: x[0] + x[1], stats.norm(0, 2**0.5), id="a sum"),
        pytest.param(Model(0, np.eye(3), dim=3), 0, lambda t, x: x @ x, stats.chi2(3), id="counted"),
        pytest.param(INTEGRATED, 0, None, stats.norm(0, 3**-0.5), id="no noise of its own"),
        pytest.param(BROWNIAN, 0, emsde.BlackBox(lambda t, x: x[0]), stats.norm(), id="black box"),
    ],
)
def test_a_law_at_the_end(model, x0, of, law, method):
    at, levels = law.ppf([0.9, 0.02, 0.3, 0.6]), np.array([0.1, 0.5, 0.95])
    found = distribution(model, x0, 1, of, at=at, seed=1, **method)
    assert not found.cautions and found.converged is not False and np.array_equal(found.at, at)
    assert_near(found.cdf, law.cdf(at), 3e-3)
    assert_near(found.pdf, law.pdf(at), 0.1 * law.pdf(at).max())
    assert_near(found.quantile(levels), law.ppf(levels), 0.04 * law.std())
    assert_near(found.shortfall(0.9), law.expect(lb=law.ppf(0.9)) / 0.1, 0.05 * law.std())


def test_the_kink_at_a_threshold_is_not_smeared_at_a_thousand_points():
    at = np.linspace(-1, 1, 1001)
    law = distribution(BANG_BANG, 0.3, 1, at=at, seed=2)
    assert law.converged and np.abs(law.pdf.mean - bang_bang_density(at)).max() < 0.02 * bang_bang_density(0.0)


def test_the_density_is_smooth_in_a_threshold():
    def density(b, **options):
        given = {"steps": 32, "paths": 20_000, "seed": 3, "params": {"b": b}}
        return distribution(BANG_BANG, 0.3, 1, at=[-0.4, 0.25, 0.8], **given, **options).pdf

    pdf, at = density(0.0, wrt=["b", "k"]), np.array([-0.4, 0.25, 0.8])
    assert not pdf.cautions
    np.testing.assert_allclose(pdf.gradient["b"], slope(lambda b: density(b).mean, 0.0), rtol=1e-3)
    assert_slope(pdf, "b", slope(lambda b: bang_bang_density(at, b=b), 0.0), 0.05, bias=0.04)
    assert_slope(pdf, "k", slope(lambda k: bang_bang_density(at, k=k), 2.0), 0.02, bias=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_the_gradients_of_a_law_and_its_quantiles(method):
    at = np.array([0.0, 1.5])
    law = distribution(DRIFTING, 0, 2, at=at, wrt=["mu", "x0"], seed=4, **method)
    density = stats.norm(2, 2**0.5).pdf(at)
    assert not law.cautions
    assert_slope(law.cdf, "mu", -2 * density, 0.02)
    assert_slope(law.pdf, "x0", density * (at - 2) / 2, 0.03)
    assert_slope(law.quantile([0.2, 0.9]), "mu", 2, 0.1, bias=0.01)
    assert_slope(law.shortfall(0.9), "x0", 1, 0.05, bias=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_counts_have_gradients_by_differences(method):
    at = np.array([-0.5, 0.6])
    with pytest.warns(RuntimeWarning, match="central differences"):
        law = distribution(INTEGRATED, 0, 1, at=at, wrt=["s"], seed=5, **method)
    assert len(law.cautions) == 1
    assert_slope(law.cdf, "s", slope(lambda s: stats.norm.cdf(at, 0, s / 3**0.5), 1.0), 0.04)


@pytest.mark.parametrize("method", [{"tol": 1e-3}, {"steps": 256, "paths": 40_000}])
def test_the_time_of_one_exit_among_two(method):
    law = distribution(DRIFTING, 0, 4, time, is_upper, [0.1, 0.3, 1, 3], stop=is_out, seed=6, **method)
    assert_near(law.pdf, [0.219795, 1.072883, 0.377034, 0.011765], 0.03)
    assert "among a mass of 0.8" in str(law)


@pytest.mark.parametrize("end", [3, np.inf])
def test_a_time_of_ruin_and_its_gradient(end):
    def exact(mu):
        return stats.invgauss(-1 / mu)

    at = np.array([0.2, 0.7, 2.0])
    law = distribution(DRIFTING, 1, end, time, at=at, stop=is_ruined, params={"mu": -1.0}, wrt=["mu"], seed=7, tol=2e-3)
    assert law.converged and not law.cautions
    assert_near(law.cdf, exact(-1).cdf(at), 2e-3)
    assert_near(law.pdf, exact(-1).pdf(at), 0.03)
    assert_slope(law.cdf, "mu", slope(lambda mu: exact(mu).cdf(at), -1.0), 0.02)
    assert_slope(law.pdf, "mu", slope(lambda mu: exact(mu).pdf(at), -1.0), 0.05)
    assert_near(law.quantile(0.5), exact(-1).median(), 0.005)


@pytest.mark.parametrize("method", METHODS)
def test_an_atom_is_in_the_chances_and_not_in_the_density(method):
    at = np.array([-1e-6, 0, 0.3, 1])
    law = distribution(BROWNIAN, 1, 1, at=at, stop=is_ruined, seed=8, **method)
    assert_near(law.cdf, (ndtr(at - 1) + ndtr(-at - 1)) * (at >= 0), 3e-3)
    assert_near(law.pdf, (stats.norm.pdf(at - 1) - stats.norm.pdf(at + 1)) * (at >= 0), 0.01)
    assert law.quantile(0.2).mean == pytest.approx(0, abs=1e-8)


def test_a_law_of_atoms_alone():
    law = distribution(Model(0, 0), 0, 1, events={"count": Event(lambda t, x: x + 1, rate=2)}, tol=3e-3, seed=9)
    assert np.array_equal(law.at[:6], np.arange(6)) and not law.pdf.mean.any()
    assert_near(law.cdf, stats.poisson(2).cdf(law.at), 4e-3)
    assert law.quantile([0.3, 0.5]).mean.tolist() == [1, 2]


def test_the_capital_for_a_year_of_claims():
    claims = {"claim": Event(lambda t, x, rng: x + rng.exponential(), rate=10)}
    law = distribution(Model(0, 0), 0, 1, events=claims, steps=1, paths=10**6, seed=10)
    assert not law.cautions
    assert_near(law.quantile(0.995), 24.2107, 0.06)
    assert_near(law.shortfall(0.995), 26.5191, 0.08)


def test_a_heavy_tail_has_quantiles_and_no_shortfall():
    law = distribution(Model(0, np.eye(2), dim=2), 0, 1, lambda t, x: x[0] / x[1], tol=2e-3, seed=11)
    assert_near(law.cdf, stats.cauchy.cdf(law.at), 3e-3)
    assert_near(law.quantile(0.95), stats.cauchy.ppf(0.95), 0.3)
    with pytest.warns(RuntimeWarning, match="tail is so heavy"):
        assert law.shortfall(0.9).stderr == np.inf
    with pytest.warns(RuntimeWarning, match="too few paths lie beyond"):
        assert law.quantile(1 - 1e-9).stderr == np.inf


def test_a_wall_mirrored_paths_and_a_start_for_each_path():
    at = np.array([0.05, 0.5, 2])
    walled = distribution(BROWNIAN, 0, 1, at=at, reflect=is_ruined, tol=2e-3, antithetic=True, seed=12)
    assert_near(walled.pdf, 2 * stats.norm.pdf(at), 0.05)
    starts = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    for options in ({"x0": starts}, {"x0": 0, "params": {"mu": starts + 1}}):
        spread = distribution(DRIFTING, t_span=1, at=at, steps=8, seed=12, **options)
        assert_near(spread.pdf, stats.norm.pdf(at, 1, 2**0.5), 0.01)


def test_one_step_of_a_normal_law_is_exact():
    law = distribution(BROWNIAN, 0, 1, at=[-1, 2], steps=1, paths=100, seed=1)
    assert not law.cautions and law.pdf.mean == pytest.approx(stats.norm.pdf([-1, 2]))


@pytest.mark.parametrize("options", [{}, {"of": time, "stop": is_out}, {"of": lambda t, x: x[0] ** 2}])
def test_the_same_on_any_threads_and_on_an_executor(options, capsys, ax):
    def run(**how):
        return distribution(BANG_BANG, 0.3, 1, tol=5e-3, seed=13, **options, **how)

    with ProcessPoolExecutor(2) as pool:
        first, *others = run(threads=1, progress=True), run(threads=3), run(executor=pool)
    for other in others:
        assert np.array_equal(other.pdf.interval(), first.pdf.interval()) and str(other) == str(first)
    bars = capsys.readouterr().err
    assert "100%" in bars and "\n" not in bars and str(first).startswith("5% quantile: ")
    assert np.array_equal(first.plot(ax).lines[0].get_xydata().T, [first.at, first.pdf.mean]) and ax.collections


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"at": [[1, 2]]}, ValueError, "flat list"),
        ({"at": [np.nan]}, ValueError, "at"),
        ({"of": lambda t, x: [t, t]}, ValueError, "one value"),
        ({"where": lambda t, x: x[0]}, TypeError, "must give a condition"),
        ({"of": 0}, TypeError, "one function"),
        ({"where": [is_out]}, TypeError, "one function"),
        ({"t_span": np.inf}, ValueError, "needs a stop"),
        ({"tol": 0.1, "steps": 4}, ValueError, "either tol"),
        ({"of": lambda t, x: np.log(x[0])}, emsde.PathError, "NaN"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        distribution(**{"model": BROWNIAN, "x0": 0, "t_span": 1} | options)


def test_a_level_must_be_a_chance():
    with pytest.raises(ValueError, match="between 0 and 1"):
        distribution(BROWNIAN, 0, 1, tol=0.05, seed=1).quantile(95)


@pytest.mark.parametrize(("of", "inverse", "slope"), [(np.sqrt, np.square, lambda a: 2 * a), (np.log, np.exp, np.exp)])
def test_a_number_that_is_undefined_where_paths_do_not_count(of, inverse, slope):
    at = np.array([-0.5, 0.5, 1])
    law = distribution(BROWNIAN, 0, 1, lambda t, x: of(x[0]), lambda t, x: x[0] > 0, at, seed=1)
    is_in_range = (at > 0) | (of is np.log)
    assert_near(law.cdf, (ndtr(inverse(at)) - 0.5) * is_in_range, 1e-3)
    assert_near(law.pdf, stats.norm.pdf(inverse(at)) * slope(at) * is_in_range, 0.01)
    assert_near(law.quantile(0.5), of(stats.norm.ppf(0.75)), 0.01)


@pytest.mark.parametrize("at", [None, [1.0]])
def test_the_error_of_a_quantiles_derivative_covers_that_of_interpolating(at):
    law = distribution(BROWNIAN, 0, 1, lambda t, x: np.exp(x[0]), at=at, wrt=["x0"], tol=3e-4, seed=1)
    levels = np.array([0.1, 0.3, 0.5, 0.9])
    assert_slope(law.quantile(levels), "x0", np.exp(stats.norm.ppf(levels)), 0.05)


def test_the_place_of_an_exit_has_a_density():
    plane, at = Model([1, 0], np.eye(2), dim=2), np.array([-1.0, 0.1, 2])
    law = distribution(plane, 0, np.inf, lambda t, x: x[1], at=at, stop=is_upper, tol=3e-3, seed=1)
    assert_near(law.pdf, stats.norminvgauss(1, 0).pdf(at), 0.04)


@pytest.mark.parametrize("method", METHODS)
def test_an_unmet_event_leaves_the_shortfall_unknown(method):
    with pytest.warns(RuntimeWarning, match="rare event"):
        law = distribution(BROWNIAN, 0, 1, events={"leap": Event(lambda t, x: x + 1e5, rate=1e-7)}, seed=1, **method)
    with pytest.warns(RuntimeWarning, match="may add any amount"):
        assert law.shortfall(0.99).stderr == np.inf


def test_a_quantile_of_no_paths_names_the_condition():
    law = emsde.distribution(emsde.Model(0, 1), 0, 1, where=lambda t, x: t < 0, at=[0], steps=4, paths=1000, seed=1)
    with pytest.warns(RuntimeWarning, match="where `where` holds"):
        assert np.isnan(law.quantile(0.5).mean)


@pytest.mark.parametrize("method", METHODS)
def test_a_shortfall_within_an_atom_moves_with_it(method):
    stopped = distribution(
        Model(0, 1, params={"b": 1.0}), 0, 1, stop=lambda t, x, b: x[0] >= b, wrt="b", **method, seed=1
    )
    shortfall = stopped.shortfall([0.75, 0.9])
    np.testing.assert_allclose([shortfall.mean, shortfall.gradient["b"]], 1, atol=0.01)
    assert shortfall.gradient_stderr["b"].max() < 0.1


def test_an_atom_that_moves_leaves_the_differences_elsewhere_sharp():
    with pytest.warns(RuntimeWarning, match="central differences"):
        capped = distribution(BROWNIAN, 0, 1, lambda t, x, b: np.minimum(x[0], b), params={"b": 1.0}, wrt="b", seed=1)
    assert_slope(capped.shortfall(0.5), "b", 2 * ndtr(-1), 0.02)


def test_a_delay_moves_the_shortfall_of_a_stops_time():
    with pytest.warns(RuntimeWarning, match="central differences"):
        law = distribution(BROWNIAN, 1, 1, lambda t, x, b: t + b, stop=is_ruined, params={"b": 1.0}, wrt="b", seed=1)
    assert law.shortfall(0.1).gradient["b"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("of", [lambda t, x, c: c * np.exp(x[0]), lambda t, x, c: np.sqrt(x[0] + 20) / c])
def test_the_top_of_a_falling_numbers_range(of):
    law = distribution(BROWNIAN, 0, 1, of, at=[0], params={"c": -1.0}, steps=4, paths=1000, seed=1)
    assert law.cdf.mean == pytest.approx(1) and law.pdf.mean == 0
