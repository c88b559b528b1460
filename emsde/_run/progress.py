"""A progress bar that costs nothing until it shows, and never stands in a run's way."""

from __future__ import annotations

import sys
import threading
import time
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, NoReturn

from emsde._interrupts import is_from_signal_handler

if TYPE_CHECKING:
    from tqdm import tqdm

_PATIENCE_SECONDS = 2.0
# A program with no console may have no sys.stderr, a closed one, or a stand-in that lacks some methods.
_STREAM_ERRORS = (AttributeError, OSError, ValueError)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or sys.stderr.isatty()


@cache
def _bar_class() -> type[tqdm[NoReturn]]:
    from tqdm import tqdm

    bar = type("Bar", (tqdm,), {"monitor_interval": 0})
    # By default tqdm makes a multiprocessing lock, which fixes the start method for the rest of the program.
    bar.set_lock(threading.RLock())  # type: ignore[attr-defined]
    return bar


class Progress:
    """`wanted` is True to show a bar at once, False for no bar, and None for one on a long run that someone watches.

    A call that makes many runs would fill the screen with their bars, so each of those gives way to the next.
    """

    def __init__(self, wanted: bool | None, paths: int, started: float, is_one_of_many: bool) -> None:
        self._wanted, self._paths, self._started = wanted, paths, started
        self._stays = bool(wanted) and not is_one_of_many
        self._bar: tqdm[NoReturn] | None = None

    def show(self, paths_done: float) -> None:
        try:
            if self._bar is None and self._is_due():
                self._bar = self._new_bar(paths_done)
            if self._bar is not None:
                self._bar.update(max(min(paths_done, self._paths) - self._bar.n, 0))
        except _STREAM_ERRORS as error:
            if is_from_signal_handler(error):
                raise
            self._wanted = False
            self.close()

    def close(self) -> None:
        bar, self._bar = self._bar, None
        if bar is not None:
            with suppress(*_STREAM_ERRORS):
                bar.refresh()
                bar.close()

    def _is_due(self) -> bool:
        if self._wanted is None:
            return time.monotonic() - self._started > _PATIENCE_SECONDS and _is_watched()
        return self._wanted

    def _new_bar(self, paths_done: float) -> tqdm[NoReturn]:
        # An empty write raises for a broken stream, before there is a bar to clean up.
        sys.stderr.write("")
        layout = "{l_bar}{bar}| {n_fmt}/{total_fmt} paths [{elapsed}<{remaining}]"
        return _bar_class()(
            total=self._paths, initial=paths_done, unit_scale=True, bar_format=layout, leave=self._stays
        )
