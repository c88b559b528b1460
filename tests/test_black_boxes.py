"""Coefficients that cannot be traced: Python callbacks and compiled functions."""

import ctypes
import itertools
import math
import pickle
import random

import numpy as np
import pytest
import scipy
import scipy.special
from reference import start_of
from scipy import stats
from scipy.interpolate import CubicSpline, RegularGridInterpolator, interp1d

import emsde
from emsde import Adaptive, BlackBox, Milstein, Model, Transformed, simulate

pytestmark = pytest.mark.once
DOUBLES = ctypes.POINTER(ctypes.c_double)


def final(model, x0=0.3, **options):
    return simulate(model, x0, 1, **{"steps": 16, "paths": 100, "seed": 1} | options).final


def test_the_fallback_warns_once_with_the_line_and_gives_the_same_paths():
    with pytest.warns(UserWarning) as warned:
        model = Model(lambda t, x, k: k * scipy.special.sindg(180 / np.pi * (x + t)), 1, params={"k": 2})
    (warning,) = warned
    assert warning.filename == __file__
    for words in ("test_black_boxes.py, line", "scipy.special.sindg(", "BlackBox"):
        assert words in str(warning.message)
    traced, params = Model(lambda t, x, k: k * np.sin(x + t), 1, params={"k": 2}), {"k": np.arange(100) / 50}
    np.testing.assert_allclose(final(model, params=params), final(traced, params=params), atol=1e-13)


def into_floats(t, x):
    out = np.full(2, 0.0)
    out[0], out[1] = -x[1], x[0]
    return out


GRID = np.linspace(-20, 20, 5)
LINE = interp1d(GRID, -GRID)
PLANE = RegularGridInterpolator((GRID, GRID), np.add.outer(GRID, -2 * GRID))


@pytest.mark.parametrize(
    ("opaque", "traced"),
    [
        (into_floats, lambda t, x: [-x[1], x[0]]),
        (lambda t, x: LINE(x), lambda t, x: -x),
        (lambda t, x: [CubicSpline(GRID, GRID**2)(x[0]) / 9, math.exp(-t)], lambda t, x: [x[0] ** 2 / 9, np.exp(-t)]),
        (lambda t, x: [PLANE(x.T) / 9, 1], lambda t, x: [(x[0] - 2 * x[1]) / 9, 1]),
        (lambda t, x: LINE(x) * np.sum(x) / 9, lambda t, x: -x * np.sum(x) / 9),
        (lambda t, x: LINE(x) if np.all(x > -1) else x, lambda t, x: -x if np.all(x > -1) else x),
        (
            lambda t, x: np.where(x[0] < -1.3, LINE(x) / np.linalg.norm(x), 0),
            lambda t, x: np.where(x[0] < -1.3, -x / np.linalg.norm(x), 0),
        ),
        (lambda t, x: LINE(x) - (np.mean(x) if 0.8 < t < 0.84 else 0), lambda t, x: -x - x.mean() * (0.8 < t < 0.84)),
        (lambda t, x: GRID[np.floor(x / 5).astype(int)] / 9, lambda t, x: np.choose(np.floor(x / 5), GRID) / 9),
        (lambda t, x: np.linalg.solve(2 * np.eye(2), x), lambda t, x: x / 2),
    ],
)
@pytest.mark.parametrize("paths", [2, 100])
@pytest.mark.parametrize("is_boxed", [True, False])
def test_drifts_match_their_plain_twins_whether_called_back_or_traced(opaque, traced, paths, is_boxed):
    model = Model(BlackBox(opaque) if is_boxed else opaque, 1, dim=2)
    np.testing.assert_allclose(final(model, paths=paths), final(Model(traced, 1, dim=2), paths=paths), atol=1e-12)


@pytest.mark.parametrize(("batched", "calls"), [(None, 32), (True, 16), (False, 16 * 500)])
def test_a_black_box_gets_whole_batches(batched, calls):
    shapes = []

    def drift(t, x):
        shapes.append(x.shape)
        return -x

    model = Model(BlackBox(drift, batched=batched), 1, dim=2)
    shapes.clear()
    np.testing.assert_allclose(final(model, paths=500), final(Model(lambda t, x: -x, 1, dim=2), paths=500), atol=1e-14)
    assert len(shapes) == calls and ((2, 500) in shapes) == (batched is not False)


