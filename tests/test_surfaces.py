"""Projection onto each kind of surface, and finding them in a drift."""

import math
import pickle

import numpy as np
import pytest
from reference import start_of
from scipy import optimize

import emsde
from emsde import Graph, Hyperplane, LevelSet, Sphere

pytestmark = pytest.mark.usefixtures("reseeded")
RANDOM = np.random.default_rng(0)


def wave(y):
    return np.sin(y[0])


def saddle(y):
    return 0.4 * y[0] ** 2 - 0.3 * y[0] * y[1] + np.cos(y[1])


# Each with a function that is zero on it and positive on its positive side.
SURFACES = {
    "plane": (Hyperplane([1, -2, 2], 3), lambda x: x @ [1, -2, 2] - 3),
    "sphere": (Sphere([1, 0, -1], 2), lambda x: np.sum((x - [1, 0, -1]) ** 2) - 4),
    "wave": (Graph(wave, 2), lambda x: x[0] - wave(x[1:])),
    "saddle": (Graph(saddle, 3, axis=1), lambda x: x[1] - saddle(x[::2])),
    "ellipsoid": (LevelSet(lambda x: x**2 @ [1, 2, 3] - 9, 3), lambda x: x**2 @ [1, 2, 3] - 9),
}


@pytest.mark.parametrize("name", SURFACES)
def test_projection_against_a_general_optimiser(name):
    surface, level = SURFACES[name]
    points = 2.5 * RANDOM.standard_normal((8, surface.dim))
    for point, foot, distance in zip(points, surface.project(points), surface.signed_distance(points), strict=True):
        tries = [
            optimize.minimize(
                lambda p, x=point: np.sum((p - x) ** 2), start, constraints={"type": "eq", "fun": level}, tol=1e-13
            )
            for start in point + 2 * RANDOM.standard_normal((12, surface.dim))
        ]
        best = min((found for found in tries if abs(level(found.x)) < 1e-9), key=lambda found: found.fun)
        np.testing.assert_allclose(foot, best.x, atol=1e-5)
        assert distance == pytest.approx(np.sign(level(point)) * np.sqrt(best.fun), abs=1e-8)


def test_far_from_a_graph_the_closest_of_many_feet_wins():
    points = np.column_stack([RANDOM.uniform(-40, 40, 200), RANDOM.uniform(-9, 9, 200)])
    y = np.linspace(-15, 15, 60_001)
    closest = np.hypot(points[:, :1] - np.sin(3 * y), points[:, 1:] - y).min(axis=1)
    np.testing.assert_allclose(np.abs(Graph(lambda y: np.sin(3 * y), 2).signed_distance(points)), closest, atol=1e-4)


@pytest.mark.parametrize("name", SURFACES)
def test_the_gradient_of_the_signed_distance_is_the_normal(name):
    surface, _ = SURFACES[name]
    points = surface.project(RANDOM.standard_normal((100, surface.dim))) + 0.1 * RANDOM.standard_normal(
        (100, surface.dim)
    )
    slopes = [
        (surface.signed_distance(points + e) - surface.signed_distance(points - e)) / 2e-6
        for e in 1e-6 * np.eye(surface.dim)
    ]
    np.testing.assert_allclose(surface.normal(points).T, slopes, atol=1e-8)
    np.testing.assert_array_equal(surface.normal(points[3]), pickle.loads(pickle.dumps(surface)).normal(points)[3])


def test_reach():
    assert (Hyperplane([1], 0).reach, Sphere([0, 0], 3).reach, Graph(lambda y: 2 * y, 2).reach) == (
        math.inf,
        3,
        math.inf,
    )
    assert Graph(wave, 2).reach == pytest.approx(1, rel=1e-6)
    assert Graph(lambda y: 2 * (y[0] - 3) ** 2 + y[1] ** 2, 3).reach == pytest.approx(0.25, rel=1e-4)
    assert Graph(np.exp, 2).reach == pytest.approx(3 * np.sqrt(3) / 2, rel=1e-6)
    assert Graph(wave, 2, reach=0.5).reach == 0.5


