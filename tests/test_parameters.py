"""Parameters of every kind, and the warnings about values that do not reach the model."""

import dataclasses
import enum
import math
import pickle
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from reference import plain_loop

import emsde
from emsde import BlackBox, Euler, Model, Transformed, expectation, simulate

pytestmark = pytest.mark.once
X0 = np.array([0.5, -1.0])


def final(model, **options):
    return simulate(model, X0, 1, steps=4, **options).final


class Kind(enum.Enum):
    SOFT, HARD = 1, 2


CASES = {
    "matrix": (lambda t, x, p: p @ x, -np.eye(2), [[0, 1], [-1, 0.5]]),
    "list": (lambda t, x, p: p[0] * x + p[1], [1.0, 2.0], (3, 4)),
    "count": (lambda t, x, p: sum(np.sin(k * x) for k in range(p)), 3, 5),
    "index": (lambda t, x, p: [x[p], 1], 0, 1),
    "indices": (lambda t, x, p: x[p], [0, 1], [1, 1]),
    "power": (lambda t, x, p: x**p, 2, 3),
    "whole number that becomes a fraction": (lambda t, x, p: -p * x, 2, 0.5),
    "flag": (lambda t, x, p: -x if p is True else x, True, False),
    "flag in an array": (lambda t, x, p: np.where(p & (x > 0), -1, 1), np.True_, False),
    "mask": (lambda t, x, p: x * x[p].sum(), [True, False], [True, True]),
    "string": (lambda t, x, p: {"sin": np.sin, "cos": np.cos}[p](x), "sin", "cos"),
    "enum": (lambda t, x, p: np.sign(x) if p is Kind.HARD else x, Kind.SOFT, Kind.HARD),
    "function": (lambda t, x, p: [p(x[0]), 1], math.sin, math.cos),
    "none": (lambda t, x, p: -x if p is None else np.minimum(x, p), None, 0.1),
    "infinity": (lambda t, x, p: np.minimum(x, p), np.inf, 0.1),
    "object": (lambda t, x, p: p.k * x, SimpleNamespace(k=1), SimpleNamespace(k=-2)),
    "dict": (lambda t, x, p: p["k"] * x, {"k": 1}, {"k": -2}),
    "series": (lambda t, x, p: p["k"] * x, pd.Series({"k": 1.0}), pd.Series({"k": -2.0})),
    "short table": (lambda t, x, p: p[int(4 * t)] - x, np.arange(4.0), np.ones(4)),
    "long table": (lambda t, x, p: p[int(4000 * t)] - x, np.arange(4000.0), np.ones(4000)),
    "knots": (lambda t, x, p: np.interp(x, p, [0, 2, 1]), [-2.0, 0.0, 2.0], [-3.0, 1.0, 4.0]),
    "in math": (lambda t, x, p: math.exp(p) * x, 0.5, -1.0),
    "in an untraceable call": (lambda t, x, p: math.gamma(p) * x, 0.5, 3.0),
}


@pytest.mark.parametrize("wrap", [lambda function: function, BlackBox], ids=["traced", "called back"])
@pytest.mark.parametrize(("drift", "default", "other"), CASES.values(), ids=CASES)
def test_a_parameter_and_its_override(drift, default, other, wrap):
    model = Model(wrap(drift), 0, dim=2, params={"p": default})
    for params, value in [(None, default), ({"p": other}, other), (None, default)]:
        given = np.array(value) if isinstance(value, list | tuple) else value
        np.testing.assert_allclose(final(model, params=params)[0], plain_loop(drift, X0, 1, 4, p=given))


@pytest.mark.parametrize("wrap", [lambda function: function, BlackBox], ids=["traced", "called back"])
@pytest.mark.parametrize("name", ["matrix", "list", "power", "count", "flag in an array", "short table", "in math"])
@pytest.mark.filterwarnings("ignore:drift cannot be traced")
def test_a_value_for_each_path(name, wrap):
    drift, *values = CASES[name]
    model, each = Model(wrap(drift), 0, dim=2, params={"p": values[0]}), np.array(values * 9)
    expected = [plain_loop(drift, X0, 1, 4, p=value) for value in each]
    np.testing.assert_allclose(final(model, paths=18, params={"p": each}), expected)


def test_only_a_changed_setting_traces_again():
    traces = []

    def drift(t, x, a, n):
        if not isinstance(t, float):
            traces.append(n)
        return np.linalg.matrix_power(a, n) @ x

    model = Model(drift, 0, dim=2, params={"a": np.eye(2), "n": 1})
    traces.clear()
    final(model, params={"a": 2 * np.eye(2)})
    assert not traces
    final(model, params={"n": 2})
    once = len(traces)
    final(model, params={"n": 2, "a": np.ones((2, 2))})
    assert len(traces) == once > 0


def test_a_setting_can_change_after_pickling():
    model = pickle.loads(pickle.dumps(Model(lambda t, x, n: len(range(n)), 0, dim=2, params={"n": 1})))
    np.testing.assert_allclose(final(model, params={"n": 3})[0], X0 + 3)


@dataclasses.dataclass
class AsClass:
    k: float
    n: int


class AsTuple(NamedTuple):
    k: float
    n: int


