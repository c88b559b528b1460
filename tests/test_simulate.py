"""Euler paths against a plain loop and closed forms, and the arguments of `simulate`."""

import sys

import numpy as np
import pytest
from reference import (
    COEFFICIENTS,
    GENERATOR,
    PAPER_EXAMPLES,
    assert_mean,
    brownian,
    euler,
    sign_drift_density,
    start_of,
)
from scipy import integrate, linalg

import emsde

BROWNIAN = emsde.Model(0, 1)


@pytest.mark.parametrize("name", PAPER_EXAMPLES)
def test_examples_path_by_path(name):
    model, x0, t_span = start_of(name)
    dw = np.diff(brownian(48, 20, m=model.noise_dim), axis=1)
    expected = euler(*COEFFICIENTS[name], x0, t_span, dw)
    for noise in ({"increments": dw}, {"seed": 1}):
        run = emsde.simulate(model, x0, t_span, steps=48, paths=20, save_at="steps", **noise)
        np.testing.assert_allclose(run.x, expected, atol=1e-12)
        np.testing.assert_array_equal(run.final, run.x[:, -1])


@pytest.mark.parametrize(
    ("name", "mean", "second"),
    [("unit_circle", 0.770, 1.213), ("dividends", 1.163, 1.844), ("step_function", 0.10, 10.94)],
)
def test_examples_have_the_published_moments(name, mean, second):
    x = emsde.simulate(*start_of(name), steps=512, paths=2**13, seed=1).final[:, 0]
    assert_mean(x, mean, bias=0.01)
    assert_mean(x**2, second, bias=0.01)


@pytest.mark.parametrize("d", [1, 2, 3, 8])
def test_dividends_in_any_dimension(d):
    example = emsde.examples.dividends(d, beta=2, u_bar=1, f=lambda y: 1 + np.sum(y**2))
    filtered = emsde.simulate(example.model, example.x0, 1, steps=64, paths=4000, seed=1).final[:, 1:]
    assert example.model.dim == d
    assert_mean(filtered, 1 / d)


def test_the_filter_mean_follows_the_chain():
    start = np.array([0.7, 0.1, 0.1, 0.05, 0.05])
    example = emsde.examples.dividends(x0=[1, *start[:4]])
    run = emsde.simulate(example.model, example.x0, 1, steps=512, paths=2**14, seed=1)
    assert_mean(run.final[:, 1:], (start @ linalg.expm(GENERATOR))[:4], bias=3e-4)


@pytest.mark.parametrize(("k", "size", "second"), [(-3, 3.16659885, 10.94451838), (1, 0.42466022, 0.33336906)])
def test_sign_drift_against_its_density(k, size, second):
    model = emsde.Model(lambda t, x: -k * np.sign(x), 1)
    x = emsde.simulate(model, 0, 1, steps=2048, paths=2**14, seed=1).final[:, 0]
    assert_mean(np.abs(x), size, bias=0.003)
    assert_mean(x**2, second, bias=0.02 * (k < 0))
    x = emsde.simulate(model, 0.3, 1, steps=2048, paths=2**14, seed=2).final[:, 0]
    for edge in (-2, -0.2, 0.5, 3):
        assert_mean(x < edge, integrate.quad(sign_drift_density, -12, edge, (k, 0.3, 1))[0], bias=1e-3)


def test_a_two_valued_drift_in_the_long_run():
    x = emsde.simulate(emsde.Model(lambda t, x: 1 if x <= 0 else -2, 1), 0, 12, steps=8192, paths=2**13, seed=1).final[
        :, 0
    ]
    assert_mean(x > 0, 1 / 3, bias=0.003)
    assert_mean(x, -0.25, bias=0.003)


def test_degenerate_noise():
    x = emsde.simulate(
        emsde.Model(lambda t, x: [x[1], 0], [[0], [1]], dim=2), 0, 1, steps=512, paths=2**15, seed=1
    ).final
    assert_mean(x[:, :, None] * x[:, None, :], [[1 / 3, 1 / 2], [1 / 2, 1]], bias=1e-3)


