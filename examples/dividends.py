"""Values a threshold dividend strategy under incomplete information, and searches for the best threshold.

Usage: python dividends.py [figure.png]
"""

import sys

import numpy as np

import emsde

DISCOUNT = 0.5
SHIFTS = np.linspace(-1, 1, 11)

firm = emsde.examples.dividends()


def discounted_dividends(t, x, u_bar, shift):
    threshold = 1 + x[1:] @ [0.1, 0.2, 0.3, 0.4] + shift
    return u_bar * np.exp(-DISCOUNT * t) if x[0] >= threshold else 0


def value(shift, **options):
    # One seed for all shifts: each then meets the same markets, and the curve is smooth.
    return emsde.expectation(
        firm.model,
        firm.x0,
        20,
        running=discounted_dividends,
        stop=lambda t, x: x[0] <= 0,
        params={"shift": shift},
        steps=2048,
        paths=2**15,
        seed=1,
        **options,
    )


values = [value(shift) for shift in SHIFTS]
means, errors = np.array([(estimate.mean, estimate.stderr) for estimate in values]).T
around_best = np.argsort(means)[-4:]
curve = np.polynomial.Polynomial.fit(SHIFTS[around_best], means[around_best], 2)
(best,) = curve.deriv().roots()
gain = value(best, relative_to={"shift": 0})

for shift, mean, error in zip(SHIFTS, means, errors, strict=True):
    print(f"shift {shift:5.2f}: {mean:.4f} +- {error:.4f}")
print(f"The best shift is about {best:.2f}. It gains {gain.mean:.4f} +- {gain.stderr:.4f} over no shift.")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    ax.errorbar(SHIFTS, means, 1.96 * errors, marker="o", markersize=4, capsize=2, label="value, with 95% interval")
    ax.axvline(best, color="grey", linestyle=":", label=f"best shift, {best:.2f}")
    ax.set(xlabel="shift of the threshold", ylabel="discounted dividends until ruin")
    ax.legend()
    figure.savefig(sys.argv[1], dpi=100)
