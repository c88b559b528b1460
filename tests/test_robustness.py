"""Interrupts, forks, concurrent calls, leaks and limits."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import start_of

import emsde

pytestmark = [pytest.mark.once, pytest.mark.skipif(sys.platform != "linux", reason="uses signals, fork and /proc")]
CIRCLE = "circle = emsde.examples.unit_circle(); start = circle.model, circle.x0, 1\n"
# A sanitizer reserves terabytes of addresses, and holds on to freed memory.
plain_memory = pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="measures memory")
CAPPED = """import resource
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
"""


@pytest.mark.parametrize(
    "call",
    [
        "emsde.simulate(*start, steps=10**13)",
        "emsde.simulate(*start, steps=10**13, paths=1000, threads=2)",
        "emsde.simulate(*start, steps=10**11, paths=70, scheme=emsde.Adaptive(emsde.Transformed()))",
        "emsde.simulate(emsde.Model(emsde.BlackBox(lambda t, x: -x), 1), 0, 1, steps=10**13, paths=99)",
        "emsde.expectation(*start, payoff=lambda t, x: x, steps=1, paths=10**15)",
        "emsde.strong_error(*start, steps=[2**40], paths=999, norm='sup', executor=ThreadPoolExecutor(2))",
    ],
)
def test_ctrl_c_stops_a_run_and_the_library_works_afterwards(python, call):
    # The calls would take years, so returning at all is the test.
    code = f"""
import os, signal, threading
from concurrent.futures import ThreadPoolExecutor
signal.signal(signal.SIGINT, signal.default_int_handler)
before = emsde.simulate(*start, steps=64, paths=5000, seed=1).final
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    {call}
except KeyboardInterrupt:
    print((emsde.simulate(*start, steps=64, paths=5000, seed=1).final == before).all())
"""
    assert python(CIRCLE + code, timeout=30) == "True"


def test_concurrent_calls_on_one_model():
    def run(seed, start):
        scheme = [emsde.Euler(), emsde.Transformed(), emsde.Adaptive(emsde.Milstein())][seed % 3]
        return emsde.simulate(
            *start, steps=32, paths=300, seed=seed, scheme=scheme, stop=lambda t, x: x[0] > 1 + seed / 99
        ).final

    shared = start_of("unit_circle")
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(run, range(24), [shared] * 24))
    np.testing.assert_array_equal(together, [run(seed, start_of("unit_circle")) for seed in range(24)])


def test_a_fork_after_a_run(python):
    code = """
import os
run = lambda: emsde.simulate(*start, steps=512, paths=8192, seed=1, threads=2).final
before = run()
if os.fork() == 0:
    os._exit(0 if (run() == before).all() else 1)
print(os.wait()[1])
"""
    assert python(CIRCLE + code) == "0"


@plain_memory
def test_repeated_calls_do_not_leak(python):
    code = """
def resident_after(calls):
    for k in range(calls):
        stop = (lambda t, x: t > k) if k % 10 == 0 and k < 1000 else None
        emsde.simulate(*start, steps=4, paths=9, seed=k, stop=stop)
    return int(open("/proc/self/statm").read().split()[1]) * 4096
resident_after(1_000)
warm = resident_after(1_000)
print(resident_after(3_000) - warm)
"""
    assert int(python(CIRCLE + code)) < 500_000


@plain_memory
@pytest.mark.parametrize(
    ("body", "words", "value"),
    [
        ("for i in range(50):\n        if x[0] > i: total += 1", "combinations of branches", 3),
        ("y = x[0]\n    while y > 1: y, total = y / 2, total + 1", "`while` on the state", 2),
    ],
)
def test_exploding_branches_fall_back(python, body, words, value):
    code = f"""
import warnings
def drift(t, x):
    total = 0
    {body}
    return total
with warnings.catch_warnings(record=True) as caught:
    print(emsde.simulate(emsde.Model(drift, 0), 2.5, 1, steps=1).final.item() - 2.5, caught[0].message)
"""
    printed = python(CAPPED + code, OPENBLAS_NUM_THREADS="1")
    assert float(printed.split()[0]) == value and words in printed


@plain_memory
@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("emsde.Model(0, 1, dim=10**8)", "limit of 100,000"),
        ("emsde.Model(0, np.ones((1, 10**7)))", "m from 1 to 10,000"),
        (
            "emsde._graph.nodes.MAX_NODES //= 500; emsde.Model(lambda t, x: sum(x + k for k in range(10**9)), 1)",
            "operations",
        ),
        ("emsde.simulate(*start, steps=10**30)", "beyond the limit"),
        ("emsde.simulate(*start, steps=1000, paths=300_000, save_at='steps')", "4.8 GB"),
        ("emsde.simulate(*start, steps=1, paths=2**40)", "GB, more memory than there is"),
    ],
)
def test_past_a_limit_it_refuses_within_a_cap_on_memory_and_time(python, call, words):
    assert words in python(
        f"{CAPPED}{CIRCLE}try:\n    {call}\nexcept ValueError as error:\n    print(error)", OPENBLAS_NUM_THREADS="1"
    )


def test_a_graph_thousands_of_operations_deep(python):
    code = """
import pickle
def deep(t, x):
    for k in range(1000):
        x = x + 1e-4 * np.sin(x + k)
    return x
model = pickle.loads(pickle.dumps(emsde.Model(lambda t, x: deep(t, x) + np.sign(x), deep)))
for scheme in (emsde.Euler(), emsde.Milstein()):
    print(emsde.simulate(model, 1, 1, steps=1, scheme=scheme, increments=[[[1]]]).final.item() - 2 - 2 * deep(0, 1.0))
print(model.surfaces)
del model
"""
    *errors, surfaces = python(code).splitlines()
    assert np.abs(np.array(errors, float)).max() < 1e-10 and "Hyperplane" in surfaces


def test_a_thousand_dimensions():
    run = emsde.simulate(emsde.Model(lambda t, x: np.roll(x, 1), 0, dim=1000), np.arange(1000), 1, steps=1)
    np.testing.assert_array_equal(run.final[0], np.arange(1000) + np.roll(np.arange(1000), 1))
