"""Gives the derivatives their standard errors, and says when tangents are not to be trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emsde._estimators.gradients.differences import size_of
from emsde._estimators.gradients.directions import Wrt
from emsde._estimators.moments import Moments
from emsde._estimators.tolerance.levels import Levels
from emsde._problem.problem import Problem
from emsde._types import Array

# Tangents have blown up if one path has this share of their variance, or if a change of this relative size in the
# parameter would move a path's value by more than the noise does.
_SHARE_OF_ONE_PATH, _TINY_CHANGE = 0.2, 1e-4
_FEWEST_PATHS_TO_TELL = 400
# A correction stands out from its noise at this many standard errors.
_STANDS_OUT = 2.5


class Measured(NamedTuple):
    """The means and standard errors of the value's entries and then the derivatives', and the moments of one grid."""

    mean: Array
    stderr: Array
    moments: Moments


def over_levels(levels: Levels, used: Sequence[int]) -> Measured:
    """The sum over the grids `used`, and over any finer ones that show a correction to a derivative.

    The tolerance did not bound the derivatives' bias. So their standard errors include what the last clear correction
    leaves, if the later ones fall at the scheme's order.
    """
    first = levels.grids.index(used[0])
    moments = levels.all_values(first)
    corrections = [levels.all_corrections(level) for level in range(1, len(levels.grids))]
    means = np.array([0 * moments.mean, *[correction.mean for correction in corrections]])
    stderrs = np.array([0 * moments.mean, *[correction.stderr for correction in corrections]])
    level = np.arange(len(means))[:, None]
    clear = np.where(np.abs(means) > _STANDS_OUT * stderrs, level, 0).max(axis=0)
    last = np.maximum(clear, first + len(used) - 1)
    is_summed = (first < level) & (level <= last)
    fall = 2**-levels.order
    bias = np.take_along_axis(means, clear[None], axis=0)[0] * fall ** (last - clear + 1) / (1 - fall)
    variance = moments.stderr**2 + (is_summed * stderrs**2).sum(axis=0) + bias**2
    return Measured(moments.mean + (is_summed * means).sum(axis=0), np.sqrt(variance), moments)


def blown_up(moments: Moments, wanted: Wrt, problem: Problem) -> list[str]:
    """The names whose tangents have grown so large that their mean says little."""
    shape = 1 + len(wanted.directions), -1
    mean, deviation, stderr = (np.reshape(a, shape) for a in (moments.mean, np.sqrt(moments.variance), moments.stderr))
    farthest = np.maximum(moments.highest - moments.mean, moments.mean - moments.lowest)
    with np.errstate(all="ignore"):
        share = np.nan_to_num(farthest**2 / moments.squares).reshape(shape)
    sizes = np.array([size_of(direction, problem) or 1 for direction in wanted.directions])[:, None]
    # Where one path carries much of the value too, the cause is a rare payoff and not the tangents.
    is_dominated = (
        (share[1:] > _SHARE_OF_ONE_PATH) & (share[1:] > 4 * share[0]) & (moments.paths >= _FEWEST_PATHS_TO_TELL)
    )
    is_huge = (deviation[1:] * sizes * _TINY_CHANGE > deviation[0]) & (deviation[0] > 0)
    is_vague = stderr[1:] > np.abs(mean[1:]) / 10
    fails = ((is_dominated | is_huge) & is_vague).any(axis=1)
    return list(dict.fromkeys(direction.name for direction, bad in zip(wanted.directions, fails, strict=True) if bad))
