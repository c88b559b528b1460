"""Compiles a list of stages into a stepper: the tape, rows and lanes that the core's loops expect."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple, cast

from emsde import _core
from emsde._geometry.conditions import simplified
from emsde._graph.equation import Equation
from emsde._graph.functions import maximum
from emsde._graph.nodes import TIME, bounded_growth, most_nodes, parameter, state, variable, variables
from emsde._llvm.choice import Compilable, compilable
from emsde._model.arrays import ArrayDynamics
from emsde._model.dynamics import Dynamics, cached
from emsde._program.lowering import lower
from emsde._program.procedure import Procedure
from emsde._schemes.euler import FITTED_EULER
from emsde._stages.advance import Advance
from emsde._stages.array_quantity import quantity_in, reader_of
from emsde._stages.array_stepper import ArrayStepper, are_called_back
from emsde._stages.array_stop import GIVEN, ArrayStop, along_quantity
from emsde._stages.control import DENSITY, LENGTH, NEXT, START, control_variables
from emsde._stages.integrals import TracedIntegrals
from emsde._stages.observation import Observation
from emsde._stages.stage import FAULT, STATE, Slot, Stage, Step, parts_of, slots_of, write_hooks, write_save
from emsde._stages.stop import Stop
from emsde._tape.emission import emit_tape

_PYTHON_LANES = 8192
_FIRST_LOCAL_OF_START, _FIRST_LOCAL_OF_OBSERVATION = 2**40, 2**41


class Stepper(NamedTuple):
    """`slots` gives each slot's columns among the numbers that a path carries."""

    compiled: _core.Stepper | ArrayStepper
    slots: Mapping[str, slice]
    faults: Mapping[int, str]
    # This is None if the step is too long to compile.
    compilable: Compilable | None = None
    # How many numbers an observation holds.
    observed: int = 0

    @property
    def width(self) -> int:
        return max(columns.stop for columns in self.slots.values())


@cached
def stepper_for(
    dynamics: Dynamics, stages: tuple[Stage, ...], shared: tuple[str, ...], varying: tuple[str, ...], saves: bool
) -> Stepper:
    """`shared` and `varying` name the parameters. `saves` says whether some save lies between grid times."""
    if isinstance(dynamics, ArrayDynamics) and (stepper := _on_arrays(dynamics, stages, shared, varying, saves)):
        return stepper
    equation = dynamics.equation
    with bounded_growth(most_nodes(dynamics.dim)):
        return _compile(equation, stages, shared, varying, saves)


def _on_arrays(
    dynamics: ArrayDynamics, stages: tuple[Stage, ...], shared: tuple[str, ...], varying: tuple[str, ...], saves: bool
) -> Stepper | None:
    """None if some stage needs a tape."""
    integrals = [one for one in stages if isinstance(one, TracedIntegrals) and are_called_back(one.nodes)]
    stops = [one for one in stages if isinstance(one, Stop) and not saves]
    if stages != (Advance(FITTED_EULER), *stops, *integrals):
        return None
    array_stop = None
    for stop in stops:
        conditions = tuple(simplified(stop.conditions))
        x = state(dynamics.dim)
        quantity = quantity_in(conditions, x)
        if quantity is None or (read := reader_of(quantity, x, (*shared, *varying))) is None:
            return None
        line = _compile(*along_quantity(conditions, quantity), shared, (*GIVEN, *varying), saves=False)
        array_stop = ArrayStop(cast(_core.Stepper, line.compiled), read)
    slots = [Slot(STATE, dynamics.dim), *[slot for one in integrals for slot in one.sums]]
    integrands = [node for one in integrals for node in one.nodes]
    return Stepper(ArrayStepper(dynamics, integrands, array_stop, shared, varying), _columns_of(slots), {})


