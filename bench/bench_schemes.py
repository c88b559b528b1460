"""What the transformation costs, and how soon each scheme reaches an error."""

import numba_peers
import numpy as np
import pytest

import emsde
from emsde import Adaptive, Bridged, Euler, Milstein, Transformed

pytestmark = pytest.mark.usefixtures("compiled")


def runner(name, scheme, steps, paths, x0=None, threads=1):
    example = getattr(emsde.examples, name)()
    start = example.x0 if x0 is None else x0
    return lambda: (
        emsde.simulate(example.model, start, 1, steps=steps, paths=paths, seed=1, scheme=scheme, threads=threads).final
    )


@pytest.mark.parametrize(("name", "target"), [("step_function", 6), ("unit_circle", 12), ("dividends", 12)])
def bench_transformation(name, target, race, report):
    far = getattr(emsde.examples, name)().x0.copy()
    far[0] = 30
    best = race(
        **{
            f"{type(scheme).__name__} {where}": runner(name, scheme, 512, 2**14, x0)
            for scheme in (Euler(), Transformed())
            for where, x0 in (("near", None), ("far", far))
        }
    )
    near, away = (best[f"Transformed {where}"] / best[f"Euler {where}"] for where in ("near", "far"))
    report(f"{name}: Transformed's time over Euler's", f"{near:.1f}; {away:.2f} far from the surface", f"<= {target}")


@pytest.mark.parametrize(
    "scheme", [Euler(), Transformed(), Adaptive(Milstein()), Bridged()], ids=lambda s: type(s).__name__
)
@pytest.mark.parametrize("name", ["unit_circle", "dividends"])
def bench_machine_code(name, scheme, race, report, monkeypatch):
    run = runner(name, scheme, 512, 4096)

    def on(backend):
        monkeypatch.setenv("EMSDE_BACKEND", backend)
        run()

    best = race(rounds=9, tape=lambda: on("tape"), llvm=lambda: on("llvm"))
    target = "<= 0.5" if isinstance(scheme, Transformed | Adaptive) else ""
    report(
        f"{name}, {type(scheme).__name__}: machine code's time over the tape's",
        f"{best['llvm'] / best['tape']:.2f}",
        target,
    )


# The error to reach, the paths to measure it on, the run that stands for the solution, the runs to try, the target.
RACES = {
    "step_function": (
        0.1,
        2**16,
        (Adaptive(depth=20), 16),
        [[(Adaptive(depth=depth), 8) for depth in range(11, 17)]],
        30,
    ),
    "unit_circle": (0.0025, 4096, (Adaptive(Milstein(), 5), 2**15), None, 40),
    "dividends": (0.001, 4096, (Adaptive(Milstein(), 5), 2**15), None, ""),
}
LADDERS = [[(scheme, 2**k) for k in range(7, 14)] for scheme in (Adaptive(Milstein(), 3), Milstein())]


def crossing(values, errors, goal):
    """The value at which the error passes the goal, by interpolation in logarithms."""
    return np.exp(np.interp(-np.log(goal), -np.log(errors), np.log(values)))


@pytest.mark.parametrize("name", RACES)
def bench_time_to_accuracy(name, race, report):
    goal, paths, finest, ladders, target = RACES[name]
    truth = runner(name, *finest, paths)()

    def bracket(ladder, paths):
        """The two runs whose errors lie either side of the goal, and those errors."""
        errors = []
        for setting in ladder:
            errors.append(np.sqrt(np.square(runner(name, *setting, paths)() - truth[:paths]).sum(axis=1).mean()))
            if errors[-1] <= goal:
                return ladder[len(errors) - 2 : len(errors)], errors[-2:]
        raise AssertionError(f"no run reached {goal}: {errors}")

    # Numba's Euler has the errors of ours, which shares the solution's noise.
    euler, errors = bracket([(Euler(), 2**k) for k in range(12, 19)], paths)
    euler_steps, loop = round(crossing([steps for _, steps in euler], errors, goal)), getattr(numba_peers, name)
    contenders, brackets = {"numba": lambda: loop(np.random.default_rng(0), euler_steps, 1024)}, []
    for ladder in ladders or LADDERS:
        brackets.append(bracket(ladder, paths))
        contenders |= {repr(setting): runner(name, *setting, 2**14) for setting in brackets[-1][0]}
    best = race(rounds=3, **contenders)
    for settings, errors in brackets:
        ours = crossing([best[repr(setting)] for setting in settings], errors, goal) / 2**14
        figure = f"{best['numba'] / 1024 / ours:.0f} ({ours * 1e6:.1f} us a path; Euler: {euler_steps:,} steps)"
        report(f"{name} to {goal}: {type(settings[0][0]).__name__}'s speed over Numba Euler", figure, target)
