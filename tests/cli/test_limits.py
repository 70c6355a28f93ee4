"""The default threads and memory follow what the process is allowed."""

import os
import resource

import pytest

from hapjax.core import resources

GIB = 1 << 30


@pytest.fixture(autouse=True)
def _a_large_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if "SLURM" not in k})
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 256, "SC_PAGE_SIZE": GIB}.get)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)


def defaults():
    return resources.threads(), resources.memory() / GIB


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, (64, 128)),
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/memory.max": 4 * GIB}, (3, 2)),
        ("0::/job/step", {"job/memory.max": 2 * GIB, "job/step/memory.max": 4 * GIB}, (64, 1)),
        (
            "4:memory:/docker/abc\n1:cpu,cpuacct:/docker/abc",
            {
                "memory/memory.limit_in_bytes": 8 * GIB,
                "cpu,cpuacct/cpu.cfs_quota_us": 200000,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
            },
            (2, 4),
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, (64, 128)),
    ],
)
def test_control_groups(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert defaults() == expected


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "16", "MEM_PER_CPU": "1024"}, (4, 2)),
        ({"CPUS_ON_NODE": "8", "MEM_PER_NODE": "6144"}, (8, 3)),
        ({"CPUS_PER_TASK": "", "MEM_PER_NODE": "0"}, (64, 128)),
    ],
)
def test_slurm(variables, expected):
    os.environ.update({f"SLURM_{name}": value for name, value in variables.items()})
    assert defaults() == expected


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_ulimit(monkeypatch, kind):
    monkeypatch.setattr(resource, "getrlimit", lambda x: (6 * GIB if x == kind else -1, -1))
    assert defaults() == (64, 3)
    with resources.bounded(2, 5 * GIB):
        assert defaults() == (2, 5)
