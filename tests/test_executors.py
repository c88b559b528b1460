"""Pools and clusters give the local answer, bit for bit."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from reference import start_of

import emsde

pytestmark = pytest.mark.once
CIRCLE = start_of("unit_circle")


def answers(**where):
    options = {"seed": 1, "stop": lambda t, x: x[0] > 2, **where}
    starts = np.linspace(0, 1, 6000).reshape(-1, 2)
    run = emsde.simulate(
        CIRCLE[0],
        starts,
        1,
        steps=64,
        paths=3000,
        save_at=[0.3],
        scheme=emsde.Adaptive(emsde.Transformed(), 2),
        **options,
    )
    mean = emsde.expectation(
        *CIRCLE, payoff=lambda t, x: x, running=lambda t, x: x[0], steps=64, paths=10**5, antithetic=True, **options
    )
    levels = emsde.multilevel(*CIRCLE, payoff=lambda t, x: x[0], tol=0.03, max_cost=1e6, **options)
    time_near = emsde.occupation_time(*CIRCLE, eps=[0.1], steps=64, paths=10**4, **options)
    studies = [
        emsde.strong_error(*CIRCLE, steps=[32, 64], paths=10**4, norm=norm, seed=1, **where)
        for norm in ("final", "sup")
    ]
    parts = [
        run.final,
        run.x,
        run.stop_time,
        run.steps_taken,
        mean.mean,
        mean.stderr,
        levels.mean,
        levels.cost,
        time_near.mean,
    ]
    return np.concatenate(
        [np.ravel(part) for part in [*parts, *[[*study.errors, study.rate_stderr] for study in studies]]]
    )


@pytest.fixture(scope="module")
def local():
    numbers = answers(threads=1)
    # NumPy's comparisons take NaN to equal NaN.
    assert np.isfinite(numbers).all()
    return numbers


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_threads(local):
    np.testing.assert_array_equal(answers(threads=3), local)
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(answers(executor=pool), local)


def test_processes(local, monkeypatch):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(answers(executor=pool), local)
        box = emsde.Model(emsde.BlackBox(lambda t, x: 2 + 0 * x), 0)
        assert emsde.simulate(box, 0, 1, steps=2, executor=pool).final == 2
        with monkeypatch.context() as patch, pytest.raises(pickle.PicklingError, match="pip install cloudpickle"):
            patch.setitem(sys.modules, "cloudpickle", None)
            emsde.simulate(box, 0, 1, steps=2, executor=pool)
        with pytest.raises(emsde.PathError, match="last finite state"):
            emsde.expectation(
                emsde.Model(-1, lambda t, x: x**0.5),
                1,
                1,
                payoff=lambda t, x: x,
                steps=8,
                paths=99,
                seed=1,
                executor=pool,
            )


def test_work_in_flight_is_bounded_small_and_single_threaded():
    class Watched(ThreadPoolExecutor):
        in_flight = most = largest = threads = 0

        def submit(self, function, *arguments):
            self.in_flight += 1
            self.most = max(self.most, self.in_flight)
            future = super().submit(function, *arguments)
            wait = future.result

            def result(timeout=None):
                value = wait(timeout)
                self.in_flight -= 1
                self.largest, self.threads = (
                    max(self.largest, len(pickle.dumps(value))),
                    max(self.threads, threading.active_count()),
                )
                return value

            future.result = result
            return future

    before = threading.active_count()
    with Watched(2) as pool:
        emsde.expectation(*CIRCLE, payoff=lambda t, x: x[0], steps=1, paths=2 * 10**7, executor=pool)
    assert 2 <= pool.most <= 8 and pool.largest < 20_000 and pool.threads <= before + 2


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
class TestDask:
    def test_a_cluster(self, local, client):
        np.testing.assert_array_equal(answers(executor=client), local)

    def test_the_clients_executor(self, client):
        options = {"payoff": emsde.BlackBox(lambda t, x: x[0]), "steps": 8, "paths": 50_000, "seed": 1}
        remote = emsde.expectation(*CIRCLE, executor=client.get_executor(), **options)
        assert remote.mean == emsde.expectation(*CIRCLE, **options).mean

    def test_a_worker_lost_in_mid_run(self, client):
        def value(**where):
            return emsde.expectation(*CIRCLE, payoff=lambda t, x: x[0], steps=512, paths=2**18, seed=1, **where)

        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            deadline = time.monotonic() + 30
            while not killed and time.monotonic() < deadline:
                for address in [address for address, tasks in client.processing().items() if tasks][:1]:
                    os.kill(pids[address], signal.SIGKILL)
                    killed.append(address)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        remote, here = value(executor=client), value()
        killer.join()
        assert killed and killed[0] not in client.nthreads()
        assert (remote.mean, remote.stderr) == (here.mean, here.stderr)


def test_an_instance_of_a_local_subclass_of_model_travels_as_a_model():
    class Local(emsde.Model):
        pass

    copy = pickle.loads(pickle.dumps(Local(lambda t, x: -x, 0)))
    assert emsde.simulate(copy, 1, 1, steps=2, paths=1).final == 0.25
