"""The surfaces on which a coefficient is discontinuous, its limits on each side, and what is left unexplained."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emsde._geometry.gaps import gap_between
from emsde._geometry.probing import Probe, at_time, lengths
from emsde._geometry.recognition import Recogniser
from emsde._geometry.staircases import STAIRCASES, own_staircase, staircase_in, thresholds_of
from emsde._geometry.surfaces import Hyperplane, Sphere, Surface
from emsde._geometry.switches import (
    DiscontinuityTest,
    SuspectedJump,
    discontinuous_switches,
    offsets_along,
    switches_in,
)
from emsde._graph.calculus import is_piecewise_constant
from emsde._graph.nodes import TIME, Node, Vector, state
from emsde._graph.traversal import depends, substitute
from emsde._messages import show
from emsde._types import Array, Params

CHANGING_SHAPE = "the surfaces change their form from one path's params to another's; run each value on its own"

_SAMPLES_TO_COMPARE = 64


class Violation(NamedTuple):
    """Something that the paper's theory does not cover, and a point where it shows, if one is known."""

    what: str
    witness: Array | None = None
    is_doubt: bool = False  # the theory may cover it, but emsde cannot tell

    def __str__(self) -> str:
        return self.what if self.witness is None else f"{self.what}, at x = {show(self.witness)}"


class Discontinuity(NamedTuple):
    """A surface, and the coefficient with its switches fixed to either side of it."""

    surface: Surface
    below: tuple[Node, ...]
    above: tuple[Node, ...]


