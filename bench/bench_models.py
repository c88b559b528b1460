"""Models as people write them: large systems, long tables and functions of the time."""

import math

import numpy as np
import pytest

import emsde

WEIGHTS = np.random.default_rng(0).random((500, 500)) / 500


def all_pairs(t, x):
    return 1 + (WEIGHTS * np.sin(x - x[:, None])).sum(axis=1)


def by_products(t, x):
    return 1 + np.cos(x) * (WEIGHTS @ np.sin(x)) - np.sin(x) * (WEIGHTS @ np.cos(x))


def field(t, x):
    return np.roll(x, 1, axis=0) + np.roll(x, -1, axis=0) - 2 * x - np.sign(x)


def numpy_loop(drift, dim, steps, paths, look=lambda x: None):
    """All paths at once, on the last axis."""
    generator, h = np.random.default_rng(1), 1 / steps
    x = np.zeros(dim if paths == 1 else (dim, paths))
    for k in range(steps):
        x = x + h * drift(k * h, x) + math.sqrt(h) * generator.standard_normal(x.shape)
        look(x)
    return x


@pytest.mark.parametrize(
    ("name", "drift", "dim", "steps", "paths"),
    [
        ("500 oscillators, all pairs", all_pairs, 500, 100, 1),
        ("500 oscillators, matrix products", by_products, 500, 1000, 1),
        ("500 oscillators, matrix products", by_products, 500, 200, 100),
        ("4,096-point field", field, 4096, 1000, 1),
        ("4,096-point field", field, 4096, 200, 32),
        ("100,000-point field", field, 100_000, 100, 1),
    ],
)
def bench_large_systems(name, drift, dim, steps, paths, race, report):
    def ours():
        return emsde.simulate(emsde.Model(drift, 1.0, dim), 0, 1, steps=steps, paths=paths, seed=1, threads=1)

    best = race(rounds=3, ours=ours, loop=lambda: numpy_loop(drift, dim, steps, paths))
    report(f"{name}, {paths} x {steps} steps", f"{best['ours'] / best['loop']:.2f} of a NumPy loop's time", "<= 2")


@pytest.mark.parametrize(
    ("name", "options", "look"),
    [
        ("a stop on the mean", {"stop": lambda t, x: x.mean() >= 1}, lambda x: x.mean(axis=0) >= 1),
        ("a stop on the largest", {"stop": lambda t, x: np.abs(x).max() >= 6}, lambda x: np.abs(x).max(axis=0) >= 6),
        ("an integral", {"integrals": {"mean": lambda t, x: x.mean()}}, lambda x: x.mean(axis=0)),
        ("ten saves", {"save_at": np.linspace(0.0333, 1, 10)}, lambda x: None),
    ],
)
def bench_large_systems_with_more(name, options, look, race, report):
    """The loop tests its stop only at grid times."""

    def ours():
        return emsde.simulate(emsde.Model(field, 1.0, 4096), 0, 1, steps=1000, paths=16, seed=1, threads=1, **options)

    best = race(rounds=2, ours=ours, loop=lambda: numpy_loop(field, 4096, 1000, 16, look))
    report(f"4,096-point field, 16 x 1000 steps, {name}", f"{best['ours'] / best['loop']:.2f} of the loop's", "<= 2")


def bench_long_table(benchmark, report):
    edges, values = np.arange(1, 10**6) / 10**6, np.sin(np.arange(1e6) / 1e5)

    def first_result():
        model = emsde.Model(lambda t, x: values[np.searchsorted(edges, t)] - x, 1.0)
        emsde.simulate(model, 0, 1, steps=100, seed=1)

    benchmark.pedantic(first_result, rounds=3)
    report("10^6 values and edges in time, to a first result", f"{benchmark.stats['max']:.2f} s", "< 1")


def bench_function_of_the_time(race, report):
    def drift(t, x):
        return math.gamma(1 + t) - x

    models = {"steps": emsde.Model(drift, 1.0), "paths": emsde.Model(emsde.BlackBox(drift, batched=False), 1.0)}
    options = {"steps": 16, "paths": 8192, "threads": 1}
    best = race(3, **{name: lambda m=model: emsde.simulate(m, 0, 1, **options) for name, model in models.items()})
    report("a call once a step, over one for each path", f"{best['paths'] / best['steps']:.0f} times the speed", "300")
