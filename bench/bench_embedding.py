"""The C API against `simulate`, and Python callbacks against a NumPy loop."""

import importlib
import shutil
import subprocess
import sys
from pathlib import Path

import array_peers
import numpy as np
import pytest

import emsde

STEPS, PATHS = 512, 2**14


def bench_c_api(race, report, tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).parents[1] / "examples" / "embedding", tmp_path / "embedding")
    subprocess.run([sys.executable, "setup.py", "build_ext", "--inplace"], cwd=folder, check=True, capture_output=True)
    monkeypatch.syspath_prepend(folder)
    circle = emsde.examples.unit_circle()
    solver, starts = importlib.import_module("cython_module").Solver(circle.model), np.tile(circle.x0, (PATHS, 1))
    best = race(
        rounds=15,
        c=lambda: solver.simulate(starts, 1, STEPS, 1),
        python=lambda: emsde.simulate(circle.model, starts, 1, steps=STEPS, paths=PATHS, seed=1, threads=1),
    )
    report("the C API's time over simulate's", f"{best['c'] / best['python']:.2f}", "<= 1.1")


@pytest.mark.parametrize("name", array_peers.PROBLEMS)
def bench_batch_fallback(name, race, report):
    """Both sides call the same NumPy coefficients."""
    problem = array_peers.PROBLEMS[name]
    noise = emsde.BlackBox(lambda t, x: [[entry] for entry in problem.noise(np, x)]) if problem.noises == 1 else 1
    model = emsde.Model(emsde.BlackBox(lambda t, x: problem.drift(np, x)), noise, dim=len(problem.start))
    best = race(
        rounds=5,
        emsde=lambda: emsde.simulate(model, problem.start, 1, steps=STEPS, paths=PATHS, seed=1),
        numpy=array_peers.with_numpy(name, STEPS, PATHS),
    )
    report(f"{name}: the batch fallback's time over a NumPy loop's", f"{best['emsde'] / best['numpy']:.2f}", "<= 1")
