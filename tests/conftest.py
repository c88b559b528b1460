import gc
import os
import subprocess
import sys
import textwrap

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "agg")
# The workers already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The collector would otherwise scan every imported library again and again."""
    gc.freeze()


@pytest.fixture
def python(tmp_path):
    """Runs code in a new interpreter, outside the checkout, and returns what it prints."""

    def run(code, timeout=120, **environment):
        command = [sys.executable, "-c", "import emsde, numpy as np\n" + textwrap.dedent(code)]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | environment, capture_output=True, text=True, timeout=timeout
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run


@pytest.fixture
def reseeded(request):
    """Restarts the module's generator `RANDOM`, so that a test's draws do not depend on which tests ran before it."""
    generator = request.module.RANDOM.bit_generator
    generator.state = type(generator)(0).state


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().subplots()
