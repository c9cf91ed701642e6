"""Compiles every kernel ahead of its use, for a wheel. hatch_build.py calls this."""

import importlib
from pathlib import Path

from .compiling import ENTRY_POINTS
from .machine_code.kernel import Kernel
from .machine_code.processors import all_levels, usable_levels


def all_kernels() -> list[Kernel]:
    """Returns the entry points of this folder and those within it, with the longest sources first."""
    folder = Path(__file__).parent
    for path in sorted(folder.rglob("[!_]*.py")):
        importlib.import_module(".".join([__package__, *path.relative_to(folder).with_suffix("").parts]))
    kernels = [kernel for kernel in ENTRY_POINTS if kernel.function.__module__.startswith(f"{__package__}.")]
    return sorted(kernels, key=lambda kernel: -len(kernel.function.__code__.co_code))


def _claim(marker: Path) -> bool:
    """Returns whether this process is the first to take a job."""
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def build_kernels(folder: str, all_processors: bool) -> None:
    """Writes machine code into a folder: for all levels of this family of processors, or the best that this one has.

    Several processes can do so at once. Each kernel is then built by the first to reach it.
    """
    processors = all_levels() if all_processors else usable_levels()[:1]
    if not processors:
        return
    for kernel in all_kernels():
        for variant in range(len(kernel.signatures)):
            if _claim(Path(folder, f"{kernel.function.__name__}.{variant}.claimed")):
                kernel.build(variant, processors, Path(folder))
