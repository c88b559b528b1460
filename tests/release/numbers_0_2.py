"""Seeded numbers of release 0.2.0, commit 5d8b20a, for what that release added or corrected."""

import numpy as np
from numbers_0_1 import start_of

import emsde
from emsde import Adaptive, Bridged, Euler, Event, Milstein, Model, Reflection, SemiImplicit, Tamed, Transformed

LINE = Model(lambda t, x, k: np.cos(t) - k * np.sign(x) - x / 2, lambda t, x: 1 + np.sin(x) / 4, params={"k": 1.0})
PLANE = Model(lambda t, x: [np.sin(x[1]), -x[0]], lambda t, x: [[1, 0.3], [np.cos(x[0]) / 4, 0.8]], dim=2)
LINE_START, PLANE_START = (LINE, 0.2, 1), (PLANE, [0.2, 0.1], 1)


class Heun(emsde.Scheme):
    def step(self, sde, t, x, h, dw):
        noise = sde.diffusion(t, x) @ dw
        guess = x + sde.drift(t, x) * h + noise
        return x + (sde.drift(t, x) + sde.drift(t + h, guess)) * h / 2 + noise


def simulated(start, **options):
    """All that a small run gives, with a save between grid times."""
    options = {"steps": 8, "paths": 6, "seed": 11, "save_at": [0.3], "integrals": {"area": above}} | options
    run = emsde.simulate(*start, **options)
    columns = [run.final, run.x[:, 0], run.stop_time, run.stop_index, run.pushed, run.integrals["area"]]
    times = [np.concatenate(times[:]) for times in run.event_times.values()]
    return np.concatenate([np.column_stack([*columns, *run.event_counts.values()]).ravel(), *times])


def above(t, x):
    return (x[0] > 0.1) * np.exp(-t)


def kinds_of_noise():
    return {
        f"{noise}, {steps} steps": simulated((Model(0, 1, dim=2), 0, 1), noise=noise, steps=steps)
        for noise in ("aes", "sobol")
        for steps in (8, 12)
    }


def schemes():
    every = [Euler(), Milstein(), Bridged(), Tamed(), Tamed(Milstein()), SemiImplicit(), Heun(), Transformed()]
    every += [Adaptive(SemiImplicit(), depth=2), Adaptive(Heun(), depth=2)]
    numbers = {f"line, {scheme}": simulated(LINE_START, scheme=scheme) for scheme in every}
    numbers |= {f"plane, {scheme}": simulated(PLANE_START, scheme=scheme) for scheme in (Bridged(), SemiImplicit())}
    bridged = {
        "circle": start_of("unit_circle"),
        "dividends": start_of("dividends"),
        "staircase": (Model(lambda t, x: -np.floor(2 * x), 1), 0.2, 1),
        "noise that jumps in time": (Model(0, lambda t, x: 2 if t < 0.4 else 1), 0, 1),
    }
    return numbers | {name: simulated(start, scheme=Bridged()) for name, start in bridged.items()}


def stops():
    choices = {
        "one": (LINE_START, lambda t, x: x >= 0.6),
        "a strip": (LINE_START, lambda t, x: abs(x) >= 0.6),
        "one behind another": (LINE_START, [lambda t, x: x >= 0.7, lambda t, x: x >= 0.6]),
        "a disc": (PLANE_START, lambda t, x: x @ x >= 0.6),
        "two sides": (PLANE_START, [lambda t, x: x[0] >= 0.7, lambda t, x: x[1] <= t - 0.8]),
        "a corner": (PLANE_START, lambda t, x: (x[0] >= 0.3) & (x[1] >= 0.2)),
    }
    return {name: simulated(start, stop=stop) for name, (start, stop) in choices.items()}


