"""Sends a user's function to other processes. Plain pickle takes only functions that can be imported by name."""

import importlib
import pickle
from contextlib import suppress
from typing import NamedTuple


class _ByValue(NamedTuple):
    """A function as cloudpickle's bytes. Unpickling gives the function itself."""

    pickled: bytes

    def __reduce__(self) -> tuple[object, ...]:
        return pickle.loads, (self.pickled,)


def for_workers(function: object, role: str) -> object:
    """The function itself if pickle can take it, and otherwise a stand-in that carries its code."""
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        pickle.dumps(function)
        return function
    try:
        return _ByValue(importlib.import_module("cloudpickle").dumps(function))
    except (ImportError, pickle.PicklingError, TypeError) as error:
        raise pickle.PicklingError(
            f"{role} is a black box that cannot be sent to another process ({error}). Define it with `def` at the top "
            "level of a module, or run `pip install cloudpickle` for a lambda or a closure, or use threads"
        ) from error
