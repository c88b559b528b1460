"""The paper's error figure and its table of times, with the exact example."""

import csv
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from emsde import examples
from emsde._estimators.convergence import StrongError
from emsde._estimators.strong_error import strong_error
from emsde._extras import optional_module
from emsde._model.model import Model
from emsde._schemes.euler import Euler
from emsde._schemes.scheme import Scheme
from emsde._schemes.transform import Transform
from emsde._schemes.transformed import Transformed
from emsde._simulate.simulate import simulate
from emsde._tables import Table
from emsde._types import Array

_LEVELS = [2**k for k in range(1, 11)]
_FIGURE_PATHS, _TABLE_PATHS, _TABLE_STEPS, _EXACT_C = 2**14, 1024, 512, 0.1

# Seconds and estimated error, for Euler and for the transformation method: the paper's Table 1.
_PUBLISHED = {
    "step function": ((10.84, 0.1324), (86.92, 0.3362)),
    "unit circle": ((14.39, 0.0195), (5267.37, 0.0323)),
    "dividends": ((45.52, 0.0026), (7398.97, 0.0032)),
}
_PROVENANCE = (
    "The paper gives no starting points, horizon, c or dividend parameters. These are ours (see emsde.examples),",
    "so errors match the paper's in kind, not digit by digit. The paper's times are from other hardware and code.",
)


class _Timing(NamedTuple):
    example: str
    method: str
    seconds: float
    error: float
    stderr: float
    normalised: float | None
    published: tuple[float, float] | None


def _study(example: examples.Example, steps: list[int], paths: int, seed: int, scheme: Scheme) -> StrongError:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # printed with the table instead
        return strong_error(
            example.model,
            example.x0,
            example.t_span,
            steps=steps,
            paths=paths,
            seed=seed,
            scheme=scheme,
            progress=False,
        )


def _timed(example: examples.Example, scheme: Scheme, seed: int) -> tuple[float, Array]:
    times = []
    for _ in range(3):
        started = time.perf_counter()
        run = simulate(
            example.model,
            example.x0,
            example.t_span,
            steps=_TABLE_STEPS,
            paths=_TABLE_PATHS,
            seed=seed,
            scheme=scheme,
            threads=1,
        )
        times.append(time.perf_counter() - started)
    return min(times), run.final


def _compare(name: str, example: examples.Example, seed: int) -> list[_Timing]:
    rows = []
    for scheme, published in zip((Euler(), Transformed()), _PUBLISHED[name], strict=True):
        study = _study(example, [2, _TABLE_STEPS], _TABLE_PATHS, seed, scheme)
        figures = study.errors[1], study.stderr[1], study.normalised[1]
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


def _error_table(studies: dict[str, StrongError]) -> Table:
    rows = [
        [str(steps), *[f"{study.errors[k]:.4f} ({study.normalised[k]:.4f})" for study in studies.values()]]
        for k, steps in enumerate(_LEVELS)
    ]
    rows.append(["rate", *[f"{study.rate:.2f} +- {study.rate_stderr:.2f}" for study in studies.values()]])
    notes = [f"{name}: {caution.partition(';')[0]}" for name, study in studies.items() for caution in study.cautions]
    title = f"Euler's L2 error at T against half as many steps, raw (and normalised), {_FIGURE_PATHS:,} paths"
    return Table(title, ["steps", *studies], rows, notes)


def _time_table(timings: list[_Timing]) -> Table:
    rows = [
        [
            row.example,
            row.method,
            f"{row.seconds:.4f}",
            f"{row.error:.3g}",
            "" if row.normalised is None else f"{row.normalised:.4f}",
        ]
        + [f"{figure:g}" if row.published else "" for figure in row.published or (0, 0)]
        for row in timings
    ]
    header = ["example", "method", "seconds", "error", "normalised", "paper's seconds", "paper's error"]
    notes = ["The exact example's errors are against its solution, the inverse of G at W.", *_PROVENANCE]
    return Table(
        f"Time on one core and estimated error, {_TABLE_STEPS} steps, {_TABLE_PATHS:,} paths", header, rows, notes
    )


def _write_csv(path: Path, studies: dict[str, StrongError], timings: list[_Timing]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(
            [
                "experiment",
                "example",
                "method",
                "steps",
                "paths",
                "error",
                "stderr",
                "normalised",
                "seconds",
                "paper_seconds",
                "paper_error",
            ]
        )
        for name, study in studies.items():
            for steps, *figures in zip(study.steps, study.errors, study.stderr, study.normalised, strict=True):
                writer.writerow(["figure", name, "Euler", steps, _FIGURE_PATHS, *figures, "", "", ""])
        for row in timings:
            figures = [row.error, row.stderr, row.normalised, row.seconds, *(row.published or ("", ""))]
            writer.writerow(["table", row.example, row.method, _TABLE_STEPS, _TABLE_PATHS, *figures])


def _draw(path: Path, studies: dict[str, StrongError]) -> None:
    figure = optional_module("matplotlib.figure", "plot").Figure(figsize=(6.4, 4.4), layout="constrained")
    ax = figure.subplots()
    for name, study in studies.items():
        study.plot(ax, normalised=True, label=name, guides=(0.25, 0.5))
    ax.set_title(f"Euler-Maruyama: estimated L2 error, {_FIGURE_PATHS:,} paths")
    figure.savefig(path, dpi=110)


def reproduce(folder: Path, seed: int) -> None:
    cases = dict(zip(_PUBLISHED, (examples.step_function(), examples.unit_circle(), examples.dividends()), strict=True))
    studies, timings = {}, []
    for name, example in tqdm(cases.items(), desc="examples", unit="example", leave=False):
        studies[name] = _study(example, _LEVELS, _FIGURE_PATHS, seed, Euler())
        timings += _compare(name, example, seed)
    timings += _compare_exact(seed)
    print(_error_table(studies).text(), _time_table(timings).text(), "", sep="\n\n", end="")
    _write_csv(folder / "paper.csv", studies, timings)
    print(f"Wrote {folder / 'paper.csv'}")
    try:
        _draw(folder / "paper.png", studies)
    except ImportError as error:
        print(f"No figure was drawn: {error}")
    else:
        print(f"Wrote {folder / 'paper.png'}")
