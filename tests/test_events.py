"""Events at a condition, at given times and at a rate."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import assert_close, assert_mean, brownian, slope
from scipy import stats

import emsde
from emsde import Adaptive, Bridged, Euler, Event, Milstein, Model, SemiImplicit, Tamed, Transformed, simulate

pytestmark = pytest.mark.once
STILL, BROWNIAN = Model(0, 0), Model(0, 1)
DOSES = {"dose": Event(lambda t, x: x + 1, at=[0.3, 0.7, 1.1, 2.3])}
SPIKES = {"spike": Event(lambda t, x: 0, when=lambda t, x: x >= 1)}
# The logarithm of a price whose jumps are compensated.
JUMP_DRIFT = 0.05 - (np.exp(-0.1 + 0.15**2 / 2) - 1)
MERTON = Model(JUMP_DRIFT - 0.02, 0.2)
JUMPS = {"jump": Event(lambda t, x, rng: x + rng.normal(-0.1, 0.15), rate=1)}


def call(log_price):
    return np.exp(-0.05) * np.maximum(100 * np.exp(log_price) - 100, 0)


def test_doses_arrive_on_any_grid_with_the_order_of_the_scheme():
    decay, counts = Model(lambda t, x: -x, 0), [37, 74, 148, 296]
    for scheme, order in (Euler(), 1), (Bridged(), 2):
        runs = [simulate(decay, 0, 3, steps=n, events=DOSES, scheme=scheme) for n in counts]
        exact = sum(np.exp(t - 3) for t in DOSES["dose"].at)
        assert exact == pytest.approx(0.813618, abs=1e-6)
        errors = [abs(run.final.item() - exact) for run in runs]
        assert slope(counts, errors) == pytest.approx(order, abs=0.15)
        assert errors[-1] < 0.01**order
        assert all(run.event_times["dose"][0].tolist() == [0.3, 0.7, 1.1, 2.3] for run in runs)


@pytest.mark.parametrize("steps", [1, 3, 10, 30])
def test_a_save_at_the_time_of_an_event_comes_after_it(steps):
    dose = Event(lambda t, x: x + 1, at=[0, 0.3, 0.3, 0.7, 1, 1.5, -1])
    run = simulate(STILL, 0, 1, steps=steps, events={"dose": dose}, save_at=[0, 0.29, 0.3, 0.5, 0.7, 0.99, 1])
    assert run.x.ravel().tolist() == [1, 1, 3, 3, 4, 4, 5]


def test_a_later_leg_does_not_fire_again_at_its_start():
    events = {"dose": Event(lambda t, x: x + 1, at=[1, 2]), "high": Event(when=lambda t, x: x >= 0.5)}
    second = simulate(STILL, simulate(STILL, 0, 1, steps=2, events=events), (1, 2), steps=2, events=events)
    assert second.final.item() == 2 and second.event_counts["high"].item() == 0


@pytest.mark.parametrize("steps", [1, 7, 64])
def test_resets_have_the_exact_law_at_any_step(steps):
    run = simulate(Model(2, 1), 0, 12, steps=steps, paths=2**13, seed=1, events=SPIKES)
    intervals = np.array([np.diff(times[:5], prepend=0) for times in run.event_times["spike"]])
    assert_mean(intervals.ravel(), 1 / 2)
    assert_mean((intervals.ravel() - 1 / 2) ** 2, 1 / 8)
    assert_mean((intervals[:, 0] - 1 / 2) * (intervals[:, 1] - 1 / 2), 0)
    assert stats.kstest(intervals[:, 2], stats.invgauss(0.5, scale=1).cdf).pvalue > 1e-3
    # The resets take away whole numbers from the seed's own Brownian path.
    free = 24 + brownian(steps, 2**13, t_span=12)[:, -1, 0]
    np.testing.assert_allclose(run.final[:, 0] + run.event_counts["spike"], free, atol=1e-9)


def test_saves_between_grid_times_agree_with_the_resets():
    options = {"paths": 2**14, "seed": 1, "events": SPIKES}
    run = simulate(Model(2, 1), 0, 2, steps=2, save_at=[0.3, 0.8, 1.6, 2], **options)
    np.testing.assert_array_equal(run.final, simulate(Model(2, 1), 0, 2, steps=2, **options).final)
    assert (run.x < 1).all()
    for k, t in enumerate(run.t):
        free = run.x[:, k, 0] + [np.sum(times <= t) for times in run.event_times["spike"]]
        assert stats.kstest(free, stats.norm(2 * t, np.sqrt(t)).cdf).pvalue > 1e-3


def test_the_spiking_rate_of_a_leaky_neuron_has_a_bias_of_order_one():
    from scipy import integrate, special

    exact = np.sqrt(np.pi) * integrate.quad(lambda u: special.erfcx(-u), -1.5 / 0.5, -0.5 / 0.5)[0]
    neuron, counts, errors = Model(lambda t, x: 1.5 - x, 0.5), [32, 64, 128], []
    for steps in [*counts, 4096]:
        run = simulate(neuron, 0, 12, steps=steps, paths=2**14, seed=1, events=SPIKES)
        second = np.array([times[1] for times in run.event_times["spike"]]) / 2
        errors.append(abs(second.mean() - exact))
    assert slope(counts, errors[:-1]) == pytest.approx(1, abs=0.2) and errors[2] < 0.06
    assert_mean(second, exact, bias=errors[2] / 32)


def test_a_knock_in_is_exact_in_one_step():
    model = Model([0.03, 0], [[0.2], [0]], dim=2)
    knock = Event(lambda t, x: [x[0], 1], when=lambda t, x: (x[0] <= np.log(0.9)) & (x[1] < 0.5))
    run = simulate(model, 0, 1, steps=1, paths=2**18, seed=1, events={"in": knock})
    assert_mean(call(run.final[:, 0]) * run.final[:, 1], 1.785112)
    np.testing.assert_array_equal(run.event_counts["in"], run.final[:, 1])


def test_a_relay_with_hysteresis():
    heater = Model(lambda t, x: [x[1], 0], [[0.5], [0]], dim=2)
    events = {
        "off": Event(lambda t, x: [x[0], -2], when=lambda t, x: (x[0] >= 1) & (x[1] > 0)),
        "on": Event(lambda t, x: [x[0], 1], when=lambda t, x: (x[0] <= 0) & (x[1] < 0)),
    }
    run = simulate(heater, [0, 1], 16, steps=8, paths=2**13, seed=1, events=events)
    off, on = (np.array([times[:2] for times in run.event_times[name]]) for name in events)
    assert_mean(on[:, 0] - off[:, 0], 1 / 2)
    assert_mean(off[:, 1] - on[:, 0], 1)


def test_a_condition_fires_only_when_it_comes_to_hold():
    wave = Model(lambda t, x: np.cos(t), 0)
    run = simulate(wave, 0, 14, steps=1400, scheme=Bridged(), events={"up": Event(when=lambda t, x: x >= 0.5)})
    np.testing.assert_allclose(run.event_times["up"][0], np.pi / 6 + 2 * np.pi * np.arange(3), atol=1e-3)


def test_an_equality_gets_a_warning_unless_it_tests_a_flag():
    model = Model([1, 0], 0, dim=2)
    for condition in (lambda t, x: t == 0.3), (lambda t, x: x[0] == 0.3):
        with pytest.warns(UserWarning, match="steps over"):
            simulate(model, 0, 1, steps=4, events={"a": Event(when=condition)})
    flagged = Event(lambda t, x: [0, 1], when=lambda t, x: (x[0] >= 0.3) & (x[1] == 0))
    assert simulate(model, 0, 1, steps=4, events={"a": flagged}).event_counts["a"].item() == 1


def test_events_that_are_due_at_one_moment_all_fire():
    spellings = [lambda t, x: x >= 1, lambda t, x: x > 1, lambda t, x: 3 * x >= 3]
    events = {**SPIKES, **{f"note {k}": Event(when=when) for k, when in enumerate(spellings)}}
    counts = simulate(Model(2, 1), 0, 3, steps=5, paths=500, seed=1, events=events).event_counts
    assert counts["spike"].mean() > 5 and all((count == counts["spike"]).all() for count in counts.values())


WRAPS = {
    "one event": {"wrap": Event(lambda t, x: x % 1, when=lambda t, x: (x >= 1) | (x < 0))},
    "closed edges": {"wrap": Event(lambda t, x: x - 1 if x >= 1 else x + 1, when=lambda t, x: abs(x - 0.5) >= 0.5)},
    "two events": {
        "up": Event(lambda t, x: x - 1, when=lambda t, x: x >= 1),
        "down": Event(lambda t, x: x + 1, when=lambda t, x: x <= 0),
    },
}


@pytest.mark.parametrize("name", WRAPS)
@pytest.mark.parametrize(("drift", "noise"), [(0, 1), (3, 0.5), (-2.3, 0), (2.3, 0)])
def test_a_periodic_box_wraps_the_free_path(name, drift, noise):
    options = {"steps": 50, "paths": 500, "seed": 1, "save_at": [0.33, 1]}
    free = simulate(Model(drift, noise), 0.8, 1, **options)
    run = simulate(Model(drift, noise), 0.8, 1, events=WRAPS[name], **options)
    np.testing.assert_allclose(run.final, free.final % 1, atol=1e-9)
    assert (np.abs(run.x - 0.5) <= 0.5).all()


@pytest.mark.parametrize("scheme", [Euler(), Bridged()], ids=repr)
@pytest.mark.parametrize("noise", [0, 1])
def test_a_ball_comes_to_rest_on_the_floor(scheme, noise):
    ball = Model(lambda t, x: [x[1], -10], [[0], [noise]], dim=2)
    bounce = {"bounce": Event(lambda t, x: [x[0], -0.5 * x[1]], when=lambda t, x: x[0] <= 0)}
    run = simulate(ball, [1, 0], 4, steps=4000, paths=50, seed=1, events=bounce, scheme=scheme)
    assert -0.01 < run.final[:, 0].min() <= run.final[:, 0].max() < 0.1
    if not noise:
        np.testing.assert_allclose(run.event_times["bounce"][0][:2], np.sqrt(0.2) * np.array([1, 2]), atol=0.005)


def test_a_spike_that_lifts_another_neuron_over_its_threshold_sets_it_off():
    spike = Event(lambda t, v: np.where(v >= 1, 0, v + 0.25 * (v > 0)), when=lambda t, v: np.any(v >= 1))
    run = simulate(Model(1, 0, dim=2), [0.5, 0.4], 2, steps=3, events={"spike": spike})
    np.testing.assert_allclose(run.event_times["spike"][0], [0.5, 0.5, 1.5])


def test_a_map_that_falls_short_of_its_edge_warns():
    events = {"order": Event(lambda t, x: x + 1, when=lambda t, x: x <= 0), "sale": Event(lambda t, x: x - 3, at=0.5)}
    answers = [{"tol": 0.1}, {"steps": 2, "paths": 10}]
    with pytest.warns(RuntimeWarning, match="'order' left its own condition true"):
        simulate(STILL, 1, 1, steps=2, events=events)
    for effort in answers:
        with pytest.warns(RuntimeWarning, match="'order' left its own condition true"):
            emsde.expectation(STILL, 1, 1, payoff=lambda t, x: x[0], events=events, seed=1, **effort)


def test_a_map_that_puts_noisy_paths_on_an_edge_warns():
    box = {
        "up": Event(lambda t, x: 0, when=lambda t, x: x >= 1),
        "down": Event(lambda t, x: 1, when=lambda t, x: x < 0),
    }
    for events in box, {"clip": Event(lambda t, x: 1, when=lambda t, x: x >= 1)}:
        with pytest.warns(RuntimeWarning, match="right on the edge"):
            simulate(BROWNIAN, 0.5, 1, steps=20, paths=20, seed=1, events=events)
        with pytest.warns(RuntimeWarning, match="right on the edge"):
            emsde.expectation(BROWNIAN, 0.5, 1, steps=20, paths=20, seed=1, events=events, payoff=lambda t, x: x[0])


@pytest.mark.parametrize("when", [lambda t, x: x <= 0, lambda t, x: x < 0])
@pytest.mark.parametrize("mirror", [lambda t, x: -x, lambda t, x: abs(x)])
def test_a_mirror_reflects(when, mirror):
    run = simulate(BROWNIAN, 0.25, 1, steps=8, paths=2**12, seed=1, events={"mirror": Event(mirror, when=when)})
    assert stats.kstest(run.final[:, 0], stats.foldnorm(0.25).cdf).pvalue > 1e-3 and run.final.min() >= 0


def test_a_map_that_counts_or_leads_further_in_fires_once_and_is_quiet():
    model = Model([1, 0], 0, dim=2)
    for do in (lambda t, x: [x[0], x[1] + 1]), (lambda t, x: [x[0] + 1, x[1]]):
        event = Event(do, when=lambda t, x: (x[0] >= 0.5) & (x[1] < 3))
        assert simulate(model, 0, 2, steps=7, events={"a": event}).event_counts["a"].item() == 1


def test_a_black_box_condition_is_tested_at_grid_times():
    reset = Event(lambda t, x: 0, when=emsde.BlackBox(lambda t, x: x >= 0.9))
    with pytest.warns(UserWarning, match="only at grid times"):
        run = simulate(Model(1, 0), 0, 2.5, steps=10, events={"reset": reset}, save_at=[0.3, 1.1])
    assert run.event_times["reset"][0].tolist() == [1, 2]
    np.testing.assert_allclose(run.x.ravel(), [0.3, 0.1])


def test_times_from_parameters():
    dose = {"dose": Event(lambda t, x: x + 1, at=lambda t, x, first, gap: [first + gap, first, 0.25, np.inf])}
    params = {"first": [0.0, 0.5, 0.9], "gap": 0.3}
    run = simulate(STILL, 0, 1, steps=2, paths=3, events=dose, params=params)
    assert [times.tolist() for times in run.event_times["dose"]] == [[0, 0.25, 0.3], [0.25, 0.5, 0.8], [0.25, 0.9]]
    daily = {"dose": Event(lambda t, x: x + 1, at=lambda t, x, gap: gap * np.arange(1000))}
    assert simulate(STILL, 0, 1, steps=2, events=daily, params={"gap": 0.01}).final.item() == 101


def test_the_slope_in_the_time_of_a_dose():
    dose = {"dose": Event(lambda t, x: x + 1, at=lambda t, x, moment: moment)}
    options = {"payoff": lambda t, x: x[0], "params": {"moment": 0.4}, "wrt": "moment", "steps": 64, "paths": 2}
    with pytest.warns(RuntimeWarning, match="differences"):
        answer = emsde.expectation(Model(lambda t, x: -x, 0), 0, 1, events=dose, **options)
    assert answer.gradient["moment"] == pytest.approx(np.exp(-0.6), rel=1e-3)


def test_a_second_run_knows_what_the_first_had_fired():
    def high(level):
        return {"high": Event(when=lambda t, x: x >= level)}

    first = simulate(STILL, [1, 2, 3], 1, steps=1, paths=3, events=high(2.5))
    new = {"new": Event(when=lambda t, x: x >= 1.5), "dose": Event(at=1)}
    counts = simulate(STILL, first, (1, 2), steps=1, events=high(1.5) | new).event_counts
    assert {name: count.tolist() for name, count in counts.items()} == {
        "high": [0, 1, 0],
        "new": [0, 1, 1],
        "dose": [1, 1, 1],
    }


def test_a_rate_that_varies_in_time():
    count = {"tick": Event(lambda t, x: x + 1, rate=lambda t, x: 10 * t**2)}
    answer = emsde.expectation(STILL, 0, 1, payoff=lambda t, x: x[0], events=count, tol=0.02, seed=1)
    assert answer.converged and abs(answer.mean - 10 / 3) < 3 * 0.02


def test_poisson_times_and_marks_are_the_same_on_every_grid():
    runs = [simulate(MERTON, 0, 4, steps=n, paths=2**12, seed=1, events=JUMPS) for n in (1, 2, 64, 37)]
    for run in runs[1:]:
        np.testing.assert_array_equal(*[np.concatenate(one.event_times["jump"][:]) for one in (run, runs[0])])
    np.testing.assert_allclose(runs[0].final, runs[2].final, atol=1e-12)
    counts = runs[0].event_counts["jump"]
    assert_mean(counts, 4)
    assert_mean((counts - 4) ** 2, 4)
    assert stats.kstest(np.concatenate(runs[0].event_times["jump"][:]) / 4, "uniform").pvalue > 1e-3


def test_merton():
    assert_mean(call(simulate(MERTON, 0, 1, steps=1, paths=2**19, seed=1, events=JUMPS).final[:, 0]), 12.761289)


def test_bates():
    model = Model(
        lambda t, x: [JUMP_DRIFT - max(x[1], 0) / 2, 2 * (0.04 - x[1])],
        lambda t, x: np.sqrt(max(x[1], 0)) * np.diag([1, 0.3]),
        dim=2,
        correlation=[[1, -0.7], [-0.7, 1]],
    )
    jump = Event(lambda t, x, rng: [x[0] + rng.normal(-0.1, 0.15), x[1]], rate=1)
    answer = emsde.expectation(
        model, [0, 0.04], 1, payoff=lambda t, x: call(x[0]), events={"jump": jump}, tol=0.04, seed=1
    )
    assert answer.converged and abs(answer.mean - 12.784921) < 3 * 0.04


def test_a_two_state_chain():
    run = simulate(STILL, 0, 0.5, steps=1, paths=2**16, seed=1, events={"flip": Event(lambda t, x: 1 - x, rate=1)})
    assert_mean(run.final[:, 0] == 0, 0.683940)


def test_a_rate_that_depends_on_the_regime_is_exact():
    flip = Event(lambda t, x: 1 - x, rate=lambda t, x: 1 + 2 * x[0])
    run = simulate(STILL, 0, 0.5, steps=1, paths=2**16, seed=1, events={"flip": flip})
    assert_mean(run.final[:, 0], (1 - np.exp(-2)) / 4)


def test_a_self_exciting_process_has_a_bias_of_order_one():
    hawkes, counts = Model(lambda t, x: 2 * (1 - x), 0), [8, 16, 32]
    events = {"shock": Event(lambda t, x: x + 1, rate=lambda t, x: x[0])}
    runs = [simulate(hawkes, 4, 2, steps=n, paths=2**16, seed=1, events=events) for n in [*counts, 1024]]
    *coarse, fine = (run.event_counts["shock"] for run in runs)
    assert_mean(fine, 4 + 2 * (1 - np.exp(-2)), bias=0.002)
    assert slope(counts, [abs(np.mean(one - fine)) for one in coarse]) == pytest.approx(1, abs=0.25)


def test_a_claim_ruins_at_its_own_time():
    claims = {"claim": Event(lambda t, x, rng: x - rng.exponential(1), rate=1)}
    run = simulate(Model(1.5, 0), 2, 200, steps=3, paths=2**14, seed=1, events=claims, stop=lambda t, x: x < 0)
    assert_mean(run.stopped, 0.342278)
    assert_mean(run.final[run.stopped, 0], -1)
    last = [times[-1] for times in run.event_times["claim"]]
    np.testing.assert_array_equal(run.stop_time[run.stopped], np.array(last)[run.stopped])


def test_an_event_keeps_its_draws_when_others_join():
    alone = simulate(MERTON, 0, 1, steps=4, paths=100, seed=1, events=JUMPS)
    joined = simulate(MERTON, 0, 1, steps=4, paths=100, seed=1, events={"tick": Event(rate=1), **JUMPS})
    np.testing.assert_allclose(alone.final, joined.final, atol=1e-12)
    assert (joined.event_counts["tick"] != joined.event_counts["jump"]).any()


def test_rates_and_marks_take_parameters():
    claim = Event(lambda t, x, rng, size: x + rng.exponential(size), rate=lambda t, x, often: often)
    params = {"size": 2.0, "often": np.repeat([0.0, 3.0], 2**12)}
    run = simulate(STILL, 0, 1, steps=1, paths=2**13, seed=1, events={"claim": claim}, params=params)
    assert not run.final[: 2**12].any()
    assert_mean(run.final[2**12 :, 0], 6)


def test_integrals_follow_the_state_through_events():
    run = simulate(STILL, 0, 3, steps=2, events=DOSES, integrals={"area": lambda t, x: x[0]})
    assert run.integrals["area"].item() == pytest.approx(4 * 3 - 4.4)


def test_the_order_at_one_moment():
    events = {"add": Event(lambda t, x: x + 1, at=1), "double": Event(lambda t, x: 2 * x, at=1)}
    assert simulate(STILL, 1, 1, steps=1, events=events, after_step=lambda t, x: x - 10).final.item() == -6
    # A stop comes before an event with the same condition.
    run = simulate(Model(1, 0), 0, 2, steps=1, events=SPIKES, stop=lambda t, x: x >= 1)
    assert run.stop_time.item() == pytest.approx(1) and run.event_counts["spike"].item() == 0
    # One event can set off another.
    run = simulate(STILL, 0, 1, steps=1, events={**SPIKES, "kick": Event(lambda t, x: x + 2, at=0.25)})
    assert run.final.item() == 0 and run.event_times["spike"][0].tolist() == [0.25]


def everything(**options):
    events = {**SPIKES, **JUMPS, **DOSES}
    return simulate(
        Model(lambda t, x: 1 - 0.5 * np.sign(x - 0.5), 0.7), 0.2, 3, steps=12, seed=1, events=events,
        reflect=lambda t, x: x <= -0.1, stop=lambda t, x: x >= 1.9, integrals={"x": lambda t, x: x[0]},
        save_at=[0.3, 1.01, 3], **options,
    )  # fmt: skip


def numbers(run):
    times = [np.concatenate(times[:]) for times in run.event_times.values()]
    return [run.x, run.stop_time, run.pushed, run.integrals["x"], *run.event_counts.values(), *times]


@pytest.mark.parametrize("scheme", [Euler(), Adaptive(depth=2)], ids=repr)
def test_every_split_gives_the_same_bits(scheme):
    whole = numbers(everything(paths=3000, threads=1, scheme=scheme))
    parts = [numbers(everything(paths=n, first_path=first, scheme=scheme)) for first, n in [(0, 1), (1, 2999)]]
    with ThreadPoolExecutor(2) as pool:
        on_executor = numbers(pickle.loads(pickle.dumps(everything(paths=3000, executor=pool, scheme=scheme))))
    for expected, other, *pieces in zip(whole, on_executor, *parts, strict=True):
        np.testing.assert_array_equal(other, expected)
        np.testing.assert_array_equal(np.concatenate(pieces), expected)


def test_machine_code_gives_the_same_bits(monkeypatch):
    runs = []
    for backend in "tape", "llvm":
        monkeypatch.setenv("EMSDE_BACKEND", backend)
        runs.append(numbers(everything(paths=700)))
    for on_tape, compiled in zip(*runs, strict=True):
        np.testing.assert_array_equal(on_tape, compiled)


@pytest.mark.parametrize(
    "scheme", [Milstein(), Transformed(), Bridged(), Adaptive(depth=2), Tamed(), SemiImplicit()], ids=repr
)
def test_every_scheme_takes_events(scheme):
    model, events = Model(lambda t, x: 1 - 0.5 * np.sign(x - 0.5), 0.7), {**SPIKES, **JUMPS}
    own = simulate(model, 0, 2, steps=256, paths=2**12, seed=1, events=events, scheme=scheme).event_counts["spike"]
    plain = simulate(model, 0, 2, steps=256, paths=2**12, seed=1, events=events).event_counts["spike"]
    assert_mean(own - plain, 0, bias=0.03)
    assert own.mean() > 1


def test_black_boxes_take_events():
    boxed = Event(emsde.BlackBox(lambda t, x: x + 1), rate=emsde.BlackBox(lambda t, x: 1 + x[0] ** 2 / 9))
    traced = Event(lambda t, x: x + 1, rate=lambda t, x: 1 + x[0] ** 2 / 9)
    models = Model(emsde.BlackBox(lambda t, x: -x), 1), Model(lambda t, x: -x, 1)
    first, second = (
        simulate(model, 0, 1, steps=4, paths=50, seed=1, events={"kick": event}).final
        for model, event in zip(models, (boxed, traced), strict=True)
    )
    np.testing.assert_allclose(first, second, atol=1e-10)


def test_your_own_increments_take_events():
    dw = np.random.default_rng(1).normal(size=(20, 3, 1))
    run = simulate(BROWNIAN, 0, 3, steps=3, paths=20, increments=dw, events=DOSES)
    np.testing.assert_allclose(run.final, dw.sum(axis=1) + 4, atol=1e-12)


def test_levels_stay_coupled():
    growth = Model(lambda t, x: 0.1 * x, lambda t, x: 0.4 * x)
    jumps = {"jump": Event(lambda t, x, rng: x * rng.lognormal(0, 0.2), rate=2)}
    for scheme, norm in (Euler(), "sup"), (Milstein(), "end"):
        options = {"steps": [16, 32, 64, 128], "paths": 2**11, "seed": 1, "events": jumps}
        study = emsde.strong_error(growth, 1, 1, scheme=scheme, **options, **({"norm": norm} if norm == "sup" else {}))
        assert study.rate == pytest.approx(scheme.strong_order, abs=0.12)
    answer = emsde.multilevel(growth, 1, 1, payoff=lambda t, x: x[0], events=jumps, tol=0.003, seed=1)
    assert answer.converged and abs(answer.mean - np.exp(0.1 + 2 * (np.exp(0.02) - 1))) < 3 * 0.003


def test_occupation_time_takes_events():
    back = {"back": Event(lambda t, x: -x - 0.3, at=0.5)}
    model = Model(1, 0, surfaces=[emsde.Hyperplane([1], 0)])
    assert emsde.occupation_time(model, -0.3, 2, eps=0.1, steps=1000, paths=2, events=back).mean == pytest.approx(
        0.4, abs=0.003
    )


def test_a_gradient_through_jumps_is_had_by_differences():
    model = Model(lambda t, x: -x, 0.2, params={"often": 2.0})
    events = {"kick": Event(lambda t, x: x + 1, rate=lambda t, x, often: often)}
    with pytest.warns(RuntimeWarning, match="central differences.*events make paths jump"):
        answer = emsde.expectation(
            model, 0, 1, payoff=lambda t, x: x[0], events=events, wrt=["often"], steps=16, paths=2**16, seed=1
        )
    assert abs(answer.gradient["often"] - (1 - np.exp(-1))) < 4 * answer.gradient_stderr["often"] < 0.1


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ({"a": Event(lambda t, x: -1, when=lambda t, x: x >= 0), "b": Event(lambda t, x: 1, when=lambda t, x: x < 0)},
         "fires without end"),
        ({"a": Event(lambda t, x: 1 - 1e-12, when=lambda t, x: x >= 1)}, "'a' fires without end"),
        ({"a": Event(lambda t, x: 2 * x + 1, rate=lambda t, x: 1 + x[0] ** 2)}, "event 'a' is .*not finite"),
        ({"a": Event(rate=1e12)}, "'a' fires without end"),
        ({"a": Event(rate=lambda t, x: 1 - t)}, "rate of the event 'a' is negative"),
    ],
)  # fmt: skip
def test_an_unsound_event_fails_the_path_and_says_why(events, message):
    with pytest.warns(RuntimeWarning, match=message):
        run = simulate(Model(1, 0), 0, 9, steps=8, paths=2, seed=1, events=events)
    assert run.failed.all()


def test_event_times_must_fit_in_memory(monkeypatch):
    monkeypatch.setattr("emsde._simulate.event_times.recent_memory_limit", lambda: 2**20)
    events = {"tick": Event(rate=100)}
    with pytest.raises(MemoryError, match="times of the events would take more memory"):
        simulate(STILL, 0, 1, steps=1, paths=1000, events=events)
    counting = {"tick": Event(lambda t, x: x + 1, rate=100)}
    answer = emsde.expectation(STILL, 0, 1, payoff=lambda t, x: x[0], steps=1, paths=1000, seed=1, events=counting)
    assert_close(answer.mean, answer.stderr, 100, largest_stderr=0.4)


def test_xarray_holds_the_events():
    run = simulate(STILL, 0, 1, steps=1, paths=2, events=DOSES)
    assert run.to_xarray().times_dose.values.tolist() == [0.3, 0.7, 0.3, 0.7]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: {"a": Event()}, TypeError, "exactly one"),
        (lambda: {"a": Event(at=1, rate=1)}, TypeError, "exactly one"),
        (lambda: {"a": Event(rate=-1)}, ValueError, "rate must not be negative"),
        (lambda: {"a": Event(at=[np.nan])}, ValueError, "at must be finite"),
        (lambda: {"a": Event(at=lambda t, x: x + 1)}, ValueError, "parameters alone"),
        (lambda: {"a": Event(at=lambda t, x: np.nan)}, ValueError, "gives NaN"),
        (lambda: {"a": Event(when=True)}, TypeError, "when must be a condition"),
        (lambda: {"a": Event(when=lambda t, x: x[0])}, TypeError, "gives a number"),
        (lambda: {"a": lambda t, x: x}, TypeError, "must be an emsde.Event"),
        (lambda: [Event(at=1)], TypeError, "events must be a dict"),
        (lambda: {"a": Event(lambda t, x: [1, 2], at=1)}, ValueError, r"event 'a' has shape \(2,\)"),
        (lambda: {"a": Event(lambda t, x, rng: rng.zipf(2), at=1)}, ValueError, "rng has no zipf"),
        (lambda: {"a": Event(lambda t, x, rng: rng.choice(2, p=[1, 1]), at=1)}, ValueError, "sum to 1"),
        (lambda: {"a": Event(lambda t, x: x + np.random.rand(), at=1)}, ValueError, "draws random numbers.*rng"),
    ],
)
def test_bad_events(make, error, message):
    with pytest.raises(error, match=message):
        simulate(BROWNIAN, 0, 1, steps=1, events=make())
