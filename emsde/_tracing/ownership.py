"""Tells the user's code from a library's. A model may be installed too, so a file's place does not settle that.

Tracing looks into any code but that of the libraries named here, since a trace is verified afterwards. Whatever cannot
be verified, such as refusing a function for its state, keeps to the user's *home*: the code that is not installed, and
the package of the function that the user passed.
"""

import os
import re
import sys
from collections.abc import Callable
from functools import lru_cache, partial
from types import FunctionType, MethodType, ModuleType, SimpleNamespace

import numpy as np

from emsde._messages import PACKAGE_FOLDER

# Says of a file whether its code counts as the user's.
Owns = Callable[[str], bool]

_STANDARD = "the standard library"
_LIBRARIES = {
    *(_STANDARD, "emsde", "numpy", "scipy", "pandas", "xarray", "numba", "llvmlite", "cffi", "dask", "distributed"),
    *("sympy", "mpmath", "jax", "jaxlib", "torch", "matplotlib", "tqdm"),
}
# The second form is for `pip install --target`, whose folder may have any name.
_INSTALLED = re.compile(
    rf"(?:.*(?:site|dist)-packages|{re.escape(os.path.dirname(os.path.dirname(np.__file__)))})[\\/]([^\\/.]+)"
)


@lru_cache(maxsize=1024)
def _package_of(file: str) -> str | None:
    """The installed package that holds the file, if any does."""
    if file.startswith(PACKAGE_FOLDER):
        return "emsde"
    if installed := _INSTALLED.match(file):
        return installed[1]
    # The files of a zipped standard library have relative names.
    is_zipped = not os.path.isfile(os.__file__) and re.split(r"[\\/.]", file)[0] in sys.stdlib_module_names
    return _STANDARD if is_zipped or file.startswith((os.path.dirname(os.__file__) + os.sep, "<frozen")) else None


def is_outside_libraries(file: str) -> bool:
    return _package_of(file) not in _LIBRARIES


def home_of(*given: object) -> Owns:
    """The home of the functions and objects that the user passed."""
    packages = {_package_of(file) for value in given for file in _files_of(value)} - _LIBRARIES
    return partial(_is_in, {None, *packages})


def _is_in(packages: set[str | None], file: str) -> bool:
    return _package_of(file) in packages


def _files_of(value: object) -> list[str]:
    if isinstance(value, partial):
        return _files_of(value.func)
    if isinstance(value, MethodType):
        return _files_of(value.__func__) + _files_of(value.__self__)
    if isinstance(value, FunctionType):
        return [value.__code__.co_filename, *_files_of(getattr(value, "__wrapped__", None))]
    return [file] if callable(value) and (file := _file_of_module(value)) else []


def _module_of(value: object) -> ModuleType | None:
    kind = value if isinstance(value, type) else type(value)
    return value if isinstance(value, ModuleType) else sys.modules.get(kind.__module__)


def _file_of_module(value: object) -> str | None:
    module = _module_of(value)
    # A package with no __init__.py has only its folders.
    return getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), None)


def is_own(value: object, owns: Owns) -> bool:
    """Whether the value is a module or a class of the user's, an instance of one, or a plain namespace."""
    if isinstance(value, SimpleNamespace) or type(value).__name__ == "Namespace":
        return True
    if file := _file_of_module(value):
        return owns(file)
    module = _module_of(value)
    return module is None or getattr(module, "__spec__", None) is None or module.__name__ == "__main__"
