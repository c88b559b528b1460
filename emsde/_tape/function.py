"""Graphs as functions of arrays of points."""

import numpy as np
from numpy.typing import NDArray

from emsde import _core
from emsde._graph.nodes import Vector, variables
from emsde._tape.compiler import compile_tape
from emsde._tape.procedure import Procedure

Array = NDArray[np.float64]


class Function:
    """Maps the values of `inputs` to those of `outputs`, after running `code` if there is any."""

    def __init__(self, inputs: Vector, outputs: Vector, code: Procedure | None = None) -> None:
        code, results = code or Procedure(), variables("output", len(outputs))
        code.assign(results, outputs)
        self.compiled = _core.Function(compile_tape({"step": code}, [*inputs, *results]), len(inputs), len(outputs))
        self._outputs = len(outputs)

    def __call__(self, points: Array) -> Array:
        results = np.empty((len(points), self._outputs))
        self.compiled(np.ascontiguousarray(points, dtype=float), results)
        return results
