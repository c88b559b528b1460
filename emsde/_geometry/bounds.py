"""How large alpha gets, and how little noise crosses a surface, over some region of it.

With A = sup |alpha|, A' = sup |alpha'| and the reach R, these give |G' - I| <= 0.2876 c A + 0.08192 c^2 A' / (1 - c/R).
The two numbers bound |(u^2 phi)'| and u^2 phi, for the phi of `tubes.py`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from emsde._geometry.discontinuities import Discontinuity, Violation
from emsde._geometry.probing import Probe, at_time, directions, lengths
from emsde._geometry.surfaces import Foot
from emsde._geometry.switches import discontinuous_switches, first_witness
from emsde._geometry.tubes import HIGHEST, STEEPEST, alpha, noise_across, squared_slope
from emsde._graph.calculus import gradient
from emsde._graph.equation import Equation
from emsde._graph.functions import dot, sqrt
from emsde._graph.nodes import TIME, ZERO, state
from emsde._program.procedure import Procedure
from emsde._types import Array, Params

# If no path crosses a surface, this many of the points that come closest may stand for the crossings.
_CLOSEST = 64
# Alpha is compared at these times, to see whether it moves.
_TIMES = (0.0, 0.013, 0.29, 0.71, 1.0, 3.7, 11.3, 101.0)


class Bounds(NamedTuple):
    size: float  # sup |alpha|
    slope: float  # sup |alpha'|
    least_noise: float  # inf |sigma' n|
    reach: float
    violation: Violation | None
    is_noise_parallel: bool = False

    def stretch(self, c: float) -> float:
        """A bound on |G' - I|. G is invertible where it is below 1."""
        if c >= self.reach:
            return np.inf
        return STEEPEST * c * self.size + HIGHEST * c**2 * self.slope / (1 - c / self.reach)

    def widest(self, stretch: float) -> float:
        """The c with the given stretch, by bisection."""
        if self.size == 0 and self.slope == 0:
            return self.reach
        by_one_term = stretch / (STEEPEST * self.size) if self.size else (stretch / HIGHEST / self.slope) ** 0.5
        low, high = 0.0, min(self.reach, by_one_term)
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if self.stretch(middle) < stretch else (low, middle)
        return low


