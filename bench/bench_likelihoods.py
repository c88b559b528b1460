"""Likelihoods: their time on one core, and their truth over many series. The checks of truth can fail."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import repeat

import numpy as np
import particles
import pytest
from particles import distributions, state_space_models
from scipy import optimize, stats
from scipy.special import log_ndtr

import emsde

GAP, BLUR, FIRST_SEED = 0.5, 0.5, 70_000
REVERTING = emsde.Model(lambda t, x: -x, 1)
SQUARE_ROOT = emsde.Model(lambda t, x: 1 - x, lambda t, x: np.sqrt(x))
BANG_BANG = emsde.Model(
    lambda t, x, below, above, b: np.where(x < b, below, above), 1, params={"below": 2.0, "above": -2.0, "b": 0.0}
)
KEPT = np.exp(-GAP)
VARIANCE, SCALE = (1 - KEPT**2) / 2, 4 / (1 - KEPT)


def times_of(data):
    return GAP * np.arange(len(data))


def series_of(model, seed, count=200, params=None):
    times = GAP * np.arange(count + 1)
    method = {"steps": 64 * count, "scheme": emsde.Bridged(), "seed": seed, "params": params}
    return emsde.simulate(model, 0.5, times[-1], save_at=times, **method).x[0, :, 0]


def bang_bang(x, y):
    peak = 2 * (abs(x) - abs(y)) - 2 * GAP + stats.norm.logpdf(y, x, GAP**0.5)
    return np.logaddexp(peak, np.log(2) - 4 * abs(y) + log_ndtr((2 * GAP - abs(x) - abs(y)) / GAP**0.5))


# Each model with the logarithm of its exact transition density.
WHOLE_STATES = {
    "Ornstein-Uhlenbeck": (REVERTING, lambda x, y: stats.norm.logpdf(y, KEPT * x, VARIANCE**0.5)),
    "square root": (SQUARE_ROOT, lambda x, y: np.log(SCALE) + stats.ncx2.logpdf(SCALE * y, 4, SCALE * KEPT * x)),
    "bang-bang": (BANG_BANG, bang_bang),
}


def blurred(t, x, y):
    return -(((y[0] - x[0]) / BLUR) ** 2) / 2 - np.log(BLUR * np.sqrt(2 * np.pi))


def blurred_series_of(model, seed):
    return series_of(model, seed) + np.random.default_rng(seed).normal(0, BLUR, 201)


def kalman(data):
    mean, variance, total = 0.5, 0, 0
    for y in data:
        total += stats.norm.logpdf(y, mean, np.sqrt(variance + BLUR**2))
        gain = variance / (variance + BLUR**2)
        mean, variance = KEPT * (mean + gain * (y - mean)), KEPT**2 * (1 - gain) * variance + VARIANCE
    return total


@pytest.mark.parametrize("name", WHOLE_STATES)
def bench_whole_state(name, race, report):
    model, seeds = WHOLE_STATES[name][0], iter(range(1000))

    def calls(count, **method):
        series = [series_of(model, seed, count) for seed in range(4)]
        return lambda: [
            emsde.log_likelihood(model, times_of(y), y, seed=next(seeds), threads=1, **method) for y in series
        ]

    given = {"steps": 8, "paths": 1024}
    best = race(rounds=3, tolerance=calls(200, tol=0.1), short=calls(1000, **given), long=calls(10_000, **given))
    report(f"{name}: 200 observations to 0.1, mean of four series", f"{best['tolerance'] / 4:.2f} s", "< 1 s")
    report("    ten times the observations, at given steps and paths", f"{best['long'] / best['short']:.1f}", "10")


def eulers_steps(x, steps, random):
    h = GAP / steps
    for _ in range(steps):
        x = x - 2 * h * np.sign(x) + np.sqrt(h) * random.standard_normal(x.shape)
    return x


def numpy_filter(data, steps, size, random):
    x, total = np.full(size, 0.5), 0
    for k, y in enumerate(data):
        x = eulers_steps(x, steps, random) if k else x
        logs = blurred(0, [x], [y])
        reached = np.cumsum(np.exp(logs - logs.max()))
        total += logs.max() + np.log(reached[-1] / size)
        x = x[np.searchsorted(reached, (random.random() + np.arange(size)) * (reached[-1] / size))]
    return total


def particles_filter(data, steps, size, random):
    class Bootstrap(state_space_models.Bootstrap):
        def M(self, t, xp):
            return eulers_steps(xp, steps, random)

    class Blurred(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Dirac(0.5)

        def PY(self, t, xp, x):
            return distributions.Normal(x, BLUR)

    run = particles.SMC(fk=Bootstrap(ssm=Blurred(), data=data), N=size, resampling="systematic", ESSrmin=1)
    run.run()
    return run.logLt


@pytest.mark.parametrize(("steps", "size"), [(8, 1000), (8, 10_000), (32, 10_000), (8, 100_000)])
def bench_filter(steps, size, race, report):
    """All take Euler's steps on the bang-bang model, and resample at each observation."""
    data, random = blurred_series_of(BANG_BANG, 1), np.random.default_rng(1)
    ours = partial(
        emsde.log_likelihood,
        BANG_BANG,
        times_of(data),
        data,
        observe=blurred,
        x0=0.5,
        steps=steps,
        paths=size,
        seed=1,
        threads=1,
    )
    peers = {"NumPy": numpy_filter, "particles": particles_filter}
    peers = {name: partial(peer, data, steps, size, random) for name, peer in peers.items()}
    euler = ours(scheme=emsde.Euler())
    assert all(abs(peer() - euler.mean) < 8 * euler.stderr for peer in peers.values())
    best = race(rounds=3, ours=partial(ours, scheme=emsde.Euler()), default=ours, **peers)
    for name, label, target in ("ours", "Euler", 3), ("default", "the default steps", ""):
        figure = f"{best['NumPy'] / best[name]:.1f}; {best['particles'] / best[name]:.1f} ({best[name]:.3f} s)"
        report(f"filter of {size:,} x {steps}, {label}: speed over NumPy; particles", figure, target)
    if size == 100_000:
        fine = ours(steps=128).mean
        report("    bias: Euler; the default steps", f"{euler.mean - fine:.2f}; {ours().mean - fine:.2f}")


