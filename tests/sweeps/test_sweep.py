import importlib
import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import dask
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy.stats import uniform

import fpkit as fp
from fpkit.sweeps import workers
from tests.support import ROOT

sweep = partial(fp.sweep, progress=False)


def experiment():
    def sum_rate(power, seed):
        from fpkit import isac

        network = isac.draw_network(seed, cells=2, users=2, antennas=4, power=power)
        return {"rate": isac.solve(network).sum_rate}

    return sum_rate


def test_records_do_not_depend_on_the_workers():
    runs = [sweep(experiment(), {"power": [0.1, 1]}, seeds=2, n_jobs=n) for n in (1, 2)]
    assert runs[0] == runs[1]
    frame = pd.DataFrame(runs[0])
    assert list(frame) == ["power", "seed", "rate", "error"]
    assert frame.groupby("power").rate.mean().is_monotonic_increasing


def cluster(**options):
    return LocalCluster(host="127.0.0.1", threads_per_worker=1, dashboard_address=None, **options)


def test_a_dask_cluster_on_loopback(tmp_path):
    def fatal(x):
        with open(tmp_path / str(x), "a") as file:
            file.write(".")
        return os._exit(1) if x == 1 else x

    grid = {"power": [0.1, 1]}
    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": "100ms"})
    with impatient, cluster(n_workers=2) as local, Client(local) as client:
        records = sweep(experiment(), grid, seeds=2, client=client)
        with joblib.parallel_config(backend="dask"):
            places = sweep(lambda seed: os.getpid(), {}, seeds=4)
        assert {record["value"] for record in places} <= set(client.run(os.getpid).values())
        with pytest.warns(UserWarning, match="1 of 5 points failed.*died"):
            survivors = sweep(fatal, {"x": range(5)}, client=client)
    assert records == sweep(experiment(), grid, seeds=2, n_jobs=1)
    assert [record.get("value") for record in survivors] == [0, None, 2, 3, 4]
    assert (tmp_path / "1").read_text() == ".."


def test_a_cluster_without_workers_is_given_up(monkeypatch):
    monkeypatch.setattr(workers, "PATIENCE", 0.5)
    with (
        cluster(n_workers=0) as local,
        Client(local) as client,
        pytest.warns(UserWarning, match="3 of 3 points failed.*no worker"),
    ):
        sweep(abs, {}, seeds=3, client=client)


