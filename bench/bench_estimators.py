"""What studies, stops and multilevel runs cost."""

import warnings

import numba_peers
import numpy as np
import pytest
from known_answers import PROBLEMS

import emsde


@pytest.mark.parametrize("name", ["step_function", "unit_circle", "dividends"])
def bench_convergence_study(name, race, report):
    example = getattr(emsde.examples, name)()
    start, options = (example.model, example.x0, 1), {"paths": 4096, "seed": 1, "threads": 1}

    def study(norm):
        with warnings.catch_warnings(action="ignore"):
            return emsde.strong_error(*start, steps=2 ** np.arange(1, 13), norm=norm, **options)

    best = race(
        finest=lambda: emsde.simulate(*start, steps=2**12, **options),
        final=lambda: study("final"),
        sup=lambda: study("sup"),
    )
    figure = f"{best['final'] / best['finest']:.2f} at the end, {best['sup'] / best['finest']:.2f} in the sup norm"
    report(f"{name}: a study of 12 levels over its finest run", figure, "<= 2.5")


@pytest.mark.parametrize("steps", [1024, 4096])
def bench_dividend_value(steps, race, report):
    threshold, horizon, paths = 0.5706347, 20.0, 2**15
    model = emsde.Model(lambda t, x: 1 - 0.9 * (x >= threshold), 1)

    def ours():
        return emsde.expectation(
            model, 1, horizon, running=lambda t, x: 0.9 * (x >= threshold) * np.exp(-0.5 * t), stop=lambda t, x: x <= 0,
            steps=steps, paths=paths, seed=1, threads=1, noise="fast",
        )  # fmt: skip

    def theirs():
        return numba_peers.dividend_value(np.random.default_rng(0), steps, paths, horizon, threshold)

    assert abs(ours().mean - theirs()) < 7 * ours().stderr + horizon / steps
    best = race(emsde=ours, numba=theirs)
    report(f"dividend value, {steps} steps: speed over Numba", f"{best['numba'] / best['emsde']:.2f}", 2)


@pytest.mark.parametrize(
    ("name", "tol", "steps"), [("dividends with ruin", 0.003, 4096), ("knock-out", 0.05, 16), ("exit time", 0.003, 16)]
)
def bench_multilevel_with_a_stop(name, tol, steps, race, report):
    """`expectation` is told the fewest steps whose bias is below tol / sqrt(2), and the paths for as much noise."""
    start, options, *_ = PROBLEMS[name]
    options = options | {"seed": 1, "threads": 1}
    paths = int(2 * 4000 * emsde.expectation(*start, steps=steps, paths=4000, **options).stderr ** 2 / tol**2)
    best = race(
        rounds=1,
        multilevel=lambda: emsde.multilevel(*start, tol=tol, **options),
        plain=lambda: emsde.expectation(*start, steps=steps, paths=paths, **options),
    )
    report(f"{name} to {tol:g}: multilevel's time over a well-sized run", f"{best['multilevel'] / best['plain']:.1f}")


def bench_multilevel(race, report):
    circle, tol = emsde.examples.unit_circle(), 2e-4
    start, options = (circle.model, circle.x0, 1), {"payoff": lambda t, x: x[0], "seed": 1, "threads": 1}
    levels = emsde.multilevel(*start, tol=tol, **options)
    # Plain Monte Carlo gets the fewest steps that leave the same allowance for bias, tol / sqrt(2).
    biases = np.abs(np.cumsum([level.mean for level in levels.levels[:0:-1]]))[::-1] + levels.bias
    steps = next(
        (level.steps for level, bias in zip(levels.levels, biases, strict=False) if bias <= tol / 2**0.5),
        levels.levels[-1].steps,
    )

    def plain():
        return emsde.expectation(*start, steps=steps, paths=2**14, **options)

    batches = 2 * plain().stderr ** 2 / tol**2
    best = race(rounds=1, multilevel=lambda: emsde.multilevel(*start, tol=tol, **options), plain=plain)
    in_steps, in_time = batches * 2**14 * steps / levels.cost, batches * best["plain"] / best["multilevel"]
    figure = f"{in_steps:.0f} in steps, {in_time:.0f} in time (extrapolated)"
    report(f"circle's mean to {tol:g}: plain Monte Carlo over multilevel", figure, 10)
