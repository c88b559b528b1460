"""Draws G, and the drift before and after it, for dX = -sign(X) dt + dW.

Usage: python transformation_figure.py figure.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import emsde

g = emsde.Transform(emsde.Model(lambda t, x: -np.sign(x), 1), c=0.5)
x = np.linspace(-0.8, 0.8, 801)[:, None]

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(x, g(x) - x)
left.set(xlabel="x", title="G(x) - x")
right.plot(x, np.where(abs(x) < 1e-9, np.nan, -np.sign(x)), color="grey", label="of X")
right.plot(x, g.drift(x), label="of Z = G(X)")
right.set(xlabel="x or z", title="drift")
right.legend()
for ax in (left, right):
    ax.axvspan(-g.c, g.c, color="C0", alpha=0.08)
figure.savefig(sys.argv[1], dpi=100)
