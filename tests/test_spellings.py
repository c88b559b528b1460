"""Each spelling gives the numbers that a plain loop gives."""

import warnings

import numpy as np
import pytest
from spellings import RIGHT, TRACED, functions

import emsde

pytestmark = pytest.mark.once
STARTS = np.random.default_rng(0).uniform(-4, 4, (12, 3))
START, END, STEPS = 0.0313, 0.9313, 3


def require_values_of_a_loop(function):
    """The function drives further coordinates, while the first three move at a steady speed."""
    size, h = np.size(function(START, STARTS[0].copy())), (END - START) / STEPS
    steps = [[np.ravel(function(START + k * h, x + k * h)) for k in range(STEPS)] for x in STARTS]

    def drift(t, y):
        return [1, 1, 1, *np.ravel(function(t, y[:3]))]

    x0 = np.pad(STARTS, [(0, 0), (0, size)])
    run = emsde.simulate(emsde.Model(drift, 0, 3 + size), x0, (START, END), steps=STEPS, paths=len(x0))
    np.testing.assert_allclose(run.final[:, 3:], h * np.array(steps, float).sum(axis=1), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(("text", "function"), functions(TRACED).items(), ids=functions(TRACED))
def test_is_traced(text, function):
    require_values_of_a_loop(function)


@pytest.mark.parametrize(("text", "function"), functions(RIGHT).items(), ids=functions(RIGHT))
@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_is_never_misread(text, function):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "drift cannot be traced")
        require_values_of_a_loop(function)
