"""The variables through which the stages and the core's loops talk. The core's `job.pxi` gives them their places."""

from emsde import _core
from emsde._graph.nodes import TIME, Node, variable

# The core sets these: the time at which the step ends, its length, its number from 1, and the time of the run's start.
NEXT, LENGTH, NUMBER, START = variable("next"), variable("length"), variable("number"), variable("start")
# The core sets this to the length of the part of a step that leads up to a save.
PART = variable("part")
# The core sets these: the time of the observation that follows, which is infinite if none does, and the share of the
# step that leads up to one between grid times.
UNTIL, FRACTION = variable("until"), variable("fraction")

# A stage sets these to stop a path: 1 + the index of the condition that stopped it, and the time of that. On an
# adaptive grid, a negative HALT ends a path that has failed.
HALT, STOP_TIME = variable("halt"), variable("stop_time")
# A stage sets this to the number of steps per unit of time that an adaptive loop should take.
DENSITY = variable("density")

_CLOCK = ("now", "next", "length")


def control_variables(is_adaptive: bool) -> tuple[list[Node], list[Node]]:
    """The first rows and the first scalars. The clock is in the rows if each lane keeps its own time."""
    rows = [_named(name, has_clock=is_adaptive) for name in _core.CONTROL_ROWS]
    scalars = [_named(name, has_clock=not is_adaptive) for name in _core.CONTROL_SCALARS]
    return rows, scalars


def _named(name: str, has_clock: bool) -> Node:
    if name in _CLOCK and not has_clock:
        return variable("unused", name)
    return TIME if name == "now" else variable(name)