@pytest.mark.parametrize(
    ("surface", "point", "distance"), [(Sphere([1, 2], 1), [1, 2], -1), (Graph(lambda y: y**2, 2), [2, 0], 1.75**0.5)]
)
def test_a_point_with_no_unique_projection(surface, point, distance):
    assert surface.signed_distance(point) == pytest.approx(distance)
    for method in (surface.project, surface.normal):
        with pytest.raises(ValueError, match=r"no unique closest point.*reach"):
            method(point)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Hyperplane([0, 0], 1), "normal is zero"),
        (lambda: Sphere([0], -1), "radius must be positive"),
        (lambda: Graph(wave, 2, axis=2), "axis is 2, beyond the limit"),
        (lambda: Graph(lambda y: math.gamma(y[0]), 2), "cannot be traced"),
        (lambda: Graph(lambda y: y, 3), "one number"),
        (lambda: Sphere([0, 0], 1).project([1, 2, 3]), r"shape \(2,\)"),
        (lambda: Sphere([0, 0], 1).project([1, np.nan]), "x must be finite"),
    ],
)
def test_bad_surfaces_name_the_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def switching(condition, dim, **options):
    return emsde.Model(lambda t, x, **k: np.ones(dim) * (1 if condition(x, **k) else -2), 1, dim=dim, **options)


def assert_same_surfaces(found, expected):
    assert [type(surface) for surface in found] == [type(surface) for surface in expected]
    for ours, theirs in zip(found, expected, strict=True):
        points = 0.3 * RANDOM.standard_normal((20, ours.dim))
        np.testing.assert_allclose(ours.signed_distance(points), theirs.signed_distance(points), atol=1e-9)


CENTRE = np.array([1.0, -2.0])
SPELLINGS = [
    (lambda x: x[0] >= 0, [Hyperplane([1, 0], 0)]),
    (lambda x: 3 - 2 * x[0] < x[1], [Hyperplane([2, 1], 3)]),
    (lambda x: np.sign(x[1] - 1) > 0, [Hyperplane([0, 1], 1)]),
    (lambda x: np.exp(x[0] - x[1]) > 2, [Hyperplane([1, -1], np.log(2))]),
    (lambda x: x[0] ** 3 > 8, [Hyperplane([1, 0], 2)]),
    (lambda x: x[0] ** 3 > 0, [Hyperplane([1, 0], 0)]),
    (lambda x: np.linalg.norm(x - CENTRE) < np.linalg.norm(x), [Hyperplane(CENTRE, 2.5)]),
    (lambda x: abs(x[0]) < 1, [Hyperplane([1, 0], -1), Hyperplane([1, 0], 1)]),
    (lambda x: x[0] ** 2 < 4, [Hyperplane([1, 0], -2), Hyperplane([1, 0], 2)]),
    (lambda x: (x[1] - 1) * (x[1] + 3) > 0, [Hyperplane([0, 1], -3), Hyperplane([0, 1], 1)]),
    (lambda x: x[0] ** 3 > x[0], [Hyperplane([1, 0], offset) for offset in (-1, 0, 1)]),
    (lambda x: 0 < x[0] <= 1e-3, [Hyperplane([1, 0], 0), Hyperplane([1, 0], 1e-3)]),
    (lambda x: x[0] > 1e6, [Hyperplane([1, 0], 1e6)]),
    (lambda x: x[0] > 0 and x[1] > 0, [Hyperplane([1, 0], 0), Hyperplane([0, 1], 0)]),
    (lambda x: x @ x >= 1, [Sphere([0, 0], 1)]),
    (lambda x: 2 * x[0] * x[0] + 2 * x[1] ** 2 < 4, [Sphere([0, 0], 2**0.5)]),
    (lambda x: np.linalg.norm(x - CENTRE) < 0.5, [Sphere(CENTRE, 0.5)]),
    (lambda x: np.hypot(*(x - 50)) < 0.01, [Sphere([50, 50], 0.01)]),
    (lambda x: x[0] ** 2 + x[1] ** 2 - 2 * x[0] > 3, [Sphere([1, 0], 2)]),
    (lambda x: 1 / (1 + x @ x) > 0.2, [Sphere([0, 0], 2)]),
    (lambda x: 1 < np.sqrt(np.sum(x**2)) < 2, [Sphere([0, 0], 1), Sphere([0, 0], 2)]),
    (lambda x: abs(np.linalg.norm(x) - 2) < 1, [Sphere([0, 0], 1), Sphere([0, 0], 3)]),
    (lambda x: 2 * x[0] - np.sin(x[1]) > 0, [Graph(lambda y: np.sin(y) / 2, 2)]),
    (lambda x: x[0] ** 2 >= x[1] + 1, [Graph(lambda y: y**2 - 1, 2, axis=1)]),
    (lambda x: np.exp(x[0]) > 1 + x[1] ** 2, [Graph(lambda y: np.log(1 + y**2), 2)]),
    (lambda x: x[0] * (1 + x[1] ** 2) > 1, [Graph(lambda y: 1 / (1 + y**2), 2)]),
    (lambda x: x[0] > np.log(x[1]), [Graph(np.log, 2)]),
    (
        lambda x: x[0] > 0 and abs(x[1] - 100) < 1,
        [Hyperplane([1, 0], 0), Hyperplane([0, 1], 99), Hyperplane([0, 1], 101)],
    ),
    (lambda x: x @ x < -1, []),
    (lambda x: x[0] ** 2 + 4 * x[1] ** 2 < 1, [LevelSet(lambda x: x[0] ** 2 + 4 * x[1] ** 2 - 1, 2)]),
    (lambda x: x[0] ** 2 + 4 * x[1] ** 2 < -1, []),
]