@pytest.mark.parametrize("kind", [AsClass, AsTuple, SimpleNamespace, lambda **named: pd.Series(named)])
def test_containers_of_parameters(kind):
    model = Model(lambda t, x, k, n: k + n, 0, dim=2, params=kind(k=0.5, n=1))
    assert dict(model.params) == {"k": 0.5, "n": 1}
    np.testing.assert_allclose(final(model, params=kind(k=2.5, n=2))[0], X0 + 4.5)


def test_an_override_of_the_wrong_shape():
    model = Model(lambda t, x, a: a @ x, 0, dim=2, params={"a": np.eye(2)})
    with pytest.raises(ValueError, match=r"shape \(2,\); it must have shape \(2, 2\).*\(5, 2, 2\)"):
        final(model, paths=5, params={"a": [1, 2]})


def test_settings_reach_check_and_transform():
    model = Model(lambda t, x, on: -np.sign(x) if on else -x, 1, params={"on": True})
    assert emsde.check(model, 0, 1).ok and not emsde.check(model, 0, 1, params={"on": False}).ok


RATE, HOLDER = 1.0, SimpleNamespace(rate=1.0, unread=1.0, table={"rate": 1.0})


def helper(x):
    return -RATE * x


@pytest.mark.parametrize(
    ("drift", "change", "name"),
    [
        (lambda t, x: -RATE * x, lambda patch: patch.setitem(globals(), "RATE", 2.0), "RATE"),
        (lambda t, x: helper(x), lambda patch: patch.setitem(globals(), "RATE", 2.0), "RATE"),
        (lambda t, x: -HOLDER.rate * x, lambda patch: patch.setattr(HOLDER, "rate", 2.0), "HOLDER.rate"),
        (
            lambda t, x: -HOLDER.table["rate"] * x,
            lambda patch: patch.setitem(HOLDER.table, "rate", 2.0),
            "HOLDER.table",
        ),
    ],
)
def test_a_changed_outside_value_is_named(drift, change, name, monkeypatch):
    model = Model(drift, 0, dim=2)
    before = final(model)
    change(monkeypatch)
    with pytest.warns(UserWarning, match=f"`{name}.*has changed since drift.*params"):
        np.testing.assert_array_equal(final(model), before)


def test_changes_that_do_not_matter_are_quiet(monkeypatch):
    calls, rate = [], 1.0

    def drift(t, x):
        calls.append(1)
        return -HOLDER.rate * rate * x

    model = Model(drift, 0, dim=2)
    before = final(model)
    monkeypatch.setattr(HOLDER, "unread", 2.0)
    rate = 1
    np.testing.assert_array_equal(final(model), before)


def test_a_parameter_that_nothing_takes():
    model = Model(0, 1, dim=2, params={"strike": 1})
    with pytest.warns(UserWarning, match="no function takes the parameter 'strike'"):
        final(model)
    expectation(model, X0, 1, steps=1, paths=2, payoff=lambda t, x, strike: x[0] - strike)
    final(model)
    with pytest.warns(UserWarning, match="no function takes the parameter 'strike'"):
        final(model, params={"strike": 2})


@pytest.mark.parametrize("drift", [lambda y, time: 0, lambda x, k: 0, lambda S, K: 0, lambda u, p, t=0: 0])
def test_arguments_in_another_order(drift):
    with pytest.warns(UserWarning, match="gets the time as"):
        Model(drift, 0, params={"k": 1})


def test_the_time_is_never_advised_as_a_parameter():
    with pytest.raises(TypeError, match="time comes first") as raised:
        Model(lambda u, p, t: 0, 0)
    assert "params=" not in str(raised.value)


@pytest.mark.parametrize("drift", [lambda s, y: 0, lambda _, x: 0, lambda time, S: 0, lambda *args: 0, lambda u, x: 0])
def test_other_names_are_quiet(drift):
    assert simulate(Model(drift, 0), 1, 1, steps=1).final == 1


@pytest.mark.parametrize("read", [lambda w, u: np.interp(u, np.arange(50.0), w), lambda w, u: w[int(u)]])
def test_a_long_table_is_read_at_run_time(read):
    traces, tables = [], np.random.default_rng(0).random((3, 50))

    def drift(t, x, w):
        traces.append(1)
        return read(w, x[0])

    model, starts = Model(drift, 0, params={"w": tables[0]}), np.array([[0.5], [20.25], [48.5]])
    simulate(model, starts, 1, steps=1)
    traces.clear()
    for table in tables:
        final = simulate(model, starts, 1, steps=1, params={"w": table}).final
        np.testing.assert_allclose(final - starts, [[read(table, u)] for (u,) in starts])
    assert not traces
    final = simulate(model, starts, 1, steps=1, params={"w": tables}).final
    np.testing.assert_allclose(final - starts, [[read(w, u)] for w, (u,) in zip(tables, starts, strict=True)])


@pytest.mark.parametrize("scheme", [Euler(), Transformed(c=0.05)])
def test_a_long_table_at_a_fixed_place_and_in_time(scheme):
    knots = np.linspace(-4, 4, 40)

    def drift(t, x, w=-2 - knots**2, k=0.3):
        return np.interp(x[0], knots, w) * np.sign(x) + np.interp(k, knots, w) + np.interp(t, knots, w)

    models = Model(drift, 1), Model(drift, 1, params={"w": -2 - knots**2, "k": 0.3})
    np.testing.assert_allclose(
        *[simulate(one, 0.1, 1, steps=32, paths=4, seed=1, scheme=scheme).final for one in models]
    )
