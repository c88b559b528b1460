"""Times contenders on one core, and prints their ratios at the end. Nothing here passes or fails on time."""

import os
import subprocess
import sys
import time

import pytest

import emsde

ALL_CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
REPORT = []
if os.environ.get("EMSDE_SIMD") == "avx2":
    # Both sides get the same instructions. Numba reads these when it is imported.
    os.environ.update(NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="")


def pin(cores):
    if ALL_CORES:
        os.sched_setaffinity(0, cores)


def pytest_sessionstart():
    # Before JAX starts its threads, which inherit this.
    pin(ALL_CORES and {min(ALL_CORES)})


@pytest.fixture
def all_cores():
    pin(ALL_CORES)
    yield
    pytest_sessionstart()


@pytest.fixture
def compiled(monkeypatch):
    """A warm run has been compiled, however few runs came before it."""
    if emsde.info()["backend"] == "llvm":
        monkeypatch.setenv("EMSDE_BACKEND", "llvm")


@pytest.fixture
def race(benchmark):
    """The best time of each contender. They take turns, so a slow spell of the machine hits them all."""

    def run(rounds=7, **contenders):
        best = dict.fromkeys(contenders, float("inf"))

        def one_round():
            for name, contender in contenders.items():
                started = time.perf_counter()
                contender()
                best[name] = min(best[name], time.perf_counter() - started)

        benchmark.pedantic(one_round, rounds=rounds, warmup_rounds=1)
        benchmark.extra_info.update(best)
        return best

    return run


@pytest.fixture
def report():
    return lambda what, figure, target="": REPORT.append((what, figure, target))


@pytest.fixture
def fresh_python(tmp_path):
    """Runs code in a new interpreter, and returns the number that it prints."""

    def run(code):
        return float(subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True).stdout)

    return run


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section(repr(emsde.info()))
    for what, figure, target in REPORT:
        terminalreporter.line(f"{what:<72}{figure:<44}{target and f'target: {target}'}")
