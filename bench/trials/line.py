"""Diffusions on an interval, with many features drawn together. A Markov chain on a fine grid gives their answers.

A function on the line is a smooth part plus steps. The chain takes each step by the share of a cell that lies beyond
it, so its answers move smoothly with the steps' places.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu

from emsde import Event, Model
from trials.trial import Trial, Truth

MARKS, MARK_CHANCES = np.array([-1.0, -0.3, 0.6]), [0.2, 0.3, 0.5]
# Beyond this many stairs from 0, a staircase stays level.
STAIRS = 12


def sharp(x, edge):
    return 1.0 * (x >= edge)


@dataclass(frozen=True)
class Line:
    """The kinds of feature. The methods take the numbers `p`, and `above`, which says how to take a step."""

    shape: str
    noise: str
    low: str
    high: str
    jumps: str
    payoffs: tuple[str, ...]
    running: str

    def drift(self, x, p, is_late, above=sharp):
        smooth = p.push + p.later * is_late - p.pull * x
        if self.shape == "threshold":
            return smooth + p.size * above(x, p.edge)
        if self.shape == "strip":
            return smooth + p.size / (3 * p.width) ** 0.5 * (above(x, p.edge) - above(x, p.edge + p.width))
        if self.shape == "staircase" and above is sharp:
            return smooth - p.width * np.clip(np.floor((x - p.edge) / p.width), -STAIRS, STAIRS)
        if self.shape == "staircase":
            passed = sum(above(x, p.edge + k * p.width) for k in range(1 - STAIRS, STAIRS + 1))
            return smooth - p.width * (passed - STAIRS)
        return smooth + abs(p.size) * np.tanh(2 * (x - p.edge)) if self.shape == "two wells" else smooth

    def diffusion(self, x, p, is_late):
        shape = 1 + 0.4 * np.cos(3 * x) if self.noise == "wavy" else 1 + 0 * x
        return p.sigma * shape * (1 + 0.5 * is_late * (self.noise == "switching"))

    def rate(self, x, p):
        return p.rate * (1 + 0.8 * np.sin(2 * x)) if self.jumps == "varying" else p.rate + 0 * x

    def paid(self, kind, x, p, above=sharp):
        if kind == "digital":
            return above(x, p.strike)
        if kind == "band":
            return above(x, p.strike) - above(x, p.strike + p.width)
        put = np.maximum(p.strike - x, 0)
        return {"mean": x, "square": x * x, "put": put, "wave": np.cos(2 * x), "none": 0 * x}[kind]


def _interpolation(grid, points):
    """The matrix that reads values on the grid at the points. Points beyond an end read that end."""
    place = np.clip((points - grid[0]) / (grid[1] - grid[0]), 0, len(grid) - 1 - 1e-9)
    left, rows = place.astype(int), np.arange(len(points))
    entries = np.r_[left + 1 - place, place - left], (np.r_[rows, rows], np.r_[left, left + 1])
    return sparse.csr_matrix(entries, shape=(len(points), len(grid)))


def _chain(line, p, grid, is_late, above):
    """The chain's generator. Its rows at the ends are those of walls."""
    dx, size = grid[1] - grid[0], len(grid)
    spread, flow = line.diffusion(grid, p, is_late) ** 2 / (2 * dx**2), line.drift(grid, p, is_late, above) / (2 * dx)
    down, up = spread - flow, spread + flow
    # At a wall the value has no slope, so the drift does nothing there.
    up[0], down[-1] = 2 * spread[0], 2 * spread[-1]
    generator = sparse.diags([down[1:], -2 * spread, up[:-1]], [-1, 0, 1])
    if line.jumps != "none":
        landing = sum(
            chance * _interpolation(grid, grid + p.mark * mark)
            for mark, chance in zip(MARKS, MARK_CHANCES, strict=True)
        )
        generator += sparse.diags(line.rate(grid, p)) @ (landing - sparse.identity(size))
    return generator


