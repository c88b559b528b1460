"""Machine code gives the same bits as the tape."""

import os
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.special
from expressions import SPECIAL, coefficients, programs
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import start_of, threshold_dividends

import emsde
from emsde import Adaptive, Milstein, Model, Transformed
from emsde._llvm import choice


def assert_same_bits(run):
    """`run` gives a list of arrays."""
    results, used = {}, {"tape": [], "llvm": []}
    choose = choice.Compilable.machine_code
    for backend, codes in used.items():

        def recorded(*arguments, codes=codes):
            codes.append(choose(*arguments))
            return codes[-1]

        with (
            mock.patch.dict(os.environ, EMSDE_BACKEND=backend),
            mock.patch.object(choice.Compilable, "machine_code", recorded),
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        ):
            results[backend] = [np.asarray(array, float).view(np.uint64) for array in run()]
    assert used["llvm"] and all(used["llvm"]) and not any(used["tape"])
    for compiled, interpreted in zip(results["llvm"], results["tape"], strict=True):
        np.testing.assert_array_equal(compiled, interpreted)


def simulation(*start, **options):
    def run():
        result = emsde.simulate(*start, seed=1, **options)
        return [result.final, result.x, result.stop_time, result.steps_taken, *result.integrals.values()]

    return run


@settings(max_examples=40)
@given(programs(), st.sampled_from([1, 5, 300]))
def test_random_expressions(lines, paths):
    random = np.random.default_rng(paths)
    x0 = np.where(random.random((paths, 3)) < 0.3, random.choice(SPECIAL[np.isfinite(SPECIAL)], (paths, 3)), 0.4)
    model = Model(*coefficients(lines), dim=3, params={"k": 0.7})
    assert_same_bits(simulation(model, x0, (0.23, 1), steps=3, paths=paths, save_at=[0.4, 1]))


def every_operation(a, b, c):
    unary = [np.exp, np.log, np.sin, np.cos, np.tanh, np.sqrt, np.floor, np.tan, np.abs, np.square, scipy.special.erf]
    binary = [np.add, np.subtract, np.multiply, np.divide, np.power, np.minimum, np.maximum, np.fmod, np.arctan2]
    tests = [a < b, a <= b, a > c, a >= c, a == b, (a < b) & (b < c), (a < b) | ~(b < c)]
    fused = [a + b * c, b - a * c, np.sqrt(c + a * b), c + (b < a), a + (c <= b), np.interp(a, [0, 1, 3], [2, 0, 1])]
    return [
        *[function(a) for function in unary],
        *[function(a, b) for function in binary],
        *[1.0 * test for test in tests],
        *[np.where(test, c, -b) for test in tests],
        *fused,
    ]


def test_every_operation_on_every_kind_of_number():
    """A start must be finite, so the state holds the places of the numbers in a table."""
    places = np.arange(len(SPECIAL))
    x0 = np.zeros((len(places) ** 2, 40))
    x0[:, 0], x0[:, 1] = places.repeat(len(places)), np.tile(places, len(places))
    x0[:, 2] = np.random.default_rng(0).permutation(x0[:, 0])

    def mapped(t, x):
        return every_operation(*[np.select([x[k] == place for place in places], SPECIAL) for k in range(3)])

    assert_same_bits(simulation(Model(0, 0, dim=40), x0, 1, steps=1, paths=len(x0), after_step=mapped))


STRATEGY, PAYOUTS = threshold_dividends()
WAVY = Model(lambda t, x: [0, np.cos(t) + np.sign(x[1] - 0.3 * np.sin(x[0]))], 1, dim=2)
RUNS = {
    "circle, transformed": (start_of("unit_circle"), {"scheme": Transformed(), "save_at": [0.31, 1]}),
    "dividends, adaptive": (start_of("dividends"), {"scheme": Adaptive(Milstein(), 3), "save_at": [0.31, 1]}),
    "a search within a loop": (
        (Model(lambda t, x: [0, np.sign(x[1] - 0.3 * np.sin(x[0]))], 1, dim=2), 0, 1),
        {"scheme": Transformed()},
    ),
    "ruin": (
        (STRATEGY, 1, 5),
        {"stop": PAYOUTS["stop"], "integrals": {"paid": PAYOUTS["running"]}, "save_at": [0.31, 2.5]},
    ),
    "curved and moving barriers": (
        (WAVY, 0, 1),
        {"stop": [lambda t, x: x @ x > 1.5, lambda t, x: x[0] < np.exp(t) - 2.5], "after_step": lambda t, x: 0.99 * x},
    ),
    "a black box": ((Model(emsde.BlackBox(lambda t, x: -np.sign(x)), 1), 0, 1), {"stop": lambda t, x: x > 1}),
    "a parameter for each path": (
        (Model(lambda t, x, k: -np.exp(k) * x, 1, params={"k": 0.0}), 1, 1),
        {"params": lambda paths: {"k": np.linspace(0, 1, paths)}},
    ),
    "a long sum": ((Model(lambda t, x: -(x[None] < x[:, None]).sum(axis=1) + x.sum(), 1, dim=9), 0, 1), {}),
}


@pytest.mark.parametrize(("paths", "steps"), [(1, 700), (700, 24)])
@pytest.mark.parametrize("name", RUNS)
def test_schemes_and_stages(name, paths, steps):
    start, options = RUNS[name]
    if "params" in options:
        options = {"params": options["params"](paths)}
    assert_same_bits(simulation(*start, steps=steps, paths=paths, **options))


@pytest.mark.parametrize("save_at", [None, "steps", [0.001, 0.256, 0.2565, 0.9]])
@pytest.mark.parametrize("paths", [1, 3])
def test_few_long_paths(paths, save_at):
    assert_same_bits(simulation(WAVY, 0, 1, steps=1000, paths=paths, save_at=save_at, noise="aes"))


def test_estimators():
    def run():
        study = emsde.strong_error(WAVY, 0, 1, steps=[4, 8, 16], paths=200, norm="sup", seed=1)
        value = emsde.multilevel(STRATEGY, 1, 5, tol=0.1, seed=1, **PAYOUTS)
        return [study.errors, value.mean, value.stderr]

    assert_same_bits(run)
