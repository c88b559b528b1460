"""The bound on the bias, from the exact corrections of biases that are known."""

import numpy as np
import pytest

from emsde._estimators.tolerance.bias import Prior, windows_of

pytestmark = pytest.mark.once
STEPS = 2.0 ** np.arange(1, 12)
# Each has the bias on every grid, the order that is known, and the steps of the problem's time scale.
BIASES = {
    "of order 1": (1 / STEPS, 1, 1),
    "that changes sign": (9 / STEPS - 14 / (STEPS + 60), 1, 32),
    "that levels off near the time scale": (1 / (STEPS + 64), 1, 64),
    "with one correction of 0": (np.r_[1 / STEPS[:5], 1 / STEPS[4:-1]], 1, 1),
    "that falls more slowly than it should": (STEPS**-0.3, 1, 1),
    "of unknown order": (STEPS**-0.25 + 1 / STEPS, 0, 1),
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
