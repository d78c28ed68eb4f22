"""On a shared machine we keep to what we were given."""

import os
from functools import partial

import pytest
import scanpy as sc

import isa_plugins as isa
from isa_plugins.core.compute import limits, parallel

JOB = "slurm/uid_1/job_2"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sixteen cores, and cgroups from a mapping of file names."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(16), raising=False)
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "own")
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", limits.MEMORY):
        monkeypatch.delenv(name, raising=False)

    def make(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return make


@pytest.mark.parametrize(
    "files",
    [
        {
            "own": f"0::/{JOB}/step_0",
            f"{JOB}/step_0/memory.max": "max",
            f"{JOB}/step_0/cpu.max": "max 100000",
            f"{JOB}/memory.max": 5000,
            f"{JOB}/memory.stat": "anon 1000\nfile 3000",
            "slurm/cpu.max": "250000 100000",
        },
        {
            "own": f"4:memory:/{JOB}/step_0\n3:cpu,cpuacct:/{JOB}\n1:name=systemd:/",
            f"memory/{JOB}/memory.limit_in_bytes": 5000,
            f"memory/{JOB}/memory.stat": "cache 3000\ntotal_rss 1000",
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            f"cpu,cpuacct/{JOB}/cpu.cfs_quota_us": 300000,
            f"cpu,cpuacct/{JOB}/cpu.cfs_period_us": 100000,
        },
    ],
    ids=["version 2", "version 1"],
)
def test_nested_cgroups(machine, files):
    assert parallel.thread_count(None) == 16
    machine(files)
    assert limits.free_memory() == 4000
    assert [parallel.thread_count(n_jobs) for n_jobs in (None, -2, 8)] == [3, 2, 8]


def test_the_memory_limit_can_be_overridden(machine, monkeypatch, bulk):
    machine({"memory.max": 5000})
    with pytest.raises(MemoryError, match="ISA_PLUGINS_MEMORY"):
        isa.tl.isa(bulk)
    monkeypatch.setenv("ISA_PLUGINS_MEMORY", "lots")
    with pytest.raises(ValueError, match="such as 64G"):
        isa.tl.isa(bulk)
    monkeypatch.setenv("ISA_PLUGINS_MEMORY", "1.5TiB")
    assert 1.4 < limits.free_memory() / 2**40 < 1.5
    monkeypatch.setenv("ISA_PLUGINS_MEMORY", "off")
    assert isa.tl.isa(bulk, copy=True).varm["isa"].shape[1] == 4


def test_the_default_follows_the_environment_and_a_changed_scanpy(request, machine, monkeypatch, bulk):
    def threads_used(**options):
        seen = []
        isa.iterate(
            bulk.X,
            bulk.varm["truth"],
            normalizer=lambda data: seen.append(parallel.pool_size()) or (isa.Scaling(),) * 2,
            **options,
        )
        return seen[0]

    assert threads_used() == 16
    monkeypatch.setitem(os.environ, "OMP_NUM_THREADS", "5,2")
    assert threads_used() == 5
    request.addfinalizer(partial(setattr, sc.settings, "n_jobs", sc.settings.n_jobs))
    sc.settings.n_jobs = 7
    assert (threads_used(), threads_used(n_jobs=2)) == (7, 2)
    monkeypatch.setitem(os.environ, "NUMBA_NUM_THREADS", "3")
    assert parallel.thread_count(None) == 3