def _moments(line, p, cells, steps, paid):
    """The mean and the mean square of the value at x0, by implicit Euler steps of the backward equation.

    `paid(grid, above)` may give columns of payoffs in place of the line's own.
    """
    grid, dx = np.linspace(p.low, p.high, cells + 1, retstep=True)

    def above(x, edge):
        return np.clip((x - edge) / dx + 0.5, 0, 1)

    final = np.column_stack(paid(grid, above) if paid else [line.paid(kind, grid, p, above) for kind in line.payoffs])
    running = line.paid(line.running, grid, p, above)[:, None] * p.weight
    # The rows of the ends that are no walls say what the value is there.
    is_free = np.r_[line.low != "stop", np.ones(cells - 1), line.high not in ("stop", "reset")].astype(float)[:, None]
    fixed = sparse.diags(1 - is_free[:, 0]).tolil()
    at_ends = (1 - is_free) * final
    if line.high == "reset":
        fixed[-1] -= _interpolation(grid, np.array([p.reset]))
        at_ends[-1] = 0
    mean, square = final, final**2
    for is_late, span in ((1, max(p.end - p.switch, 0)), (0, min(p.switch, p.end))):
        h, generator = span / steps, _chain(line, p, grid, is_late, above)
        inner = [(1 + k * p.discount * h) * sparse.identity(cells + 1) - h * generator for k in (1, 2)]
        solvers = [splu((sparse.diags(is_free[:, 0]) @ rows + fixed).tocsc()).solve for rows in inner]
        for _ in range(steps):
            mean = solvers[0](is_free * (mean + h * running) + at_ends)
            square = solvers[1](is_free * (square + h * running * (2 * mean - h * running)) + at_ends**2)
    return CubicSpline(grid, np.stack([mean, square], axis=1))(p.x0)


