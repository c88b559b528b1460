"""Signals, threads, callbacks' errors and the limits of the process."""

import ctypes
import io
import signal
import sys
import time
import traceback
from concurrent.futures import Future

import numpy as np
import pytest

import emsde
from emsde import BlackBox, Model, simulate
from emsde._run import resources

pytestmark = [pytest.mark.once, pytest.mark.skipif(sys.platform != "linux", reason="uses signals and /proc")]
SCALAR = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_double)
DOUBLES = ctypes.POINTER(ctypes.c_double)


def endless(drift, paths=4096):
    model = Model(drift, 1)
    return lambda: simulate(model, 0, 1, steps=2**40, paths=paths, threads=2)


def projection():
    wave, points = emsde.Graph(np.sin, 2), np.ones((10**7, 2))
    wave.project([0.5, 0.2])
    return lambda: wave.project(points)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda: endless(lambda t, x: np.sign(x)),
        lambda: endless(BlackBox(lambda t, x: time.sleep(0.01) or -x)),
        lambda: endless(BlackBox(lambda t, x: -x, batched=False)),
        lambda: endless(SCALAR(lambda t, x: time.sleep(1e-4) or -x)),
        projection,
    ],
    ids=["threads", "batches", "points", "ctypes", "project"],
)
def test_any_exception_from_a_signal_handler_ends_the_call(prepare):
    def ring(*_):
        raise TimeoutError

    # Each call would take hours or more, so returning at all is the test.
    call, previous = prepare(), signal.signal(signal.SIGALRM, ring)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        with pytest.raises(TimeoutError):
            call()
    finally:
        signal.signal(signal.SIGALRM, previous)


def test_a_black_box_may_keep_what_it_is_given():
    kept = []

    def drift(t, x):
        kept.append((x, x.copy()))
        return [x[0], x[0]] if t > 0.5 else -x

    with pytest.raises(ValueError, match="rows for a batch") as raised:
        simulate(Model(BlackBox(drift, batched=True), 1), 0, 1, steps=10, paths=8192)
    simulate(Model(1, 1), 7, 1, steps=10, paths=8192)
    traceback.TracebackException.from_exception(raised.value, capture_locals=True)
    assert all((x == copy).all() for x, copy in kept)


def test_an_exception_in_a_compiled_callback_is_raised():
    import numba

    @ctypes.CFUNCTYPE(None, ctypes.c_double, DOUBLES, DOUBLES)
    def drift(t, x, out):
        view = np.ctypeslib.as_array(x, (1,))
        raise KeyError(float(view[0]))

    hook = sys.unraisablehook
    with pytest.raises(KeyError) as raised:
        simulate(Model(drift, 1), 0, 1, steps=10**4, paths=5000, threads=2)
    assert "view" not in raised.traceback[-1].locals
    pole = numba.cfunc("float64(float64, float64)")(lambda t, x: 1 / x)
    with pytest.raises(ValueError, match="raised ZeroDivisionError"):
        simulate(Model(pole, 0), 0, 1, steps=2)
    assert simulate(Model(pole, 0), 2, 1, steps=1).final == 2.5 and sys.unraisablehook is hook


def test_signatures_are_matched_by_kind_and_size():
    windows_int = type("c_long", (ctypes.c_int32,), {})
    array = np.ctypeslib.ndpointer(np.float64, flags="C")

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int64, DOUBLES, DOUBLES, DOUBLES)
    def drift(n, t, x, out):
        for i in range(n):
            out[i] = 3
        return 0

    def declared(*types):
        return ctypes.cast(drift, ctypes.CFUNCTYPE(*types))

    assert simulate(Model(declared(windows_int, ctypes.c_size_t, array, array, DOUBLES), 0), 0, 1, steps=1).final == 3
    for wrong in ((ctypes.c_int32, array), (ctypes.c_int64, np.ctypeslib.ndpointer(np.float32))):
        with pytest.raises(TypeError, match="accepted signatures"):
            Model(declared(ctypes.c_int, wrong[0], array, wrong[1], array), 0)


def test_a_run_in_a_thread_that_outlives_the_main_script(python):
    code = """
        import threading
        def late():
            threading.main_thread().join()
            run = emsde.simulate(emsde.Model(1, 0), 0, 1, steps=512, paths=10**4, threads=2, progress=True)
            print(run.final.mean())
        threading.Thread(target=late).start()
    """
    assert python(code) == "1.0"


