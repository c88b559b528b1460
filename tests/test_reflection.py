"""Walls: flat, several, oblique, moving and curved."""

import numpy as np
import pytest
from reference import assert_mean, brownian, slope
from scipy import optimize, stats

import emsde
from emsde import Adaptive, Bridged, Event, Milstein, Model, Reflection, SemiImplicit, Tamed, Transformed, simulate

pytestmark = pytest.mark.once
BROWNIAN, PLANE = Model(0, 1), Model(0, 1, dim=2)


def floor(t, x):
    return x[0] <= 0


@pytest.mark.parametrize("steps", [1, 3, 64])
def test_a_flat_wall_is_exact_at_any_step(steps):
    run = simulate(BROWNIAN, 0, 1, steps=steps, paths=2**16, seed=1, reflect=floor, save_at=[0.4, 1])
    assert_mean(run.final[:, 0], 0.79788)
    assert_mean(run.pushed[:, 0], 0.79788)
    for k, t in enumerate(run.t):
        assert stats.kstest(run.x[:, k, 0], stats.halfnorm(scale=np.sqrt(t)).cdf).pvalue > 1e-3
    np.testing.assert_allclose(run.final - run.pushed, brownian(steps, 2**16)[:, -1], atol=1e-12)


def test_a_lookback_is_exact_in_one_step():
    model, highest = Model([0.03, 0], [[0.2], [0]], dim=2), Reflection(lambda t, x: x[0] >= x[1], along=[0, 1])
    run = simulate(model, 0, 1, steps=1, paths=2**18, seed=1, reflect=highest)
    assert_mean(np.exp(-0.05) * 100 * (np.exp(run.final[:, 1]) - 1), 19.167625)


def barrier_dividends(barrier, **options):
    model = Model([1, 0], [[1], [0]], dim=2, params={"b": barrier})
    payouts = Reflection(lambda t, x, b: x[0] >= b, along=lambda t, x: [-1, np.exp(-0.5 * t)])
    return emsde.expectation(model, [1, 0], 20, payoff=lambda t, x: x[1], stop=floor, reflect=payouts, **options)


def test_barrier_dividends():
    answer = barrier_dividends(1.5, tol=0.003, seed=1)
    assert answer.converged and abs(answer.mean - 1.703889) < 3 * 0.003


def test_the_slope_in_the_barrier_vanishes_at_the_best_one():
    def slope_at(barrier):
        return barrier_dividends(barrier, steps=1024, paths=2**12, seed=1, wrt=["b"]).gradient["b"]

    assert optimize.root_scalar(slope_at, x0=1.2, x1=1.3, xtol=1e-3).root == pytest.approx(1.24645, abs=0.02)


def test_varying_coefficients_have_a_bias_of_order_one():
    """By symmetry, this path has the law of the size of a free one."""
    model, counts = Model(lambda t, x: -2 * x, 1), [4, 8, 16]
    exact = np.sqrt(2 / np.pi * (1 - np.exp(-4)) / 4)
    ends = [simulate(model, 0, 1, steps=n, paths=2**18, seed=1, reflect=floor).final[:, 0] for n in [*counts, 256]]
    errors = [abs(end.mean() - exact) for end in ends]
    assert slope(counts, errors[:-1]) == pytest.approx(1, abs=0.25) and errors[2] < 0.015
    assert_mean(ends[-1], exact, bias=errors[2] / 16)


@pytest.mark.parametrize(
    "walls", [[floor, lambda t, x: x[0] >= 1], lambda t, x: (x < 0) | (x > 1), lambda t, x: abs(x - 0.5) > 0.5]
)
def test_two_walls_give_the_uniform_law(walls):
    run = simulate(BROWNIAN, 0.1, 3, steps=96, paths=2**14, seed=1, reflect=walls)
    assert stats.kstest(run.final[:, 0], "uniform").pvalue > 1e-3
    assert run.pushed.shape == (2**14, 2 if isinstance(walls, list) else 1)


def test_an_acute_corner():
    """In a wedge with normal pushes, the distance from the tip is that of a free path."""
    walls = [lambda t, x: x[1] <= 0, lambda t, x: x[1] >= 0.6 * x[0]]
    x, y = simulate(PLANE, 0, 1, steps=512, paths=2**14, seed=1, reflect=walls).final.T
    assert (y >= 0).all() and (y <= 0.6 * x).all()
    assert_mean(x**2 + y**2, 2, bias=0.02)


def test_oblique_pushes_make_queues_in_tandem():
    """Each queue is exponential in the long run, as in a Jackson network."""
    model = Model([-1, -1], lambda t, x: np.array([[1, -1, 0], [0, 1, -1]]) / np.sqrt(2), dim=2)
    walls = [Reflection(floor, along=[1, -1]), Reflection(lambda t, x: x[1] <= 0, along=[0, 1])]
    run = simulate(model, 0, 12, steps=1024, paths=2**13, seed=1, reflect=walls)
    assert (run.final >= 0).all()
    assert_mean(run.final[:, 0], 1 / 2)
    assert_mean(run.final[:, 1], 1 / 4, bias=0.005)


