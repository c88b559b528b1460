"""Problems whose answers are known, on which every estimator that takes a tolerance is calibrated."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from emsde import Event, Model, examples


class Known(NamedTuple):
    start: tuple
    options: dict
    answer: float
    tol: float
    # An easy problem must converge. On a nasty one the estimator may say that it cannot.
    is_easy: bool = True
    max_cost: float = 2e8


def first(t, x):
    return x[0]


def chance_above_zero_with_a_strip(strength, width):
    """P(X_1 > 0) from 0 for dX = strength [|X| < width] dt + dW, from a fine Markov chain that keeps its scale."""
    edges = np.sinh(np.linspace(-1, 1, 1202) * np.arcsinh(7 / width)) * width
    x = (edges[1:] + edges[:-1]) / 2

    def potential(y):
        return 2 * strength * np.clip(y, -width, width)

    conductance = np.exp(potential(edges[1:-1])) / (2 * np.diff(x))
    mass = np.exp(potential(x)) * np.diff(edges)
    diagonal = -(np.r_[conductance, 0] + np.r_[0, conductance]) / mass
    rates, modes = linalg.eigh_tridiagonal(diagonal, conductance / np.sqrt(mass[1:] * mass[:-1]))
    above = np.sign(np.round(x, 12)) / 2 + 0.5
    middle = len(x) // 2
    return float(modes[middle] * np.exp(rates) @ (modes.T @ (np.sqrt(mass) * above)) / np.sqrt(mass[middle]))


def heston_diffusion(t, x):
    root = np.sqrt(np.maximum(x[1], 0))
    return [[root * x[0], 0], [-0.7 * 0.3 * root, 0.3 * np.sqrt(1 - 0.49) * root]]


def call(t, x):
    return np.exp(-0.05) * max(x[0] - 100, 0)


ASSET = Model(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x)
FLAGGED_ASSET = Model(lambda t, x: [0.05 * x[0], 0], lambda t, x: [[0.2 * x[0]], [0]], dim=2)
HESTON = Model(lambda t, x: [0.05 * x[0], 2 * (0.04 - np.maximum(x[1], 0))], heston_diffusion, dim=2)
CIRCLE = examples.unit_circle()
BEST_THRESHOLD = 0.5706347

PROBLEMS = {
    "call": Known((ASSET, 100, 1), {"payoff": call}, 10.450584, 0.03),
    "Heston call": Known((HESTON, [100, 0.04], 1), {"payoff": call}, 10.394219, 0.05),
    "Merton call": Known(
        (Model(lambda t, x: (1.05 - np.exp(-0.1 + 0.15**2 / 2)) * x, lambda t, x: 0.2 * x), 100, 1),
        {"payoff": call, "events": {"jump": Event(lambda t, x, rng: x * rng.lognormal(-0.1, 0.15), rate=1)}},
        12.761289,
        0.08,
    ),
    "reflected at 0": Known(
        (Model(lambda t, x: -2 * x, 1), 0, 1),
        {"payoff": first, "reflect": lambda t, x: x <= 0},
        np.sqrt((1 - np.exp(-4)) / (2 * np.pi)),
        0.003,
    ),
    "bang-bang": Known(
        (Model(lambda t, x: -np.sign(x), 1), 0.3, 1), {"payoff": lambda t, x: x + x * x}, 0.409740, 0.002
    ),
    "repelling": Known(
        (Model(lambda t, x: 3 * np.sign(x), 1), 0, 1), {"payoff": lambda t, x: abs(x)}, 3.16659885, 0.01
    ),
    "digital": Known((ASSET, 100, 1), {"payoff": lambda t, x: np.exp(-0.05) * (x > 100)}, 0.532325, 0.002),
    "knock-out": Known((ASSET, 100, 1), {"payoff": call, "stop": lambda t, x: x <= 90}, 8.665472, 0.05),
    "exit time": Known(
        (Model(1, 1), 0, 16), {"payoff": lambda t, x: t, "stop": lambda t, x: abs(x) >= 1}, 0.76159, 0.003
    ),
    "dividends with ruin": Known(
        (Model(lambda t, x: 1 - 0.9 * (x >= BEST_THRESHOLD), 1), 1, 20),
        {"running": lambda t, x: 0.9 * (x >= BEST_THRESHOLD) * np.exp(-0.5 * t), "stop": lambda t, x: x <= 0},
        1.23688837,
        0.01,
    ),
    "unit circle": Known((CIRCLE.model, CIRCLE.x0, 1), {"payoff": first}, 0.77070, 0.002),
    "stiff": Known((Model(lambda t, x: -x, 2**0.5), 0, 100), {"payoff": lambda t, x: np.exp(-x * x)}, 3**-0.5, 0.01),
    "cubic": Known(
        (Model(lambda t, x: -(x**3), 1), 0, 10),
        {"payoff": lambda t, x: x * x},
        2**0.5 * special.gamma(0.75) / special.gamma(0.25),
        0.01,
    ),
    "rare payoff": Known((Model(0, 1), 0, 1), {"payoff": lambda t, x: 1e4 * (x > 4)}, 1e4 * stats.norm.sf(4), 0.05),
    "short pulse in time": Known(
        (Model(lambda t, x: 200 * (0.26 <= t < 0.265), 0.1), 0, 1), {"payoff": first}, 1, 0.02, is_easy=False
    ),
    "slow weak rate": Known(
        (Model(lambda t, x: 0.5 * (0.04 - x), lambda t, x: np.sqrt(abs(x))), 0.04, 1),
        {"payoff": first, "after_step": lambda t, x: abs(x)},
        0.04,
        0.03,
        is_easy=False,
    ),
    "clipped at 0": Known(
        (Model(0, 1), 0, 1), {"payoff": first, "after_step": lambda t, x: np.maximum(x, 0)}, 0.797885, 0.02, False
    ),
    "knock-in on the grid": Known(
        (FLAGGED_ASSET, [100, 0], 1),
        {"payoff": lambda t, x: x[1] * call(t, x), "after_step": lambda t, x: [x[0], 1 if x[0] <= 90 else x[1]]},
        1.785112,
        0.1,
        is_easy=False,
    ),
    "narrow strip of drift": Known(
        (Model(lambda t, x: 20 * (abs(x) < 0.02), 1), 0, 1),
        {"payoff": lambda t, x: x > 0},
        chance_above_zero_with_a_strip(20, 0.02),
        0.01,
        is_easy=False,
    ),
    "strip far from the start": Known(
        (Model(lambda t, x: 100 * (abs(x[0] - 1) < 0.005) * np.array([0, 1]), [[1], [0]], dim=2), 0, 1),
        {"payoff": lambda t, x: x[1] > 0.05},
        2 * stats.norm.sf(1.05),
        0.02,
        is_easy=False,
    ),
}
