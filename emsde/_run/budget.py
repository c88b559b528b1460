"""The path-steps and the time that a call may spend, pilot runs included."""

from __future__ import annotations

import math
import time

# Pilot runs may take this share of what is left. Several kinds can then run in turn, and leave most for the answer.
_SHARE_FOR_PILOTS = 1 / 8


class Budget:
    """What is spent from a part is spent from its whole too. Time counts as the path-steps that it would buy."""

    def __init__(self, limit: float = math.inf, seconds: float = math.inf, whole: Budget | None = None) -> None:
        self.limit, self.seconds, self.spent, self._whole = limit, seconds, 0, whole
        self._deadline = time.monotonic() + seconds
        # The path-steps and the seconds of the largest run so far, in which overheads weigh least.
        self._largest_run = 0.0, 0.0

    @property
    def left(self) -> float:
        return min(self.limit - self.spent, self._left_in_time, self._whole.left if self._whole else math.inf)

    @property
    def of_call(self) -> Budget:
        return self._whole.of_call if self._whole else self

    @property
    def tighter_limit(self) -> str:
        """The name of the argument that binds."""
        return "max_time" if self._left_in_time < self.limit - self.spent else "max_cost"

    @property
    def _left_in_time(self) -> float:
        """Until one run has been timed, the time limits nothing before it is up."""
        (cost, seconds), remaining = self._largest_run, self._deadline - time.monotonic()
        if remaining <= 0:
            return 0.0
        return remaining * cost / seconds if seconds else math.inf

    def spend(self, cost: float, seconds: float = 0.0) -> None:
        self.spent += int(cost)
        if seconds and cost:
            self._largest_run = max(self._largest_run, (cost, seconds))
        if self._whole:
            self._whole.spend(cost, seconds)

    def part(self, limit: float) -> Budget:
        return Budget(min(self.left, limit), whole=self)

    def for_pilots(self, most: float = math.inf) -> Budget:
        return self.part(min(self.left * _SHARE_FOR_PILOTS, most))