def test_every_function_can_be_a_black_box():
    def run(wrap):
        model = Model(
            wrap(lambda t, x: [x[1], -np.sign(x[0])]), wrap(lambda t, x: [[1, 0, np.cos(x[0])], [0, 0, 1]]), dim=2
        )
        return emsde.expectation(
            model,
            0.1,
            1,
            steps=16,
            paths=300,
            seed=1,
            payoff=wrap(lambda t, x: x * t),
            running=wrap(lambda t, x: x[0] ** 2),
            after_step=wrap(lambda t, x: np.maximum(x, -1)),
            stop=lambda t, x: x[0] > 1,
        ).mean

    np.testing.assert_allclose(run(BlackBox), run(lambda function: function), rtol=1e-11)


def test_a_black_box_stop_is_tested_on_the_grid():
    with pytest.warns(UserWarning, match="only at grid times"):
        run = simulate(Model(1, 0), 0, 1, steps=4, stop=BlackBox(lambda t, x: x[0] > 0.3))
    assert (run.stop_time, run.final) == (0.5, 0.5)


def test_a_black_box_never_sees_a_stopped_or_failed_path():
    bounded = interp1d([0, 50], [-1, -1])
    model = Model(BlackBox(lambda t, x: bounded(x)), 1)
    assert simulate(model, 1, 5, steps=64, paths=100, seed=1, stop=lambda t, x: x <= 0).stopped.mean() > 0.9
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        final(Model(BlackBox(lambda t, x: math.sin(x) - 1), lambda t, x: np.sqrt(x)))


@pytest.mark.parametrize(
    ("drift", "error"),
    [
        (lambda t, x: x[5], IndexError),
        (lambda t, x: x[0] if x[0] > -1 else x[5], IndexError),
        (lambda t, x: x if x > -1000 else undefined, NameError),  # noqa: F821
        (lambda t, x: math.sin(x[0]) + {}["key"], KeyError),
        (lambda t, x: x.no_such_thing, AttributeError),
        (lambda t, x: np.ones((2, 3)) @ np.ones(5) * x, ValueError),
    ],
)
def test_a_bug_is_raised_as_itself(drift, error):
    with pytest.raises(error):
        Model(drift, 1)


def test_a_bug_in_mid_run_is_raised_as_itself():
    class Mine(Exception):
        pass

    def drift(t, x):
        if t > 0.9:
            raise Mine
        return 0

    model = Model(BlackBox(drift), 1)
    with pytest.raises(Mine):
        final(model, paths=20_000, threads=2)


def test_schemes_that_need_more_say_so():
    drift, traced = BlackBox(lambda t, x: 3 * np.sign(x)), Model(lambda t, x: 3 * np.sign(x), 1)
    with pytest.raises(ValueError, match="needs derivatives of the drift"):
        final(Model(drift, 1), scheme=Transformed())
    with pytest.raises(ValueError, match="needs derivatives of the diffusion"):
        final(Model(0, drift), scheme=Milstein())
    with pytest.raises(ValueError, match="surfaces="):
        final(Model(drift, 1), scheme=Adaptive())
    given = Model(drift, 1, surfaces=[emsde.Hyperplane([1], 0)])
    np.testing.assert_allclose(
        final(given, scheme=Adaptive(Milstein(), 3)), final(traced, scheme=Adaptive(depth=3)), atol=1e-13
    )


def impure_drifts():
    generator, counter, history = np.random.default_rng(0), itertools.count(), []

    def slow_memory(t, x):
        history.append(1)
        return -x if len(history) < 1000 else x

    class Controller:
        level = 0

        def __init__(self):
            self.calls = 0

        def __call__(self, t, x):
            self.calls += 1
            return x * (self.calls > 1000)

    class Thermostat:
        def __init__(self):
            self.is_on, self.random = True, np.random.default_rng(0)

        def drift(self, t, x):
            if x > 1:
                self.is_on = False
            elif x < -1:
                self.is_on = True
            return 1 if self.is_on else -1

        def kick(self):
            return self.random.poisson(1e-9)

        def kicked(self, t, x):
            return self.kick()

    flags, uniform, poisson = {"tripped": False, "random": generator}, random.random, np.random.poisson

    def latch(t, x):
        if x > 1:
            flags["tripped"] = True
        return 1.0 * flags["tripped"]

    with_state = [Thermostat().drift, latch, lambda t, x: next(counter), slow_memory, Controller()]
    with_draws = [
        Thermostat().kicked,
        lambda t, x: uniform() < 1e-9,
        lambda t, x: poisson(1e-9),
        lambda t, x: flags["random"].poisson(1e-9),
        lambda t, x: stats.bernoulli.rvs(1e-9),
        lambda t, x: np.random.normal() - x,
        lambda t, x: x * (np.random.rand() < 1e-9),
        lambda t, x: x * (random.random() < 1e-9),
        lambda t, x: x * (generator.random() < 1e-9),
        lambda t, x: np.random.default_rng().normal(),
        lambda t, x: math.sin(x[0]) + generator.normal(),
        lambda t, x: 1 if x > generator.normal() else 0,
    ]
    return [(drift, "keeps state") for drift in with_state] + [(drift, "draws random numbers") for drift in with_draws]


