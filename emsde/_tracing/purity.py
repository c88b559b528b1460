"""Notices when a call draws random numbers, or changes outside state that it also reads."""

import importlib
import inspect
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from types import FrameType, ModuleType

import numpy as np

from emsde._tracing.outside import references

UNREPEATABLE = "gives different results for the same arguments, so it draws random numbers or keeps state"

# Only this many entries of an array, a list or a dict are watched for changes.
_SAMPLE = 64
# Code that has one of these names may make a generator of its own, which no comparison of states can see.
_MAKES_GENERATORS = {
    *("default_rng", "RandomState", "Generator", "SeedSequence"),
    *("Random", "SystemRandom", "urandom", "secrets"),
}


class Impure(ValueError):
    def __init__(self, role: str, habit: str) -> None:
        super().__init__(
            f"{role} {habit}, but must depend only on its arguments: tracing would freeze one call's values. "
            "Put noise in the diffusion, memory in a further coordinate and per-path draws in params, and let an "
            "event's map draw from an argument `rng`; "
            "or pass emsde.BlackBox(function, batched=False) to have it called for every path and step."
        )


class Purity:
    """Records the outside values and random generators that a function names, to see whether calls change them."""

    def __init__(self, function: object, role: str, settings: Mapping[str, object]) -> None:
        self._role, self._references = role, references(function, settings)
        self._names = {name for reference in self._references for name in reference.reads}
        values = [reference.read() for reference in self._references]
        self._names |= {getattr(value, "__name__", "") for value in values if callable(value)}
        self._generators = self._find_generators()
        self._draws, self._state = self._generator_states(), self._kept_state()

    @property
    def may_draw(self) -> bool:
        return bool(self._generators) or not _MAKES_GENERATORS.isdisjoint(self._names)

    def require_no_state(self) -> None:
        """Raises if a recorded value has changed. A new entry is taken for a cache being filled, and is allowed."""
        now = self._kept_state()
        for name, before in self._state.items():
            if now.get(name, before) != before:
                raise Impure(self._role, f"keeps state in `{name}`")

    @contextmanager
    def no_draws(self) -> Iterator[None]:
        asked_for_entropy = []

        def notice(frame: FrameType, event: str, called: object) -> None:
            is_unseeded = frame.f_code.co_qualname == "Random.seed" and event == "call" and frame.f_locals["a"] is None
            if is_unseeded or (event == "c_call" and called is os.urandom):
                asked_for_entropy.append(True)

        # A profiler that is already running could not be put back afterwards.
        is_watching = not _MAKES_GENERATORS.isdisjoint(self._names) and sys.getprofile() is None
        if is_watching:
            # The first import seeds NumPy's shared generator, which must not count as the function's doing.
            importlib.import_module("numpy.random")
            sys.setprofile(notice)
        try:
            yield
        finally:
            if is_watching:
                sys.setprofile(None)
            if asked_for_entropy:
                raise Impure(self._role, "draws random numbers from a generator that it makes itself")
            for name, now in self._generator_states().items():
                if now != self._draws[name]:
                    raise Impure(self._role, f"draws random numbers from `{name}`")

    def _find_generators(self) -> dict[str, object]:
        """The shared generators count only if the code names them, since another thread may be drawing from them."""
        found, names = {}, set(self._names)
        for reference in self._references:
            value = reference.read()
            found[reference.name] = value.__self__ if inspect.isroutine(value) and hasattr(value, "__self__") else value
            if isinstance(value, ModuleType) and value.__name__ in ("random", "numpy.random"):
                names.add("random")
        if "random" in names and "random" in sys.modules:
            found["the random module"] = sys.modules["random"]._inst
        if names & {"random", "rvs"}:
            found["np.random"] = np.random.mtrand._rand
        return {name: value for name, value in found.items() if _generator_state(value) is not None}

    def _generator_states(self) -> dict[str, object]:
        return {name: _generator_state(generator) for name, generator in self._generators.items()}

    def _kept_state(self) -> dict[str, object]:
        used = [reference for reference in self._references if reference.is_used]
        return {part: now for name, read, reads, _ in used for part, now in _plain_parts(name, read(), reads)}


def _generator_state(value: object) -> object:
    random, numpy_random = sys.modules.get("random"), sys.modules.get("numpy.random")
    if random and isinstance(value, random.SystemRandom):
        return object()
    if random and isinstance(value, random.Random):
        return hash(value.getstate()[1])
    if numpy_random and isinstance(value, numpy_random.Generator):
        return repr(value.bit_generator.state)
    if numpy_random and isinstance(value, numpy_random.RandomState):
        _, keys, *position = value.get_state()
        return keys.tobytes(), position
    return None


def _plain_parts(name: str, value: object, reads: Mapping[str, bool]) -> Iterator[tuple[str, object]]:
    """Named snapshots of the plain numbers and strings in a value. Objects, such as symbols, are left out."""
    if isinstance(value, int | float | str | np.number | np.bool_):
        yield name, repr(value)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield name, value.flat[:_SAMPLE].tobytes()
    elif isinstance(value, list | dict):
        if isinstance(value, list):
            yield f"len({name})", len(value)
        for key, entry in islice(value.items() if isinstance(value, dict) else enumerate(value), _SAMPLE):
            if isinstance(entry, int | float | str) and reads.get(str(key), True):
                yield f"{name}[{key!r}]", repr(entry)
