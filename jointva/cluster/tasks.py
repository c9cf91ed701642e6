"""Spreads a model that is held here over the workers: its subjects, or whole refits."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

from distributed import Client
from distributed import TimeoutError as DaskTimeoutError

from ..data.cohort import Cohort
from ..design.build import Design, design_for
from ..design.info import DesignInfo
from ..kernels.threads import serial_blas
from .shards import RemoteShards, memory_of
from .workers import workers_of

_TASKS_A_THREAD = 8  # sent at once
_MAX_RESENDS = 3


def _send(client: Client, part: Cohort, position: int, workers: list[str]) -> Any:
    """Sends some subjects to the worker at this position. If that one is lost meanwhile, another takes them."""
    for _ in range(_MAX_RESENDS):
        with suppress(OSError, DaskTimeoutError):
            return client.scatter([part], workers[position % len(workers)], hash=False)[0]
        workers = list(workers_of(client))
    return client.scatter([part], workers[position % len(workers)], hash=False)[0]


def scattered_design(client: Client, design_info: DesignInfo, cohort: Cohort) -> Design:
    """Splits a cohort among the workers, each of which builds the design of its subjects."""
    parts = cohort.split(len(workers_of(client)))

    def scatter(workers: list[str]) -> list[Any]:
        return [_send(client, part, position, workers) for position, part in enumerate(parts)]

    return design_for(design_info, RemoteShards.of_items(client, scatter), memory_of(client))


def _run(function: Callable[..., Any], shared: Callable[[], tuple[Any, ...]], item: Any) -> Any:
    """Runs on a worker, and computes the result for one item."""
    with serial_blas():
        return function(*shared(), item)


def map_on_workers(
    client: Client, function: Callable[..., Any], shared: tuple[Any, ...], items: Iterable[Any]
) -> Iterator[Any]:
    """``function(*shared, item)`` for each item, in order. A worker gets the shared arguments once."""
    batch_size = _TASKS_A_THREAD * sum(workers_of(client).values())
    waiting = iter(items)
    # The arguments go as a task and not as scattered data, so that Dask can make them again if a worker is lost. Within
    # a partial they are safe from its search for keys and tasks.
    get_shared = partial(tuple, shared)
    held = client.submit(partial(partial, get_shared), pure=False)
    while batch := list(islice(waiting, batch_size)):
        yield from client.gather([client.submit(_run, function, held, item, pure=False) for item in batch])
