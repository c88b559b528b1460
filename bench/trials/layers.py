"""A family of problems on a line whose noise and drift jump between layers, in any of the three readings."""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from emsde import Model
from trials.trial import Trial, Truth

POWERS = {"ito": 0, "stratonovich": 1, "flux": 2}


def layers(draws):
    """The slope is in the noise of the first layer."""
    count, calculus, end = draws.one_of(2, 2, 3, 4), draws.one_of(*POWERS), draws.scale(0.1, 3)
    edges = np.cumsum([0] + [draws.scale(0.4, 2) for _ in range(count)])
    sizes = np.array([draws.scale(0.5, 3) for _ in range(count)])
    drifts = np.array([draws.between(-1, 1) for _ in range(count)]) * draws.one_of(0, 1, 1)
    x0, wave = edges[-1] * draws.between(0.1, 0.9), draws.scale(0.5, 2)
    absorbs = draws.one_of(False, True), draws.one_of(False, False, True)

    def by_layer(x, values):
        return np.select([x[0] < edge for edge in edges[1:-1]], list(values[:-1]), values[-1])

    def payoff(x):
        return np.cos(wave * x)

    def call():
        model = Model(
            lambda t, x: by_layer(x, drifts),
            lambda t, x, q: by_layer(x, [q, *sizes[1:]]),
            params={"q": sizes[0]},
            calculus=calculus,
        )
        ends = list(zip(absorbs, [lambda t, x: x[0] <= 0, lambda t, x: x[0] >= edges[-1]], strict=True))
        stops, walls = ([beyond for kind, beyond in ends if kind == wanted] for wanted in (True, False))
        return (model, x0, end), {"payoff": lambda t, x: payoff(x), "stop": stops, "reflect": walls}

    def moments(parts, move=0.0):
        grid = np.interp(np.arange(count * parts + 1) / parts, np.arange(count + 1), edges)
        noise = np.repeat([sizes[0] + move, *sizes[1:]], parts)
        final = np.column_stack([payoff(grid), payoff(grid) ** 2])
        values = _evolved(final, np.diff(grid), noise, np.repeat(drifts, parts), POWERS[calculus], absorbs, end)
        return np.array([np.interp(x0, grid, column) for column in values.T])

    def solve():
        (rough, _), (value, square) = moments(100), moments(200)
        slope = (moments(200, 1e-3)[0] - moments(200, -1e-3)[0]) / 2e-3
        numbers = value, np.sqrt(max(square - value**2, 0)), slope, abs(value - rough), 1e-3 * abs(slope) + 1e-4
        return Truth(*[np.array([one]) for one in numbers])

    words = f"layers: {calculus} edges={edges.round(2)} sizes={sizes.round(2)} drifts={drifts.round(2)}"
    return Trial(f"{words} x0={x0:.3g} end={end:.3g} absorbs={absorbs}", call, "q", solve)


def _evolved(final, widths, noise, drift, power, absorbs, end):
    """Solves the backward equation by finite volumes. Each width has one noise and one drift."""
    rises = 2 * drift / noise**2 * widths
    weights = noise**power * np.exp(np.cumsum(rises) - rises / 2)
    links, halves = weights / (2 * widths), weights / noise**2 * widths / 2
    roots = np.sqrt(np.r_[halves, 0] + np.r_[0, halves])
    # An end that absorbs keeps its value, so the steady part is taken out first.
    resistance = np.r_[0, np.cumsum(1 / links)]
    share = resistance / resistance[-1] if all(absorbs) else np.full(len(roots), 1.0 * absorbs[1])
    steady = final[0] + share[:, None] * (final[-1] - final[0])
    free = slice(int(absorbs[0]), -1 if absorbs[1] else None)
    diagonal, beside = -(np.r_[links, 0] + np.r_[0, links]) / roots**2, links / (roots[1:] * roots[:-1])
    rates, modes = eigh_tridiagonal(diagonal[free], beside[free])
    amounts = modes.T @ (roots[:, None] * (final - steady))[free]
    steady[free] += modes @ (np.exp(rates * end)[:, None] * amounts) / roots[free, None]
    return steady
