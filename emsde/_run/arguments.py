"""Reads the arguments that `simulate` and the estimators share."""

import math
import os
from typing import Any

import numpy as np

from emsde import _core
from emsde._tape.function import Array
from emsde._validation import as_array, as_count, as_number, brief

MAX_PATHS = 2**63 - 1

_SAVE_RESOLUTION_BITS = 42


def _epsilon(value: Any) -> float:
    kind = np.asarray(value).dtype
    return float(np.finfo(kind if kind == np.float32 else float).eps)


def read_span(t_span: Any) -> tuple[float, float]:
    span = as_array("t_span", t_span)
    if span.shape not in ((), (2,)):
        raise ValueError(f"t_span must be T or (t0, T), but is {brief(t_span)}; times to save go in save_at")
    if np.asarray(t_span).dtype == np.float32:
        span = np.asarray(t_span).astype(str).astype(float)  # 0.3 as it was meant, not 0.30000001
    start, end = span.tolist() if span.ndim else (0.0, float(span))
    if not 0 < end - start < math.inf:
        raise ValueError(f"t_span must end after it starts, but runs from {start} to {end}")
    return start, end


def read_steps(steps: Any, dt: Any, start: float, end: float) -> int:
    if (steps is None) == (dt is None):
        raise ValueError(
            f"give one of steps and dt, as in steps=512; {'neither was' if dt is None else 'both were'} given"
        )
    if dt is None:
        return as_count("steps", steps, most=_core.MAX_STEPS)
    length = as_number("dt", dt, positive=True)
    # What rounding in dt or the ends adds to the ratio must not add a step.
    slack = min(4 * (_epsilon(dt) * (end - start) + _epsilon(1.0) * max(abs(start), abs(end))) / length, 0.5)
    needed = (end - start) / length - slack
    if needed > _core.MAX_STEPS:
        raise ValueError(f"dt={length:g} needs {needed:.3g} steps, beyond the limit of 2**52; use a larger dt")
    return max(1, math.ceil(needed))


def read_x0(x0: Any, dim: int, paths: int | None) -> Array:
    """One row, or one for each path."""
    array = as_array("x0", x0)
    if array.shape in ((), (dim,), (1, dim)):
        return np.full((1, dim), array)
    if paths is not None and (array.shape == (paths, dim) or (dim == 1 and array.shape == (paths,))):
        return np.ascontiguousarray(array.reshape(paths, dim))
    each = "" if paths is None else f", or ({paths}, {dim}) to give each of the paths={paths} its own"
    raise ValueError(
        f"x0 has shape {array.shape}, but the model has dim={dim}: it must be a number, shape ({dim},){each}"
    )


def read_parameter(name: str, value: Any, paths: int | None) -> Array:
    array = as_array(f"params[{name!r}]", value)
    if array.shape not in ((), (paths,)):
        each = "" if paths is None else f", or one value for each path, shape ({paths},)"
        raise ValueError(f"params[{name!r}] has shape {array.shape}; it must be a number{each}")
    return array


def read_seed(seed: Any) -> tuple[Any, int]:
    """The seed to report, and the 64 bits that the core takes."""
    if seed is None:
        seed = int.from_bytes(os.urandom(8)) >> 1
    if type(seed).__name__ == "SeedSequence":
        is_plain = isinstance(seed.entropy, int) and seed.entropy < 2**64 and not seed.spawn_key
        return seed, seed.entropy if is_plain else int(seed.generate_state(1, np.uint64)[0])
    if not hasattr(seed, "__index__"):
        raise TypeError(f"seed must be an integer, a numpy.random.SeedSequence or None, but is {brief(seed)}")
    seed = as_count("seed", seed, least=0)
    return seed, seed if seed < 2**64 else read_seed(np.random.SeedSequence(seed))[1]


def read_increments(increments: Any, paths: int, steps: int, columns: int) -> Array:
    array = as_array("increments", increments)
    if array.shape != (paths, steps, columns):
        raise ValueError(
            f"increments has shape {array.shape}, but must be (paths, steps, m) = {(paths, steps, columns)}"
        )
    return np.ascontiguousarray(array)


def read_saves(save_at: Any, start: float, end: float, steps: int) -> tuple[Array, Array]:
    """The times, and their positions on the grid in units of steps."""
    if isinstance(save_at, str):
        if save_at != "steps":
            raise ValueError(f'save_at must be "steps" or a list of times, but is {save_at!r}')
        return np.linspace(start, end, steps + 1), np.arange(steps + 1.0)
    times = np.array(as_array("save_at", save_at), ndmin=1)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"save_at has shape {times.shape}; it must be a flat list of at least one time")
    if (np.diff(times) < 0).any():
        raise ValueError(f"save_at must be in increasing order, but is {brief(save_at)}; sort it")
    slack = 4 * _epsilon(save_at) * max(abs(start), abs(end))
    if times[0] < start - slack or times[-1] > end + slack:
        raise ValueError(
            f"save_at runs from {times[0]} to {times[-1]}, outside t_span = ({start}, {end}); widen t_span"
        )
    positions = np.clip((times - start) / (end - start) * steps, 0, steps)
    on_grid = np.abs(positions - np.rint(positions)) <= min(slack / (end - start) * steps, 0.25)
    # The same times on the tree for any doubling of steps, and a finite way down to them.
    resolution = 2.0 ** min(steps.bit_length() - _SAVE_RESOLUTION_BITS, max(-10, steps.bit_length() - 53))
    return times, np.where(on_grid, np.rint(positions), np.rint(positions / resolution) * resolution)
