"""Chooses between the tape and machine code for a run. The results are the same, so only the time is at stake.

A program is compiled once its runs on the tape, the coming one included, would take longer than compiling.
"""

import os
import sys
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import cast

import numpy as np

from emsde import _core
from emsde._interrupts import interruptibly
from emsde._llvm.emission import COMPILED_SECTIONS, emit_assembly
from emsde._llvm.engine import CLOSED, LOCK, assemble, is_compiling, obstacle
from emsde._llvm.target import Target, host_target
from emsde._program.instructions import Block, Program, length_of

_BACKENDS = ("auto", "llvm", "tape")

# These are the costs of importing LLVM and of compiling. The unit is the time of one tape instruction for one lane.
_WORK_TO_IMPORT = 4e8
_WORK_TO_COMPILE, _WORK_FOR_EACH_INSTRUCTION = 1e8, 2e6
# An instruction takes at least as long as it does for this many lanes.
_FEWEST_LANES = 32
# Compiling takes seconds at this length, and the code no longer fits the processor's caches.
_LONGEST_PROGRAM = 20_000
_MOST_REMEMBERED = 64
# AVX2 needs an instruction of its own to spread a number over the lanes. The tape does that once for 16 vectors, and
# machine code for each. So a step that is mostly this many products with numbers, as a dense matrix is, runs slower.
_DENSE = 1024


def requested_backend() -> str:
    name = os.environ.get("EMSDE_BACKEND", "").strip().lower() or "auto"
    if name not in _BACKENDS:
        raise ValueError(f"EMSDE_BACKEND is {name!r}; set it to one of {', '.join(_BACKENDS)}, or unset it")
    return name


def backend() -> str:
    """The back end that long runs get."""
    return "llvm" if _can_compile(requested_backend()) else "tape"


def _can_compile(requested: str) -> bool:
    if CLOSED.is_set():
        return False
    if requested == "llvm" and obstacle():
        raise RuntimeError(f"EMSDE_BACKEND is 'llvm', but there can be no machine code here: {obstacle()}")
    return requested != "tape" and not obstacle()


@dataclass
class _Record:
    """What this process knows of one program."""

    work: float = 0.0
    code: _core.MachineCode | None = None


@lru_cache(_MOST_REMEMBERED)
def _record_for(sections: Hashable, public_rows: int, tape_rows: int, lanes: int) -> _Record:
    """The record that equal programs share. Constants and parameters live in memory, so they are no part of the key."""
    return _Record()


class Compilable:
    """A program that may be compiled. It travels to workers without its machine code, and each compiles its own."""

    def __init__(self, program: Program, length: int, tape_rows: int, lanes: int) -> None:
        self._program, self._length, self._tape_rows, self._lanes = program, length, tape_rows, lanes
        self._records: dict[int, _Record] = {}
        self._is_dense = _products_with_numbers(program) > max(_DENSE, length / 2)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_records": {}}

    def machine_code(self, paths: int, steps: float, all_paths: int) -> _core.MachineCode | None:
        """The code for a run, or None if it should stay on the tape. The run is a part of one with `all_paths`."""
        requested, lanes = requested_backend(), 1 if all_paths == 1 else self._lanes
        if requested == "tape" or (requested == "auto" and lanes > 1 and self._is_faster_on_tape):
            return None
        if lanes not in self._records:
            key = tuple(self._program.sections.items()), self._program.public_rows, self._tape_rows, lanes
            self._records[lanes] = _record_for(*key)
        record = self._records[lanes]
        if record.code is None:
            is_due = requested == "llvm" or record.work + self._work(all_paths, steps) > self._price
            record.work += self._work(paths, steps)
            # While one thread compiles, the others go on with the tape.
            if is_due and _can_compile(requested) and (requested == "llvm" or not is_compiling()):
                interruptibly(partial(self._compile, record, lanes))
        return record.code

    @property
    def _is_faster_on_tape(self) -> bool:
        return self._is_dense and _core.INSTRUCTION_SET == "avx2"

    def _work(self, paths: int, steps: float) -> float:
        return max(paths, _FEWEST_LANES) * steps * (self._length + 10)

    @property
    def _price(self) -> float:
        importing = 0 if "llvmlite.binding" in sys.modules else _WORK_TO_IMPORT
        return importing + _WORK_TO_COMPILE + _WORK_FOR_EACH_INSTRUCTION * self._length

    def _compile(self, record: _Record, lanes: int) -> None:
        with LOCK:
            if record.code is None and not CLOSED.is_set():
                target = cast(Target, host_target())
                record.code = assemble(emit_assembly(self._program, self._tape_rows, target, lanes), target)


def _products_with_numbers(program: Program) -> int:
    lines = [line for one in program.sections.get("step", ()) if isinstance(one, Block) for line in one.instructions]
    return sum("product" in line.op and line.operands[1].is_scalar for line in lines)


def compilable(program: Program, tape: _core.Tape, lanes: int) -> Compilable | None:
    """The parts of a program that may become machine code, or None if they are too long to compile."""
    sections = {name: program.sections[name] for name in COMPILED_SECTIONS if name in program.sections}
    length = sum(map(length_of, sections.values()))
    if length > _LONGEST_PROGRAM:
        return None
    return Compilable(program._replace(sections=sections, scalars=np.empty(0), callbacks=()), length, tape.rows, lanes)
