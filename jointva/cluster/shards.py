"""Shards that stay on the workers. A call sends a function and brings back only its results."""

import copy
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
from distributed import Client, get_worker

from ..design.memory import available_memory
from ..design.shards import Item, Result, Shards
from ..errors import JointVAError, collecting_warnings, warn
from ..kernels.threads import serial_blas
from .workers import workers_of

_MAX_RESTORES = 5
_USABLE_SHARE = 0.8  # of its memory limit, at which a worker pauses


def _memory_limit(dask_worker: Any) -> float:
    """Runs on a worker, and returns the bytes that it can hold."""
    return _USABLE_SHARE * (dask_worker.memory_manager.memory_limit or available_memory())


def memory_of(client: Client) -> float:
    """The bytes that the workers can hold together. One that is lost while it is asked does not count."""
    workers_of(client)
    limits = client.run(_memory_limit, on_error="ignore")
    return sum(limits.values()) or float("inf")  # with no answer there is no ground to refuse a model


class _WorkerShards:
    """A worker's shards, with the warnings that making them gave."""

    def __init__(self, items: Sequence[Any], warnings: Sequence[Any] = ()) -> None:
        self.items = items
        self.warnings = warnings


def _apply(method: str, n_threads: int | None, arguments: tuple[Any, ...], on_worker: _WorkerShards) -> Any:
    """Runs on a worker: calls a method of `Shards` on its shards. New shards stay there; warnings go back."""
    shards = Shards(on_worker.items, n_threads or get_worker().state.nthreads)
    with serial_blas(), collecting_warnings() as warnings, np.errstate(invalid="ignore", over="ignore"):
        result = getattr(shards, method)(*arguments)
    return _WorkerShards(result.items, warnings) if isinstance(result, Shards) else (result, warnings)


def _size_and_warnings(on_worker: _WorkerShards) -> tuple[int, Sequence[Any]]:
    """Runs on a worker, and returns what the client needs to know of its shards."""
    return len(on_worker.items), on_worker.warnings


def _as_only_shard(item: Any) -> _WorkerShards:
    """Runs on a worker, and makes the item its one shard."""
    return _WorkerShards([item])


class RemoteShards(Shards[Item]):
    """Each future holds one worker's shards.

    Dask makes a lost worker's shards again from their recipes. It cannot do so for data that were scattered, so
    ``start(True)`` makes all the futures anew; ``start(False)`` makes them for the first time.
    """

    is_local = False

    def __init__(self, client: Client, start: Callable[[bool], list[Any]], n_threads: int | None = None) -> None:
        self.client = client
        self._start = start
        self._threads = n_threads
        self._futures = start(False)
        self._sizes = self._run(lambda futures: client.map(_size_and_warnings, futures, pure=False))

    @classmethod
    def of_items(cls, client: Client, make: Callable[[list[str]], list[Any]]) -> "RemoteShards[Any]":
        """One shard on each worker. ``make`` takes the workers' addresses, and gives a future for each."""
        return cls(client, lambda _: client.map(_as_only_shard, make(list(workers_of(client))), pure=False))

    def _run(self, submit: Callable[[list[Any]], list[Any]]) -> list[Any]:
        """Gathers one task for each worker, and repeats their warnings here. Lost data are sent again."""
        for _ in range(_MAX_RESTORES):
            try:
                outcomes = self.client.gather(submit(self._futures))
            except CancelledError:
                self._futures[:] = self._start(True)
                continue
            for position, (_, warnings) in enumerate(outcomes):
                for message, category in warnings:
                    warn(f"On shard {position + 1} of {len(outcomes)}: {message}", category)
            return [result for result, _ in outcomes]
        raise JointVAError("The cluster keeps losing the subjects' data. Are its workers running out of memory?")

    def _submit(self, method: str, function: Any, each: Sequence[Any] | None, futures: list[Any]) -> list[Any]:
        """Starts a method of `Shards` on every worker, each with its share of ``each``."""
        if self.client.status != "running":
            raise JointVAError(
                "The subjects' rows were on a Dask cluster, whose client is closed. Ask for this while it is open."
            )
        ends = np.cumsum([0, *self._sizes])
        extras = [() if each is None else (list(each[a:b]),) for a, b in pairwise(ends)]
        # Within a partial, the arguments are safe from Dask's search for keys and tasks.
        tasks = (partial(_apply, method, self._threads, (function, *of_worker)) for of_worker in extras)
        return [self.client.submit(task, future, pure=False) for task, future in zip(tasks, futures, strict=True)]

    def _derived(self, method: str, function: Any, each: Sequence[Any] | None) -> "RemoteShards[Any]":
        """New shards on the same workers, which can be made again from these if a worker is lost."""

        def start(again: bool) -> list[Any]:
            if again:
                self._futures[:] = self._start(True)
            return self._submit(method, function, each, self._futures)

        return RemoteShards(self.client, start, self._threads)

    def __len__(self) -> int:
        return sum(self._sizes)

    def with_threads(self, n_threads: int | None) -> "RemoteShards[Item]":
        twin = copy.copy(self)  # it shares the list of futures, so both see any that are restored
        twin._threads = n_threads  # noqa: SLF001
        return twin

    def collect(self, function: Callable[..., Result], each: Sequence[Any] | None = None) -> list[Result]:
        return [
            result for of_worker in self._run(partial(self._submit, "collect", function, each)) for result in of_worker
        ]

    def map(self, function: Callable[..., Result], each: Sequence[Any] | None = None) -> "RemoteShards[Result]":
        return self._derived("map", function, each)

    def split(self, function: Callable[[Item], Iterable[Result]]) -> "RemoteShards[Result]":
        return self._derived("split", function, None)

    def total(self, function: Callable[[Item, int], Any]) -> Any:
        return reduce(add, self._run(partial(self._submit, "total", function, None)))
