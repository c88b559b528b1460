"""The paper's figure: the estimated error over the step, for Euler and for the transformation method."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from emsde._estimators.convergence import StrongError
from emsde._estimators.strong_error import strong_error
from emsde._extras import optional_module
from emsde._schemes.scheme import Scheme
from emsde._tables import Table
from emsde.examples import Example

PATHS = 2**14
# The rate is fitted to the fine grids alone. On the coarse ones, the step function's error still rises.
_COARSE, _FINE = [2**k for k in range(1, 7)], [2**k for k in range(7, 12)]
GRIDS = _COARSE + _FINE
_FITTED = f"{_FINE[0]:,} to {_FINE[-1]:,} steps"


# Curves are keyed by method, and then by example.
Curves = dict[str, dict[str, StrongError]]


def study(example: Example, steps: list[int], paths: int, seed: int, scheme: Scheme) -> StrongError:
    # The cautions that matter are printed with the table instead.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        start = example.model, example.x0, example.t_span
        return strong_error(*start, steps=steps, paths=paths, seed=seed, scheme=scheme, progress=False)


def measure_curve(example: Example, scheme: Scheme, seed: int) -> StrongError:
    """The study on all the grids, with the rate and the cautions of the fine ones."""
    coarse, fine = (study(example, grids, PATHS, seed, scheme) for grids in (_COARSE, _FINE))
    columns = "steps", "dt", "steps_taken", "errors", "stderr"
    return replace(fine, **{name: np.r_[getattr(coarse, name), getattr(fine, name)] for name in columns})


def error_table(method: str, curves: dict[str, StrongError]) -> Table:
    rows = [
        [f"{steps:,}", *[f"{curve.errors[k]:.4f} ({curve.normalised[k]:.4f})" for curve in curves.values()]]
        for k, steps in enumerate(GRIDS)
    ]
    rows.append(["rate", *[f"{curve.rate:.3f}" for curve in curves.values()]])
    rows.append(["its stderr", *[f"{curve.rate_stderr:.2g}" for curve in curves.values()]])
    notes = [f"Each rate is fitted on the levels from {_FITTED}."]
    notes += [f"{name}: {caution}" for name, curve in curves.items() for caution in curve.cautions]
    title = f"{method}: L2 error at T against half as many steps, raw (and normalised), {PATHS:,} paths"
    return Table(title, ["steps", *curves], rows, notes)


def draw(path: Path, curves: Curves) -> None:
    figure = optional_module("matplotlib.figure", "plot").Figure(figsize=(9.6, 4.4), layout="constrained")
    steps = np.array(GRIDS)
    for ax, (method, of_method) in zip(figure.subplots(1, len(curves), sharey=True), curves.items(), strict=True):
        ax.axvspan(_FINE[0], _FINE[-1], color="0.94")
        for name, curve in of_method.items():
            ax.loglog(steps, curve.normalised, "o-", markersize=4, base=2, label=f"{name}, rate {curve.rate:.2f}")
        for order, dashes in (0.25, ":"), (0.5, "--"):
            ax.plot(steps, 0.5 * (steps / 2) ** -order, dashes, color="grey", linewidth=1, label=f"order {order:g}")
        ax.set(title=method, xlabel="steps")
        ax.legend(loc="lower left")
    figure.axes[0].set_ylabel("normalised L2 error")
    figure.suptitle(f"Estimated error from {PATHS:,} paths. The rates are fitted on the shaded levels, {_FITTED}.")
    figure.savefig(path, dpi=110)
