"""The stage that lets steps grow in time, for a value to which late times add little.

The core keeps an even grid. Its share s of the span stands for the share a s + (1 - a) s^4 of the real time, and each
increment of W is scaled to its step's real length. So twice the steps still refine a grid, and Sobol points work.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from emsde._graph.equation import Equation
from emsde._graph.functions import sqrt
from emsde._graph.nodes import TIME, Node, Term, parameter
from emsde._program.procedure import Assign, Sample, Statement, When, While
from emsde._schemes.traits import NEUTRAL, Traits
from emsde._stages.control import LENGTH, NEXT, START
from emsde._stages.stage import Stage, Step
from emsde._types import Params

# No step is longer than this many even ones.
POWER = 4
_FIRST_STEP, _SPAN = parameter("first step over an even one"), parameter("span of the growing steps")


def real_time(t: Node, start: Term, span: Term, first_step: Term) -> Node:
    """The time that the even grid's time t stands for. They are exactly equal at both ends."""
    share = (t - start) / span
    return t - (share - share**POWER) * span * (1 - first_step)


@dataclass(frozen=True)
class Growth(Stage):
    """It comes last, and the other stages then see only the real time. `first_step` is a above."""

    first_step: float = field(compare=False)
    span: float = field(compare=False)

    def traits(self, equation: Equation) -> Traits:
        return NEUTRAL

    def params(self) -> Params:
        return {_FIRST_STEP.value[1]: self.first_step, _SPAN.value[1]: self.span}

    def rewrite(self, start: Step, step: Step) -> None:
        now, then = (real_time(t, START, _SPAN, _FIRST_STEP) for t in (TIME, NEXT))
        scale, code = sqrt((then - now) / LENGTH), step.code
        written, code.statements = code.statements, []
        with code.renamed({TIME: now, NEXT: then, LENGTH: then - now, **{dw: dw * scale for dw in step.dw.values()}}):
            code.statements += written
        code.statements = list(_with_paths_scaled(code.statements, scale))


def _with_paths_scaled(statements: Iterable[Statement], scale: Node) -> Iterator[Statement]:
    """The core gives W within a step for the even step's length too."""
    for statement in statements:
        if isinstance(statement, When | While):
            statement = statement._replace(body=list(_with_paths_scaled(statement.body, scale)))
        yield statement
        if isinstance(statement, Sample) and statement.stream.law == "path":
            yield Assign({statement.target: statement.target * scale})
