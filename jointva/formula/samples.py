"""The rows that a formula learns its knots, levels and scales from, be they here or spread over a cluster."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from .labels import Labels, as_labels, level_order

Frame = dict[str, Any]  # columns of equal length: arrays of floats or booleans, or Labels
Collect = Callable[[Callable[[Any], Any]], list[Any]]  # applies a function to every shard

_LANDMARKS = 4096


class SampleValues:
    """The finite values of one column."""

    def __init__(self, collect: Collect, is_whole: bool) -> None:
        self.collect, self._is_whole = collect, is_whole

    @classmethod
    def of(cls, x: np.ndarray) -> "SampleValues":
        finite = x[np.isfinite(x)]
        return cls(lambda function: [function(finite)], True)

    def between(self, low: float, high: float) -> "SampleValues":
        collect = self.collect
        return SampleValues(lambda function: collect(lambda x: function(x[(x >= low) & (x <= high)])), self._is_whole)

    @cached_property
    def n(self) -> int:
        return sum(self.collect(len))

    @cached_property
    def range(self) -> np.ndarray:
        ends = np.array(self.collect(lambda x: (x.min(initial=np.inf), x.max(initial=-np.inf))))
        return np.array([ends[:, 0].min(), ends[:, 1].max()])

    @cached_property
    def mean(self) -> float:
        return float(sum(self.collect(np.sum)) / self.n)

    def spread(self, centre: float) -> float:
        """The root mean square about a centre, on n - 1 degrees of freedom."""
        return float(np.sqrt(sum(self.collect(lambda x: np.sum((x - centre) ** 2))) / max(self.n - 1, 1)))

    def distinct(self, most: int | None = None) -> np.ndarray:
        return np.unique(np.concatenate(self.collect(lambda x: np.unique(x)[:most])))[:most]

    def quantiles(self, probabilities: Any) -> np.ndarray:
        """R's default definition."""
        places = np.asarray(probabilities, dtype=float) * (self.n - 1)
        ranks = np.unique([np.floor(places), np.ceil(places)]).astype(np.int64)
        return np.interp(places, ranks, self._order_statistics(ranks))

    def _order_statistics(self, ranks: np.ndarray) -> np.ndarray:
        """Shards count their values up to each of some landmarks, and send only those between two that matter."""
        if self._is_whole:
            return self.collect(np.sort)[0][ranks]
        sketch = np.sort(np.concatenate(self.collect(lambda x: np.sort(x)[:: 1 + len(x) // _LANDMARKS])))
        marks = np.unique([-np.inf, *sketch[:: 1 + len(sketch) // _LANDMARKS], self.range[1]])
        counts = np.sum(self.collect(lambda x: np.searchsorted(np.sort(x), marks, side="right")), axis=0)
        upper = np.searchsorted(counts, ranks, side="right")
        gaps = self.collect(lambda x: [x[(x > marks[k - 1]) & (x < marks[k])] for k in upper])
        inside = [np.append(np.sort(np.concatenate(own)), marks[k]) for k, *own in zip(upper, *gaps, strict=True)]
        return np.array(
            [x[min(rank - counts[k - 1], len(x) - 1)] for x, rank, k in zip(inside, ranks, upper, strict=True)]
        )


def _merged_order(orders: Sequence[Sequence[Any]]) -> list[Any]:
    """An order that agrees with each shard's, and is alphabetical where they leave it open."""
    earlier: dict[Any, set[Any]] = {level: set() for order in orders for level in order}
    for first, second in {pair for order in orders for pair in pairwise(order)}:
        earlier[second].add(first)
    merged: list[Any] = []
    while earlier:
        level = min(earlier, key=lambda own: (bool(earlier[own] & earlier.keys()), level_order(own)))
        merged.append(level)
        del earlier[level]
    return merged


@dataclass(frozen=True)
class Sample:
    frame: Frame  # all the rows; a few of them if they are spread
    spread: Collect | None = None  # over the shards' frames

    def collect(self, function: Callable[[Frame], Any]) -> list[Any]:
        return [function(self.frame)] if self.spread is None else self.spread(function)

    def values(self, numbers: Callable[[Frame], np.ndarray]) -> SampleValues:
        if self.spread is None:
            return SampleValues.of(numbers(self.frame))
        spread = self.spread
        return SampleValues(
            lambda function: spread(lambda frame: function((x := numbers(frame))[np.isfinite(x)])), False
        )

    def labels(self, categories: Callable[[Frame], Any], most: int) -> Labels:
        """One row for each level that occurs; at least ``most`` of them if there are more."""

        def present(frame: Frame) -> Labels:
            labels = as_labels(categories(frame))
            return Labels(np.flatnonzero(labels.counts()), labels.levels, labels.declared, labels.contrasts)

        found = self.collect(present)
        if len(found) == 1 or ((largest := max(found, key=len)) and len(largest) >= most):
            return max(found, key=len)
        seen = {level for labels in found for level in labels.present()}
        levels = _merged_order([labels.levels for labels in found])
        return Labels(
            np.flatnonzero([level in seen for level in levels]), tuple(levels), largest.declared, largest.contrasts
        )
