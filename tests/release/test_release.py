"""A program written against a release keeps working, and a seed keeps its numbers."""

import importlib.util
import json
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import numbers_0_1
import numbers_0_2
import numpy as np
import pytest
import record

import emsde

RECORDED = {
    release: json.loads((record.FOLDER / release / "recorded.json").read_text("utf-8")) for release in record.GROUPS
}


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


@pytest.mark.parametrize("release", RECORDED)
def test_every_name_keeps_its_arguments(release):
    names, released = record.public_names(), RECORDED[release]["names"]
    assert [name for name in released if name not in names] == []
    faults = {name: broken_promises(old, names[name]) for name, old in released.items() if old is not None}
    # The default of `expectation` printed as Euler() but let the call choose, as None does. The seeded numbers show it.
    faults["expectation"].remove("scheme has another default")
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


def test_a_call_with_a_tolerance_keeps_its_tolerance_and_not_its_digits():
    numbers, recorded = record.numbers_of(numbers_0_1.multilevel), RECORDED["0.1.0"]["multilevel"]
    assert numbers.keys() == recorded.keys() and numbers["converged"] == [1]
    assert numbers["mean"] == pytest.approx(recorded["mean"], abs=3 * 0.005)


# That release pushed along the normal at the step's start. CHANGELOG.md lists the corrections.
CORRECTED = {("0.2.0", "walls", "a disc")}


def seeded_groups():
    """Only the first release's groups and the noise are run again on each instruction set, to save time."""
    for release, groups in record.GROUPS.items():
        for group in groups:
            is_repeated = release == "0.1.0" or group is numbers_0_2.kinds_of_noise
            if group is not numbers_0_1.multilevel:
                yield pytest.param(release, group, marks=() if is_repeated else pytest.mark.once)


@pytest.mark.parametrize(("release", "group"), list(seeded_groups()))
def test_seeded_numbers(release, group):
    numbers = record.numbers_of(group)
    # Instruction sets and C libraries round differently, and steps magnify that.
    tolerance = 1e-12 if group is numbers_0_1.brownian_paths else 1e-9
    for name, expected in RECORDED[release][group.__name__].items():
        if (release, group.__name__, name) not in CORRECTED:
            np.testing.assert_allclose(numbers[name], expected, rtol=tolerance, atol=tolerance, err_msg=name)


@pytest.mark.parametrize(("release", "count"), [("0.1.0", 13), ("0.2.0", 19)])
def test_the_header_keeps_its_codes(release, count):
    def codes(header):
        return set(re.findall(r"EMSDE_\w+ = \d+|#define EMSDE_ABI \d+", header.read_text("utf-8")))

    released = codes(record.FOLDER / release / "emsde.h")
    assert len(released) == count and released <= codes(Path(emsde.get_include(), "emsde.h"))


def built_against(release, folder):
    if sys.platform != "linux":
        pytest.skip("links as on Linux")
    flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", f"-I{sysconfig.get_path('include')}"]
    subprocess.run(["cc", *flags, record.FOLDER / release / "extension.c", "-o", folder / "extension.so"], check=True)
    return importlib.util.module_from_spec(importlib.util.spec_from_file_location("extension", folder / "extension.so"))


@pytest.mark.once
def test_an_extension_built_against_the_header_of_0_1(tmp_path):
    extension = built_against("0.1.0", tmp_path)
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


@pytest.mark.once
def test_an_extension_built_against_the_header_of_0_2(tmp_path):
    extension, model = built_against("0.2.0", tmp_path), emsde.Model(0, 1, dim=2)
    stops = [lambda t, x: x[0] >= 0.5, lambda t, x: x[1] <= -0.5]
    for code, noise in enumerate(["philox", "aes", "sobol"]):
        found = np.zeros((5, 2)), np.zeros((5, 1, 2)), np.zeros(5), np.zeros(5, np.int64), np.zeros((5, 8, 2))
        extension.run(model, stops, code, *found)
        options = {"steps": 8, "paths": 5, "seed": 9, "first_path": 100, "noise": noise}
        run = emsde.simulate(model, 0, 1, stop=stops, save_at=[0.3], **options)
        increments = np.diff(emsde.simulate(model, 0, 1, save_at="steps", **options).x, axis=1)
        assert run.stopped.any()
        for array, expected in zip(found, [run.final, run.x, run.stop_time, run.stop_index, increments], strict=True):
            np.testing.assert_allclose(array, expected, atol=1e-14)

    point = [0.9, 0.4]
    x = np.tile(point, (6, 1))
    extension.geometry(x)
    ellipse = emsde.LevelSet(lambda x: x[0] ** 2 + 4 * x[1] ** 2 - 1, 2)
    surfaces = emsde.Hyperplane([1, 0], 0.75), emsde.Sphere([1, 0], 2), emsde.Graph(np.square, 2, axis=1), ellipse
    image = [0.9 + 0.15**2 * (1 - 0.3**2) ** 4, 0.4]
    np.testing.assert_allclose(x[1:], [*[surface.project(point) for surface in surfaces], image], atol=1e-10)