@pytest.mark.parametrize("scheme", [emsde.Euler(), emsde.Milstein()])
def test_a_square_root_process(scheme):
    model = emsde.Model(lambda t, x: 0.2 * (0.041 - x), lambda t, x: 0.2 * np.sqrt(max(x, 0)))
    x = emsde.simulate(model, 0.04, 10, steps=1024, paths=2**15, seed=1, scheme=scheme).final[:, 0]
    assert_mean(x, 0.040865, largest_stderr=5e-4)
    assert_mean((x - 0.040865) ** 2, 0.0040015, largest_stderr=1.5e-4)


@pytest.mark.parametrize(
    ("t_span", "dt", "steps"),
    [
        (1, 0.3, 4),
        (1, 1e-5, 10**5),
        (0.3, 0.1, 3),
        ((0.1, 0.7), 0.2, 3),
        (1, 5, 1),
        (1, np.float32(0.01), 100),
        ((1e6, 1e6 + 0.7), 0.1, 7),
        (1, 0.0999999, 11),
    ],
)
def test_dt_bounds_an_even_grid_that_ends_at_the_end(t_span, dt, steps):
    run = emsde.simulate(emsde.Model(1, 0), 0, t_span, dt=dt, save_at="steps")
    assert run.steps_taken.tolist() == [steps]
    assert run.t[-1] == np.ravel(t_span)[-1]
    np.testing.assert_allclose(run.x[0, :, 0], run.t - run.t[0], atol=1e-9)


def test_a_step_that_does_not_divide_the_span_still_ends_at_one():
    assert emsde.simulate(emsde.Model(1, 0), 0, 1, dt=0.3).final == 1


def test_a_save_inside_a_step_is_the_schemes_own_value():
    model = emsde.Model(lambda t, x: t - x, lambda t, x: 1 + x**2)
    x = emsde.simulate(model, 0.2, 1, steps=4, paths=70, seed=1, save_at=[0, 0.5, 0.5, 0.6]).x
    w = brownian(4, 70, save_at=[0.5, 0.6])
    np.testing.assert_array_equal(x[:, 0], 0.2)
    np.testing.assert_allclose(
        x[:, 3], x[:, 1] + (0.5 - x[:, 2]) * 0.1 + (1 + x[:, 1] ** 2) * (w[:, 1] - w[:, 0]), atol=1e-11
    )


def test_a_bridge_runs_between_given_increments():
    run = emsde.simulate(
        BROWNIAN, 0, 1, steps=1, paths=20_000, increments=np.full((20_000, 1, 1), 2.0), save_at=[0.25], seed=1
    )
    assert_mean(run.x, 0.5)
    assert_mean((run.x - 0.5) ** 2, 3 / 16)


@pytest.mark.parametrize(
    "scheme", [emsde.Euler(), emsde.Milstein(), emsde.Transformed(c=0.02), emsde.Adaptive(depth=3)], ids=repr
)
def test_threads_and_splits_change_no_bit(scheme):
    model, x0, _ = start_of("dividends")
    x0, shifts = x0 + np.linspace(0, 0.02, 1500)[:, None], np.linspace(0, 0.3, 1500)
    options = {"steps": 96, "seed": 1, "scheme": scheme, "save_at": [0.2, 0.5], "stop": lambda t, x: x[0] <= 0.3}

    def run(first, last, **more):
        return emsde.simulate(
            model,
            x0[first:last],
            1,
            paths=last - first,
            first_path=first,
            params={"shift": shifts[first:last]},
            **options,
            **more,
        )

    whole, threaded, parts = run(0, 1500, threads=1), run(0, 1500, threads=3), [run(0, 1), run(1, 7), run(7, 1500)]
    for name in ("final", "x", "stop_time", "steps_taken"):
        np.testing.assert_array_equal(getattr(threaded, name), getattr(whole, name))
        np.testing.assert_array_equal(np.concatenate([getattr(part, name) for part in parts]), getattr(whole, name))


