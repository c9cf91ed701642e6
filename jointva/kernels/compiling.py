"""The decorators that make kernels of Python functions. machine_code/ does the work."""

from collections.abc import Callable
from typing import Any

from .machine_code.kernel import Kernel
from .machine_code.translation import translatable

ENTRY_POINTS: list[Kernel] = []  # of the modules that have been imported


def routine(function: Callable[..., Any], **options: Any) -> Any:
    """Marks a function that only other kernels call. ``options`` are those of `numba.njit`."""
    return translatable(function, **options)


def inlined_routine(function: Callable[..., Any]) -> Any:
    """Marks a routine that is copied into its callers, for a hot loop in which the call itself would cost time."""
    return translatable(function, forceinline=True)


def entry_point(function: Callable[..., None], **options: Any) -> Kernel:
    """Marks a kernel that Python calls. Its arguments must be annotated as arguments.py says."""
    kernel = Kernel(function, **options)
    ENTRY_POINTS.append(kernel)
    return kernel
