"""Imports point one way."""

import re
from pathlib import Path

import pytest

import emsde

LAYERS = [
    "_version",
    "_core",
    "_validation",
    "_graph",
    "_tape",
    "_tracing",
    "_geometry",
    "_model",
    "_schemes",
    "_run",
    "_estimators",
]
LAYERS += ["_embedding", "_info", "examples", "_cli", "__main__", "__init__"]


@pytest.mark.once
def test_each_layer_imports_only_those_before_it():
    package = Path(emsde.__file__).parent
    for file in package.rglob("*.py"):
        layer = file.relative_to(package).parts[0].removesuffix(".py")
        for imported in re.findall(r"^\s*from emsde(?:\.| import )(\w+)", file.read_text(), re.MULTILINE):
            assert LAYERS.index(imported) <= LAYERS.index(layer), file
