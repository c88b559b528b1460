"""What a stage declares, and the step that it writes its code into."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from emsde._graph.equation import Equation
from emsde._graph.functions import select_each
from emsde._graph.nodes import NAN, ONE, TIME, ZERO, Node, Term, Vector, variables
from emsde._graph.traversal import is_opaque
from emsde._program.procedure import Procedure, Stream
from emsde._schemes.averaging import Share
from emsde._schemes.fitted import Increments
from emsde._schemes.traits import Traits, combined
from emsde._stages.barrier import Barrier, Touch
from emsde._stages.control import HALT, PART
from emsde._types import Params


class Slot(NamedTuple):
    """Numbers that each path carries from step to step. They start at 0, and results are read by the slot's name."""

    name: str
    size: int

    @property
    def variables(self) -> tuple[Node, ...]:
        return variables(self.name, self.size)


# Every run has the slot of the state. It has the slot of the fault too if some stage may fail a path on purpose.
STATE = "x"
FAULT = Slot("fault", 1)


class Stage:
    """One thing that happens in a step. Each hook below is called on all of a run's stages, in their order.

    A stage is a frozen dataclass. Equal stages must write equal code, because steppers are cached by their stages.
    """

    @property
    def stops(self) -> bool:
        """Whether the stage may end a path, by setting HALT and STOP_TIME."""
        return False

    @property
    def parts(self) -> Sequence[Stage]:
        """The stages whose declarations count for this one: those that it runs inside itself, and then itself."""
        return [self]

    @property
    def calls_back(self) -> bool:
        """Whether any of the stage's own graphs holds a black box."""
        held = [node for value in vars(self).values() if isinstance(value, tuple) for node in value]
        return is_opaque(node for node in held if isinstance(node, Node))

    def traits(self, equation: Equation) -> Traits:
        """What the estimators may rely on in a step with this stage. The default is the worst case."""
        return Traits()

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return ()

    def streams(self, equation: Equation) -> Sequence[Stream]:
        """The random numbers that the stage draws. No two stages of a run may use the same stream number."""
        return ()

    def params(self) -> Params:
        """The values of the stage's own parameters."""
        return {}

    def faults(self) -> Mapping[int, str]:
        """The reasons for which the stage may fail a path, by the number that it then assigns to `step.fault`."""
        return {}

    def density(self) -> Node | None:
        """The steps per unit of time that the stage calls for at the present state, or None for an even grid."""
        return None

    def begin(self, step: Step) -> None:
        """Runs once at the start of a path, to give the slots their first values."""

    def during(self, step: Step) -> None:
        """Runs while the state is still that of the step's start. It may change `step.end`."""

    def after(self, step: Step) -> None:
        """Runs once the state is that of the step's end."""

    def resume(self, step: Step) -> None:
        """Runs once an event has changed the state."""

    def rewrite(self, start: Step, step: Step) -> None:
        """Runs once the code of a path's start and of a step is whole, and may change it."""

    def on_stop(self, step: Step) -> None:
        """Runs where a path may just have stopped. HALT says whether it has."""

    def at_save(self, step: Step) -> None:
        """Runs for a save between grid times, on the part of the step up to there. `step.end` is what gets saved."""


class Passage(NamedTuple):
    """The weight that lasts the whole step, and the weight that stops within it times the time until it does."""

    whole: Node
    before_stop: Node


_NO_STOP = Passage(ONE, ZERO)


@dataclass
class Step:
    """A step as it is being written: from the time t over the length h to the time `next`."""

    stages: Sequence[Stage]
    equation: Equation
    code: Procedure
    t: Node
    h: Node
    next: Node
    dw: Increments
    fault: Node
    # The state in which the step is to end.
    end: Vector
    # For the part of a step up to a save, the whole step.
    whole: Step | None = None
    passage: Passage = _NO_STOP
    # Variables in which a stop leaves the Brownian increments up to its moment. Only `Events` asks for them.
    used: Vector = ()
    # Whether several events may be due at one crossing.
    has_ties: bool = False
    # A survival weight at the step's start, and the barriers that take from it.
    weight_before: Node = ONE
    barriers: Sequence[Barrier] = ()
    # The share of the step in which each margin was positive, as far as the scheme has found that.
    shares: dict[Node, Share] = field(default_factory=dict)

    # What the walls have decided for the comparisons of stops that run along them.
    touches: Mapping[Node, Touch] = field(default_factory=dict)
    # The equation with the noise that the scheme's move had. `Advance` sets it.
    stepped: Equation = field(init=False)

    def __post_init__(self) -> None:
        self.stepped = self.equation

    @property
    def x(self) -> Vector:
        """The variables of the state."""
        return self.equation.x

    def at(self, nodes: Vector, place: Vector) -> list[Node]:
        """Graphs of the time and the state, evaluated at a time followed by a state."""
        return self.equation.moved(nodes, place[0], place[1:])

    def at_next(self, nodes: Vector, x: Vector) -> list[Node]:
        """Graphs of the time and the state, evaluated at the step's end time and at x."""
        return self.equation.moved(nodes, self.next, x)

    def unless_stopped(self, running: Vector, stopped: Sequence[Term]) -> Vector:
        """The values `running` on paths that go on, and `stopped` on those that have just stopped."""
        if not any(stage.stops for stage in self.stages):
            return running
        return select_each(HALT, stopped, running)

    def whole_step(self, before: Stage) -> Step:
        """At a save, writes the whole step's code for the stages before the given one."""
        whole = replace(self.whole or self)
        for stage in self.stages[: self.stages.index(before)]:
            stage.during(whole)
        return whole

    def fail(self, fails: Node, fault: Term, x: Vector = ()) -> None:
        """Where the condition holds, makes the state NaN, or else the variables x, and notes the fault."""
        with self.code.when(fails):
            self.code.assign([*(x or self.x), self.fault], [*[NAN] * len(self.x), fault])

    def announce_stop(self) -> None:
        for stage in self.stages:
            stage.on_stop(self)


def traits_of(stages: Sequence[Stage], equation: Equation) -> Traits:
    return combined(stage.traits(equation) for stage in stages)


def parts_of(stages: Sequence[Stage]) -> list[Stage]:
    return [part for stage in stages for part in stage.parts]


def slots_of(stages: Sequence[Stage], equation: Equation) -> list[Slot]:
    return [Slot(STATE, len(equation.x)), *[slot for part in parts_of(stages) for slot in part.slots(equation)]]


def write_hooks(step: Step) -> None:
    """Writes the code that takes the step."""
    for stage in step.stages:
        stage.during(step)
    # The move is a statement of its own, so that later stages cannot change how it rounds.
    step.code.assign(step.x, step.end)
    for stage in step.stages:
        stage.after(step)


def write_save(whole: Step, part_of_dw: Increments) -> Vector:
    """Writes the code for the part of the step up to a save, and returns the state to save."""
    part = replace(whole, h=PART, next=TIME + PART, dw=part_of_dw, whole=whole)
    for stage in whole.stages:
        stage.at_save(part)
    return part.end
