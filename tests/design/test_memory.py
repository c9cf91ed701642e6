"""The memory that a process may use, on mock folders of Linux's control groups."""

import os

import pytest

from jointva.design import memory

GB = 2**30
MACHINE = 64 * GB
UNLIMITED_V1 = 9223372036854771712
V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
MOUNT_V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
MOUNT_V1 = "36 30 0:31 {root} /sys/fs/cgroup/memory rw,nosuid - cgroup cgroup rw,memory"

LAYOUTS = {
    "no control groups": ({}, MACHINE),
    "a container without /proc, v2": ({f"{V2}/memory.max": 2 * GB}, 2 * GB),
    "a container without /proc, v1": ({f"{V1}/memory.limit_in_bytes": 2 * GB}, 2 * GB),
    "a limit above the machine's memory": ({f"{V2}/memory.max": 2 * MACHINE}, MACHINE),
    "a group outside the namespace": (
        {"proc/self/cgroup": "0::/../other", "sys/fs/other/memory.max": GB, f"{V2}/memory.max": "max"},
        MACHINE,
    ),
    "a container that mounts only its group, v1": (
        {
            "proc/self/cgroup": "4:memory:/docker/abc/job",
            "proc/self/mountinfo": MOUNT_V1.format(root="/docker/abc"),
            f"{V1}/memory.limit_in_bytes": 8 * GB,
            f"{V1}/job/memory.limit_in_bytes": 3 * GB,
        },
        3 * GB,
    ),
    "an ancestor that the container cannot see, v1": (
        {
            "proc/self/cgroup": "4:memory:/pod/abc",
            "proc/self/mountinfo": MOUNT_V1.format(root="/pod/abc"),
            f"{V1}/memory.limit_in_bytes": UNLIMITED_V1,
            f"{V1}/memory.stat": f"cache 0\nhierarchical_memory_limit {5 * GB}\nhierarchical_memsw_limit {GB}",
        },
        5 * GB,
    ),
    "a parent whose limit is not inherited, v1": (
        {
            "proc/self/cgroup": "4:memory:/parent/job",
            f"{V1}/parent/memory.limit_in_bytes": GB,
            f"{V1}/parent/memory.use_hierarchy": 0,
            f"{V1}/parent/job/memory.limit_in_bytes": 4 * GB,
        },
        4 * GB,
    ),
    "an unusual mount with two controllers": (
        {
            "proc/self/cgroup": "5:cpu:/other\n4:blkio,memory:/job:1\n0::/",
            "proc/self/mountinfo": r"36 30 0:31 / /my\040groups rw - cgroup none rw,blkio,memory",
            "my groups/job:1/memory.limit_in_bytes": 6 * GB,
            "my groups/other/memory.limit_in_bytes": GB,
        },
        6 * GB,
    ),
    "files that make no sense": (
        {"proc/self/cgroup": "what\n0::/job", "proc/self/mountinfo": "1 2 - \n\nx", f"{V2}/job/memory.max": ""},
        MACHINE,
    ),
}


@pytest.fixture
def available_with(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": MACHINE // 4096}.get, raising=False)

    def available(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        return memory.available_memory(tmp_path)

    return available


@pytest.mark.parametrize("tightest", ["", "slurm", "slurm/job", "slurm/job/step"])
@pytest.mark.parametrize("version", [1, 2])
def test_the_lowest_limit_on_any_ancestor_holds(available_with, version, tightest):
    if version == 1:
        top, name, unlimited = V1, "memory.limit_in_bytes", UNLIMITED_V1
        files = {"proc/self/cgroup": "7:memory:/slurm/job/step", "proc/self/mountinfo": MOUNT_V1.format(root="/")}
    else:
        top, name, unlimited = V2, "memory.max", "max"
        files = {"proc/self/cgroup": "0::/slurm/job/step", "proc/self/mountinfo": MOUNT_V2}
    limits = {"": unlimited, "slurm": 32 * GB, "slurm/job": unlimited, "slurm/job/step": 16 * GB, "slurm/other": GB}
    limits[tightest] = 4 * GB
    assert available_with(files | {f"{top}/{group}/{name}": limit for group, limit in limits.items()}) == 4 * GB


@pytest.mark.skipif(os.name == "nt", reason="a group's name has a colon")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_layouts(available_with, layout):
    files, expected = LAYOUTS[layout]
    assert available_with(files) == expected
