"""How soon `expectation(tol=)` answers. Each of our times is that of a whole call in a new process, on one core."""

import time

import numba_peers
import numpy as np
import pytest
import QuantLib as ql
from known_answers import PROBLEMS

import emsde

SETUP = """
import time, warnings, numpy as np, emsde
circle, firm = emsde.examples.unit_circle(), emsde.examples.dividends()
def paid(t, x):
    return 2 * np.exp(-0.5 * t) if x[0] >= 1 + x[1:] @ [0.1, 0.2, 0.3, 0.4] else 0
CASES = {
    "circle's mean": ((circle.model, circle.x0, 1), {"payoff": lambda t, x: x[0]}),
    "dividend example's mean": ((firm.model, firm.x0, 1), {"payoff": lambda t, x: x[0]}),
    "firm's value with ruin": ((firm.model, firm.x0, 20), {"running": paid, "stop": lambda t, x: x[0] <= 0}),
}
"""
CALL = """
start, options = CASES[{name!r}]
started = time.perf_counter()
assert emsde.{estimator}(*start, tol={tol}, seed={seed}, threads=1, **options).converged
print(time.perf_counter() - started)
"""
# The tolerance, the answer, the Numba loop, the steps at which Euler's bias is measured, and the target.
RACES = {
    "circle's mean": (2e-4, 0.77070, numba_peers.unit_circle, 128, 1000),
    "dividend example's mean": (1e-4, 1.16279, numba_peers.dividends, 64, 3000),
    "firm's value with ruin": (1e-3, 1.5810, numba_peers.firm_value, 512, 100),
}


def case(name):
    namespace = {}
    exec(SETUP, namespace)
    return namespace["CASES"][name]


@pytest.mark.parametrize("name", RACES)
def bench_against_plain_monte_carlo(name, fresh_python, race, report):
    """Plain Monte Carlo is cheapest with a squared bias of a third of tol^2. Its time is scaled up from 1,024 paths."""
    tol, answer, loop, coarse, target = RACES[name]
    start, options = case(name)
    euler = emsde.expectation(*start, steps=coarse, paths=2**19, noise="sobol", seed=1, **options)
    variance = 2**14 * emsde.expectation(*start, steps=coarse, paths=2**14, seed=1, **options).stderr ** 2
    steps, paths = round(abs(euler.mean - answer) * coarse * 3**0.5 / tol), 1.5 * variance / tol**2
    assert abs(np.mean(loop(np.random.default_rng(0), steps, 1024)) - answer) < 4 * (variance / 1024) ** 0.5
    peer, ours = [], []

    def in_turn():
        started = time.perf_counter()
        loop(np.random.default_rng(0), steps, 1024)
        peer.append((time.perf_counter() - started) * paths / 1024)
        ours.append(fresh_python(SETUP + CALL.format(name=name, estimator="expectation", tol=tol, seed=len(ours))))

    race(rounds=6, both=in_turn)
    multilevel = 16 * fresh_python(SETUP + CALL.format(name=name, estimator="multilevel", tol=4 * tol, seed=1))
    seconds = np.median(ours)
    report(f"{name} to {tol:g}: the whole call", f"{seconds:.1f} s ({min(ours):.1f} to {max(ours):.1f})")
    figure = f"{np.median(peer) / seconds:,.0f} ({steps:,} steps, {paths:.1e} paths)"
    report("    speed over Numba Euler, extrapolated", figure, target)
    report("    speed over multilevel with Euler, extrapolated from 4 tol", f"{multilevel / seconds:.0f}")


@pytest.mark.parametrize(
    ("name", "steps", "paths"),
    [("circle's mean", 128, 2**18), ("dividend example's mean", 32, 2**17), ("firm's value with ruin", 512, 2**17)],
)
def bench_against_a_run_that_is_told_its_size(name, steps, paths, race, report):
    """The told run is on even steps. Its error is 0.8 to 0.9 of the tolerance, over 24 seeds."""
    tol, answer, *_ = RACES[name]
    (start, options), seeds, errors = case(name), iter(range(100)), []

    def told():
        size = {"steps": steps, "paths": paths, "scheme": emsde.Bridged(), "noise": "sobol"}
        errors.append(emsde.expectation(*start, seed=next(seeds), threads=1, **size, **options).mean - answer)

    def calls():
        for _ in range(4):
            emsde.expectation(*start, tol=tol, seed=next(seeds), threads=1, **options)

    best = race(rounds=5, told=told, calls=calls)
    error = np.sqrt(np.mean(np.square(errors)))
    figure = f"{best['calls'] / 4 / best['told']:.1f} ({best['told']:.1f} s, to {error / tol:.1f} tol)"
    report(f"{name}, warm: time over a told run's", figure, "<= 2")


def bench_a_small_problem(race, report):
    model, seeds = emsde.Model(lambda t, x: -np.sign(x), 1), iter(range(100))
    options = {"payoff": lambda t, x: x[0] ** 2, "tol": 0.01, "threads": 1}
    best = race(call=lambda: emsde.expectation(model, 0.3, 1, seed=next(seeds), **options))
    report("the bang-bang model's second moment to 0.01, warm", f"{best['call'] * 1e3:.0f} ms", "<= 50")


def quantlib_option(name, numbers, samples):
    """Each engine has the fewest steps whose bias is well within the tolerance."""
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate, dividends = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.05, 0.0))
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    terms = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 365)
    if name == "Heston call":
        process = ql.HestonProcess(rate, dividends, spot, 0.04, 2, 0.04, 0.3, -0.7)
        option, engine = ql.VanillaOption(*terms), ql.MCEuropeanHestonEngine
        option.setPricingEngine(engine(process, numbers, timeSteps=16, requiredSamples=samples, seed=1))
    else:
        volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
        process = ql.BlackScholesMertonProcess(spot, dividends, rate, volatility)
        option = ql.BarrierOption(ql.Barrier.DownOut, 90, 0, *terms)
        option.setPricingEngine(ql.MCBarrierEngine(process, numbers, timeSteps=1, requiredSamples=samples, seed=1))
    started = time.perf_counter()
    return option.NPV(), time.perf_counter() - started, option


@pytest.mark.parametrize("name", ["Heston call", "knock-out"])
def bench_against_quantlib(name, race, report):
    """QuantLib's Sobol engines give no error bar. They are told the least size from which on they are within tol."""
    (start, options, answer, *_), tol = PROBLEMS[name], 0.01
    best = race(rounds=3, ours=lambda: emsde.expectation(*start, tol=tol, seed=1, threads=1, **options))
    _, seconds, option = quantlib_option(name, "pseudorandom", 10**5)
    pseudo = seconds * (option.errorEstimate() / tol) ** 2
    runs = [quantlib_option(name, "lowdiscrepancy", 2**k - 1)[:2] for k in range(10, 22)]
    is_within = np.array([abs(value - answer) <= tol for value, _ in runs])
    enough = next((k for k in range(len(runs)) if is_within[k:].all()), None)
    sobol = f"over {runs[-1][1] / best['ours']:.0f}" if enough is None else f"{runs[enough][1] / best['ours']:.1f}"
    figure = f"{pseudo / best['ours']:.0f} (extrapolated); with Sobol {sobol}"
    report(f"{name} to {tol}, warm ({best['ours']:.2f} s): speed over QuantLib", figure)
