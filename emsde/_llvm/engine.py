"""Turns assembly into machine code in this process. This is the only module that imports llvmlite."""

import atexit
import os
import threading
import weakref
from collections.abc import Callable
from functools import cache

from emsde import _core
from emsde._llvm.emission import Assembly
from emsde._llvm.target import Target, host_target

# LLVM is used by one thread at a time, and a forked child must not inherit it in the middle of some work.
LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release)
# LLVM crashes if the process takes it down while a daemon thread is compiling.
atexit.register(LOCK.acquire)


@cache
def obstacle() -> str | None:
    """Why machine code cannot be had here, or None if it can. This imports LLVM."""
    if host_target() is None:
        return "it is made only for x86-64 and 64-bit ARM"
    with LOCK:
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
    with LOCK:
        for close in closers:
            close()


def assemble(assembly: Assembly, target: Target) -> _core.MachineCode:
    with LOCK:
        engine = _Engine(assembly.text, target)
        addresses = {name: engine.compiler.get_function_address(name) for name in assembly.sections}
    return _core.MachineCode(addresses, assembly.rows, assembly.stride, engine)
