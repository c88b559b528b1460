"""The random numbers that decide whether, and when, a step touches each barrier of a stopping condition.

Each comparison in the condition is a barrier, whose bridge has the noise of the step's start. Each has its own
exponential E, but they cannot all be independent: a path that touches x = 1.01 has touched x = 1. So with several
barriers, E = -log Phi(-Z), where Z is one vector of normals projected on the noise toward the barrier. Barriers with
independent noises get independent numbers, parallel ones the same, and opposite ones opposite. The order in which
they are written does not matter. If all the barriers are on one quantity, the same comes from a single E and from its
opposite, -log(1 - exp(-E)), which is cheaper.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from emsde._geometry.conditions import atoms, simplified
from emsde._graph.equation import Equation
from emsde._graph.functions import any_of, maximum, minimum, normal_tail, select, select_each, sqrt, total
from emsde._graph.nodes import ONE, ZERO, Node, Term, Vector, apply
from emsde._graph.traversal import is_opaque
from emsde._program.numbering import Streams
from emsde._program.procedure import ALIVE, Procedure, Stream
from emsde._schemes.bridge_laws import LARGEST_EXPONENTIAL
from emsde._stages.barrier import Barrier, Bridge, Touch, barriers_of_union
from emsde._stages.control import LENGTH, NEXT

# Barriers on one quantity draw their three numbers straight from these.
_OWN_STREAMS = [Stream(law, Streams.COINS + k) for k, law in enumerate(["exponential", "normal", "exponential"])]


class Coin(NamedTuple):
    """A barrier's random numbers for one step. The exponential decides whether it is touched, and the others when."""

    exponential: Node
    normal: Node
    uniform: Node


class _Approach(NamedTuple):
    """How a step moves relative to one barrier."""

    # The product of the distances at the two ends.
    remoteness: Node
    # The moves away from the barrier, in the whole step and in its first half.
    move: Node
    first_move: Node
    takes_own: Node


