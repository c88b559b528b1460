"""The value of a threshold dividend strategy and its slope in the threshold, beside the closed form.

Usage: python dividends.py [figure.png]
"""

import sys

import numpy as np

import emsde

RATE, DISCOUNT, START = 0.9, 0.5, 1.0

model = emsde.Model(lambda t, x, b: 1 - RATE * (x >= b), 1.0, params={"b": 1.0})


def value(b):
    return emsde.expectation(
        model,
        START,
        20,
        running=lambda t, x, b: RATE * np.exp(-DISCOUNT * t) * (x >= b),
        stop=lambda t, x: x <= 0,
        params={"b": b},
        wrt=["b"],
        steps=512,
        paths=2**13,
        noise="sobol",
        seed=1,
    )


def exact(b):
    """On each side of b the value is a sum of exponentials, and it has a continuous slope."""
    up, down = -1 + np.array([1, -1]) * np.sqrt(1 + 2 * DISCOUNT)
    beyond = RATE - 1 - np.sqrt((1 - RATE) ** 2 + 2 * DISCOUNT)
    slope = up * np.exp(up * b) - down * np.exp(down * b)
    scale = RATE / DISCOUNT / (np.exp(up * b) - np.exp(down * b) - slope / beyond)
    below = scale * (np.exp(up * START) - np.exp(down * START))
    return np.where(b > START, below, RATE / DISCOUNT + scale * slope / beyond * np.exp(beyond * (START - b)))


thresholds = np.linspace(0.2, 1.4, 7)
estimates = [value(b) for b in thresholds]
for b, estimate in zip(thresholds, estimates, strict=True):
    slope, error, true = estimate.gradient["b"], estimate.gradient_stderr["b"], (exact(b + 1e-6) - exact(b)) / 1e-6
    print(f"threshold {b:.1f}: slope {slope:.4f} +- {error:.4f}, exact {true:.4f}")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    fine, reach = np.linspace(0.1, 1.5, 200), np.array([-0.07, 0.07])
    ax.plot(fine, exact(fine), color="grey", linewidth=1, label="closed form")
    ax.plot(
        thresholds, [estimate.mean for estimate in estimates], "o", markersize=4, label="estimates, with their slopes"
    )
    for b, estimate in zip(thresholds, estimates, strict=True):
        ax.plot(b + reach, estimate.mean + reach * estimate.gradient["b"], color="C0", linewidth=2)
    ax.set(xlabel="threshold", ylabel="discounted dividends until ruin")
    ax.legend()
    figure.savefig(sys.argv[1], dpi=100)
