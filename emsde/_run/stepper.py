"""Compiles a program of steps into the tape, rows and lanes that the core's loops expect."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from emsde import _core
from emsde._graph.equation import Equation
from emsde._graph.nodes import (
    Vector,
    bounded_growth,
    parameter,
    variable,
    variables,
)
from emsde._run.rows import LENGTH, START, control_variables
from emsde._schemes.scheme import Increments
from emsde._tape.compiler import compile_tape
from emsde._tape.procedure import Procedure

_PYTHON_LANES = 8192


class Program(NamedTuple):
    """Sections, and what they carry from step to step after the state. The fault, if any, comes last."""

    sections: Mapping[str, Procedure]
    carried: Vector
    stops: bool = False


class Writer(Protocol):
    """Equal writers write equal programs, so tapes are cached by writer."""

    def write(self, equation: Equation, dw: Increments) -> Program: ...


def part_increments(equation: Equation) -> Increments:
    return {j: variable("part of dw", j) for j in equation.columns}


class Compiled(NamedTuple):
    stepper: _core.Stepper
    carried: int


@bounded_growth()
def compile_stepper(
    writer: Writer,
    equation: Equation,
    columns: int,
    shared: tuple[str, ...],
    varying: tuple[str, ...],
    is_adaptive: bool,
) -> Compiled:
    dim, dw = len(equation.x), {j: variable("dw", j) for j in equation.columns}
    program = writer.write(equation, dw)
    rows, scalars = control_variables(is_adaptive)
    rows += [
        *equation.x,
        *program.carried,
        *map(parameter, varying),
        *dw.values(),
        *part_increments(equation).values(),
    ]
    fixed = [START, *map(parameter, (*shared, *varying)), *([] if is_adaptive else [LENGTH])]
    tape = compile_tape(program.sections, [*rows, *variables("saved", dim)], [*scalars, *map(parameter, shared)], fixed)
    carried = dim + len(program.carried)
    sizes = dim, carried, len(varying), len(shared), columns
    return Compiled(_core.Stepper(tape, *sizes, tuple(dw), _lanes(tape, len(dw), is_adaptive), program.stops), carried)


def _lanes(tape: _core.Tape, noises: int, is_adaptive: bool) -> int:
    """How many paths to step together. More spread the cost of dispatch, as long as their rows stay in cache."""
    rows = tape.rows + 8 * noises
    if tape.calls_python:
        return max(64, min(_PYTHON_LANES, 2**22 // rows))
    if tape.packs and not is_adaptive and rows < 2048:
        return 512 if len(tape) > 600 else 256  # so that the few lanes which are packed still fill a block
    return 128 if rows < 256 else 64
