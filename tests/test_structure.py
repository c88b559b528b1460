"""Imports point one way, and the source keeps to the project's conventions."""

import ast
import re
from pathlib import Path

import pytest

import emsde

pytestmark = pytest.mark.once
PACKAGE = Path(emsde.__file__).parent
SOURCES = Path(__file__).parents[1] / "emsde"
MODULES = sorted(PACKAGE.rglob("*.py"))
LAYERS = """
    _version _core _types _messages _extras _interrupts _validation _tables
    _graph _program _tape _llvm _tracing _geometry _model _schemes _stages _run _problem
    _simulate _estimators _check _embedding _info examples _cli __main__ __init__
""".split()  # noqa: SIM905


def layers_imported(source, module):
    """The layers that some source imports, in any spelling. `module` is its dotted name."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] if node.level else []
            names += [".".join([*base, *filter(None, [node.module]), alias.name]) for alias in node.names]
    paths = [[*name.split("."), "__init__"] for name in names]
    # A public name such as emsde.Model comes from the top layer.
    return {path[1] if path[1] in LAYERS else "__init__" for path in paths if path[0] == "emsde"}


@pytest.mark.parametrize(
    ("source", "layers"),
    [
        ("from emsde._run.job import Job", {"_run"}),
        ("from emsde import _core, _run", {"_core", "_run"}),
        ("import numpy, emsde._run.job as job", {"_run"}),
        ("import emsde", {"__init__"}),
        ("from emsde import Model", {"__init__"}),
        ("from .._run import job", {"_run"}),
        ("from .. import _run", {"_run"}),
        ("from . import operations", {"_graph"}),
        ("def late():\n    from emsde._cli import main", {"_cli"}),
    ],
)
def test_every_spelling_of_an_import_is_seen(source, layers):
    assert layers_imported(source, "emsde._graph.nodes") == layers


def test_each_layer_imports_only_those_before_it():
    upward = []
    for file in MODULES:
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        imported = layers_imported(file.read_text("utf-8"), ".".join(["emsde", *parts]))
        upward += [(parts, layer) for layer in imported if LAYERS.index(layer) > LAYERS.index(parts[0])]
    assert upward == []


def test_each_module_says_what_it_is_for():
    assert [file for file in MODULES if not ast.get_docstring(ast.parse(file.read_text("utf-8")))] == []


def test_any_stays_rare():
    sources = [file.read_text("utf-8") for file in [*MODULES, *PACKAGE.glob("*.pyi")]]
    assert sum(len(re.findall(r"\bAny\b", without_text(source))) for source in sources) < 100


def without_text(source):
    return re.sub(r'""".*?"""|"[^"\n]*"|#[^\n]*', "", source, flags=re.DOTALL)


def names_defined(source):
    """The functions, types, variables and constants at the top level of some Cython source."""
    code = without_text(source)
    patterns = [
        r"^(?:cdef|cpdef|def)\b[^\n=(]*?(\w+)\(",
        r"^(?:cdef class|ctypedef struct|cdef enum) (\w+)",
        r"^ctypedef [^\n(]*\(\*(\w+)\)",
        r"^(?:cdef [^\n=(]*?)?(\w+)(?:\[.*\])?(?: = .*)?$",
    ]
    enums = "".join(re.findall(r"^cdef enum.*:\n((?:    .*\n)+)", code, re.MULTILINE))
    names = re.findall(r"(?:^    |, )(\w+)", enums, re.MULTILINE)
    return {*names, *[name for pattern in patterns for name in re.findall(pattern, code, re.MULTILINE)]}


def core_parts():
    """The source of each part of the core but the two that all may use, in the order in which they are included."""
    names = re.findall(r'include "_native/(.*)\.pxi"', (SOURCES / "_core.pyx").read_text("utf-8"))
    return {name: (SOURCES / "_native" / f"{name}.pxi").read_text("utf-8") for name in names[2:]}


def names_taken(source, parts):
    used = set(re.findall(r"(?<![.\w])\w+", without_text(source))) - names_defined(source)
    return {name: sorted(taken) for name, other in parts.items() if (taken := used & names_defined(other))}


def test_each_part_of_the_core_lists_what_it_takes_from_those_before_it():
    parts = core_parts()
    for place, (name, source) in enumerate(parts.items()):
        lines = re.findall(r"^# From (\S+): (.*)$", source.replace(",\n#    ", ","), re.MULTILINE)
        listed = {other: names.split(", ") for other, names in lines}
        assert listed == names_taken(source, parts), name
        assert set(listed) <= set(list(parts)[:place]), name
    assert "run_section" in names_taken(parts["loops/job"], parts)["machine/interpreter"]
