"""Gauss-Legendre nodes in time, on pieces within which everything is smooth."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.runs import ragged_ranges
from .legendre import legendre_table

MAX_TIME_LEVEL = 6
NODE_GROWTH = 1.5  # in nodes, from one level to the next


def node_factor_of(level: int) -> float:
    """The number of nodes at a level of refinement, as a multiple of that at the coarsest."""
    return float(NODE_GROWTH**level)


def level_with_at_least(node_factor: float) -> int:
    """The coarsest level that has this multiple of nodes, or else the finest."""
    enough = (level for level in range(MAX_TIME_LEVEL) if node_factor_of(level) >= node_factor * (1 - 1e-9))
    return next(enough, MAX_TIME_LEVEL)


class Subintervals(NamedTuple):
    owner: np.ndarray  # the interval that each is part of
    start: np.ndarray
    stop: np.ndarray


def cut_at(start: np.ndarray, stop: np.ndarray, points: np.ndarray) -> Subintervals:
    """Cuts intervals at sorted points. As complex numbers, subject + time j, the points are each subject's own."""
    first = np.searchsorted(points, start, side="right")
    inside = np.maximum(np.searchsorted(points, stop, side="left") - first, 0)
    owner, rank = ragged_ranges(np.where(stop != start, inside + 1, 0))
    place, padded = first[owner] + rank, np.append(points, 0)
    low = np.where(rank == 0, start[owner], padded[place - 1])
    return Subintervals(owner, low, np.where(rank == inside[owner], stop[owner], padded[place]))


@dataclass(frozen=True)
class TimeRule:
    origin: float
    end: float
    knots: np.ndarray
    singular: bool

    def _power(self, level: int) -> int:
        """Nodes are even in u, where t = u^power tames a singularity at the origin."""
        return (3, 4, 5, 6, 8, 10, 12)[level] if self.singular else 1

    def _to_u(self, t: np.ndarray, level: int) -> np.ndarray:
        fraction = (t - self.origin) / (self.end - self.origin)
        return fraction ** (1 / self._power(level)) if self.singular else fraction

    def counts(self, start: np.ndarray, stop: np.ndarray, level: int) -> np.ndarray:
        """More nodes for a larger share of the whole range, and of the stretch between two knots."""
        edges = np.concatenate([[self.origin], self.knots, [self.end]])
        widths = np.diff(edges)[np.searchsorted(self.knots, start, side="right")]
        share = (stop - start) / (self.end - self.origin)
        if self.singular:
            share += self._to_u(stop, level) - self._to_u(start, level)
        wanted = 1.0 + 1.5 * np.sqrt((stop - start) / widths) + 4.0 * share
        return np.ceil(NODE_GROWTH**level * wanted + 0.67 * level - 1e-6).astype(np.intp)

    def nodes(self, start: np.ndarray, stop: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each node's piece, time and weight. No piece may cross a knot."""
        counts = self.counts(start, stop, level)
        piece, rank = ragged_ranges(counts)
        positions, weights = legendre_table(8 * int(counts.max(initial=1) // 8 + 1))
        place = (counts * (counts - 1) // 2)[piece] + rank
        if not self.singular:
            width = (stop - start)[piece]
            return piece, start[piece] + width * positions[place], width * weights[place]
        low, power, span = self._to_u(start, level), self._power(level), self.end - self.origin
        width = (self._to_u(stop, level) - low)[piece]
        u = low[piece] + width * positions[place]
        stretch = span * u ** (power - 1)
        t = np.maximum(self.origin + stretch * u, np.nextafter(self.origin, np.inf))
        return piece, t, power * stretch * width * weights[place]
