"""Noise that jumps or vanishes: how soon a warm `expectation(tol=)` answers on one core, and the order on a disc."""

import time

import numba_peers
import numpy as np
import pytest
import QuantLib as ql
from scipy.special import iv, kv

import emsde

# These come from finite differences, and from a Fourier integral.
TWO_LAYERS, HARD_HESTON = -0.01019, 13.08467


def bench_two_layers(race, report):
    """Euler's bias is of order 1/2, so it is cheapest with a squared bias of half of tol^2."""
    model = emsde.Model(lambda t, x: np.where(x < 0, 1.0, -2.0), lambda t, x: np.where(x < 0, 1.0, 3.0))
    tol, coarse, random = 1e-3, 1024, np.random.default_rng(0)
    eulers = numba_peers.two_layers(random, coarse, 2**18)
    steps, paths = 2 * coarse * ((eulers.mean() - TWO_LAYERS) / tol) ** 2, 2 * eulers.var() / tol**2

    def ours():
        estimate = emsde.expectation(model, 0.3, 1, payoff=lambda t, x: np.tanh(x[0]), tol=tol, seed=1, threads=1)
        assert estimate.converged and abs(estimate.mean - TWO_LAYERS) < 3 * tol

    best = race(rounds=3, ours=ours, peer=lambda: numba_peers.two_layers(random, 2**16, 1024))
    ratio = best["peer"] * steps * paths / 2**26 / best["ours"]
    report(f"two layers to {tol:g} ({best['ours']:.1f} s): speed over Numba Euler, extrapolated", f"{ratio:,.0f}", 100)


def quantlib_seconds(tol):
    """The quadratic-exponential engine is told its steps, and its bias is not counted."""
    today, samples = ql.Date(1, 1, 2025), 10**5
    ql.Settings.instance().evaluationDate = today
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    process = ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(100)), 0.04, 0.5, 0.04, 1, -0.9)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(today + 3650))
    engine = ql.MCEuropeanHestonEngine(process, "pseudorandom", timeSteps=40, requiredSamples=samples, seed=1)
    option.setPricingEngine(engine)
    started = time.perf_counter()
    assert abs(option.NPV() - HARD_HESTON) < 4 * option.errorEstimate()
    return (time.perf_counter() - started) * (option.errorEstimate() / tol) ** 2


def bench_hard_heston(race, report):
    model = emsde.Model(
        lambda t, x: [-x[1] / 2, 0.5 * (0.04 - x[1])], lambda t, x: np.sqrt(x[1]), dim=2, correlation=-0.9
    )
    tol = 0.02

    def put(t, x):
        return max(100 - 100 * np.exp(x[0]), 0)

    def ours():
        estimate = emsde.expectation(model, [0, 0.04], 10, payoff=put, tol=tol, seed=1, threads=1)
        assert estimate.converged and abs(estimate.mean - HARD_HESTON) < 3 * tol

    seconds = race(rounds=1, ours=ours)["ours"]
    ratio = quantlib_seconds(tol) / seconds
    report(f"Heston's hard put to {tol} ({seconds:.0f} s): speed over QuantLib, extrapolated", f"{ratio:.1f}", 1)


@pytest.mark.usefixtures("all_cores")
@pytest.mark.parametrize(("calculus", "power"), [("ito", 0), ("stratonovich", 1), ("flux", 2)])
def bench_order_on_a_disc(calculus, power, benchmark, report):
    """The discounted time in the unit disc, from its centre, is made of Bessel functions."""
    model = emsde.Model(0, lambda t, x: np.where(x @ x < 1, 1.0, 2.0), dim=2, calculus=calculus)
    exact = 1 - 1 / (iv(0, 2) + 2 / 2**power * iv(1, 2) * kv(0, 1) / kv(1, 1))
    options = {"running": lambda t, x: 2 * np.exp(-2 * t) * (x @ x < 1), "scheme": emsde.Bridged(), "noise": "sobol"}

    def runs():
        return [emsde.expectation(model, 0, 4, steps=steps, paths=2**19, seed=2, **options) for steps in (32, 128)]

    coarse, fine = benchmark.pedantic(runs, rounds=1)
    biases = coarse.mean - exact, fine.mean - exact
    figure = f"{np.log2(abs(biases[0] / biases[1])) / 2:.2f} ({biases[0]:.4f}, {biases[1]:.4f} +- {fine.stderr:.4f})"
    report(f"order on a disc from 32 to 128 steps, {calculus}", figure, 0.9)