def _extrapolated(line, p, cells, paid):
    coarse, middle, fine = (_moments(line, p, cells, cells // parts, paid) for parts in (64, 32, 16))
    return (coarse - 6 * middle + 8 * fine) / 3


def solve(line, numbers, moving, paid=None):
    def at(cells, move=0.0):
        return _extrapolated(line, SimpleNamespace(**numbers | {moving: numbers[moving] + move}), cells, paid)

    (rough, _), (mean, square) = at(640), at(1280)
    rough_slope, slope = ((at(cells, 0.002)[0] - at(cells, -0.002)[0]) / 0.004 for cells in (320, 640))
    deviation = np.sqrt(np.maximum(square - mean**2, 0))
    slope_doubt = 2 * np.abs(slope - rough_slope) + 0.003 * np.abs(slope) + 1e-3 * deviation
    return Truth(mean, deviation, slope, np.abs(mean - rough), slope_doubt)


def call(line, numbers, moving, length, unit):
    """The problem in other units of length and time."""

    def seen(function):
        return lambda t, x, q: function(t / unit, x[0] / length, SimpleNamespace(**numbers | {moving: q}))

    def payoff(t, x, p):
        # A jump may land beyond a stop, and is then paid as at the stop itself.
        x = np.clip(x, p.low, p.high) if line.jumps != "none" else x
        return [np.exp(-p.discount * t) * line.paid(kind, x, p) for kind in line.payoffs]

    def is_late(t, p):
        return 1.0 * (t >= p.switch) if numbers["later"] or line.noise == "switching" else 0

    drift = seen(lambda t, x, p: line.drift(x, p, is_late(t, p)) * length / unit)
    diffusion = seen(lambda t, x, p: line.diffusion(x, p, is_late(t, p)) * length / unit**0.5)
    ends = [(line.low, seen(lambda t, x, p: x <= p.low)), (line.high, seen(lambda t, x, p: x >= p.high))]
    options = {
        "payoff": seen(payoff),
        "stop": [beyond for kind, beyond in ends if kind == "stop"],
        "reflect": [beyond for kind, beyond in ends if kind == "wall"],
        "events": {},
    }
    if line.running != "none":
        options["running"] = seen(
            lambda t, x, p: np.exp(-p.discount * t) * line.paid(line.running, x, p) * p.weight / unit
        )
    if line.high == "reset":
        options["events"]["reset"] = Event(lambda t, x: numbers["reset"] * length, when=ends[1][1])
    if line.jumps != "none":
        options["events"]["jump"] = Event(
            lambda t, x, rng: x + length * numbers["mark"] * rng.choice(MARKS, p=MARK_CHANCES),
            rate=seen(lambda t, x, p: line.rate(x, p) / unit),
        )
    model = Model(drift, diffusion, params={"q": numbers[moving]})
    return (model, numbers["x0"] * length, numbers["end"] * unit), options


def draw_line(draws):
    """The line, its numbers, the name of the one that the slope is in, and the units of length and time."""
    payoffs = ["mean", "square", "put", "wave", "digital", "digital", "band"]
    line = Line(
        shape=draws.one_of("plain", "threshold", "threshold", "strip", "staircase", "two wells"),
        noise=draws.one_of("even", "even", "even", "wavy", "wavy", "switching"),
        low=draws.one_of("open", "open", "stop", "stop", "wall"),
        high=draws.one_of("open", "open", "open", "stop", "wall", "reset"),
        jumps=draws.one_of(*["none"] * 6, "steady", "varying"),
        payoffs=tuple(draws.one_of(*payoffs) for _ in range(draws.one_of(1, 1, 1, 3))),
        running=draws.one_of("none", "none", "none", "square", "digital", "band"),
    )
    is_stiff = line.shape == "plain" and draws.one_of(False, True)
    p = {"end": draws.scale(0.2, 30), "sigma": draws.scale(0.5, 1.5), "push": draws.between(-1, 1)}
    p["pull"] = draws.scale(10, 200) / p["end"] ** 0.5 if is_stiff else draws.scale(0.3, 3)
    # A stiff drift gets noise that keeps its paths as spread out as the others are.
    p["sigma"] *= p["pull"] ** 0.5 if is_stiff else 1
    p |= {"low": -draws.scale(0.4, 2.5), "high": draws.scale(0.4, 2.5), "size": draws.between(-3, 3)}
    p |= {name: draws.between(0.8 * p["low"], 0.8 * p["high"]) for name in ("x0", "edge", "strike", "reset")}
    p |= {"width": draws.scale(0.05, 0.8), "rate": draws.scale(0.2, 4), "mark": draws.scale(0.2, 1)}
    p |= {"switch": p["end"] * draws.between(0.1, 0.9), "later": draws.one_of(0, 0, 0, draws.between(-2, 2))}
    p |= {"discount": draws.one_of(0, 0, draws.scale(0.05, 2)), "weight": 1 / min(p["end"], 5)}
    far = min((3 + abs(p["size"])) / p["pull"], 3 * p["end"]) + 6 * p["sigma"] / max(p["pull"], 0.5 / p["end"]) ** 0.5
    far += 3 * p["mark"] * (line.jumps != "none")
    p["low"] -= far * (line.low == "open")
    p["high"] += far * (line.high == "open")
    names = ["x0", "push", "sigma", "strike"] + ["edge", "size"] * (line.shape != "plain")
    moving = draws.one_of(*names + ["low"] * (line.low != "open") + ["rate"] * (line.jumps != "none"))
    length, unit = 1.0 if moving == "x0" else draws.scale(0.01, 100), draws.scale(0.01, 100)
    return line, p, moving, length, unit


def described(line, p, moving):
    return f"{line}: {' '.join(f'{key}={value:.3g}' for key, value in p.items())}, slope in {moving}"


def on_a_line(draws):
    line, p, moving, length, unit = draw_line(draws)
    wrt = "x0" if moving == "x0" else "q"
    return Trial(
        described(line, p, moving), lambda: call(line, p, moving, length, unit), wrt, lambda: solve(line, p, moving)
    )
