"""The arguments that `simulate` and all the estimators share, as the user gave them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from emsde._problem.arguments import DEFAULT_NOISE, SeedLike
from emsde._problem.events import NamedEvents, Walls
from emsde._run.executors import Executor
from emsde._run.scheduler import Scheduler
from emsde._schemes.euler import EULER
from emsde._schemes.scheme import Scheme
from emsde._tracing.callbacks import BlackBox

StateFunction = Callable[..., Any] | BlackBox
Conditions = StateFunction | Sequence[StateFunction] | None


@dataclass(frozen=True)
class Options:
    scheme: Scheme = EULER
    seed: SeedLike = 0
    noise: str = DEFAULT_NOISE
    params: object = None
    stop: Conditions = None
    after_step: StateFunction | None = None
    events: NamedEvents = None
    reflect: Walls = None
    first_path: int = 0
    threads: int | None = None
    executor: Executor = None
    progress: bool | None = None

    @staticmethod
    def among(arguments: Mapping[str, Any]) -> Options:
        """Picks the options out of a public call's `locals()`. A call that lacks one fails at once."""
        return Options(*[arguments[field.name] for field in fields(Options)])

    def scheduler(self) -> Scheduler:
        return Scheduler(self.threads, self.executor, self.progress)
