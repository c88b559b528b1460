"""Families of problems in the plane: a disc with a window, and a room with obstacles."""

import operator
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from emsde import Model
from trials.trial import Trial, Truth

FREE, OBSTACLE, TRAP = 0, 1, 2


def window(draws):
    """The mean time that Brownian motion takes from the centre of a disc to a window in its wall."""
    radius, sigma, angle = draws.scale(0.3, 3), draws.scale(0.5, 2), draws.scale(0.1, 2.5)
    facing, mean = draws.between(0, 2 * np.pi), (radius / sigma) ** 2 * (1 / 2 - 2 * np.log(np.sin(angle / 2)))

    def wall(t, x):
        return x @ x >= radius**2

    def stop(t, x):
        return wall(t, x) & (x @ [np.cos(facing), np.sin(facing)] > radius * np.cos(angle))

    def call():
        model = Model(0, lambda t, x, q: q, dim=2, params={"q": sigma})
        return (model, 0, 16 * mean), {"reflect": wall, "stop": stop, "running": lambda t, x: 1}

    # The time is nearly exponential, so its deviation is about its mean.
    truth = Truth(np.array([mean]), np.array([mean]), np.array([-2 * mean / sigma]), 1e-5 * mean)
    return Trial(f"window: radius={radius:.3g} sigma={sigma:.3g} angle={angle:.3g}", call, "q", lambda: truth)


def obstacles(draws):
    """A discounted integral of the first coordinate, among square cells that reflect or absorb."""
    size, sigma, discount = draws.one_of(3, 4, 6), draws.scale(0.5, 2), draws.scale(0.2, 3)
    chances = np.array([6, 3, draws.one_of(0, 1)])
    cells = np.pad(draws.random.choice(3, (size, size), p=chances / chances.sum()), 1, constant_values=OBSTACLE)
    start, is_mask = draws.random.integers(1, size + 1, 2), draws.one_of(False, True)
    cells[tuple(start)] = FREE

    def in_a(kind):
        if is_mask:
            return lambda t, x: cells[int(x[0]), int(x[1])] == kind
        centres, middle = np.argwhere(cells[1:-1, 1:-1] == kind) + 1.5, size / 2 + 1

        def holds(t, x):
            is_outside = (np.abs(x - middle).max() >= size / 2) & (kind == OBSTACLE)
            return reduce(operator.or_, [np.abs(x - centre).max() <= 0.5 for centre in centres], is_outside)

        return holds

    def call():
        options = {"reflect": in_a(OBSTACLE), "running": lambda t, x: np.exp(-discount * t) * x[0]}
        options["stop"] = in_a(TRAP) if (cells == TRAP).any() else None
        return (Model(0, lambda t, x, q: q, dim=2, params={"q": sigma}), start + 0.5, 11 / discount), options

    def solve():
        coarse, middle, fine = (_moments(cells, start, sigma, discount, parts) for parts in (12, 24, 48))
        # The corners of obstacles give the order 4/3.
        rough, (value, square, slope) = (
            b + (b - a) / (2 ** (4 / 3) - 1) for a, b in ((coarse, middle), (middle, fine))
        )
        doubt = np.abs(rough - [value, square, slope]) + 2e-5 * np.abs(value)
        return Truth(*[np.array([one]) for one in (value, np.sqrt(square - value**2), slope, doubt[0], doubt[2])])

    written = "a mask" if is_mask else "formulas"
    return Trial(
        f"obstacles, as {written}: {cells.tolist()} sigma={sigma:.3g} discount={discount:.3g}", call, "q", solve
    )


def _moments(cells, start, sigma, discount, parts):
    """The value, its mean square and its slope in sigma, by finite volumes with `parts` of them along each cell."""
    kinds = np.kron(cells, np.ones((parts, parts), int))
    numbers = np.cumsum(kinds == FREE).reshape(kinds.shape) - 1
    rows, columns = np.nonzero(kinds == FREE)
    laplacian = sparse.csr_array((len(rows), len(rows)))
    for down, right in (1, 0), (-1, 0), (0, 1), (0, -1):
        beside, number = kinds[rows + down, columns + right], numbers[rows + down, columns + right]
        (own,) = np.nonzero(beside == FREE)
        laplacian += sparse.csr_array((np.ones(len(own)), (own, number[own])), laplacian.shape)
        laplacian -= sparse.diags_array(1.0 * (beside == FREE) + 2.0 * (beside == TRAP))
    generator, payoff = sigma**2 / 2 * parts**2 * laplacian, (rows + 0.5) / parts
    once, twice = (splu((k * discount * sparse.eye_array(len(rows)) - generator).tocsc()).solve for k in (1, 2))
    value = once(payoff)
    around = numbers[tuple(slice(k * parts + parts // 2 - 1, k * parts + parts // 2 + 1) for k in start)]
    return np.array(
        [one[around].mean() for one in (value, twice(2 * payoff * value), once(2 / sigma * generator @ value))]
    )
