"""Keeps exceptions from being lost or delayed while compiled code runs.

A signal handler may raise at any moment, and that must end the call. ctypes, cffi and Numba swallow an exception in a
callback, report it to `sys.unraisablehook`, and return 0, which the core would take for a value.
"""

import inspect
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import pairwise
from types import FrameType, GeneratorType

from emsde import _core

_PART_SECONDS = 0.05


def is_from_signal_handler(error: BaseException) -> bool:
    """Whether the error passed through a function that was called with a signal's number and a frame."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        names = inspect.getargs(frame.f_code)
        values = [frame.f_locals.get(name) for name in names.args]
        if isinstance(rest := frame.f_locals.get(names.varargs or ""), tuple):
            values += rest
        if any(isinstance(a, int) and isinstance(b, FrameType) for a, b in pairwise(values)):
            return True
    return False


@contextmanager
def failure_ignored() -> Iterator[None]:
    """Swallows the error of a user's function at a point outside its domain, but not that of a signal handler."""
    try:
        yield
    except Exception as error:
        if is_from_signal_handler(error):
            raise


def timed_parts(count: int, first_size: int) -> Iterator[slice]:
    """Cuts range(count) into parts that each take the caller a short time, so that signals are seen between them."""
    first, size = 0, first_size
    while first < count:
        started = time.monotonic()
        yield slice(first, first + size)
        first += size
        if time.monotonic() - started < _PART_SECONDS:
            size *= 2


class _CallbackErrors:
    """Stands in for `sys.unraisablehook` while the core may call compiled code."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._listeners = 0
        self._previous: Callable[[sys.UnraisableHookArgs], object] = sys.__unraisablehook__
        self._on_this_thread = threading.local()

    def __call__(self, report: "sys.UnraisableHookArgs") -> None:
        # The garbage collector may finalise some unrelated object while a callback runs.
        is_finaliser = isinstance(report.object, GeneratorType) or getattr(report.object, "__name__", "") == "__del__"
        error = report.exc_value
        if error is None or is_finaliser or isinstance(error, ResourceWarning) or not _core.fail_running_callback():
            self._previous(report)
            return
        # The callback's frames may hold views of the core's memory, which is about to be freed.
        linked: BaseException | None = error
        while linked is not None:
            traceback.clear_frames(linked.__traceback__)
            linked = linked.__context__
        # Machine code has no frames, so an error from there appears to come from the frame that called the core.
        if error.__traceback__ is None or error.__traceback__.tb_frame is sys._getframe().f_back:
            error = ValueError(
                f"a compiled coefficient raised {error!r}; make it return a number for every state that a path "
                'can reach (Numba\'s error_model="numpy" turns a division by zero into infinity)'
            )
            error.__cause__ = report.exc_value
        self._on_this_thread.error = error

    def listen(self) -> None:
        with self._lock:
            self._listeners += 1
            if sys.unraisablehook is not self:
                self._previous, sys.unraisablehook = sys.unraisablehook, self

    @contextmanager
    def raised(self) -> Iterator[None]:
        """A context in which an exception in a callback ends the core's run, and is raised."""
        self.listen()
        try:
            yield
        except RuntimeError as failure:
            error = vars(self._on_this_thread).pop("error", failure)
            raise error from error.__cause__
        finally:
            with self._lock:
                self._listeners -= 1
                if not self._listeners and sys.unraisablehook is self:
                    sys.unraisablehook = self._previous


CALLBACK_ERRORS = _CallbackErrors()


def callback_errors_raised(calls_compiled: bool) -> AbstractContextManager[None]:
    return CALLBACK_ERRORS.raised() if calls_compiled else nullcontext()


def interruptibly(work: Callable[[], None]) -> None:
    """Does work that cannot look for signals on another thread, so that the main thread still sees them."""
    failures: list[Exception] = []

    def attempt() -> None:
        try:
            work()
        except Exception as failure:
            failures.append(failure)

    helper = threading.Thread(target=attempt, name="emsde", daemon=True)
    try:
        helper.start()
    except RuntimeError:
        # No more threads can be started.
        return work()
    while helper.is_alive():
        helper.join(0.1)
    if failures:
        raise failures[0]