def judged(name, seed):
    """The error in units of the tolerance, whether the interval covers the truth, and whether the call converged."""
    if name == "Kalman":
        data, tol, exact = blurred_series_of(REVERTING, seed), 0.5, kalman
        model, method = REVERTING, {"observe": blurred, "x0": 0.5}
    else:
        (model, density), tol, method = WHOLE_STATES[name], 0.1, {}
        data, exact = series_of(model, seed), lambda y: density(y[:-1], y[1:]).sum()
    found = emsde.log_likelihood(model, times_of(data), data, tol, seed=seed, threads=1, **method)
    truth = exact(data)
    low, high = found.interval()
    return (found.mean - truth) / tol, low <= truth <= high, found.converged


def over_series(benchmark, function, *arguments):
    def run_all():
        with ProcessPoolExecutor() as pool:
            return np.array(list(pool.map(function, *map(repeat, arguments), range(FIRST_SEED, FIRST_SEED + 100))))

    return benchmark.pedantic(run_all, rounds=1)


@pytest.mark.usefixtures("all_cores")
@pytest.mark.parametrize("name", [*WHOLE_STATES, "Kalman"])
def bench_agreement(name, benchmark, report):
    errors, covered, converged = over_series(benchmark, judged, name).T
    errors = errors[converged == 1]
    size = np.sqrt(np.mean(errors**2))
    report(f"{name}, 100 series: converged; covered", f"{converged.sum():.0f}; {covered.sum():.0f}", ">= 95; >= 90")
    report(
        "    error over tol: mean; root mean square; largest",
        f"{errors.mean():.2f}; {size:.2f}; {abs(errors).max():.1f}",
        "0; <= 1",
    )
    assert converged.sum() >= 95 and covered.sum() >= 90 and size <= 1.15


TRUTH = {"below": 1.0, "above": -2.0, "b": 0.3}


def fitted(seed):
    data = series_of(BANG_BANG, seed, 400, TRUTH)

    def loss(values):
        params = dict(zip(TRUTH, values, strict=True))
        method = {"steps": 8, "paths": 64, "seed": seed, "threads": 1}
        found = emsde.log_likelihood(BANG_BANG, times_of(data), data, params=params, wrt=list(params), **method)
        return -found.mean, -np.array(list(found.gradient.values()))

    bounds = [(0, 4), (-4, 0), (-1, 1)]
    return optimize.minimize(loss, [1.5, -1.5, np.median(data)], jac=True, bounds=bounds, options={"ftol": 1e-7}).x


@pytest.mark.usefixtures("all_cores")
def bench_fits(benchmark, report):
    """Maximum likelihood has a bias of its own, of the order of one over the length of the series."""
    for (name, truth), fits in zip(TRUTH.items(), over_series(benchmark, fitted).T, strict=True):
        report(f"fits of {name} = {truth} on 100 series: mean; deviation", f"{fits.mean():.3f}; {fits.std():.3f}")
        assert abs(fits.mean() - truth) < {"below": 0.05, "above": 0.08, "b": 0.02}[name]
