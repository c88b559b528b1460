"""A program written against the release keeps working, and a seed keeps its numbers."""

import importlib.util
import json
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
import record

import emsde

FOLDER = Path(__file__).parent
RECORDED = json.loads(record.RECORD.read_text())


def broken_promises(old, new):
    """How the arguments `new` would fail a call that was written for `old`."""
    faults, now = [], {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            faults.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            faults.append(f"{name} has moved")
        elif default is not None and now[name][2] != default:
            faults.append(f"{name} has another default")
    known = {name for name, _, _ in old}
    return faults + [f"{name} is new and required" for name, _, default in new if name not in known and default is None]


def test_every_name_keeps_its_arguments():
    names = record.public_names()
    assert [name for name in RECORDED["names"] if name not in names] == []
    faults = {name: broken_promises(old, names[name]) for name, old in RECORDED["names"].items() if old is not None}
    assert {name: found for name, found in faults.items() if found} == {}


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, None),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, b=5, *, c=2: 0, "b has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_a_changed_signature_is_noticed(changed, fault):
    old = record.arguments_of(lambda a, b=1, *, c=2: 0)
    assert broken_promises(old, record.arguments_of(changed)) == ([fault] if fault else [])


def test_multilevel_agrees_with_the_release_within_its_tolerance():
    """The release chose levels that could be far too coarse, so the choice and with it the digits have changed."""
    numbers, recorded = record.numbers_of(record.multilevel), RECORDED["multilevel"]
    assert numbers.keys() == recorded.keys() and numbers["converged"] == [1]
    assert numbers["mean"] == pytest.approx(recorded["mean"], abs=3 * 0.005)


@pytest.mark.parametrize(
    "group", [group for group in record.GROUPS if group is not record.multilevel], ids=lambda group: group.__name__
)
def test_seeded_numbers(group):
    numbers = record.numbers_of(group)
    # Instruction sets and C libraries round differently, and steps magnify that.
    tolerance = 1e-12 if group is record.brownian_paths else 1e-9
    for name, expected in RECORDED[group.__name__].items():
        np.testing.assert_allclose(numbers[name], expected, rtol=tolerance, atol=tolerance, err_msg=name)


def test_the_header_keeps_its_status_codes():
    def codes(header):
        return set(re.findall(r"EMSDE_\w+ = \d+|#define EMSDE_ABI \d+", header.read_text()))

    released = codes(FOLDER / "emsde.h")
    assert len(released) == 13 and released <= codes(Path(emsde.get_include(), "emsde.h"))


@pytest.mark.once
@pytest.mark.skipif(sys.platform != "linux", reason="links as on Linux")
def test_an_extension_built_against_the_released_header(tmp_path):
    flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", f"-I{sysconfig.get_path('include')}"]
    subprocess.run(["cc", *flags, FOLDER / "extension.c", "-o", tmp_path / "extension.so"], check=True)
    extension = importlib.util.module_from_spec(
        importlib.util.spec_from_file_location("extension", tmp_path / "extension.so")
    )

    model = emsde.Model(lambda t, x, k: [k * x[1], t], lambda t, x: [[1, 0], [0, x[0]]], dim=2, params={"k": 1})
    x, params = np.full((4, 5, 2), 0.3), {"k": -0.5}
    extension.ends(model, emsde.Euler(), params, x)
    expected = emsde.simulate(model, 0.3, 1, steps=8, paths=5, seed=9, first_path=100, params=params).final
    np.testing.assert_allclose(x, [expected] * 4, atol=1e-14)

    point, sphere, g = [0.9, 0.4], emsde.Sphere([0, 0], 2), emsde.Transform(emsde.examples.unit_circle().model)
    x = np.tile(point, (6, 1))
    extension.geometry(sphere, g, x)
    distance = [sphere.signed_distance(point), point[1]]
    expected = [sphere.project(point), sphere.normal(point), distance, g(point), g.inverse(point)]
    np.testing.assert_allclose(x[1:], expected, atol=1e-14)
