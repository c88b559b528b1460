"""A block on a shaking table: dV = (force - friction sign V) dt + dW, dX = V dt.

It creeps even when the force is below the friction. The long-run mean velocity is force / (friction^2 - force^2).
"""

import numpy as np

import emsde

FRICTION, SETTLING, END = 1.0, 20.0, 60.0

block = emsde.Model(
    lambda t, x, force: [x[1], force - FRICTION * np.sign(x[1])], [[0], [1]], dim=2, params={"force": 0}
)

for force in (0.1, 0.3, 0.5):
    creep = emsde.expectation(
        block, [0, 0], END, running=lambda t, x: x[1] * (t > SETTLING) / (END - SETTLING),
        params={"force": force}, dt=0.005, paths=4096, seed=1,
    )  # fmt: skip
    exact = force / (FRICTION**2 - force**2)
    print(f"force {force}: mean velocity {creep.mean:.4f} +- {creep.stderr:.4f}, exact {exact:.4f}")
