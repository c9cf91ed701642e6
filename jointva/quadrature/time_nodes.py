"""Gauss-Legendre nodes for integrals over time, on subintervals within which the hazard is smooth.

The number of nodes is set by a *time level*, from 0 to `MAX_TIME_LEVEL`. A fit or a prediction raises the level until
its result no longer changes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.runs import ragged_ranges
from ..kernels.placing import find_originals
from .legendre import legendre_nodes

MAX_TIME_LEVEL = 6
NODE_GROWTH = 1.5  # the factor by which the nodes multiply from one level to the next
_POWERS = (3, 4, 5, 6, 8, 10, 12)  # by level, for a hazard that is singular at the origin


def node_factor_of(level: int) -> float:
    """The number of nodes at a level of refinement, as a multiple of that at the coarsest."""
    return float(NODE_GROWTH**level)


def level_with_at_least(node_factor: float) -> int:
    """The coarsest level that has this multiple of nodes, or else the finest."""
    enough = (level for level in range(MAX_TIME_LEVEL) if node_factor_of(level) >= node_factor * (1 - 1e-9))
    return next(enough, MAX_TIME_LEVEL)


class Subintervals(NamedTuple):
    """The parts into which some intervals were cut, in order."""

    owner: np.ndarray  # the interval that each is part of
    start: np.ndarray
    stop: np.ndarray


def cut_at(start: np.ndarray, stop: np.ndarray, points: np.ndarray) -> Subintervals:
    """Cuts intervals at sorted points, and drops those of no length.

    For points that differ between subjects, give all three arguments as `subject_time_keys`.
    """
    if not len(points):
        owner = np.flatnonzero(stop != start)
        return Subintervals(owner, start[owner], stop[owner])

    first_inside = np.searchsorted(points, start, side="right")
    n_inside = np.maximum(np.searchsorted(points, stop, side="left") - first_inside, 0)
    owner, rank = ragged_ranges(np.where(stop != start, n_inside + 1, 0))

    next_point = first_inside[owner] + rank
    padded = np.append(points, 0)  # so that the positions before the first point and after the last can be read
    low = np.where(rank == 0, start[owner], padded[next_point - 1])
    high = np.where(rank == n_inside[owner], stop[owner], padded[next_point])
    return Subintervals(owner, low, high)


@dataclass(frozen=True)
class TimeRule:
    """Places the nodes for one hazard.

    Where the hazard may be singular at the origin, as with log(t), the integral is taken in u, with
    t = origin + (end - origin) u^power. That makes the integrand smooth.
    """

    origin: float
    end: float  # of all follow-up
    knots: np.ndarray  # the times, shared by all subjects, at which the hazard is not smooth
    singular: bool

    @cached_property
    def _edges(self) -> np.ndarray:
        """The ends of the spans between knots."""
        return np.concatenate([[self.origin], self.knots, [self.end]], dtype=float)

    def _to_u(self, t: np.ndarray, level: int) -> np.ndarray:
        fraction = (t - self.origin) / (self.end - self.origin)
        return fraction ** (1 / _POWERS[level])

    def variable(self, t: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The variable in which the nodes are Gauss-Legendre's, at some times, and its slope in time."""
        if not self.singular:
            return t, np.ones(len(t))
        t = np.maximum(t, self.origin)
        u = self._to_u(t, level)
        return u, u / np.maximum(_POWERS[level] * (t - self.origin), 1e-300)

    def counts(self, start: np.ndarray, stop: np.ndarray, level: int) -> np.ndarray:
        """The nodes in each subinterval: more for a larger share of all follow-up, and of the span between knots."""
        length = stop - start
        knot_spacing = (self._edges[1:] - self._edges[:-1])[self.knots.searchsorted(start, side="right")]
        share = length / (self.end - self.origin)
        if self.singular:
            share += self._to_u(stop, level) - self._to_u(start, level)
        at_level_zero = 1.0 + 1.5 * np.sqrt(length / knot_spacing) + 4.0 * share
        # The term in the level gives even the shortest subinterval more nodes at each level.
        return np.ceil(NODE_GROWTH**level * at_level_zero + 0.67 * level - 1e-6).astype(np.int64)

    def first_alike(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """For each subinterval that fills a span between knots, the first that fills it. For any other, itself."""
        originals = np.empty(len(start), dtype=np.int64)
        of_spans = np.full(len(self.knots) + 1, -1, dtype=np.int64)
        start = np.ascontiguousarray(start, dtype=float)
        stop = np.ascontiguousarray(stop, dtype=float)
        find_originals(start, stop, self._edges, of_spans, originals)
        return originals

    def nodes(
        self, start: np.ndarray, stop: np.ndarray, level: int, counts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each node's subinterval, time and weight. No subinterval may cross a knot. Pass its `counts` if known."""
        if counts is None:
            counts = self.counts(start, stop, level)
        if not self.singular:
            return legendre_nodes(start, stop, counts)

        subinterval, u, weights = legendre_nodes(self._to_u(start, level), self._to_u(stop, level), counts)
        power = _POWERS[level]
        time_per_u = (self.end - self.origin) * u
        for _ in range(power - 2):  # several times faster than numpy's power
            time_per_u *= u
        t = np.maximum(self.origin + time_per_u * u, np.nextafter(self.origin, np.inf))
        return subinterval, t, power * time_per_u * weights
