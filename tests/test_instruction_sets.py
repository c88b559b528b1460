"""The tests of the vector code again, on each lower instruction set."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import emsde

pytestmark = pytest.mark.once
SETS = ["baseline", "avx2", "avx512"]
OF_VECTOR_CODE = ["test_tape.py", "test_noise.py", "test_machine_code.py", "test_sobol.py", "release"]
each_lower_set = pytest.mark.parametrize("name", SETS[: SETS.index(emsde.info()["simd"])])


@each_lower_set
def test_the_vector_code_passes(name, tmp_path):
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-x",
        "-m",
        "not once",
        "-p",
        "no:cacheprovider",
        *[str(Path(__file__).parent / file) for file in OF_VECTOR_CODE],
    ]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | {"EMSDE_SIMD": name}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]


@each_lower_set
@pytest.mark.parametrize("noise", ["philox", "fast"])
def test_results_agree_to_rounding(name, noise, python):
    code = """
        model = emsde.Model(lambda t, x: np.sin(x) - np.tanh(x), lambda t, x: np.exp(-x * x))
        run = emsde.simulate(model, 0, 1, steps=64, paths=500, seed=1, noise=NOISE)
        print(emsde.info()["simd"], run.final.ravel().tolist())
    """.replace("NOISE", repr(noise))
    (used, capped), (_, best) = python(code, EMSDE_SIMD=name).split(" ", 1), python(code).split(" ", 1)
    assert used == name
    np.testing.assert_allclose(json.loads(capped), json.loads(best), atol=1e-12)


def test_an_unknown_cap_is_refused(python):
    with pytest.raises(AssertionError, match="EMSDE_SIMD is 'sse9'; set it to one of"):
        python("", EMSDE_SIMD="sse9")
