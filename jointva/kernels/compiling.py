"""How kernels are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Scratch memory comes from the arena, so numba's runtime and its reference counts are left out.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def routine(function: Callable[..., Any]) -> Any:
    """A function that only other kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def _source_digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources + bytes([bool(numba.config.BOUNDSCHECK)])).hexdigest()[:12]


_DIGEST = _source_digest()
_entry_points: list[Any] = []


def entry_point(function: Callable[..., Any]) -> Any:
    """A kernel that Python calls. It releases the GIL and is cached on disk where that is possible."""
    # numba names the cache after the function, and would miss a change to a callee in another file.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        kernel = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written to
        kernel = numba.njit(nogil=True, **_OPTIONS)(function)
    _entry_points.append(kernel)
    return kernel


class _Announcer(event.Listener):
    """Explains the wait, once, when a kernel is not in the cache."""

    announced = False

    def on_start(self, happening: Any) -> None:
        if not self.announced and any(happening.data["dispatcher"] is kernel for kernel in _entry_points):
            self.announced = True
            print("jointva: compiling its kernels; later runs load them from a cache.", file=sys.stderr, flush=True)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
