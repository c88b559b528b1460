"""Instruction scheduling: the order in which a block computes its nodes and stores its results.

Each instruction comes straight after the one that gives its first operand, where it can. A chain of them then stays in
a register.
"""

from collections.abc import Callable, Mapping

from emsde._graph.nodes import Node
from emsde._graph.traversal import walk
from emsde._program.selection import Choice

# The other operands of a chain come before it. For a chain this long, too many of them would be alive at once.
_LONG_CHAIN = 80


def schedule(
    values: Mapping[Node, Node], is_inside: Callable[[Node], bool], choose: Callable[[Node], Choice]
) -> list[tuple[Node, Choice]]:
    """Each node to compute with its instruction, and each target with the copy that stores its value."""
    choices: dict[Node, Choice] = {}
    ordered: list[tuple[Node, Choice]] = []
    done: set[Node] = set()

    def inputs(node: Node) -> list[Node]:
        if node in choices or not is_inside(node):
            return []
        choices[node] = choose(node)
        first, *others = choices[node].operands
        return [first, *others] if first.height > _LONG_CHAIN else [*others, first]

    for target, value in values.items():
        for node in walk([value], inputs):
            if node in choices and node not in done:
                done.add(node)
                ordered.append((node, choices[node]))
        ordered.append((target, Choice("copy", (value,))))
    return ordered
