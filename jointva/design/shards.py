"""A collection of subjects, split into shards. Code that reaches them through `Shards` runs unchanged on a cluster."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any, Generic, TypeVar

import numpy as np

from ..kernels.threads import default_threads, map_in_order

Item = TypeVar("Item")
Result = TypeVar("Result")

_SHARDS_FOR_A_THREAD = 4  # with this many, it matters little that some threads finish a shard before the others


class Shards(Generic[Item]):
    """One item for each shard, such as its cohort or its design, with ways to apply a function to them all.

    This class holds the items in this process, and by default uses a thread for each core. Its subclass in
    cluster/shards.py holds them on Dask workers. Where a method takes ``each``, that holds a second argument of the
    function for every shard.
    """

    is_local = True

    def __init__(self, items: Sequence[Item], n_threads: int | None = None) -> None:
        self.items = items
        self.n_threads = n_threads or default_threads()

    def __len__(self) -> int:
        return len(self.items)

    def with_threads(self, n_threads: int | None) -> "Shards[Item]":
        """Returns the same items, to be worked on by another number of threads."""
        return Shards(self.items, n_threads)

    def collect(self, function: Callable[..., Result], each: Sequence[Any] | None = None) -> list[Result]:
        """Applies the function to every item, and brings the results to the caller in the shards' order."""
        arguments = [(item,) for item in self.items] if each is None else list(zip(self.items, each, strict=True))
        if len(arguments) == 1:
            return [function(*arguments[0])]
        error_handling = np.geterr()  # each thread has its own

        def apply(index: int) -> Result:
            with np.errstate(**error_handling):
                return function(*arguments[index])

        return map_in_order(apply, len(arguments), self.n_threads)

    def map(self, function: Callable[..., Result], each: Sequence[Any] | None = None) -> "Shards[Result]":
        """Applies the function to every item, and leaves the results where their shards are."""
        return Shards(self.collect(function, each), self.n_threads)

    def split(self, function: Callable[[Item], Iterable[Result]]) -> "Shards[Result]":
        """Makes several shards of each one. The function returns their items."""
        return Shards([item for items in self.collect(function) for item in items], self.n_threads)

    def total(self, function: Callable[[Item, int], Any]) -> Any:
        """Adds up the function's results in the shards' order. Its second argument is how many threads it may use."""
        if len(self) == 1:
            return function(self.items[0], self.n_threads)

        # A thread for each shard is best, as it shares out the work around the kernels too. But if there are few
        # shards, those that are left over for a last round get several threads each, so that none stands idle.
        n_left_over = len(self) % self.n_threads if len(self) < _SHARDS_FOR_A_THREAD * self.n_threads else 0
        n_in_full_rounds = len(self) - n_left_over
        results = Shards(self.items[:n_in_full_rounds], self.n_threads).collect(lambda item: function(item, 1))
        if n_left_over:
            left_over = Shards(self.items[n_in_full_rounds:], self.n_threads)
            results += left_over.collect(lambda item: function(item, self.n_threads // n_left_over))
        return reduce(add, results)
