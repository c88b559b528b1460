"""Ends a trial call that runs too long. A loop that always ends in a real run may not at a trial point."""

import sys
from collections.abc import Callable
from types import FrameType

from emsde._tracing.ownership import is_outside_libraries

MOST_LINES = 200_000


class Endless(ArithmeticError):
    pass


class LineLimit:
    """A context that raises `Endless` within the user's code, once that has run more than `most` lines."""

    def __init__(self, most: int) -> None:
        self._most, self.lines, self._imports = most, 0, 0

    def __enter__(self) -> None:
        self._outer = sys.gettrace()
        sys.settrace(self._on_call)  # type: ignore[arg-type]

    def __exit__(self, *_: object) -> None:
        sys.settrace(self._outer)

    def _on_call(self, frame: FrameType, *_: object) -> Callable[..., object] | None:
        # An import or a just-in-time compiler must not be cut short.
        if frame.f_code.co_name == "_find_and_load":
            self._imports += 1
            return self._in_import
        return self._count if not self._imports and is_outside_libraries(frame.f_code.co_filename) else None

    def _in_import(self, frame: FrameType, event: str, _: object) -> Callable[..., object]:
        self._imports -= event == "return"
        return self._in_import

    def _count(self, *_: object) -> Callable[..., object]:
        self.lines += 1
        if self.lines > self._most:
            raise Endless(f"the function ran over {self._most:,} lines at a trial point")
        return self._count
