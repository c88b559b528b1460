"""Short forms of values for errors and warnings, and warnings that point at the user's own line."""

import contextlib
import os
import reprlib
import sys
import warnings
from types import FrameType

from emsde._types import Array

PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


def brief(value: object) -> str:
    """The value's repr, cut to a length that suits a message."""
    return reprlib.repr(value)


def show(point: Array) -> str:
    """A point's coordinates to six digits. Adding 0 turns -0 into 0."""
    return "(" + ", ".join(f"{value + 0:.6g}" for value in point) + ")"


def warn(*messages: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warns from the innermost caller that is outside emsde."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith((PACKAGE_FOLDER, contextlib.__file__)):
        frame = frame.f_back
        depth += 1
    for message in messages:
        warnings.warn(message, category, stacklevel=depth)
