"""The typed instructions define the result to the last bit, and stages compose."""

import operator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_mean

import emsde
from emsde import _core
from emsde._graph.calculus import derivative, gradient
from emsde._graph.functions import hold, maximum, minimum, select, sqrt
from emsde._graph.nodes import ONE, constant, state, variables
from emsde._problem.jobs import path_job, path_stages
from emsde._problem.options import Options
from emsde._problem.reading import read_problem
from emsde._program.lowering import lower
from emsde._program.procedure import Procedure, Stream
from emsde._schemes.traits import NEUTRAL
from emsde._stages.stage import Slot, Stage, traits_of
from emsde._tape.function import Function


def fused(a, b, c):
    return a * b + c if _core.INSTRUCTION_SET == "baseline" else float(Fraction(a) * Fraction(b) + Fraction(c))


COMPARISONS = {"less": operator.lt, "less_equal": operator.le, "greater": operator.gt, "greater_equal": operator.ge}
MEANINGS = {
    **COMPARISONS,
    **{f"add_{name}": lambda a, b, c, test=test: a + test(b, c) for name, test in COMPARISONS.items()},
    **{f"select_{name}": lambda a, b, c, d, test=test: c if test(a, b) else d for name, test in COMPARISONS.items()},
    "copy": lambda a: a,
    "add": operator.add,
    "subtract": operator.sub,
    "subtract_from": lambda a, b: b - a,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "divide_into": lambda a, b: b / a,
    "add_product": lambda a, b, c: fused(b, c, a),
    "subtract_product": lambda a, b, c: fused(-b, c, a),
    "multiply_add": fused,
    "add_rounded_product": lambda a, b, c: a + b * c,
    "negative": operator.neg,
    "absolute": abs,
    "square": lambda a: a * a,
    "sqrt": np.sqrt,
    "minimum": min,
    "maximum": max,
    "select": lambda a, b, c: b if a else c,
}


def by_definition(program, inputs):
    """A second back end, for one lane of a program with no control flow. It returns the rows after the inputs."""
    memory = {(False, 1 + k): value for k, value in enumerate(inputs)}
    memory |= {(True, place): value for place, value in enumerate(program.scalars)}

    def address(value):
        return value if value.is_temporary else (value.is_scalar, value.place)

    for section in ("setup", "load", "step"):
        for block in program.sections[section]:
            for op, result, operands in block.instructions:
                memory[address(result)] = float(MEANINGS[op](*[memory[address(value)] for value in operands]))
    return [memory[False, row] for row in range(1 + len(inputs), program.rows)]


FORMULAS = [
    lambda a, b, c: a * b + c,
    lambda a, b, c: a - b * c,
    lambda a, b, c: a * a + b * c,
    lambda a, b, c: a / (1 + abs(b)),
    lambda a, b, c: (a - b) / 0.3,
    lambda a, b, c: select(a * b + 0.1 < c, a, b),
    lambda a, b, c: c + (a <= b),
    lambda a, b, c: sqrt(a * a + b * b + 0.1),
    lambda a, b, c: maximum(a, minimum(b, -c)),
]


@settings(max_examples=150)
@given(st.lists(st.tuples(st.sampled_from(FORMULAS), *[st.integers(-4, -1)] * 3), min_size=3, max_size=8))
def test_the_instructions_fix_every_bit_of_the_tapes_result(lines):
    x, outputs = state(3), variables("output", 3)
    known = [constant(0.7), *x]
    for formula, *operands in lines:
        known.append(formula(*[known[k] for k in operands]))
    code = Procedure()
    code.assign(outputs, known[-3:])
    program, points = lower({"step": code}, [*x, *outputs]), np.random.default_rng(0).uniform(-1, 1, (10, 3))
    assert Function(x, known[-3:])(points).tolist() == [by_definition(program, point) for point in points]


