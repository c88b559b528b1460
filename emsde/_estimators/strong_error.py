import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emsde import _core
from emsde._estimators.distances import Run, Study, odd_part, plan
from emsde._estimators.sampling import Moments, gather
from emsde._estimators.tables import Printable, Table
from emsde._model import Model
from emsde._run.arguments import MAX_PATHS
from emsde._run.problem import Problem
from emsde._run.result import axes_or_new
from emsde._run.simulate import EULER, Seed, StateFunction, Stop
from emsde._run.workers import Workers
from emsde._schemes.scheme import Scheme
from emsde._tape.function import Array
from emsde._tracing import shapes
from emsde._tracing.callbacks import BlackBox
from emsde._validation import as_count, brief, warn

_FEW_PATHS = 10
_ROUNDING = 1e-13


@dataclass(frozen=True, repr=False, eq=False)
class StrongError(Printable):
    """A convergence study.

    Attributes:
        steps: The levels.
        dt: Their step lengths.
        steps_taken: Their mean steps per path, which `Adaptive` and stops make differ from `steps`.
        errors: The root-mean-square distance at each level.
        stderr: Its standard error.
        rate: The least-squares slope of log error over log dt, on all levels; NaN if an error is mere rounding.
        rate_stderr: Its standard error, allowing for the levels sharing paths.
        cautions: The warnings that the study gave.
    """

    steps: NDArray[np.int64]
    dt: Array
    steps_taken: Array
    errors: Array
    stderr: Array
    rate: float
    rate_stderr: float
    scheme: Scheme
    norm: str
    paths: int
    seed: Any
    cautions: tuple[str, ...]

    @property
    def normalised(self) -> Array:
        """The errors scaled, as in the paper, so that the first is 1/2."""
        with np.errstate(all="ignore"):
            return self.errors / (2 * self.errors[0])

    def _table(self) -> Table:
        columns = {
            "steps": [f"{n:,}" for n in self.steps],
            "taken": [f"{n:,.1f}" for n in self.steps_taken],
            "error": [f"{error:.4g}" for error in self.errors],
            "stderr": [f"{error:.2g}" for error in self.stderr],
            "normalised": [f"{error:.4g}" for error in self.normalised],
        }
        if (self.steps_taken == self.steps).all():
            del columns["taken"]
        where = "at the end" if self.norm == "final" else "in the supremum norm"
        title = f"Strong error {where}, from {self.paths:,} paths"
        notes = [f"rate {self.rate:.3f} +- {self.rate_stderr:.3f}", *[f"caution: {text}" for text in self.cautions]]
        return Table(title, list(columns), list(zip(*columns.values(), strict=True)), notes)

    def plot(
        self,
        ax: Any = None,
        *,
        against: Literal["dt", "steps_taken"] = "dt",
        normalised: bool = False,
        label: str | None = None,
        guides: Sequence[float] = (0.5, 1.0),
    ) -> Any:
        """Draws log2 error over log2 of `against`, with error bars and guide slopes. Returns the axes."""
        if against not in ("dt", "steps_taken"):
            raise ValueError(f'against must be "dt" or "steps_taken", but is {brief(against)}')
        ax, shown, direction = axes_or_new(ax), self.errors > 0, 1 if against == "dt" else -1
        x, y = np.log2(getattr(self, against)[shown]), np.log2((self.normalised if normalised else self.errors)[shown])
        bars = self.stderr[shown] / self.errors[shown] / math.log(2)
        ax.errorbar(
            x,
            y,
            bars,
            marker="o",
            markersize=4,
            capsize=2,
            label=label or f"{type(self.scheme).__name__}, rate {self.rate:.2f}",
        )
        has_guides = any(str(line.get_label()).startswith("order ") for line in ax.lines)
        for order, dashes in zip(
            guides if len(x) > 1 and not has_guides else (), [":", "--", "-."] * len(guides), strict=False
        ):
            ax.plot(
                x, y[0] + direction * order * (x - x[0]), dashes, color="grey", linewidth=1, label=f"order {order:g}"
            )
        ax.set(
            xlabel="log2 step" if against == "dt" else "log2 steps taken",
            ylabel="log2 " + "normalised " * normalised + "error",
        )
        ax.legend()
        return ax


