"""Tells an exception that marks the edge of a function's domain from a bug, or from an obstacle to tracing."""

import dis
import re
from types import TracebackType

from emsde._interrupts import is_from_signal_handler
from emsde._messages import PACKAGE_FOLDER
from emsde._tracing.ownership import Owns, is_outside_libraries

# An error with this note is a bug wherever it happens.
BEYOND_THE_STATE = "x has the length dim"

# A function with no value somewhere leaves a variable unset, finds no entry, or computes with a helper's None.
_UNDEFINED = UnboundLocalError, KeyError, StopIteration, ZeroDivisionError, OverflowError
_WORDS_FOR_UNDEFINED = re.compile(r"\bNone|out of (range|bounds)|empty|math domain|expected a \w+ input")


def _places(error: Exception) -> list[TracebackType]:
    places, place = [], error.__traceback__
    while place:
        places.append(place)
        place = place.tb_next
    return places


def was_raised_on_purpose(error: Exception) -> bool:
    return any(dis.opname[one.tb_frame.f_code.co_code[one.tb_lasti]] == "RAISE_VARARGS" for one in _places(error)[-1:])


def _says_undefined(error: Exception) -> bool:
    if isinstance(error, IndexError | TypeError | ValueError) and BEYOND_THE_STATE not in getattr(
        error, "__notes__", ()
    ):
        return bool(_WORDS_FOR_UNDEFINED.search(str(error)))
    return isinstance(error, _UNDEFINED)


def is_guard(error: Exception, owns: Owns = is_outside_libraries) -> bool:
    """Whether the user's own code raised the error, by an `assert` or a `raise`, or by having no value there."""
    files = [place.tb_frame.f_code.co_filename for place in _places(error)]
    if _says_undefined(error):
        # Symbols and stand-ins raise these on behalf of the line that uses them.
        files = [file for file in files if not file.startswith(PACKAGE_FOLDER)]
    elif not was_raised_on_purpose(error):
        return False
    return bool(files) and owns(files[-1]) and not is_from_signal_handler(error)
