"""Builds the embedding examples against the installed package, and compares them with the Python API."""

import importlib
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from reference import start_of

import emsde

pytestmark = [pytest.mark.once, pytest.mark.skipif(sys.platform == "win32", reason="uses a Unix compiler")]
EXAMPLES = Path(__file__).parents[1] / "examples" / "embedding"
FLAGS = ["-Wall", "-Wextra", "-Werror", f"-I{sysconfig.get_path('include')}"]
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(emsde.__file__).parents[1]), *sys.path])}


def call(command, folder):
    return subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True, timeout=300)


def succeed(command, folder):
    done = call(command, folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def build_program(source, folder, include=None):
    setting = sysconfig.get_config_var
    libraries = [
        f"-L{setting('LIBDIR')}",
        f"-L{setting('LIBPL')}",
        f"-Wl,-rpath,{setting('LIBDIR')}",
        f"-lpython{setting('LDVERSION')}",
    ]
    libraries += shlex.split(" ".join(setting(name) or "" for name in ("LIBS", "SYSLIBS", "LINKFORSHARED")))
    succeed(
        ["cc", *FLAGS, f"-I{include or emsde.get_include()}", source, "-pthread", "-lm", *libraries, "-o", "program"],
        folder,
    )
    return [folder / "program"]


@pytest.fixture(scope="module")
def extensions(tmp_path_factory):
    folder = shutil.copytree(EXAMPLES, tmp_path_factory.mktemp("build") / "embedding")
    # Optimising takes most of the time of this build.
    flags = f"CFLAGS={os.environ.get('CFLAGS', '')} -O0"
    succeed(["env", flags, sys.executable, "setup.py", "build_ext", "--inplace"], folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        return importlib.import_module("cython_module"), importlib.import_module("c_extension")


@pytest.mark.parametrize(
    "scheme", [emsde.Euler(), emsde.Transformed(emsde.Milstein(), 0.05), emsde.Adaptive()], ids=repr
)
def test_a_python_model_from_cython(extensions, scheme):
    model, x0, _ = start_of("dividends")
    solver, starts = extensions[0].Solver(model, scheme, {"shift": -0.2}), np.tile(x0, (9000, 1))
    expected = emsde.simulate(model, x0, 1, steps=24, paths=9000, seed=5, scheme=scheme, params={"shift": -0.2}).final
    np.testing.assert_array_equal(solver.simulate(starts, 1, 24, 5), expected)
    np.testing.assert_array_equal(solver.simulate(starts[:3], 1, 24, 5, first_path=50), expected[50:53])
    if isinstance(scheme, emsde.Adaptive):
        with pytest.raises(RuntimeError, match="cannot take the host's increments"):
            solver.step_by_step(starts, 1, 24, 5)
    else:
        np.testing.assert_array_equal(solver.step_by_step(starts, 1, 24, 5), expected)


def test_geometry_from_cython(extensions):
    module, points = extensions[0], np.random.default_rng(0).standard_normal((200, 2))
    for surface in (emsde.Hyperplane([1, 2], 1), emsde.Sphere([0, 0], 1), emsde.Graph(np.sin, 2)):
        for ours, method in zip(
            module.locate(surface, points), (surface.project, surface.signed_distance, surface.normal), strict=True
        ):
            np.testing.assert_array_equal(ours, method(points))
    with pytest.raises(RuntimeError, match="no unique closest point"):
        module.locate(emsde.Sphere([0, 0], 1), [0, 0])
    g = emsde.Transform(start_of("unit_circle")[0])
    np.testing.assert_allclose(module.there_and_back(g, points), [g(points), points], atol=1e-14)


def test_what_the_c_api_cannot_take(extensions):
    with pytest.raises(TypeError, match=r"emsde\.Model"):
        extensions[0].Solver("model")
    with pytest.raises(ValueError, match="calls Python"):
        extensions[0].Solver(emsde.Model(emsde.BlackBox(lambda t, x: x), 1))


def test_the_c_extension(extensions):
    x = np.full(300, 0.2)
    extensions[1].simulate(x, 1.5, 40, 7)
    expected = emsde.simulate(emsde.Model(lambda t, x: -1.5 * np.sign(x), 1), 0.2, 1, steps=40, paths=300, seed=7).final
    np.testing.assert_array_equal(x, expected[:, 0])


def test_the_c_program(tmp_path):
    ends = np.loadtxt(succeed(build_program(EXAMPLES / "c_program.c", tmp_path), tmp_path).splitlines())
    expected = emsde.simulate(*start_of("unit_circle"), steps=64, paths=400, seed=1).final
    np.testing.assert_array_equal(ends[:, :2], expected)
    np.testing.assert_allclose(ends[:, 2:], expected, atol=1e-13)


def test_the_c_program_with_its_own_geometry(tmp_path):
    rows = np.loadtxt(succeed(build_program(EXAMPLES / "c_geometry.c", tmp_path), tmp_path).splitlines())
    model = emsde.Model(lambda t, x: [1.0 * (x[0] ** 2 + 4 * x[1] ** 2 < 1), 0], 1, dim=2)
    points = rows[:3, :2]
    np.testing.assert_allclose(rows[:3, 2], model.surfaces[0].signed_distance(points), atol=1e-13)
    np.testing.assert_allclose(rows[:3, 3:], emsde.Transform(model, 0.1)(points), atol=1e-13)
    stop = [lambda t, x: x < -1, lambda t, x: x > 0.5]
    options = {"steps": 16, "paths": 50, "seed": 1, "noise": "aes", "save_at": [0.3, 0.5], "stop": stop}
    run = emsde.simulate(emsde.Model(lambda t, x: -x, 1), 0, 1, **options)
    np.testing.assert_array_equal(rows[3:], np.column_stack([run.x[..., 0], run.final, run.stop_time, run.stop_index]))


@pytest.mark.parametrize("name", ["c_api_errors.c", "c_api_closed_forms.c"])
def test_checks_written_in_c(name, tmp_path):
    assert succeed(build_program(Path(__file__).with_name(name), tmp_path), tmp_path) == ""


def test_another_abi_is_refused(tmp_path):
    header = Path(emsde.get_include(), "emsde.h").read_text("utf-8")
    (tmp_path / "emsde.h").write_text(header.replace("#define EMSDE_ABI 1", "#define EMSDE_ABI 2"))
    assert "built for emsde ABI 2" in call(build_program(EXAMPLES / "c_program.c", tmp_path, tmp_path), tmp_path).stderr


def test_the_header_is_also_cpp(tmp_path):
    (tmp_path / "use.cpp").write_text("#include <emsde.h>\nconst emsde_api *load() { return emsde_import(); }\n")
    succeed(["c++", *FLAGS, f"-I{emsde.get_include()}", "-c", "use.cpp"], tmp_path)
