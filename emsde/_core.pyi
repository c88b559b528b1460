from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from emsde._types import Array

_Floats = NDArray[np.float64]
_Integers = NDArray[np.int64]

INSTRUCTION_SET: str
OPCODES: dict[str, int]
SCALAR_ROOM: int
MAX_STEPS: int
SAVE_RESOLUTION_BITS: int
REPLICATES: int
NOISES: tuple[str, ...]
AES_VERSIONS: tuple[str, ...]
SECTIONS: tuple[str, ...]
CALL_STYLES: tuple[str, ...]
CONTROL_ROWS: tuple[str, ...]
CONTROL_SCALARS: tuple[str, ...]
TUBE_FAULTS: tuple[int, int, int]
PHI_BOUNDS: tuple[float, float]
OUTCOMES: tuple[str, ...]
UNPACKERS: dict[str, Callable[..., object]]

def philox(key: int, node_pair: int, path: int) -> tuple[int, int]: ...
def ars(version: str, rounds: int, key: Sequence[int], counter: Sequence[int]) -> tuple[int, int]: ...
def cipher_words(
    name: str, key: int, paths: NDArray[np.uint64], nodes: NDArray[np.uint64]
) -> tuple[memoryview, memoryview]: ...
def sobol_point(dimension: int, index: int) -> int: ...
def too_many_events() -> MemoryError: ...
def stride_for(lanes: int) -> int: ...
def fail_running_callback() -> bool: ...
def resample(log_weights: _Floats, rows: _Floats, offsets: _Floats, copies: _Floats, summaries: _Floats) -> None: ...
def summarise(values: _Floats, summaries: _Floats, sums: _Floats) -> None: ...
def radii_of_curvature(operators: _Floats, radii: _Floats) -> None: ...

class Tape:
    def __init__(
        self,
        instructions: NDArray[np.int32],
        scalars: _Floats,
        rows: int,
        entries: Mapping[str, int],
        callbacks: Sequence[object],
    ) -> None: ...
    def __len__(self) -> int: ...
    @property
    def rows(self) -> int: ...
    @property
    def calls_python(self) -> bool: ...
    @property
    def calls_compiled(self) -> bool: ...
    @property
    def packs(self) -> bool: ...

class MachineCode:
    def __init__(self, addresses: Mapping[str, int], rows: int, stride: int, owner: object) -> None: ...
    @property
    def owner(self) -> object: ...

class Function:
    def __init__(self, tape: Tape, inputs: int, outputs: int) -> None: ...
    def __call__(self, points: _Floats, results: _Floats) -> None: ...
    def on_pairs(self, points: _Floats, scalars: _Floats, results: _Floats) -> None: ...
    @property
    def tape(self) -> Tape: ...

class Locator:
    def __init__(
        self, kind: str, dim: int, reach: float, vector: Sequence[float], offset: float, axis: int, f: Function | None
    ) -> None: ...
    def __call__(
        self, points: _Floats, feet: _Floats, distances: _Floats, normals: _Floats, found: _Integers
    ) -> None: ...

class TubeMap:
    def __init__(self, dim: int, width: float, locators: tuple[Locator, ...], alphas: tuple[Function, ...]) -> None: ...
    def __call__(self, backwards: bool, points: _Floats, out: _Floats, faults: _Integers) -> None: ...

class Stepper:
    def __init__(
        self,
        tape: Tape,
        dim: int,
        carried: int,
        varying: int,
        shared: int,
        columns: int,
        components: Sequence[int],
        lanes: int,
        stops: bool,
        observed: Sequence[int] = (),
    ) -> None: ...
    @property
    def tape(self) -> Tape: ...
    def run(
        self,
        *,
        start: float,
        end: float,
        steps: int,
        halvings: int,
        seed: int,
        first_path: int,
        mirrored: bool,
        x0: _Floats,
        shared: _Floats,
        varying: _Floats,
        increments: _Floats | None,
        positions: _Floats,
        state: _Floats,
        saved: _Floats,
        stop_index: _Integers,
        stop_time: _Floats,
        steps_taken: _Integers,
        last_finite: _Floats | None = None,
        on_progress: Callable[[float], None] | None = None,
        machine_code: MachineCode | None = None,
        noise: str = "philox",
        is_shuffled: bool = False,
        swaps_halves: bool = False,
        most_records: int = 0,
        steps_before: int = 0,
        steps_after: int = 0,
        resumes: bool = False,
        observed_at: _Floats | None = None,
    ) -> bytearray: ...

def fill_part_of_step(
    start: float,
    end: float,
    steps: int,
    seed: int,
    first_path: int,
    mirrored: bool,
    position: float,
    increments: Array,
    kind: str,
    is_shuffled: bool,
) -> None: ...
def fill_increments(
    start: float,
    end: float,
    steps: int,
    seed: int,
    first_path: int,
    mirrored: bool,
    first_step: int,
    out: Array,
    kind: str,
    is_shuffled: bool,
) -> None: ...
