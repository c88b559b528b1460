"""The stop of a large system that runs on arrays, where the conditions see the state through one quantity alone.

That quantity is followed as a system of one dimension, by the usual `Stop` and with the usual coins. So no graph of
the whole step is needed, and with one barrier paths stop where they would on a tape.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple, cast

import numpy as np

from emsde import _core
from emsde._graph.equation import Equation
from emsde._graph.nodes import ZERO, Node, Vector, parameter
from emsde._graph.traversal import substitute
from emsde._stages.array_quantity import Layered, Linear, Values
from emsde._stages.stage import Stage, Step
from emsde._stages.stop import Stop
from emsde._types import Array, Integers

_END, _NOISE = "quantity at the step's end", "noise of the quantity"
GIVEN = (_END, _NOISE)
_LANDING_STEPS = 30


@dataclass(frozen=True)
class _MoveAsTold(Stage):
    def during(self, step: Step) -> None:
        step.end = [parameter(_END)]


def along_quantity(conditions: Vector, quantity: Node) -> tuple[Equation, tuple[Stage, ...]]:
    """The system of one dimension, and its stages."""
    line = Equation.from_columns([ZERO], [{0: parameter(_NOISE)}])
    return line, (_MoveAsTold(), Stop(tuple(substitute(conditions, {quantity: line.x[0]}))))


class Stopped(NamedTuple):
    """For each path, the index of the condition or -1, the time of the stop, and the quantity there."""

    condition: Integers
    time: Array
    value: Array


class ArrayStop:
    """`line` is the stepper for `along_quantity`. Its first parameters that vary are those named in GIVEN."""

    def __init__(self, line: _core.Stepper, read: Linear | Layered) -> None:
        self._line, self.read = line, read

    def in_step(self, job: SimpleNamespace, step: int, paths: Integers, ends: Sequence[Array], noise: Array) -> Stopped:
        """Where the paths stop, if the quantity goes between these `ends` with a noise of this size."""
        first, places = int(paths[0]), paths - paths[0]
        count = int(places[-1]) + 1
        # The core takes a whole range of paths. Those that have ended get NaN, which meets no condition.
        values, given = np.full((count, 1), np.nan), np.full((count, 2), np.nan)
        values[places, 0], given[places, 0], given[places, 1] = *ends, noise
        index, time = np.empty(count, np.int64), np.empty(count)
        self._line.run(
            start=job.start, end=job.end, steps=job.steps, halvings=0, seed=job.seed, mirrored=job.mirrored,
            first_path=(job.first_path + first) % 2**64, x0=values.copy(), shared=job.shared, increments=None,
            varying=np.hstack([given, job.varying[first : first + count]]), positions=np.empty(0), state=values,
            saved=np.empty((count, 0, 1)), stop_index=index, stop_time=time, steps_taken=np.empty_like(index),
            noise=job.noise, is_shuffled=job.is_shuffled, steps_before=step, steps_after=job.steps - step - 1,
            resumes=step > 0,
        )  # fmt: skip
        return Stopped(index[places], time[places], values[places, 0])

    def landed(self, x: Array, stopped: Stopped, before: Array, params: Values) -> Array:
        """Moves the states by Newton's method to where the quantity stopped, or just beyond as seen from `before`."""
        side = np.sign(stopped.value - before)
        for turn in range(_LANDING_STEPS):
            value, slopes = self.read(stopped.time, x, params)
            rounding = 2e-16 * (np.abs(slopes * x).sum(axis=0) + np.abs(value))
            beyond = side * (value - stopped.value)
            is_done = (beyond >= 0) & (beyond <= rounding * 2.0 ** (turn + 6))
            if is_done.all():
                break
            amount = side * (rounding * 2.0**turn - beyond) / np.square(slopes).sum(axis=0)
            x = x + np.where(is_done | ~np.isfinite(amount), 0, amount) * slopes
        return cast(Array, x)