def test_a_moving_wall():
    run = simulate(Model(1, 1), 0, 1, steps=2, paths=2**14, seed=1, reflect=lambda t, x: x <= t)
    assert stats.kstest(run.final[:, 0] - 1, "halfnorm").pvalue > 1e-3


def test_a_disc_fills_evenly():
    run = simulate(PLANE, 0, 3, steps=256, paths=2**15, seed=1, reflect=lambda t, x: x @ x >= 1)
    squares = np.square(run.final).sum(axis=1)
    assert squares.max() <= 1 + 1e-15
    assert_mean(squares, 1 / 2, bias=0.003)
    # By Ito's formula, this sum has the mean 2 t.
    assert_mean(squares + 2 * run.pushed[:, 0], 6, bias=0.05)


def test_a_curved_wall_pushes_along_its_normal_where_the_path_meets_it():
    options = {"paths": 2**16, "seed": 1, "reflect": lambda t, x: x @ x >= 1}
    assert_mean(np.square(simulate(PLANE, 0, 3, steps=24, **options).final).sum(axis=1), 1 / 2, bias=0.002)
    across = simulate(Model([3, 0], 0, dim=2), [-0.5, 0], 1, steps=1, reflect=options["reflect"])
    np.testing.assert_allclose([*across.final[0], across.pushed.item()], [1, 0, 1.5])


def test_a_start_or_a_jump_beyond_a_wall_is_pushed_back():
    claim = {"claim": Event(lambda t, x: x - 3, at=0.5)}
    run = simulate(Model(1, 0), -1, 1, steps=1, reflect=floor, events=claim, save_at=[0, 0.5, 1])
    assert run.x.ravel().tolist() == [0, 0, 0.5] and run.pushed.item() == 3.5


@pytest.mark.parametrize(
    "scheme", [Milstein(), Transformed(), Bridged(), Adaptive(depth=2), Tamed(), SemiImplicit()], ids=repr
)
def test_every_scheme_takes_walls(scheme):
    model = Model(lambda t, x: -1.0 * (x >= 1), 1)
    run = simulate(model, 1, 12, steps=512, paths=2**12, seed=1, reflect=floor, scheme=scheme)
    assert_mean(run.final[:, 0] >= 1, 1 / 3, bias=0.01)


def test_a_slope_through_a_wall():
    answer = emsde.expectation(
        BROWNIAN, 0.5, 1, payoff=lambda t, x: x[0], reflect=floor, steps=4, paths=2**15, seed=1, wrt=["x0"]
    )
    assert abs(answer.gradient["x0"] - (2 * stats.norm.cdf(0.5) - 1)) < 4 * answer.gradient_stderr["x0"] < 0.02


def test_a_slope_through_a_sphere_follows_the_paths():
    """In the long run the square of the distance from the centre is uniform, so its mean is r^2 / 2."""
    plane, disc = Model(0, 1, dim=2, params={"r": 1.0}), lambda t, x, r: x @ x >= r * r
    answer = emsde.expectation(
        plane, 0, 2, payoff=lambda t, x: x @ x, reflect=disc, steps=256, paths=2**13, seed=1, wrt=["r"]
    )
    assert not answer.cautions and abs(answer.gradient["r"] - 1) < 4 * answer.gradient_stderr["r"] < 0.15


def test_multilevel_takes_walls():
    answer = emsde.multilevel(
        Model(lambda t, x: -2 * x, 1), 0, 1, payoff=lambda t, x: x[0], reflect=floor, tol=0.002, seed=1
    )
    assert answer.converged and abs(answer.mean - np.sqrt((1 - np.exp(-4)) / (2 * np.pi))) < 3 * 0.002


@pytest.mark.parametrize("walls", [Reflection(floor, along=[-1]), [floor, lambda t, x: x >= -1]])
def test_a_push_that_cannot_work_fails_the_path(walls):
    with pytest.warns(RuntimeWarning, match="no push brings it back"):
        assert simulate(Model(-1, 0), 0.5, 1, steps=2, reflect=walls).failed.all()


@pytest.mark.parametrize(
    ("walls", "error", "message"),
    [
        (0, TypeError, "a wall must be a condition"),
        (lambda t, x: x[0], ValueError, "needs traceable inequalities"),
        (lambda t, x: t > 1, ValueError, "inequalities in the state"),
        (lambda t, x: x[0] == 0, ValueError, "inequalities in the state"),
        (emsde.BlackBox(floor), ValueError, "needs traceable inequalities"),
        (Reflection(floor, along=[1, 2, 3]), ValueError, r"along has shape \(3,\)"),
    ],
)
def test_bad_walls(walls, error, message):
    with pytest.raises(error, match=message):
        simulate(PLANE, 0, 1, steps=1, reflect=walls)


def test_a_wall_for_each_of_many_coordinates():
    run = simulate(Model(0, 1, dim=60), 0, 1, steps=2, paths=500, seed=1, reflect=lambda t, x: np.any(x <= 0))
    assert run.final.min() >= 0
    assert_mean(run.final.ravel(), np.sqrt(2 / np.pi))
