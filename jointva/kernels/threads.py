"""Runs kernels on one thread or several, each with scratch memory of its own.

The threads are numba's where parallel.py finds those safe and the work is long enough, and otherwise Python's.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from .blocks import ArenaFullError
from .machine_code.interface import ARENA_END, ARENA_START, STATE_WORDS
from .machine_code.kernel import Call, Kernel, State, error_in
from .parallel import can_use_prange, run_under_prange
from .records import zero_packs

Result = TypeVar("Result")

_MAX_WORKERS = 256  # threads start only when they are needed
_WORTH_A_THREAD = 100_000  # operations on packs; waking a thread costs about as much
# OpenMP's threads spin for a while after each call. Between short calls, that takes more from Python than it saves.
_WORTH_PRANGE = 5_000_000
_FEWEST_GROUPS_FOR_PRANGE = 250  # a smaller study does not repay the start of numba's threading layer
_KEPT_PACKS = 1 << 16  # scratch beyond 4 MB is given back after a fit


class _Scratch(NamedTuple):
    """The memory for one arena."""

    buffer: np.ndarray  # (packs, lanes)
    address: int  # of its first byte
    end: int  # the address after its last


class _Process:
    """What the threads of one process share. A forked child starts afresh, as threads do not survive a fork."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(_MAX_WORKERS, thread_name_prefix="jointva")
        self.lock = threading.Lock()
        self.spare_scratch: list[_Scratch] = []  # not in use by any thread
        self.blas: ThreadpoolController | None = None
        self.blas_limit: Any = None  # threadpoolctl's record of the limits to restore
        self.blas_users = 0  # the number of open `serial_blas` contexts


_process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_process.__init__)  # type: ignore[misc]


def default_threads() -> int:
    """Returns the number of cores that this process may use, or ``NUMBA_NUM_THREADS``."""
    return int(numba.config.NUMBA_NUM_THREADS)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keeps BLAS to one thread: its idle threads would compete with ours, and change the order of sums.

    When the last such context ends, large scratch memory is given back.
    """
    with _process.lock:
        if _process.blas_users == 0:
            _process.blas = _process.blas or ThreadpoolController()
            _process.blas_limit = _process.blas.limit(limits=1, user_api="blas")
        _process.blas_users += 1
    try:
        yield
    finally:
        with _process.lock:
            _process.blas_users -= 1
            if _process.blas_users == 0:
                _process.blas_limit.restore_original_limits()
                _process.spare_scratch = [spare for spare in _process.spare_scratch if len(spare.buffer) <= _KEPT_PACKS]


def _new_scratch(n_packs: int) -> _Scratch:
    """Allocates scratch memory for this many packs."""
    buffer = zero_packs(n_packs)
    return _Scratch(buffer, buffer.ctypes.data, buffer.ctypes.data + buffer.nbytes)


def _take_scratch() -> _Scratch:
    """Returns scratch memory that no thread is using."""
    try:
        return _process.spare_scratch.pop()
    except IndexError:
        return _new_scratch(_KEPT_PACKS)


def _give_back(scratch: _Scratch, was_full: bool) -> None:
    """Makes scratch memory available again, or a larger one in its place."""
    _process.spare_scratch.append(_new_scratch(4 * len(scratch.buffer)) if was_full else scratch)


def _run_here(call: Call) -> None:
    """Runs a kernel on this thread."""
    scratch = _take_scratch()
    was_full = False
    try:
        call.run(State(scratch.address, scratch.end))
    except ArenaFullError:
        was_full = True
        raise
    finally:
        _give_back(scratch, was_full)


def _run_on_numbas_threads(call: Call, n_threads: int) -> None:
    """Runs a kernel on several threads at once, under prange."""
    scratches = [_take_scratch() for _ in range(n_threads)]
    states = np.zeros((n_threads, STATE_WORDS), dtype=np.int64)
    states[:, ARENA_START] = [scratch.address for scratch in scratches]
    states[:, ARENA_END] = [scratch.end for scratch in scratches]
    errors = [error_in(state) for state in states[run_under_prange(call, states)]]
    was_full = any(isinstance(error, ArenaFullError) for error in errors)
    for scratch in scratches:
        _give_back(scratch, was_full)
    if errors:
        raise errors[0]


def call_kernel(
    kernel: Kernel, *args: Any, n_threads: int = 1, n_operations: float = np.inf, n_groups: int = 0
) -> None:
    """Calls a kernel with an arena as its last argument. After ``ArenaFullError`` the next arena is larger.

    With several threads each runs the same call, so the kernel must share out its work by tickets. ``n_operations`` is
    a rough count of the operations on packs. It and the number of groups decide which threads are worth waking.
    """
    call = kernel.prepare(*args)
    if n_threads <= 1 or n_operations < _WORTH_A_THREAD:
        _run_here(call)
    elif n_operations >= _WORTH_PRANGE and n_groups >= _FEWEST_GROUPS_FOR_PRANGE and can_use_prange(n_threads):
        _run_on_numbas_threads(call, n_threads)
    else:
        run_together(lambda: _run_here(call), n_threads)


def until_it_fits(task: Callable[[], Result]) -> Result:
    """Repeats a task, which must start from fresh output, until its arenas are large enough."""
    while True:
        try:
            return task()
        except ArenaFullError:
            continue


def run_together(work: Callable[[], None], n_threads: int) -> None:
    """Runs ``work`` on this thread and on others. Each call takes tasks from a shared supply until none is left."""
    workers = [_process.pool.submit(work) for _ in range(min(n_threads, _MAX_WORKERS) - 1)]
    try:
        work()
    finally:
        # A worker that has not started is cancelled, and the others are waited for.
        errors = [worker.exception() for worker in workers if not worker.cancel()]
    for error in errors:
        if error is not None:
            raise error


def map_in_order(function: Callable[[int], Result], n_tasks: int, n_threads: int) -> list[Result]:
    """Returns ``function(task)`` for the tasks 0, 1, ... in that order, computed on up to ``n_threads`` threads."""
    results: dict[int, Result] = {}
    waiting = list(reversed(range(n_tasks)))

    def work() -> None:
        try:
            while True:
                with _process.lock:
                    if not waiting:
                        return
                    task = waiting.pop()
                results[task] = function(task)
        finally:
            with _process.lock:
                waiting.clear()  # after an error or Ctrl-C, the others stop too

    run_together(work, min(n_threads, n_tasks))
    return [results[task] for task in range(n_tasks)]