class SwitchAnalysis:
    """The discontinuities of one coefficient at one set of parameters. Its surfaces keep the parameters as symbols."""

    def __init__(self, values: Vector, dim: int, params: Params, given: Sequence[Surface] | None = None) -> None:
        self.values, self.dim, self.params = values, dim, params
        self.switches = discontinuous_switches(values, dim, params)
        self.test = DiscontinuityTest(values, dim, params)
        self.surfaces: list[Surface] = list(given or ())
        self._unread: list[SuspectedJump] = []
        self._has_too_many = False
        # Each surface at these parameters is kept, because it caches the functions that sample it.
        self._bound: Callable[[Surface], Surface] = cache(lambda surface: surface._bind(params))
        if given is None:
            self._recognise()

    def _recognise(self) -> None:
        x = state(self.dim)
        staircases = {
            margin: own_staircase(node) for node, margin in switches_in(self.values, x) if node.op in STAIRCASES
        }
        for switch in self.switches:
            # A margin that is constant between thresholds can switch only at those.
            if switch.margin in staircases or is_piecewise_constant([switch.margin], x):
                continue
            if staircase := staircase_in(switch.margin, x):
                staircases[switch.margin] = staircase
                continue
            reading = Recogniser(switch.margin, self.dim, self.params)
            if not reading.is_complete:
                self._unread.append(switch)
            self._keep_those_that_jump(reading.surfaces)
        witnesses = np.vstack([self.test.samples[:0], *[switch.witnesses for switch in self.switches]])
        for staircase in dict.fromkeys(staircases.values()):
            thresholds, are_all = thresholds_of(staircase, self.test, witnesses, self.params)
            self._has_too_many |= not are_all
            for value in thresholds:
                reading = Recogniser(staircase.argument - value, self.dim, self.params)
                self._keep_those_that_jump(reading.surfaces)
        self.surfaces.sort(key=self._position)

    def _keep_those_that_jump(self, candidates: Sequence[Surface]) -> None:
        for surface in candidates:
            samples, offsets = self._straddle(surface)
            some = samples[:: 1 + len(samples) // _SAMPLES_TO_COMPARE]
            if (self.test(samples, offsets) == 1).any() and not self._lie_on(some, self.surfaces).all():
                self.surfaces.append(surface)

    def _position(self, surface: Surface) -> tuple[str, float]:
        bound = self._bound(surface)
        return type(surface).__name__, bound._nodes[-1].value if isinstance(bound, Hyperplane | Sphere) else 0.0

    def _straddle(self, surface: Surface) -> tuple[Array, Array]:
        """Samples on the surface, and short offsets along its normal."""
        bound = self._bound(surface)
        region = bound._default_region()
        times = self.test.samples[: len(region), 0]
        samples, _ = bound._drop(np.vstack([self.test.samples, at_time(times, region)]))
        return samples, self._offsets(surface, samples)

    def coincide(self, first: Surface, second: Surface) -> bool:
        return first == second or bool(self._lie_on(self._straddle(first)[0], [second]).all())

    def jumps_all_along(self, surface: Surface) -> bool:
        verdicts = self.test(*self._straddle(surface))
        return bool((verdicts == 0).sum() < 0.1 * (verdicts == 1).sum())

    def _lie_on(self, samples: Array, surfaces: Sequence[Surface]) -> NDArray[np.bool_]:
        near, slack = np.zeros(len(samples), bool), lengths(offsets_along(samples, np.ones_like(samples)))
        for surface in map(self._bound, surfaces):
            if isinstance(surface, Hyperplane):
                near |= np.abs(samples[:, 1:] @ surface._normal - surface.offset) <= slack
                continue
            margin, offsets = Probe([surface._margin(state(self.dim))], self.dim, {}), self._offsets(surface, samples)
            with np.errstate(all="ignore"):
                near |= (margin(samples - offsets) * margin(samples + offsets) <= 0)[:, 0]
        return near

    def _offsets(self, surface: Surface, samples: Array) -> Array:
        normals = self._bound(surface)._dropper(samples)[:, self.dim :]
        return offsets_along(samples, at_time(0, normals))

    def unexplained(self) -> Violation | None:
        """A discontinuity that lies on none of the surfaces, if there is one."""
        if self._has_too_many:
            what = "the drift jumps at too many thresholds to list: clip what it rounds to the range that paths reach"
            return Violation(what, is_doubt=True)
        for switch in self.switches:
            stray = switch.witnesses[~self._lie_on(switch.witnesses, self.surfaces)]
            if len(stray) or (not len(switch.witnesses) and any(switch is other for other in self._unread)):
                witness = _most_ordinary(stray[:, 1:])
                if depends([switch.margin], [TIME]):
                    return Violation("the drift jumps across a surface that moves with time", witness)
                what = "the drift jumps across an unrecognised surface: if it is a smooth one, pass it in surfaces="
                return Violation(what, witness, is_doubt=True)
        return None

    def least_gap(self) -> tuple[float, Violation | None]:
        """The least distance between two of the surfaces, and where they meet if they do."""
        least, bound = np.inf, list(map(self._bound, self.surfaces))
        for k, first in enumerate(bound):
            for second in bound[:k]:
                gap, point = gap_between(first, second, self.test.samples)
                if gap == 0:
                    return 0.0, Violation(f"the surfaces {second} and {first} cross or touch", point)
                least = min(least, gap)
        return least, None

    def discontinuity(self, surface: Surface) -> Discontinuity | Violation:
        """The coefficient on each side, from fixing the switches whose margins vanish on the surface."""
        samples, offsets = self._straddle(surface)
        switches = switches_in(self.values, state(self.dim))
        margins = {node: margin for node, margin in switches if node.is_boolean or node.op in ("floor", "search")}
        sides: list[dict[Node, float]] = [{}, {}]
        if margins:
            probe = Probe([*margins, *margins.values()], self.dim, self.params)
            below, on, above = (probe(samples + k * offsets).reshape(len(samples), 2, -1) for k in (-1, 0, 1))
            for k, node in enumerate(margins):
                known = np.isfinite(below[:, 1, k]) & np.isfinite(above[:, 1, k])
                beside = np.maximum(np.abs(below[known, 1, k]), np.abs(above[known, 1, k]))
                vanishes = (np.abs(on[known, 1, k]) <= 0.1 * beside) | (below[known, 0, k] != above[known, 0, k])
                if known.any() and vanishes.mean() > 0.9:
                    sides[0][node], sides[1][node] = (float(np.median(side[known, 0, k])) for side in (below, above))
        discontinuity = Discontinuity(surface, *[tuple(substitute(self.values, side)) for side in sides])
        return self.misfit(discontinuity) or discontinuity

    def misfit(self, discontinuity: Discontinuity) -> Violation | None:
        """A place where a side differs from the coefficient on that side, or is itself discontinuous."""
        samples, offsets = self._straddle(discontinuity.surface)
        for side, sign in ((discontinuity.below, -1), (discontinuity.above, 1)):
            test, beside = DiscontinuityTest(side, self.dim, self.params), samples + sign * offsets
            agrees = np.isclose(test.probe(beside), self.test.probe(beside), rtol=1e-9, atol=1e-12, equal_nan=True)
            wrong = ~agrees.all(axis=1) | (test(samples, offsets) == 1)
            if wrong.sum() > 0.1 * len(wrong):
                what = "no comparison gives the drift's limits on each side (if it has x / abs(x), write np.sign(x))"
                return Violation(what, samples[wrong][wrong.sum() // 2, 1:], is_doubt=True)
        return None


def _most_ordinary(points: Array) -> Array | None:
    """The point whose length is closest to 1, since that one reads best in a message."""
    return points[np.argmin(np.abs(np.log(1e-9 + lengths(points))))] if len(points) else None


def common_surfaces(analyses: Sequence[SwitchAnalysis]) -> dict[Surface, SwitchAnalysis]:
    """Surfaces that serve at all the analyses' parameters, each with an analysis that has it.

    One switch may read as a plane at one value and as a graph at the others, or with its normal reversed.
    """
    found = {surface: analysis for analysis in analyses for surface in analysis.surfaces}
    if len(found) <= max(len(analysis.surfaces) for analysis in analyses):
        return found
    owned = [(k, own) for k, analysis in enumerate(analyses) for own in analysis.surfaces]
    covers = {surface: {(k, own) for k, own in owned if analyses[k].coincide(own, surface)} for surface in found}
    chosen, covered = {}, set[tuple[int, Surface]]()
    for surface in sorted(found, key=lambda surface: -len(covers[surface])):
        if covers[surface].isdisjoint(covered):
            chosen[surface], covered = found[surface], covered | covers[surface]
    if len(chosen) > max(len(analysis.surfaces) for analysis in analyses) or covered != set().union(*covers.values()):
        raise ValueError(CHANGING_SHAPE)
    return chosen
