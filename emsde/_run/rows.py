"""The variables through which a stepping tape and the core's loops talk. `_native/job.pxi` places them."""

from emsde import _core
from emsde._graph.nodes import TIME, Node, variable

HALT, STOP_TIME, NEXT, LENGTH = variable("halt"), variable("stop_time"), variable("next"), variable("length")
URGENCY, PART, NUMBER, START = variable("urgency"), variable("part"), variable("number"), variable("start")
FAULT = variable("fault")

_CLOCK = ("now", "next", "length")


def control_variables(is_adaptive: bool) -> tuple[list[Node], list[Node]]:
    """Rows and scalars. The clock is in rows where lanes keep their own time, and else in scalars."""

    def named(names: tuple[str, ...], has_clock: bool) -> list[Node]:
        return [
            variable("unused", name) if name in _CLOCK and not has_clock else TIME if name == "now" else variable(name)
            for name in names
        ]

    return named(_core.CONTROL_ROWS, is_adaptive), named(_core.CONTROL_SCALARS, not is_adaptive)
