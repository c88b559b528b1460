"""`emsde paper`: runs the paper's figure, and makes its table of times, with the exact example."""

import csv
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from emsde import examples
from emsde._cli.figure import GRIDS, PATHS, Curves, draw, error_table, measure_curve, study
from emsde._model.model import Model
from emsde._schemes.euler import Euler
from emsde._schemes.scheme import Scheme
from emsde._schemes.transform import Transform
from emsde._schemes.transformed import Transformed
from emsde._simulate.simulate import simulate
from emsde._tables import Table
from emsde._types import Array

_SCHEMES = Euler(), Transformed()
_TABLE_PATHS, _TABLE_STEPS, _EXACT_C = 1024, 512, 0.1

# Seconds and estimated error, for Euler and for the transformation method: the paper's Table 1.
_PUBLISHED = {
    "step function": ((10.84, 0.1324), (86.92, 0.3362)),
    "unit circle": ((14.39, 0.0195), (5267.37, 0.0323)),
    "dividends": ((45.52, 0.0026), (7398.97, 0.0032)),
}
_PROVENANCE = (
    "The paper gives no starting points, horizon, c or dividend parameters. These are ours (see emsde.examples).",
    "T = 1/4 for the step function and the circle's start at (0, 1) were chosen to match the paper's errors for Euler.",
    "The paper's times are from other hardware and code.",
)


class _Timing(NamedTuple):
    example: str
    method: str
    seconds: float
    error: float
    stderr: float
    normalised: float | None
    published: tuple[float, float] | None


def _timed(example: examples.Example, scheme: Scheme, seed: int) -> tuple[float, Array]:
    start, times = (example.model, example.x0, example.t_span), []
    for _ in range(3):
        started = time.perf_counter()
        run = simulate(*start, steps=_TABLE_STEPS, paths=_TABLE_PATHS, seed=seed, scheme=scheme, threads=1)
        times.append(time.perf_counter() - started)
    return min(times), run.final


def _compare(name: str, example: examples.Example, seed: int) -> list[_Timing]:
    rows = []
    for scheme, published in zip(_SCHEMES, _PUBLISHED[name], strict=True):
        found = study(example, [2, _TABLE_STEPS], _TABLE_PATHS, seed, scheme)
        figures = found.errors[1], found.stderr[1], found.normalised[1]
        rows.append(_Timing(name, type(scheme).__name__, _timed(example, scheme, seed)[0], *figures, published))
    return rows


def _compare_exact(seed: int) -> list[_Timing]:
    example, rows = examples.exact_transform(), []
    w = simulate(Model(0, 1), 0, example.t_span, steps=1, paths=_TABLE_PATHS, seed=seed).final
    truth = Transform(example.model, _EXACT_C).inverse(w)
    for scheme in (Euler(), Transformed(c=_EXACT_C)):
        seconds, final = _timed(example, scheme, seed)
        squares = np.square(final - truth)
        error = np.sqrt(squares.mean())
        stderr = squares.std(ddof=1) / np.sqrt(_TABLE_PATHS) / (2 * error) if error else 0.0
        rows.append(_Timing("exact transform", type(scheme).__name__, seconds, error, stderr, None, None))
    return rows


def _time_table(timings: list[_Timing]) -> Table:
    rows = []
    for row in timings:
        normalised = "" if row.normalised is None else f"{row.normalised:.4f}"
        published = [f"{figure:g}" for figure in row.published] if row.published else ["", ""]
        rows.append([row.example, row.method, f"{row.seconds:.4f}", f"{row.error:.3g}", normalised, *published])
    header = ["example", "method", "seconds", "error", "normalised", "paper's seconds", "paper's error"]
    notes = ["The exact example's errors are against its solution, the inverse of G at W.", *_PROVENANCE]
    title = f"Time on one core and estimated error, {_TABLE_STEPS} steps, {_TABLE_PATHS:,} paths"
    return Table(title, header, rows, notes)


def _write_csv(path: Path, curves: Curves, timings: list[_Timing]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        file.write("experiment,example,method,steps,paths,error,stderr,normalised,seconds,paper_seconds,paper_error\n")
        writer = csv.writer(file, lineterminator="\n")
        for method, of_method in curves.items():
            for name, curve in of_method.items():
                for steps, *figures in zip(GRIDS, curve.errors, curve.stderr, curve.normalised, strict=True):
                    writer.writerow(["figure", name, method, steps, PATHS, *figures, "", "", ""])
        for row in timings:
            figures = [row.error, row.stderr, row.normalised, row.seconds, *(row.published or ("", ""))]
            writer.writerow(["table", row.example, row.method, _TABLE_STEPS, _TABLE_PATHS, *figures])


def _cases() -> dict[str, examples.Example]:
    step_function = replace(examples.step_function(), t_span=(0.0, 0.25))
    circle = replace(examples.unit_circle(), x0=np.array([0.0, 1.0]))
    return dict(zip(_PUBLISHED, (step_function, circle, examples.dividends()), strict=True))


def reproduce(folder: Path, seed: int) -> None:
    curves: Curves = {type(scheme).__name__: {} for scheme in _SCHEMES}
    timings = []
    # With disable=None there is a bar only on a terminal.
    for name, example in tqdm(_cases().items(), desc="examples", unit="example", leave=False, disable=None):
        for scheme in _SCHEMES:
            curves[type(scheme).__name__][name] = measure_curve(example, scheme, seed)
        timings += _compare(name, example, seed)
    timings += _compare_exact(seed)
    for table in *map(error_table, curves, curves.values()), _time_table(timings):
        print(table.text(), end="\n\n")
    _write_csv(folder / "paper.csv", curves, timings)
    print(f"Wrote {folder / 'paper.csv'}")
    try:
        draw(folder / "paper.png", curves)
    except ImportError as error:
        print(f"No figure was drawn: {error}")
    else:
        print(f"Wrote {folder / 'paper.png'}")
