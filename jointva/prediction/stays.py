"""The nodes in time for a state out of which a transition is on gap time, so that leaving it is a convolution.

The hazards then depend on when the state was entered. For a subject who is in it at the landmark, that is one known
time. For one who may enter it later, every node of the pieces of their future is a possible time of *entry*, and the
kernel carries the probability of having entered there and not yet left. A *stretch* is the time that one entry spends
in one piece, or a part of that within which the hazards are smooth. It has nodes of its own, on the entry's clock.

What leaves during a stretch is shared among the nodes of its piece by polynomial interpolation. The next state then
receives it as it would from any other, so states whose clocks restart can follow one another.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data import checks
from ..data.cohort import LAST_EVENT, FollowUp
from ..data.runs import first_rows, ragged_ranges, rank_in_runs
from ..data.states import columns_of_entry, transitions_on_gap_time
from ..design.episodes import Episodes
from ..design.hazards import Hazard, HazardPoints
from ..design.info import ModelSpec
from ..kernels.prediction.records import EXPONENTIAL, Mesh
from ..quadrature.legendre import partial_integral_tables
from ..quadrature.time_nodes import TimeRule, cut_at
from .landmark import LandmarkHistory
from .pieces import Pieces
from .terms import AT_PREDICTION_TIME, PartTerms, hazard_terms

_NEAR = 0.1  # an interval is near a clock's zero if it starts within this share of its own length


class SlottedTerms(NamedTuple):
    """One block of future hazards."""

    terms: PartTerms
    slots: np.ndarray  # for each node, the sum that it adds to, counted within its subject


class _Shares(NamedTuple):
    """Weights that tie the slots of a state's hazards to the nodes of the pieces, in order of ``group``."""

    group: np.ndarray  # a piece; or, for the rates, a subject and a time
    slot: np.ndarray
    node: np.ndarray  # counted within the piece; for the rates it is an entry, counted within the subject
    weight: np.ndarray


