"""Graphs compiled into functions of arrays of points, for everything that is not a stepping loop."""

import numpy as np

from emsde import _core
from emsde._graph.nodes import Vector, variables
from emsde._interrupts import callback_errors_raised, timed_parts
from emsde._program.lowering import lower
from emsde._program.procedure import Procedure
from emsde._tape.emission import emit_tape
from emsde._types import Array


class PairFunction:
    """Maps the values of `inputs` at each point to those of `outputs`, once for each row of values of `scalars`."""

    def __init__(self, inputs: Vector, scalars: Vector, outputs: Vector) -> None:
        code, results = Procedure(), variables("output", len(outputs))
        code.assign(results, outputs)
        tape = emit_tape(lower({"step": code}, [*inputs, *results], scalars, fixed=inputs))
        self._compiled, self._outputs = _core.Function(tape, len(inputs), len(outputs)), len(outputs)

    def __call__(self, points: Array, scalars: Array) -> Array:
        """The results are (rows of scalars, outputs, points)."""
        results = np.empty((len(scalars), self._outputs, len(points)))
        self._compiled.on_pairs(np.ascontiguousarray(points, float), np.ascontiguousarray(scalars, float), results)
        return results


class Function:
    """Maps the values of `inputs` to those of `outputs`, after running `code` if there is any."""

    def __init__(self, inputs: Vector, outputs: Vector, code: Procedure | None = None) -> None:
        code = code or Procedure()
        results = variables("output", len(outputs))
        code.assign(results, outputs)
        tape = emit_tape(lower({"step": code}, [*inputs, *results]))
        self.compiled = _core.Function(tape, len(inputs), len(outputs))
        self._outputs = len(outputs)

    @property
    def calls_python(self) -> bool:
        return self.compiled.tape.calls_python

    def __call__(self, points: Array) -> Array:
        """One row of outputs for each row of inputs."""
        points = np.ascontiguousarray(points, dtype=float)
        results = np.empty((len(points), self._outputs))
        with callback_errors_raised(self.compiled.tape.calls_compiled):
            for part in timed_parts(len(points), first_size=4096):
                self.compiled(points[part], results[part])
        return results
