"""Draws the error of a mean over the time that it took, for each route to it. Each point is from eight seeds.

Usage: python time_to_answer.py [figure.png]
"""

import sys
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np

import emsde

EXAMPLES = {
    "unit circle": (emsde.examples.unit_circle(), 0.77070),
    "dividends": (emsde.examples.dividends(), 1.16279),
}
SEEDS, LONGEST_SECONDS = 8, 0.4


def routes(example):
    """Each route takes an effort from 0 on. Those that are given steps balance bias and noise roughly."""
    start, options = (example.model, example.x0, 1), {"payoff": lambda t, x: x[0], "threads": 1}

    def fixed(steps, paths, **more):
        return emsde.expectation(*start, steps=steps, paths=paths, **options, **more)

    return {
        "Euler": lambda k, seed: fixed(16 * 2**k, 1000 * 4**k, seed=seed),
        "multilevel": lambda k, seed: emsde.multilevel(*start, tol=0.02 / 2**k, seed=seed, **options),
        "Bridged and Sobol, sized by hand": lambda k, seed: fixed(
            8 * 2 ** (k // 2), 256 * 2 ** (3 * k // 2), scheme=emsde.Bridged(), noise="sobol", seed=seed
        ),
        "expectation(tol=)": lambda k, seed: emsde.expectation(*start, tol=0.005 / 2**k, seed=seed, **options),
    }


def curve(route, answer):
    seconds, errors = [0.0], []
    while seconds[-1] < LONGEST_SECONDS:
        started = time.perf_counter()
        means = np.array([route(len(errors), seed).mean for seed in range(SEEDS)])
        seconds.append((time.perf_counter() - started) / SEEDS)
        errors.append(np.sqrt(np.mean((means - answer) ** 2)))
    return seconds[1:], errors


warnings.simplefilter("ignore")
figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained", sharey=True)
for ax, (title, (example, answer)) in zip(axes, EXAMPLES.items(), strict=True):
    for name, route in routes(example).items():
        route(0, 0)
        ax.loglog(*curve(route, answer), marker="o", markersize=4, label=name)
    ax.set(title=title, xlabel="seconds on one core")
axes[0].set(ylabel="root-mean-square error of E x[0]")
axes[0].legend(fontsize="small")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "time_to_answer.png", dpi=100)
