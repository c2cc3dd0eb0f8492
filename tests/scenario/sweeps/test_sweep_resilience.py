import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import qpcontrol as qc
from qpcontrol.scenario.sweeps import Sweep, run, sweep, workers
from tests.scenario.sweeps.tank import INFLOW, TEXT, assert_same, tank

OPTIONS = {"samples": 120, "seed": 5, "policies": "idle", "chunk": 4}


@pytest.fixture(scope="module")
def whole():
    return sweep(tank(), INFLOW, workers=1, **OPTIONS)


def test_a_killed_sweep_resumes_where_it_was(tmp_path, whole):
    program = f"""
import os, qpcontrol as qc
from qpcontrol.scenario.sweeps import sweep
kill = lambda what, share: share >= 0.1 and os.kill(os.getpid(), 9)
sweep(qc.Scenario.from_text({TEXT!r}), {INFLOW!r}, folder={str(tmp_path)!r}, workers=1, progress=kill, **{OPTIONS!r})
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=300).returncode != 0
    first, *_ = chunks = sorted((tmp_path / "chunks").iterdir())
    assert len(chunks) == 3
    with pytest.raises(qc.InputError, match="lacks 27 of its chunks"):
        Sweep.load(tmp_path)
    first.write_bytes(first.read_bytes()[:200])
    resumed = sweep(tank(), INFLOW, folder=tmp_path, workers=1, **OPTIONS | {"chunk": 50})
    assert resumed.resumed == 8
    assert_same(resumed, whole)
    assert_same(Sweep.load(tmp_path), whole)


def test_a_different_sweep_is_refused_and_nothing_is_lost(tmp_path, monkeypatch):
    same = {"scenario": tank(), "vary": INFLOW, "samples": 4, "policies": "idle", "folder": tmp_path, "workers": 1}
    first = sweep(**same)
    for words, change in {
        "the seed": {"seed": 1},
        "the number of samples": {"samples": 5},
        "the scenario": {"scenario": tank({"initial.level": 1})},
        "what is varied": {"vary": {"plant.parameters.inflow": "uniform(0, 1)"}},
        "the policies": {"policies": "cbf"},
    }.items():
        with pytest.raises(qc.InputError, match=f"differs in {words};"):
            sweep(**same | change)
    assert_same(Sweep.load(tmp_path), first)

    (chunk,) = (tmp_path / "chunks").iterdir()
    old = chunk.read_bytes()
    (tmp_path / "chunks" / "mine.npz").write_text("kept")
    assert sweep(**same | {"seed": 1}, restart=True).resumed == 0
    assert (tmp_path / "chunks" / "mine.npz").read_text() == "kept"
    chunk.write_bytes(old)
    with pytest.raises(qc.InputError, match="another sweep"):
        Sweep.load(tmp_path)
    monkeypatch.setattr(run, "version", lambda name: "99")
    with pytest.raises(qc.InputError, match="unfinished sweep of qpcontrol"):
        sweep(**same | {"seed": 1})


def test_processes_give_the_same_result_though_one_is_killed(whole, monkeypatch):
    children, real = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: children.append(real(*a, **k)) or children[-1])
    send, calls = workers._Process.call, []

    def call(process, *arguments):
        calls.append(process)
        if calls.count(process) == 3 and len(children) == 2:
            process._child.kill()
        return send(process, *arguments)

    monkeypatch.setattr(workers._Process, "call", call)
    assert_same(sweep(tank(), INFLOW, workers=2, **OPTIONS), whole)
    assert len(calls) > 30
    assert all(child.poll() is not None for child in children)


def test_a_member_that_kills_every_worker_is_the_only_one_lost(whole):
    def call(job, first, stop):
        if first <= 6 < stop:
            raise workers.WorkerLost
        return workers.run_span(job, first, stop)

    job, _ = run.plan(tank(), whole.manifest.design, "idle")
    outcome = workers.surviving(call, job, 4, 9)
    assert outcome.errors == {2: "each worker that ran this member died"}
    for name in ("figures", "paths"):
        expected = getattr(whole.outcomes["idle"], name)[4:9].copy()
        expected[2] = np.nan
        np.testing.assert_array_equal(getattr(outcome, name), expected)


def test_dask_gives_the_same_result_though_a_worker_is_killed(whole, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    )
    with cluster:
        victims = [cluster.workers[0].pid]

        def kill(what, share):
            if share > 0.1 and victims:
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        result = sweep(tank(), INFLOW, scheduler=cluster.scheduler_address, progress=kill, **OPTIONS)
    assert not victims
    assert_same(result, whole)


def test_without_dask_the_error_has_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(qc.InputError, match=r"qpcontrol\[dask\]"):
        sweep(tank(), INFLOW, scheduler="never used", **OPTIONS)