def test_a_daemon_thread_does_not_hold_up_exit(python):
    code = """
        import threading, time
        run = lambda: emsde.simulate(emsde.Model(0, 1), 0, 1, steps=2**40, paths=1000, threads=2)
        threading.Thread(target=run, daemon=True).start()
        time.sleep(0.3)
        print(threading.active_count())
    """
    assert python(code, timeout=30, EMSDE_BACKEND="tape") == "3"


def test_the_progress_bar_leaves_the_start_method_open(python):
    code = """
        import multiprocessing
        emsde.simulate(emsde.Model(0, 1), 0, 1, steps=1, progress=True)
        print(multiprocessing.get_start_method(allow_none=True))
    """
    assert python(code) == "None"


@pytest.mark.parametrize("progress", [True, None])
def test_progress_needs_no_real_stream(monkeypatch, progress):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr("emsde._run.progress._PATIENCE_SECONDS", -1)
    for stream in (None, closed, object(), type("OnlyWrite", (), {"write": lambda self, text: 0})()):
        monkeypatch.setattr(sys, "stderr", stream)
        assert simulate(Model(1, 0), 0, 1, steps=1, progress=progress).final == 1


@pytest.mark.parametrize(
    "seed",
    [None, 5, 2**31, 2**63 + 1, 2**200, np.random.SeedSequence(np.int64(5)), np.random.SeedSequence(5).spawn(1)[0]],
)
def test_every_seed_survives_netcdf(seed, tmp_path):
    import xarray

    run = simulate(Model(0, 1), 0, 1, steps=2, paths=3, seed=seed)
    run.to_xarray().to_netcdf(tmp_path / "run.nc", engine="scipy")
    stored = xarray.load_dataset(tmp_path / "run.nc", engine="scipy").attrs["seed"]
    np.testing.assert_array_equal(simulate(Model(0, 1), 0, 1, steps=2, paths=3, seed=stored).final, run.final)


def test_state_is_noticed_without_column_numbers(python):
    code = """
        calls = {"count": 0}
        def drift(t, x):
            calls["count"] += 1
            return x * (calls["count"] > 1000)
        try:
            emsde.Model(drift, 1)
        except ValueError as error:
            print(error)
    """
    assert "keeps state" in python(code, PYTHONNODEBUGRANGES="1")


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        (
            "0::/slurm/job_1/step_0",
            ["/ {}/unified rw - cgroup2 cgroup2 rw"],
            {
                "unified/slurm/job_1/memory.max": 2**27,
                "unified/slurm/job_1/cpu.max": "50000 100000",
                "unified/slurm/job_1/step_0/memory.max": "max",
                "unified/slurm/job_1/step_0/cpu.max": "max 100000",
            },
        ),
        (
            "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc",
            [
                "/docker/abc {}/memory rw shared:1 - cgroup cgroup rw,memory",
                "/docker/abc {}/cpu rw - cgroup cgroup rw,cpu,cpuacct",
            ],
            {"memory/memory.limit_in_bytes": 2**27, "cpu/cpu.cfs_quota_us": 100000, "cpu/cpu.cfs_period_us": 100000},
        ),
    ],
    ids=["version 2, as under SLURM", "version 1, as under Docker"],
)
def test_the_limits_of_the_control_group_apply(groups, mounts, files, tmp_path, monkeypatch):
    files = files | {"cgroup": groups, "mountinfo": "\n".join(f"1 0 0:1 {line.format(tmp_path)}" for line in mounts)}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    assert emsde.info()["threads"] == 1
    with pytest.raises(MemoryError, match="more memory than there is"):
        simulate(Model(0, 1), 0, 1, steps=1, paths=2**23)


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_the_tasks_in_flight_follow_a_growing_cluster(is_wrapped):
    class Cluster:
        """It starts empty, and does no work until it has grown to ten threads and been sent enough for them."""

        def __init__(self):
            self.queued, self.counts = [], 0

        def nthreads(self):
            self.counts += 1
            assert self.counts < 20
            return {"worker": 10} if self.counts > 1 else {}

        def submit(self, function, *arguments, pure):
            self.queued.append((future := Future(), function, arguments))
            for waiting, call, given in self.queued if len(self.queued) >= 20 else ():
                if not waiting.done():
                    waiting.set_result(call(*given))
            return future

    cluster = Cluster()
    executor = type("ClientExecutor", (), {"_client": cluster, "submit": cluster.submit})() if is_wrapped else cluster
    # The first batches are sized for one thread, and these paths are costly enough to be sent in small ones.
    options = {"payoff": lambda t, x: t, "stop": lambda t, x: t > 0, "steps": 2**30, "paths": 10**5}
    assert emsde.expectation(Model(0, 1), 0, 1, executor=executor, **options).mean < 1e-9
