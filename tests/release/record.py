"""What each release offers and computes. `test_release.py` holds every later version to it.

With a release installed, `python record.py 0.2.0` writes `recorded.json` in that release's folder. The folder also
has the release's C header, and an extension that is built against it. None of these is changed afterwards.
"""

import dataclasses
import inspect
import json
import sys
import warnings
from pathlib import Path

import numbers_0_1
import numbers_0_2
import numpy as np

import emsde
from emsde import examples

FOLDER = Path(__file__).parent
GROUPS = {"0.1.0": numbers_0_1.GROUPS, "0.2.0": numbers_0_2.GROUPS}


def arguments_of(function):
    """[name, kind, default] for each argument. A required one has the default None."""
    arguments = []
    for name, argument in inspect.signature(function).parameters.items():
        default = None if argument.default is argument.empty else repr(argument.default)
        arguments.append([name, argument.kind.name, default])
    return arguments


def public_names():
    """Each dotted public name, with its arguments if it can be called."""
    owners = {name: getattr(emsde, name) for name in emsde.__all__}
    owners |= {f"examples.{name}": getattr(examples, name) for name in examples.__all__}
    names = {}
    for name, owner in owners.items():
        is_error = inspect.isclass(owner) and issubclass(owner, Exception)
        names[name] = arguments_of(owner) if callable(owner) and not (is_error or inspect.isabstract(owner)) else None
        if inspect.isclass(owner) and not is_error:
            fields = [field.name for field in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []
            for member in [*fields, *dir(owner)]:
                if not member.startswith("_"):
                    value = getattr(owner, member, None)
                    names[f"{name}.{member}"] = arguments_of(value) if inspect.isfunction(value) else None
    return names


def numbers_of(group):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return {name: np.asarray(value, float).ravel().tolist() for name, value in group().items()}


def as_lines(entries):
    """One line for each entry, so that a diff shows what was added."""
    return "{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items()) + "\n}"


if __name__ == "__main__":
    release = sys.argv[1]
    parts = {"names": public_names()} | {group.__name__: numbers_of(group) for group in GROUPS[release]}
    text = ",\n".join(f'"{name}": {as_lines(part)}' for name, part in parts.items())
    (FOLDER / release / "recorded.json").write_text("{\n" + text + "\n}\n")
