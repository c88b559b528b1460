"""The two halves of a step, as a grid twice as fine has them.

A closed form over a coarse step is far from that over a fine one. So the coarser run of a correction first follows the
Brownian path as far as the finer run does, and only then takes the closed form. Its mean stays the same (Giles, 2008).
"""

from collections.abc import Mapping

from emsde._graph.functions import sqrt, total
from emsde._graph.nodes import Node, parameter
from emsde._program.procedure import Procedure, Stream
from emsde._schemes.fitted import Increments
from emsde._types import Params

# This is 0 unless the run is the coarser one. It is then 1, or -1 if the run is on -W.
HALVING = parameter("halving of steps")


def halving(is_coarser: bool, is_mirrored: bool) -> Params:
    return {HALVING.value[1]: is_coarser * (-1.0 if is_mirrored else 1.0)}


def normals_of_halves(code: Procedure, noise: Mapping[int, Node], dw: Increments, h: Node) -> list[Node]:
    """The standard normal of each half, along a quantity's noise."""
    whole = total(entry * dw[j] for j, entry in noise.items()) / sqrt(h)
    bend = HALVING * total(entry * code.draw(Stream("midpoint", j)) for j, entry in noise.items())
    return [(whole + sign * bend) / sqrt(2 * total(entry**2 for entry in noise.values())) for sign in (1, -1)]
