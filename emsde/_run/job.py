"""A job is a range of paths, ready for the core. Jobs are what travels to workers, and outcomes what comes back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from emsde import _core
from emsde._interrupts import callback_errors_raised
from emsde._messages import show
from emsde._stages.stage import FAULT, STATE
from emsde._stages.stepper import Stepper
from emsde._types import Array, Flags, Integers

# This takes the number of paths done so far. It may raise an exception, which ends the run.
OnProgress = Callable[[float], None]


def ignore_progress(paths_done: float) -> None:
    """The core looks for signals only when it has a function to report progress to."""


class Outcome(NamedTuple):
    """What the core writes for each path of a job."""

    slots: Mapping[str, slice]
    carried: Array
    saved: Array
    stop_index: Integers
    stop_time: Array
    steps_taken: Integers

    def slot(self, name: str) -> Array:
        """The slot's numbers where each path ended, as (paths, size)."""
        return self.carried[:, self.slots[name]]

    @property
    def arrays(self) -> tuple[Array, Array, Integers, Array, Integers]:
        return self[1:]

    @property
    def failed(self) -> Flags:
        """Whether each path carries a NaN or an infinity. Going by columns spares a large temporary."""
        if len(self.carried) <= self.carried.shape[1]:
            return cast(Flags, ~np.isfinite(self.carried).all(axis=1))
        failed = np.zeros(len(self.carried), bool)
        for column in self.carried.T:
            failed |= ~np.isfinite(column)
        return failed

    def part(self, first: int, last: int) -> Outcome:
        return Outcome._make([self.slots, *[array[first:last] for array in self.arrays]])


class Leg(NamedTuple):
    """The steps from `first` to `last` of a job's grid, with its paths numbered from `first_path`."""

    first: int
    last: int
    first_path: int
    # Whether the paths go on from what their outcome carries, and not from the job's start.
    resumes: bool = False


@dataclass(frozen=True)
class Job:
    stepper: Stepper
    start: float
    end: float
    steps: int
    halvings: int
    # The times to save, in units of steps from the start.
    positions: Array
    noise: str
    seed: int
    first_path: int
    paths: int
    # The paths of the whole run that this job is a part of, which decide whether compiling pays. A pilot run has 0.
    all_paths: int
    increments: Array | None
    x0: Array
    # The values of the parameters that all paths share, and a row for each path of the others.
    shared: Array
    varying: Array | None
    # Whether the paths run on -W in place of W.
    mirrored: bool = False
    # Whether each pair of steps takes its two increments in the other order.
    swaps_halves: bool = False
    # Whether paths take their Sobol points in a random order, to be independent of an earlier leg's.
    is_shuffled: bool = False
    # If these times are given, the saves are observations. They hold what the stepper observes in place of the state.
    observed_at: Array | None = None

    @property
    def dim(self) -> int:
        return self.x0.shape[1]

    @property
    def cost(self) -> int:
        """The cost of one path, very roughly in instructions."""
        steps_for_a_save = 16 if self.observed_at is None else 1
        steps = self._likely_steps(self.steps) + steps_for_a_save * len(self.positions) + 4
        return steps * (len(self.stepper.compiled.tape) + 20)

    def _likely_steps(self, grid_steps: int) -> int:
        return 8 * grid_steps if self.halvings else grid_steps

    def machine_code(self, steps: int) -> _core.MachineCode | None:
        compilable = self.stepper.compilable
        return compilable.machine_code(self.paths, self._likely_steps(steps), self.all_paths) if compilable else None

    @property
    def calls_python(self) -> bool:
        return self.stepper.compiled.tape.calls_python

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
        size = self.dim if self.observed_at is None else self.stepper.observed
        return Outcome(
            slots=self.stepper.slots,
            carried=np.empty((self.paths, self.stepper.width)),
            saved=np.empty((self.paths, len(self.positions), size)),
            stop_index=np.empty(self.paths, np.int64),
            stop_time=np.empty(self.paths),
            steps_taken=np.empty(self.paths, np.int64),
        )

    def run(self, on_progress: OnProgress = ignore_progress, last_finite: Array | None = None) -> Outcome:
        out = self.allocate()
        self.run_into(out, on_progress, last_finite)
        return out

    def run_into(
        self,
        out: Outcome,
        on_progress: OnProgress,
        last_finite: Array | None = None,
        most_records: int = 0,
        leg: Leg | None = None,
    ) -> Array:
        """Returns a row for each firing of an event, if there is room for any: the path, the event and the time."""
        first, last, first_path, resumes = leg or Leg(0, self.steps, self.first_path)
        code = self.machine_code(last - first)
        with callback_errors_raised(self.stepper.compiled.tape.calls_compiled):
            records = self.stepper.compiled.run(
                start=self.start, end=self.end, steps=self.steps, halvings=self.halvings, seed=self.seed,
                first_path=first_path % 2**64, mirrored=self.mirrored, x0=self.x0, shared=self.shared,
                varying=np.empty((self.paths, 0)) if self.varying is None else self.varying,
                increments=self.increments, positions=self.positions, state=out.carried, saved=out.saved,
                stop_index=out.stop_index, stop_time=out.stop_time, steps_taken=out.steps_taken,
                last_finite=last_finite, on_progress=on_progress, machine_code=code, noise=self.noise,
                is_shuffled=self.is_shuffled, swaps_halves=self.swaps_halves, most_records=most_records,
                observed_at=self.observed_at, steps_before=first, steps_after=self.steps - last, resumes=resumes,
            )  # fmt: skip
        return np.frombuffer(records).reshape(-1, 3)

    def describe_failure(self, path: int, on_progress: OnProgress = ignore_progress) -> str:
        """Runs a failed path again, and watches each of its steps. That way the other paths pay nothing for it."""
        alone = self.part(path, path + 1)
        last = np.array([self.start, *alone.x0[0]])
        outcome = alone.run(on_progress, last_finite=last)
        place = f"in the step after t = {last[0]:.9g}, from the last finite state {show(last[1:])}"
        return f"path {alone.first_path}, {place}: {self.cause_of_failure(outcome, 0)}"

    def cause_of_failure(self, outcome: Outcome, path: int) -> str:
        if self.stepper.faults and (fault := outcome.slot(FAULT.name)[path, 0]) > 0:
            return self.stepper.faults[int(fault)]
        if np.isfinite(outcome.slot(STATE)[path]).all():
            return "the state was finite, so check the integrands there"
        return (
            "check the coefficients there (the root or logarithm of a negative number?), or take shorter steps. "
            "If it blew up, use scheme=Tamed() for a drift that grows fast, or SemiImplicit() for a stiff one"
        )