class AlphaSampler:
    """Evaluates alpha and the noise on the surface of one discontinuity, at one set of parameters."""

    def __init__(self, equation: Equation, discontinuity: Discontinuity, params: Params) -> None:
        self.surface, dim = discontinuity.surface._bind(params), len(equation.x)
        code = Procedure()
        foot = discontinuity.surface._foot(code, equation.x)
        direction = alpha(equation, discontinuity, TIME, foot)
        self._probe = Probe([sqrt(squared_slope(direction, equation.x)), *direction], dim, params, code)
        point, normal = discontinuity.surface._dropped(equation.x)
        on_surface = alpha(equation, discontinuity, TIME, Foot(point, ZERO, normal))
        self._with_slopes = [*on_surface, *[slope for entry in on_surface for slope in gradient(entry, equation.x)]]
        self._params = params
        entries = equation.moved(equation.noise_entries, TIME, point)
        across, whole = sqrt(noise_across(equation, TIME, point, normal)), sqrt(dot(entries, entries))
        self._noise = Probe([across, whole], dim, params)
        self._margin = Probe([discontinuity.surface._margin(equation.x)], dim, params)
        self.default_bounds = self.over(at_time(0, self.surface._default_region()))

    def alpha(self, samples: Array) -> Array:
        """Alpha at samples that lie on the surface."""
        return self._probe(samples)[:, 1:]

    def met_by(self, paths: Array) -> Array:
        """Samples of the part of the surface that matters to `paths`, which are (paths, times, 1 + dim).

        These are the places where they cross it, because a projection from afar could land where no path can go.
        """
        samples = paths.reshape(-1, paths.shape[-1])
        margins = self._margin(samples).reshape(paths.shape[:2])
        with np.errstate(all="ignore"):
            crosses = margins[:, :-1] * margins[:, 1:] <= 0
            fractions = np.nan_to_num(margins[:, :-1] / (margins[:, :-1] - margins[:, 1:]))[crosses]
            met = paths[:, :-1][crosses] + fractions[:, None] * np.diff(paths, axis=1)[crosses]
        if paths.shape[1] == 1:
            met = samples
        elif not len(met) and not self.default_bounds.violation:
            met = at_time(0, self.surface._default_region())
        elif not len(met):
            met = samples[np.argsort(np.abs(margins).ravel())[:_CLOSEST]]
        return self.surface._drop(met)[0]

    def over(self, samples: Array) -> Bounds:
        samples, _ = self.surface._drop(samples)
        samples = samples[np.isfinite(self._noise(samples)).all(axis=1)]
        if not len(samples):
            undefined = Violation("the surface or the noise on it is undefined")
            return Bounds(np.inf, np.inf, 0.0, self.surface.reach, undefined)
        weakest, least_noise, is_parallel = self._weakest_noise(samples)
        samples = np.vstack([samples, weakest])
        values = self._probe(samples)
        sizes, violation = lengths(values[:, 1:]), None
        if is_parallel:
            reason = f"the noise is parallel to the surface {self.surface}, so alpha is unbounded"
            violation = Violation(reason, weakest[1:])
        elif not np.isfinite(values).all():
            witness = samples[~np.isfinite(values).all(axis=1)][0, 1:]
            violation = Violation(f"alpha or its slope is not finite on {self.surface}", witness)
        elif not self.surface.reach > 1e-7 * lengths(weakest[1:]):
            violation = Violation(f"{self.surface} has no positive reach")
        violation = violation or self._moves(samples) or self._kink(samples)
        return Bounds(sizes.max(), values[:, 0].max(), least_noise, self.surface.reach, violation, is_parallel)

    def _kink(self, samples: Array) -> Violation | None:
        """A kink in alpha. G' would be discontinuous there, and Ito's formula would need a local time."""
        switches = discontinuous_switches(self._with_slopes, self.surface.dim, self._params, samples)
        witness = first_witness([one._replace(witnesses=self._that_drop_well(one.witnesses)) for one in switches])
        return None if witness is None else Violation(f"alpha has a kink along {self.surface}", witness)

    def _that_drop_well(self, samples: Array) -> Array:
        """The samples that land near the surface. The others, as where a level set is flat, say nothing of alpha."""
        dim = self.surface.dim
        points = Probe(self.surface._dropped(state(dim))[0], dim, {})(samples)
        return samples[lengths(self.surface._dropper(at_time(0, points))[:, :dim] - points) <= self.surface.reach / 2]

    def _weakest_noise(self, samples: Array) -> tuple[Array, float, bool]:
        """Where the noise across the surface is least, how large it is there, and whether it vanishes.

        A zero would fall between the samples, so the search moves from the weakest one toward the others.
        """
        across, whole = self._noise(samples).T
        best, least = samples[np.argmin(across)], across.min()
        random = np.random.default_rng(2)
        turns = 60 if across.max() > 1.001 * least else 0
        for turn in range(turns):
            pull = 2.0 ** (-turn / 2) * random.random((32, 1)) ** 4
            trials, _ = self.surface._drop(best + pull * (samples[random.integers(len(samples), size=32)] - best))
            values = np.nan_to_num(self._noise(trials)[:, 0], nan=np.inf)
            if values.min(initial=np.inf) < least:
                best, least = trials[np.argmin(values)], values.min()
        return best, float(least), bool(least <= 1e-6 * np.median(across) + 1e-13 * np.median(whole))

    def _moves(self, samples: Array) -> Violation | None:
        """A place where alpha changes with time."""
        samples = samples[:: 1 + len(samples) // 64]
        now = self.alpha(samples)
        for t in (*_TIMES, *samples[::8, 0]):
            change = lengths(self.alpha(at_time(t, samples[:, 1:])) - now) - 1e-9 * lengths(now)
            if (change > 1e-13).any():
                witness = samples[change > 1e-13][0, 1:]
                return Violation(f"the jump across {self.surface}, or the noise there, moves with time", witness)
        return None

    @cached_property
    def grows_without_bound(self) -> bool:
        """Whether the upper quartile of |alpha| grows tenfold between the distances 30 and 10^4 from the centre."""
        centre, ways = self.surface._default_region().mean(axis=0), directions(64, self.surface.dim)
        near, far = (lengths(self.alpha(self.surface._drop(at_time(0, centre + r * ways))[0])) for r in (30, 1e4))
        if not len(near) or not len(far):
            return False
        near, far = (np.sort(np.nan_to_num(sizes, nan=np.inf))[3 * len(sizes) // 4] for sizes in (near, far))
        return bool(far > 1e-6 * self.default_bounds.size and far / 10 >= near)
