"""`log_likelihood(observe=)`: the particle filter against Kalman's filter, and against that of a Markov chain."""

import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import linalg, special, stats

import emsde
from emsde import Event, Model, log_likelihood

pytestmark = pytest.mark.once
TIMES = 5 + np.random.default_rng(0).uniform(0.1, 0.9, 40).cumsum()
DATA = np.sin(TIMES) + np.random.default_rng(1).normal(0, 0.5, 40)
REVERTING = Model(lambda t, x: -x, 1)


def blurred(t, x, y, blur=0.5):
    return -(((y[0] - x[0]) / blur) ** 2) / 2 - np.log(blur * np.sqrt(2 * np.pi))


def kalman(data, matrix=((-1.0,),), noise=((1.0,),), spread=0.0, blur=0.5):
    """The terms, and the filtered means. The first coordinate is seen."""
    matrix, noise = np.array(matrix), np.array(noise)
    stationary = linalg.solve_lyapunov(matrix, -noise @ noise.T)
    mean, covariance, terms, means = np.zeros(len(matrix)), spread**2 * np.eye(len(matrix)), [], []
    for gap, y in zip(np.diff(TIMES, prepend=TIMES[0]), data, strict=True):
        flow = linalg.expm(matrix * gap)
        mean, covariance = flow @ mean, stationary + flow @ (covariance - stationary) @ flow.T
        if not np.isnan(y):
            variance = covariance[0, 0] + blur**2
            terms.append(stats.norm.logpdf(y, mean[0], variance**0.5))
            gain = covariance[0] / variance
            mean, covariance = mean + gain * (y - mean[0]), covariance - np.outer(gain, covariance[0])
        means.append(mean)
    return np.array(terms), np.array(means)


def assert_exact(found, terms, means, tol):
    assert not found.cautions and found.converged is not False and found.stderr <= tol
    assert abs(found.mean - terms.sum()) < 3 * tol and found.terms.sum() == pytest.approx(found.mean)
    np.testing.assert_allclose(found.terms, terms, atol=1.5 * tol)
    np.testing.assert_allclose(found.filtered, means, atol=0.05)


@pytest.mark.parametrize("method", [{"tol": 0.1}, {"steps": 8, "paths": 40_000}])
def test_a_sample_of_starts_missing_rows_and_a_parameter_of_observe(method):
    data, starts = np.where(np.isin(np.arange(40), [3, 4, 39]), np.nan, DATA), stats.norm.ppf(np.arange(0.5, 999) / 999)
    found = log_likelihood(REVERTING, TIMES, data, observe=blurred, x0=starts, params={"blur": 0.7}, seed=1, **method)
    assert_exact(found, *kalman(data, spread=1, blur=0.7), 0.1)


def test_degenerate_noise_seen_in_part():
    matrix, noise = np.array([[0, 1], [-1, -0.5]]), [[0], [1]]
    found = log_likelihood(
        Model(lambda t, x: matrix @ x, noise, dim=2), TIMES, DATA, 0.1, observe=blurred, x0=0, seed=2
    )
    assert_exact(found, *kalman(DATA, matrix, noise), 0.1)


def test_the_error_is_the_spread_over_seeds():
    runs = [
        log_likelihood(REVERTING, TIMES, DATA, observe=blurred, x0=0, steps=8, paths=800, seed=seed)
        for seed in range(60)
    ]
    errors = np.array([one.mean for one in runs]) - kalman(DATA)[0].sum()
    assert abs(errors.mean()) < 0.12 and 0.75 < errors.std() / np.mean([one.stderr for one in runs]) < 1.3


def markov_chain():
    """The terms and the filtered means, for a state that flips between 0.7 and -0.7."""
    chances, rates, terms, means = np.array([1.0, 0]), np.array([[-0.4, 0.4], [0.4, -0.4]]), [], []
    for gap, y in zip(np.diff(TIMES, prepend=TIMES[0]), DATA, strict=True):
        chances = chances @ linalg.expm(gap * rates) * stats.norm.pdf(y, [0.7, -0.7], 0.5)
        terms.append(np.log(chances.sum()))
        chances /= chances.sum()
        means.append([chances @ [0.7, -0.7]])
    return np.array(terms), np.array(means)


FLIPS = {"x0": 0.7, "events": {"flip": Event(lambda t, x: -x, rate=0.4)}}


def test_many_small_replicas_leave_no_bias_in_the_filtered_mean():
    runs = [log_likelihood(Model(0, 0), TIMES, DATA, 0.1, observe=blurred, seed=seed, **FLIPS) for seed in range(12)]
    errors = np.array([one.filtered - markov_chain()[1] for one in runs])[:, 1:]
    assert np.abs(errors.mean(axis=0)).max() < 0.015
    assert 0.8 < np.std(errors / [one.filtered_stderr[1:] for one in runs]) < 1.3


def test_events_and_a_black_box_against_a_markov_chain():
    given = {**FLIPS, "seed": 3}
    assert_exact(log_likelihood(Model(0, 0), TIMES, DATA, 0.1, observe=blurred, **given), *markov_chain(), 0.1)
    box = emsde.BlackBox(lambda t, x, row: -2 * (row[0] - x[0]) ** 2 - math.log(0.5 * math.sqrt(2 * math.pi)))
    traced, called = (
        log_likelihood(Model(0, 0), TIMES, DATA, observe=f, steps=1, paths=800, **given) for f in (blurred, box)
    )
    assert called.mean == pytest.approx(traced.mean)


