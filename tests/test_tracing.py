"""What can be written in a model."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.special
from reference import values_of

import emsde

A = np.arange(9.0).reshape(3, 3) - 4
POINTS = np.r_[np.random.default_rng(0).standard_normal((70, 3)) * 2, [[0, 0, 1], [1, 1, -1], [0.5, 2.5, -1.5]]]


def unpacked(t, x):
    a, b, c = x
    if a > 0 and not b > 1:
        return a * t
    elif a < -1 or 0 < c < 1:
        return max(a, b, 0.2) - min(x)
    return abs(c)


def filled(t, x):
    out = np.zeros_like(x)
    out[0] = x[1]
    out[1:] += 2 * x[:2]
    out[out < 0] = 0
    out[np.argmin(x)] -= 1
    return out


def into_zeros(t, x):
    out = np.zeros((2, 2))
    out[0], out[1, 1] = np.asarray(x, dtype=float)[:2], t
    out += np.exp(np.array([x[0], 1.0]))
    return out


KNOTS = np.sort(np.random.default_rng(1).uniform(-3, 3, 1001))
SPELLINGS = [
    lambda t, x: [KNOTS[np.searchsorted(KNOTS[1:400], x[0])], *np.searchsorted([0, 1, 2], x, side="right")],
    lambda t, x: [np.log10(1000 * x[0] ** 2 + (x[0] == 0)) >= 3, np.log2(8 + x[0] - x[1] * (abs(x[1]) < 2)) <= 3],
    lambda t, x: np.interp(x, KNOTS, np.sin(KNOTS), left=4) + np.interp(t, KNOTS, KNOTS**2),
    lambda t, x: np.sign(np.array([x[0], x[1]])) + x[x.argmax() - 1] + np.isscalar(t),
    lambda t, x: np.nan_to_num(np.sqrt(x)) + np.nan_to_num(np.log(x - 0.1), nan=3),
    unpacked,
    filled,
    lambda t, x: A @ x + x @ A - np.dot(A, x) * A.dot(x),
    lambda t, x: np.outer(x, x) @ A @ np.diag(x).T,
    lambda t, x: [x @ x, np.sum(x**2), x.mean(), np.prod(x), sum(x), x.dot(x), np.trace(np.outer(x, x)), x.std()],
    lambda t, x: [np.linalg.norm(x), np.linalg.norm(x - 1, 1), np.linalg.norm(x, np.inf), np.linalg.norm([x[0], x[1]])],
    lambda t, x: [x.min(), np.max(x), x[1:].max(), np.argmax(x), x.argmin(), np.ptp(x)],
    lambda t, x: np.where(x > 0, x, -t) + np.where(x[0] > 0, [1, 2, 3], x),
    lambda t, x: np.select([x < -1, x < 1], [x, 5], default=x[::-1]),
    lambda t, x: np.select([x[0] < 0, x[1] < 0], [1, x[2]]),
    lambda t, x: np.sign(x) + np.heaviside(x, 0.25) + np.copysign(2, x + 0.01),
    lambda t, x: np.clip(x, -1, 0.5) + x.clip(0) + np.clip(x[0], None, x[1]),
    lambda t, x: np.interp(x, [-1, 0, 1, 3], [2, 5, -1, 0]) + np.interp(x[0], [0, 1], [0, 2], left=-7, right=9),
    lambda t, x: np.stack([x[0], 2 * x[1], t]) + np.array([x[2], 1, -x[0]]) + np.concatenate([x[1:], [4]]),
    lambda t, x: np.sin(np.array([x[0], x[1]])) + np.maximum(np.array([x[0], x[1]]), 0),
    lambda t, x: [3 * (x[0] >= 0), float(x[1] > 0), int(x[2] < 1), (2, 7)[int(x[0] > 1)], A[0][np.argmin(x)]],
    lambda t, x: [
        (x[0] > 0) & (x[1] > 0),
        (x[0] > 0) | ~(x[1] > 0),
        (x[0] > 0) ^ (x[1] > 0),
        np.any(x > 1),
        (x > -1).all(),
    ],
    lambda t, x: (x > 0).astype(float) + (x == x.min()) + (x != 0),
    lambda t, x: np.sort(x) + np.argsort(x, kind="stable") + 10 * np.argsort(np.argsort(x, kind="stable")),
    lambda t, x: (x[:, None] > x[None, :]).sum(axis=1) + np.cumsum(x) + np.roll(x, 1),
    lambda t, x: np.floor(x) + np.ceil(x) + np.round(x) + np.trunc(x) + x % 1.5 + x // 0.75 + x % -2,
    lambda t, x: np.hypot(x, 1) + np.exp2(x) + np.log10(1 + x**2) + np.logaddexp(x, t) + 2.0**x + (5 + x**2) ** -2,
    lambda t, x: scipy.special.expit(x) + scipy.special.ndtr(x) + scipy.special.erfc(x) + np.arctanh(np.tanh(x) / 2),
    lambda t, x: [
        np.polyval([1, 2, 3], x[0]),
        *np.cross(x, A[0]),
        *np.einsum("ij,j", A, x),
        *np.diff(x),
        x[np.argmax(x)],
    ],
    lambda t, x: np.full_like(x, 2) * np.ones_like(x) * np.eye(3) * x[0],
    lambda t, x: np.sqrt(x[0]) if x[0] > 0 else np.log(1 - x[0]),
    lambda t, x: np.where(x > 0, np.log(x), 0),
]


@pytest.mark.parametrize("function", SPELLINGS, ids=lambda function: f"line {function.__code__.co_firstlineno}")
def test_spellings_mean_what_they_do_in_numpy(function):
    with np.errstate(all="ignore"):
        expected = np.array([function(0.25, point) for point in POINTS], float)
    np.testing.assert_allclose(values_of(function, POINTS, expected.shape[1:]), expected, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: -2 * np.sign(x),
        lambda t, x: -2 * np.sign(x[0]),
        lambda t, x: [-2 if x > 0 else 2],
        lambda t, x: [np.where(x > 0, -2, 2)],
        lambda t, x: 2 - 4 * float(x > 0),
        lambda t, x: np.dot([1, int(x > 0)], [2, -4]) + 0 * np.max([x, 0]),
    ],
)
@pytest.mark.parametrize("diffusion", [1, [1], [[1]], lambda t, x: 1 + 0 * x, lambda t, x: [[1 + 0 * x, 0]]])
def test_with_one_dimension_x_and_its_entry_both_work(drift, diffusion):
    expected = emsde.simulate(
        emsde.Model(lambda t, x: [-2 * np.sign(x[0])], np.eye(1)), 0.1, 1, steps=8, paths=5, seed=1
    )
    np.testing.assert_array_equal(
        emsde.simulate(emsde.Model(drift, diffusion), 0.1, 1, steps=8, paths=5, seed=1).final, expected.final
    )


def test_arrays_of_floats_in_a_function_and_its_helpers():
    model = emsde.Model(lambda t, x: into_zeros(t, x).ravel(), 0, dim=4)
    x = np.array([0.1, 0.2, 0.3, 0.4])
    np.testing.assert_allclose(emsde.simulate(model, x, (2, 3), steps=1).final[0], x + into_zeros(2, x).ravel())


def test_parameters_go_by_name_and_never_trace_again():
    calls = []

    def drift(t, x, b, a, unused=100):
        if not isinstance(t, float):
            calls.append(t)
        return a - b + unused

    model = emsde.Model(drift, lambda t, x, **named: named["s"], params={"a": 5, "b": 2, "s": 0})
    traced = len(calls)
    assert emsde.simulate(model, 0, 1, steps=1).final == 103
    assert emsde.simulate(model, 0, 1, steps=1, paths=2, params={"a": [1, 2], "b": 0}).final.tolist() == [[101], [102]]
    assert len(calls) == traced


def test_models_are_immutable_and_picklable():
    model = emsde.Model(
        lambda t, x, k: -k * np.sign(x), lambda t, x: np.cos(x), params={"k": 2}, surfaces=[emsde.Hyperplane([1], 0)]
    )
    with pytest.raises(AttributeError, match="immutable"):
        model.dim = 2
    with pytest.raises(TypeError):
        model.params["k"] = 1
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert twin.surfaces == model.surfaces
        assert emsde.simulate(twin, 1, 1, steps=9, seed=1).final == emsde.simulate(model, 1, 1, steps=9, seed=1).final


def test_a_model_keeps_the_arrays_as_they_were():
    matrix = np.eye(2)
    model = emsde.Model(lambda t, x: matrix @ x, 0, dim=2)
    matrix[:] = 0
    with pytest.warns(UserWarning, match="`matrix` has changed.*params"):
        assert emsde.simulate(model, 1, 1, steps=1).final.tolist() == [[2, 2]]


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((0, [1, 2], 2), ValueError, r"ambiguous.*np\.diag\(v\).*one column"),
        ((0, lambda t, x: x, 2), ValueError, "ambiguous"),
        ((0, np.eye(3), 2), ValueError, r"diffusion has shape \(3, 3\).*\(2, m\)"),
        (([1, 2, 3], 1, 2), ValueError, r"drift has shape \(3,\).*dim=2"),
        ((lambda t, x: -x[0], 1, 2), ValueError, "one number for each coordinate"),
        ((lambda t, x: [1, 2] if x[0] > 0 else [1, 2, 3], 1, 2), ValueError, "drift has shape"),
        ((lambda t, x: None, 1), ValueError, "returns None"),
        ((lambda x: x, 1), TypeError, "lambda t, x"),
        ((lambda y, t: -y, 1), TypeError, "time comes first"),
        ((np.sin, 1), TypeError, "lambda t, x"),
        ((lambda t, x, k: k, 1), ValueError, "'k'.*params="),
        ((np.nan, 1), ValueError, "drift must be finite"),
        (("one", 1), TypeError, "real numbers"),
        ((lambda t, x: 1j * x, 1), TypeError, "real numbers"),
        ((0, 1, 0), ValueError, "dim must be at least 1"),
        ((0, 1, 10**9), ValueError, "beyond the limit"),
        ((0, 1, 1.5), TypeError, "dim must be an integer"),
    ],
)
def test_bad_models_name_the_cause(arguments, error, words):
    with pytest.raises(error, match=words):
        emsde.Model(*arguments)


def test_bad_parameters_and_surfaces_name_the_cause():
    with pytest.raises(ValueError, match=r"params\['k'\] must be .* nan at \(1,\)"):
        emsde.Model(0, 1, params={"k": [1, np.nan]})
    with pytest.raises(ValueError, match="dimension 2"):
        emsde.Model(0, 1, surfaces=[emsde.Sphere([0, 0], 1)])
    with pytest.raises(TypeError, match="surfaces must hold Hyperplane"):
        emsde.Model(0, 1, surfaces=[0.5])


def test_an_except_in_the_users_code_cannot_hide_an_obstacle():
    def drift(t, x):
        try:
            return math.log(x[0])
        except Exception:
            return 0.0

    with pytest.warns(UserWarning, match="cannot be traced"):
        model = emsde.Model(drift, 0)
    assert emsde.simulate(model, [math.e, -1], 1, steps=1, paths=2).final.tolist() == [[math.e + 1], [-1]]