def test_a_parameter_for_each_path_is_the_same_as_one_run_each():
    model = emsde.Model(
        lambda t, x, k, s: np.exp(k) * np.sin(k * t) - k * x / s, lambda t, x, s: s, params={"k": 1, "s": 2}
    )
    together = emsde.simulate(model, 1, 1, steps=16, paths=70, seed=1, params={"k": np.arange(70) / 10}).final
    for path in (0, 33, 69):
        assert (
            together[path]
            == emsde.simulate(model, 1, 1, steps=16, seed=1, first_path=path, params={"k": path / 10}).final
        )


def test_inputs_of_any_layout():
    model, dw = emsde.Model(lambda t, x: -x, np.eye(2, dtype=np.float32), dim=2), np.arange(24).reshape(3, 4, 2) / 8
    x0 = np.arange(6.0).reshape(3, 2)
    expected = emsde.simulate(model, x0, 1.0, steps=4, paths=3, increments=dw).final
    frozen = np.broadcast_to(x0, x0.shape)
    for start in (
        x0.astype(int),
        x0.tolist(),
        x0.astype(np.float32),
        np.asfortranarray(x0),
        x0.repeat(2, 1)[:, ::2],
        frozen,
        x0.astype(">f8"),
    ):
        for noise in (dw.tolist(), dw.astype(np.float32), np.asfortranarray(dw), np.broadcast_to(dw, dw.shape)):
            run = emsde.simulate(model, start, [0, 1], steps=np.int8(4), paths=3.0, increments=noise)
            np.testing.assert_array_equal(run.final, expected)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"x0": [1, 2, 3]}, ValueError, r"x0 has shape \(3,\).*dim=2"),
        ({"x0": np.zeros((4, 2))}, ValueError, "paths=5"),
        ({"x0": [0, np.nan]}, ValueError, "x0 must be finite"),
        ({"x0": None}, TypeError, "x0 must hold real numbers"),
        ({"x0": [[1, 2], [3]]}, ValueError, "ragged"),
        ({"t_span": 0}, ValueError, "t_span must end after"),
        ({"t_span": np.inf}, ValueError, "t_span must be finite"),
        ({"t_span": [0, 1, 2]}, ValueError, "t_span must be T or.*save_at"),
        ({"steps": 0}, ValueError, "steps must be at least 1"),
        ({"steps": 2.5}, TypeError, "steps must be an integer"),
        ({"steps": True}, TypeError, "steps must be an integer"),
        ({"steps": 2**60}, ValueError, "steps is .* beyond the limit"),
        ({"steps": None}, ValueError, "steps and dt.*neither"),
        ({"dt": 0.1}, ValueError, "steps and dt.*both"),
        ({"steps": None, "dt": -1}, ValueError, "dt must be positive"),
        ({"steps": None, "dt": 1e-320}, ValueError, "larger dt"),
        ({"paths": -1}, ValueError, "paths must be at least 1"),
        ({"first_path": 2**64 - 2}, ValueError, "first_path is .* beyond the limit"),
        ({"seed": -1}, ValueError, "seed must be at least 0"),
        ({"seed": [1, 2]}, TypeError, "SeedSequence"),
        ({"params": {"kk": 1}}, ValueError, r"unknown parameter 'kk'.*\['k'\]"),
        ({"params": {"k": [1, 2]}}, ValueError, r"shape \(5,\)"),
        ({"params": {"k": np.nan}}, ValueError, "holds nan"),
        ({"params": [1]}, TypeError, "params must be a dict"),
        ({"save_at": [0.5, 2]}, ValueError, "outside t_span"),
        ({"save_at": [0.5, 0.2]}, ValueError, "save_at must be in increasing order"),
        ({"save_at": "all"}, ValueError, '"steps"'),
        ({"save_at": []}, ValueError, "at least one"),
        ({"increments": np.zeros((5, 4))}, ValueError, r"\(5, 4, 2\)"),
        ({"increments": np.full((5, 4, 2), np.inf)}, ValueError, "increments must be finite"),
        ({"scheme": emsde.Euler}, TypeError, r"Euler\(\)"),
        ({"threads": 0}, ValueError, "threads must be at least 1"),
        ({"executor": 4}, TypeError, "executor must be a .*Executor"),
        ({"progress": "yes"}, TypeError, "progress must be True, False or None"),
        ({"model": emsde.examples.unit_circle()}, TypeError, r"\.model"),
        ({"paths": 10**9, "steps": 10**6, "save_at": "steps"}, MemoryError, "GB.*save_at.*expectation"),
        ({"steps": 10**13, "save_at": "steps"}, ValueError, "GB, more memory than there is"),
    ],
)
def test_bad_arguments_name_the_cause(change, error, words):
    good = {"model": emsde.Model(0, 1, dim=2, params={"k": 1}), "x0": 0, "t_span": 1, "steps": 4, "paths": 5}
    with pytest.raises(error, match=words):
        emsde.simulate(**good | change)


