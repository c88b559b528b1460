"""The vector functions against NumPy, random expressions against a plain loop, and the core's own checks."""

import math

import numpy as np
import pytest
from expressions import SPECIAL, coefficients, programs
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import euler

import emsde
from emsde import _core
from emsde._graph.calculus import gradient
from emsde._graph.functions import select
from emsde._graph.intervals import enclose, interval
from emsde._graph.nodes import apply, state
from emsde._graph.operations import OPERATIONS
from emsde._program.procedure import Procedure
from emsde._tape.function import Function

pytestmark = pytest.mark.usefixtures("reseeded")
RANDOM = np.random.default_rng(0)
WIDE = np.r_[
    RANDOM.standard_normal(40_000) * 10 ** RANDOM.uniform(-3, 3, 40_000),
    RANDOM.standard_normal(10_000) * 10 ** RANDOM.uniform(-300, 300, 10_000),
    1 + RANDOM.standard_normal(5000) * 1e-4,
    RANDOM.integers(1, 600_000, 5000) * (np.pi / 2),
    SPECIAL,
]


def evaluate(op, *columns):
    x = state(len(columns))
    return Function(x, [apply(op, *x)])(np.column_stack(columns))[:, 0]


def assert_within_ulps(ours, theirs, ulps):
    exceptional = ~np.isfinite(theirs)
    np.testing.assert_array_equal(ours[exceptional], theirs[exceptional])
    spacing = np.spacing(np.minimum(np.abs(theirs[~exceptional]), 1e308))
    assert (np.abs(ours[~exceptional] - theirs[~exceptional]) / spacing).max() <= ulps


UNARY = [
    "exp",
    "log",
    "sin",
    "cos",
    "tanh",
    "sqrt",
    "floor",
    "tan",
    "arcsin",
    "arccos",
    "arctan",
    "sinh",
    "cosh",
    "arcsinh",
    "expm1",
    "log1p",
    "log2",
    "log10",
    "cbrt",
]


@pytest.mark.parametrize("op", UNARY)
def test_functions_match_numpy(op):
    with np.errstate(all="ignore"):
        assert_within_ulps(evaluate(op, WIDE), getattr(np, op)(WIDE), 4)


def test_erfc_matches_the_c_library_far_into_its_tail():
    points = np.r_[WIDE, RANDOM.uniform(-6, 28, 20_000)]
    assert_within_ulps(evaluate("erfc", points), np.array(list(map(math.erfc, points))), 8)


@pytest.mark.parametrize(
    "op", ["power", "divide", "minimum", "maximum", "fmod", "arctan2", "less", "less_equal", "equal"]
)
def test_functions_of_two_match_numpy(op):
    bases = np.abs(WIDE[:55_000])
    a = np.r_[WIDE, bases, SPECIAL.repeat(len(SPECIAL))]
    b = np.r_[
        RANDOM.permutation(WIDE), RANDOM.uniform(-700, 700, len(bases)) / np.log(bases), np.tile(SPECIAL, len(SPECIAL))
    ]
    with np.errstate(all="ignore"):
        assert_within_ulps(evaluate(op, a, b), getattr(np, op)(a, b).astype(float), 4)


@pytest.mark.parametrize("op", ["exp", "log", "sin", "tanh", "erfc"])
def test_a_lane_does_not_depend_on_its_neighbours(op):
    points = RANDOM.permutation(np.r_[WIDE[:90], SPECIAL])
    alone = np.concatenate([evaluate(op, [point]) for point in points])
    np.testing.assert_array_equal(evaluate(op, points), alone)


@pytest.mark.parametrize(
    "op", [op for op, operation in OPERATIONS.items() if operation.slopes] + ["minimum", "maximum"]
)
def test_derivatives_against_finite_differences(op):
    x = state(getattr(OPERATIONS[op].evaluate, "nin", 1))
    points, function = RANDOM.uniform(0.2, 0.9, (20, len(x))), Function(x, [apply(op, *x)])
    differences = [(function(points + 1e-6 * e) - function(points - 1e-6 * e))[:, 0] / 2e-6 for e in np.eye(len(x))]
    np.testing.assert_allclose(Function(x, gradient(apply(op, *x), x))(points).T, differences, rtol=1e-6, atol=1e-9)


@settings(max_examples=80)
@given(programs(), st.sampled_from([1, 5, 12]))
def test_random_expressions_against_a_plain_loop(lines, paths):
    drift, diffusion = coefficients(lines)
    dw, x0 = np.random.default_rng(1).standard_normal((paths, 5, 2)) / 3, [0.31, -0.83, 0.57]
    model = emsde.Model(drift, diffusion, dim=3, params={"k": 0.7})
    run = emsde.simulate(model, x0, (0.23, 1), steps=5, paths=paths, increments=dw, save_at="steps")
    np.testing.assert_allclose(run.x, euler(drift, diffusion, x0, (0.23, 1), dw), atol=1e-11)


def test_ties_fall_as_in_numpy():
    model = emsde.Model(lambda t, x: [np.sign(0.1 * x[0] - 0.1 * x[1]), np.sqrt(x[0] * x[0] - x[1] * x[1])], 0, dim=2)
    np.testing.assert_array_equal(emsde.simulate(model, 0.3, 1, steps=1).final, [[0.3, 0.3]])


