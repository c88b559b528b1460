"""Checks the two lemmas behind the paper's theorem, on its three examples.

Both concern how far the Euler scheme's continuous-time value moves within one step, of length delta.
"""

import numpy as np

import emsde

SAVES_PER_STEP = 16
STEPS = np.array([8, 16, 32, 64])
SIZES = np.arange(1, 4.1, 0.5)  # of a move, in units of sqrt(delta)


def moves_within_steps(example, steps):
    """(paths, steps, saves): the distance from the start of the step, at the ends of its parts."""
    times = np.linspace(0, 1, steps * SAVES_PER_STEP + 1)
    x = emsde.simulate(example.model, example.x0, 1, steps=steps, paths=1000, seed=1, save_at=times).x
    inside = x[:, 1:].reshape(len(x), steps, SAVES_PER_STEP, -1)
    return np.linalg.norm(inside - x[:, :-1:SAVES_PER_STEP, None], axis=-1)


def measure(example):
    """The order in delta of the mean-square move, and log P(a step's largest move >= size sqrt(delta))."""
    moves = [moves_within_steps(example, steps) for steps in STEPS]
    order = np.polyfit(np.log(1 / STEPS), np.log([np.mean(move**2) for move in moves]), 1)[0]
    largest = moves[-1].max(axis=-1) * np.sqrt(STEPS[-1])
    return order, np.log([max(np.mean(largest >= size), 1 / largest.size) for size in SIZES])


if __name__ == "__main__":
    for make in (emsde.examples.step_function, emsde.examples.unit_circle, emsde.examples.dividends):
        order, log_chances = measure(make())
        print(f"{make.__name__}: the mean-square move has order {order:.2f} in delta (the lemma: at least 1)")
        print("  size / sqrt(delta) ", "".join(f"{size:7.1f}" for size in SIZES))
        print(
            "  log of its chance  ",
            "".join(f"{value:7.2f}" for value in log_chances),
            " (the lemma: falls at least linearly)",
        )
