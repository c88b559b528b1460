"""A job whose tangents are too many for one step, so that it runs its paths once for each group of them."""

from dataclasses import dataclass, replace

import numpy as np

from emsde._program.differentiation import tangent_name
from emsde._run.job import Job, OnProgress, Outcome, ignore_progress
from emsde._stages.tangents import GROUP
from emsde._types import Array


@dataclass(frozen=True, kw_only=True)
class JobInGroups(Job):
    groups: int
    # The place among the shared parameters of the one that picks the group.
    place: int

    @property
    def cost(self) -> int:
        return self.groups * super().cost

    def run(self, on_progress: OnProgress = ignore_progress, last_finite: Array | None = None) -> Outcome:
        """The outcome is as if one step had carried all the tangents."""
        own, width = self.stepper.slots, self.stepper.width
        slots, carried = dict(own), np.empty((self.paths, self.groups, width))
        names = [name for name in own if tangent_name(name, 0) in own]
        for group in range(self.groups):
            shared = self.shared.copy()
            shared[self.place] = group
            job = replace(self, shared=shared, all_paths=self.groups * self.all_paths)
            outcome = Job.run(job, lambda done: on_progress((group * self.paths + done) / self.groups), last_finite)  # noqa: B023
            carried[:, group] = outcome.carried
            for k in range(GROUP):
                for name in names:
                    columns = own[tangent_name(name, k)]
                    moved = slice(columns.start + group * width, columns.stop + group * width)
                    slots[tangent_name(name, group * GROUP + k)] = moved
        return outcome._replace(slots=slots, carried=carried.reshape(self.paths, -1))
