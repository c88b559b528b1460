"""Any smooth surface, thresholds of staircases, and the core's geometry against the graphs that a step uses."""

import pickle

import numpy as np
import pytest
from reference import assert_close, assert_mean, l2, start_of
from scipy import stats

import emsde
from emsde import Graph, Hyperplane, LevelSet, Model, Sphere, Transform, Transformed, simulate
from emsde._geometry.probing import Probe, at_time
from emsde._graph.nodes import TIME, state
from emsde._program.procedure import Procedure

pytestmark = pytest.mark.once


def ellipse(x):
    return x[0] ** 2 + 4 * x[1] ** 2 - 1


def torus(x):
    return (np.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 0.25


def peanut(x):
    return (x @ x) ** 2 - 2 * (x[0] ** 2 - x[1] ** 2) - 0.01


def jumping_across(f, dim, **options):
    return Model(lambda t, x: np.sin(x) + np.where(f(x) < 0, 1, -1 + 0.3 * x[::-1] / (1 + x @ x)), 1, dim, **options)


def near(surface, width, count=200):
    random = np.random.default_rng(0)
    feet = surface._drop(at_time(0, random.standard_normal((count, surface.dim))))[0][:, 1:]
    return feet + width * random.uniform(-1, 1, (len(feet), 1)) * surface.normal(feet)


@pytest.mark.parametrize("f", [ellipse, lambda x: np.log(1 + ellipse(x) / 2), lambda x: 1e6 * ellipse(x)])
def test_the_closest_point_of_an_ellipse_from_anywhere(f):
    points = np.random.default_rng(0).standard_normal((60, 2)) * np.geomspace(0.05, 30, 60)[:, None]
    angles = np.linspace(0, 2 * np.pi, 100_001)
    gaps = np.hypot(points[:, :1] - np.cos(angles), points[:, 1:] - np.sin(angles) / 2)
    surface, closest = LevelSet(f, 2), angles[gaps.argmin(axis=1)]
    np.testing.assert_allclose(
        surface.signed_distance(points), np.sign(ellipse(points.T)) * gaps.min(axis=1), atol=1e-6
    )
    np.testing.assert_allclose(surface.project(points).T, [np.cos(closest), np.sin(closest) / 2], atol=1e-4)
    assert surface.signed_distance([0, 0]) == pytest.approx(-0.5)
    with pytest.raises(ValueError, match="no unique closest point"):
        surface.project([0.2, 0])


def test_a_torus():
    points = 2 * np.random.default_rng(0).standard_normal((50, 3))
    exact = np.hypot(np.hypot(*points.T[:2]) - 2, points[:, 2]) - 0.5
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(LevelSet(torus, 3))).signed_distance(points), exact, atol=1e-10
    )


@pytest.mark.parametrize(
    ("f", "dim", "reach"),
    [
        (ellipse, 2, 0.25),
        (ellipse, 4, 0.25),
        (lambda x: ellipse(100 * (x - 50)), 2, 0.0025),
        (lambda x: ellipse(x / 300), 2, 75),
        (lambda x: ellipse(x / 1e6), 2, 250_000),
        (lambda x: (x[0] ** 2 - x[1] ** 2) / 1e8 - 1, 2, 1e4),
        (torus, 3, 0.5),
        (peanut, 2, np.sqrt(np.sqrt(1.01) - 1) * 1.01**-0.5),
        (lambda x: x[0] ** 2 - 0.01, 2, 0.1),
        (lambda x: np.sin(x[0]), 1, np.pi / 2),
        (lambda x: x[0] - 2 * x[1], 2, np.inf),
        (lambda x: x[0] ** 2 - x[1] ** 2, 2, 0),
        (lambda x: abs(x[0]) + abs(x[1]) - 1, 2, 0),
    ],
)
def test_the_reach(f, dim, reach):
    assert LevelSet(f, dim).reach == pytest.approx(reach, rel=0.01)


@pytest.mark.parametrize(
    ("f", "error", "words"),
    [
        (lambda x: x @ x + 1, ValueError, "no point"),
        (lambda x: x, ValueError, "one number"),
        (1, TypeError, "function"),
    ],
)
def test_bad_level_sets(f, error, words):
    with pytest.raises(error, match=words):
        LevelSet(f, 2)


@pytest.mark.parametrize(
    "surface",
    [Hyperplane([1, 2], 1), Sphere([1, 0, 0], 2), Graph(np.sin, 2), LevelSet(ellipse, 2), LevelSet(torus, 3)],
    ids=repr,
)
def test_the_core_and_the_graphs_find_the_same_foot(surface):
    code, points = Procedure(), near(surface, min(surface.reach, 1) / 2)
    foot = surface._foot(code, state(surface.dim))
    on_graphs = Probe([*foot.point, foot.distance, *foot.normal], surface.dim, {}, code)(at_time(0, points))
    in_core = np.column_stack([surface.project(points), surface.signed_distance(points), surface.normal(points)])
    np.testing.assert_allclose(on_graphs, in_core, atol=1e-11)


