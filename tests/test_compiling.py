"""When a run is compiled, and that compiling is safe. Each test needs a process that has not met LLVM."""

import os
import sys
import textwrap

import pytest

import emsde

pytestmark = pytest.mark.once
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="forks, or uses signals")

PRELUDE = """
import sys
from emsde._llvm import choice

compiled, assemble = [], choice.assemble
choice.assemble = lambda *arguments: compiled.append(1) or assemble(*arguments)
model = emsde.Model(lambda t, x, k: -k * np.sign(x), 1, params={"k": 1.0})

def run(model=model, paths=2**15, steps=1024, **options):
    return emsde.simulate(model, 0, 1, steps=steps, paths=paths, seed=1, **options).final

def on_tape(**options):
    import os
    from unittest import mock
    with mock.patch.dict(os.environ, EMSDE_BACKEND="tape"):
        return run(**options)
"""


@pytest.fixture
def script(python):
    return lambda code, backend="auto": python(PRELUDE + textwrap.dedent(code), EMSDE_BACKEND=backend)


def test_a_run_is_compiled_once_it_repays_that_and_only_once(script):
    output = script("""
        for _ in range(20):
            run(paths=100, steps=100)
        emsde.expectation(model, 0, 1, payoff=lambda t, x: x, steps=16, paths=1000)
        print("llvmlite" in sys.modules)
        run(paths=2**16)
        run(params={"k": 2.0})
        run(emsde.Model(lambda t, x, k: -k * np.sign(x), 1, params={"k": 3.0}))
        print(len(compiled), emsde.info()["backend"])
    """)
    assert output.split() == ["False", "1", "llvm"]


@pytest.mark.skipif(emsde.info()["simd"] == "baseline", reason="needs AVX2")
def test_a_dense_model_stays_on_the_tape_with_avx2(python):
    code = """
        choice._WORK_TO_IMPORT = choice._WORK_TO_COMPILE = choice._WORK_FOR_EACH_INSTRUCTION = 0
        for dim in 40, 8:
            matrix = np.random.default_rng(0).random((dim, dim))
            run(emsde.Model(lambda t, x: matrix @ x, 1, dim=dim), 64, 2)
            print(len(compiled))
    """
    assert python(PRELUDE + textwrap.dedent(code), EMSDE_SIMD="avx2", EMSDE_BACKEND="auto").split() == ["0", "1"]


def test_many_short_runs_add_up(script):
    assert script("[run(paths=4096, steps=512) for _ in range(30)]; print(len(compiled))") == "1"


def test_a_huge_graph_stays_on_the_tape(script):
    code = """
        choice._LONGEST_PROGRAM = 100
        run(emsde.Model(lambda t, x: np.arange(100).reshape(10, 10) @ x / 999, 1, dim=10), 64, 4)
        print(len(compiled))
    """
    assert script(code, "llvm") == "0"


OBSTACLES = {
    "llvmlite cannot be imported": 'sys.modules["llvmlite"] = None',
    "refuses executable memory": """
import llvmlite.binding
def refuse():
    raise OSError(1, "cannot allocate executable memory")
llvmlite.binding.check_jit_execution = refuse""",
}


@pytest.mark.parametrize("reason", OBSTACLES)
def test_without_machine_code_everything_runs_on_the_tape(script, reason):
    code = (
        OBSTACLES[reason]
        + '\nprint((run(paths=2**16) == on_tape(paths=2**16)).all(), len(compiled), emsde.info()["backend"])'
    )
    assert script(code) == "True 0 tape"
    with pytest.raises(AssertionError, match=f"EMSDE_BACKEND is 'llvm', but .*{reason}"):
        script(code, "llvm")


def test_the_back_end_can_be_chosen(script):
    assert script('run(paths=2**16); print(emsde.info()["backend"], "llvmlite" in sys.modules)', "tape") == "tape False"
    with pytest.raises(AssertionError, match="EMSDE_BACKEND is 'gpu'; set it to one of"):
        script("run(paths=1)", "gpu")


