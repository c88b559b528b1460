"""Draws each scheme's L2 error at T over its time on one core, for the paper's examples and a sticky drift.

Usage: python work_precision.py figure.png
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np

import emsde
from emsde import Adaptive, Euler, Milstein, Transformed

STEPS = [2**k for k in range(5, 14, 2)]
STICKY = emsde.examples.Example(emsde.Model(lambda t, x: -3 * np.sign(x), 1), np.zeros(1))

# Each with its paths, a far finer run to stand for the solution, and the adaptive runs to show.
CASES = {
    "step function": (
        emsde.examples.step_function(),
        2**14,
        (Adaptive(depth=20), 16),
        [(Adaptive(depth=d), 16) for d in range(4, 16, 2)],
    ),
    "unit circle": (
        emsde.examples.unit_circle(),
        2048,
        (Adaptive(Milstein()), 2**16),
        [(Adaptive(Milstein()), n) for n in STEPS],
    ),
    "dividends": (
        emsde.examples.dividends(),
        1024,
        (Adaptive(Milstein()), 2**16),
        [(Adaptive(Milstein()), n) for n in STEPS],
    ),
    "-3 sign(x)": (STICKY, 512, (Euler(), 2**21), [(Adaptive(depth=4), n) for n in STEPS[:-1]]),
}


def run(example, paths, scheme, steps):
    """The ends of the paths, and the best microseconds per path of two runs."""
    times = []
    for _ in range(2):
        started = time.perf_counter()
        final = emsde.simulate(
            example.model, example.x0, 1, steps=steps, paths=paths, seed=1, scheme=scheme, threads=1
        ).final
        times.append(time.perf_counter() - started)
    return final, 1e6 * min(times) / paths


figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
for ax, (name, (example, paths, finest, adaptive)) in zip(axes.flat, CASES.items(), strict=True):
    truth, _ = run(example, paths, *finest)
    even = {
        "Euler": Euler(),
        "Milstein": Milstein(),
        "Transformed": Transformed(),
        "Transformed(Milstein)": Transformed(Milstein()),
    }
    curves = {label: [(scheme, n) for n in STEPS] for label, scheme in even.items()}
    curves[f"Adaptive({type(adaptive[0][0].base).__name__})"] = adaptive
    for (label, settings), marker in zip(curves.items(), "ox^vs", strict=True):
        results = [run(example, paths, *setting) for setting in settings]
        errors = [np.sqrt(np.square(final - truth).sum(axis=1).mean()) for final, _ in results]
        ax.loglog([cost for _, cost in results], errors, marker=marker, markersize=4, linewidth=1, label=label)
    ax.set(title=name, xlabel="microseconds per path", ylabel="L2 error at T")
    ax.legend(fontsize=7)
figure.savefig(sys.argv[1], dpi=100)
