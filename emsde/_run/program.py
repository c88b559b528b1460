"""Writes the sections of a stepping tape: a scheme's step, with the stops, map and integrals around it."""

from typing import NamedTuple, Protocol

from emsde._graph.equation import Equation
from emsde._graph.nodes import (
    INFINITY,
    NAN,
    TIME,
    Node,
    Vector,
    select,
    total,
    variables,
)
from emsde._run.rows import FAULT, HALT, LENGTH, NEXT, PART, STOP_TIME, URGENCY
from emsde._run.stepper import Program, part_increments
from emsde._run.stopping import Stopper, first_true
from emsde._schemes.scheme import Increments, Move, Rule
from emsde._tape.compiler import ALIVE
from emsde._tape.procedure import Procedure


class Observable(Protocol):
    """Functions of the time and state to integrate along paths."""

    @property
    def size(self) -> int: ...

    def values(self, code: Procedure, equation: Equation, t: Node, x: Vector) -> Vector: ...


class Integrands(NamedTuple):
    nodes: tuple[Node, ...] = ()

    @property
    def size(self) -> int:
        return len(self.nodes)

    def values(self, code: Procedure, equation: Equation, t: Node, x: Vector) -> Vector:
        return equation.moved(self.nodes, t, x)


class PathWriter(NamedTuple):
    rule: Rule
    has_faults: bool
    urgency: Node | None
    conditions: tuple[Node, ...]
    after_step: tuple[Node, ...]
    integrands: Observable
    saves_off_grid: bool

    def write(self, equation: Equation, dw: Increments) -> Program:
        sums, heights = variables("integral", self.integrands.size), variables("integrand", self.integrands.size)
        begin, choose, step, partial = Procedure(), Procedure(), Procedure(), Procedure()
        if self.conditions:
            begin.assign([HALT, STOP_TIME], [first_true(self.conditions), TIME])
        begin.assign(heights, self._unless_halted(0, self.integrands.values(begin, equation, TIME, equation.x)))
        if self.urgency is not None:
            choose.assign([URGENCY], [self.urgency])
        self._write_step(step, equation, dw, sums, heights)
        if self.saves_off_grid:
            move = Move(TIME, equation.x, PART, part_increments(equation))
            inside = self.rule.advance(partial, move, partial.scratch())
            partial.assign(variables("saved", len(inside)), self._mapped(equation, TIME + PART, inside))
        sections = {"begin": begin, "choose": choose, "step": step, "partial": partial}
        return Program(sections, [*sums, *heights, *[FAULT] * self.has_faults], bool(self.conditions))

    def _unless_halted(self, halted: Vector | float, running: Vector) -> Vector:
        if not self.conditions:
            return running
        return [
            select(HALT, halted if isinstance(halted, int | float) else halted[k], value)
            for k, value in enumerate(running)
        ]

    def _mapped(self, equation: Equation, t: Node, x: Vector) -> Vector:
        if not self.after_step:
            return x
        # A clip or a reset must not hide that a path has failed.
        return [select(abs(total(x)) < INFINITY, value, NAN) for value in equation.moved(self.after_step, t, x)]

    def _write_step(self, code: Procedure, equation: Equation, dw: Increments, sums: Vector, heights: Vector) -> None:
        x = equation.x
        end = self.rule.advance(code, Move(TIME, x, LENGTH, dw), FAULT)
        if self.conditions:
            end = code.declare(end)
            with Stopper(equation, self.conditions).stopping(code, end):
                self._close_integrals(code, sums, heights)
        # The step is a statement of its own, so that what follows cannot change how it rounds.
        code.assign(x, end)
        if self.after_step:
            code.assign(x, self._unless_halted(x, self._mapped(equation, NEXT, x)))
        if self.after_step and self.conditions:
            landed_in = first_true(equation.moved(self.conditions, NEXT, x))
            with code.when(ALIVE & ~HALT & (landed_in > 0)):
                code.assign([HALT, STOP_TIME], [landed_in, NEXT])
                self._close_integrals(code, sums, heights)
        # The trapezoidal rule.
        new = self._unless_halted(0, self.integrands.values(code, equation, NEXT, x))
        pieces = [(old + value) * (LENGTH / 2) for old, value in zip(heights, new, strict=True)]
        code.assign([*sums, *heights], [*[a + b for a, b in zip(sums, pieces, strict=True)], *new])

    def _close_integrals(self, code: Procedure, sums: Vector, heights: Vector) -> None:
        """The piece that ends in a stop takes its left end, since an integrand may be singular on the boundary."""
        closed = [a + height * (STOP_TIME - TIME) for a, height in zip(sums, heights, strict=True)]
        code.assign([*sums, *heights], [*self._unless_halted(closed, sums), *self._unless_halted(0, heights)])