MODEL = """
import cvxpy as cp
GAIN, CALLS, UNSET = 1, [], object()
x, floor = cp.Variable(), cp.Parameter()
def lowest(extra=UNSET):
    CALLS.append(0)
    ids = [cp.Variable().id for _ in range(50)]
    assert extra is UNSET and min(ids) > floor.id
    return GAIN * floor.value + len(CALLS)
"""


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_every_point_starts_from_the_state_at_the_call(tmp_path, monkeypatch, n_jobs):
    (tmp_path / "own_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "own_model", raising=False)
    model = importlib.import_module("own_model")
    model.GAIN, floor, lowest = 10, model.floor, model.lowest
    data, seen = np.ones(300_000), []

    def point(data, seed):
        data += 1
        seen.append(seed)
        floor.value = seed
        np.random.seed(seed)  # noqa: NPY002
        return data.sum(), len(seen), lowest(), uniform.rvs(), np.geterr()["over"]

    with np.errstate(over="raise"):
        records = sweep(point, [{"data": data}], seeds=3, n_jobs=n_jobs)
    assert [record.get("value", record["error"]) for record in records] == [
        (600_000, 1, 10 * k + 1, np.random.RandomState(k).rand(), "raise") for k in range(3)
    ]
    assert (data.max(), seen, model.CALLS, model.floor.value) == (1, [], [], None)


def test_a_class_of_the_caller_is_left_as_it_was():
    class Link:
        def gain(self):
            return 2

    method = Link.gain
    (record,) = sweep(lambda: Link(), {}, n_jobs=1)
    assert (type(record["value"]), Link.gain) == (Link, method)


def test_what_cannot_be_pickled_runs_in_this_process_only():
    lock = threading.Lock()
    assert sweep(lambda: lock.locked(), {}, n_jobs=1)[0]["value"] is False
    for late in (0, 9):
        with pytest.raises(fp.OptionError, match="cannot be sent to a worker"):
            sweep(lambda x: 0, {"x": [0] * late + [lock]}, n_jobs=2)


def test_workers_end_with_their_parent():
    script = """
import os, time, fpkit as fp
def point(seed):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(60)
fp.sweep(point, {}, seeds=2, n_jobs=2, progress=False)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, **pipes) as parent:
        assert len({int(parent.stdout.readline()) for _ in range(2)}) == 2
        parent.kill()
        parent.communicate(timeout=30)  # the pipe closes when the last process that holds it ends


def test_failures_and_crashes_spare_the_rest():
    def fragile(x):
        return os._exit(1) if x == 2 else (v for v in ()) if x == 3 else 12 // x

    with pytest.warns(UserWarning, match="3 of 6 points failed"):
        records = sweep(fragile, {"x": range(6)}, n_jobs=2)
    assert [record.get("value") for record in records] == [None, 12, None, None, 3, 2]
    assert "ZeroDivisionError" in records[0]["error"]
    assert "died" in records[2]["error"]


def test_a_killed_sweep_resumes(tmp_path):
    script = """
import os, time, fpkit as fp
def point(x):
    print(x, flush=True)
    time.sleep(60 * (x == 3 and not os.path.exists("hurry")))
    return x * x
records = fp.sweep(point, {"x": range(5)}, n_jobs=1, checkpoint="kept", progress=False)
print([record["value"] for record in records])
"""
    start = partial(subprocess.Popen, [sys.executable, "-c", script], cwd=tmp_path, text=True)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with start(stdout=subprocess.PIPE, env=environment) as first:
        assert [first.stdout.readline() for _ in range(4)][-1] == "3\n"
        first.send_signal(signal.SIGKILL)
    (tmp_path / "hurry").touch()
    printed = start(stdout=subprocess.PIPE, env=environment).communicate()[0]
    assert printed.splitlines() == ["3", "4", "[0, 1, 4, 9, 16]"]


def test_a_checkpoint_serves_only_its_own_function_and_setting(tmp_path):
    def scaled(factor):
        return lambda x: {"y": factor * np.sum(x), "at": time.perf_counter()}

    run = partial(sweep, n_jobs=1, checkpoint=tmp_path)
    first = run(scaled(2), {"x": [1]})
    assert run(scaled(2), {"x": [1]}) == first
    assert run(scaled(3), {"x": [1]})[0]["y"] == 3
    assert run(scaled(2), {"x": [np.ones(5000)]})[0]["y"] == 10_000
    for file in tmp_path.iterdir():
        file.write_bytes(b"damaged")
    assert run(scaled(2), {"x": [1]})[0]["at"] > first[0]["at"]


@pytest.mark.parametrize(
    "arguments", [{"grid": 3}, {"grid": {"seed": [1]}, "seeds": 2}, {"grid": {}, "n_jobs": 0}]
)
def test_bad_arguments(arguments):
    with pytest.raises(fp.OptionError):
        sweep(print, **arguments)


def process_of(x):
    return {"double": 2 * x, "process": os.getpid()}


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    ("config", "is_here"),
    [
        ({"n_jobs": 1}, True),
        ({"backend": "threading", "n_jobs": 2}, True),
        ({"backend": "multiprocessing", "n_jobs": 2}, False),
    ],
)
def test_parallel_config_says_where_the_points_run(config, is_here):
    with joblib.parallel_config(**config):
        records = fp.sweep(process_of, {"x": range(11)}, progress=False)
    assert [record["double"] for record in records] == list(range(0, 22, 2))
    assert {record["process"] == os.getpid() for record in records} == {is_here}
