"""Schemes written on `Scheme.step`, and those for stiff and superlinear drifts."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from reference import assert_mean, brownian, slope

import emsde
from emsde import Adaptive, Euler, Event, Milstein, Model, SemiImplicit, Tamed, simulate

pytestmark = pytest.mark.once
GROWTH = Model(lambda t, x: 0.5 * x, lambda t, x: 0.6 * x)
CUBIC = Model(lambda t, x: -(x**3), 1)


class Heun(emsde.Scheme):
    def step(self, sde, t, x, h, dw):
        noise = sde.diffusion(t, x) @ dw
        guess = x + sde.drift(t, x) * h + noise
        return x + (sde.drift(t, x) + sde.drift(t + h, guess)) * h / 2 + noise


class Damped(emsde.Scheme):
    def __init__(self, share):
        self.share = share

    def step(self, sde, t, x, h, dw):
        return x + self.share * sde.drift(t, x) * h


def through_step(scheme):
    """The same scheme, run as a user's is."""

    class Copy(emsde.Scheme):
        def step(self, *arguments):
            return scheme.step(*arguments)

    return Copy()


def test_a_scheme_equals_its_numpy_loop():
    def drift(t, x, k):
        return np.array([x[1], np.sin(t) - k * np.sign(x[0])])

    model = Model(drift, [[0.3, 0], [0.1, 0.5]], dim=2, params={"k": 1.0})
    run = simulate(model, [1, 0], 2, steps=20, paths=8, seed=1, scheme=Heun(), params={"k": 2.0})
    x = np.tile([[1.0], [0.0]], 8)
    for n, dw in enumerate(np.diff(brownian(20, 8, m=2, t_span=2), axis=1).transpose(1, 2, 0)):
        noise, slope_now = np.array([[0.3, 0], [0.1, 0.5]]) @ dw, drift(n / 10, x, 2)
        x = x + (slope_now + drift((n + 1) / 10, x + slope_now / 10 + noise, 2)) / 20 + noise
    np.testing.assert_allclose(run.final, x.T, atol=1e-12)


@pytest.mark.parametrize("scheme", [Euler(), Milstein()], ids=repr)
def test_a_built_in_step_is_the_scheme(scheme):
    model = Model(lambda t, x: t - x, lambda t, x: np.outer(np.sin(x), [0.3, 0.5]), dim=2)
    own, copy = (simulate(model, 1, 1, steps=8, paths=8, seed=1, scheme=s) for s in (scheme, through_step(scheme)))
    np.testing.assert_allclose(own.final, copy.final, atol=1e-12)


def test_derivatives_nest_and_see_branches():
    class Probe(emsde.Scheme):
        def step(self, sde, t, x, h, dw):
            def first(t, y):
                return sde.derivative(lambda t, z: sde.drift(t, z) if z[0] > 0 else z, t, y, y)

            return sde.derivative(first, t, x, np.ones(1))

    run = simulate(CUBIC, [2, -2], 1, steps=1, paths=2, scheme=Probe())
    assert run.final.ravel().tolist() == [-36, 1]


def test_a_changed_attribute_takes_effect():
    scheme, model = Damped(1), Model(1, 0)
    assert simulate(model, 0, 1, steps=2, scheme=scheme).final.item() == 1
    scheme.share = 0.25
    assert simulate(model, 0, 1, steps=2, scheme=scheme).final.item() == 0.25


def test_a_subclass_of_euler_runs_its_own_step():
    class Shifted(Euler):
        def step(self, sde, t, x, h, dw):
            return super().step(sde, t, x, h, dw) + 1

    assert simulate(Model(1, 0), 0, 1, steps=2, scheme=Shifted()).final.item() == 3


def test_a_scheme_works_with_the_estimators():
    pendulum = Model(lambda t, x: -np.sin(x), 1)
    study = emsde.strong_error(pendulum, 1, 1, steps=[8, 16, 32, 64], paths=2**11, seed=1, scheme=Heun())
    assert study.rate == pytest.approx(1, abs=0.1)
    for estimator in emsde.multilevel, emsde.expectation:
        answer = estimator(GROWTH, 1, 1, payoff=lambda t, x: x[0], tol=0.005, seed=1, scheme=Heun())
        assert answer.converged and abs(answer.mean - np.exp(0.5)) < 3 * 0.005


