"""The stage that cuts a step into pieces at its events, and runs the other stages on each piece.

Most steps have no event, and are taken whole. The few lanes that have one are packed, and repeat two things until they
reach the step's end: move to the next event, and fire it. A `when` is among the conditions of the inner `Stop`, so its
piece ends at the crossing. The pieces share out the step's own Brownian increment.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from emsde._graph.equation import Equation
from emsde._graph.functions import any_of, are_finite, equal, maximum, minimum, select, select_each
from emsde._graph.nodes import INFINITY, ONE, TIME, ZERO, Node, Term, Vector
from emsde._graph.traversal import is_opaque, substitute
from emsde._program.numbering import Faults
from emsde._program.procedure import ALIVE, Procedure, Stream
from emsde._schemes.traits import Traits, combined
from emsde._stages.control import HALT, LENGTH, NEXT, PART, STOP_TIME
from emsde._stages.crossing import first_true
from emsde._stages.stage import Slot, Stage, Step, slots_of, traits_of, write_hooks, write_save
from emsde._stages.triggers import TOLERANCE, IntensityTrigger, Trigger
from emsde._stages.when import Firing, WhenTrigger
from emsde._types import Params

PIECES = Slot("pieces of steps", 1)

_MOST_TURNS, _MOST_AT_ONE_TIME = 100_000, 1000


class _Rest(NamedTuple):
    """The increments from the present time to the step's end."""

    dw: Vector
    # How far W is from its chord at present. This is kept if each piece begins where the last was drawn to end.
    bends: Vector = ()


class _Save(NamedTuple):
    """The time of a save between grid times, and the variables that get it."""

    time: Node
    state: Vector


