"""Runs kernels on Python threads, each with scratch memory of its own.

numba's ``prange`` is not used: its workqueue layer aborts when two threads fit at once, and its
GNU OpenMP layer aborts in a forked process.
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
from .records import zero_packs

Result = TypeVar("Result")

_MAX_WORKERS = 256  # threads start only when they are needed
_KEPT_PACKS = 1 << 16  # scratch beyond 4 MB is given back after a fit


class _Scratch(NamedTuple):
    """The memory for one arena."""

    buffer: np.ndarray  # (packs, lanes)
    address: int  # of its first byte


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
    return _Scratch(buffer, buffer.ctypes.data)


def call_kernel(kernel: Callable[..., None], *args: Any) -> None:
    """Calls a kernel with an arena as its last argument. After ``ArenaFullError`` the next arena is larger."""
    try:
        scratch = _process.spare_scratch.pop()
    except IndexError:
        scratch = _new_scratch(_KEPT_PACKS)
    try:
        arena = np.array([scratch.address, scratch.address + scratch.buffer.nbytes], dtype=np.int64)
        kernel(*args, arena)
    except ArenaFullError:
        scratch = _new_scratch(4 * len(scratch.buffer))
        raise
    finally:
        _process.spare_scratch.append(scratch)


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
