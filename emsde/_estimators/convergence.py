"""`StrongError`: the result of a convergence study, with its table and its plot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Literal

import numpy as np

from emsde._extras import axes_or_new
from emsde._messages import brief
from emsde._problem.arguments import SeedLike
from emsde._schemes.scheme import Scheme
from emsde._tables import Printable, Table
from emsde._types import Array, Integers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GUIDE = "guide slope"


@dataclass(frozen=True, repr=False, eq=False)
class StrongError(Printable):
    """A convergence study.

    Attributes:
        steps: The grids.
        dt: Their step lengths.
        steps_taken: Their mean steps per path, which `Adaptive` and stops make differ from `steps`.
        errors: The root-mean-square distance at each grid.
        stderr: Its standard error.
        rate: The least-squares slope of log error over log dt, on all grids; NaN if an error is mere rounding.
        rate_stderr: Its standard error, allowing for the grids sharing paths.
        cautions: The warnings that the study gave.

    Example:
        >>> study = emsde.strong_error(
        ...     emsde.Model(lambda t, x: -x, 1), 1, 1, steps=[16, 32], paths=1000, seed=1
        ... )
        >>> study.dt
        array([0.0625 , 0.03125])
    """

    steps: Integers
    dt: Array
    steps_taken: Array
    errors: Array
    stderr: Array
    rate: float
    rate_stderr: float
    scheme: Scheme
    norm: str
    paths: int
    seed: SeedLike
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
        notes = [f"rate {self.rate:.3f} +- {self.rate_stderr:.2g}", *[f"caution: {text}" for text in self.cautions]]
        return Table(title, list(columns), list(zip(*columns.values(), strict=True)), notes)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        against: Literal["dt", "steps_taken"] = "dt",
        normalised: bool = False,
        label: str | None = None,
        guides: Sequence[float] = (0.5, 1.0),
    ) -> Axes:
        """Draws log2 error over log2 of `against`, with error bars and guide slopes.

        Args:
            ax: The axes to draw on. Several studies can share them.
            against: What to put on the horizontal axis.
            normalised: Whether to draw `normalised` in place of `errors`.
            label: The curve's name in the legend.
            guides: The orders for which to draw a straight line, unless the axes have such lines already.

        Returns:
            The Matplotlib axes: `ax`, or new ones.

        Raises:
            ImportError: If Matplotlib is not installed.

        Example:
            >>> study = emsde.strong_error(
            ...     emsde.Model(lambda t, x: -x, 1), 1, 1, steps=[16, 32], paths=1000, seed=1
            ... )
            >>> study.plot().get_ylabel()
            'log2 error'
        """
        if against not in ("dt", "steps_taken"):
            raise ValueError(f'against must be "dt" or "steps_taken", but is {brief(against)}')
        ax, shown = axes_or_new(ax), self.errors > 0
        x = np.log2(getattr(self, against)[shown])
        y = np.log2(self.normalised[shown] if normalised else self.errors[shown])
        bars = self.stderr[shown] / self.errors[shown] / math.log(2)
        label = label or f"{type(self.scheme).__name__}, rate {self.rate:.2f}"
        ax.errorbar(x, y, bars, marker="o", markersize=4, capsize=2, label=label)
        if len(x) > 1 and not any(line.get_gid() == _GUIDE for line in ax.lines):
            for order, dashes in zip(guides, cycle([":", "--", "-."])):
                slope = order if against == "dt" else -order
                line = y[0] + slope * (x - x[0])
                ax.plot(x, line, dashes, color="grey", linewidth=1, label=f"order {order:g}", gid=_GUIDE)
        ax.set_xlabel("log2 step" if against == "dt" else "log2 steps taken")
        ax.set_ylabel("log2 normalised error" if normalised else "log2 error")
        ax.legend()
        return ax
