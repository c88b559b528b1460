"""How short legs must be for the climbs to the target that begin at common paths.

Splitting acts only between legs. A climb that is too steep for them is never sampled, and if a gentler way to the
target gives hits, nothing shows the lack. In units of its own noise, let a barrier be d away, and let the drift lead
away from it at the speed v. A climb that takes the time u then has a chance of about exp(-(d + v u)^2 / (2 u)). That
exponent is its *rarity*, and it is least at u = d / v.
"""

import math

import numpy as np

from emsde._estimators.valuation import Valuation
from emsde._geometry.probing import Probe
from emsde._graph.functions import sqrt
from emsde._graph.traversal import is_opaque
from emsde._problem.pilots import follow
from emsde._stages.barrier import signed_barriers
from emsde._types import Array

_PATHS, _MOST_TIMES = 15, 4096
# A replica's common paths still meet a climb whose rarity grows by this much in a leg.
_RARITY_OF_A_LEG = 6


def legs_for_climbs(valuation: Valuation, targets: int, legs: int, steps: int, chance: float, share: float) -> int:
    """Doubles the legs until they suit each climb that may have that share of the chance.

    A chance of 0 is not known yet, and that of the likeliest climb stands in for it.
    """
    span = valuation.problem.end - valuation.problem.start
    d, v, time_left = _places_of_the_median_path(valuation, targets, steps)

    def rarity(u: Array) -> Array:
        return np.array(np.maximum(d + v * u, 0) ** 2 / (2 * u))

    with np.errstate(all="ignore"):
        likeliest = np.where((v > 0) & (d < v * time_left), d / v, np.inf)
        least = -math.log(chance) if chance else np.min(rarity(np.minimum(likeliest, time_left)), initial=np.inf)

        def is_too_steep(u: Array, leg: float) -> bool:
            may_matter = rarity(u) < least - math.log(share)
            return bool((may_matter & (rarity(u) * np.minimum(leg / u, 1) > _RARITY_OF_A_LEG)).any())

        # Frozen coefficients say nothing of a climb that is longer than a leg, unless the drift itself limits its time.
        while is_too_steep(likeliest, span / legs) or is_too_steep(np.minimum(likeliest, span / legs), span / legs):
            legs *= 2
    return legs


def _places_of_the_median_path(valuation: Valuation, targets: int, steps: int) -> Array:
    """The rows are d, v and the time that is left. There is a column for each barrier with noise, at each time."""
    problem, equation = valuation.problem, valuation.problem.equation
    barriers = [one for one in signed_barriers(equation, problem.conditions[:targets]) if one.noise]
    nodes = [node / sqrt(one.variance_rate) for one in barriers for node in (one.distance, one.speed)]
    if not nodes or is_opaque(nodes):
        return np.empty((3, 0))
    positions = np.arange(0.0, steps, max(steps // _MOST_TIMES, 1))
    samples, is_running, _ = follow(valuation.job(steps), _PATHS, steps, positions)
    values = Probe(nodes, len(equation.x), problem.shared)(samples.reshape(-1, samples.shape[2]))
    d, v = np.moveaxis(values.reshape(*is_running.shape, -1, 2), 3, 0)
    d = np.where(is_running[..., None] & np.isfinite(d + v), d, np.inf)
    median = np.argsort(d, axis=0)[_PATHS // 2][None]
    d, v = (np.take_along_axis(part, median, axis=0)[0] for part in (d, v))
    places = np.array(np.broadcast_arrays(d, v, problem.end - samples[0, :, :1]))
    return np.array(places[:, (d > 0) & (d < np.inf)])