@dataclass(frozen=True)
class Events(Stage):
    """`conditions` are those that stop a path. `follows_map` says whether the state changes between steps."""

    inner: tuple[Stage, ...]
    triggers: tuple[Trigger, ...]
    conditions: tuple[Node, ...]
    follows_map: bool
    tolerance: float = field(compare=False)

    @property
    def stops(self) -> bool:
        return bool(self.conditions)

    def traits(self, equation: Equation) -> Traits:
        inner = traits_of(self.inner, equation)
        # The inner `Stop` also halts at the conditions of events, but those end no path.
        influences = [(x, cause) for x, cause in inner.influences if x is not TIME or cause in self.conditions]
        inner = replace(inner, discontinuities=(), conditions=self.conditions, influences=tuple(influences))
        return combined([inner, *[trigger.traits(equation) for trigger in self.triggers]])

    @property
    def parts(self) -> Sequence[Stage]:
        return [*self.inner, self]

    def slots(self, equation: Equation) -> Sequence[Slot]:
        return [*[slot for trigger in self.triggers for slot in trigger.slots], PIECES]

    def params(self) -> Params:
        return {TOLERANCE.value[1]: self.tolerance}

    def faults(self) -> Mapping[int, str]:
        faults: dict[int, str] = {}
        for k, trigger in enumerate(self.triggers):
            reasons = [
                f"the event {trigger.name!r} fires without end, or over {_MOST_TURNS:,} times in one step; "
                "see that its map leads out of its condition, as x % 1 does for a periodic box, or use reflect for a "
                "wall, or take more steps",
                f"the rate of the event {trigger.name!r} is negative or not finite; clip it, as in max(rate, 0)",
                *[guard.reason for guard in trigger.guards],
            ]
            faults |= {Faults.EVENTS + k + len(self.triggers) * j: reason for j, reason in enumerate(reasons)}
        return faults

    def begin(self, step: Step) -> None:
        code, inner = step.code, replace(step, stages=self.inner)
        for trigger in self.triggers:
            trigger.begin(code)
        for stage in self.inner:
            stage.begin(inner)
        self._keep_only_stops(code)
        self._check_rates(step, self.triggers)
        self._repeat(step, TIME, lambda: None, self._is_any_due)

    def during(self, step: Step) -> None:
        self._take_step(step, None)

    def at_save(self, step: Step) -> None:
        """Takes the whole step again on copies of all that it would change, and looks at it on the way."""
        code, whole = step.code, step.whole or step
        changed = [HALT, STOP_TIME, *[name for slot in slots_of([self], step.equation) for name in slot.variables]]
        (time,) = code.let([step.next])
        step.end = code.declare(step.x)
        with code.renamed(dict(zip(changed, code.declare(changed), strict=True)), records=False):
            self._take_step(whole, _Save(time, step.end))

    @property
    def _is_any_due(self) -> Node:
        return any_of(trigger.is_due for trigger in self.triggers)

    @property
    def _coming(self) -> Node:
        return minimum(INFINITY, *[trigger.coming for trigger in self.triggers if trigger.coming is not INFINITY])

    @property
    def _whens(self) -> list[WhenTrigger]:
        return [trigger for trigger in self.triggers if isinstance(trigger, WhenTrigger)]

    @property
    def _can_halt(self) -> bool:
        return any(stage.stops for stage in self.inner)

    @property
    def _is_crossing(self) -> Node:
        """Whether the inner `Stop` has halted at an event's condition, and not at one that ends the path."""
        return len(self.conditions) < HALT

    def _goes_on(self, step: Step) -> Node:
        return ALIVE & ~HALT & are_finite(step.x)

    def _take_step(self, step: Step, save: _Save | None) -> None:
        """Takes the step whole where it can. The few lanes that meet an event are packed, and go on in pieces."""
        code = step.code
        if self.follows_map:
            self._resume(step)
        (is_cut,) = code.let([ZERO if self._coming is INFINITY else self._coming < NEXT - TOLERANCE])
        dw, used = list(step.dw.values()), [code.scratch() for _ in step.dw]
        reached = self._reached(NEXT)
        with code.when(~is_cut):
            self._move(step, TIME, _Rest(dw), None, used, save)
            self._after_move(step, reached)
        has_crossed = self._is_crossing if self._whens else ZERO
        comes_due = any_of(one.crossing if isinstance(one, WhenTrigger) else one.is_due for one in self.triggers)
        may_go_on = is_cut | has_crossed | substitute([comes_due], {TIME: reached})[0]
        with code.when(ALIVE & may_go_on, rarely=not self._calls_back(step)):
            before, after = [TIME, *dw], [reached, *self._left(dw, dw, used)]
            now, *values = code.declare(select_each(is_cut, before, after))
            rest = _Rest(values, () if self._whens else code.declare([0] * len(dw)))
            self._keep_only_stops(code)
            has_more = (now < NEXT) | substitute([self._is_any_due], {TIME: now})[0]
            self._repeat(step, now, lambda: self._move_on(step, now, rest, save), has_more)

    def _move_on(self, step: Step, now: Node, rest: _Rest, save: _Save | None) -> None:
        """Goes to the next event or to the step's end."""
        code, (pieces,) = step.code, PIECES.variables
        is_due, coming = substitute([self._is_any_due, self._coming], {TIME: now})
        with code.when(~is_due & (now < NEXT)):
            (until,) = code.declare([select(coming < NEXT - TOLERANCE, maximum(coming, now), NEXT)])
            used = [code.scratch() for _ in rest.dw]
            dw = self._move(step, now, rest, until, used, save)
            code.assign([now, *rest.dw, pieces], [self._reached(until), *self._left(rest.dw, dw, used), pieces + 1])
            self._keep_only_stops(code)
            self._after_move(step, now)

    def _reached(self, until: Node) -> Node:
        return select(HALT, STOP_TIME, until) if self._can_halt else until

    def _left(self, rest: Vector, dw: Vector, used: Vector) -> list[Node]:
        """What remains of the increments after a piece."""
        has_halted = HALT if self._can_halt else ZERO
        return [
            whole - select(has_halted, part, all_of_it) for whole, all_of_it, part in zip(rest, dw, used, strict=True)
        ]

    def _calls_back(self, step: Step) -> bool:
        own = [node for one in self.triggers for node in (*one.values, one.is_due, one.coming)]
        return is_opaque([*own, *step.equation.coefficients]) or any(stage.calls_back for stage in self.inner)

    def _repeat(self, step: Step, now: Node, move_on: Callable[[], None], has_more: Node) -> None:
        """Moves on and fires, one event in each turn."""
        code = step.code
        running, last_fired, at_one_time = code.declare([has_more & self._goes_on(step), 0, 0])
        with code.loop(running, _MOST_TURNS):
            (before,) = code.declare([now])
            move_on()
            with code.renamed({TIME: now}):
                self._fire(step, last_fired)
            count = select(now > before, 0, at_one_time + 1)
            code.assign([at_one_time], [count])
            code.assign([running], [has_more & self._goes_on(step) & (at_one_time < _MOST_AT_ONE_TIME)])
        self._fail(step, running | (at_one_time >= _MOST_AT_ONE_TIME), last_fired, reason=0)

    def _fire(self, step: Step, chosen: Node) -> None:
        """Fires the first event that is due, if there is one, and assigns its index to the variable `chosen`."""
        code, equation = step.code, step.equation
        (choice,) = code.let([select(self._goes_on(step), first_true([one.is_due for one in self.triggers]), 0)])
        is_chosen = {
            one: equal(choice, k + 1) if len(self.triggers) > 1 else ONE for k, one in enumerate(self.triggers)
        }
        with code.when(choice > 0):
            before = code.declare(step.x if self._whens else ())
            code.assign([chosen], [choice - 1])
            for when in self._whens:
                when.latch(code)
            for k, trigger in enumerate(self.triggers):
                with code.when(is_chosen[trigger]):
                    guard = trigger.fire(code, step.x, k)
                    self._fail(step, guard > 0, k, reason=1 + guard)
            was_deep = any_of(is_chosen[when] & when.was_deep(equation, before) for when in self._whens)
            for when in self._whens:
                by_others = [x for other in self.triggers if other is not when for x in other.changed(equation)]
                when.after_map(
                    code, equation, Firing(before, was_deep), is_chosen[when], [*equation.moving, *by_others]
                )
            if self.conditions:
                code.assign([HALT, STOP_TIME], [first_true(self.conditions), TIME])
            self._resume(step)

    def _move(self, step: Step, now: Node, rest: _Rest, until: Node | None, used: Vector, save: _Save | None) -> Vector:
        """Runs the inner stages up to the variable `until`, or over the whole step. Returns the piece's increments."""
        code, clock, index, dw = step.code, {}, None, rest.dw
        bends = rest.bends
        if until is not None:
            clock = {TIME: now, NEXT: until, LENGTH: code.declare([until - now])[0]}
            index = PIECES.variables[0]
            if self._coming is not INFINITY:
                dw, bends = _increments(step, now, rest, until)
        increments = dict(zip(step.dw, dw, strict=True))
        piece = replace(
            step, stages=self.inner, dw=increments, end=step.x, whole=None, used=used, has_ties=len(self._whens) > 1
        )
        if save is not None:
            with code.when((now <= save.time + TOLERANCE) & (save.time < (NEXT if until is None else until))):
                (length,) = code.declare([maximum(save.time - now, 0)])
                part_of_dw = dict(zip(step.dw, _increments(step, now, rest, now + length)[0], strict=True))
                with code.renamed({**clock, PART: length}, index):
                    code.assign(save.state, select_each(PART > 0, write_save(piece, part_of_dw), piece.x))
                    for when in self._whens:
                        code.assign(save.state, when.seen_at(step.equation, TIME + PART, save.state))
        varying = [trigger for trigger in self.triggers if isinstance(trigger, IntensityTrigger)]
        with code.renamed(clock, index):
            self._check_rates(step, varying)
            rates, comings = code.let(one.rate for one in varying), code.let(one.coming for one in varying)
            # An interval that rounding has left empty cannot be stepped over.
            with code.when(ONE if until is None else LENGTH > 0):
                write_hooks(piece)
            for trigger, rate, coming in zip(varying, rates, comings, strict=True):
                trigger.passed(code, rate, coming, TIME, self._reached(NEXT))
        code.assign(rest.bends, bends)
        return dw

    def _keep_only_stops(self, code: Procedure) -> None:
        if self._whens:
            code.assign([HALT], [select(self._is_crossing, 0, HALT)])

    def _after_move(self, step: Step, now: Node) -> None:
        with step.code.renamed({TIME: now}):
            for when in self._whens:
                when.after_move(step.code, step.equation)

    def _resume(self, step: Step) -> None:
        for stage in self.inner:
            stage.resume(replace(step, stages=self.inner))

    def _check_rates(self, step: Step, triggers: Sequence[Trigger]) -> None:
        for k, trigger in enumerate(self.triggers):
            if trigger.rate is not None and trigger in triggers:
                is_sound = (trigger.rate >= 0) & (trigger.rate < INFINITY)
                self._fail(step, ~is_sound & self._goes_on(step), k, reason=1)

    def _fail(self, step: Step, fails: Node, trigger: Term, reason: Term) -> None:
        """The last two arguments are places in `triggers`, and in that trigger's list of reasons in `faults`."""
        step.fail(fails, trigger + len(self.triggers) * reason + Faults.EVENTS)


def _increments(step: Step, now: Node, rest: _Rest, until: Node) -> tuple[Vector, Vector]:
    """The Brownian increments from `now` to `until`, and what `rest.bends` is there.

    They are those of the tree, unless a crossing has fixed the path at `now`. The tree's bridge is then tilted to fit.
    """
    code = step.code
    dw, bends = code.declare(rest.dw), code.declare(rest.bends)
    with code.when(until < NEXT):
        share, start, end = code.let([(until - now) / (NEXT - now), (now - TIME) / LENGTH, (until - TIME) / LENGTH])
        before = rest.bends or [code.draw(Stream("path", j), at=start) for j in step.dw]
        after = [code.draw(Stream("path", j), at=end) for j in step.dw]
        code.assign(
            dw, [share * whole + b - (1 - share) * a for whole, a, b in zip(rest.dw, before, after, strict=True)]
        )
        code.assign(bends, after[: len(bends)])
    return dw, bends
