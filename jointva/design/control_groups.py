"""The memory limits that Linux's control groups (cgroups) put on this process.

Containers, batch schedulers and systemd place a process in a group within other groups. The limit of each applies.
"""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Mount(NamedTuple):
    """A folder that shows one group and those within it."""

    version: int
    group: str
    folder: str


_USUAL_MOUNTS = (_Mount(2, "/", "/sys/fs/cgroup"), _Mount(1, "/", "/sys/fs/cgroup/memory"))
_MOUNT_LINE = re.compile(r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", re.MULTILINE)
_GROUP_LINE = re.compile(r"^\d+:([^:\n]*):(/.*)$", re.MULTILINE)


def _read(path: Path) -> str:
    """A file's text. One that is absent or unreadable sets no limit, so it counts as empty."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _unescaped(field: str) -> str:
    """The table of mounts writes a space or a backslash in a path as an octal number."""
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), field)


def _mounts(root: Path) -> Iterator[_Mount]:
    """Where the groups that can limit memory are shown."""
    mounts = [
        _Mount(2 if filesystem == "cgroup2" else 1, _unescaped(group), _unescaped(folder))
        for group, folder, filesystem, options in _MOUNT_LINE.findall(_read(root / "proc/self/mountinfo"))
        if filesystem == "cgroup2" or "memory" in options.split(",")
    ]
    yield from mounts or _USUAL_MOUNTS


def _group_of_process(root: Path, version: int) -> PurePosixPath:
    """Version 1 has a tree of groups for each controller. Version 2 has one tree, and names no controller."""
    wanted = "memory" if version == 1 else ""
    lines = _GROUP_LINE.findall(_read(root / "proc/self/cgroup"))
    return PurePosixPath(next((group for controllers, group in lines if wanted in controllers.split(",")), "/"))


def _group_folders(root: Path, mount: _Mount) -> list[Path]:
    """The folder of the process's group, and then those of its ancestors as far as the mount shows them."""
    top = root / mount.folder.lstrip("/")
    group = _group_of_process(root, mount.version)
    if ".." in group.parts or not group.is_relative_to(mount.group):
        return [top]
    within = group.relative_to(mount.group)
    return [top / ancestor for ancestor in (within, *within.parents)]


def _version_1_limits(folders: list[Path]) -> Iterator[str]:
    # The kernel's summary includes the ancestors that a container cannot see.
    yield from re.findall(r"hierarchical_memory_limit (\d+)", _read(folders[0] / "memory.stat"))
    yield _read(folders[0] / "memory.limit_in_bytes")
    for ancestor in folders[1:]:
        if _read(ancestor / "memory.use_hierarchy") != "0":
            yield _read(ancestor / "memory.limit_in_bytes")


def memory_limits(root: Path) -> Iterator[float]:
    """In bytes, the limits of the process's group and of its ancestors. ``root`` is that of the file system."""
    for mount in _mounts(root):
        folders = _group_folders(root, mount)
        if mount.version == 1:
            limits = list(_version_1_limits(folders))
        else:
            limits = [_read(folder / "memory.max") for folder in folders]
        yield from (float(limit) for limit in limits if limit.isdecimal())  # "max" means no limit