MODELS = {
    "plane": lambda: jumping_across(lambda x: x[0] - 2 * x[1] + x[2], 3),
    "circle": lambda: start_of("unit_circle")[0],
    "graph": lambda: jumping_across(lambda x: x[0] - np.sin(x[1]), 2),
    "ellipse": lambda: jumping_across(ellipse, 2),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_core_and_the_graphs_give_the_same_g(name):
    model = MODELS[name]()
    g, code = Transform(model), Procedure()
    *point, fault = code.declare([*state(model.dim), 0])
    values = g._fitted.tubes.observe(code, TIME, point, fault, lambda equation, values: values)
    points = near(model.surfaces[0], 1.2 * g.c)
    images = g(points)
    assert np.abs(images - points).max() > 1e-5
    np.testing.assert_allclose(images, Probe(values, model.dim, g._all_params, code)(at_time(0, points)), atol=1e-13)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(g)).inverse(images), points, atol=1e-12)


def test_the_derivatives_of_g_against_differences():
    model = MODELS["ellipse"]()
    g, (surface,) = Transform(model), model.surfaces
    points = near(surface, g.c)
    points = points[np.abs(surface.signed_distance(points)) > 1e-3]
    shifts = 2e-5 * np.eye(2)
    slopes = np.stack([(g(points + e) - g(points - e)) / 4e-5 for e in shifts], axis=-1)
    laplacian = sum((g(points + e) - 2 * g(points) + g(points - e)) / 4e-10 for e in shifts)
    np.testing.assert_allclose(g.jacobian(points), slopes, atol=1e-7)
    drift = (
        simulate(model, points, 1, steps=1, paths=len(points), increments=np.zeros((len(points), 1, 2))).final - points
    )
    np.testing.assert_allclose(g.drift(g(points)), np.einsum("nij,nj->ni", slopes, drift) + laplacian / 2, atol=1e-4)
    feet = surface.project(points)
    np.testing.assert_allclose(*[g.drift(feet + side * surface.normal(feet)) for side in (-1e-10, 1e-10)], atol=1e-7)


def test_the_transformation_on_an_ellipse_converges_to_eulers_paths():
    model, options = MODELS["ellipse"](), {"paths": 512, "seed": 1}
    truth = simulate(model, 0.3, 0.25, steps=2**14, **options).final
    coarse, fine = (
        l2(simulate(model, 0.3, 0.25, steps=n, scheme=Transformed(), **options).final, truth) for n in (256, 4096)
    )
    assert 2.5 < coarse / fine < 8 and fine < 0.01


def test_the_circle_with_one_more_coordinate():
    flat = emsde.examples.unit_circle()

    def drift(t, x):
        return [1, 1, 1] if x[:2] @ x[:2] >= 1 else [-x[0], x[1], 1]

    model = Model(drift, lambda t, x: np.array([[x[0]], [x[1]], [0]]) * 2 / (1 + x[:2] @ x[:2]), dim=3)
    assert [type(surface) for surface in model.surfaces] == [LevelSet]
    options = {"steps": 64, "paths": 200, "seed": 1, "scheme": Transformed(c=0.05)}
    np.testing.assert_allclose(
        simulate(model, 0.5, 1, **options).final[:, :2], simulate(flat.model, 0.5, 1, **options).final, atol=1e-8
    )


def test_a_level_set_follows_its_parameters():
    model = Model(lambda t, x, a: [1.0 * (x[0] ** 2 + a * x[1] ** 2 < 1), 0], 1, dim=2, params={"a": 4.0})
    options = {"steps": 32, "paths": 2, "seed": 1, "scheme": Transformed(c=0.05)}
    both = simulate(model, [0.9, 0], 0.1, params={"a": [4.0, 2.0]}, **options).final
    np.testing.assert_array_equal(both[1], simulate(model, [0.9, 0], 0.1, params={"a": 2.0}, **options).final[1])


def test_a_tube_beyond_the_true_reach_fails_the_path():
    model = Model(lambda t, x: [1.0 * (ellipse(x) < 0), 0], 1, dim=2, surfaces=LevelSet(ellipse, 2, reach=2))
    with pytest.warns(RuntimeWarning, match="smaller c"):
        assert simulate(model, [0.75, 0], 1, steps=1, seed=1, scheme=Transformed(c=0.6)).failed.all()


def test_the_time_near_a_cylinder():
    model = Model(lambda t, x: [0, 0, 1.0 * (x[:2] @ x[:2] < 1)], 1, dim=3)
    time = emsde.occupation_time(model, 0, 1, eps=0.2, steps=128, paths=2**13, seed=1)
    times = np.linspace(0, 1, 2001)[1:]
    expected = np.mean(stats.chi2.cdf(1.44 / times, 2) - stats.chi2.cdf(0.64 / times, 2))
    assert_close(time.mean, time.stderr, expected, largest_stderr=0.003)


