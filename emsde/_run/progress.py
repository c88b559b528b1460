"""A progress bar that costs nothing until it shows."""

from __future__ import annotations

import sys
import time
from typing import TYPE_CHECKING, NoReturn

from emsde._messages import brief

if TYPE_CHECKING:
    from tqdm import tqdm

_PATIENCE_SECONDS = 2.0


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """`wanted` is True to show it at once, False never to, and None to show it on a long run that someone watches."""

    def __init__(self, wanted: bool | None, paths: int, started: float) -> None:
        self._wanted, self._paths, self._started = wanted, paths, started
        self._bar: tqdm[NoReturn] | None = None

    def show(self, paths_done: float) -> None:
        if self._bar is None and self._is_due():
            from tqdm import tqdm

            layout = "{l_bar}{bar}| {n_fmt}/{total_fmt} paths [{elapsed}<{remaining}]"
            self._bar = tqdm(
                total=self._paths, initial=paths_done, unit_scale=True, bar_format=layout, leave=bool(self._wanted)
            )
        if self._bar is not None:
            self._bar.update(max(min(paths_done, self._paths) - self._bar.n, 0))

    def _is_due(self) -> bool:
        if self._wanted is None:
            return time.monotonic() - self._started > _PATIENCE_SECONDS and _is_watched()
        return self._wanted

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def read_progress(wanted: object) -> bool | None:
    if wanted not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, but is {brief(wanted)}")
    return None if wanted is None else bool(wanted)