@pytest.mark.parametrize(
    ("condition", "expected"), SPELLINGS, ids=[f"line {case[0].__code__.co_firstlineno}" for case in SPELLINGS]
)
def test_surfaces_are_found_however_they_are_spelled(condition, expected):
    assert_same_surfaces(switching(condition, 2).surfaces, expected)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: -abs(x) + max(x, 0) + np.clip(x, -1, 1),
        lambda t, x: x - 100.1 if x > 100.1 else 0,
        lambda t, x: np.sign(x) * np.sqrt(abs(x)),
        lambda t, x: np.interp(x, [0, 1, 3], [0.1, 2, -1]),
        lambda t, x: x * (t > 0.5),
        lambda t, x: abs(x - 0.3),
        lambda t, x: np.sqrt(abs(x)),
        lambda t, x: 1 / x + 1 / (1 + x * x),
        lambda t, x: np.tanh(1e4 * x),
        lambda t, x: (x > 0) * np.exp(x) + (x <= 0) * (1 + x),
    ],
)
def test_kinks_and_switches_in_time_are_not_surfaces(drift):
    assert emsde.Model(drift, 1).surfaces == []


def test_the_examples_surfaces():
    assert_same_surfaces(start_of("dividends")[0].surfaces, [Hyperplane([1, -0.1, -0.2, -0.3, -0.4], 1)])
    assert start_of("unit_circle")[0].surfaces == [Sphere([0, 0], 1)]
    assert start_of("exact_transform")[0].surfaces == [Hyperplane([1], 0)]
    assert emsde.Model(lambda t, x: np.sign(x) + np.heaviside(-2 * x, 1) * 5, 1).surfaces == [Hyperplane([1], 0)]


def test_surfaces_follow_parameters_and_can_be_given():
    assert switching(lambda x, r: x @ x < r**2, 2, params={"r": 3}).surfaces == [Sphere([0, 0], 3)]
    assert switching(lambda x: x[0] > 0, 1, surfaces=[Hyperplane([-1], 5)]).surfaces == [Hyperplane([-1], 5)]


@pytest.mark.parametrize(
    ("drift", "offset"),
    [
        (lambda t, x: -3 * x / np.linalg.norm(x), 0),
        (lambda t, x: np.arctan(1 / (x - 2)), 2),
        (lambda t, x: np.arctan2(x, -1), 0),
        (lambda t, x: np.sign(x) * (2020 < t < 2030), 0),
        (lambda t, x: np.where(x > 1e6, -1, 1) - 200 * (x - 1e6), 1e6),
    ],
)
def test_jumps_that_hide(drift, offset):
    assert emsde.Model(drift, 1).surfaces == [Hyperplane([1], offset)]


def test_a_graph_with_a_corner_has_no_reach():
    assert Graph(abs, 2).reach == 0


def test_the_jumps_of_a_table():
    edges, policy = np.linspace(-2, 2, 41), np.where(np.arange(42) < 25, 1.0, -1.0)
    model = emsde.Model(lambda t, x: policy[np.searchsorted(edges, x[0])], 1)
    assert model.surfaces == [Hyperplane([1], edges[24])]
