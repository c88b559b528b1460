"""The quantiles of Student's t, for error bars that come from a few independent scrambles."""

import math


def critical_value(confidence: float, degrees: int | None) -> float:
    """The t that is exceeded in size with chance 1 - confidence. With no `degrees`, it is the normal quantile."""
    if degrees is None:
        # This import is slow, and most calls do not need it.
        from statistics import NormalDist

        return NormalDist().inv_cdf((1 + confidence) / 2)
    low, high = 0.0, math.pi / 2
    for _ in range(60):
        angle = (low + high) / 2
        low, high = (angle, high) if _chance_within(angle, degrees) < confidence else (low, angle)
    return math.sqrt(degrees) * math.tan(low)


def _chance_within(angle: float, degrees: int) -> float:
    """P(|T| < sqrt(degrees) tan(angle)), which is a finite series in the angle's cosine."""
    series, term = 0.0, math.cos(angle) ** (degrees % 2)
    for power in range(degrees % 2, degrees - 1, 2):
        series += term
        term *= math.cos(angle) ** 2 * (power + 1) / (power + 2)
    series *= math.sin(angle)
    return (angle + series) * 2 / math.pi if degrees % 2 else series
