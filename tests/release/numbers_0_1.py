"""Seeded numbers of release 0.1.0, commit af8767d."""

import numpy as np

import emsde
from emsde import Adaptive, BlackBox, Euler, Milstein, Model, Transformed, examples

SCHEMES = [
    Euler(),
    Milstein(),
    Transformed(),
    Transformed(Milstein(), c=0.02),
    Adaptive(),
    Adaptive(Milstein(), depth=3),
    Adaptive(Transformed(), depth=2),
]


def start_of(name):
    example = getattr(examples, name)()
    return example.model, example.x0, example.t_span


def fields(result, names):
    return {name: getattr(result, name) for name in names.split()}


def brownian_paths():
    def w(steps, **options):
        options = {"paths": 3, "seed": 1, "save_at": "steps"} | options
        return emsde.simulate(Model(0, 1, dim=2), 0, (0.5, 2), steps=steps, **options).x

    # Among this many normals, some take each of the ziggurat's slow routes.
    many = emsde.simulate(Model(0, 1), 0, 1, steps=1, paths=10**6, seed=2).final[:, 0]
    return {
        "one step": w(1),
        "a power of two": w(8),
        "an odd part": w(12),
        "a block of paths": w(4, paths=70)[::23],
        "off the grid": w(6, save_at=[0.6, 1.2345]),
        "a far path": w(2, first_path=2**63 + 5),
        "a long seed": w(2, seed=2**100 + 1),
        "a spawned seed": w(2, seed=np.random.SeedSequence(5).spawn(2)[1]),
        "the tails": np.sort(many)[[0, 1, 2, -3, -2, -1]],
        "a million normals": [many.sum(), np.square(many).sum()],
    }


def schemes():
    numbers = {}
    for name in ("step_function", "unit_circle", "dividends"):
        for scheme in SCHEMES:
            run = emsde.simulate(*start_of(name), steps=24, paths=4, seed=3, scheme=scheme, save_at=[0.3])
            numbers[f"{name}, {scheme}"] = np.column_stack([run.final, run.x[:, 0], run.steps_taken])
    return numbers


def simulations():
    model = Model(lambda t, x, k: np.cos(t) - k * np.sign(x), lambda t, x: 1 + np.sin(x) / 4, params={"k": 1})
    choices = {
        "a stop": {"stop": lambda t, x: x >= 0.6, "integrals": {"area": lambda t, x: x * x}},
        "a stop under Adaptive": {"stop": lambda t, x: np.exp(x) >= 2, "scheme": Adaptive()},
        "a map": {"after_step": lambda t, x: abs(x)},
        "a parameter for each path": {"params": {"k": np.linspace(0, 2, 8)}, "first_path": 11},
        "increments": {"increments": np.sin(np.arange(8 * 16)).reshape(8, 16, 1) / 4},
        "a black box": {"after_step": BlackBox(lambda t, x: np.minimum(x, 0.5))},
    }
    numbers = {}
    for name, options in choices.items():
        run = emsde.simulate(model, 0.2, 1, steps=16, paths=8, seed=4, **options)
        columns = [run.final, run.stop_time, run.stop_index, run.stopped, run.failed, *run.integrals.values()]
        numbers[name] = np.column_stack(columns)
    return numbers


def expectations():
    model = Model(lambda t, x, b: 1 - 0.9 * (x >= b), 1, params={"b": 0.57})
    options = {"running": lambda t, x, b: 0.9 * (x >= b) * np.exp(-0.5 * t), "stop": lambda t, x: x <= 0}
    choices = {
        "plain": {},
        "antithetic": {"antithetic": True},
        "relative": {"relative_to": {"b": 1}},
        "a vector": {"payoff": lambda t, x: [t, x[0]]},
    }
    numbers = {}
    for name, choice in choices.items():
        estimate = emsde.expectation(model, 1, 5, steps=64, paths=3000, seed=5, **options, **choice)
        numbers[name] = [estimate.mean, estimate.stderr, *estimate.interval(0.9)]
    return numbers


def multilevel():
    estimate = emsde.multilevel(*start_of("unit_circle"), payoff=lambda t, x: x[0], tol=0.005, seed=6)
    numbers = fields(estimate, "mean stderr paths cost bias weak_rate variance_rate converged")
    return numbers | {"levels": [list(fields(x, "steps paths mean variance cost").values()) for x in estimate.levels]}


def strong_errors():
    growth = Model(lambda t, x: 0.5 * x, lambda t, x: 0.6 * x), 1, 1
    choices = {
        "at the end": (start_of("unit_circle"), {}),
        "supremum": (start_of("unit_circle"), {"norm": "sup"}),
        "a finer run": (start_of("dividends"), {"reference": 128, "scheme": Milstein()}),
        "another scheme": (start_of("unit_circle"), {"reference": (Transformed(), 64), "norm": "sup"}),
        "adaptive": (start_of("step_function"), {"scheme": Adaptive(depth=2), "norm": "sup"}),
        "exact": (growth, {"reference": lambda t, w: np.exp(0.32 * t + 0.6 * w)}),
    }
    numbers = {}
    for name, (start, options) in choices.items():
        study = emsde.strong_error(*start, steps=[8, 16, 32], paths=500, seed=7, **options)
        columns = fields(study, "steps dt steps_taken errors stderr normalised").values()
        numbers[name] = [*np.concatenate(list(columns)), study.rate, study.rate_stderr]
    return numbers


def occupation_times():
    time = emsde.occupation_time(*start_of("unit_circle"), eps=[0.05, 0.2], steps=64, paths=500, seed=8)
    return fields(time, "eps mean stderr")


def geometry():
    points, numbers = [[0.9, 0.4], [-0.3, 0.93]], {}
    for surface in (emsde.Hyperplane([1, 2], 0.5), emsde.Sphere([0, 0.1], 1), emsde.Graph(np.sin, 2)):
        answers = surface.project(points), surface.signed_distance(points), surface.normal(points)
        numbers[type(surface).__name__] = np.column_stack(answers)
    g = emsde.Transform(start_of("unit_circle")[0])
    for method in ("__call__", "inverse", "jacobian", "alpha", "drift", "diffusion"):
        numbers[f"Transform.{method}"] = getattr(g, method)(points)
    report = emsde.check(*start_of("unit_circle"))
    return numbers | {"c": g.c, "check": [report.ok, report.c0]}


GROUPS = [brownian_paths, schemes, simulations, expectations, multilevel, strong_errors, occupation_times, geometry]
