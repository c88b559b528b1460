"""Noise that vanishes like a square root, against the closed forms of the CIR, Wright-Fisher and Heston models."""

import numpy as np
import pytest
from scipy.integrate import quad

from emsde import Bridged, Euler, Model, expectation, simulate

pytestmark = pytest.mark.once

SPEED, LEVEL, SIZE = 0.15, 0.06, 0.45


def reverting(t, x):
    return SPEED * (LEVEL - x)


def bare(t, x):
    return SIZE * np.sqrt(x)


def laplace(u, t):
    """E exp(-u X) for the CIR process from its level."""
    spread = 1 + u * SIZE**2 * -np.expm1(-SPEED * t) / (2 * SPEED)
    return spread ** (-2 * SPEED * LEVEL / SIZE**2) * np.exp(-u * LEVEL * np.exp(-SPEED * t) / spread)


def heston_put(v0, kappa, theta, xi, rho, t):
    """At the money, for a spot of 100 and no interest, by Lewis's integral."""

    def integrand(u):
        b = kappa - rho * xi * (0.5 + 1j * u)
        d = np.sqrt(b**2 + xi**2 * (u**2 + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d * t)
        exponent = kappa * theta * ((b - d) * t - 2 * np.log((1 - g * decay) / (1 - g)))
        return np.exp((exponent + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2).real / (u**2 + 0.25)

    return 100 - 100 / np.pi * quad(integrand, 0, np.inf, limit=500)[0]


def heston(kappa, theta, xi, rho):
    return Model(
        lambda t, x: [-x[1] / 2, kappa * (theta - x[1])],
        lambda t, x, xi: np.sqrt(x[1]) * np.diag([1, xi]),
        dim=2,
        correlation=rho,
        params={"xi": xi},
    )


def put(t, x):
    return max(100 - 100 * np.exp(x[0]), 0)


def mean(model, x0, end, payoff, steps, paths=2**16, **options):
    settings = {"steps": steps, "paths": paths, "scheme": Bridged(), "noise": "sobol", "seed": 1}
    return expectation(model, x0, end, payoff=payoff, **settings, **options).mean


@pytest.mark.parametrize(
    "diffusion",
    [
        bare,
        lambda t, x: np.sqrt(SIZE**2 * max(x[0], 0)),
        lambda t, x: SIZE * abs(x) ** 0.5,
        lambda t, x: SIZE * np.sqrt(np.maximum(x, 1e-10)),
        lambda t, x: SIZE * np.sqrt(np.where(x > 0, x, 0)),
    ],
)
def test_a_root_stays_inside_and_has_its_law_however_it_is_written(diffusion):
    final = simulate(Model(reverting, diffusion), LEVEL, 8, steps=16, paths=2**16, scheme=Bridged(), seed=1).final
    assert final.min() >= 0
    assert np.exp(-10 * final).mean() == pytest.approx(laplace(10, 8), abs=5e-3)


@pytest.mark.parametrize("x0", [0, 1e-4, 0.01, 0.3, 20])
def test_one_step_has_the_exact_mean_and_variance(x0):
    h, decay = 0.1, np.exp(-SPEED * 0.1)
    expected = LEVEL + (x0 - LEVEL) * decay
    variance = SIZE**2 * (1 - decay) / SPEED * (expected + x0 * decay) / 2
    z = np.linspace(-8, 8, 8001)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    increments = np.sqrt(h) * z[:, None, None]
    final = simulate(
        Model(reverting, bare), x0, h, steps=1, paths=len(z), increments=increments, scheme=Bridged()
    ).final
    assert weights @ final[:, 0] == pytest.approx(expected, rel=1e-4)
    assert weights @ (final[:, 0] - expected) ** 2 == pytest.approx(variance, rel=3e-4)


def test_a_root_may_end_anywhere_and_face_down():
    model = Model(lambda t, x, top: SPEED * (top - LEVEL - x), lambda t, x, top: bare(t, top - x), params={"top": 2})
    assert mean(model, 2 - LEVEL, 8, lambda t, x: np.exp(10 * (x[0] - 2)), 16) == pytest.approx(
        laplace(10, 8), abs=3e-3
    )


def test_a_root_in_stratonovichs_reading_never_meets_its_undefined_drift():
    model = Model(lambda t, x: reverting(t, x) - SIZE**2 / 4, bare, calculus="stratonovich")
    assert mean(model, LEVEL, 8, lambda t, x: np.exp(-10 * x[0]), 16) == pytest.approx(laplace(10, 8), abs=3e-3)


def test_absorption_is_exact_and_of_order_one():
    model = Model(0, lambda t, x: np.sqrt(x))
    coarse, fine = (mean(model, 0.3, 1, lambda t, x: x[0] == 0, n, 2**18) - np.exp(-0.6) for n in (4, 16))
    assert abs(fine) < 0.014
    assert coarse / fine > 4**0.85


def test_a_drift_may_carry_paths_through_the_end():
    model = Model(-1, lambda t, x: np.sqrt(max(x[0], 0)))
    assert mean(model, 0.3, 2, lambda t, x: x[0], 64) == pytest.approx(-1.7, abs=5e-3)


def test_a_floor_that_matters_is_no_root():
    model = Model(0, lambda t, x: np.sqrt(max(x[0], 0.04)))
    assert (simulate(model, 0.05, 1, steps=64, paths=1000, scheme=Bridged(), seed=1).final < 0).mean() > 0.3


@pytest.mark.parametrize(
    "variance", [lambda x: x * (1 - x), lambda x: x - x * x, lambda x: np.clip(x, 0, 1) * (1 - np.clip(x, 0, 1))]
)
def test_wright_fisher_stays_between_both_ends(variance):
    model = Model(0, lambda t, x: np.sqrt(variance(x)))
    final = simulate(model, 0.3, 2, steps=64, paths=2**15, scheme=Bridged(), noise="sobol", seed=1).final
    assert (final.min(), final.max()) == (0, 1)
    assert final.mean() == pytest.approx(0.3, abs=3e-3)
    assert (final * (1 - final)).mean() == pytest.approx(0.21 * np.exp(-2), abs=1e-3)


def test_a_reaction_conserves_its_total():
    model = Model(lambda t, x: [-x[0], x[0]], lambda t, x: np.sqrt(x[0]) * np.array([[-1], [1]]), dim=2)
    final = simulate(model, [1, 0], 2, steps=64, paths=4000, scheme=Bridged(), seed=1).final
    assert final[:, 0].min() == 0
    np.testing.assert_allclose(final.sum(axis=1), 1, atol=2e-3)


def test_a_correlated_coordinate_with_noise_of_its_own_gains_no_drift():
    model = Model(
        lambda t, x: [0, 0.5 * (0.04 - x[1])], lambda t, x: np.diag([1, np.sqrt(x[1])]), dim=2, correlation=-0.9
    )
    np.testing.assert_allclose(mean(model, [0, 0.04], 1, lambda t, x: [x[0], x[0] ** 2], 32), [0, 1], atol=0.015)


def test_hestons_limit_far_from_fellers_condition():
    assert heston_put(0.04, 0.5, 0.04, 1, -0.9, 10) == pytest.approx(13.08467, abs=1e-4)
    assert mean(heston(0.5, 0.04, 1, -0.9), [0, 0.04], 10, put, 80, 2**18) == pytest.approx(13.08467, abs=0.12)


def test_hestons_order():
    """E exp(Y / 2) is smooth, and its exponent solves a Riccati equation."""
    kappa, theta, xi, rho, end = 0.5, 0.04, 1, -0.9, 4
    b = kappa - rho * xi / 2
    d = np.sqrt(b**2 + xi**2 / 4)
    g, decay = (b - d) / (b + d), np.exp(-d * end)
    exponent = kappa * ((b - d) * end - 2 * np.log((1 - g * decay) / (1 - g))) + (b - d) * (1 - decay) / (1 - g * decay)
    model, exact = heston(kappa, theta, xi, rho), np.exp(theta * exponent / xi**2)
    coarse, fine = (mean(model, [0, theta], end, lambda t, x: np.exp(x[0] / 2), n, 2**20) - exact for n in (4, 16))
    assert abs(coarse / fine) > 4**1.6


@pytest.mark.parametrize("scheme", [Euler(), Bridged()])
def test_a_wall_at_the_root_warns(scheme):
    with pytest.warns(RuntimeWarning, match=r"wall lies where the noise of x\[0\] vanishes"):
        simulate(Model(reverting, bare), LEVEL, 8, steps=64, reflect=lambda t, x: x <= 0, scheme=scheme, seed=1)


def test_a_stop_at_the_root_does_not_converge():
    with pytest.warns(RuntimeWarning):
        estimate = expectation(
            Model(reverting, bare), LEVEL, 1, payoff=lambda t, x: t, stop=lambda t, x: x <= 0, tol=0.05, seed=1
        )
    assert not estimate.converged
    assert any("stop or an event lies where the noise" in caution for caution in estimate.cautions)


def test_barriers_are_quiet_away_from_the_root_or_out_of_reach():
    settings = {"steps": 64, "paths": 100, "scheme": Bridged(), "seed": 1}
    assert simulate(Model(reverting, bare), LEVEL, 1, reflect=lambda t, x: x >= 0.3, **settings).final.max() <= 0.3
    tame = Model(lambda t, x: 2 * (LEVEL - x), lambda t, x: 0.1 * np.sqrt(x))
    assert simulate(tame, LEVEL, 8, reflect=lambda t, x: x <= 0, **settings).final.min() > 0.01


def test_a_stop_at_an_absorbing_root_is_right_and_quiet():
    model, stop = Model(0, lambda t, x: np.sqrt(x)), lambda t, x: x <= 0
    assert mean(model, 0.3, 1, lambda t, x: t < 1, 256, 2**14, stop=stop) == pytest.approx(np.exp(-0.6), abs=0.012)


def test_a_path_with_no_noise_leaves_the_others_their_step():
    model, sizes = Model(reverting, lambda t, x, size: size * np.sqrt(x), params={"size": 1}), np.linspace(0, 1, 500)
    final = simulate(model, LEVEL, 1, steps=8, paths=500, params={"size": sizes}, scheme=Bridged(), seed=1).final
    assert final.min() >= 0
    assert final[0, 0] == pytest.approx(LEVEL)


def test_hestons_greeks_at_market_parameters():
    settings = {"steps": 128, "paths": 20_000, "scheme": Bridged(), "seed": 1}
    gradient = expectation(heston(12, 0.04, 2.6, -0.7), [0, 0.04], 1, payoff=put, wrt="xi", **settings).gradient
    slope = (heston_put(0.04, 12, 0.04, 2.601, -0.7, 1) - heston_put(0.04, 12, 0.04, 2.599, -0.7, 1)) / 0.002
    assert gradient["xi"] == pytest.approx(slope, abs=0.16)


def by_level(t, x):
    return np.where(x < 0.05, 0.4, 0.8) * np.sqrt(x)


# E exp(-20 X) at the time 1, by finite differences on 1,500 cells.
@pytest.mark.parametrize(("calculus", "exact"), [("ito", 0.6551), ("stratonovich", 0.3335), ("flux", 0.1153)])
def test_a_root_whose_size_jumps(calculus, exact):
    model = Model(lambda t, x: 0.5 * (0.06 - x), by_level, calculus=calculus)
    assert mean(model, 0.06, 1, lambda t, x: np.exp(-20 * x[0]), 128, 2**13) == pytest.approx(exact, abs=0.008)


def test_a_jump_on_a_slope_is_no_thin_ramp():
    model = Model(lambda t, x: 0.5 * (0.06 - x), by_level)
    assert expectation(model, 0.06, 1, payoff=lambda t, x: np.exp(-20 * x[0]), tol=0.01, max_cost=5e6, seed=1).converged


def test_a_root_keeps_its_law_beside_an_interface_in_another_coordinate():
    def noise(t, x):
        return np.sqrt(x[1]) * np.diag([np.where(x[0] < 0, 1.0, 2.0), SIZE])

    model = Model(lambda t, x: [0, reverting(t, x[1])], noise, dim=2, correlation=-0.7)
    found = mean(model, [0, LEVEL], 2, lambda t, x: [x[0], np.exp(-10 * x[1])], 32, 2**14)
    np.testing.assert_allclose(found, [0, laplace(10, 2)], atol=0.006)
