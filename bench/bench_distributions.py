"""Curves, densities and rare chances on one core: what they cost, and how near they come to the exact answers."""

import itertools

import numba_peers
import numpy as np
import pyddm
import pytest
from scipy.special import ndtr

import emsde

BANG_BANG, DRIFTING = emsde.Model(lambda t, x: -2 * np.sign(x), 1.0), emsde.Model(1, 1)
POINTS, SEEDS = np.linspace(-1.5, 1.5, 101), range(8)


def is_ruined(t, x):
    return x[0] <= 0


@pytest.mark.parametrize(
    ("name", "start", "options"),
    [
        ("bang-bang, 512 steps", (BANG_BANG, 0.3, 1), {"steps": 512, "paths": 2**15}),
        ("ruin, 512 steps", (DRIFTING, 0.5, 1), {"stop": is_ruined, "steps": 512, "paths": 2**15}),
        ("bang-bang, tol", (BANG_BANG, 0.3, 1), {"tol": 2e-4}),
        ("ruin, tol", (DRIFTING, 0.5, 1), {"stop": is_ruined, "tol": 5e-4}),
        ("bang-bang with ruin to T = 20, tol", (BANG_BANG, 3, 20), {"stop": lambda t, x: x <= -1.5, "tol": 3e-3}),
    ],
)
def bench_fifty_times(name, start, options, race, report):
    def run(times):
        return lambda: emsde.expectation(*start, payoff=lambda t, x: x[0], save_at=times, seed=1, threads=1, **options)

    best = race(rounds=3, one=run(None), fifty=run(np.linspace(0, start[2], 51)[1:]))
    report(f"fifty times over one ({best['one']:.2f} s): {name}", f"{best['fifty'] / best['one']:.1f}", "<= 2")


@pytest.mark.parametrize(
    ("name", "start", "exact"),
    [
        ("ruin", (DRIFTING, 10, 20, is_ruined), 2.0449e-9),
        ("the double well", (emsde.Model(lambda t, x: x - x**3, 0.18), -1, 10, lambda t, x: x >= 1), 1.522e-7),
    ],
)
def bench_rare_chances(name, start, exact, race, report):
    chances = []

    def ours():
        chances[:] = [emsde.hitting_probability(*start, rtol=0.1, seed=seed, threads=1) for seed in SEEDS]

    seconds = race(rounds=1, ours=ours)["ours"] / len(SEEDS)
    error = np.sqrt(np.mean([(one.mean / exact - 1) ** 2 for one in chances]))
    assert all(one.converged for one in chances)
    report(f"{name} at {exact:.1e}, to 10%", f"{seconds:.1f} s, with an error of {error:.1%}", "< 20 s")


def bang_bang_density(y):
    peak = np.exp(2 * (0.3 - abs(y)) - 2 - (y - 0.3) ** 2 / 2) / np.sqrt(2 * np.pi)
    return peak + 2 * np.exp(-4 * abs(y)) * ndtr(1.7 - abs(y))


def best_histogram(points, allowed):
    """The steps and paths with the least product, given the exact answer. Euler's law comes from its transitions."""
    grid, dx = np.arange(-4000, 4001) / 1000, 0.001
    plans = []
    for steps in 2 ** np.arange(8, 17):
        h, mass = 1 / steps, 1.0 * np.isclose(grid, 0.3)
        kernels = [np.exp(-((grid[np.abs(grid) < 7 * h**0.5] + push * h) ** 2) / (2 * h)) for push in (2, -2)]
        for _ in range(steps):
            sides = mass * (np.sign(grid) + 1) / 2, mass * (1 - np.sign(grid)) / 2
            mass = sum(np.convolve(side, k / k.sum(), "same") for side, k in zip(sides, kernels, strict=True))
        for cells in range(1, 40, 2):
            heights = np.interp(points, grid, np.convolve(mass, np.ones(cells), "same")) / (cells * dx)
            room = allowed**2 - (heights - bang_bang_density(points)) ** 2
            if room.min() > 0:
                plans.append((steps, (heights / (cells * dx) / room).max()))
        if plans and min(plans, key=np.prod)[0] < steps:
            break
    return min(plans, key=np.prod)


@pytest.mark.parametrize("nearest", [0, 0.05])
def bench_density(nearest, race, report):
    """Each side has a root-mean-square error within 1% of the peak at every point that is this far from the kink."""
    points, allowed, random = POINTS[np.abs(POINTS) >= nearest], bang_bang_density(0) / 100, np.random.default_rng(0)
    exact, (steps, paths) = bang_bang_density(points), best_histogram(points, allowed)

    def density(seed=1, **method):
        return emsde.distribution(BANG_BANG, 0.3, 1, at=points, seed=seed, threads=1, **method).pdf.mean

    def is_enough(method):
        errors = [density(seed, **method) - exact for seed in SEEDS]
        return np.sqrt(np.mean(np.square(errors), axis=0)).max() <= allowed

    sizes = sorted(itertools.product(2 ** np.arange(4, 9), 2 ** np.arange(11, 18)), key=np.prod)
    given = next(filter(is_enough, ({"steps": int(n), "paths": int(m), "noise": "sobol"} for n, m in sizes)))
    tolerance = next(filter(is_enough, ({"tol": 10 ** (-k / 4)} for k in range(8, 16))))
    best = race(
        rounds=3,
        given=lambda: density(**given),
        tolerance=lambda: density(**tolerance),
        peer=lambda: numba_peers.bang_bang(random, steps, 2**26 // steps),
    )
    for name, method in ("given", given), ("tolerance", tolerance):
        ratio = best["peer"] * steps * paths / 2**26 / best[name]
        figure = f"{ratio:,.0f} ({best[name]:.3f} s; the peer takes {steps} x {paths:.2g})"
        report(f"density from {nearest}, {list(method.values())}: speed over a histogram, extrapolated", figure, 20)


def exit_density(t):
    """Of dX = dt + dW from 0, at 1 before -1, by the method of images."""
    images = 1 + 4 * np.arange(-20, 21)[:, None]
    return np.exp(1 - t / 2) * (images * np.exp(-(images**2) / (2 * t))).sum(axis=0) / np.sqrt(2 * np.pi * t**3)


@pytest.mark.parametrize("leak", [0, 1])
def bench_first_passage(leak, race, report):
    """PyDDM has a formula for no leak, and otherwise solves the forward equation. Its finest run is then the truth."""
    times, model = np.arange(1, 61) * 0.05, emsde.Model(lambda t, x: 1 - leak * x, 1)
    exits = [lambda t, x: x >= 1, lambda t, x: x <= -1]

    def peer(size):
        solved = pyddm.gddm((lambda x: 1 - x) if leak else 1, mixture_coef=0, dx=size, dt=size, T_dur=3).solve()
        return np.interp(times, solved.t_domain, solved.pdf("correct"))

    def ours():
        return emsde.distribution(model, 0, 3, lambda t, x: t, exits[0], times, stop=exits, seed=1, threads=1).pdf.mean

    exact = 2 * peer(0.0005) - peer(0.001) if leak else exit_density(times)
    best = race(rounds=3, ours=ours, peer=lambda: peer(0.005))
    errors = {"ours": ours() - exact, "peer": peer(0.005) - exact}
    figure = "; ".join(f"{best[side]:.3f} s, {np.abs(errors[side]).max():.1e}" for side in best)
    report(f"first passage, leak {leak}: time and largest error of emsde; of PyDDM", figure)
