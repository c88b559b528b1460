"""A tape that steps several levels side by side on one Brownian path, and keeps their largest distances."""

from contextlib import ExitStack
from typing import NamedTuple

from emsde._graph.equation import Equation
from emsde._graph.nodes import TIME, Node, Vector, apply, maximum, state, total, variables
from emsde._graph.traversal import substitute
from emsde._run.rows import LENGTH, NEXT, NUMBER, START
from emsde._run.stepper import Program
from emsde._schemes.scheme import Increments, Move, Rule
from emsde._tape.procedure import Procedure


class Track(NamedTuple):
    rule: Rule
    span: int  # a power of two: how many of the finest steps make one of its own


def squared_distance(a: Vector, b: Vector) -> Node:
    return total((u - v) ** 2 for u, v in zip(a, b, strict=True))


def _ends_step(span: int) -> Node:
    return apply("floor", NUMBER / span) >= NUMBER / span


class LockstepWriter(NamedTuple):
    """Each pair is compared on its first track's grid. A second track of None is the exact solution."""

    pairs: tuple[tuple[Track, Track | None], ...]
    exact: tuple[Node, ...]  # of the time and W
    noise_dim: int

    def write(self, equation: Equation, dw: Increments) -> Program:
        return _Lockstep(self, equation).write(dw)


class _Lockstep:
    def __init__(self, writer: LockstepWriter, equation: Equation) -> None:
        self.writer, self.equation, self.code = writer, equation, Procedure()
        tracks = dict.fromkeys(track for pair in writer.pairs for track in pair if track)
        self.states = {track: variables(f"track {k}", len(equation.x)) for k, track in enumerate(tracks)}
        finer = [own for own, other in writer.pairs if other and other.span > own.span]
        self.midways = {track: variables(f"midway {k}", len(equation.x)) for k, track in enumerate(finer)}
        self.worst = variables("worst", len(writer.pairs))
        self.w = variables("w", writer.noise_dim if writer.exact else 0)

    def write(self, dw: Increments) -> Program:
        begin, code, halves = Procedure(), self.code, list[Node]()
        for x in self.states.values():
            begin.assign(x, self.equation.x)
        if self.w:
            code.assign([self.w[j] for j in dw], [self.w[j] + dw[j] for j in dw])
        span, widest, first_dw = 1, max(track.span for track in self.states), dw
        with ExitStack() as nested:
            while True:
                self._step(span, dw, first_dw)
                if span == widest:
                    break
                first_half = variables(f"first half of {2 * span}", len(dw))
                halves += first_half
                with code.when_shared(~_ends_step(2 * span)):
                    code.assign(first_half, dw.values())
                    for track in self.midways:
                        if track.span == span:
                            code.assign(self.midways[track], self.states[track])
                nested.enter_context(code.when_shared(_ends_step(2 * span)))
                whole = code.let(a + b for a, b in zip(first_half, dw.values(), strict=True))
                span, dw, first_dw = 2 * span, dict(zip(dw, whole, strict=True)), dict(zip(dw, first_half, strict=True))
        states = [u for x in (*self.states.values(), *self.midways.values()) for u in x]
        return Program({"begin": begin, "step": code}, [*self.worst, *states, *halves, *self.w])

    def _advance(self, track: Track, span: int, dw: Increments) -> Vector:
        move = Move(START + (NUMBER - track.span) * LENGTH, self.states[track], span * LENGTH, dw)
        return track.rule.advance(self.code, move, self.code.scratch())

    def _step(self, span: int, dw: Increments, first_dw: Increments) -> None:
        """All in one assignment, so that a step and its first half share their coefficients."""
        stepped = {track: self._advance(track, span, dw) for track in self.states if track.span == span}
        now = self.states | stepped
        exact = substitute(self.writer.exact, {TIME: NEXT, **dict(zip(state(len(self.w)), self.w, strict=True))})
        changes = {}
        for worst, (own, other) in zip(self.worst, self.writer.pairs, strict=True):
            if max(own.span, other.span if other else 0) == span:
                distances = [squared_distance(now[own], now[other] if other else exact)]
                if other and other.span > own.span:
                    # Halfway through its step, the coarser track has the scheme's own continuous-time value.
                    distances.append(squared_distance(self.midways[own], self._advance(other, own.span, first_dw)))
                changes[worst] = maximum(*distances, worst)
        for track, values in stepped.items():
            changes |= zip(self.states[track], values, strict=True)
        self.code.assign(list(changes), changes.values())
