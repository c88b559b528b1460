"""What `simulate` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emsde._tape.function import Array
from emsde._validation import as_count, optional_module


def axes_or_new(ax: Any) -> Any:
    return optional_module("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Simulated paths, as plain arrays. Store those; a pickle is only for transport between workers.

    Attributes:
        final: `(paths, dim)`, the state at the end, or where the path stopped.
        t: `(k,)`, the saved times.
        x: `(paths, k, dim)`, the state at those times.
        seed: The seed, which repeats the run.
        first_path: The index of the first path.
        steps_taken: `(paths,)`
        failed: `(paths,)`, whether the path turned NaN or infinite.
        stopped: `(paths,)`
        stop_time: `(paths,)`, T where the path never stopped.
        stop_index: `(paths,)`, which condition stopped it, or -1.
        integrals: By name, `(paths,)` followed by the shape of the integrand.
    """

    final: Array
    t: Array
    x: Array
    seed: Any
    first_path: int
    steps_taken: NDArray[np.int64]
    failed: NDArray[np.bool_]
    stopped: NDArray[np.bool_]
    stop_time: Array
    stop_index: NDArray[np.int64]
    integrals: dict[str, Array]

    def __repr__(self) -> str:
        paths, saves, dim = self.x.shape
        counts = "".join(f", {name}={count}" for name in ("stopped", "failed") if (count := getattr(self, name).sum()))
        seed = self.seed if isinstance(self.seed, int) else "SeedSequence(...)"
        return f"Result(paths={paths}, dim={dim}, saves={saves}, seed={seed}{counts})"

    def plot(self, ax: Any = None, *, paths: int = 20) -> Any:
        """Draws the first `paths` paths over time, or histograms if one time was saved. Returns the axes."""
        shown, ax = self.x[: as_count("paths", paths)], axes_or_new(ax)
        for k in range(self.x.shape[2]):
            if len(self.t) > 1:
                ax.plot(self.t, shown[:, :, k].T, color=f"C{k}", linewidth=0.7, alpha=0.7)[0].set_label(f"x[{k}]")
            else:
                ax.hist(
                    self.x[~self.failed, 0, k], bins=60, density=True, histtype="step", color=f"C{k}", label=f"x[{k}]"
                )
        ax.set(
            **(
                {"xlabel": "t", "ylabel": "x"}
                if len(self.t) > 1
                else {"xlabel": f"x at t = {self.t[0]:g}", "ylabel": "density"}
            )
        )
        if 1 < self.x.shape[2] <= 10:
            ax.legend()
        return ax

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` over path, t and coordinate. Integrals are named `integral_<name>`."""
        data: dict[str, Any] = {
            "x": (("path", "t", "coordinate"), self.x),
            "final": (("path", "coordinate"), self.final),
        }
        for name in ("steps_taken", "failed", "stopped", "stop_time", "stop_index"):
            data[name] = ("path", getattr(self, name))
        for name, values in self.integrals.items():
            data[f"integral_{name}"] = (("path", *[f"{name}_axis_{k}" for k in range(values.ndim - 1)]), values)
        paths = np.uint64(self.first_path) + np.arange(len(self.x), dtype=np.uint64)
        coordinates = {"path": paths, "t": self.t, "coordinate": np.arange(self.x.shape[2])}
        seed = self.seed if isinstance(self.seed, int) and self.seed < 2**63 else repr(self.seed)
        return optional_module("xarray", "xarray").Dataset(data, coordinates, {"seed": seed})
