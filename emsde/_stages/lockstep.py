"""The stage that steps several grids side by side on one Brownian path, and keeps the largest distances between them.

The core steps the finest grid. A coarser one adds up the increments of two halves, and moves when its own step ends.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

from emsde._graph.equation import Equation
from emsde._graph.functions import floor, maximum, total
from emsde._graph.nodes import TIME, Node, Vector, state
from emsde._graph.traversal import substitute
from emsde._schemes.fitted import FittedScheme, Increments, Move
from emsde._stages.control import NUMBER, START
from emsde._stages.stage import Slot, Stage, Step
from emsde._types import Params

WORST = "largest squared distances"


class Track(NamedTuple):
    """A scheme on one grid. `span` of the finest steps make one of its own, and is a power of two."""

    scheme: FittedScheme
    span: int


@dataclass(frozen=True)
class Lockstep(Stage):
    """Each pair is compared on the grid of its first track. A second track of None stands for the exact solution."""

    pairs: tuple[tuple[Track, Track | None], ...]
    # The exact solution, as graphs of the time and of W in the place of the state.
    exact: tuple[Node, ...]

    def params(self) -> Params:
        return {name: value for track in self._tracks for name, value in track.scheme.params.items()}

    def slots(self, equation: Equation) -> Sequence[Slot]:
        halves = [_first_half(2**k, equation) for k in range(1, self._widest.bit_length())]
        states = [*self._states(equation).values(), *self._midways(equation).values()]
        return [self._worst, *states, *halves, self._w(equation)]

    def begin(self, step: Step) -> None:
        for slot in self._states(step.equation).values():
            step.code.assign(slot.variables, step.x)

    def during(self, step: Step) -> None:
        code, dw, states = step.code, step.dw, self._states(step.equation)
        if w := self._w(step.equation).variables:
            code.assign([w[j] for j in dw], [w[j] + dw[j] for j in dw])
        self._step_tracks(step, 1, dw, dw)
        with ExitStack() as nested:
            for span in (2**k for k in range(1, self._widest.bit_length())):
                first_half = dict(zip(dw, _first_half(span, step.equation).variables, strict=True))
                with code.when_shared(~_ends_step(span)):
                    code.assign(list(first_half.values()), dw.values())
                    for track, midway in self._midways(step.equation).items():
                        if track.span == span // 2:
                            code.assign(midway.variables, states[track].variables)
                nested.enter_context(code.when_shared(_ends_step(span)))
                dw = dict(zip(dw, code.let(first_half[j] + dw[j] for j in dw), strict=True))
                self._step_tracks(step, span, dw, first_half)

    @property
    def _tracks(self) -> list[Track]:
        return list(dict.fromkeys(track for pair in self.pairs for track in pair if track))

    @property
    def _widest(self) -> int:
        return max(track.span for track in self._tracks)

    @property
    def _worst(self) -> Slot:
        return Slot(WORST, len(self.pairs))

    def _w(self, equation: Equation) -> Slot:
        return Slot("w", equation.noise_dim if self.exact else 0)

    def _states(self, equation: Equation) -> dict[Track, Slot]:
        return {track: Slot(f"track {k}", len(equation.x)) for k, track in enumerate(self._tracks)}

    def _midways(self, equation: Equation) -> dict[Track, Slot]:
        """A track that is compared with a coarser one keeps its state from halfway through that one's step."""
        finer = [own for own, other in self.pairs if other and other.span > own.span]
        return {track: Slot(f"midway {k}", len(equation.x)) for k, track in enumerate(finer)}

    def _step_tracks(self, step: Step, span: int, dw: Increments, first_half: Increments) -> None:
        """Moves the tracks with this span in one assignment, so that a step and its first half share their terms."""
        code, equation, midways = step.code, step.equation, self._midways(step.equation)
        states = {track: slot.variables for track, slot in self._states(equation).items()}

        def advance(track: Track, length: int, increments: Increments) -> Vector:
            move = Move(START + (NUMBER - track.span) * step.h, states[track], length * step.h, increments)
            return track.scheme.advance(code, equation, move, code.scratch())

        stepped = {track: advance(track, span, dw) for track in states if track.span == span}
        now = {**states, **stepped}
        w = self._w(equation).variables
        exact = substitute(self.exact, {TIME: step.next, **dict(zip(state(len(w)), w, strict=True))})
        changes = {}
        for worst, (own, other) in zip(self._worst.variables, self.pairs, strict=True):
            if max(own.span, other.span if other else 0) == span:
                distances = [_squared_distance(now[own], now[other] if other else exact)]
                if other and other.span > own.span:
                    # Halfway through its step, the coarser track has the scheme's own continuous-time value.
                    distances.append(_squared_distance(midways[own].variables, advance(other, own.span, first_half)))
                changes[worst] = maximum(*distances, worst)
        for track, values in stepped.items():
            changes |= zip(states[track], values, strict=True)
        code.assign(list(changes), changes.values())


def _first_half(span: int, equation: Equation) -> Slot:
    return Slot(f"first half of {span}", len(equation.columns))


def _squared_distance(a: Vector, b: Vector) -> Node:
    return total((u - v) ** 2 for u, v in zip(a, b, strict=True))


def _ends_step(span: int) -> Node:
    return floor(NUMBER / span) >= NUMBER / span
