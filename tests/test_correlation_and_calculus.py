"""`correlation=` and `calculus=`."""

import numpy as np
import pytest
from reference import assert_mean

from emsde import BlackBox, Milstein, Model, simulate, strong_error

pytestmark = pytest.mark.once
RHO = np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])
SINGULAR = np.array([[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]])


def covariance_of(model, **options):
    """One step on each unit increment gives the columns of the noise exactly."""
    m = model.noise_dim
    columns = simulate(model, 0, 1, steps=1, paths=m, increments=np.eye(m)[:, None], **options).final
    return columns.T @ columns


@pytest.mark.parametrize(
    ("correlation", "matrix"),
    [
        (RHO, RHO),
        (SINGULAR, SINGULAR),
        (1, np.ones((3, 3))),
        (-0.5, 1.5 * np.eye(3) - 0.5),
        (lambda t, x: RHO, RHO),
        (lambda t, x: 0.3 + x[0], 0.7 * np.eye(3) + 0.3),
        (BlackBox(lambda t, x: SINGULAR), SINGULAR),
    ],
)
def test_the_noise_has_the_covariance(correlation, matrix):
    loads = np.array([[1, 0, 2], [0.5, -1, 0]])
    model = Model(0, loads, dim=2, correlation=correlation)
    np.testing.assert_allclose(covariance_of(model), loads @ matrix @ loads.T, atol=1e-12)


@pytest.mark.parametrize("rho", [-1, -0.7, 0, 1])
def test_a_correlation_as_a_parameter(rho):
    model = Model(0, 1, dim=2, params={"rho": 0.5}, correlation=lambda t, x, rho: [[1, rho], [rho, 1]])
    np.testing.assert_allclose(covariance_of(model, params={"rho": rho}), [[1, rho], [rho, 1]], atol=1e-12)


@pytest.mark.parametrize(
    "correlation", [1.2, -0.6, 2 * RHO, np.triu(RHO), [[1, 1, 0], [1, 1, 1], [0, 1, 1]], np.eye(2)]
)
def test_a_matrix_that_is_no_correlation(correlation):
    with pytest.raises(ValueError, match=r"correlation (is no|has shape)"):
        Model(0, 1, dim=3, correlation=correlation)


def test_a_function_that_gives_no_correlation_fails_its_paths():
    model = Model(0, 1, dim=2, params={"rho": 0.5}, correlation=lambda t, x, rho: rho)
    with pytest.warns(RuntimeWarning, match="no correlation matrix"):
        assert simulate(model, 0, 1, steps=2, paths=2, params={"rho": [1, 1.1]}).failed.tolist() == [False, True]


def test_stratonovich_follows_the_ordinary_chain_rule():
    model = Model(0, lambda t, x: np.sqrt(1 + x * x), calculus="stratonovich")
    options = {"reference": lambda t, w: np.sinh(w), "scheme": Milstein(), "paths": 2000, "seed": 1}
    assert strong_error(model, 0, 1, steps=[32, 128, 512], **options).rate == pytest.approx(1, abs=0.06)


def test_stratonovich_with_correlated_noises():
    """With X = W1 and dY = X o dW2, the mean of Y is rho t / 2."""
    model = Model(0, lambda t, x: [[1, 0], [0, x[0]]], dim=2, correlation=0.6, calculus="stratonovich")
    assert_mean(simulate(model, 0, 1, steps=8, paths=40_000, seed=1).final[:, 1], 0.3)


def test_what_calculus_refuses():
    with pytest.raises(ValueError, match='"ito", "stratonovich" or "flux"'):
        Model(0, 1, calculus="klimontovich")
    with pytest.raises(ValueError, match="needs derivatives of the diffusion"):
        Model(0, BlackBox(lambda t, x: x), calculus="stratonovich")


def test_a_large_constant_correlation():
    np.testing.assert_allclose(covariance_of(Model(0, 1, dim=80, correlation=0.3)), 0.7 * np.eye(80) + 0.3, atol=1e-12)