def strong_error(
    model: Model,
    x0: ArrayLike,
    t_span: float | Sequence[float],
    *,
    steps: Sequence[int] | ArrayLike,
    paths: int,
    norm: Literal["final", "sup"] = "final",
    reference: int | Scheme | tuple[Scheme, int] | StateFunction | None = None,
    scheme: Scheme = EULER,
    seed: Seed = None,
    params: Mapping[str, ArrayLike] | None = None,
    stop: Stop = None,
    after_step: StateFunction | None = None,
    first_path: int = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> StrongError:
    """Estimates the L2 error of a scheme at several step counts, and its order.

    Args:
        steps: Increasing step counts.
        norm: "final" compares at the end. "sup" takes the largest distance over each level's grid.
        reference: What to compare with, on the same Brownian path. None is half as many steps. Otherwise
            a step count, a scheme (at each level's steps), a `(scheme, steps)` pair, or the exact solution
            `f(t, w, ...)`, where `w` is W(t) - W(t0).

    The other arguments are those of `simulate`.
    """
    if norm not in ("final", "sup"):
        raise ValueError(f'norm must be "final" or "sup", but is {brief(norm)}')
    counts, paths = _read_levels(steps), as_count("paths", paths, least=2, most=MAX_PATHS)
    problem, workers = Problem(model, x0, t_span, paths, seed, params, first_path), Workers(threads, executor, progress)
    problem.read_events(stop, after_step)
    sampling, chunk, costed = plan(_read_study(problem, scheme, counts, reference), norm)
    moments = gather(sampling, workers, chunk)

    levels, errors = np.array(counts), np.sqrt(moments.mean)
    with np.errstate(all="ignore"):
        # The delta method: log error = log(mean square) / 2.
        log_errors, covariance = np.log(errors), moments.variance / np.outer(moments.mean, moments.mean) / (4 * paths)
        stderr = np.where(errors > 0, errors * np.sqrt(np.diag(covariance)), 0)
        rate, rate_stderr, cautions = math.nan, math.nan, []
        if errors.min() > _ROUNDING * (np.abs(problem.x0).max() or 1):
            rate, rate_stderr = _estimate(_slope_weights(levels, slice(None)), log_errors, covariance)
            cautions = _cautions(levels, moments, covariance)
    if len(counts) > 1 and isinstance(reference, int) and reference == 2 * counts[-1]:
        cautions.append("the reference is only twice the last level, which makes the rate too high; use a finer one")
    for caution in cautions:
        warn(caution)
    taken = levels.astype(float) if costed is None else moments.steps_taken[list(costed)] / paths
    dt = (problem.end - problem.start) / levels
    return StrongError(
        levels, dt, taken, errors, stderr, rate, rate_stderr, scheme, norm, paths, problem.seed, tuple(cautions)
    )


def _read_levels(steps: Any) -> list[int]:
    counts = [as_count("steps", n, most=_core.MAX_STEPS) for n in (steps if np.iterable(steps) else [steps])]
    if not counts or any(a >= b for a, b in pairwise(counts)):
        raise ValueError(f"steps must be a list of increasing step counts, as in [16, 32, 64], but is {brief(steps)}")
    return counts


def _read_study(problem: Problem, scheme: Scheme, counts: list[int], reference: Any) -> Study:
    if isinstance(reference, type):
        raise TypeError(f"reference is the class {reference.__name__}; call it, as in reference=emsde.Euler()")
    if callable(reference) or isinstance(reference, BlackBox):
        if problem.conditions:
            raise ValueError("an exact solution f(t, w) cannot know of a stop; use a step count as the reference")
        exact = problem.trace(reference, shapes.vector("reference", problem.model.dim), problem.model.noise_dim)
        method = problem.fit(scheme)
        return Study(problem, [(Run(method, n), None) for n in counts], tuple(exact))
    method = other = problem.fit(scheme)
    if reference is None:
        if odd := [n for n in counts if n % 2]:
            raise ValueError(f"each level is compared with half as many steps, but {odd[0]} is odd; use even counts")
        others = [n // 2 for n in counts]
    elif isinstance(reference, Scheme):
        other, others = problem.fit(reference), counts
    else:
        if isinstance(reference, tuple | list) and len(reference) == 2:
            other, reference = problem.fit(reference[0]), reference[1]
        fine = as_count("reference", reference, most=_core.MAX_STEPS)
        if any(odd_part(n) != odd_part(fine) for n in counts) or fine < counts[-1] + (other is method):
            raise ValueError(
                f"reference has {fine} steps, but to refine the same Brownian path it must be every count in steps "
                f"times a power of two, and finer than all of them; try steps=[16, 32, 64] with reference=1024"
            )
        others = [fine] * len(counts)
    return Study(problem, [(Run(method, n), Run(other, k)) for n, k in zip(counts, others, strict=True)], ())


def _slope_weights(levels: NDArray[np.int64], part: slice) -> Array:
    weights, x = np.zeros(len(levels)), -np.log(levels[part])
    weights[part] = (x - x.mean()) / np.square(x - x.mean()).sum()
    return weights


def _estimate(weights: Array, values: Array, covariance: Array) -> tuple[float, float]:
    value = float(weights @ values)
    return (
        (value, float(np.sqrt(abs(weights @ covariance @ weights)))) if math.isfinite(value) else (math.nan, math.nan)
    )


def _cautions(levels: NDArray[np.int64], moments: Moments, covariance: Array) -> list[str]:
    cautions, log_errors = [], np.log(moments.mean) / 2
    carriers = moments.paths / (1 + np.diag(moments.variance) / moments.mean**2)
    if carriers.min() < min(_FEW_PATHS, moments.paths / _FEW_PATHS):
        cautions.append(
            f"a few paths (about {carriers.min():.0f} of {moments.paths:,}) carry most of the error at "
            f"{levels[carriers.argmin()]:,} steps, so it and its standard error are unreliable; use more paths"
        )
    slopes = [
        _estimate(_slope_weights(levels, slice(k, k + 2)), log_errors, covariance) for k in range(len(levels) - 1)
    ]
    rises = [k for k, (slope, stderr) in enumerate(slopes) if slope < -2.5 * stderr]
    half = (len(levels) + 1) // 2
    early, late = _slope_weights(levels, slice(half)), _slope_weights(levels, slice(-half, None))
    bend, bend_stderr = _estimate(late - early, log_errors, covariance)
    if rises:
        sign = f"the error rises from {levels[rises[-1]]:,} to {levels[rises[-1] + 1]:,} steps"
    elif abs(bend) > 0.3 + 3 * bend_stderr:
        sign = (
            f"the slope goes from {early @ log_errors:.2f} on the first levels to {late @ log_errors:.2f} on the last"
        )
    else:
        return cautions
    return [
        *cautions,
        f"the levels are not all in the asymptotic range: {sign}; start from more steps, or use a finer reference",
    ]
