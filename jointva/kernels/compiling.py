"""The decorators that compile the kernels with numba, and the notice that explains the wait."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

from .cache import KernelCache, notify

# Scratch memory comes from the arena, so numba's runtime and its reference counts are left out.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def routine(function: Callable[..., Any]) -> Any:
    """Compiles a function that only other kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined_routine(function: Callable[..., Any]) -> Any:
    """Compiles a routine into each of its callers, for a hot loop in which the call itself would cost time."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


_entry_points: list[Any] = []


def entry_point(function: Callable[..., Any]) -> Any:
    """Compiles a kernel that Python calls. It releases the GIL, and is cached on disk where that is possible."""
    kernel = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no folder can be written to, or the source cannot be read
        # numba has no public way to give a function another cache.
        kernel._cache = KernelCache(function)  # noqa: SLF001
    _entry_points.append(kernel)
    return kernel


class _Announcer(event.Listener):
    """Explains the wait, once, when a kernel is not in the cache."""

    announced = False

    def on_start(self, compilation: event.Event) -> None:
        if self.announced:
            return
        if any(compilation.data["dispatcher"] is kernel for kernel in _entry_points):
            self.announced = True
            notify("compiling its kernels; later runs load them from a cache.")

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
