"""Seeds, counts, times and starts, as people give them."""

import numpy as np
import pytest
from reference import assert_close, assert_mean

from emsde import Model, expectation, simulate

pytestmark = pytest.mark.once
BROWNIAN = Model(0, 1)


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_a_generator_gives_a_new_seed_each_time(make):
    generator = make(1)
    first, second, again = (simulate(BROWNIAN, 0, 1, steps=2, seed=seed) for seed in (generator, generator, make(1)))
    assert first.final == again.final != second.final
    assert simulate(BROWNIAN, 0, 1, steps=2, seed=second.seed).final == second.final


def test_a_count_that_is_off_by_rounding():
    assert simulate(BROWNIAN, 0, 0.7, steps=0.7 / 0.001).steps_taken == 700
    with pytest.raises(TypeError, match="steps must be an integer"):
        simulate(BROWNIAN, 0, 1, steps=699.9)


def test_times_that_were_added_up_lie_on_the_grid():
    added = simulate(BROWNIAN, 0, 100, steps=10_000, seed=1, save_at=np.cumsum(np.full(10_000, 0.01)))
    np.testing.assert_array_equal(added.x, simulate(BROWNIAN, 0, 100, steps=10_000, seed=1, save_at="steps").x[:, 1:])


def test_going_on_from_a_result_draws_fresh_noise_even_with_the_same_seed():
    run = simulate(BROWNIAN, 0, 1, steps=2, paths=20_000, seed=1)
    for end in (2, 3):
        run = simulate(BROWNIAN, run, (end - 1, end), steps=2, seed=1)
        assert_mean(run.final**2, end)
    estimate = expectation(BROWNIAN, run, 1, steps=2, paths=20_000, seed=1, payoff=lambda t, x: x[0] ** 2)
    assert_close(estimate.mean, estimate.stderr, 4, largest_stderr=0.05)


def test_ended_paths_stay_as_they_were():
    model = Model(lambda t, x: 1 + 0.0 * (x > 9) + np.sqrt(x) - np.sqrt(abs(x)), 0)
    with pytest.warns(RuntimeWarning, match="1 of 3"):
        first = simulate(model, [-1, 0, 1.5], 1, steps=4, paths=3, stop=lambda t, x: x[0] >= 2)
    run = simulate(model, first, (1, 3), steps=4, save_at=[2, 3], integrals={"time": 1})
    np.testing.assert_array_equal(run.x[:, :, 0], [[np.nan] * 2, [2, 3], [2, 2]])
    np.testing.assert_array_equal(run.integrals["time"], [np.nan, 2, 0])
    assert (run.failed.tolist(), run.stopped.tolist(), run.stop_time[2]) == ([1, 0, 0], [0, 0, 1], 0.5)
    with pytest.raises(ValueError, match="stopped or failed paths"):
        expectation(model, first, 1, steps=1, paths=3, payoff=1)
    with pytest.raises(ValueError, match="Result of 3 paths"):
        simulate(model, first, 1, steps=1, paths=5)


def test_a_clock_that_starts_again_gets_a_warning_only_if_it_matters():
    first = simulate(BROWNIAN, 0, 1, steps=1)
    simulate(BROWNIAN, first, 1, steps=1)
    with pytest.warns(UserWarning, match="starts again at 0"):
        simulate(Model(lambda t, x: t, 1), first, 1, steps=1)


def test_a_row_for_each_path_sets_the_paths():
    model, rows = Model(lambda t, x, a: a, 0, params={"a": 0.0}), np.arange(5.0)
    for x0, params in (rows, None), (rows[:, None], None), (0, {"a": rows}), (rows / 2, {"a": rows / 2}):
        assert simulate(model, x0, 1, steps=1, params=params).final.ravel().tolist() == rows.tolist()
        assert expectation(model, x0, 1, payoff=lambda t, x: x, steps=1, params=params).mean == 2
    with pytest.raises(ValueError, match=r"params\['a'\] has shape \(4,\).*\(5,\)"):
        simulate(model, rows, 1, steps=1, params={"a": rows[:4]})
    with pytest.raises(ValueError, match=r"x0 has shape \(5,\)"):
        simulate(model, rows, 1, steps=1, paths=7)
    with pytest.raises(ValueError, match=r"has dim=1.*\(paths, 1\)"):
        simulate(model, [1, 2], 1, steps=1)


@pytest.mark.parametrize("argument", ["stop", "reflect"])
def test_a_condition_that_gives_a_vector(argument):
    with pytest.raises(ValueError, match=r"np\.any"):
        simulate(Model(0, 1, dim=2), 1, 1, steps=1, **{argument: lambda t, x: x <= 0})


@pytest.mark.parametrize(
    "average", [lambda x: x.mean(), np.mean, np.median, lambda x: (x**2).std(), lambda x: x[0].mean()]
)
def test_an_average_of_one_coordinate_warns(average):
    with pytest.warns(UserWarning, match="drift averages over the coordinates.*one path"):
        Model(lambda t, x: average(x) - x, 1)
    Model(lambda t, x: average(x) - x, 1, dim=2)


def test_other_averages_on_a_line_are_quiet():
    Model(lambda t, x, a: np.mean(np.sin(x * np.arange(3))) + a.mean(), 1, params={"a": [1.0]})