def test_an_assignment_reads_all_values_before_it_writes_any():
    x, code = state(3), Procedure()
    a, b, c = code.declare(x)
    code.assign([a, b, c], [b, a + c, a])
    assert Function(x, [a, b, c], code)(np.array([[1.0, 2, 4]])).tolist() == [[2, 5, 1]]


def test_a_derivative_through_a_procedures_variable_is_an_error():
    (x,), code = state(1), Procedure()
    (square,) = code.let([x * x])
    with pytest.raises(TypeError, match="procedure's variable"):
        gradient(square * x, [x])
    # It is enough to say how the variable moves, to hold it, or to use it only in a condition.
    slopes = [
        *derivative([square * x], {x: ONE, square: 2 * x}),
        *gradient(hold(square) * x, [x]),
        *gradient(select(square > 1, 5 * x, x), [x]),
    ]
    assert Function([x], slopes, code)(np.array([[3.0]])).tolist() == [[27, 9, 5]]


@dataclass(frozen=True)
class Highest(Stage):
    """The stage that docs/architecture.md shows."""

    slot = Slot("highest", 1)

    def traits(self, equation):
        return replace(NEUTRAL, order=0.5, allows_weights=False)

    def slots(self, equation):
        return [self.slot]

    def begin(self, step):
        step.code.assign(self.slot.variables, [step.x[0]])

    def after(self, step):
        (highest,) = self.slot.variables
        step.code.assign([highest], [maximum(highest, step.x[0])])


@dataclass(frozen=True)
class SumOfDraws(Stage):
    stream: Stream

    def slots(self, equation):
        return [Slot("sum", 1)]

    def streams(self, equation):
        return [self.stream]

    def after(self, step):
        (so_far,) = Slot("sum", 1).variables
        step.code.assign([so_far], [so_far + step.code.draw(self.stream)])


@pytest.mark.parametrize("stop", [None, lambda t, x: x <= -1.5])
def test_new_stages_are_read_by_slot_and_leave_the_paths_alone(stop):
    model, options = emsde.Model(0, 1), {"paths": 2000, "seed": 1, "stop": stop}
    stages = SumOfDraws(Stream("exponential", 99)), Highest()
    problem = read_problem(model, -1, 1, Options(seed=1, stop=stop), paths=2000)
    outcome = path_job(problem, 16, path_stages(problem, stages)).run()
    run = emsde.simulate(model, -1, 1, steps=16, save_at="steps", **options)
    np.testing.assert_array_equal(outcome.slot("x"), run.final)
    np.testing.assert_array_equal(outcome.slot("highest"), run.x.max(axis=1))
    assert_mean(outcome.slot("sum")[:, 0] - run.steps_taken, 0)


def test_stages_may_not_share_a_stream_or_a_slot():
    problem = read_problem(emsde.Model(0, 1), 0, 1, Options(stop=lambda t, x: x > 1), paths=1)
    with pytest.raises(ValueError, match="declare the stream 0"):
        path_job(problem, 1, path_stages(problem, (SumOfDraws(Stream("normal", 0)),)))
    with pytest.raises(ValueError, match="declare the slot 'highest'"):
        path_job(problem, 1, path_stages(problem, (Highest(), Highest())))


def test_traits_combine_and_a_stage_that_declares_none_is_taken_at_its_worst():
    problem = read_problem(emsde.Model(0, 1), 0, 1, Options(scheme=emsde.Bridged()), paths=1)
    alone, declared, undeclared = (
        traits_of(path_stages(problem, added), problem.equation)
        for added in [(), (Highest(),), (SumOfDraws(Stream("normal", 99)),)]
    )
    assert alone.order > 1 and alone.allows_weights and not alone.discontinuities
    assert declared.order == 0.5 and declared.allows_twins and not (declared.allows_weights or declared.discontinuities)
    assert undeclared.order == 0 and undeclared.discontinuities
    assert not any(value for name, value in vars(undeclared).items() if name.startswith("allows"))
