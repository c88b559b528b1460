"""The time scale of a thin ramp in the diffusion. Steps that are too long for it take it for a jump, or miss it."""

import math

import numpy as np

from emsde._geometry.probing import Probe
from emsde._geometry.switches import steps_in
from emsde._graph.functions import sqrt
from emsde._problem.problem import Problem
from emsde._types import Array

_BISECTIONS = 40
# Half of a smooth function's change along a chord, or a square root's, is gone after fewer bisections than this.
_THIN = 3


def time_for_ramps(problem: Problem, noisy: list[int], starts: Array, strides: Array, durations: Array) -> float:
    """The time in which the noise changes by its own size, on the steepest thin ramp that the chords cross.

    Each chord is bisected towards its larger change, until half of that change is gone. What never goes is a true
    jump, and does not count.
    """
    equation, chords = problem.equation, np.arange(len(starts))
    sizes_at = Probe([sqrt(equation.variance_rate(equation.x[i])) for i in noisy], len(equation.x), problem.shared)
    low, high = sizes_at(starts), sizes_at(starts + strides)
    with np.errstate(all="ignore"):
        typical = np.where(np.minimum(low, high) > 0, np.maximum(low, high), math.inf)

        def change(a: Array, b: Array) -> Array:
            return np.nan_to_num(np.abs(b - a) / typical, posinf=0).max(axis=1)

        changes = [change(low, high)]
        for _ in range(_BISECTIONS):
            strides = strides / 2
            middle = sizes_at(starts + strides)
            is_later = (change(middle, high) > change(low, middle))[:, None]
            starts, low, high = starts + is_later * strides, *np.where(is_later, [middle, high], [low, middle])
            changes.append(change(low, high))
        excess = np.array(changes) - changes[-1] * bool(steps_in(equation.noise_entries, equation.x))
        is_kept = excess > np.maximum(excess.max(axis=0) / 2, 1e-6)
        depth = _BISECTIONS - is_kept[::-1].argmax(axis=0)
        times = durations / 4.0**depth / excess[depth, chords] ** 2
    return float(times[is_kept.any(axis=0) & (depth >= _THIN) & (times > 0)].min(initial=math.inf))