def test_endless_thresholds_of_a_sine_are_one_level_set():
    model = Model(lambda t, x: np.sign(np.sin(3 * x)), 1)
    assert [type(surface) for surface in model.surfaces] == [LevelSet]
    ours, eulers = (
        simulate(model, 0.1, 1, steps=2048, paths=512, seed=1, scheme=s) for s in (Transformed(), emsde.Euler())
    )
    assert_mean(ours.final - eulers.final, 0, bias=0.003)
    assert l2(ours.final, eulers.final) < 0.1


@pytest.mark.parametrize(
    ("f", "statuses"),
    [
        (ellipse, {"holds"}),
        (lambda x: x[0] ** 2 - x[1] ** 2, {"fails"}),
        (lambda x: x[1] ** 2 - np.exp(-(x[0] ** 2)) - 0 * x[1], {"fails", "cannot tell"}),
        (lambda x: x[0] ** 4 + x[1] ** 4 - x[0] ** 3, {"fails", "cannot tell"}),
    ],
)
def test_check_passes_only_a_regular_level_set(f, statuses):
    report = emsde.check(Model(lambda t, x: [1.0 * (f(x) < 0), 0], 1, dim=2), 0.3, 1)
    assert report.findings[2].status in statuses
    assert bool(report.ok) == (statuses == {"holds"})


TABLE = np.repeat([3.0, 1, 4, 1], [7, 300, 1, 692])


@pytest.mark.parametrize(
    ("drift", "offsets"),
    [
        (lambda t, x: np.clip(np.floor(x), -2, 2), [-1, 0, 1, 2]),
        (lambda t, x: np.ceil(np.clip(x, -1.5, 1.5)), [-1, 0, 1]),
        (lambda t, x: np.round(np.clip(2 * x, -2, 2)), [-0.75, -0.25, 0.25, 0.75]),
        (lambda t, x: np.floor(3 * np.tanh(x) + 0.5), np.arctanh((np.arange(-2, 4) - 0.5) / 3)),
        (lambda t, x: 1.0 * (np.floor(100 * x) == 37), [0.37, 0.38]),
        (lambda t, x: min(max(x // 0.1, 0), 40), np.arange(1, 41) / 10),
        (lambda t, x: TABLE[int(np.clip(100 * x[0], 0, 999))], [0.07, 3.07, 3.08]),
        (lambda t, x: TABLE[np.searchsorted(np.arange(999) / 100, x[0])], [0.06, 3.06, 3.07]),
        (lambda t, x: np.arange(51.0)[np.digitize(x[0], np.arange(50) / 7)], np.arange(50) / 7),
        (lambda t, x: np.clip(x, 0.2, 2.5) % 1, [1, 2]),
        (lambda t, x: np.clip(x // 250_000, 0, 4), 250_000 * np.arange(1, 5)),
        (lambda t, x: 1.0 * (np.round(x, 2) > 100), [100.005]),
        (lambda t, x: 5 % np.clip(x, 1.1, 6), [1.25, 5 / 3, 2.5, 5]),
        (lambda t, x: 1.0 * (np.clip(x, -1.2, 1.2) % 2 < 0.5), [0, 0.5]),
    ],
)
def test_every_threshold_of_a_staircase_is_found(drift, offsets):
    np.testing.assert_allclose([plane.offset for plane in Model(drift, 1).surfaces], offsets, atol=1e-9)


def test_the_transformation_takes_a_staircase_of_rings():
    model = Model(lambda t, x: [min(np.floor(np.linalg.norm(x)), 2), 0], 1, dim=2)
    assert model.surfaces == [Sphere([0, 0], 1), Sphere([0, 0], 2)]
    ours, eulers = (
        simulate(model, 0.7, 1, steps=2048, paths=256, seed=1, scheme=s) for s in (Transformed(), emsde.Euler())
    )
    assert l2(ours.final, eulers.final) < 0.05


@pytest.mark.parametrize(
    ("drift", "words"),
    [
        (lambda t, x: np.floor(x[0]) + 0 * x, "too many"),
        (lambda t, x: np.floor(x[0] / 1e6) + 0 * x, "too many thresholds"),
        (lambda t, x: np.sign(x - t), "moves with time"),
        (lambda t, x: [1.0 * (x[0] > np.floor(x[1])), 0], "too many"),
        (lambda t, x: [np.floor(2 * (np.clip(x[0], 0.1, 1.9) % 1)), 0], "unrecognised"),
    ],
)
def test_a_discontinuity_that_is_left_out_gets_a_warning(drift, words):
    with pytest.warns(UserWarning, match=f"leaves out.*{words}"):
        surfaces = Model(drift, 1, dim=2).surfaces
    assert bool(surfaces) == (words != "moves with time")
