"""A range of paths, ready for the core. Jobs are what travels to workers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emsde import _core
from emsde._geometry.probing import show
from emsde._tape.function import Array

OnPulse = Callable[[float], None] | None


class Outcome(NamedTuple):
    carried: Array  # the state first
    saved: Array
    stop_index: NDArray[np.int64]
    stop_time: Array
    steps_taken: NDArray[np.int64]

    def part(self, first: int, last: int) -> Outcome:
        return Outcome._make(array[first:last] for array in self)


@dataclass(frozen=True)
class Job:
    stepper: _core.Stepper
    carried: int
    start: float
    end: float
    steps: int
    halvings: int
    seed: int
    first_path: int
    paths: int
    x0: Array
    shared: Array
    varying: Array | None
    positions: Array = field(default_factory=lambda: np.empty(0))  # of the saves, in steps
    increments: Array | None = None
    mirrored: bool = False
    faults: Mapping[int, str] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return self.x0.shape[1]

    @property
    def cost(self) -> int:
        """Of one path, very roughly in instructions."""
        return (self.steps * (8 if self.halvings else 1) + 16 * len(self.positions) + 4) * (len(self.stepper.tape) + 20)

    @property
    def calls_python(self) -> bool:
        return self.stepper.tape.calls_python

    def part(self, first: int, last: int) -> Job:
        if last - first == self.paths:
            return self
        return replace(
            self,
            first_path=self.first_path + first,
            paths=last - first,
            x0=self.x0 if len(self.x0) == 1 else self.x0[first:last],
            varying=None if self.varying is None else self.varying[first:last],
            increments=None if self.increments is None else self.increments[first:last],
        )

    def allocate(self) -> Outcome:
        carried, saved = np.empty((self.paths, self.carried)), np.empty((self.paths, len(self.positions), self.dim))
        return Outcome(
            carried, saved, np.empty(self.paths, np.int64), np.empty(self.paths), np.empty(self.paths, np.int64)
        )

    def run(self, on_pulse: OnPulse = None, out: Outcome | None = None, last_finite: Array | None = None) -> Outcome:
        out = out or self.allocate()
        self.stepper.run(
            start=self.start, end=self.end, steps=self.steps, halvings=self.halvings, seed=self.seed,
            first_path=self.first_path % 2**64, mirrored=self.mirrored, x0=self.x0, shared=self.shared,
            varying=np.empty((self.paths, 0)) if self.varying is None else self.varying,
            increments=self.increments, positions=self.positions, state=out.carried, saved=out.saved,
            stop_index=out.stop_index, stop_time=out.stop_time, steps_taken=out.steps_taken,
            last_finite=last_finite, on_pulse=on_pulse,
        )  # fmt: skip
        return out

    def describe_failure(self, path: int, on_pulse: OnPulse = None) -> str:
        """Runs a failed path again, watching each step: that costs the other paths nothing."""
        alone = replace(self.part(path, path + 1), positions=np.empty(0))
        last = np.array([self.start, *alone.x0[0]])
        carried = alone.run(on_pulse or (lambda done: None), last_finite=last).carried[0]
        cause = "check the coefficients there (the root or logarithm of a negative number?), or take shorter steps"
        if self.faults and carried[-1] > 0:
            cause = self.faults[int(carried[-1])]
        elif np.isfinite(carried[: self.dim]).all():
            cause = "the state was finite, so check the integrands there"
        place = f"in the step after t = {last[0]:.9g}, from the last finite state {show(last[1:])}"
        return f"path {alone.first_path}, {place}: {cause}"


def failed_paths(outcome: Outcome) -> NDArray[np.bool_]:
    failed = np.zeros(len(outcome.carried), bool)
    for column in outcome.carried.T:
        failed |= ~np.isfinite(column)
    return failed
