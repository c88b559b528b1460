"""What derivatives cost, and how soon they come."""

import re
import time
from pathlib import Path

import numba_peers
import numpy as np
import pytest

import emsde

pytestmark = pytest.mark.usefixtures("compiled")
SLOPE, STDERR = -0.32483, 0.002
SIMPLE = emsde.Model(
    lambda t, x, m, u, b: m - u * (x >= b), lambda t, x, s: s, params={"m": 1.0, "u": 0.9, "b": 1.0, "s": 1.0}
)
EARNINGS = np.array([2, 1.5, 1, 0.5])


def payout(x, c):
    return 2.0 * (x[0] >= c[0] + c[1:] @ x[1:])


FIRM = emsde.Model(
    lambda t, x, c: [EARNINGS @ x[1:] - payout(x, c), *(0.25 - 1.25 * x[1:])],
    lambda t, x: np.reshape([1, *(x[1:] * (EARNINGS - EARNINGS @ x[1:]))], (5, 1)),
    dim=5,
    params={"c": [1, 0.1, 0.2, 0.3, 0.4]},
)
CASES = {
    "one dimension": (SIMPLE, 1, lambda t, x, u, b: u * np.exp(-0.5 * t) * (x >= b), ["m", "u", "b", "s", "x0"]),
    "the firm": (FIRM, [1, 0.2, 0.2, 0.2, 0.2], lambda t, x, c: np.exp(-0.5 * t) * payout(x, c), ["c"]),
}


def value(name, **options):
    model, x0, dividends, _ = CASES[name]
    options = {
        "scheme": emsde.Bridged(),
        "noise": "sobol",
        "steps": 256,
        "paths": 2**15,
        "seed": 1,
        "threads": 1,
    } | options
    return emsde.expectation(model, x0, 20, running=dividends, stop=lambda t, x: x[0] <= 0, **options)


@pytest.mark.parametrize("name", CASES)
def bench_five_derivatives(name, race, report):
    best = race(alone=lambda: value(name), all=lambda: value(name, wrt=CASES[name][3]))
    report(f"{name}: the value with five derivatives over the value", f"{best['all'] / best['alone']:.1f}", "<= 4")


def bench_slope_in_the_threshold(race, report):
    """Each side may have a bias as large as the standard error. The peer's time is scaled up from 2^13 paths."""

    def difference(shift, **options):
        moved = {"params": {"b": 1 + shift}, "relative_to": {"b": 1 - shift}}
        return value("one dimension", paths=2**19, **moved, **options).mean / (2 * shift)

    fine = value("one dimension", wrt=["b"], paths=2**20)
    assert abs(fine.gradient["b"] - SLOPE) < STDERR
    paths = next(
        2**k for k in range(12, 21) if value("one dimension", wrt=["b"], paths=2**k).gradient_stderr["b"] <= STDERR
    )
    contenders, scales = {"ours": lambda: value("one dimension", wrt=["b"], paths=paths)}, {}
    euler_bias = abs(difference(0.2, scheme=emsde.Euler()) - difference(0.2)) * 256
    for shift in (0.01, 0.02, 0.05, 0.1):
        room = STDERR - abs((exact_value(1 + shift) - exact_value(1 - shift)) / (2 * shift) - SLOPE)
        if room > 0:
            steps = round(euler_bias / room)
            name = f"shift {shift}, {steps:,} steps"
            contenders[name] = lambda n=steps, d=shift: numba_peers.dividend_slopes(
                np.random.default_rng(0), n, 2**13, d
            )
            slopes = contenders[name]()
            assert abs(slopes.mean() - SLOPE) < 5 * slopes.std() / 2**6.5
            scales[name] = slopes.var() / STDERR**2 / 2**13
    best = race(rounds=3, **contenders)
    seconds, name = min((best[name] * scale, name) for name, scale in scales.items())
    figure = f"{seconds / best['ours']:.0f} ({best['ours']:.2f} s; {name})"
    report(f"slope to {STDERR}: speed over Numba's central difference", figure, 20)


def exact_value(b):
    up, down, beyond = 2**0.5 - 1, -(2**0.5) - 1, -0.1 - 1.01**0.5
    slope = up * np.exp(up * b) - down * np.exp(down * b)
    scale = 1.8 / (np.exp(up * b) - np.exp(down * b) - slope / beyond)
    return scale * (np.exp(up) - np.exp(down)) if b > 1 else 1.8 + scale * slope / beyond * np.exp(beyond * (1 - b))


def bench_automatic_differentiation_through_euler(benchmark, report):
    import diffrax
    import jax
    import jax.numpy as jnp

    def paid(b, key):
        def drift(t, y, _):
            rate = jnp.where(y[0] >= b, 0.9, 0)
            return (y[0] > 0) * jnp.array([1 - rate, rate * jnp.exp(-0.5 * t)])

        path = diffrax.UnsafeBrownianPath((), key)
        noise = diffrax.ControlTerm(lambda t, y, _: (y[0] > 0) * jnp.array([1.0, 0]), path)
        terms, start = diffrax.MultiTerm(diffrax.ODETerm(drift), noise), jnp.array([1.0, 0])
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, 20, 0.02, start, adjoint=diffrax.DirectAdjoint(), max_steps=1024
        ).ys[0, 1]

    keys = jax.random.split(jax.random.key(0), 256)
    mean = jax.value_and_grad(lambda b: jax.vmap(lambda key: paid(b, key))(keys).mean())
    total, slope = benchmark.pedantic(mean, (1.0,), rounds=1)
    assert abs(total - exact_value(1)) < 0.2
    report("the same slope by jax.grad through diffrax", f"{abs(float(slope)):g}", f"the true one is {SLOPE}")


@pytest.mark.usefixtures("all_cores")
def bench_the_best_strategy(report):
    page, names = Path(__file__).parents[1] / "docs" / "dividends.md", {}
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    started = time.perf_counter()
    exec(code, names)
    figure = f"{time.perf_counter() - started:.0f} s; b = {names['b']:.4f}, gain {names['gain'].mean:.4f}"
    report("docs/dividends.md on all cores", figure, "< 60 s; 0.5706 +- 0.005")
    assert abs(names["b"] - 0.5706) < 0.005