def test_events_and_walls_act_before_the_row_at_their_time():
    doses, given = {"dose": Event(lambda t, x: x + 2, at=[0, 2, 3])}, {"observe": blurred, "seed": 1}
    dosed = log_likelihood(Model(0, 0), range(4), [2, 2, 4, 6], x0=0, events=doses, **given)
    walled = log_likelihood(Model(0, 0), [0], [0], x0=-1, reflect=lambda t, x: x < 0, **given)
    np.testing.assert_allclose([*dosed.filtered[:, 0], *walled.filtered[0]], [2, 2, 4, 6, 0], atol=1e-12)


def test_a_wall():
    """Reflected at 0, a path is the size of a free one."""
    given = {"x0": 0, "tol": 0.1, "seed": 4}
    walled = log_likelihood(REVERTING, TIMES, abs(DATA), observe=blurred, reflect=lambda t, x: x <= 0, **given)
    free = log_likelihood(REVERTING, TIMES, abs(DATA), observe=lambda t, x, y: blurred(t, abs(x), y), **given)
    assert walled.converged and abs(walled.mean - free.mean) < 0.35


def test_a_row_that_is_missing_in_part_is_left_to_observe():
    data = np.column_stack([DATA, np.full(40, np.nan)])
    given = {"x0": 0, "steps": 4, "paths": 800, "seed": 5}
    with pytest.raises(ValueError, match=r"row 0.*np.isnan"):
        log_likelihood(REVERTING, TIMES, data, observe=lambda t, x, y: -np.sum((y - x) ** 2), **given)

    def observe(t, x, y):
        return sum(np.where(np.isnan(one), 0, blurred(t, x, [one])) for one in y)

    alone = log_likelihood(REVERTING, TIMES, DATA, observe=blurred, **given)
    assert log_likelihood(REVERTING, TIMES, data, observe=observe, **given).mean == pytest.approx(alone.mean)


@pytest.mark.parametrize("method", [{"max_cost": 1e8}, {"steps": 4, "paths": 10_000}])
def test_a_collapse_names_its_observation(method):
    with pytest.warns(RuntimeWarning, match="collapse at row 17"):
        found = log_likelihood(
            REVERTING, TIMES, DATA + 12 * (np.arange(40) == 17), observe=blurred, x0=0, seed=6, **method
        )
    assert not found.converged


@pytest.mark.parametrize("blur", [0.01, 1e-50])
def test_a_collapse_errs_on_the_low_side(blur):
    with pytest.warns(RuntimeWarning, match="collapse"):
        found = log_likelihood(
            REVERTING, TIMES, DATA, observe=blurred, x0=DATA[0], params={"blur": blur}, steps=4, paths=200, seed=6
        )
    assert found.mean < kalman(DATA, blur=0.01, spread=1)[0].sum() + 10


def test_counts_are_traced_and_swapped_names_warn():
    def counts(t, y, x):
        return x[0] * np.log(2) - 2 - special.gammaln(x[0] + 1)

    with pytest.warns(UserWarning, match="gets the state as y and the row of data as x"):
        found = log_likelihood(REVERTING, [0, 1, 2], [0, 1, 7], observe=counts, x0=0, steps=1, paths=800, seed=1)
    np.testing.assert_allclose(found.terms, stats.poisson.logpmf([0, 1, 7], 2))


def test_an_impossible_row_gives_minus_infinity():
    with pytest.warns(RuntimeWarning, match="collapse at row 1"):
        found = log_likelihood(
            REVERTING, [0, 1, 2], [0, 50, 0], observe=lambda t, x, y: np.where(abs(y - x) < 1, 0, -np.inf), x0=0,
            steps=2, paths=800, seed=7,
        )  # fmt: skip
    assert found.mean == -np.inf and np.isfinite(found.filtered[[0, 2]]).all()


def test_one_row():
    found = log_likelihood(REVERTING, [3], [1], observe=blurred, x0=0, seed=1)
    assert found.mean == pytest.approx(stats.norm.logpdf(1, 0, 0.5))


def test_the_same_on_any_threads_and_on_an_executor(capsys):
    def run(**how):
        return log_likelihood(REVERTING, TIMES, DATA, observe=blurred, x0=0, seed=8, **how)

    with ProcessPoolExecutor(2) as pool:
        first, *others = run(threads=1, progress=True), run(threads=3), run(executor=pool)
    assert all(other.mean == first.mean and np.array_equal(other.filtered, first.filtered) for other in others)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"x0": None}, ValueError, "observe needs x0"),
        ({"wrt": ["blur"]}, ValueError, "wrt cannot go with observe"),
        ({"noise": "sobol"}, ValueError, "sobol"),
        ({"observe": lambda t, x: x[0]}, TypeError, "a row of data"),
        ({"observe": lambda t, x, blur: x[0], "params": {"blur": 1}}, TypeError, "a row of data"),
        ({"observe": lambda t, x, y: [x[0], y[0]]}, ValueError, "one number"),
        ({"observe": lambda t, x, y: np.log(x[0] + 0.1)}, ValueError, "observe gives nan.*row 1"),
    ],
)
def test_bad_input_is_named(given, error, words):
    with pytest.raises(error, match=words):
        log_likelihood(REVERTING, TIMES, DATA, **{"observe": blurred, "x0": 0, "seed": 1} | given)
