"""What the two stages with walls share: `reflection.py` for smooth ones, and `billiard.py` for any others."""

from collections.abc import Sequence
from typing import NamedTuple

from emsde._graph.functions import equal, select, select_each
from emsde._graph.nodes import Node, Vector
from emsde._stages.crossing import first_true
from emsde._stages.stage import Step

PUSHED = "pushed"
NO_WAY_BACK = "no push brings it back inside the walls; see that each `along` points to the allowed side"


class Wall(NamedTuple):
    """One entry of `reflect`. An empty `along` stands for the normal."""

    forbidden: Node
    along: tuple[Node, ...]


def direction_of_push(step: Step, walls: Sequence[Wall], place: Vector, normal: Vector) -> list[Node]:
    """The direction of the first wall that the place is in."""
    direction = list(normal)
    for wall in reversed(walls):
        is_inside, *along = step.at([wall.forbidden, *wall.along], place)
        direction = select_each(is_inside, along or normal, direction)
    return direction


def add_push(step: Step, walls: Sequence[Wall], place: Vector, pushed: Vector, amount: Node) -> None:
    """Adds the amount to the variable of the first wall that the place is in."""
    owner = first_true(step.at([wall.forbidden for wall in walls], place))
    step.code.assign(pushed, [so_far + select(equal(owner, k + 1), amount, 0) for k, so_far in enumerate(pushed)])
