"""Evaluates graphs with NumPy. For a few points this is far quicker than compiling them."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from emsde._graph.nodes import Node
from emsde._graph.operations import OPERATIONS
from emsde._graph.traversal import walk
from emsde._types import Array


def evaluate(roots: Iterable[Node], leaves: Mapping[Node, ArrayLike], count: int) -> dict[Node, Array]:
    """The values of all the nodes under the roots, each a number or `count` of them."""
    values: dict[Node, Array] = {}
    with np.errstate(all="ignore"):
        for node in walk(roots):
            args = [values[arg] for arg in node.args]
            if node.op in OPERATIONS:
                value = OPERATIONS[node.op].evaluate(*args)
            elif node.op == "call":
                value = node.value.values_at(np.array([np.broadcast_to(arg, count) for arg in args]))
            elif node.op == "draw":
                value = args[0]
            elif node.op == "item":
                value = args[0][node.value]
            elif node.op == "entries":
                value = np.array(args)
            elif node.op == "table":
                value = np.frombuffer(node.value)
            else:
                value = node.value if node.is_constant else leaves[node]
            values[node] = np.asarray(value, float)
    return values
