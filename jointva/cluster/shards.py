"""Shards that stay on the workers. A call sends a function and brings back only its results."""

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

_MAX_REVIVALS = 5
_USABLE = 0.8  # of its memory limit, at which a worker pauses


def _memory_limit(dask_worker: Any) -> float:
    return _USABLE * (dask_worker.memory_manager.memory_limit or available_memory())


def memory_of(client: Client) -> float:
    """The bytes that the workers can hold together. One that is lost while it is asked does not count."""
    workers_of(client)
    limits = client.run(_memory_limit, on_error="ignore")
    return sum(limits.values()) or float("inf")  # with no answer there is no ground to refuse a model


class _Held:
    """A worker's shards, with the warnings that making them gave."""

    def __init__(self, items: Sequence[Any], warnings: Sequence[Any] = ()) -> None:
        self.items, self.warnings = items, warnings


def _apply(method: str, n_threads: int | None, arguments: tuple[Any, ...], held: _Held) -> Any:
    shards = Shards(held.items, n_threads or get_worker().state.nthreads)
    with serial_blas(), collecting_warnings() as warnings, np.errstate(invalid="ignore", over="ignore"):
        result = getattr(shards, method)(*arguments)
    return _Held(result.items, warnings) if isinstance(result, Shards) else (result, warnings)


def _describe(held: _Held) -> tuple[int, Sequence[Any]]:
    return len(held.items), held.warnings


def _hold(item: Any) -> _Held:
    return _Held([item])


class RemoteShards(Shards[Item]):
    """Each future holds one worker's shards.

    Dask makes a lost worker's shards again from their recipes. It cannot do so for data that were scattered, so
    ``start`` can be called again for all the futures.
    """

    is_local = False

    def __init__(self, client: Client, start: Callable[[bool], list[Any]], n_threads: int | None = None) -> None:
        self.client, self._start, self._threads = client, start, n_threads
        self._futures = start(False)
        self._sizes = self._run(lambda futures: client.map(_describe, futures, pure=False))

    @classmethod
    def of_items(cls, client: Client, make: Callable[[list[str]], list[Any]]) -> "RemoteShards[Any]":
        """``make`` gives a future for each of the workers' addresses."""
        return cls(client, lambda _: client.map(_hold, make(list(workers_of(client))), pure=False))

    def _run(self, submit: Callable[[list[Any]], list[Any]]) -> list[Any]:
        for _ in range(_MAX_REVIVALS):
            try:
                outcomes = self.client.gather(submit(self._futures))
            except CancelledError:
                self._futures[:] = self._start(True)
                continue
            for place, (_, warnings) in enumerate(outcomes):
                for message, category in warnings:
                    warn(f"On shard {place + 1} of {len(outcomes)}: {message}", category)
            return [result for result, _ in outcomes]
        raise JointVAError("The cluster keeps losing the subjects' data. Are its workers running out of memory?")

    def _submit(self, method: str, function: Any, each: Sequence[Any] | None, futures: list[Any]) -> list[Any]:
        if self.client.status != "running":
            raise JointVAError(
                "The subjects' rows were on a Dask cluster, whose client is closed. Ask for this while it is open."
            )
        ends = np.cumsum([0, *self._sizes])
        extras = [() if each is None else (list(each[a:b]),) for a, b in pairwise(ends)]
        # Within a partial, the arguments are safe from Dask's search for keys and tasks.
        tasks = (partial(_apply, method, self._threads, (function, *own)) for own in extras)
        return [self.client.submit(task, future, pure=False) for task, future in zip(tasks, futures, strict=True)]

    def _derived(self, method: str, function: Any, each: Sequence[Any] | None) -> "RemoteShards[Any]":
        def start(again: bool) -> list[Any]:
            if again:
                self._futures[:] = self._start(True)
            return self._submit(method, function, each, self._futures)

        return RemoteShards(self.client, start, self._threads)

    def __len__(self) -> int:
        return sum(self._sizes)

    def with_threads(self, n_threads: int | None) -> "RemoteShards[Item]":
        twin = object.__new__(RemoteShards)
        vars(twin).update(vars(self), _threads=n_threads)
        return twin

    def collect(self, function: Callable[..., Result], each: Sequence[Any] | None = None) -> list[Result]:
        return [result for own in self._run(partial(self._submit, "collect", function, each)) for result in own]

    def map(self, function: Callable[..., Result], each: Sequence[Any] | None = None) -> "RemoteShards[Result]":
        return self._derived("map", function, each)

    def split(self, function: Callable[[Item], Iterable[Result]]) -> "RemoteShards[Result]":
        return self._derived("split", function, None)

    def total(self, function: Callable[[Item, int], Any]) -> Any:
        return reduce(add, self._run(partial(self._submit, "total", function, None)))
