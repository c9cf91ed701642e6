"""The rows that a formula learns its knots, levels and scales from, in one table or spread over shards.

Each statistic is put together from a small result for each shard, so that the rows can stay on a cluster's workers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .labels import Labels, as_labels, level_order

Frame = dict[str, Any]  # columns of equal length: arrays of floats or booleans, or Labels
Collect = Callable[[Callable[[Any], Any]], list[Any]]  # applies a function to every shard, and lists the results

_MAX_CUT_POINTS = 4096  # about the most cut points that are used to find quantiles over shards


class SampleValues:
    """The finite values of one column.

    ``collect`` applies a function to each shard's array of them. ``is_whole`` says that they are all in one array.
    """

    def __init__(self, collect: Collect, is_whole: bool) -> None:
        self.collect = collect
        self._is_whole = is_whole

    @classmethod
    def of(cls, x: np.ndarray) -> "SampleValues":
        """Returns the finite values of an array that is in memory."""
        finite = x[np.isfinite(x)]
        return cls(lambda function: [function(finite)], is_whole=True)

    def between(self, low: float, high: float) -> "SampleValues":
        """Returns the values from ``low`` to ``high``, both included."""

        def collect_between(function: Callable[[np.ndarray], Any]) -> list[Any]:
            return self.collect(lambda x: function(x[(x >= low) & (x <= high)]))

        return SampleValues(collect_between, self._is_whole)

    @cached_property
    def _count_and_extremes(self) -> np.ndarray:
        """By shard, the number of values, the smallest and the largest. A cluster is asked once for all three."""
        return np.array(self.collect(lambda x: (len(x), x.min(initial=np.inf), x.max(initial=-np.inf)))).reshape(-1, 3)

    @cached_property
    def n(self) -> int:
        return int(self._count_and_extremes[:, 0].sum())

    @cached_property
    def range(self) -> np.ndarray:
        """The smallest and the largest value, or (inf, -inf) if there is none."""
        by_shard = self._count_and_extremes
        return np.array([by_shard[:, 1].min(initial=np.inf), by_shard[:, 2].max(initial=-np.inf)])

    @cached_property
    def mean(self) -> float:
        return float(sum(self.collect(np.sum)) / self.n)

    def root_mean_square(self, centre: float) -> float:
        """Returns the root mean square about a centre, on n - 1 degrees of freedom. About the mean, it is R's sd."""
        sum_of_squares = sum(self.collect(lambda x: np.sum((x - centre) ** 2)))
        return float(np.sqrt(sum_of_squares / max(self.n - 1, 1)))

    def distinct(self, most: int | None = None) -> np.ndarray:
        """Returns the sorted distinct values, or only the ``most`` smallest of them."""
        by_shard = self.collect(lambda x: np.unique(x)[:most])
        return np.unique(np.concatenate(by_shard))[:most]

    def quantiles(self, probabilities: ArrayLike) -> np.ndarray:
        """Returns quantiles by R's default definition (type 7), which interpolates between order statistics."""
        positions = np.asarray(probabilities, dtype=float) * (self.n - 1)
        ranks = np.unique([np.floor(positions), np.ceil(positions)]).astype(np.int64)
        return np.interp(positions, ranks, self.order_statistics(ranks))

    def order_statistics(self, ranks: np.ndarray) -> np.ndarray:
        """Returns the values at these ranks, counted from zero. They are exact, though no shard sends all its values.

        A thinned sample gives cut points. The shards count their values up to each, which shows the bin that holds
        each rank. They then send only their values inside those bins.
        """
        if self._is_whole:
            return self.collect(np.sort)[0][ranks]

        thinned = np.sort(np.concatenate(self.collect(lambda x: np.sort(x)[:: 1 + len(x) // _MAX_CUT_POINTS])))
        cuts = np.unique([-np.inf, *thinned[:: 1 + len(thinned) // _MAX_CUT_POINTS], self.range[1]])
        n_up_to_cut = np.sum(self.collect(lambda x: np.searchsorted(np.sort(x), cuts, side="right")), axis=0)

        bins = np.searchsorted(n_up_to_cut, ranks, side="right")  # bin k is (cuts[k - 1], cuts[k]]
        inside_by_shard = self.collect(lambda x: [x[(x > cuts[k - 1]) & (x < cuts[k])] for k in bins])

        statistics = []
        for index, (rank, k) in enumerate(zip(ranks, bins, strict=True)):
            inside = np.sort(np.concatenate([shard[index] for shard in inside_by_shard]))
            rank_in_bin = rank - n_up_to_cut[k - 1]
            # The bin's remaining values are tied at its upper cut. They were not sent, since there may be very many.
            statistics.append(inside[rank_in_bin] if rank_in_bin < len(inside) else cuts[k])
        return np.array(statistics)


@dataclass(frozen=True)
class Sample:
    """The rows that a formula learns from."""

    frame: Frame  # all the rows, or only a few to try expressions on if they are spread over shards
    over_shards: Collect | None = (
        None  # applies a function to each shard's frame; None if the rows are all in ``frame``
    )

    def collect(self, function: Callable[[Frame], Any]) -> list[Any]:
        """Applies a function to each shard's frame, or to the only frame, and lists the results."""
        return [function(self.frame)] if self.over_shards is None else self.over_shards(function)

    def values(self, numbers: Callable[[Frame], np.ndarray]) -> SampleValues:
        """Returns the finite values of the column that ``numbers`` computes from a frame."""
        over_shards = self.over_shards
        if over_shards is None:
            return SampleValues.of(numbers(self.frame))

        def collect_finite(function: Callable[[np.ndarray], Any]) -> list[Any]:
            def on_shard(frame: Frame) -> Any:
                x = numbers(frame)
                return function(x[np.isfinite(x)])

            return over_shards(on_shard)

        return SampleValues(collect_finite, is_whole=False)

    def labels(self, categories: Callable[[Frame], Any], most: int) -> Labels:
        """Returns one row for each level that occurs in the column that ``categories`` computes from a frame.

        If one shard alone has ``most`` levels, only its levels are returned, since merging so many would be slow.
        """

        def one_row_a_level(frame: Frame) -> Labels:
            labels = as_labels(categories(frame))
            return Labels(np.flatnonzero(labels.counts()), labels.levels, labels.declared, labels.contrasts)

        by_shard = self.collect(one_row_a_level)
        largest = max(by_shard, key=len)
        if len(by_shard) == 1 or len(largest) >= most:
            return largest

        occurring = {level for labels in by_shard for level in labels.present()}
        levels = _merged_order([labels.levels for labels in by_shard])
        codes = np.flatnonzero([level in occurring for level in levels])
        return Labels(codes, tuple(levels), largest.declared, largest.contrasts)


def _merged_order(orders: Sequence[Sequence[Any]]) -> list[Any]:
    """Returns the levels in an order that agrees with each shard's, and is alphabetical where they leave it open."""
    predecessors: dict[Any, set[Any]] = {level: set() for order in orders for level in order}
    for first, second in {pair for order in orders for pair in pairwise(order)}:
        predecessors[second].add(first)

    def priority(level: Any) -> tuple[bool, tuple[Any, ...]]:
        must_wait = bool(predecessors[level] & predecessors.keys())  # a level that comes before it is still left
        return must_wait, level_order(level)

    merged = []
    while predecessors:
        level = min(predecessors, key=priority)
        merged.append(level)
        del predecessors[level]
    return merged
