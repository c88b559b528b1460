"""Start-up, small calls and memory."""

import emsde

FIRST_RESULT = """
import time, numpy
started = time.perf_counter()
import emsde
emsde.simulate(emsde.Model(lambda t, x: -numpy.sign(x), 1), 0, 1, steps=16, paths=16)
print(time.perf_counter() - started)
"""

# The peak in megabytes above that after a first small call on `backend`, less the bytes that `call` says it returns.
MEMORY = """
import os, emsde
peak = lambda: next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM")) * 1024
circle = emsde.examples.unit_circle()
start = circle.model, circle.x0, 1
os.environ["EMSDE_BACKEND"] = "{backend}"
emsde.simulate(*start, steps=16, paths=16)
del os.environ["EMSDE_BACKEND"]
before = peak()
result = {call}
output = sum(getattr(value, "nbytes", 0) for name, value in vars(result).items() if name != "x")  # x views final
print((peak() - before - output) / 1e6)
"""


def bench_first_result(benchmark, fresh_python, report):
    times = []
    benchmark.pedantic(lambda: times.append(fresh_python(FIRST_RESULT)), rounds=5)
    report("from import to a first result, beyond NumPy's import", f"{min(times):.3f} s", "< 0.3")


def bench_tiny_call(benchmark, report):
    circle = emsde.examples.unit_circle()
    benchmark(emsde.simulate, circle.model, circle.x0, 1, steps=16, paths=16, seed=1)
    report("a repeated tiny call", f"{benchmark.stats['median'] * 1e3:.3f} ms", "< 0.3")


def bench_memory(benchmark, fresh_python, report):
    study = "emsde.strong_error(*start, steps=[2**k for k in range(1, {})], paths={}, norm='sup')"
    mean = "emsde.expectation(*start, payoff=lambda t, x: x[0], steps=4, paths={})"
    curve = mean.replace("steps=4", "save_at=[k / 50 for k in range(50)], steps=4")
    groups = {
        "simulate, 10^6 paths of 1,000 steps": (["emsde.simulate(*start, steps=1000, paths=10**6)"], "< 50"),
        "simulate, usual size, 10 x paths, 10 x steps": (
            [f"emsde.simulate(*start, steps={512 * k}, paths={2**14 * n})" for n, k in ((1, 1), (10, 1), (1, 10))],
            "flat",
        ),
        "sup-norm study, 12 levels, 10 x paths, 16 levels": (
            [study.format(*size) for size in ((13, 4096), (13, 40960), (17, 4096))],
            "flat",
        ),
        "expectation, 10^7 and 10^8 paths": ([mean.format(10**7), mean.format(10**8)], "flat"),
        "a curve of 50 times, 10^6 and 10^7 paths": ([curve.format(10**6), curve.format(10**7)], "flat"),
    }

    def measure():
        loading = fresh_python(MEMORY.format(call="emsde.simulate(*start, steps=512, paths=2**19)", backend="tape"))
        report("memory: loading LLVM, once", f"{loading:.0f} MB")
        for what, (calls, target) in groups.items():
            rises = [fresh_python(MEMORY.format(call=call, backend=emsde.info()["backend"])) for call in calls]
            figures = [f"{max(rise, 0):.1f}" for rise in rises]
            report(f"memory: {what}", ", ".join(figures) + " MB beyond the output", target)

    benchmark.pedantic(measure, rounds=1)