@pytest.mark.parametrize(
    "options", [{}, {"after_step": lambda t, x: np.where(x > -9, x, 0)}, {"stop": lambda t, x: x > 50}]
)
def test_failed_paths_are_marked_reported_and_leave_the_others(options):
    model = emsde.Model(-1, lambda t, x: np.sqrt(x))
    with pytest.warns(RuntimeWarning) as warned:
        run = emsde.simulate(model, 1, 1, steps=16, paths=200, seed=1, first_path=1000, save_at="steps", **options)
    first = run.failed.argmax()
    last_step = np.isfinite(run.x[first, :, 0]).sum() - 1
    (warning,) = warned
    assert warning.filename == __file__
    for words in (
        f"{run.failed.sum()} of 200",
        f"path {1000 + first}",
        f"t = {last_step / 16:g}",
        f"{run.x[first, last_step, 0]:.6g}",
    ):
        assert words in str(warning.message)
    np.testing.assert_array_equal(run.failed, (run.x[:, :-1, 0] < 0).any(axis=1))
    assert np.isfinite(run.final[~run.failed]).all()


def test_the_result(ax):
    run = emsde.simulate(*start_of("unit_circle"), steps=8, paths=30, seed=4)
    assert repr(run) == "Result(paths=30, dim=2, saves=1, seed=4)"
    assert (run.t.tolist(), run.x.shape, run.integrals) == ([1], (30, 1, 2), {})
    assert (run.stop_time == 1).all() and (run.stop_index == -1).all() and not run.stopped.any()
    assert len(run.plot(ax).patches) == 2
    run = emsde.simulate(
        *start_of("unit_circle"), steps=8, paths=30, seed=4, save_at="steps", integrals={"x": lambda t, x: x}
    )
    np.testing.assert_array_equal(run.plot(ax, paths=3).lines[-1].get_ydata(), run.x[2, :, 1])
    data = run.to_xarray()
    np.testing.assert_array_equal(data.x.sel(t=0.5, path=7), run.x[7, 4])
    assert data.integral_x.shape == (30, 2)


@pytest.mark.parametrize(
    ("module", "method", "extra"), [("matplotlib.pyplot", "plot", "plot"), ("xarray", "to_xarray", "xarray")]
)
def test_a_missing_extra_is_named(monkeypatch, module, method, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"emsde\[{extra}\]"):
        getattr(emsde.simulate(BROWNIAN, 0, 1, steps=1), method)()


def test_progress_shows_when_asked_or_on_a_long_watched_run(capsys, monkeypatch):
    def shown(**options):
        emsde.simulate(BROWNIAN, 0, 1, steps=64, paths=5000, **options)
        return capsys.readouterr().err

    assert "100%" in shown(progress=True)
    monkeypatch.setattr("emsde._run.progress._PATIENCE_SECONDS", -1)
    assert shown() == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "paths" in shown()
    assert shown(progress=False) == ""
