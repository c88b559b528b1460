"""Systems of many coordinates, which run on whole arrays or on a tape according to the size of the run."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import emsde
from emsde import Model, expectation, simulate
from emsde._graph.nodes import Node
from emsde._stages import stepper

pytestmark = pytest.mark.once
DIM, STEPS = 70, 6
LOADS = np.linspace(0.5, 1, DIM)
MATRIX = np.sin(np.arange(3.0 * DIM)).reshape(DIM, 3)
X0 = np.cos(np.arange(DIM))


def ring(t, x):
    return np.roll(x, 1, axis=0) - np.sign(x) + t


def by_hand(drift, diffusion, increments):
    finals, h = [], 1 / STEPS
    for path in increments:
        x = X0
        for k, dw in enumerate(path):
            sigma = diffusion(k * h, x) if callable(diffusion) else diffusion
            x = x + drift(k * h, x) * h + (sigma @ dw if np.ndim(sigma) else sigma * dw)
        finals.append(x)
    return finals


def traced(model, *start, **options):
    """A model that has travelled has only its trace."""
    return simulate(pickle.loads(pickle.dumps(model)), *start, **options)


@pytest.mark.parametrize("paths", [2, 20])
@pytest.mark.parametrize(
    "diffusion",
    [
        0.5,
        MATRIX,
        np.diag(LOADS),
        scipy.sparse.diags(LOADS),
        lambda t, x: 1 + t,
        lambda t, x: np.cos(x[0]),
        lambda t, x: 0.3 * np.diag(np.cos(x)),
        lambda t, x: np.eye(DIM) * np.cos(x) / 2,
        lambda t, x: np.cos(x)[:, None] * np.eye(DIM),
        lambda t, x: np.diag(LOADS) @ np.diag(np.cos(x)),
        lambda t, x: np.cos(x)[:, None] * MATRIX,
    ],
)
def test_each_form_of_noise_against_a_plain_loop(diffusion, paths):
    model = Model(ring, diffusion, DIM)
    increments = np.random.default_rng(0).normal(0, 0.4, (paths, STEPS, model.noise_dim))
    for run in (simulate, traced):
        final = run(model, X0, 1, steps=STEPS, paths=paths, increments=increments).final
        np.testing.assert_allclose(final, by_hand(ring, diffusion, increments), atol=1e-12)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: np.roll(x, 1) - x,
        lambda t, x: np.mean(x) - x,
        lambda t, x: LOADS * x,
        lambda t, x: [x[k - 1] - x[k] for k in range(DIM)],
    ],
)
def test_a_batch_never_mixes_the_paths(drift):
    increments = np.random.default_rng(0).normal(0, 0.4, (DIM, STEPS, DIM))
    final = simulate(Model(drift, 1, DIM), X0, 1, steps=STEPS, paths=DIM, increments=increments).final
    np.testing.assert_allclose(final, by_hand(lambda t, x: np.array(drift(t, x)), 1, increments), atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 100, "first_path": 2**63 + 5},
        {"steps": 8, "paths": 9, "save_at": "steps", "params": {"k": np.arange(9.0), "n": 2}},
        {"steps": 8, "save_at": [0, 0.5, 0.5, 1], "params": {"a": 2 * LOADS}},
        {"steps": 8, "paths": 3, "save_at": [0.3], "integrals": {"first": lambda t, x: x[0]}},
        {"steps": 8, "paths": 9, "stop": lambda t, x: x[0] < 0.5},
    ],
)
def test_arrays_and_tapes_follow_the_same_paths(options):
    model = Model(lambda t, x, k, n, a: (np.sin(x.T * n) * a).T - k * x, 1, DIM, params={"k": 1.0, "n": 1, "a": LOADS})
    ours, theirs = (run(model, X0, 1, seed=1, **options) for run in (simulate, traced))
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-10)
    np.testing.assert_allclose(ours.stop_time, theirs.stop_time)


def test_an_antithetic_mean_of_a_linear_system_has_no_noise():
    options = {"steps": 4, "paths": 4, "antithetic": True, "payoff": lambda t, x: x[0]}
    assert expectation(Model(lambda t, x: -x, 1, DIM), 1, 1, **options).mean == pytest.approx(0.75**4)


def test_a_long_run_is_traced_and_a_short_one_is_not():
    model = Model(ring, 1, DIM)
    assert repr(model) == "Model(dim=70, noise_dim=70, params={})" and model._variants.default._trace is None
    simulate(model, 0, 1, steps=10)
    assert model._variants.default._trace is None
    simulate(model, 0, 1, steps=1000, paths=64)
    assert model._variants.default._trace is not None


def test_a_guard_fails_one_path():
    def drift(t, x):
        assert x[0] > 0
        return -np.ones_like(x)

    x0 = np.full((2, DIM), [[0.3], [2]])
    with pytest.warns(RuntimeWarning, match=r"1 of 2 paths.*after t = 0\.5"):
        run = simulate(Model(drift, 0, DIM), x0, 1, steps=4, paths=2, save_at=[0.25, 1])
    np.testing.assert_allclose(run.x[:, :, 0], [[0.05, np.nan], [1.75, 1]])


def test_outside_values_stay_as_they_were():
    rates = np.ones(DIM)
    model = Model(lambda t, x: -rates * x, 0, DIM)
    rates[:] = 5
    for scheme in (emsde.Euler(), emsde.Milstein()):
        with pytest.warns(UserWarning, match="`rates` has changed"):
            assert (simulate(model, 1, 1, steps=2, scheme=scheme).final == 0.25).all()


@pytest.mark.parametrize(
    ("dim", "diffusion"),
    [(100_000, lambda t, x: np.diag(1 + 0 * x)), (10_000, 1.0), (10_000, lambda t, x: np.eye(len(x)))],
)
def test_a_large_dimension_takes_little_memory(dim, diffusion):
    tracemalloc.start()
    final = simulate(Model(lambda t, x: -x, diffusion, dim), 0, 1, steps=2, seed=1).final
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6 and final.var() == pytest.approx(0.625, abs=4 * 0.625 * np.sqrt(2 / dim))


@pytest.mark.parametrize(
    ("drift", "diffusion", "words"),
    [
        (lambda t, x: x[1:], 1, "drift has shape"),
        (0, lambda t, x: x, "ambiguous"),
        (0, MATRIX.T, "diffusion has shape"),
    ],
)
def test_wrong_shapes_are_refused_at_once(drift, diffusion, words):
    with pytest.raises(ValueError, match=words):
        Model(drift, diffusion, DIM)


def test_a_run_on_arrays_makes_no_node_for_each_coordinate(monkeypatch):
    made, initialise = [], Node.__init__
    monkeypatch.setattr(Node, "__init__", lambda *arguments: made.append(initialise(*arguments)))
    simulate(Model(lambda t, x: -np.sign(x), 1, 20_011), 0, 1, steps=2, seed=1)
    assert len(made) < 1000


@pytest.mark.parametrize("noise", ["philox", "fast", "sobol"])
def test_integrals_and_saves_stay_on_arrays(noise, monkeypatch):
    integrals = {"mean": lambda t, x: x.mean(), "pair": lambda t, x: [t * x[0], np.log(x[1] - 0.1)]}
    options = {
        "steps": STEPS,
        "paths": 9,
        "seed": 1,
        "noise": noise,
        "integrals": integrals,
        "save_at": [0.1, 0.5, 0.9],
    }
    model = Model(ring, lambda t, x: np.diag(np.cos(x)), DIM)
    with pytest.warns(RuntimeWarning, match="of 9 paths turned NaN"):
        expected = traced(model, X0, 1, **options)
    monkeypatch.setattr(stepper, "_compile", None)
    with pytest.warns(RuntimeWarning, match="of 9 paths turned NaN.*integrands"):
        found = simulate(model, X0, 1, **options)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-12)
    for name in integrals:
        np.testing.assert_allclose(found.integrals[name], expected.integrals[name], atol=1e-12)


STOPS = [
    lambda t, x: x.mean() >= 0.3,
    lambda t, x: x[4] + t * x[1] >= 0,
    lambda t, x, level: x[1] >= level,
    lambda t, x: np.linalg.norm(x) >= 8,
    lambda t, x: np.abs(x).max() + x.mean() >= 2.2,
    lambda t, x: np.minimum(x[::2], np.exp(x[1::2]) - 1 - t).min() - x.max() <= -4,
    lambda t, x: x.std() + (t > 0.5) * np.tanh(x[0] * x[1]) >= 1,
    lambda t, x, level: np.sum(np.arange(DIM) / DIM * np.abs(x / level) ** 1.5) >= 20,
    lambda t, x: x[0] >= 0,
    lambda t, x: t >= 0.4,
    [lambda t, x: t >= 0.9, lambda t, x: (x[2] <= -1) & (t > 0.3)],
]


@pytest.mark.parametrize("diffusion", [0.8, MATRIX / 2, lambda t, x: np.cos(x)[:, None] * MATRIX])
@pytest.mark.parametrize("stop", STOPS)
def test_a_stop_on_one_quantity_stays_on_arrays_and_is_that_of_a_tape(stop, diffusion, monkeypatch):
    options = {"steps": STEPS, "paths": 20, "seed": 1, "stop": stop, "save_at": "steps"}
    options["integrals"] = {"mean": lambda t, x: x.mean()}
    if stop in (STOPS[2], STOPS[7]):
        options["params"] = {"level": np.linspace(0.6, 2, 20)}
    model = Model(ring, diffusion, DIM)
    expected = traced(model, X0, 1, **options)
    monkeypatch.setattr(stepper, "most_nodes", None)
    found = simulate(model, X0, 1, **options)
    assert expected.stopped.any()
    np.testing.assert_array_equal(found.stop_index, expected.stop_index)
    np.testing.assert_allclose(found.stop_time, expected.stop_time, atol=1e-12)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-10)
    np.testing.assert_allclose(found.integrals["mean"], expected.integrals["mean"], atol=1e-12)


def test_two_barriers_on_the_mean_of_many_coordinates():
    """The mean is a Brownian motion. It leaves (-1, 2) at the top with the chance 1/3, at the mean time 2."""
    stops = [lambda t, x: x.mean() <= -1, lambda t, x: x.mean() >= 2]
    run = simulate(Model(0, 10, dim=100), 0, 24, steps=48, paths=1500, seed=1, stop=stops)
    assert abs(run.stop_index.mean() - 1 / 3) < 0.04 and abs(run.stop_time.mean() - 2) < 0.16
    np.testing.assert_allclose(run.final.mean(axis=1), np.where(run.stop_index, 2, -1))


@pytest.mark.parametrize("stop", [lambda t, x: np.abs(x).max() >= 3, lambda t, x: np.any(np.abs(x) >= 3)])
def test_a_stop_on_the_largest_of_many_coordinates(stop):
    """Each of the independent coordinates leaves (-3, 3) by t = 0.8 with the chance 4 Phi(-3 / sqrt(0.8))."""
    run = simulate(Model(0, 1, dim=600), 0, 0.8, steps=40, paths=63, seed=1, stop=stop)
    chance = 1 - (1 - 2 * math.erfc(3 / math.sqrt(1.6))) ** 600
    assert abs(run.stopped.mean() - chance) < 0.18
    largest = np.abs(run.final).max(axis=1)
    assert (largest[~run.stopped] < 3).all() and (largest[run.stopped] >= 3).all() and largest.max() < 3 + 1e-9


def test_a_stop_on_the_mean_of_many_coordinates():
    run = simulate(Model(1, 0, dim=300), 0, 1, steps=4, stop=lambda t, x: np.mean(x**2) >= 0.36)
    np.testing.assert_allclose(run.final, 0.6)
