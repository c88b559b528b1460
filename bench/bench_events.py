"""Events, walls and a user's scheme, against hand-written Numba and against the built-in scheme."""

import numba_peers
import numpy as np
import pytest
from bench_euler import PATHS, STEPS, assert_same_law, example_runner, runner

import emsde
from emsde import Event, Model

pytestmark = pytest.mark.usefixtures("compiled")


def merton():
    jump = Event(lambda t, x, rng: x * rng.lognormal(-0.1, 0.15), rate=1)
    return runner(Model(lambda t, x: 0.135 * x, lambda t, x: 0.2 * x), 1, events={"jump": jump})


def neuron():
    spike = Event(lambda t, x: 0, when=lambda t, x: x >= 1)
    return runner(Model(lambda t, x: 6 - 4 * x, 1), 0, events={"spike": spike})


def reflected():
    return runner(Model(lambda t, x: -x, 1), 0, reflect=lambda t, x: x <= 0)


@pytest.mark.parametrize("case", [merton, neuron, reflected])
def bench_against_numba(case, race, report):
    ours, loop = case(), getattr(numba_peers, case.__name__)

    def theirs():
        return loop(np.random.default_rng(0), STEPS, PATHS)

    assert_same_law(ours(), theirs())
    best = race(rounds=15, emsde=ours, numba=theirs)
    figure = f"{best['numba'] / best['emsde']:.2f} ({best['numba'] * 1e9 / STEPS / PATHS:.1f} ns)"
    report(f"{case.__name__}: speed over Numba", figure, 2)


class OwnEuler(emsde.Scheme):
    def step(self, sde, t, x, h, dw):
        return x + sde.drift(t, x) * h + sde.diffusion(t, x) @ dw


def bench_a_users_scheme(race, report):
    best = race(own=example_runner("dividends", scheme=OwnEuler()), built_in=example_runner("dividends"))
    report("Euler written by a user: time over the built-in one", f"{best['own'] / best['built_in']:.2f}", 1)
