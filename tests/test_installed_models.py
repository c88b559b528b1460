"""Models that pip has installed, and the watch on the outside values that a function names."""

import dis
import importlib
import sys
import textwrap
from types import SimpleNamespace

import numpy as np
import pytest

from emsde import Bridged, Event, Model, simulate
from emsde._tracing import bytecode

pytestmark = pytest.mark.once

PACKAGES = {
    "pendulums/__init__.py": "",
    "pendulums/forces.py": """
        import math
        GRAVITY = 2.0
        def pull(angle):
            assert angle < 2
            return GRAVITY * math.sin(angle)
    """,
    "pendulums/models.py": """
        import math
        from pendulums import forces
        def drift(t, x):
            return forces.pull(x[0])
        class Pendulum:
            length = 1.0
            def __call__(self, t, x):
                return forces.pull(x[0]) / self.length
            def drift(self, t, x):
                return self(t, x)
        def kick(t, x, rng):
            return x + math.exp(0 * rng.normal())
    """,
    "curves.py": """
        import math
        lookups = 0
        def discount(t):
            global lookups
            if type(t) not in (float, int):
                raise TypeError("a float is needed")
            lookups += 1
            return math.exp(-t) if lookups else 0
    """,
}


@pytest.fixture
def installed(tmp_path, monkeypatch):
    for name, code in PACKAGES.items():
        (file := tmp_path / "site-packages" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(code))
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    yield importlib.import_module
    for name in [name for name in sys.modules if name.startswith(("pendulums", "curves"))]:
        del sys.modules[name]


@pytest.mark.parametrize(
    "drift_of",
    [
        lambda models: models.drift,
        lambda models: models.Pendulum(),
        lambda models: models.Pendulum().drift,
        lambda models: lambda t, x: models.drift(t, x),
        lambda models: lambda t, x, pendulum=models.Pendulum(): pendulum.drift(t, x),  # noqa: B008
    ],
)
def test_an_installed_model_is_traced_guarded_and_watched(installed, drift_of):
    model = Model(drift_of(installed("pendulums.models")), 0)
    with pytest.warns(RuntimeWarning, match="1 of 2 paths.*assert angle < 2"):
        assert simulate(model, [[1], [3]], 1, steps=1).final[0] == pytest.approx(1 + 2 * np.sin(1))
    # Only a trace has the derivatives that this scheme needs.
    assert not simulate(model, 0.1, 0.1, steps=2, scheme=Bridged()).failed.any()
    installed("pendulums.forces").GRAVITY = 3.0
    with pytest.warns(UserWarning, match="GRAVITY` has changed"):
        simulate(model, 1, 1, steps=1)


def test_an_installed_map_draws(installed):
    kick = Event(installed("pendulums.models").kick, at=[0.5])
    assert simulate(Model(0, 0), 0, 1, steps=2, events={"kick": kick}).final == 1


def test_another_library_keeps_its_own_checks_and_state(installed):
    curves = installed("curves")
    run = simulate(Model(lambda t, x: curves.discount(t), 0), 0, 2, steps=2)
    assert run.final == pytest.approx(1 + np.exp(-1))


def defined(code, **scope):
    exec(textwrap.dedent(code), scope)
    return scope


@pytest.mark.parametrize("dim", [2, 100])
def test_arguments_locals_and_attributes_are_not_globals(dim):
    code = """
        def drift(t, x):
            y = x - x.mean()
            return -own.rate * y
    """
    scope = defined(code, own=SimpleNamespace(rate=1), **dict.fromkeys(["t", "x", "y", "rate", "mean"], 0.0))
    model = Model(scope["drift"], 0, dim=dim)
    scope.update(dict.fromkeys(["t", "x", "y", "rate", "mean"], 1.0))
    assert (simulate(model, 1, 1, steps=1).final == 1).all()


@pytest.mark.parametrize(
    "body",
    [
        "y = x; return rate * y",
        "return sum(rate[0] * u for u in x)",
        "return [-rate for rate in x][0] * rate",
        "rate = 2 * rate; return rate * x",
        "out = [0, 0]; out[int(rate[0])] = x[0]; return out[1]",
    ],
)
def test_a_change_is_seen_however_the_value_is_read(body):
    rate = np.ones(1)
    model = Model(defined(f"def drift(t, x, rate=given): {body}", given=rate)["drift"], 0)
    rate[0] = 0
    with pytest.warns(UserWarning, match="`rate` has changed"):
        simulate(model, 1, 1, steps=1)


@pytest.mark.parametrize(
    "update",
    ["calls[:] += 1", "calls[0] += 1", "calls[0:1] = calls + 1", "log.append(1)", "own.n += 1", "global n; n += 1"],
)
def test_a_count_of_calls_is_no_state_until_it_is_used(update):
    values = {"calls": np.zeros(1), "log": [], "own": SimpleNamespace(n=0), "n": 0}
    counting = defined(f"def drift(t, x):\n {update}\n return -x", **values)["drift"]
    assert simulate(Model(counting, 0), 1, 1, steps=1).final == 0
    using = defined(f"def drift(t, x):\n {update}\n return x * (calls[0] + len(log) + own.n + n < 1e9)", **values)
    with pytest.raises(ValueError, match="keeps state"):
        Model(using["drift"], 0)


@pytest.mark.parametrize("drift", ["lambda t, x: force(x, own)", "Child()"])
def test_a_change_is_seen_in_a_helper_and_in_a_base_class(drift):
    code = f"""
        def force(x, given):
            return given.rate * x
        class Base:
            def __call__(self, t, x):
                return own.rate * x
        class Child(Base):
            def __call__(self, t, x):
                return super().__call__(t, x)
        drift = {drift}
    """
    scope = defined(code, own=SimpleNamespace(rate=1), __name__="__main__")
    model, scope["own"].rate = Model(scope["drift"], 0), 2
    with pytest.warns(UserWarning, match="`own.rate` has changed"):
        simulate(model, 1, 1, steps=1)


def test_bytecode_that_is_not_understood_raises_no_false_alarm(monkeypatch):
    read = dis.get_instructions
    monkeypatch.setattr(
        dis, "get_instructions", lambda code: [i._replace(opname=i.opname.replace("STORE", "PUT")) for i in read(code)]
    )
    monkeypatch.setattr(bytecode, "_is_understood", bytecode._is_understood.__wrapped__)
    drift = defined("def drift(t, x):\n count[0] += 7\n return -x", count=[0])["drift"]
    assert simulate(Model(drift, 0), 1, 1, steps=1).final == 0


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from 3.14 on")
def test_an_annotation_that_only_a_type_checker_knows():
    scope = defined("def drift(t: Time, x: State) -> State: return -x\ndef kick(t: Time, x, rng: Rng): return x + 1")
    run = simulate(Model(scope["drift"], 0), 0, 1, steps=1, events={"kick": Event(scope["kick"], at=[1])})
    assert run.final == 1
