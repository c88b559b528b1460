"""What `simulate` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from emsde._extras import axes_or_new, optional_module
from emsde._problem.arguments import SeedLike, read_seed
from emsde._types import Array, Flags, Integers
from emsde._validation import as_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Simulated paths, as plain arrays. Store those; a pickle is only for transport between workers.

    Attributes:
        final: `(paths, dim)`, the state at the end, or where the path stopped.
        t: `(k,)`, the saved times.
        x: `(paths, k, dim)`, the state at those times.
        seed: The seed, which repeats the run.
        first_path: The index of the first path.
        steps_taken: `(paths,)`, the number of steps that each path took.
        failed: `(paths,)`, whether the path turned NaN or infinite.
        stopped: `(paths,)`, whether a condition stopped the path.
        stop_time: `(paths,)`, T where the path never stopped.
        stop_index: `(paths,)`, which condition stopped it, or -1.
        integrals: By name, `(paths,)` followed by the shape of the integrand.
        event_counts: By name, `(paths,)`, how often the event fired.
        event_times: By name, one array of times for each path.
        pushed: `(paths, walls)`, the multiple of each wall's direction that was applied in all.

    Example:
        >>> run = emsde.simulate(
        ...     emsde.Model(1, 0), 0, 1, steps=4, paths=2, seed=1, stop=lambda t, x: x >= 0.6
        ... )
        >>> run
        Result(paths=2, dim=1, saves=1, seed=1, stopped=2)
        >>> run.stop_time
        array([0.6, 0.6])
    """

    final: Array
    t: Array
    x: Array
    seed: SeedLike
    first_path: int
    steps_taken: Integers
    failed: Flags
    stopped: Flags
    stop_time: Array
    stop_index: Integers
    integrals: dict[str, Array]
    # The number of earlier runs that this one went on from.
    _leg: int = 0
    _: KW_ONLY
    event_counts: Mapping[str, Integers] = field(default_factory=dict)
    event_times: Mapping[str, Sequence[Array]] = field(default_factory=dict)
    pushed: Array = field(default_factory=lambda: np.empty((0, 0)))
    # For each event, the state in which it was left on each path. A run that goes on from this one starts from those.
    _event_states: Mapping[str, Array] = field(default_factory=dict)

    def __repr__(self) -> str:
        paths, saves, dim = self.x.shape
        counts = "".join(f", {name}={count}" for name in ("stopped", "failed") if (count := getattr(self, name).sum()))
        seed = self.seed if isinstance(self.seed, int) else "SeedSequence(...)"
        return f"Result(paths={paths}, dim={dim}, saves={saves}, seed={seed}{counts})"

    def plot(self, ax: Axes | None = None, *, paths: int = 20) -> Axes:
        """Draws the first `paths` paths over time, or histograms if only one time was saved.

        Returns:
            The Matplotlib axes: `ax`, or new ones.

        Raises:
            ImportError: If Matplotlib is not installed.

        Example:
            >>> run = emsde.simulate(emsde.Model(0, 1), 0, 1, steps=100, paths=50, save_at="steps")
            >>> len(run.plot(paths=5).lines)
            5
        """
        shown = self.x[: as_count("paths", paths)]
        ax, dim = axes_or_new(ax), self.x.shape[2]
        if len(self.t) > 1:
            for k in range(dim):
                lines = ax.plot(self.t, shown[:, :, k].T, color=f"C{k}", linewidth=0.7, alpha=0.7)
                lines[0].set_label(f"x[{k}]")
            ax.set(xlabel="t", ylabel="x")
        else:
            for k, values in enumerate(self.x[~self.failed, 0].T):
                ax.hist(values, bins=60, density=True, histtype="step", color=f"C{k}", label=f"x[{k}]")
            ax.set(xlabel=f"x at t = {self.t[0]:g}", ylabel="density")
        if 1 < dim <= 10:
            ax.legend()
        return ax

    def to_xarray(self) -> Dataset:
        """Labels the arrays with their dimensions.

        Returns:
            An `xarray.Dataset` over path, t and coordinate. Each integral is named `integral_<name>`. Each
            event has `count_<name>`, and `times_<name>`, which holds the times of path after path. The
            attribute "seed" repeats the run. A large seed is a string of digits there, which `seed=` accepts.

        Raises:
            ImportError: If xarray is not installed.

        Example:
            >>> run = emsde.simulate(emsde.Model(0, 1), 0, 1, steps=4, paths=3, save_at="steps")
            >>> run.to_xarray().x.sel(t=0.5).shape
            (3, 1)
        """
        data: dict[str, object] = {
            "x": (("path", "t", "coordinate"), self.x),
            "final": (("path", "coordinate"), self.final),
        }
        for name in ("steps_taken", "failed", "stopped", "stop_time", "stop_index"):
            data[name] = ("path", getattr(self, name))
        for name, values in self.integrals.items():
            data[f"integral_{name}"] = (("path", *[f"{name}_axis_{k}" for k in range(values.ndim - 1)]), values)
        for name, counts in self.event_counts.items():
            data[f"count_{name}"] = ("path", counts)
            data[f"times_{name}"] = (f"{name}_firing", np.concatenate(self.event_times[name][:]))
        if self.pushed.size:
            data["pushed"] = (("path", "wall"), self.pushed)
        paths = np.uint64(self.first_path) + np.arange(len(self.x), dtype=np.uint64)
        coordinates = {"path": paths, "t": self.t, "coordinate": np.arange(self.x.shape[2])}
        number = self.seed if isinstance(self.seed, int) else read_seed(self.seed).bits
        # The oldest netCDF format has no integers of more than 32 bits.
        seed = number if number < 2**31 else str(number)
        return optional_module("xarray", "xarray").Dataset(data, coordinates, {"seed": seed})
