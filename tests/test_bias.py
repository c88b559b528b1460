"""The bound on the bias, from the exact corrections of biases that are known, and the allowance for rare values."""

import numpy as np
import pytest

from emsde._estimators.moments import Moments
from emsde._estimators.tolerance.bias import Prior, windows_of
from emsde._estimators.tolerance.evidence import _spread_of_values

pytestmark = pytest.mark.once
STEPS = 2.0 ** np.arange(1, 12)
# Each has the bias on every grid, the order that is known, and the steps of the problem's time scale.
BIASES = {
    "of order 1": (1 / STEPS, 1, 1),
    "that changes sign": (9 / STEPS - 14 / (STEPS + 60), 1, 32),
    "that is turning round on the last grids": ((1 / STEPS - 8 / (STEPS + 32))[:5], 1, 32),
    "with one correction of 0": (np.r_[1 / STEPS[:5], 1 / STEPS[4:-1]], 1, 1),
    "that falls more slowly than it should": (STEPS**-0.3, 1, 1),
    "of unknown order": ((STEPS**-0.25 + 4 / STEPS)[:5], 0, 1),
    "that shows only on fine grids": (1 / STEPS + 0.1 * (STEPS < 2000), 1, 1),
}


def bounds_on(bias, order, scale):
    corrections, prior = np.diff(bias, prepend=0)[:, None], Prior(order, max(int(np.log2(scale)) - 1, 3), scale / 2)
    windows = windows_of(corrections, np.full_like(corrections, 1e-12), prior)
    return np.ravel([windows.bias(grid) for grid in range(len(bias))])


@pytest.mark.parametrize("name", BIASES)
def test_the_bound_covers_a_bias(name):
    ratios = bounds_on(*BIASES[name]) / np.abs(BIASES[name][0])
    assert ratios.min() > 0.9, ratios


def test_the_bound_is_tight_where_the_order_holds():
    assert bounds_on(1 / STEPS, 1, 1)[-1] < 1.01 / STEPS[-1]


def test_corrections_that_are_lost_in_their_noise_bound_the_bias_by_that_noise():
    assert windows_of(np.zeros((4, 1)), np.full((4, 1), 0.1), Prior(1, 3, 0)).bias(3) == pytest.approx(0.1)


def test_a_coarse_grid_lends_its_rare_values_unless_its_paths_have_gone_astray():
    def spread_with(outlier):
        ordinary = np.linspace(-1, 1, 1000)
        grids = [
            Moments.of(values[None], np.ones(1), np.zeros(1), False) for values in (np.r_[ordinary, outlier], ordinary)
        ]
        return _spread_of_values(grids, first_resolved=1)

    assert spread_with(10) == pytest.approx(10, rel=0.01) and spread_with(1e5) == pytest.approx(1)
