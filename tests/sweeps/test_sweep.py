import os
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import fpkit as fp
from fpkit.sweeps.fingerprint import fingerprint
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


def test_a_dask_cluster_on_loopback():
    grid = {"power": [0.1, 1]}
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        records = sweep(experiment(), grid, seeds=2, client=client)
        places = sweep(lambda seed: os.getpid(), {}, seeds=4, client=client)
        assert {record["value"] for record in places} <= set(client.run(os.getpid).values())
    assert records == sweep(experiment(), grid, seeds=2, n_jobs=1)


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


def test_the_fingerprint_follows_globals_and_helpers():
    def of(source):
        exec(
            source + "\ndef f(x): return [helper(v) for v in x]",
            namespace := {"__name__": "__main__"},
        )
        return fingerprint(namespace["f"])

    template = "K = {}\ndef helper(v): return v {} K"
    assert of(template.format(1, "+")) == of("\n\n" + template.format(1, "+"))
    assert len({of(template.format(*parts)) for parts in [(1, "+"), (2, "+"), (1, "-")]}) == 3


@pytest.mark.parametrize(
    "arguments", [{"grid": 3}, {"grid": {"seed": [1]}, "seeds": 2}, {"grid": {}, "n_jobs": 0}]
)
def test_bad_arguments(arguments):
    with pytest.raises(fp.OptionError):
        sweep(print, **arguments)