@on_linux
@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="a fork can inherit a lock of its allocator")
def test_threads_forks_and_workers_beside_numba(script):
    code = """
        import multiprocessing, threading
        from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
        import numba

        def small(power, **options):
            return run(emsde.Model(lambda t, x: -sum(np.tanh(x) ** k for k in range(power)), 1), 300, 8, **options)

        def in_child(power):
            assert np.isfinite(small(power)).all()

        with ThreadPoolExecutor(5) as threads:
            jitted = threads.submit(lambda: numba.njit(lambda x: x + 1)(1))
            results = list(threads.map(small, [2, 3, 4, 5] * 2))
            assert jitted.result() == 2
            others = threads.map(small, range(6, 12))
            children = [multiprocessing.get_context("fork").Process(target=in_child, args=(k,)) for k in (2, 12, 13)]
            for child in children:
                child.start()
        for child in children:
            child.join()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            from_worker = small(3, executor=pool)
        print([child.exitcode for child in children])
        print((results[1] == results[5]).all(), (results[1] == from_worker).all())
    """
    assert script(code, "llvm") == "[0, 0, 0]\nTrue True"


@pytest.mark.parametrize("backend", ["auto", "llvm"])
def test_a_long_run_while_python_exits(python, backend):
    code = """
        import atexit, sys
        for name in [name for name in sys.modules if name.startswith("emsde.") and name != "emsde._core"] + ["emsde"]:
            del sys.modules[name]
        def last():
            print(emsde.simulate(emsde.Model(lambda t, x: -x, 1), 0, 1, steps=2000, paths=2**15).final.std().round(1))
        atexit.register(last)
        import emsde
    """
    assert python(code, timeout=60, EMSDE_BACKEND=backend) == "0.7"


@on_linux
def test_a_fork_while_another_thread_is_inside_llvm(script):
    code = """
        import os, signal, threading
        import llvmlite.binding
        has_entered, may_leave = threading.Event(), threading.Event()

        def like_numba():
            with llvmlite.binding.ffi.lib._lock:
                has_entered.set(), may_leave.wait()

        def in_child():
            if not os.fork():
                signal.alarm(20)
                print((run(paths=8) == on_tape(paths=8)).all(), len(compiled), flush=True)
                os._exit(0)
            os.wait()

        in_child()
        threading.Thread(target=like_numba).start(), has_entered.wait()
        in_child()
        may_leave.set()
    """
    assert script(code, "llvm") == "True 1\nTrue 0"


def test_code_is_freed(script):
    code = """
        import gc, weakref
        from emsde._llvm import engine
        engines, make = weakref.WeakSet(), engine._Engine.__init__
        engine._Engine.__init__ = lambda self, *arguments: engines.add(self) or make(self, *arguments)
        for dim in range(1, 36):
            run(emsde.Model(0, 1, dim=dim), 1, 1), run(emsde.Model(0, 1, dim=dim), 2, 1)
        gc.collect()
        print(len(compiled), len(engines), np.isfinite(run(emsde.Model(0, 1), 1, 1)).all())
    """
    compiled, kept, runs_again = script(code, "llvm").split()
    assert int(kept) <= 64 < int(compiled) and runs_again == "True"


@on_linux
def test_a_signal_is_seen_while_compiling_and_the_exit_is_clean(script):
    code = """
        import signal, time
        def interrupt(*_):
            raise TimeoutError
        signal.signal(signal.SIGALRM, interrupt)
        def assemble_under_alarm(*arguments):
            signal.setitimer(signal.ITIMER_REAL, 0.05)
            code = assemble(*arguments)
            compiled.append(1)
            return code
        choice.assemble = assemble_under_alarm
        A = np.random.default_rng(0).random((50, 50))
        try:
            run(emsde.Model(lambda t, x: A @ x, 1, dim=50), 64, 2)
        except TimeoutError:
            print(len(compiled))
    """
    assert script(code, "llvm") == "0"
