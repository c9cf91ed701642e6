"""Runs one kernel call on several of numba's threads, under ``prange``, wherever its threading layer is safe.

threads.py says for what work. They are not used:

- under the workqueue layer, which aborts when two threads fit at once;
- in a worker process, or after a fork, where GNU OpenMP aborts if the parent has used it. Workers also tend to occupy
  every core, and OpenMP's idle threads would then spin at the others' expense.
"""

import multiprocessing
import os
import threading
import warnings
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import prange, types
from numba.extending import intrinsic

from .arguments import Integers1, Integers2
from .compiling import entry_point
from .machine_code.kernel import Call


@intrinsic
def _call_at(context, function_address, words_address, state_address):  # type: ignore[no-untyped-def]
    """Calls the ``run`` of machine_code/interface.py that lies at an address, and returns its result."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(64).as_pointer()
        function = builder.inttoptr(args[0], ir.FunctionType(ir.IntType(32), [pointer, pointer]).as_pointer())
        return builder.call(function, [builder.inttoptr(address, pointer) for address in args[1:]])

    return types.int32(types.int64, types.int64, types.int64), emit


def _run_under_prange(function_address: int, words_address: int, states: Integers2, failed: Integers1) -> None:
    """Runs a kernel once for each row of ``states``. The runs share out the subjects' chunks, by taking tickets."""
    first_state = states.ctypes.data
    for thread in prange(len(failed)):
        failed[thread] = _call_at(function_address, words_address, first_state + thread * states.strides[0])


_run_in_parallel = entry_point(_run_under_prange, parallel=True)


def _layer_in_use() -> str | None:
    """Returns the name of numba's threading layer, or None if it has not been started."""
    try:
        return numba.threading_layer()
    except ValueError:
        return None


def _start_layer() -> str | None:
    """Starts numba's threading layer, and returns its name; or None if there is none."""
    start_method = multiprocessing.get_start_method(allow_none=True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)  # of layers that it passes over
            numba.get_num_threads()
    except ValueError:
        return None
    finally:
        # numba settles the default method, after which the user could not set another.
        multiprocessing.set_start_method(start_method, force=True)
    return _layer_in_use()


class _Layer:
    """Decides, when first asked, whether this process may use numba's threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # A layer that was started before this import may have been started before a fork too.
        self._is_safe: bool | None = False if _layer_in_use() == "omp" else None

    def rule_out(self) -> None:
        self._is_safe = False

    def is_safe(self) -> bool:
        if self._is_safe is None:
            with self._lock:
                self._is_safe = multiprocessing.parent_process() is None and _start_layer() in ("omp", "tbb")
        return self._is_safe


_layer = _Layer()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_layer.rule_out)


def can_use_prange(n_threads: int) -> bool:
    """Says whether numba has this many threads, and they are safe here."""
    return n_threads <= numba.config.NUMBA_NUM_THREADS and _layer.is_safe()


def run_under_prange(call: Call, states: np.ndarray) -> np.ndarray:
    """Runs a call on a thread for each row of ``states``, and returns whether each has left an error there."""
    failed = np.zeros(len(states), dtype=np.int64)
    usual_number = numba.get_num_threads()  # the setting belongs to the calling thread
    numba.set_num_threads(len(states))
    try:
        _run_in_parallel(call.code.run_address, call.words_address, states, failed)
    finally:
        numba.set_num_threads(usual_number)
    return failed != 0
