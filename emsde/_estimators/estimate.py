"""A Monte Carlo mean with its standard error, as the estimators return it."""

from __future__ import annotations

import math
import pickle
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from emsde._estimators.student import critical_value
from emsde._extras import axes_or_new
from emsde._problem.arguments import DEFAULT_NOISE, SeedLike
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._tables import Printable, Table
from emsde._types import Array, Floats, Integers
from emsde._validation import as_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A curve prints no more of its points than this.
_MOST_PRINTED = 11


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Printable):
    """A Monte Carlo estimate. It prints the answer with its error, then any caution, and then the method.

    Attributes:
        mean: A float, or an array shaped like the payoff.
        stderr: Its standard error.
        paths: The number of paths.
        seed: The seed, which repeats the run.
        degrees_of_freedom: With Sobol noise, those of Student's t for the interval. Otherwise None.
        gradient: For each name in `wrt`, the derivative. Its shape is that of the mean, followed by the parameter's.
        gradient_stderr: Their standard errors. They allow for the bias of a difference's shift, and with a tolerance
            for that of the steps. A derivative that cannot be trusted has an infinite one, and a caution says why.
        cautions: The warnings that the call gave about its answer.
        scheme: The scheme that was used. If it cannot be pickled, a pickle keeps only its name.
        noise: The kind of noise that was used.
        stopped: The share of paths that stopped. Under `relative_to`, the baseline's paths do not count.
            A tolerance does not bound its error.
        t: With `save_at`, the times. They are the first axis of the mean and of each gradient. Otherwise None.

    Example:
        >>> print(emsde.Estimate(mean=1.5, stderr=0.01, paths=1000, seed=1))
        1.500 +- 0.010, 95% interval 1.480 to 1.520
        1,000 paths, scheme Euler(), noise 'philox'
    """

    mean: Floats
    stderr: Floats
    paths: int
    seed: SeedLike
    _: KW_ONLY
    degrees_of_freedom: int | None = None
    gradient: Mapping[str, Floats] = field(default_factory=dict)
    gradient_stderr: Mapping[str, Floats] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    scheme: Scheme = EULER
    noise: str = DEFAULT_NOISE
    stopped: float = 0.0
    t: Array | None = None
    # For a curve over something other than the time, its points.
    _at: Array | None = None
    # Whether too few paths have met some rare event.
    _has_unmet_event: bool = False

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Gives the confidence interval. It allows for the bias of the steps only if that was estimated.

        Returns:
            `(low, high)`, each shaped like the mean.

        Raises:
            ValueError: If `level` is not between 0 and 1.

        Example:
            >>> low, high = emsde.Estimate(mean=0.0, stderr=1.0, paths=1000, seed=1).interval(0.99)
            >>> round(high, 3)
            2.576
        """
        if not 0 < as_number("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.95, but is {level}")
        half_width = critical_value(level, self.degrees_of_freedom) * self.stderr + self._bias_allowance
        return self.mean - half_width, self.mean + half_width

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws a curve with its 95% band, and for an array a curve for each entry. Single numbers get error bars.

        Returns:
            The Matplotlib axes: `ax`, or new ones.

        Raises:
            ImportError: If Matplotlib is not installed.

        Example:
            >>> growth, times = emsde.Model(lambda t, x: x, 1), np.linspace(0, 1, 21)
            >>> curve = emsde.expectation(
            ...     growth, 1, 1, payoff=lambda t, x: x, save_at=times, tol=0.01, seed=1
            ... )
            >>> curve.plot().get_xlabel()
            't'
        """
        ax, (name, points), (low, high) = axes_or_new(ax), self._axis, self.interval()
        if points is None:
            ax.errorbar(range(np.size(self.mean)), np.ravel(self.mean), np.ravel(high - low) / 2, fmt="o", capsize=3)
            ax.set(xlabel="entry", xticks=range(np.size(self.mean)))
            return ax
        places = list(np.ndindex(np.shape(self.mean)[1:]))
        curves = (np.reshape(values, (len(points), -1)).T for values in (self.mean, low, high))
        for place, mean, *band in zip(places, *curves, strict=True):
            (line,) = ax.plot(points, mean, label=str(list(place)) if place else None)
            ax.fill_between(points, *band, color=line.get_color(), alpha=0.25, linewidth=0)
        if 1 < len(places) <= 10:
            ax.legend()
        ax.set(xlabel=name)
        return ax

    @property
    def _axis(self) -> tuple[str, Array | None]:
        return ("t", self.t) if self._at is None else ("y", self._at)

    def __getstate__(self) -> dict[str, object]:
        """A scheme that cannot be pickled, such as a local class, must not keep a result from leaving a worker."""
        try:
            pickle.dumps(self.scheme)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"scheme": repr(self.scheme)}
        return vars(self)

    @property
    def _bias_allowance(self) -> Floats:
        return 0.0

    def _method(self) -> Table:
        stops = f", {self.stopped:.1%} stopped" if self.stopped > 0 else ""
        return Table(f"{self.paths:,} paths{stops}, scheme {self.scheme}, noise {self.noise!r}", [], [])

    def _table(self) -> Table:
        """The answer comes first, then any caution, and then the method."""
        (axis, points), shape = self._axis, np.shape(self.mean)
        shown: Integers | tuple[()] = ()
        places = [f"{list(place) or ''}" for place in np.ndindex(shape)]
        if points is not None:
            shown = np.unique(np.linspace(0, len(points) - 1, _MOST_PRINTED).round().astype(int))
            places = [
                f"{axis} = {point:.6g} {list(place) or ''}".rstrip() + ":"
                for point in points[shown]
                for place in np.ndindex(shape[1:])
            ]

        def entries(*arrays: Floats) -> list[Array]:
            return [np.asarray(array)[shown].ravel() for array in arrays]

        columns = entries(self.mean, self.stderr, np.hypot(self.stderr, self._bias_allowance), *self.interval())
        lines = [f"{place} {_answer(*entry)}".lstrip() for place, *entry in zip(places, *columns, strict=True)]
        if len(places) < np.size(self.mean):
            lines.append(f"({_MOST_PRINTED} of {shape[0]:,} points)")
        for name, slopes in self.gradient.items():
            derivatives = map(with_error, *entries(slopes, self.gradient_stderr[name]))
            lines.append(f"derivative in {name}: {', '.join(derivatives)}")
        method = self._method()
        return method._replace(title="\n".join([*lines, *[f"caution: {text}" for text in self.cautions], method.title]))


def _answer(mean: float, stderr: float, error: float, low: float, high: float) -> str:
    if not math.isfinite(mean):
        return "no answer"
    if not math.isfinite(error):
        return f"{with_error(mean, stderr)}, and an unknown bias"
    return f"{with_error(mean, error)}, 95% interval {_rounded(low, error)} to {_rounded(high, error)}"


def with_error(mean: float, error: float) -> str:
    if not math.isfinite(mean):
        return "unknown"
    if not math.isfinite(error):
        return f"{mean:.2g} (not to be trusted)"
    return f"{_rounded(mean, error)} +- {_rounded(error, error)}"


def _rounded(value: float, error: float) -> str:
    """The value up to the second digit of its error. An exponent stands in for many zeros."""
    if error <= 1e-12 * abs(value):
        return f"{value + 0:.12g}"
    decimals = 1 - math.floor(math.log10(error))
    value = round(value, decimals) + 0
    if abs(decimals) <= 6 or (decimals > 0 and abs(value) >= 1e-3):
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.{max(decimals + math.floor(math.log10(abs(value))), 0)}e}" if value else "0"


def shaped(values: Array, shape: tuple[int, ...]) -> Floats:
    return values.reshape(shape) if shape else float(values[0])