def test_constants_fold_terms_are_shared_and_rows_are_reused():
    (x,) = state(1)
    assert apply("exp", x * (2 - apply("cos", 0))) is apply("exp", x + 0)
    chain = x
    for k in range(300):
        chain = apply("sin", chain) + k * chain
    tape = Function([x], [chain]).compiled.tape
    assert tape.rows < 8
    assert len(tape) < 3.1 * 300


@pytest.mark.parametrize("rarely", [False, True])
def test_conditions_and_loops_act_lane_by_lane(rarely):
    (n,), code = state(1), Procedure()
    value, count, running = code.declare([n, 0, 1])
    with code.when(n > 170, rarely), code.loop(running, 1000):
        following = select(apply("fmod", value, 2) > 0, 3 * value + 1, value / 2)
        code.assign([value, count, running], [following, count + 1, following > 1])

    def collatz(n):
        return 0 if n == 1 else 1 + collatz(3 * n + 1 if n % 2 else n // 2)

    starts = RANDOM.permutation(200) + 2
    counts = Function([n], [count], code)(starts[:, None])[:, 0]
    assert counts.tolist() == [collatz(start) if start > 170 else 0 for start in starts]


def tape(*instructions, rows=4, entry=0):
    table = [[_core.OPCODES.get(name, 999), *operands, 0, 0, 0][:4] for name, *operands in instructions]
    return _core.Tape(np.array(table, np.int32), np.zeros(48), rows, {"step": entry}, [])


@pytest.mark.parametrize(
    "instructions",
    [
        [("on_rows",), ("load", 4), ("end",)],
        [("on_rows",), ("store", -1), ("end",)],
        [("on_rows",), ("load_scalar", 48), ("end",)],
        [("on_scalars",), ("store", 47), ("end",)],
        [("on_rows",), ("unknown",), ("end",)],
        [("on_rows",), ("exp", 9999), ("end",)],
        [("on_rows",), ("load", 0)],
        [("end",), ("load", 0), ("end",)],
        [("skip_if_none", 0, 0), ("end",)],
        [("skip_if_none", 0, 2), ("on_rows",), ("load", 0), ("end",)],
        [("call", 0, 0, 0), ("end",)],
        [("on_rows",), ("take", 40, 9), ("end",)],
    ],
)
def test_the_core_refuses_a_bad_tape(instructions):
    with pytest.raises(ValueError, match="the core was handed"):
        tape(*instructions)


def test_the_core_refuses_wrong_buffers():
    function = _core.Function(tape(("on_rows",), ("load", 1), ("store", 2), ("end",)), 1, 1)
    for points, results in [((3, 2), (3, 1)), ((3, 1), (2, 1))]:
        with pytest.raises(ValueError, match="the core was handed"):
            function(np.zeros(points), np.zeros(results))
    with pytest.raises(ValueError, match="too few rows"):
        _core.Stepper(function.tape, 1, 1, 0, 0, 1, (0,), 64, False)
    stepper = _core.Stepper(tape(("end",), rows=20), 1, 1, 0, 0, 1, (0,), 64, False)
    good = {
        "start": 0,
        "end": 1,
        "steps": 2,
        "halvings": 0,
        "seed": 0,
        "first_path": 0,
        "mirrored": False,
        "x0": np.ones((1, 1)),
        "shared": np.zeros(0),
        "varying": np.zeros((3, 0)),
        "increments": None,
        "positions": np.zeros(1),
        "state": np.zeros((3, 1)),
        "saved": np.zeros((3, 1, 1)),
        "stop_index": np.zeros(3, np.int64),
        "stop_time": np.zeros(3),
        "steps_taken": np.zeros(3, np.int64),
    }
    stepper.run(**good)
    assert (good["saved"] == 1).all()
    wrong = {
        name: np.zeros((2, *value.shape[1:]), value.dtype)
        for name, value in good.items()
        if isinstance(value, np.ndarray)
    }
    for name, value in (wrong | {"steps": 0, "halvings": 60, "end": np.nan, "increments": np.zeros((3, 1, 1))}).items():
        with pytest.raises(ValueError, match="the core was handed"):
            stepper.run(**good | {name: value})


@pytest.mark.once
@pytest.mark.parametrize("op", [op for op in OPERATIONS if op not in ("search", "take", "hold")])
def test_intervals_enclose_the_values(op):
    x = state({"select": 3}.get(op) or getattr(OPERATIONS[op].evaluate, "nin", 1))
    ends = np.sort(RANDOM.choice([-40, -3, -1, -0.4, 0, 0, 0.3, 1, 2, 3, 7], (len(x), 400, 2)))
    if op.startswith("logical"):
        ends = np.sort(RANDOM.integers(2, size=ends.shape))
    (bounds,) = enclose([apply(op, *x)], {name: interval(*pair.T) for name, pair in zip(x, ends, strict=True)})
    # Infinite bounds would enclose anything.
    assert np.isfinite(bounds.size).any()
    fractions = [0, 1] if op.startswith("logical") else np.linspace(0, 1, 21)
    for _ in range(30):
        points = ends[..., 0] + RANDOM.choice(fractions, ends.shape[:2]) * (ends[..., 1] - ends[..., 0])
        values = evaluate(op, *np.clip(points, ends[..., 0], ends[..., 1]))
        slack = 1e-12 * (1 + np.abs(np.nan_to_num(values)))
        assert not ((values < bounds.low - slack) | (values > bounds.high + slack)).any()
        assert op in ("fmod", "divide") or not (np.isnan(values) & np.isfinite(bounds.size)).any()