class _Stay:
    """The hazards of leaving one state, for each time at which the subjects may have entered it."""

    def __init__(self, specs: ModelSpec, history: LandmarkHistory, pieces: Pieces, state: int, horizon: float) -> None:
        states = specs.states
        self._specs = specs
        self._history = history
        self._pieces = pieces
        self._horizon = horizon
        self.events = states.leaving(state)
        self._is_in_state = history.state == state
        self._may_enter = states.reachable[history.state, state] & ~self._is_in_state
        self._known_entry = history.present[transitions_on_gap_time(specs.readers.events)[state][0]].frame[LAST_EVENT]

        # When in a piece a subject leaves matters only if something can still happen to them, or recurs meanwhile.
        has_recurrent_events = len(states.terminal) < states.n_events
        self._exit_times_matter = has_recurrent_events or bool((states.targets[self.events] < states.n_transient).any())

    def _rows(self, event: int, subject: np.ndarray, entry: np.ndarray) -> FollowUp:
        """Returns an event's row for each of some entries, with the subject's covariates and the time of entry."""
        rows = self._history.present[event][subject]
        frame = dict(rows.frame)
        for column in columns_of_entry(self._specs.readers.events, event):
            frame[column] = np.where(self._is_in_state[subject], frame[column], entry)
        if LAST_EVENT in frame:
            frame[LAST_EVENT] = entry
        stop = np.maximum(rows.start, self._horizon)
        return replace(rows, frame=frame, entry=np.full(len(rows), self._specs.options.origin), left=stop, stop=stop)

    def _hazards(self, subject: np.ndarray, entry: np.ndarray) -> list[Hazard]:
        """Returns the hazard of each way out of the state, with a row for each of some entries."""
        hazards = []
        for event in self.events:
            with checks.in_part("event", self._specs.events[event].name):
                rows = self._rows(event, subject, entry)
                hazards.append(Hazard(self._specs.hazards[event], self._history.past, rows, self._specs.options.origin))
        return hazards

    def _terms(
        self, hazards: list[Hazard], row: np.ndarray, t: np.ndarray, gap: np.ndarray, weight: np.ndarray
    ) -> dict[int, SlottedTerms]:
        """Returns each event's log hazard at some points, which have a slot each. ``gap`` is the time since entry."""
        subject = hazards[0].rows.subject[row]
        slots = rank_in_runs(first_rows(subject))
        blocks = {}
        for event, hazard in zip(self.events, hazards, strict=True):
            points = HazardPoints(subject, row, t, gap if LAST_EVENT in hazard.rows.frame else t, weight)
            blocks[event] = SlottedTerms(hazard_terms(EXPONENTIAL, event, hazard, points, AT_PREDICTION_TIME), slots)
        return blocks

    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each entry's first piece, time and number. The known entry is 0, and a node is 1 plus its rank."""
        owner = self._pieces.intervals.owner
        piece, t, _ = self._pieces.nodes
        known = np.flatnonzero(first_rows(owner) & self._is_in_state[owner])
        later = np.flatnonzero(self._may_enter[owner[piece]])
        first_piece = np.append(known, piece[later])
        times = np.append(self._known_entry[owner[known]], t[later])
        numbers = np.append(np.zeros_like(known), 1 + self._pieces.rank_of_node[later])
        order = np.argsort(first_piece, kind="stable")
        return first_piece[order], times[order], numbers[order]

    def _stretches(self, hazards: list[Hazard], first_piece: np.ndarray, entry: np.ndarray) -> Episodes:
        """Returns the stretches in the model's time, by piece. The row is the entry, and the phase the piece."""
        owner, start, stop = self._pieces.intervals
        end_piece = np.searchsorted(owner, owner[first_piece], side="right")
        row, rank = ragged_ranges(end_piece - first_piece)
        piece = first_piece[row] + rank
        order = np.argsort(piece, kind="stable")
        row = row[order]
        piece = piece[order]

        stretches = Episodes(owner[piece], row, np.maximum(start[piece], entry[row]), stop[piece], piece)
        for hazard in hazards:
            stretches = hazard.cut(stretches)
            if LAST_EVENT in hazard.rows.frame:
                entered = entry[stretches.row]
                stretches = stretches._replace(start=stretches.start + entered, stop=stretches.stop + entered)
        has_length = stretches.start < stretches.stop
        return Episodes._make(field[has_length] for field in stretches)

    def _rule_since_entry(self, hazards: list[Hazard]) -> TimeRule:
        """Returns a rule in the time since entry. Its intervals are cut already, so it needs no knots."""
        longest = max(hazard.rule.end - hazard.rule.origin for hazard in hazards)
        return TimeRule(0.0, longest, np.empty(0), any(hazard.rule.singular for hazard in hazards))

    def cumulative(self) -> tuple[dict[int, SlottedTerms], np.ndarray, _Shares]:
        """Returns the hazards at the stretches' nodes, the stretches, and the shares of what leaves at each node.

        A stretch is a row of its piece, its entry's number, its first slot and its number of nodes.
        """
        pieces = self._pieces
        origin = self._specs.options.origin
        first_piece, entry, number = self._entries()
        hazards = self._hazards(pieces.intervals.owner[first_piece], entry)
        _, row, start, stop, piece = self._stretches(hazards, first_piece, entry)

        # If the state was entered before the origin, it is at the origin that a hazard may be singular.
        zero = np.maximum(entry, origin)[row]
        rule = self._rule_since_entry(hazards)
        low = np.maximum(start - zero, 0.0)
        high = np.maximum(stop - zero, low)
        counts = pieces.counts_within(piece, rule, low, high)
        stretch, elapsed, weight = rule.nodes(low, high, pieces.stage, counts)
        t = np.maximum(zero[stretch] + elapsed, np.nextafter(origin, np.inf))
        blocks = self._terms(hazards, row[stretch], t, elapsed + (zero - entry[row])[stretch], weight)

        slots = blocks[self.events[0]].slots
        if self._exit_times_matter:
            point, node, share = pieces.interpolation(piece[stretch], t)
            shares = _Shares(piece[stretch][point], slots[point], node, share)
        else:
            shares = _Shares(piece[stretch], slots, np.zeros_like(slots), np.ones(len(slots)))
        return blocks, np.column_stack([piece, number[row], slots[np.cumsum(counts) - counts], counts]), shares

    def _nodes_over_entries(
        self, piece: np.ndarray, t: np.ndarray, hazards: list[Hazard]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Places nodes over the times of entry in some pieces, at which the hazards are wanted at the times ``t``.

        Returns each node's position among those pieces, its time of entry, its time since entry, and its weight.
        """
        pieces = self._pieces
        start = pieces.intervals.start[piece]
        stop = pieces.intervals.stop[piece]
        knots = np.unique(np.concatenate([hazard.rule.knots for hazard in hazards if LAST_EVENT in hazard.rows.frame]))
        owner, low, high = cut_at(t - stop, t - start, knots)
        counts = pieces.counts[piece][owner]

        # The hazard may be singular just after entry, and the density of entry just after the origin.
        near = np.flatnonzero(low < _NEAR * (high - low))
        interval, near_gap, near_weight = self._rule_since_entry(hazards).nodes(
            low[near], high[near], pieces.stage, 3 * counts[near]
        )
        near_owner = owner[near][interval]

        far = np.flatnonzero(low >= _NEAR * (high - low))
        first_entry = np.where(first_rows(owner[::-1])[::-1], start[owner], t[owner] - high)[far]
        last_entry = np.maximum((t[owner] - low)[far], first_entry)
        interval, far_entry, far_weight = pieces.rule.nodes(first_entry, last_entry, pieces.stage, counts[far])
        far_owner = owner[far][interval]

        entry = np.append(t[near_owner] - near_gap, far_entry)
        gap = np.append(near_gap, t[far_owner] - far_entry)
        return np.append(near_owner, far_owner), entry, gap, np.append(near_weight, far_weight)

    def rates(self, times: np.ndarray, pieces_before: np.ndarray) -> tuple[dict[int, SlottedTerms], _Shares]:
        """Returns the hazards at the times asked for, and the weights that give each entry's hazard from them.

        A hazard may jump or be infinite in the time of entry, so its value at the entry's node will not do. The entry
        gets the hazard's integral against that node's Lagrange polynomial, over the node's own weight.
        """
        pieces = self._pieces
        history = self._history
        known_subject, known_time = np.nonzero(self._is_in_state[:, None] & (times >= history.landmark[:, None]))
        known_entry = self._known_entry[known_subject]
        n_known = len(known_entry)

        # A pair is a time asked for and an earlier piece.
        pair_group, rank = ragged_ranges((pieces_before * self._may_enter[:, None]).ravel())
        pair_subject, pair_time = np.divmod(pair_group, len(times))
        pair_piece = np.searchsorted(pieces.intervals.owner, pair_subject) + rank
        at_landmark = self._hazards(np.arange(len(history)), self._known_entry)
        pair, entry, gap, weight = self._nodes_over_entries(pair_piece, times[pair_time], at_landmark)

        point, node, share = pieces.interpolation(pair_piece[pair], entry)
        node += pieces.first_node[pair_piece[pair]][point]
        _, node_times, node_weights = pieces.nodes
        slope = pieces.rule.variable(entry, pieces.stage)[1][point]
        node_slope = pieces.rule.variable(node_times, pieces.stage)[1][node]
        share *= weight[point] * slope / np.maximum(node_weights[node] * node_slope, 1e-300)

        # The known entries join the others, and all go in order of subject and time.
        group = np.append(known_subject * len(times) + known_time, pair_group[pair])
        order = np.argsort(group, kind="stable")
        subject, time = np.divmod(group[order], len(times))
        hazards = self._hazards(subject, np.append(known_entry, entry)[order])
        gap = np.append(times[known_time] - known_entry, gap)[order]
        blocks = self._terms(hazards, np.arange(len(order)), times[time], gap, np.ones(len(order)))

        slots = blocks[self.events[0]].slots[np.argsort(order)]
        point = np.append(np.arange(n_known), n_known + point)
        number = np.append(np.zeros(n_known, dtype=np.int64), 1 + pieces.rank_of_node[node])
        share = np.append(np.ones(n_known), share)
        kept = np.flatnonzero(np.abs(share) > 1e-12)  # where the nodes are the piece's own, most weights are zero
        kept = kept[np.argsort(group[point[kept]], kind="stable")]
        return blocks, _Shares(group[point[kept]], slots[point[kept]], number[kept], share[kept])


class Stays(NamedTuple):
    """What the kernel needs for the states whose clocks restart. The blocks are by event."""

    mesh: Mesh
    cumulative: dict[int, SlottedTerms]
    rates: dict[int, SlottedTerms]


def follow_stays(
    specs: ModelSpec, history: LandmarkHistory, pieces: Pieces, mesh: Mesh, rate_times: np.ndarray | None = None
) -> Stays:
    """Adds the stretches to a mesh, and returns it with the hazards of every event that leaves such a state.

    ``rate_times`` are the times asked for, if the events' rates are wanted at them.
    """
    restarting = transitions_on_gap_time(specs.readers.events)
    if not restarting:
        return Stays(mesh, {}, {})
    n_pieces = len(pieces.counts)
    horizon = float(pieces.intervals.stop.max(initial=history.landmark.max()))
    restarts = np.zeros(mesh.n_transient, dtype=np.int64)
    first_stretch = np.zeros((mesh.n_transient, n_pieces + 1), dtype=np.int64)
    first_share = np.zeros((mesh.n_transient, n_pieces + mesh.subintervals_before.size + 1), dtype=np.int64)

    cumulative: dict[int, SlottedTerms] = {}
    rates: dict[int, SlottedTerms] = {}
    stretches = np.empty((0, 3), dtype=np.int64)
    share_places = np.empty((0, 2), dtype=np.int64)
    share_weights = np.empty(0)
    for state in restarting:
        stay = _Stay(specs, history, pieces, state, horizon)
        blocks, of_state, shares = stay.cumulative()
        cumulative |= blocks
        if rate_times is not None:
            blocks, of_rates = stay.rates(rate_times, mesh.subintervals_before)
            rates |= blocks
            of_rates = of_rates._replace(group=n_pieces + of_rates.group)
            shares = _Shares._make(np.append(*pair) for pair in zip(shares, of_rates, strict=True))

        restarts[state] = 1
        first_stretch[state] = len(stretches) + np.searchsorted(of_state[:, 0], np.arange(n_pieces + 1))
        first_share[state] = len(share_weights) + np.searchsorted(shares.group, np.arange(first_share.shape[1]))
        stretches = np.vstack([stretches, of_state[:, 1:]])
        share_places = np.vstack([share_places, np.column_stack([shares.slot, shares.node])])
        share_weights = np.append(share_weights, shares.weight)

    n_slots = mesh.n_slots
    for block in (*cumulative.values(), *rates.values()):
        n_slots = np.maximum(n_slots, np.bincount(block.terms.subject, minlength=len(history)))
    partial_sums, table_start = partial_integral_tables(np.append(pieces.counts, stretches[:, 2]))
    mesh = mesh._replace(
        n_slots=n_slots,
        partial_sums=partial_sums,
        table_start=table_start,
        restarts=restarts,
        first_stretch=first_stretch,
        stretches=stretches,
        first_share=first_share,
        share_places=share_places,
        share_weights=share_weights,
    )
    return Stays(mesh, cumulative, rates)
