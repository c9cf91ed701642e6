"""A collection of subjects in pieces. Code that goes through this class runs as it is on a cluster."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any, Generic, TypeVar

from ..kernels.threads import default_threads, map_in_order

Item = TypeVar("Item")
Result = TypeVar("Result")


class Shards(Generic[Item]):
    """``each``, where given, holds a further argument for every shard."""

    is_local = True

    def __init__(self, items: Sequence[Item], n_threads: int | None = None) -> None:
        """By default they use all the cores."""
        self.items, self.n_threads = items, n_threads or default_threads()

    def __len__(self) -> int:
        return len(self.items)

    def with_threads(self, n_threads: int | None) -> "Shards[Item]":
        return Shards(self.items, n_threads)

    def collect(self, function: Callable[..., Result], each: Sequence[Any] | None = None) -> list[Result]:
        """The results, brought to the caller."""
        arguments = [(item,) for item in self.items] if each is None else list(zip(self.items, each, strict=True))
        if len(arguments) == 1:
            return [function(*arguments[0])]
        return map_in_order(lambda place: function(*arguments[place]), len(arguments), self.n_threads)

    def map(self, function: Callable[..., Result], each: Sequence[Any] | None = None) -> "Shards[Result]":
        """The results, left where their shards are."""
        return Shards(self.collect(function, each), self.n_threads)

    def split(self, function: Callable[[Item], Iterable[Result]]) -> "Shards[Result]":
        return Shards([piece for pieces in self.collect(function) for piece in pieces], self.n_threads)

    def total(self, function: Callable[[Item, int], Any]) -> Any:
        """The sum of the results, in the shards' order. The function is told how many threads it may use."""
        if len(self) == 1 or len(self) < 4 * self.n_threads:
            return reduce(add, (function(item, self.n_threads) for item in self.items))
        return reduce(add, self.collect(lambda item: function(item, 1)))