def _compile(
    equation: Equation, stages: tuple[Stage, ...], shared: tuple[str, ...], varying: tuple[str, ...], saves: bool
) -> Stepper:
    parts, dim, slots = parts_of(stages), len(equation.x), slots_of(stages, equation)
    _require_distinct("stream", [stream.number for part in parts for stream in part.streams(equation)])
    faults = {number: reason for part in parts for number, reason in part.faults().items()}
    if faults:
        slots.append(FAULT)
    _require_distinct("slot", [slot.name for slot in slots])

    dw = {j: variable("dw", j) for j in equation.columns}
    part_of_dw = {j: variable("part of dw", j) for j in equation.columns}
    observation = stages[-1] if isinstance(stages[-1], Observation) else None
    observed = observation.observed if observation else ()
    saved = variables("saved", max(dim, len(observed)))
    step = Step(stages, equation, Procedure(), TIME, LENGTH, NEXT, dw, FAULT.variables[0], equation.x)
    sections = _write_step(step)
    if saves and observation:
        sections["partial"] = code = Procedure(_FIRST_LOCAL_OF_OBSERVATION)
        code.assign(saved[: len(observed)], observation.within_step(step, code))
    elif saves:
        sections["partial"] = code = Procedure()
        # A save must not change the path, so any fault goes to a variable that nothing reads.
        whole = Step(stages, equation, code, TIME, LENGTH, NEXT, dw, code.scratch(), equation.x)
        code.assign(saved, write_save(whole, part_of_dw))
    is_adaptive = "choose" in sections

    rows, scalars = control_variables(is_adaptive)
    carried = [name for slot in slots for name in slot.variables]
    rows += [*carried, *map(parameter, varying), *dw.values(), *part_of_dw.values(), *saved]
    scalars += map(parameter, shared)
    fixed = [START, *map(parameter, shared), *map(parameter, varying)]
    if not is_adaptive:
        fixed.append(LENGTH)
    program = lower(sections, rows, scalars, fixed)
    tape = emit_tape(program)

    lanes, stops = _lanes(tape, len(dw), is_adaptive), any(stage.stops for stage in stages)
    sizes = dim, len(carried), len(varying), len(shared), equation.noise_dim
    columns = {name: column for column, name in enumerate(carried)}
    compiled = _core.Stepper(tape, *sizes, tuple(dw), lanes, stops, [columns[name] for name in observed])
    return Stepper(compiled, _columns_of(slots), faults, compilable(program, tape, lanes), len(observed))


def _columns_of(slots: Sequence[Slot]) -> dict[str, slice]:
    ends = accumulate(slot.size for slot in slots)
    return {slot.name: slice(end - slot.size, end) for slot, end in zip(slots, ends, strict=True)}


def _require_distinct(kind: str, names: Sequence[Hashable]) -> None:
    repeated = [name for name, uses in Counter(names).items() if uses > 1]
    if repeated:
        raise ValueError(f"two stages declare the {kind} {repeated[0]!r}")


def _write_step(step: Step) -> dict[str, Procedure]:
    stages = step.stages
    # The two are differentiated together, so their local variables must differ.
    start = replace(step, code=Procedure(_FIRST_LOCAL_OF_START), shares={})
    for stage in stages:
        stage.begin(start)
    write_hooks(step)
    for stage in stages:
        stage.rewrite(start, step)
    sections = {"begin": start.code, "step": step.code}
    if densities := [density for part in parts_of(stages) if (density := part.density()) is not None]:
        sections["choose"] = Procedure()
        sections["choose"].assign([DENSITY], [maximum(*densities)])
    return sections


def _lanes(tape: _core.Tape, noises: int, is_adaptive: bool) -> int:
    """How many paths to step together. More lanes spread the cost of dispatch, as long as their rows stay in cache."""
    rows = tape.rows + 8 * noises
    if tape.calls_python:
        return max(64, min(_PYTHON_LANES, 2**22 // rows))
    if tape.packs and not is_adaptive and rows < 2048:
        # With this many, the few lanes that get packed still fill a block.
        return 512 if len(tape) > 600 else 256
    if rows < 64:
        return 256
    return 128 if rows < 256 else 64
