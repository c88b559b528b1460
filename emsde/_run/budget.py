"""The path-steps that a call may spend, pilot runs included."""

from __future__ import annotations

import math

# Pilot runs may take this share of what is left. Several kinds can then run in turn, and leave most for the answer.
_SHARE_FOR_PILOTS = 1 / 8


class Budget:
    """What is spent from a part is spent from its whole too."""

    def __init__(self, limit: float = math.inf, whole: Budget | None = None) -> None:
        self.limit, self.spent, self._whole = limit, 0, whole

    @property
    def left(self) -> float:
        return self.limit - self.spent

    def spend(self, cost: float) -> None:
        self.spent += int(cost)
        if self._whole:
            self._whole.spend(cost)

    def for_pilots(self, most: float = math.inf) -> Budget:
        return Budget(min(self.left * _SHARE_FOR_PILOTS, most), self)
