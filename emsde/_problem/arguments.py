"""Checks single arguments of `simulate` and the estimators, and puts each in the form that the core takes."""

import math
import os
from typing import Any, NamedTuple, cast

import numpy as np

from emsde import _core
from emsde._messages import brief
from emsde._types import Array
from emsde._validation import as_array, as_count, as_number

MAX_PATHS = 2**63 - 1
_NOISES = ("philox", "aes", "sobol", "fast")
DEFAULT_NOISE = "philox"
# The core's names for Sobol points in several scrambles: above the default noise, and above the fast one.
REPLICATED = "replicated sobol", "fast sobol"

# An integer, a `SeedSequence`, a `Generator` or None. Naming those classes would import `numpy.random`, which is slow.
SeedLike = Any


class Seed(NamedTuple):
    """The seed that a result reports, and the 64 bits that the core takes."""

    reported: SeedLike
    bits: int
    leg: int = 0

    def for_leg(self, leg: int) -> "Seed":
        """A run that goes on from an earlier one must not repeat its noise, even if it has the same seed."""
        if not leg:
            return self
        return Seed(self.reported, _bits_of(np.random.SeedSequence([self.bits, leg], spawn_key=(2**32 - 1,))), leg)


def _epsilon(value: object) -> float:
    """The relative rounding error of the type in which the value came."""
    kind = np.asarray(value).dtype
    return float(np.finfo(kind if kind == np.float32 else float).eps)


def read_noise(noise: object, has_error_bar: bool, has_tolerance: bool) -> str:
    """The core's name for the noise. Sobol points give an error bar only if they are scrambled several times over."""
    if not isinstance(noise, str) or noise not in _NOISES:
        kind = ValueError if isinstance(noise, str) else TypeError
        raise kind(f"noise must be one of {', '.join(map(repr, _NOISES))}, but is {brief(noise)}")
    return REPLICATED[has_tolerance] if noise == "sobol" and has_error_bar else noise


def start_if_endless(t_span: object) -> float | None:
    *start, end = as_array("t_span", t_span, may_be_infinite=True).ravel().tolist() or [0]
    return (start or [0.0])[0] if end == math.inf and len(start) < 2 and np.isfinite(start).all() else None


def read_span(t_span: object) -> tuple[float, float]:
    if type(t_span) in (int, float) and 0 < (length := cast(float, t_span)) < 1e300:
        return 0.0, float(length)
    if start_if_endless(t_span) is not None:
        raise ValueError("t_span must be finite here; only a call with a tolerance takes a span with no end")
    span = as_array("t_span", t_span)
    if span.shape not in ((), (2,)):
        raise ValueError(f"t_span must be T or (t0, T), but is {brief(t_span)}; times to save go in save_at")
    if np.asarray(t_span).dtype == np.float32:
        # Going through the decimal form gives 0.3 as it was meant, and not 0.30000001.
        span = np.asarray(t_span).astype(str).astype(float)
    start, end = span.tolist() if span.ndim else (0.0, float(span))
    if not 0 < end - start < math.inf:
        raise ValueError(f"t_span must end after it starts, but runs from {start} to {end}")
    return start, end


def read_steps(steps: object, dt: object, start: float, end: float) -> int:
    if (steps is None) == (dt is None):
        raise ValueError(
            f"give one of steps and dt, as in steps=512; {'neither was' if dt is None else 'both were'} given"
        )
    if dt is None:
        return as_count("steps", steps, most=_core.MAX_STEPS)
    length = as_number("dt", dt, positive=True)
    # Rounding in dt or in the ends may push their ratio just past a whole number, which must not add a step.
    slack = min(4 * (_epsilon(dt) * (end - start) + _epsilon(1.0) * max(abs(start), abs(end))) / length, 0.5)
    needed = (end - start) / length - slack
    if needed > _core.MAX_STEPS:
        raise ValueError(f"dt={length:g} needs {needed:.3g} steps, beyond the limit of 2**52; use a larger dt")
    return max(1, math.ceil(needed))


def rows_of_x0(x0: Any, dim: int) -> int:
    shape = as_array("x0", x0.final if hasattr(x0, "_leg") else x0).shape
    # Two or three numbers for a model on a line are more likely a point, for a model whose dim was left out.
    return shape[0] if shape[1:] == (dim,) or (dim == len(shape) == 1 and shape[0] > 3) else 1


