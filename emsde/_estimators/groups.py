"""A job whose tangents are too many for one step, so that it runs its paths once for each group of them."""

from dataclasses import dataclass, replace

import numpy as np

from emsde._run.job import Job, OnProgress, Outcome, ignore_progress
from emsde._stages.tangents import GROUP
from emsde._types import Array


@dataclass(frozen=True, kw_only=True)
class JobInGroups(Job):
    directions: int
    groups: int
    # The place among the shared parameters of the one that picks the group.
    place: int

    @property
    def cost(self) -> int:
        return self.groups * super().cost

    def run(self, on_progress: OnProgress = ignore_progress, last_finite: Array | None = None) -> Outcome:
        """Its observations are as if one step had carried all the tangents."""
        observed, size = [], self.stepper.observed // (1 + GROUP)
        for group in range(self.groups):
            shared = self.shared.copy()
            shared[self.place] = group
            job = replace(self, shared=shared, all_paths=self.groups * self.all_paths)
            outcome = Job.run(job, lambda done: on_progress((group * self.paths + done) / self.groups), last_finite)  # noqa: B023
            if self.observed_at is None:
                return outcome
            observed.append(outcome.saved[:, :, size * (group > 0) :])
        return outcome._replace(saved=np.dstack(observed)[:, :, : size * (1 + self.directions)])
