"""The paper's examples in NumPy, as a JAX scan and in diffrax. Each peer returns x[0] at T."""

from functools import cache
from typing import NamedTuple

import numpy as np

EARNINGS = (2.0, 1.5, 1.0, 0.5)


class Problem(NamedTuple):
    start: tuple
    noises: int  # with one, `noise` gives a column; with more, a diagonal
    drift: object
    noise: object


def _circle_drift(xp, x):
    outside = x[0] * x[0] + x[1] * x[1] >= 1
    return [xp.where(outside, 1.0, -x[0]), xp.where(outside, 1.0, x[1])]


def _circle_noise(xp, x):
    scale = 2 / (1 + x[0] * x[0] + x[1] * x[1])
    return [scale * x[0], scale * x[1]]


def _earnings(x):
    return 2 * x[1] + 1.5 * x[2] + x[3] + 0.5 * x[4]


def _dividend_drift(xp, x):
    paid = xp.where(x[0] >= 1 + 0.1 * x[1] + 0.2 * x[2] + 0.3 * x[3] + 0.4 * x[4], 2.0, 0.0)
    return [_earnings(x) - paid, *[0.25 - 1.25 * x[k] for k in range(1, 5)]]


def _dividend_noise(xp, x):
    mean = _earnings(x)
    return [1.0, *[x[k] * (theta - mean) for k, theta in enumerate(EARNINGS, 1)]]


PROBLEMS = {
    "step_function": Problem(
        (0.0, 0.0), 2, lambda xp, x: [xp.where(x[0] >= 0, 3.0, -3.0), 1.0], lambda xp, x: [1.0, 1.0]
    ),
    "unit_circle": Problem((0.5, 0.5), 1, _circle_drift, _circle_noise),
    "dividends": Problem((1.0, 0.2, 0.2, 0.2, 0.2), 1, _dividend_drift, _dividend_noise),
}


def _euler_step(xp, problem, x, h, dw):
    """On a list of coordinates, which is faster than one stacked array in both libraries."""
    pieces = zip(x, problem.drift(xp, x), problem.noise(xp, x), strict=True)
    return [u + mu * h + sigma * dw[k % problem.noises] for k, (u, mu, sigma) in enumerate(pieces)]


def with_numpy(name, steps, paths):
    problem = PROBLEMS[name]

    def run():
        random, x = np.random.default_rng(0), [np.full(paths, value) for value in problem.start]
        for _ in range(steps):
            dw = random.standard_normal((problem.noises, paths)) * steps**-0.5
            x = _euler_step(np, problem, x, 1 / steps, dw)
        return x[0]

    return run


@cache
def _jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def with_jax(name, steps, paths):
    jax, problem = _jax(), PROBLEMS[name]

    def step(x, key):
        dw = jax.random.normal(key, (problem.noises, paths)) * steps**-0.5
        return _euler_step(jax.numpy, problem, x, 1 / steps, dw), None

    start = [np.full(paths, value) for value in problem.start]
    solve = jax.jit(lambda key: jax.lax.scan(step, start, jax.random.split(key, steps))[0][0])
    return lambda: np.asarray(solve(jax.random.key(0)))


def with_diffrax(name, steps, paths):
    jax, problem = _jax(), PROBLEMS[name]
    import diffrax

    def diffusion(t, x, args):
        entries = jax.numpy.array(problem.noise(jax.numpy, x))
        return entries[:, None] if problem.noises == 1 else jax.numpy.diag(entries)

    def one_path(key):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, args: jax.numpy.array(problem.drift(jax.numpy, x))),
            diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath((problem.noises,), key)),
        )
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 1}
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, 1, 1 / steps, jax.numpy.array(problem.start), **options
        ).ys[0, 0]

    solve, keys = jax.jit(jax.vmap(one_path)), jax.random.split(jax.random.key(0), paths)
    return lambda: np.asarray(solve(keys))
