"""The memory limits that Linux's control groups (cgroups) put on this process.

Containers, batch schedulers and systemd place a process in a group within other groups. The limit of each applies.
"""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Mount(NamedTuple):
    """A folder that shows one group and those within it."""

    version: int  # of the cgroup interface: 1 or 2
    group: str  # the path of the group that is shown, in the tree of groups
    folder: str  # where it is shown, in the file system


_USUAL_MOUNTS = (_Mount(2, "/", "/sys/fs/cgroup"), _Mount(1, "/", "/sys/fs/cgroup/memory"))
_MOUNT_LINE = re.compile(r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", re.MULTILINE)
_GROUP_LINE = re.compile(r"^\d+:([^:\n]*):(/.*)$", re.MULTILINE)


def _read(path: Path) -> str:
    """Returns a file's text. One that is absent or unreadable sets no limit, so it counts as empty."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _unescaped(field: str) -> str:
    """Restores a path from the table of mounts, which writes a space or a backslash as an octal number."""
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), field)


def _mounts(root: Path) -> Iterator[_Mount]:
    """Yields the mounts of the groups that can limit memory, or the usual ones if the system lists none."""
    mounts = [
        _Mount(2 if filesystem == "cgroup2" else 1, _unescaped(group), _unescaped(folder))
        for group, folder, filesystem, options in _MOUNT_LINE.findall(_read(root / "proc/self/mountinfo"))
        if filesystem == "cgroup2" or "memory" in options.split(",")
    ]
    yield from mounts or _USUAL_MOUNTS


def _group_of_process(root: Path, version: int) -> PurePosixPath:
    """Returns the path of this process's group in the tree that limits memory.

    Version 1 has a tree of groups for each controller. Version 2 has one tree, and names no controller.
    """
    wanted = "memory" if version == 1 else ""
    for controllers, group in _GROUP_LINE.findall(_read(root / "proc/self/cgroup")):
        if wanted in controllers.split(","):
            return PurePosixPath(group)
    return PurePosixPath("/")


def _group_folders(root: Path, mount: _Mount) -> list[Path]:
    """Returns the folder of the process's group, and then those of its ancestors as far as the mount shows them."""
    top = root / mount.folder.lstrip("/")
    group = _group_of_process(root, mount.version)
    if ".." in group.parts or not group.is_relative_to(mount.group):
        return [top]
    within = group.relative_to(mount.group)
    return [top / ancestor for ancestor in (within, *within.parents)]


def _version_1_limits(folders: list[Path]) -> Iterator[str]:
    """Yields, as text, the limits that version 1 sets on a group, from its folder and then its ancestors'."""
    # The kernel's summary includes the ancestors that a container cannot see.
    yield from re.findall(r"hierarchical_memory_limit (\d+)", _read(folders[0] / "memory.stat"))
    yield _read(folders[0] / "memory.limit_in_bytes")
    for ancestor in folders[1:]:
        if _read(ancestor / "memory.use_hierarchy") != "0":
            yield _read(ancestor / "memory.limit_in_bytes")


def memory_limits(root: Path) -> Iterator[float]:
    """Yields the limits in bytes of the process's group and its ancestors. ``root`` is that of the file system."""
    for mount in _mounts(root):
        folders = _group_folders(root, mount)
        if mount.version == 1:
            limits = list(_version_1_limits(folders))
        else:
            limits = [_read(folder / "memory.max") for folder in folders]
        yield from (float(limit) for limit in limits if limit.isdecimal())  # "max" means no limit
