"""Tries a function that is not traced on plain numbers, to learn its shape and to tell a bug from an obstacle."""

from collections.abc import Callable

import numpy as np

from emsde._interrupts import failure_ignored, is_from_signal_handler
from emsde._tracing.bytecode import numbers_in
from emsde._tracing.callbacks import as_point
from emsde._tracing.guards import BEYOND_THE_STATE, is_guard, was_raised_on_purpose
from emsde._tracing.line_limit import MOST_LINES, Endless, LineLimit
from emsde._tracing.outside import references
from emsde._tracing.symbols import to_floats
from emsde._tracing.verification import RunRegion
from emsde._types import Array

# Trial states lie around these numbers. Their signs and sizes differ, so that some are in most functions' domains.
_CENTRES = (0.5, 0.1, 1.5, -0.5, 0.3, 3.0, -2.0, 0.8, 20.0, -0.1, 100.0, 1.1)


def trial_samples(dim: int, region: RunRegion | None) -> Array:
    """Rows (t, x) around the start of a run if that is known, and otherwise of several sizes."""
    if region is not None:
        return region.samples(len(_CENTRES))
    wiggle = 1 + 0.3 * np.sin(np.arange(len(_CENTRES))[:, None] + 2.0 * np.arange(dim))
    return np.column_stack([np.arange(len(_CENTRES)) % 4 / 8, np.array(_CENTRES)[:, None] * wiggle])


def numbers_near(function: object) -> list[float]:
    """Numbers that may lie in the function's domain: those in its code, and the middles of the arrays that it reads."""
    numbers = numbers_in(function.__code__) if hasattr(function, "__code__") else []
    for reference in references(function):
        value = reference.read()
        with failure_ignored():
            # A dict's domain is its keys, an interpolator's is its `x`, and a pandas object's is its `index`.
            domain = list(value) if isinstance(value, dict) else getattr(value, "x", getattr(value, "index", value))
            entries = np.ravel(domain)
            if entries.dtype.kind in "iuf":
                numbers.append(entries[len(entries) // 2])
    return [float(number) for number in dict.fromkeys(numbers) if abs(number) < 1e15][:12]


class Trials:
    """The function's values, or its exceptions, at the samples. `lines` is the most lines of Python that a call ran."""

    def __init__(self, call: Callable[[float, Array], object], samples: Array) -> None:
        self._call, self.lines = call, 0
        self.samples: list[Array] = []
        self.results: list[Array] = []
        self.errors: list[Exception] = []
        self.add(samples)

    def add(self, samples: Array) -> None:
        for sample in samples:
            try:
                self.results.append(self._at(sample))
                self.samples.append(sample)
            except Exception as error:
                if is_from_signal_handler(error):
                    raise
                self.errors.append(error)

    @property
    def never_ends(self) -> bool:
        return not self.results and all(isinstance(error, Endless) for error in self.errors)

    def raise_own_bug(self, obstacles: list[Exception]) -> None:
        """Raises an error that is the function's own: one seen on symbols and numbers alike, or at every sample."""
        for obstacle in obstacles:
            if type(obstacle) is NameError:
                raise obstacle
        is_everywhere_alike = not self.results and all(_are_alike(error, self.errors[0]) for error in self.errors)
        for error in self.errors:
            may_be_domain = is_guard(error) or isinstance(error, ValueError | ArithmeticError | LookupError)
            has_an_obstacles_type = any(type(error) is type(obstacle) for obstacle in obstacles)
            is_like_an_obstacle = any(_are_alike(error, obstacle) for obstacle in obstacles)
            if (
                (is_like_an_obstacle and (not self.results or isinstance(error, LookupError) or not may_be_domain))
                or (not self.results and not may_be_domain)
                or (is_everywhere_alike and has_an_obstacles_type and not was_raised_on_purpose(error))
            ):
                if isinstance(error, IndexError):
                    error.add_note(BEYOND_THE_STATE)
                raise error

    def are_repeatable(self) -> bool:
        pairs = zip(self.samples, self.results, strict=True)
        return all(np.array_equal(self._at(sample), result, equal_nan=True) for sample, result in pairs)

    def _at(self, sample: Array) -> Array:
        limit = LineLimit(MOST_LINES + 20 * len(sample))
        with np.errstate(all="ignore"), limit:
            value = self._call(sample[0], as_point(sample[1:].copy()))
        self.lines = max(self.lines, limit.lines)
        return to_floats(value)


def _are_alike(a: Exception, b: Exception) -> bool:
    return type(a) is type(b) and np.array_equal(np.array(a.args, object), np.array(b.args, object))