def read_x0(x0: Any, dim: int, paths: int | None) -> Array:
    """One row, or one for each path."""
    if hasattr(x0, "_leg"):
        if x0.stopped.any() or x0.failed.any():
            raise ValueError(
                "x0 is a Result with stopped or failed paths, which only simulate can go on from; "
                "pass the rows of its .final that you want"
            )
        x0 = x0.final
    array = as_array("x0", x0)
    if array.shape in ((), (dim,), (1, dim)):
        return np.full((1, dim), array)
    if paths is not None and (array.shape == (paths, dim) or (dim == 1 and array.shape == (paths,))):
        return np.ascontiguousarray(array.reshape(paths, dim))
    rows = f"(paths, {dim}) to give each path" if paths == 1 else f"({paths}, {dim}) to give each of the paths={paths}"
    each = "" if paths is None else f", or {rows} its own"
    raise ValueError(
        f"x0 has shape {array.shape}, but the model has dim={dim}: it must be a number, shape ({dim},){each}"
    )


def read_seed(seed: SeedLike) -> Seed:
    if seed is None:
        seed = int.from_bytes(os.urandom(8)) >> 1
    if isinstance(seed, str) and seed.isdecimal():
        seed = int(seed)
    if hasattr(seed, "__index__"):
        number = as_count("seed", seed, least=0)
        return Seed(number, number if number < 2**64 else _bits_of(np.random.SeedSequence(number)))
    if isinstance(seed, np.random.SeedSequence):
        return Seed(seed, _bits_of(seed))
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return read_seed(int.from_bytes(seed.bytes(8)) >> 1)
    raise TypeError(f"seed must be an integer, a numpy.random.SeedSequence or Generator, or None, but is {brief(seed)}")


def _bits_of(sequence: "np.random.SeedSequence") -> int:
    """A sequence made from one small integer stands for that integer."""
    if isinstance(sequence.entropy, int | np.integer) and int(sequence.entropy) < 2**64 and not sequence.spawn_key:
        return int(sequence.entropy)
    return int(sequence.generate_state(1, np.uint64)[0])


def read_increments(increments: object, paths: int, steps: int, columns: int) -> Array:
    array = as_array("increments", increments)
    if array.shape != (paths, steps, columns):
        raise ValueError(
            f"increments has shape {array.shape}, but must be (paths, steps, m) = {(paths, steps, columns)}"
        )
    return np.ascontiguousarray(array)


def read_times(save_at: object, start: float, end: float, steps: int | None) -> Array:
    """The times to save. `steps` is None where the call chooses them."""
    if isinstance(save_at, str):
        if save_at != "steps" or steps is None:
            kinds = '"steps" or a list of times' if steps else "a list of times where the call chooses the steps"
            raise ValueError(f"save_at must be {kinds}, but is {save_at!r}")
        return np.linspace(start, end, steps + 1)
    times = np.array(as_array("save_at", save_at), ndmin=1)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"save_at has shape {times.shape}; it must be a flat list of at least one time")
    if (np.diff(times) < 0).any():
        raise ValueError(f"save_at must be in increasing order, but is {brief(save_at)}; sort it")
    slack = _rounding_of_times(save_at, start, end if end < math.inf else times[-1])
    if times[0] < start - slack or times[-1] > end + slack:
        raise ValueError(
            f"save_at runs from {times[0]} to {times[-1]}, outside t_span = ({start}, {end}); widen t_span"
        )
    return times


def _rounding_of_times(save_at: object, start: float, end: float) -> float:
    """Times that were made by adding up a step carry the rounding of every addition."""
    additions = min(np.asarray(save_at).size, 10**6) / 8 * (_epsilon(save_at) < 1e-10)
    return 4 * _epsilon(save_at) * max(abs(start), abs(end)) * (1 + additions)


def read_saves(save_at: object, start: float, end: float, steps: int) -> tuple[Array, Array]:
    """The times, and their positions on the grid in units of steps."""
    times = read_times(save_at, start, end, steps)
    if isinstance(save_at, str):
        return times, np.arange(steps + 1.0)
    slack = _rounding_of_times(save_at, start, end)
    positions = np.clip((times - start) / (end - start) * steps, 0, steps)
    on_grid = np.abs(positions - np.rint(positions)) <= min(slack / (end - start) * steps, 0.25)
    # Rounding gives each time a finite depth in the Brownian tree, and the same place there for any doubling of steps.
    resolution = 2.0 ** min(steps.bit_length() - _core.SAVE_RESOLUTION_BITS, max(-10, steps.bit_length() - 53))
    return times, np.where(on_grid, np.rint(positions), np.rint(positions / resolution) * resolution)
