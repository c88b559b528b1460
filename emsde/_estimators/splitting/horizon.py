"""Finds a finite end for the chance of ever meeting a target.

The span is doubled until its second half adds next to nothing, and that half then stands for all later times. A steady
leak to the target would add up to certainty, however slow it is. So the hits must still die out on a far longer span.
"""

import math
import warnings
from collections.abc import Callable

from emsde._estimators.splitting.sample import Sample
from emsde._estimators.splitting.search import Search
from emsde._estimators.tolerance.time_scales import last_change_in_time
from emsde._estimators.valuation import Valuation

# The first span needs at most the first number of legs. The search gives up at the second, after some ten seconds.
_FIRST_LEGS, _MOST_LEGS = 256, 2**12
_LONGEST, _FAR_AHEAD = 2.0**40, 4
# The tail beyond the span may take this share of the tolerance.
_SHARE = 0.1
# Hits die out if the last quarter of the span has at most this share of those of the quarter before.
_FALL = 1 / 4


def with_horizon(
    over: Callable[[float], Valuation], search_of: Callable[[Valuation], Search], rtol: float
) -> tuple[Search, float]:
    """The search over a finite span, and a bound on the share of the chance that comes after it.

    `over` gives the valuation for a span of some length. If there is no bound, the search keeps its last sample.
    """
    length, search = 1.0, search_of(over(1.0))
    # The first search has given each warning once.
    with warnings.catch_warnings(action="ignore"):
        while search.legs > _FIRST_LEGS and length > 1 / _LONGEST:
            length /= 16
            search = search_of(over(length))
        length, limit = max(length, 2 * last_change_in_time(over(length * _LONGEST))), length * _LONGEST
        most, near = _SHARE * min(rtol, 1), None
        while length < limit and search.legs < _MOST_LEGS:
            longer = search_of(over(length))
            if (sample := longer.glance()) is None:
                break
            search, near = longer, sample
            if _tail(near) <= most:
                if (far := search_of(over(length * _FAR_AHEAD)).glance()) and _tail(far) <= most:
                    return search, _tail(near)
                length *= _FAR_AHEAD
            length *= 2
    search.samples = [near] if near else []
    return search, math.inf


def _tail(sample: Sample) -> float:
    """The second half's share of the chance, or infinity if the hits do not die out."""
    *_, third, fourth = sample.by_leg.reshape(4, -1).sum(axis=1)
    return float(third + fourth) / sample.mean if sample.mean and fourth <= _FALL * third else math.inf
