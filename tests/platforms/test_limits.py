"""Limits on memory and processors, in mock trees of control groups."""

import os
import sys

import numpy as np
import pytest

import fastkf as fk
from fastkf import _cgroups, _memory

GIB = 2**30
UNLIMITED = 9223372036854771712  # as version 1 spells it
linux_paths = pytest.mark.skipif(sys.platform == "win32", reason="the mounts have POSIX paths")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """machine(own groups, mounts as (top, kind, options), files), with 64 GiB and 64 processors."""
    monkeypatch.setattr(_cgroups, "_PROCESS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMINFO", tmp_path / "meminfo")
    monkeypatch.setattr(_memory, "_system_bytes", lambda: 64 * GIB)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    def make(groups, mounts, files, swap=0):
        (tmp_path / "meminfo").write_text(f"MemAvailable: {60 << 20} kB\nSwapFree: {swap >> 10} kB")
        (tmp_path / "cgroup").write_text(groups)
        folder = str(tmp_path / "the mount").replace(" ", r"\040")
        lines = [
            f"30 20 0:26 {top} {folder}/{k} rw,nosuid shared:4 - {kind} {kind} {options}\n"
            for k, (top, kind, options) in enumerate(mounts)
        ]
        (tmp_path / "mountinfo").write_text(
            "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n" + "".join(lines)
        )
        for name, content in files.items():
            path = tmp_path / "the mount" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{content}\n")

    return make


V2 = [("/", "cgroup2", "rw,nsdelegate")]
V1 = [("/", "cgroup", "rw,memory"), ("/", "cgroup", "rw,cpu,cpuacct"), ("/", "cgroup2", "rw")]
LAYOUTS = {
    "systemd, limited in an ancestor": (
        "0::/user.slice/run.scope\n",
        V2,
        {
            "0/user.slice/memory.max": 2 * GIB,
            "0/user.slice/cpu.max": "250000 100000",
            "0/user.slice/run.scope/memory.max": "max",
            "0/user.slice/run.scope/cpu.max": "max 100000",
            "0/other.slice/memory.max": 1000,
        },
    ),
    "Slurm, version 1": (
        "5:cpuset:/elsewhere\n4:memory:/slurm/job_7/step_0\n2:cpu,cpuacct:/slurm/job_7\n0::/\n",
        V1,
        {
            "0/memory.limit_in_bytes": UNLIMITED,
            "0/slurm/job_7/memory.limit_in_bytes": 2 * GIB,
            "0/slurm/job_7/step_0/memory.limit_in_bytes": 3 * GIB,
            "1/cpu.cfs_quota_us": -1,
            "1/cpu.cfs_period_us": 100000,
            "1/slurm/job_7/cpu.cfs_quota_us": 150000,
            "1/slurm/job_7/cpu.cfs_period_us": 50000,
        },
    ),
    "a container with its own namespace": (
        "0::/\n",
        V2,
        {"0/memory.max": 2 * GIB, "0/cpu.max": "300000 100000"},
    ),
    "a container that mounts its part, under a hidden limit": (
        "4:memory:/pods/abc\n2:cpu:/pods/abc/inner\n",
        [("/pods/abc", "cgroup", "rw,memory"), ("/pods/abc", "cgroup", "rw,cpu")],
        {
            "0/memory.limit_in_bytes": UNLIMITED,
            "0/memory.stat": f"total_rss 0\nhierarchical_memory_limit {2 * GIB}",
            "1/inner/cpu.cfs_quota_us": 300000,
            "1/inner/cpu.cfs_period_us": 100000,
        },
    ),
}


@linux_paths
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_enclosing_limit_binds(machine, layout):
    machine(*LAYOUTS[layout])
    assert _cgroups.usable_cpus() == 3
    model = fk.StateSpace(transition=1, design=1, state_cov=1, obs_cov=1)
    with pytest.raises(fk.TooLargeError, match=r"only 2\.0 GiB is available"):
        model.smooth(np.broadcast_to(0.0, 30_000_000))


@linux_paths
@pytest.mark.parametrize(("swap", "room"), [(0, 3), (2, 5), (50, 8)])
def test_memory_in_use_counts_but_cached_files_do_not(machine, swap, room):
    stat = f"anon {4 * GIB}\nfile {3 * GIB}\nshmem {GIB}"
    machine("0::/job\n", V2, {"0/job/memory.max": 8 * GIB, "0/job/memory.stat": stat}, swap * GIB)
    assert _memory.available_bytes() == room * GIB


@linux_paths
def test_swap_that_a_group_may_not_use_is_no_help(machine):
    files = {"0/job/memory.max": 8 * GIB, "0/job/memory.stat": f"anon {7 * GIB}"}
    machine("0::/job\n", V2, files | {"0/job/memory.swap.max": 0}, 16 * GIB)
    assert _memory.available_bytes() == GIB
    stat = f"total_rss {6 * GIB}\nhierarchical_memsw_limit {8 * GIB}"
    files = {"0/old/memory.limit_in_bytes": 8 * GIB, "0/old/memory.stat": stat}
    machine("4:memory:/old\n", V1, files, 16 * GIB)
    assert _memory.available_bytes() == 2 * GIB


@linux_paths
def test_the_mounted_group_of_another_job_does_not_bind(machine):
    files = {"1/memory.max": GIB, "1/cpu.max": "50000 100000"}
    machine("0::/user.slice\n", [*V2, ("/docker/abc", "cgroup2", "rw")], files)
    assert (_memory.available_bytes(), _cgroups.usable_cpus()) == (60 * GIB, 64)


def test_without_control_groups_the_machine_is_the_limit(machine):
    machine("", [], {})
    assert (_memory.available_bytes(), _cgroups.usable_cpus()) == (60 * GIB, 64)


def test_every_system_reports_its_memory():
    assert 2**27 < _memory.available_bytes() < 2**46
