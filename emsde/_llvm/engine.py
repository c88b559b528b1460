"""Turns assembly into machine code in this process. This is the only module that imports llvmlite."""

from __future__ import annotations

import atexit
import os
import sys
import threading
import weakref
from collections.abc import Callable
from functools import cache

from emsde import _core
from emsde._llvm.emission import Assembly
from emsde._llvm.target import Target, host_target

# LLVM is used by one thread at a time, and a forked child must not inherit it in the middle of some work.
LOCK = threading.RLock()
# Once this is set, the process leaves LLVM alone, and new steps stay on the tape.
CLOSED = threading.Event()
_to_close: list[Callable[[], None]] = []


def _close() -> None:
    with LOCK:
        CLOSED.set()


def _after_fork() -> None:
    """A thread of Numba's may have been inside llvmlite. It is gone in the child, and would hold its lock for ever."""
    LOCK.release()
    if binding := sys.modules.get("llvmlite.binding"):
        try:
            is_free = not binding.__spec__._initializing and _is_free(binding.ffi.lib._lock._lock)  # type: ignore[union-attr]
        except AttributeError:
            is_free = False
        if not is_free:
            CLOSED.set()


def _is_free(lock: threading.RLock) -> bool:
    if is_free := lock.acquire(blocking=False):
        lock.release()
    return is_free


def is_compiling() -> bool:
    return not _is_free(LOCK)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=_after_fork)
# LLVM crashes if the process takes it down while a daemon thread is compiling.
atexit.register(_close)


@cache
def obstacle() -> str | None:
    """Why machine code cannot be had here, or None if it can. This imports LLVM."""
    if host_target() is None:
        return "it is made only for x86-64 and 64-bit ARM"
    with LOCK:
        if CLOSED.is_set():
            return "this process is ending, or was forked while LLVM was in use"
        try:
            import llvmlite.binding as llvm
        except (ImportError, OSError) as error:
            return f"llvmlite cannot be imported ({error}); install it with `pip install llvmlite`"
        try:
            llvm.check_jit_execution()
        except OSError:
            return "the system refuses executable memory"
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    return None


class _Engine:
    """Owns the code of one module, and frees it when the last run that uses it is gone."""

    def __init__(self, text: str, target: Target) -> None:
        import llvmlite.binding as llvm

        # With a context of its own, nothing is shared with other users of llvmlite, and nothing is left behind.
        context = llvm.create_context()
        triple = llvm.get_process_triple()
        machine = llvm.Target.from_triple(triple).create_target_machine(target.cpu, target.features, opt=1, jit=True)
        module = llvm.parse_assembly(text, context)
        module.triple = triple
        self.compiler = llvm.create_mcjit_compiler(module, machine)
        self.compiler.finalize_object()
        # A daemon thread may still be running the code at exit.
        weakref.finalize(self, _free, self.compiler.close, context.close).atexit = False


def _free(*closers: Callable[[], None]) -> None:
    """The garbage collector may call this in a thread that holds llvmlite's lock, so it must not wait for ours."""
    _to_close.extend(closers)
    if LOCK.acquire(blocking=False):
        try:
            while _to_close and not CLOSED.is_set():
                _to_close.pop(0)()
        finally:
            LOCK.release()


def assemble(assembly: Assembly, target: Target) -> _core.MachineCode:
    with LOCK:
        engine = _Engine(assembly.text, target)
        addresses = {name: engine.compiler.get_function_address(name) for name in assembly.sections}
    return _core.MachineCode(addresses, assembly.rows, assembly.stride, engine)