def test_a_scheme_works_with_adaptive_stops_and_events():
    model = Model(lambda t, x: 2 + 1e-3 * np.sign(x), 1)
    events = {"lap": Event(lambda t, x: x - 1, at=0)}
    options = {"steps": 16, "paths": 2**13, "seed": 1, "stop": lambda t, x: x >= 1, "events": events}
    run = simulate(model, 0, 16, scheme=Adaptive(Heun(), 3), **options)
    assert_mean(run.stop_time, 1)
    assert run.steps_taken.mean() > 4


def test_a_scheme_and_events_reach_a_process_pool():
    options = {"steps": 4, "paths": 50, "seed": 1, "scheme": Heun()}
    options["events"] = {"kick": Event(lambda t, x, rng: x * rng.random(), rate=2)}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        far = simulate(GROWTH, 1, 1, executor=pool, **options)
    near = simulate(GROWTH, 1, 1, **options)
    np.testing.assert_array_equal(far.final, near.final)
    np.testing.assert_array_equal(*[np.concatenate(run.event_times["kick"][:]) for run in (far, near)])


def test_bad_schemes():
    class Wrong(emsde.Scheme):
        def step(self, sde, t, x, h, dw):
            return [x[0], x[0]]

    with pytest.raises(ValueError, match="scheme's step has shape"):
        simulate(GROWTH, 1, 1, steps=1, scheme=Wrong())
    with pytest.raises(TypeError, match="needs step"):
        simulate(GROWTH, 1, 1, steps=1, scheme=emsde.Scheme())
    with pytest.raises(TypeError, match="base must be"):
        Tamed(emsde.Bridged())
    with pytest.raises(ValueError, match="SemiImplicit needs derivatives of the drift"):
        simulate(Model(emsde.BlackBox(lambda t, x: -x), 1), 1, 1, steps=1, scheme=SemiImplicit())


def test_taming_keeps_a_cubic_drift_finite():
    with pytest.warns(RuntimeWarning, match="Tamed") as caught:
        assert simulate(CUBIC, 30, 8, steps=512, paths=16, seed=1).failed.all()
    assert all("Tamed" in str(warning.message) for warning in caught)
    run = simulate(CUBIC, 30, 8, steps=1024, paths=2**13, seed=1, scheme=Tamed())
    # The density in the long run is proportional to exp(-x^4 / 2).
    assert_mean(run.final[:, 0] ** 4, 1 / 2, bias=0.03)


@pytest.mark.parametrize("scheme", [Tamed(), Tamed(Milstein()), SemiImplicit()], ids=repr)
def test_the_strong_order_and_the_limit(scheme):
    def exact(t, w):
        return np.exp((0.5 - 0.18) * t + 0.6 * w)

    study = emsde.strong_error(
        GROWTH, 1, 1, steps=[256, 512, 1024], paths=2**11, seed=1, scheme=scheme, reference=exact
    )
    assert study.rate == pytest.approx(scheme.strong_order, abs=0.12)


def test_semi_implicit_solves_with_the_whole_jacobian():
    matrix = np.array([[-1000, 30, 0, 5], [10, -50, 1, 0], [0, 400, -400, 0], [1, 0, 2, -3]])
    model, counts = Model(lambda t, x: matrix @ x, 0.5, dim=4), [1, 4]
    for steps in counts:
        run, x = simulate(model, 1, 1, steps=steps, paths=4, seed=1, scheme=SemiImplicit()), np.ones((4, 4))
        for dw in np.diff(brownian(steps, 4, m=4), axis=1).transpose(1, 2, 0):
            x = np.linalg.solve(np.eye(4) - matrix / steps, x + 0.5 * dw)
        np.testing.assert_allclose(run.final, x.T, atol=1e-12)


def test_semi_implicit_copes_with_a_pivot_of_zero():
    matrix = np.array([[10, -100], [100, -300]])
    run = simulate(Model(lambda t, x: matrix @ x, 0, dim=2), 1, 0.1, steps=1, scheme=SemiImplicit())
    np.testing.assert_allclose(run.final[0], np.linalg.solve(np.eye(2) - matrix / 10, [1, 1]), rtol=1e-6)