def walls():
    choices = {
        "one": (LINE_START, lambda t, x: x <= 0),
        "a strip": (LINE_START, lambda t, x: abs(x) >= 0.4),
        "a disc": (PLANE_START, lambda t, x: x @ x >= 0.4),
        "a corner": (PLANE_START, [lambda t, x: x[0] <= 0, lambda t, x: x[1] <= -t / 4]),
        "oblique": (PLANE_START, Reflection(lambda t, x: x[0] <= 0, along=[1, 0.5])),
    }
    numbers = {name: simulated(start, reflect=reflect) for name, (start, reflect) in choices.items()}
    return numbers | {"with a stop": simulated(LINE_START, reflect=lambda t, x: x <= 0, stop=lambda t, x: x >= 0.9)}


def events():
    each = {
        "when": Event(lambda t, x: 0, when=lambda t, x: x >= 0.6),
        "at": Event(lambda t, x: x + 0.25, at=[0.25, 0.7]),
        "poisson": Event(lambda t, x, rng: x - rng.exponential(0.2) + rng.normal(0, 0.1), rate=3),
        "intensity": Event(lambda t, x, rng: x * rng.uniform() + rng.choice([0, 0.1]), rate=lambda t, x: 2 + x * x),
    }
    numbers = {name: simulated(LINE_START, events={name: event}) for name, event in each.items()}
    others = {"reflect": lambda t, x: x <= -0.3, "stop": lambda t, x: x >= 0.7, "scheme": Bridged()}
    first = emsde.simulate(*LINE_START, steps=8, paths=6, seed=11, events=each)
    return numbers | {
        "all together": simulated(LINE_START, events=each, **others),
        "a second run": simulated((LINE, first, (1, 2)), save_at=[1.3], events=each),
    }


def estimated(start, **options):
    estimate = emsde.expectation(*start, **{"steps": 16, "paths": 2048, "seed": 12} | options)
    values = [estimate.mean, estimate.stderr, *estimate.gradient.values(), *estimate.gradient_stderr.values()]
    return np.concatenate([np.ravel(value) for value in values])


def paid(t, x):
    return np.exp(-t) * np.cos(x[-1])


def weights():
    choices = {
        "one": (LINE_START, lambda t, x: x >= 0.6),
        "a strip": (LINE_START, lambda t, x: abs(x) >= 0.6),
        "a disc": (PLANE_START, lambda t, x: x @ x >= 0.6),
        "a horizon": (LINE_START, lambda t, x: t >= 0.4),
    }
    options = {"payoff": paid, "running": above, "scheme": Bridged()}
    numbers = {name: estimated(start, stop=stop, **options) for name, (start, stop) in choices.items()}
    return numbers | {"sobol": estimated(LINE_START, stop=lambda t, x: x >= 0.6, payoff=paid, noise="sobol")}


def gradients():
    choices = {
        "a jump of the drift": {"payoff": paid},
        "a digital": {"payoff": lambda t, x: x > 0.5},
        "a stop": {"payoff": paid, "running": above, "stop": lambda t, x: x >= 0.6},
        "a wall": {"payoff": paid, "reflect": lambda t, x: x <= -0.2},
        "pairs and a baseline": {"payoff": paid, "antithetic": True, "relative_to": {"k": 0.5}},
        "differences for Euler": {"payoff": paid, "scheme": Euler()},
        "differences for an event": {"payoff": paid, "events": {"halve": Event(lambda t, x: x / 2, rate=2)}},
    }
    return {name: estimated(LINE_START, wrt=["k", "x0"], **options) for name, options in choices.items()}


def level_sets():
    points, ellipse = [[0.9, 0.4], [-0.3, 0.45]], emsde.LevelSet(lambda x: x[0] ** 2 + 4 * x[1] ** 2 - 1, 2)
    model = Model(lambda t, x: np.where(x[0] ** 2 + 4 * x[1] ** 2 > 1, -x, 0.5), 1, dim=2)
    return {
        "answers": np.column_stack([ellipse.project(points), ellipse.signed_distance(points), ellipse.normal(points)]),
        "transformed": simulated((model, [0.9, 0.2], 0.5), scheme=Transformed(c=0.05)),
    }


GROUPS = [kinds_of_noise, schemes, stops, walls, events, weights, gradients, level_sets]
