"""When, and through which side, dX = dt + dW leaves (-1, 1). A step as long as 1/16 is enough."""

import math

import emsde

run = emsde.simulate(
    emsde.Model(1, 1), 0, 16, steps=256, paths=10**5, seed=1, stop=[lambda t, x: x <= -1, lambda t, x: x >= 1]
)

for name, samples, exact in [
    ("chance of the upper side", run.stop_index == 1, (1 + math.tanh(1)) / 2),
    ("mean time", run.stop_time, math.tanh(1)),
]:
    print(f"{name}: {samples.mean():.4f} +- {samples.std() / len(samples) ** 0.5:.4f}, exact {exact:.4f}")
