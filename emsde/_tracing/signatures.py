"""Finds the parameters that a function takes, and notices arguments that are in another library's order."""

import inspect
import sys
from collections.abc import Callable, Collection

import numpy as np

from emsde._messages import brief, warn

_TIMES = {"t", "time", "t_", "_t", "tt", "t0", "tau", "now"}
_STATES = {"x", "y", "z", "u", "v", "state", "X", "Y", "Z", "U", "V", "S", "ST", "S_T", "price", "spot", "xs", "ys"}
_FIX = "write `lambda t, x, ...: ...`, with any parameters after those two"


def signature_of(function: Callable[..., object]) -> inspect.Signature:
    if sys.version_info >= (3, 14):
        import annotationlib

        # Annotations are evaluated lazily there, and may name what exists only for a type checker.
        return inspect.signature(function, annotation_format=annotationlib.Format.STRING)
    return inspect.signature(function)


def wanted_parameters(function: Callable[..., object], role: str, known: Collection[str]) -> list[str]:
    try:
        if isinstance(function, np.ufunc):
            raise TypeError
        signature = signature_of(function)
        bound = list(signature.bind_partial("t", "x").arguments)
    except ValueError:
        # Compiled code may not say what it takes.
        return []
    except TypeError:
        raise TypeError(
            f"{role} must take the time and the state, as in `lambda t, x: ...`, but is {brief(function)}"
        ) from None
    takes = f"{role} takes ({', '.join(signature.parameters)})"
    further = [argument for argument in signature.parameters.values() if argument.name not in bound]
    required = [a.name for a in further if a.default is a.empty and a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    missing = [name for name in required if name not in known]
    if bound[1:] == ["t"] or {"t", "time"}.intersection(missing):
        raise TypeError(f"{takes}, but the time comes first and the state second; {_FIX}")
    if missing:
        raise ValueError(
            f"{role} takes the argument {missing[0]!r}, which is not among the parameters {sorted(known)}; "
            f"add it, as in params={{{missing[0]!r}: 1.0}}"
        )
    if len(bound) == 2 and _looks_misordered(bound[0], bound[1], further, known):
        warn(f"{takes}, but gets the time as {bound[0]} and the state as {bound[1]}; {_FIX}", category=UserWarning)
    if any(argument.kind is argument.VAR_KEYWORD for argument in further):
        return sorted(name for name in known if name not in bound)
    return [argument.name for argument in further if argument.name in known]


def _looks_misordered(first: str, second: str, further: list[inspect.Parameter], known: Collection[str]) -> bool:
    if first in _TIMES:
        return False
    has_time_later = second in _TIMES or any(argument.name == "t" for argument in further)
    lacks_time = first in _STATES and second not in ("x", "X", "state")
    return has_time_later or lacks_time or first in known or second in known
