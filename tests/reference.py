"""Plain NumPy versions and closed forms, written without emsde's machinery."""

from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.stats import norm

import emsde

PAPER_EXAMPLES = ["step_function", "unit_circle", "dividends"]
THETA = np.array([2, 1.5, 1, 0.5, 0])
GENERATOR = np.full((5, 5), 0.25) - 1.25 * np.eye(5)


def start_of(name):
    example = getattr(emsde.examples, name)()
    return example.model, example.x0, example.t_span


def euler(drift, diffusion, x0, t_span, dw):
    """All states, (paths, steps + 1, dim), one path and step at a time."""
    (start, end), (paths, steps, _) = t_span, dw.shape
    h, x = (end - start) / steps, np.empty((paths, steps + 1, len(x0)))
    x[:, 0] = x0
    for path in range(paths):
        for n in range(steps):
            t, here = start + n * h, x[path, n]
            x[path, n + 1] = here + np.asarray(drift(t, here)) * h + np.asarray(diffusion(t, here)) @ dw[path, n]
    return x


def _dividend_drift(t, x):
    chances = np.append(x[1:], 1 - x[1:].sum())
    pays = x[0] >= 1 + 0.1 * x[1] + 0.2 * x[2] + 0.3 * x[3] + 0.4 * x[4]
    return [THETA @ chances - 2 * pays, *(chances @ GENERATOR)[:4]]


def _dividend_diffusion(t, x):
    mean = THETA @ np.append(x[1:], 1 - x[1:].sum())
    return np.column_stack([[1, *(x[1:] * (THETA[:4] - mean))], np.zeros((5, 4))])


COEFFICIENTS = {
    "step_function": (lambda t, x: [3 if x[0] >= 0 else -3, 1], lambda t, x: np.eye(2)),
    "unit_circle": (
        lambda t, x: [1, 1] if x[0] ** 2 + x[1] ** 2 >= 1 else [-x[0], x[1]],
        lambda t, x: 2 / (1 + x[0] ** 2 + x[1] ** 2) * np.array([[x[0], 0], [x[1], 0]]),
    ),
    "dividends": (_dividend_drift, _dividend_diffusion),
}


def brownian(steps, paths, m=1, t_span=1, seed=1, save_at="steps", **options):
    """W at the saved times, (paths, k, m)."""
    model = emsde.Model(0, 1, dim=m)
    return emsde.simulate(model, 0, t_span, steps=steps, paths=paths, seed=seed, save_at=save_at, **options).x


def values_of(function, points, shape=()):
    """What the tape makes of `function(0.25, x)` at each point. It is read off a map after one step."""
    points = np.asarray(points, float).reshape(len(points), -1)
    dim, size = points.shape[1], int(np.prod(shape))
    width = max(dim, size)

    def mapped(t, x):
        return [*np.ravel(function(t, x[:dim])), *[0] * (width - size)]

    starts = np.pad(points, [(0, 0), (0, width - dim)])
    run = emsde.simulate(emsde.Model(0, 0, dim=width), starts, 0.25, steps=1, paths=len(points), after_step=mapped)
    return run.final[:, :size].reshape(len(points), *shape)


def assert_close(value, stderr, expected, *, largest_stderr, bias=0.0):
    """The value is within four standard errors of what is expected, and an allowance for the scheme's bias.

    One wild path raises the standard error as much as the mean, so the standard error needs a limit of its own.
    """
    assert np.all(stderr <= largest_stderr), (stderr, largest_stderr)
    assert np.all(np.abs(value - expected) <= 4 * stderr + bias), (value, expected, stderr)


def assert_mean(samples, expected, bias=0.0, largest_stderr=None):
    """The samples' mean passes `assert_close`.

    The default limit is 4% of the expected size, and at least 0.04. An expected 0 gives no scale, so its limit is 0.1.
    """
    samples = np.asarray(samples, float)
    if largest_stderr is None:
        largest_stderr = np.where(np.equal(expected, 0), 0.1, 0.04 * np.maximum(np.abs(expected), 1))
    stderr = samples.std(axis=0) / np.sqrt(len(samples))
    assert_close(samples.mean(axis=0), stderr, expected, largest_stderr=largest_stderr, bias=bias)


