"""The one number through which a large system's stop sees the state, and its slopes, computed on arrays.

A tape for those would take far longer to build than most runs take. So the graph is cut into layers of like
operations, each of which is one call to NumPy, and the slopes come from going back through them.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from emsde._graph.linear import linear_parts
from emsde._graph.nodes import TIME, Node, Vector, parameter
from emsde._graph.operations import OPERATIONS
from emsde._graph.traversal import dependents, is_opaque, walk
from emsde._tape.function import Function
from emsde._types import Array, Floats, Integers

# A chain of one of these operations counts as one operation on many operands.
_CHAINS = {"add": np.add, "maximum": np.maximum, "minimum": np.minimum}
_SMOOTH = {op for op, operation in OPERATIONS.items() if operation.slopes}
_MOST_LAYERS = 100

Values = Mapping[str, Array | float]


def quantity_in(conditions: Vector, x: Vector) -> Node | None:
    """The outermost number through which the state enters the conditions, if there is one."""
    moving, waiting = dependents(conditions, x), set(conditions)
    for node in reversed(walk(conditions)):
        if node in waiting and node in moving:
            if waiting & moving == {node} and not node.is_boolean:
                return None if is_opaque(conditions) else node
            if not node.args:
                return None
            waiting = waiting - {node} | set(node.args)
    return None if moving.intersection(conditions) else x[0]


class Reading(NamedTuple):
    """The quantity on each path, and its slopes, with a row for each coordinate."""

    value: Array
    slopes: Array


class Linear(NamedTuple):
    slopes: Array

    def __call__(self, t: Array | float, x: Array, params: Values) -> Reading:
        """The paths' states are the columns of x."""
        return Reading(self.slopes @ x, np.broadcast_to(self.slopes[:, None], x.shape))


class _Layer(NamedTuple):
    """The rows of a table that get the results, and those of the operands, as (operands, results)."""

    op: str
    results: slice
    operands: Integers
    has_repeats: bool

    def evaluate(self, operands: Array) -> Floats:
        return _CHAINS[self.op].reduce(operands) if self.op in _CHAINS else _evaluate(self.op, *operands)

    def pull_back(self, operands: Array, results: Array, weights: Array, all_weights: Array) -> None:
        """Adds the results' weights, times their slopes, to those of the operands."""
        if self.op in ("maximum", "minimum"):
            chosen = operands.argmax(axis=0) if self.op == "maximum" else operands.argmin(axis=0)
            rows = np.take_along_axis(self.operands.T, chosen, axis=1)
            np.add.at(all_weights, (rows, np.arange(weights.shape[1])), weights)
            return
        parts = weights
        if self.op != "add":
            slopes = cast(Callable[..., list[Floats]], OPERATIONS[self.op].slopes)(_evaluate, results, *operands)
            # What a maximum passes over has the weight 0, and must not leak its NaN.
            parts = np.array([np.where(weights == 0, 0, weights * slope) for slope in slopes])
        if self.has_repeats:
            np.add.at(all_weights, self.operands, parts)
        else:
            all_weights[self.operands] += parts


class Layered(NamedTuple):
    """The table's rows are the state, the constants, the other terms that the state does not enter, and the results."""

    constants: Array
    terms: Function
    names: Sequence[str]
    layers: Sequence[_Layer]

    def __call__(self, t: Array | float, x: Array, params: Values) -> Reading:
        table = np.empty((self.layers[-1].results.stop, x.shape[1]))
        first_term = len(x) + len(self.constants)
        table[: len(x)], table[len(x) : first_term] = x, self.constants[:, None]
        given = np.broadcast_arrays(x[0], t, *[params[name] for name in self.names])[1:]
        table[first_term : self.layers[0].results.start] = self.terms(np.column_stack(given)).T
        operands = []
        for layer in self.layers:
            operands.append(table[layer.operands])
            table[layer.results] = layer.evaluate(operands[-1])
        weights = np.zeros_like(table)
        weights[-1] = 1
        for layer in reversed(self.layers):
            layer.pull_back(operands.pop(), table[layer.results], weights[layer.results], weights)
        return Reading(table[-1], weights[: len(x)])


def reader_of(quantity: Node, x: Vector, parameters: Sequence[str]) -> Linear | Layered | None:
    """None if the quantity may jump, reads a table, or has too many layers."""
    moving = dependents([quantity], x)
    factors, rest = linear_parts(quantity, moving)
    if rest.is_zero and factors.keys() <= set(x):
        return Linear(np.array([factors.get(u, 0.0) for u in x]))
    operands = _with_chains_joined([node for node in walk([quantity]) if node in moving and node.args])
    if not all(node.op in _CHAINS or node.op in _SMOOTH for node in operands):
        return None
    depths, groups = dict[Node, int](), defaultdict[tuple[int, str, int], list[Node]](list)
    for node, below in operands.items():
        depths[node] = 1 + max(depths.get(one, 0) for one in below)
        groups[depths[node], node.op, len(below)].append(node)
    if len(groups) > _MOST_LAYERS:
        return None
    # The time is always among the terms, since a function needs some output.
    still = dict.fromkeys([TIME, *[one for below in operands.values() for one in below if one not in moving]])
    constants, terms = [one for one in still if one.is_constant], [one for one in still if not one.is_constant]
    rows, layers = {node: row for row, node in enumerate([*x, *constants, *terms])}, []
    for (_, op, _), nodes in sorted(groups.items()):
        places = np.array([[rows[one] for one in operands[node]] for node in nodes]).T
        has_repeats = len(np.unique(places)) < places.size
        layers.append(_Layer(op, slice(len(rows), len(rows) + len(nodes)), places, has_repeats))
        rows |= {node: row for row, node in enumerate(nodes, len(rows))}
    read = set(walk(terms))
    names = [name for name in parameters if parameter(name) in read]
    return Layered(
        np.array([one.value for one in constants]), Function([TIME, *map(parameter, names)], terms), names, layers
    )


def _with_chains_joined(nodes: Vector) -> dict[Node, list[Node]]:
    """The operands of each node that is not inside a chain. The nodes must come after their operands."""
    uses, operands = Counter(arg for node in nodes for arg in node.args), dict[Node, list[Node]]()
    for node in nodes:
        is_link = [node.op in _CHAINS and arg.op == node.op and arg in operands and uses[arg] == 1 for arg in node.args]
        parts = [operands.pop(arg) if link else [arg] for arg, link in zip(node.args, is_link, strict=True)]
        # The longest part grows in place, so that a long chain takes linear time.
        operands[node], *others = sorted(parts, key=len, reverse=True)
        for other in others:
            operands[node] += other
    return operands


def _evaluate(op: str, *operands: Floats) -> Floats:
    return OPERATIONS[op].evaluate(*operands)