@pytest.mark.parametrize(("drift", "words"), impure_drifts())
def test_randomness_and_state_are_not_frozen_silently(drift, words):
    with pytest.raises(ValueError, match=words):
        Model(drift, 1)


def test_counting_calls_and_filling_a_cache_are_not_state():
    notes, cache = {"calls": 0, "k": 2}, {}

    def drift(t, x):
        notes["calls"] = notes["calls"] + 1
        if "rate" not in cache:
            cache["rate"] = 3
        return notes["k"] * cache["rate"]

    assert final(Model(drift, 0), 0, paths=1) == 6


def test_a_function_that_fails_or_never_ends_outside_its_domain():
    def doubling(t, x):
        y = x[0]
        while y < 1:
            y *= 2
        return y

    def guarded(t, x):
        if x[0] < 0:
            raise RuntimeError("negative")
        return 4 * x

    with pytest.warns(UserWarning, match="cannot be traced"):
        assert final(Model(doubling, 0), steps=1, paths=1) == 1.5
    for drift in (guarded, BlackBox(guarded)):
        assert final(Model(drift, 0), steps=1, paths=1) == 1.5


def test_compiled_coefficients():
    import cffi
    import numba

    pointer, real = numba.types.CPointer(numba.float64), numba.float64

    @numba.cfunc(numba.void(real, pointer, pointer))
    def point(t, x, out):
        outside = x[0] ** 2 + x[1] ** 2 >= 1
        out[0], out[1] = (1.0, 1.0) if outside else (-x[0], x[1])

    @numba.cfunc(numba.intc(numba.int64, pointer, pointer, pointer, numba.types.voidptr))
    def block(n, t, x, out, data):
        for i in range(n):
            scale = 2 / (1 + x[i] ** 2 + x[n + i] ** 2)
            out[i], out[2 * n + i] = scale * x[i], scale * x[n + i]
        return 0

    expected = final(start_of("unit_circle")[0], paths=3000)
    from_cffi = cffi.FFI().cast("void (*)(double, const double *, double *)", point.address)
    for drift in (point, point.ctypes, from_cffi, scipy.LowLevelCallable(point.ctypes)):
        model = Model(drift, BlackBox(block, shape=(2, 2)), dim=2)
        np.testing.assert_allclose(final(model, paths=3000, threads=2), expected, atol=1e-12)
    scalar = numba.cfunc("float64(float64, float64)")(lambda t, x: t - x)
    np.testing.assert_allclose(
        final(Model(scalar, scalar)), final(Model(lambda t, x: t - x, lambda t, x: t - x)), atol=1e-13
    )
    with pytest.raises(ValueError, match=r"shape=\(dim, m\)"):
        Model(point, block, dim=2)


def test_a_function_that_numba_compiles_on_its_first_call():
    import numba

    diffusion = numba.njit(lambda t, x: np.diag(np.cos(x)))
    expected = final(Model(0, diffusion.py_func, dim=2))
    for given in (diffusion, BlackBox(diffusion, batched=False)):
        np.testing.assert_allclose(final(Model(0, given, dim=2)), expected, atol=1e-13)


def test_user_data_and_status_codes():
    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_double, DOUBLES, DOUBLES, ctypes.c_void_p)
    def drift(t, x, out, data):
        out[0] = ctypes.cast(data, DOUBLES)[0]
        return out[0] < 0

    speed = ctypes.c_double(2)
    model = Model(scipy.LowLevelCallable(drift, ctypes.cast(ctypes.pointer(speed), ctypes.c_void_p)), 0)
    assert final(model, 0, paths=1) == 2
    speed.value = -1
    with pytest.raises(RuntimeError, match="non-zero status"):
        final(model)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(model)


def test_a_wrong_signature_lists_the_accepted_ones():
    with pytest.raises(TypeError, match=r"(?s)`float \(int\)`.*void \(double t, double \*x, double \*out\)"):
        Model(ctypes.CFUNCTYPE(ctypes.c_float, ctypes.c_int)(lambda n: 0), 1)