def covers(estimate, truth, level=0.95):
    """Says whether the estimate's interval is finite and holds the truth."""
    low, high = estimate.interval(level)
    return np.all(np.isfinite(high - low) & (low <= truth) & (truth <= high))


def assert_meets(estimate, truth, tol, level=0.95):
    """The estimate claims an error within `tol`, is within three times that, and its interval holds the truth."""
    assert estimate.converged and np.all(np.hypot(estimate.stderr, estimate.bias) <= tol), estimate
    assert np.all(np.abs(estimate.mean - truth) < 3 * tol) and covers(estimate, truth, level), estimate


def l2(a, b):
    return np.sqrt(np.square(a - b).sum(axis=-1).mean())


def slope(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


def sign_drift_density(y, k, x, t):
    """Of dX = -k sign(X) dt + dW."""
    free = np.exp(k * (abs(x) - abs(y)) - k * k * t / 2 - (y - x) ** 2 / (2 * t)) / np.sqrt(2 * np.pi * t)
    return free + k * np.exp(-2 * k * abs(y)) * norm.cdf((k * t - abs(x) - abs(y)) / np.sqrt(t))


def geometric(mu=0.5, sigma=0.6):
    """Geometric Brownian motion, and its solution from 1."""
    model = emsde.Model(lambda t, x: mu * x, lambda t, x: sigma * x)
    return model, lambda t, w: np.exp((mu - sigma**2 / 2) * t + sigma * w)


def threshold_dividends():
    """The model and keywords whose expectation from 1 is DIVIDEND_VALUE, up to the horizon."""
    model = emsde.Model(lambda t, x, b: 1 - 0.9 * (x >= b), 1, params={"b": 0.5706347})
    return model, {"running": lambda t, x, b: 0.9 * (x >= b) * np.exp(-0.5 * t), "stop": lambda t, x: x <= 0}


DIVIDEND_VALUE = 1.23688837


def plain_loop(drift, x0, t_span, steps, **params):
    """Euler's method with no noise, on one path."""
    start, end = t_span if np.ndim(t_span) else (0, t_span)
    x, h = np.array(x0, float), (end - start) / steps
    for k in range(steps):
        x = x + h * np.ravel(drift(start + k * h, x.copy(), **params))
    return x


def kolmogorov(drift, noise, payoff, x0, span, end=1.0, running=None, cells=800):
    """E[payoff(X_end) + the integral of running(X)] in one dimension, by finite differences.

    The functions take (t, x). Paths stop at the edges of the span. The error is about 1e-4 with the default
    cells, and falls as their square.
    """
    x, dx = np.linspace(*span, cells + 1, retstep=True)
    points = x + dx * np.linspace(-15 / 32, 15 / 32, 16)[:, None]

    def averaged(function, t):
        with np.errstate(all="ignore"):
            return (function(t, points) + 0 * points).mean(axis=0)

    value, times = averaged(payoff, end), end * (1 - np.linspace(0, 1, cells // 8 + 1) ** 2)
    for turn, (later, now) in enumerate(pairwise(times)):
        t, h, implicit = (later + now) / 2, later - now, 1 if turn < 8 else 0.5
        spread, pull = averaged(noise, t) ** 2 / (2 * dx**2), averaged(drift, t) / (2 * dx)
        down, up = spread - pull, spread + pull
        change = down * np.roll(value, 1) + up * np.roll(value, -1) - 2 * spread * value
        known = value + h * ((1 - implicit) * change + (averaged(running, t) if running else 0))
        bands = np.array(
            [-implicit * h * np.roll(up, 1), 1 + 2 * implicit * h * spread, -implicit * h * np.roll(down, -1)]
        )
        bands[0, 1] = bands[2, -2] = 0
        bands[1, [0, -1]], known[[0, -1]] = 1, payoff(now, x[[0, -1]])
        value = solve_banded((1, 1), bands, known)
    return float(CubicSpline(x, value)(x0))
