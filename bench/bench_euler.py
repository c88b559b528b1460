"""Euler's speed against what a user would otherwise run. The noise is "fast" unless it is named."""

import array_peers
import numba_peers
import numpy as np
import pytest

import emsde

STEPS, PATHS = 512, 2**14
EXAMPLES = ["step_function", "unit_circle", "dividends"]
pytestmark = pytest.mark.usefixtures("compiled")


def runner(model, x0, steps=STEPS, paths=PATHS, threads=1, **options):
    options = {"steps": steps, "paths": paths, "seed": 1, "threads": threads, **options}
    return lambda noise="fast": emsde.simulate(model, x0, 1, noise=noise, **options).final[:, 0]


def example_runner(name, **options):
    example = getattr(emsde.examples, name)()
    return runner(example.model, example.x0, **options)


def assert_same_law(ours, theirs):
    """A peer that solved another equation would be no peer."""
    for power in (1, 2):
        a, b = ours**power, theirs**power
        assert abs(a.mean() - b.mean()) < 5 * np.sqrt(a.var() / len(a) + b.var() / len(b))


@pytest.mark.parametrize("name", EXAMPLES)
def bench_against_numba(name, race, report):
    ours = example_runner(name)
    loops = {"Numba": getattr(numba_peers, name)}
    if name == "unit_circle":
        loops["Numba with checked division"] = numba_peers.unit_circle_with_checked_division
    peers = {peer: lambda loop=loop: loop(np.random.default_rng(0), STEPS, PATHS) for peer, loop in loops.items()}
    best = race(rounds=15, emsde=ours, philox=lambda: ours("philox"), aes=lambda: ours("aes"), **peers)
    for noise in ("philox", "aes"):
        report(f"{name}: speed over Numba with noise={noise!r}", f"{best['Numba'] / best[noise]:.2f}")
    report(f"{name}: emsde", f"{best['emsde'] * 1e9 / STEPS / PATHS:.2f} ns per path-step")
    for peer, run in peers.items():
        assert_same_law(ours(), run())
        report(
            f"{name}: speed over {peer}",
            f"{best[peer] / best['emsde']:.2f} ({best[peer] * 1e9 / STEPS / PATHS:.1f} ns)",
            3.5,
        )


@pytest.mark.parametrize("peer", ["numpy", "jax", "diffrax"])
@pytest.mark.parametrize("name", EXAMPLES)
def bench_against_arrays(name, peer, race, report):
    ours, theirs = example_runner(name), getattr(array_peers, f"with_{peer}")(name, STEPS, PATHS)
    assert_same_law(ours(), theirs())
    best = race(rounds=3, emsde=ours, peer=theirs)
    figure = f"{best['peer'] / best['emsde']:.1f} ({best['peer'] * 1e9 / STEPS / PATHS:.1f} ns)"
    report(f"{name}: speed over {peer}", figure, 15 if peer == "diffrax" else "")


def heston():
    def diffusion(t, x):
        return np.sqrt(np.maximum(x[1], 0)) * np.array([[1, 0], [-0.3, 0.4]])

    model = emsde.Model(
        lambda t, x: [0.05 - np.maximum(x[1], 0) / 2, 2 * (0.04 - np.maximum(x[1], 0))], diffusion, dim=2
    )
    return model, [0, 0.04], PATHS, ()


def waves():
    model = emsde.Model(lambda t, x: np.exp(-x * x) * np.sin(3 * x) + np.sin(x) - 0.1 * np.exp(0.5 * x) + np.sin(t), 1)
    return model, 0.3, 4096, ()


def ranked():
    model = emsde.Model(lambda t, x: 1 - (x[None, :] < x[:, None]).sum(axis=1) / 24.5, 1, dim=50)
    return model, np.linspace(0, 1, 50), 512, ()


def dense():
    drift, diffusion = np.random.default_rng(0).standard_normal((2, 32, 32)) / 8
    return emsde.Model(lambda t, x: drift @ x, diffusion, dim=32), 1, 1024, (drift, diffusion)


@pytest.mark.parametrize("case", [heston, waves, ranked, dense])
def bench_other_models(case, race, report):
    model, x0, paths, matrices = case()
    ours, loop = runner(model, x0, paths=paths), getattr(numba_peers, case.__name__)

    def theirs():
        return loop(np.random.default_rng(0), STEPS, paths, *matrices)

    assert_same_law(ours(), theirs())
    best = race(emsde=ours, numba=theirs)
    report(
        f"{case.__name__}: speed over Numba",
        f"{best['numba'] / best['emsde']:.2f} ({best['numba'] * 1e9 / STEPS / paths:.1f} ns)",
        {heston: 3.5, ranked: 2.5, dense: 2}.get(case, ""),
    )


@pytest.mark.parametrize("name", ["step_function", "unit_circle"])
def bench_one_long_path(name, race, report):
    steps, random = 10**7, np.random.default_rng(0)
    loop, arguments = (numba_peers.step_function, [1]) if name == "step_function" else (numba_peers.one_circle_path, [])
    best = race(
        rounds=3, emsde=example_runner(name, steps=steps, paths=1), numba=lambda: loop(random, steps, *arguments)
    )
    report(
        f"{name}, one path of 10^7 steps: time over Numba's",
        f"{best['emsde'] / best['numba']:.2f} ({best['emsde'] * 1e9 / steps:.1f} ns)",
        "<= 1",
    )


def bench_saving_every_step(race, report):
    best = race(
        ends=example_runner("unit_circle"),
        saving=example_runner("unit_circle", save_at="steps"),
        filling=lambda: np.ones((PATHS, STEPS + 1, 2)),
    )
    report(
        "saving every step: added time over filling a new array",
        f"{(best['saving'] - best['ends']) / best['filling']:.2f}",
        "near 1",
    )


@pytest.mark.usefixtures("all_cores")
@pytest.mark.parametrize("name", EXAMPLES)
def bench_two_threads(name, race, report):
    best = race(one=example_runner(name, paths=2**17), two=example_runner(name, paths=2**17, threads=2))
    report(f"{name}: speed of two threads over one", f"{best['one'] / best['two']:.2f}", 1.85)


def bench_linear_time(race, report):
    sizes = {"usual": {}, "paths": {"paths": 10 * PATHS}, "steps": {"steps": 10 * STEPS}}
    best = race(rounds=3, **{size: example_runner("unit_circle", **options) for size, options in sizes.items()})
    report(
        "time at ten times the paths, and the steps",
        f"{best['paths'] / best['usual']:.1f} and {best['steps'] / best['usual']:.1f}",
        10,
    )
