"""A pytest plugin for Wine 8, where SciPy crashes and process pools hang. A call of either skips its test."""

import concurrent.futures
import sys
from types import ModuleType

import pytest


class Absent(ModuleType):
    __path__ = ()

    def __getattr__(self, name: str) -> "Absent":
        if name.startswith("_"):
            raise AttributeError(name)
        return Absent(f"{self.__name__}.{name}")

    def __call__(self, *args: object, **kwargs: object) -> None:
        pytest.skip(f"needs {self.__name__}", allow_module_level=True)


PARTS = "special", "stats", "interpolate", "integrate", "linalg", "optimize", "sparse", "sparse.linalg"
for name in ("scipy", *[f"scipy.{part}" for part in PARTS]):
    sys.modules[name] = Absent(name)
concurrent.futures.ProcessPoolExecutor = Absent("a process pool")