class Coins:
    """The coins for the barriers of some conditions, over a step of length LENGTH from TIME.

    With `as_on_finer_grid`, the exponential of barriers on one quantity is made from the numbers that a grid twice as
    fine uses. Its law is the same, but the two grids then nearly always agree on whether a path stops.
    """

    def __init__(
        self, equation: Equation, conditions: Vector, as_on_finer_grid: bool, touches: Mapping[Node, Touch]
    ) -> None:
        self.equation, self.conditions = equation, conditions
        # Crossings are found with the simplified conditions. The user's own spelling then decides whether they stop.
        self.logic = any_of(simplified(conditions))
        self.barriers = [Barrier.of(equation, atom) for atom in atoms([self.logic])]
        self.is_union = barriers_of_union(equation, conditions) is not None
        # A wall overrules the coin of a barrier that runs along it.
        self.touches = [touches.get(barrier.holds, Touch(ZERO, ZERO, equation.x)) for barrier in self.barriers]
        noisy = [barrier for barrier in self.barriers if barrier.noise]
        self._orientations = _orientations(noisy) if len(noisy) > 1 else {}
        self._is_projected, self._is_alone = 0 in self._orientations.values(), len(noisy) <= 1
        self._refined = noisy if as_on_finer_grid else []
        self._columns = sorted({j for barrier in noisy for j in barrier.noise})

    @property
    def streams(self) -> list[Stream]:
        if not self._is_projected:
            return _OWN_STREAMS
        return [_projected_stream(j, use) for j in self._columns for use in range(3)]

    def stops_at(self, place: Vector) -> Node:
        return self.equation.moved([any_of(self.conditions)], place[0], place[1:])[0]

    @contextmanager
    def where_touched(self, code: Procedure, end: Vector) -> Iterator[list[Coin]]:
        """The body runs for the few lanes whose step to `end` may touch a barrier. It gets each barrier's coin."""
        with code.when(ALIVE & self._may_touch(end, [LARGEST_EXPONENTIAL] * len(self.barriers))):
            first = self._draw_first(code, end)
            # -log Phi(-z) is costly, but it is never above this.
            bounds = [0.7 + maximum(z, 0) * (1 + z / 2) for z in first] if self._is_projected else first
            calls_back = is_opaque([*self.conditions, *self.equation.noise_entries])
            with code.when(self._may_touch(end, bounds), rarely=not calls_back):
                yield self._draw_rest(code, first)

    def toss(self, code: Procedure, end: Vector) -> list[Coin]:
        """The coins that `where_touched` gives, for all lanes."""
        return self._draw_rest(code, self._draw_first(code, end))

    def _may_touch(self, end: Vector, exponentials: Sequence[Term]) -> Node:
        place = [NEXT, *end]
        return any_of(touch.is_touched for touch in self.touches) | any_of(
            barrier.bridge(place, LENGTH).may_touch(exponential) if barrier.is_located else has_flipped(barrier, place)
            for barrier, exponential in zip(self.barriers, exponentials, strict=True)
        )

    def _draw_first(self, code: Procedure, end: Vector) -> list[Node]:
        """For each barrier, its exponential or the normal that this will be made from."""
        if self._is_projected:
            return self._projections(code, 0)
        own = self._from_halves(code, end) if self._refined else code.draw(_OWN_STREAMS[0])
        if self._is_alone:
            return [own] * len(self.barriers)
        (opposite,) = code.let([_opposite(own)])
        return [select(self._takes_own(barrier), own, opposite) for barrier in self.barriers]

    def _takes_own(self, barrier: Barrier) -> Node:
        """Whether the barrier takes the drawn exponential, and not its opposite. Those above the path do."""
        if self._is_alone:
            return ONE
        return ~barrier.holds if self._orientations.get(barrier) == 1 else barrier.holds

    def _from_halves(self, code: Procedure, end: Vector) -> Node:
        """The exponential that takes the step as far toward its nearest barrier as the further of its halves goes.

        If a bridge of variance v moves by d and has the least value m, its exponential is 2 m (m - d) / v.
        """
        nearest, *others = (self._approach(code, barrier, end) for barrier in self._refined)
        for other in others:
            is_nearer = other.remoteness < nearest.remoteness
            nearest = _Approach(*select_each(is_nearer, other, nearest))
        _, move, first_move, takes_own = nearest
        variance, lows = self._refined[0].variance_rate * LENGTH, []
        for law, a, b in (("first_half_exponential", ZERO, first_move), ("second_half_exponential", first_move, move)):
            exponential = code.draw(Stream(law, Streams.COINS))
            lows.append(Bridge(a, b, variance / 2).lowest(select(takes_own, exponential, _opposite(exponential))))
        low = minimum(*lows)
        exponential = select(variance > 0, 2 * low * (low - move) / variance, 0)
        return code.let([select(takes_own, exponential, _opposite(exponential))])[0]

    def _approach(self, code: Procedure, barrier: Barrier, end: Vector) -> _Approach:
        a, b, _ = barrier.bridge([NEXT, *end], LENGTH)
        bend = barrier.bend(code)
        move = barrier.side * (b - a)
        return _Approach(a * b, move, (move + barrier.side * bend * sqrt(LENGTH)) / 2, self._takes_own(barrier))

    def _draw_rest(self, code: Procedure, first: list[Node]) -> list[Coin]:
        if not self._is_projected:
            normal, uniform = code.draw(_OWN_STREAMS[1]), apply("exp", -code.draw(_OWN_STREAMS[2]))
            return [Coin(exponential, normal, uniform) for exponential in first]
        exponentials = code.let(-apply("log", normal_tail(z)) for z in first)
        normals = self._projections(code, 1)
        uniforms = code.let(normal_tail(z) for z in self._projections(code, 2))
        return list(map(Coin, exponentials, normals, uniforms))

    def _projections(self, code: Procedure, use: int) -> list[Node]:
        normals = {j: code.draw(_projected_stream(j, use)) for j in self._columns}
        projections = []
        for barrier in self.barriers:
            size = sqrt(barrier.variance_rate)
            outward = total(entry * normals[j] for j, entry in barrier.noise.items()) / size
            projections.append(select(size > 0, select(barrier.holds, outward, -outward), 0))
        return code.let(projections)


def has_flipped(barrier: Barrier, place: Vector) -> Node:
    """Whether the place is on the other side of the barrier from the step's start."""
    (later,) = barrier.at([barrier.holds], place)
    return select(barrier.holds, ~later, later)


def _orientations(barriers: Sequence[Barrier]) -> dict[Barrier, int]:
    """Each barrier's noise as a multiple of that of one quantity: 1 or -1, or 0 if its graphs are not the same.

    This decides which numbers a seed draws, so the form of these graphs must stay as it is.
    """
    noises = {one: _noise_toward(one) for one in barriers}
    # The quantity's direction must not depend on which barrier was written first.
    first = next(iter(noises.values()), [])
    upward = min(
        [first, [-entry for entry in first]],
        key=lambda noise: [(entry.is_constant and entry.value < 0, entry.digest) for entry in noise],
    )

    def orientation(noise: Vector) -> int:
        if noise == upward:
            return 1
        return -1 if all((a + b).is_zero for a, b in zip(noise, upward, strict=True)) else 0

    return {barrier: orientation(noise) for barrier, noise in noises.items()}


def _noise_toward(barrier: Barrier) -> list[Node]:
    equation, noise = barrier.equation, barrier.noise
    return [
        equation.along([-barrier.distance], column)[0] if j in noise else ZERO for j, column in equation.columns.items()
    ]


def _opposite(exponential: Node) -> Node:
    return -apply("log", 1 - apply("exp", -exponential))


def _projected_stream(column: int, use: int) -> Stream:
    return Stream("normal", Streams.PROJECTED_COINS + 3 * column + use)
