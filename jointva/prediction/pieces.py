"""The pieces of the subjects' futures, whose nodes all the events share.

Where a clock restarts on entering a state, those nodes are also the possible times of entering it (see stays.py). Each
is then followed through all the later pieces, so the work grows as the square of their number.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from ..data.runs import first_rows, ragged_ranges, rank_in_runs, subject_time_keys
from ..data.states import columns_of_entry, transitions_on_gap_time
from ..design.info import ModelSpec
from ..design.smoothness import roughness
from ..quadrature.legendre import values_to_coefficients
from ..quadrature.time_nodes import NODE_GROWTH, Subintervals, TimeRule
from .landmark import LandmarkHistory

# How long before a time asked for the pieces are cut, as shares of the time since the landmark
_LAST_SHARES = (1 / 8, 1 / 64)
_MANY_PIECES = 16  # a subject with more has fewer nodes in those that are shorter than this share of the future
_NODES_IN_A_CELL = 3


def rough_count_in_stays(specs: ModelSpec, n_times: float, stage: int) -> float:
    """Returns about how many nodes one subject needs for the states whose clocks restart."""
    n_exits = sum(len(specs.states.leaving(state)) for state in transitions_on_gap_time(specs.readers.events))
    return n_exits * (20 * NODE_GROWTH**stage + (stage + 1) * n_times) ** 2


def _knots_in_entry(specs: ModelSpec, state: int, end: float) -> np.ndarray:
    """Returns the times at which a hazard out of a state is not smooth in the time of entry, as a covariate."""
    in_entry = [
        replace(columns, time=column)
        for event in specs.states.leaving(state)
        for column in columns_of_entry(specs.readers.events, event)
        for columns in (specs.events[event].fixed, specs.events[event].offsets, specs.events[event].multipliers)
    ]
    return roughness(in_entry, specs.options.origin, end).knots


def breaks_for_entries(specs: ModelSpec, history: LandmarkHistory, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the subjects and times at which the pieces must be cut further, to serve as times of entry.

    ``times`` is (subjects, times). Those who are in a state at one of them may all have entered it just before, so the
    pieces shorten towards each, unless the time before it is near. One cut lies the longest observed stay away.
    """
    landmark = history.landmark[:, None]
    distances = [share * (times - landmark) for share in _LAST_SHARES]
    breaks = []
    may_enter = np.zeros(len(history), dtype=bool)
    for state, on_gap_time in transitions_on_gap_time(specs.readers.events).items():
        may_enter |= specs.states.reachable[history.state, state] & (history.state != state)
        distances.append(np.full(times.shape, max(specs.events[event].clock_range[1] for event in on_gap_time)))
        breaks.append(np.tile(_knots_in_entry(specs, state, times.max()), (len(times), 1)))

    since_time_before = times - np.maximum(np.hstack([landmark, times[:, :-1]]), landmark)
    for distance in distances:
        breaks.append(np.where((distance > 0) & (6 * distance < since_time_before), times - distance, np.nan))

    by_subject = np.hstack(breaks)
    subject, position = np.nonzero(may_enter[:, None] & np.isfinite(by_subject))
    keys = np.unique(subject_time_keys(subject, by_subject[subject, position]))
    return keys.real.astype(np.intp), keys.imag


@dataclass(frozen=True)
class Pieces:
    """The pieces of the subjects' futures, with the rule that places their nodes."""

    intervals: Subintervals  # their owners are the subjects
    rule: TimeRule
    stage: int
    most_nodes: np.ndarray | None = None  # by piece, a limit that keeps the entries few

    @classmethod
    def of(
        cls, specs: ModelSpec, intervals: Subintervals, rule: TimeRule, stage: int, are_cells: bool = False
    ) -> "Pieces":
        """Returns the pieces. If their nodes are times of entry, then many short ones make do with few nodes each.

        Those still gain a node at each stage. The cells of renewal.py need not, since they shrink instead.
        """
        if not transitions_on_gap_time(specs.readers.events):
            return cls(intervals, rule, stage)
        owner, start, stop = intervals
        if are_cells:
            return cls(intervals, rule, stage, np.full(len(owner), min(stage + 2, _NODES_IN_A_CELL)))
        is_one_of_many = np.bincount(owner)[owner] > _MANY_PIECES
        is_short = _MANY_PIECES * (stop - start) < np.bincount(owner, stop - start)[owner]
        return cls(intervals, rule, stage, np.where(is_one_of_many & is_short, stage + 1, np.iinfo(np.int32).max))

    def counts_within(self, piece: np.ndarray, rule: TimeRule, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Returns a rule's number of nodes in intervals within some pieces. Near its origin there is no limit."""
        counts = rule.counts(start, stop, self.stage)
        if self.most_nodes is None:
            return counts
        return np.where(start - rule.origin < stop - start, counts, np.minimum(counts, self.most_nodes[piece]))

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of nodes in each piece."""
        owner, start, stop = self.intervals
        return self.counts_within(np.arange(len(owner)), self.rule, start, stop)

    @cached_property
    def nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each node's piece, time and weight."""
        return self.rule.nodes(self.intervals.start, self.intervals.stop, self.stage, self.counts)

    @cached_property
    def first_node(self) -> np.ndarray:
        """The position of each piece's first node among all the nodes."""
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def rank_of_node(self) -> np.ndarray:
        """Each node's position among its subject's."""
        return rank_in_runs(first_rows(self.intervals.owner[self.nodes[0]]))

    def interpolation(self, piece: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the Lagrange polynomials of some pieces' nodes at some times, as the time's position, node and value.

        They are polynomials in the variable in which the rule places the nodes.
        """
        low, _ = self.rule.variable(self.intervals.start, self.stage)
        high, _ = self.rule.variable(self.intervals.stop, self.stage)
        at, _ = self.rule.variable(t, self.stage)
        x = np.clip(2 * (at - low[piece]) / np.maximum(high - low, 1e-300)[piece] - 1, -1, 1)

        counts = self.counts[piece]
        point, node = ragged_ranges(counts)
        values = np.empty(len(point))
        for n_nodes in np.flatnonzero(np.bincount(counts)).tolist():
            has_so_many = counts == n_nodes
            polynomials = legendre.legvander(x[has_so_many], n_nodes - 1)
            values[has_so_many[point]] = (polynomials @ values_to_coefficients(n_nodes)).ravel()
        return point, node, values