CHEMICAL = Model(lambda t, x: 1000 * (100 - x), lambda t, x: np.sqrt(1000 * (100 + abs(x))))
SPIKE = {"spike": emsde.Event(lambda t, x: x - [45, 0], when=lambda t, x: x[0] >= 45)}


def test_semi_implicit_does_not_feel_a_barrier_ten_deviations_away():
    options = {"steps": 10, "paths": 2000, "seed": 1, "scheme": SemiImplicit()}
    free, floor = simulate(CHEMICAL, 100, 1, save_at=[0.55, 1], **options).x, lambda t, x: x <= 0
    for barrier in {"stop": floor}, {"reflect": floor}, {"events": {"a": emsde.Event(lambda t, x: 9, when=floor)}}:
        np.testing.assert_allclose(simulate(CHEMICAL, 100, 1, save_at=[0.55, 1], **barrier, **options).x, free)
    weight = emsde.expectation(CHEMICAL, 100, 1, stop=floor, payoff=lambda t, x: x[0], noise="sobol", **options)
    assert weight.mean == pytest.approx(100, abs=0.1)


def test_semi_implicit_bridges_have_the_variance_of_the_coupled_step():
    """One step is Brownian motion with a drift, whose chance of a touch is known."""
    jacobian, noise = np.array([[-3.0, 2], [-1, -8]]), np.array([[1, 0.5], [0, 3]])
    deviation = np.linalg.norm(np.linalg.solve(np.eye(2) - jacobian, noise)[0])
    model, stop = Model(lambda t, x: jacobian @ x, noise, dim=2), lambda t, x: x[0] >= deviation
    run = simulate(model, 0, 1, steps=1, paths=2**15, seed=1, scheme=SemiImplicit(), stop=stop)
    assert_mean(run.stopped, 2 * 0.158655)


@pytest.mark.parametrize(
    ("drift", "end"), [(lambda t, x: 1 - np.sqrt(x), 0.9387), (lambda t, x: 1 - np.cbrt(x), 0.8678)]
)
def test_semi_implicit_leaves_an_infinite_slope(drift, end):
    assert simulate(Model(drift, 0), 0, 5, steps=500, scheme=SemiImplicit()).final == pytest.approx(end, abs=0.01)


@pytest.mark.parametrize("coupling", [0, 0.1])
def test_semi_implicit_keeps_the_spikes_of_an_exponential_neuron(coupling):
    def drift(t, x):
        return [(20 - x[0] + 2 * np.exp((x[0] - 15) / 2) - coupling * x[1]) / 10, (0.1 * x[0] - x[1]) / 50]

    counts = [
        simulate(Model(drift, 0, dim=2), 0, 190, dt=dt, events=SPIKE, scheme=scheme).event_counts["spike"].item()
        for dt, scheme in [(0.1, SemiImplicit()), (0.002, Euler())]
    ]
    assert counts[0] == counts[1] > 5


def test_semi_implicit_warns_where_it_loses_spikes():
    leaky = Model(lambda t, x: [100 * (31 - x[0]), 0], [[90], [0]], dim=2)
    relaxing = Model(lambda t, x: [(x[0] - x[0] ** 3 / 3 - x[1]) / 0.01, x[0] + 0.7], [[0], [0.1]], dim=2)
    for model, events in (leaky, SPIKE), (relaxing, None):
        simulate(model, 0, 2, dt=0.001, paths=8, seed=1, events=events, scheme=SemiImplicit())
        with pytest.warns(RuntimeWarning, match="spikes and crossings may be lost"):
            simulate(model, 0, 2, dt=0.1, paths=8, seed=1, events=events, scheme=SemiImplicit())


def test_semi_implicit_has_weak_order_one_on_a_stiff_drift_with_a_jump():
    model, counts = Model(lambda t, x: [-1e5 * (x[0] - x[1]), -x[1] + (t >= 0.5)], 0, dim=2), [8, 16, 32]
    ends = [simulate(model, [0, 1], 1, steps=n, scheme=SemiImplicit()).final[0, 0] for n in counts]
    assert slope(counts, np.abs(np.array(ends) - (np.exp(-1) + 1 - np.exp(-0.5)))) == pytest.approx(1, abs=0.3)
    with pytest.warns(RuntimeWarning, match="SemiImplicit"):
        simulate(model, [0, 1], 1, steps=8)
