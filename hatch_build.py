"""Builds the kernels into the wheel, so that the first fit need not wait for a compiler.

JOINTVA_KERNELS says for which processors: "all" levels of this machine's family (the default), the "best" level that
this machine has, or "none". If a kernel cannot be built, the wheel is made without it, and it is compiled at first use.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_MOST_PROCESSES = 4
_CHOICES = ("all", "best", "none")

# The package's __init__.py imports pandas and more, which the kernels do not need. An empty package takes its place.
_SCRIPT = """
import sys, types
package = sys.modules["jointva"] = types.ModuleType("jointva")
package.__path__ = [sys.argv[1]]
from jointva.kernels.building import build_kernels
build_kernels(sys.argv[2], all_processors=sys.argv[3] == "all")
"""


def _run_builders(package: Path, folder: str, choice: str) -> bool:
    """Has some processes share out the kernels. Returns whether all succeeded."""
    # numba's settings would build kernels that only a process with the same settings can use.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-B", "-c", _SCRIPT, str(package), folder, choice]
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        builders = [subprocess.Popen(command, env=environment) for _ in range(min(n_cores, _MOST_PROCESSES))]
    except OSError:
        return False
    exit_codes = [builder.wait() for builder in builders]
    return not any(exit_codes)


class KernelsHook(BuildHookInterface):
    """Adds the kernels' machine code to a wheel. An editable install is left to compile its kernels as they change."""

    _folder: tempfile.TemporaryDirectory | None = None

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        choice = os.environ.get("JOINTVA_KERNELS", "all")
        if choice not in _CHOICES:
            raise ValueError(f"JOINTVA_KERNELS must be one of {', '.join(_CHOICES)}; not {choice!r}.")
        if version == "editable" or choice == "none":
            return

        self._folder = tempfile.TemporaryDirectory()
        if not _run_builders(Path(self.root, "jointva"), self._folder.name, choice):
            self.app.display_warning("Some of jointva's kernels could not be built. They will compile at first use.")
        for path in sorted(Path(self._folder.name).glob("*.kernel")):
            build_data["force_include"][str(path)] = f"jointva/kernels/machine_code/built/{path.name}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self._folder is not None:
            self._folder.cleanup()
