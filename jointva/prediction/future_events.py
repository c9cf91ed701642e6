"""The prediction target for events: their hazards after the landmark, on pieces of time that all events share.

From these the kernel follows each subject through the states, piece by piece. Events on gap time need further
nodes: those of renewal.py if they recur, and those of stays.py if they are transitions.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..data import checks
from ..data.cohort import LAST_EVENT
from ..data.runs import subject_time_keys
from ..data.states import StateGraph, transitions_on_gap_time
from ..design.hazards import Hazard, HazardPoints
from ..design.info import ModelSpec
from ..kernels.prediction.records import EXPONENTIAL, RENEWING, Mesh
from ..quadrature.legendre import partial_integral_tables
from ..quadrature.time_nodes import NODE_GROWTH, Subintervals, TimeRule, cut_at
from .landmark import LandmarkHistory
from .pieces import Pieces, breaks_for_entries, rough_count_in_stays
from .renewal import CELL_GROWTH, N_CELLS, SlottedPoints, cut_into_cells, renewal_cumulative_points, renewal_rate_points
from .stays import SlottedTerms, follow_stays
from .terms import AT_PREDICTION_TIME, StackedTerms, hazard_terms

# The changes from one stage to the next that count as agreement
_ABSOLUTE_TOLERANCE = 5e-4
_SMALL_RISK_TOLERANCE = 5e-3  # relative; it applies where it is stricter than the absolute one
_COUNT_TOLERANCE = 1e-3  # relative, for an expected number; it applies where it is looser
_HAZARD_TOLERANCE = 2e-3  # relative


def probability_tolerance(probabilities: np.ndarray) -> np.ndarray:
    """Returns how much probabilities may change between two stages that count as agreeing."""
    return np.minimum(_ABSOLUTE_TOLERANCE, _SMALL_RISK_TOLERANCE * probabilities + 1e-6)


def hazards_after_landmark(specs: ModelSpec, history: LandmarkHistory, horizon: float) -> list[Hazard]:
    """Returns each event's hazard from the landmark to the horizon, with the covariates held at the landmark's."""
    origin = specs.options.origin
    stop = np.maximum(history.landmark, horizon)
    hazards = []
    for columns, rows in zip(specs.hazards, history.present, strict=True):
        with checks.in_part("event", columns.event.name):
            rows = replace(rows, entry=np.full(len(rows), origin), left=stop, stop=stop)
            hazards.append(Hazard(columns, history.past, rows, origin))
    return hazards


def cut_at_subjects_breaks(pieces: Subintervals, subject: np.ndarray, t: np.ndarray) -> Subintervals:
    """Cuts the pieces at times that differ between subjects. The breaks are in order of subject and time."""
    piece, start, stop = cut_at(
        subject_time_keys(pieces.owner, pieces.start),
        subject_time_keys(pieces.owner, pieces.stop),
        subject_time_keys(subject, t),
    )
    return Subintervals(pieces.owner[piece], start.imag, stop.imag)  # a key's imaginary part is its time


def shared_pieces(hazards: list[Hazard], landmark: np.ndarray, times: np.ndarray) -> tuple[TimeRule, Subintervals]:
    """Returns a quadrature rule that suits all the hazards, and the pieces of each subject's future.

    The future is cut at the times asked for, and wherever a hazard that is not on gap time is not smooth.
    """
    on_calendar_time = [hazard for hazard in hazards if LAST_EVENT not in hazard.rows.frame]
    origin = on_calendar_time[0].rule.origin if on_calendar_time else float(landmark.min()) - 1.0
    end = max(times[-1], *(hazard.event.end for hazard in hazards))
    knots = np.unique(np.concatenate([[], *(hazard.rule.knots for hazard in on_calendar_time)]))
    is_singular = any(hazard.rule.singular for hazard in on_calendar_time)

    pieces = cut_at(landmark, np.maximum(landmark, times[-1]), np.union1d(times, knots))
    for hazard in on_calendar_time:
        segments = hazard.segments
        is_break = (segments.start > landmark[segments.subject]) & ~np.isin(segments.start, knots)
        if is_break.any():
            pieces = cut_at_subjects_breaks(pieces, segments.subject[is_break], segments.start[is_break])
    return TimeRule(origin, end, knots, is_singular), pieces


def cut_for_entries(
    specs: ModelSpec, history: LandmarkHistory, pieces: Subintervals, times: np.ndarray
) -> Subintervals:
    """Cuts the pieces as the times of entering a state need, if a clock restarts then. ``times`` is by subject."""
    if not transitions_on_gap_time(specs.readers.events):
        return pieces
    return cut_at_subjects_breaks(pieces, *breaks_for_entries(specs, history, times))


def stacked_blocks(blocks: list[SlottedTerms], n_subjects: int) -> StackedTerms:
    """Puts blocks of future hazards end to end."""
    slots = np.concatenate([block.slots for block in blocks])
    return StackedTerms([block.terms for block in blocks], n_subjects, slots)


def _slotted_terms(event: int, hazard: Hazard, slotted: SlottedPoints) -> SlottedTerms:
    """Returns an event's log hazard at some points, with their slots."""
    return SlottedTerms(hazard_terms(EXPONENTIAL, event, hazard, slotted.points, AT_PREDICTION_TIME), slotted.slots)


def _rate_points(hazard: Hazard, landmark: np.ndarray, times: np.ndarray) -> SlottedPoints:
    """Returns a point at each time asked for from a subject's landmark on. Its slot is the position of its time."""
    subject, time_position = np.nonzero(times >= landmark[:, None])
    t = times[time_position]
    clock_zero = hazard.rows.frame[LAST_EVENT][subject] if LAST_EVENT in hazard.rows.frame else 0.0
    return SlottedPoints(HazardPoints(subject, subject, t, t - clock_zero, np.ones(len(t))), time_position)


@dataclass(frozen=True)
class EventTarget:
    """The events' hazards, or else the states' probabilities, survival and the risks, at some times.

    Predictions are (subjects, rows, times), and `rows_of` says which rows hold a quantity. Risks, survival and states
    are refined together, so that they add up exactly even when they are asked for apart.
    """

    specs: ModelSpec
    states: StateGraph
    times: np.ndarray  # sorted and distinct
    of_hazards: bool  # whether the hazards are predicted, in place of the other quantities

    @property
    def on_gap_time(self) -> np.ndarray:
        """For each event, whether its clock restarts."""
        return np.array([event.reader.options.gap_time for event in self.specs.events], dtype=bool)

    @property
    def _renews(self) -> np.ndarray:
        """For each event, whether its clock restarts each time that it occurs."""
        return np.array([event.reader.options.renews for event in self.specs.events], dtype=bool)

    def rows_of(self, quantity: str) -> slice:
        """Returns the rows of the predictions that hold "state", "survival", "risk" or "hazard"."""
        n_states = len(self.states.names)
        rows = {
            "state": slice(n_states),
            "survival": slice(n_states, n_states + 1),
            "risk": slice(n_states + 1, None),
            "hazard": slice(None),
        }
        return rows[quantity]

    @property
    def n_results(self) -> int:
        """At each time, the kernel gives the states' probabilities, the events' expected numbers, and their rates."""
        return len(self.times) * (len(self.states.names) + 2 * self.states.n_events)

    def rough_node_count(self, stage: int) -> float:
        """Returns about how many nodes one subject has. On gap time they grow as the square of the cells."""
        if not self._renews.any():
            in_stays = rough_count_in_stays(self.specs, len(self.times), stage)
            return self.states.n_events * (15 + 3 * len(self.times)) * NODE_GROWTH**stage + in_stays
        n_cells = (N_CELLS + len(self.times)) * CELL_GROWTH**stage
        in_stays = rough_count_in_stays(self.specs, n_cells, min(stage, 2))
        return self.states.n_events * n_cells * (n_cells + len(self.times) + 20) + in_stays

    def _mesh(self, history: LandmarkHistory, pieces: Subintervals, node_counts: np.ndarray) -> Mesh:
        """Describes the pieces and the states to the kernel."""
        n_subjects = len(history)
        n_times = len(self.times)
        first_subinterval = np.searchsorted(pieces.owner, np.arange(n_subjects + 1))

        # Each piece is counted under its subject and the first time asked for that is not before its end.
        subject_and_time = pieces.owner * n_times + np.searchsorted(self.times, pieces.stop)
        n_ending = np.bincount(subject_and_time, minlength=n_subjects * n_times).reshape(n_subjects, -1)
        subintervals_before = n_ending.cumsum(axis=1)

        # A block has a slot for each node or for each time. On gap time it has one for each case of the latest event,
        # in each cell or at each time.
        nodes_by_subject = np.bincount(pieces.owner, node_counts, n_subjects).astype(np.int64)
        if self._renews.any():
            n_cells = np.diff(first_subinterval)
            n_slots = np.maximum(nodes_by_subject, (n_cells + 1) * np.maximum(n_cells + 2, n_times))
        else:
            n_slots = np.maximum(nodes_by_subject, n_times)

        sources_and_targets = np.column_stack([self.states.sources, self.states.targets])
        partial_sums, table_start = partial_integral_tables(node_counts)
        return Mesh(
            np.where(self._renews[:, None], RENEWING, sources_and_targets),
            len(self.states.names),
            self.states.n_transient,
            history.state,
            first_subinterval,
            node_counts,
            subintervals_before,
            n_slots,
            partial_sums,
            table_start,
        )

    def future_terms(self, history: LandmarkHistory, stage: int) -> tuple[StackedTerms, Mesh]:
        """Returns the log hazards after the landmark, and their mesh.

        There is a block for each event's cumulative hazard. If hazards are predicted, a block follows for each event's
        hazard at the times asked for.
        """
        landmark = history.landmark
        horizon = self.times[-1]
        renews = self._renews
        hazards = hazards_after_landmark(self.specs, history, horizon)
        rule, intervals = shared_pieces(hazards, landmark, self.times)
        times_by_subject = np.broadcast_to(self.times, (len(history), len(self.times)))
        intervals = cut_for_entries(self.specs, history, intervals, times_by_subject)
        if renews.any():
            intervals = cut_into_cells(intervals, horizon - landmark, stage)

        pieces = Pieces.of(self.specs, intervals, rule, stage, are_cells=bool(renews.any()))
        mesh = self._mesh(history, intervals, pieces.counts)
        stays = follow_stays(self.specs, history, pieces, mesh, self.times if self.of_hazards else None)

        piece, t, weight = pieces.nodes
        subject = intervals.owner[piece]
        shared_points = SlottedPoints(HazardPoints(subject, subject, t, t, weight), pieces.rank_of_node)

        blocks = []
        for event, hazard in enumerate(hazards):
            points = shared_points
            if renews[event]:
                points = renewal_cumulative_points(hazard, intervals, mesh.first_subinterval, stage)
            blocks.append(stays.cumulative.get(event) or _slotted_terms(event, hazard, points))
        if self.of_hazards:
            for event, hazard in enumerate(hazards):
                points = _rate_points(hazard, landmark, self.times)
                if renews[event]:
                    points = renewal_rate_points(hazard, points, intervals, mesh, stage)
                blocks.append(stays.rates.get(event) or _slotted_terms(event, hazard, points))
        return stacked_blocks(blocks, len(history)), stays.mesh

    def predictions(self, results: np.ndarray) -> np.ndarray:
        """Turns the kernel's results into (subjects, rows, times).

        A hazard is the event's rate divided by the probability of being at risk. It is zero where nobody could be.
        """
        n_states = len(self.states.names)
        by_time = results.reshape(len(results), len(self.times), -1).transpose(0, 2, 1)
        in_state = by_time[:, :n_states]
        expected_numbers, rates = np.split(by_time[:, n_states:], 2, axis=1)
        survival = in_state[:, : self.states.n_transient].sum(axis=1, keepdims=True)

        if self.of_hazards:
            sources = self.states.sources
            is_recurrent = sources[:, None] < 0
            at_risk = np.where(is_recurrent, survival, in_state[:, np.maximum(sources, 0)])
            return rates / np.where(at_risk > 0, at_risk, np.inf)
        upper_bounds = np.where(self._is_count, np.inf, 1.0)
        return np.clip(np.concatenate([in_state, survival, expected_numbers], axis=1), 0.0, upper_bounds)

    def at_points(self, quantity: str, results: np.ndarray) -> np.ndarray:
        """Picks the "risk" or "survival" out of (subjects, results, points), as (subjects, rows, times, points)."""
        n_states = len(self.states.names)
        by_time = results.reshape(len(results), len(self.times), -1, results.shape[-1]).swapaxes(1, 2)
        if quantity == "survival":
            return by_time[:, : self.states.n_transient].sum(axis=1, keepdims=True)
        return by_time[:, n_states : n_states + self.states.n_events]

    @property
    def _is_count(self) -> np.ndarray:
        """Whether each row is a recurrent event's expected number rather than a probability, as (rows, 1)."""
        states_and_survival = np.zeros(len(self.states.names) + 1, dtype=bool)
        return np.append(states_and_survival, self.states.sources < 0)[:, None]

    def tolerance(self, predictions: np.ndarray) -> np.ndarray:
        """Returns how much each prediction may change between stages. Small risks are wanted to a few digits too."""
        if self.of_hazards:
            tolerance = _HAZARD_TOLERANCE * predictions + 1e-200
        else:
            tolerance = np.maximum(probability_tolerance(predictions), _COUNT_TOLERANCE * predictions * self._is_count)
        # The events are the last rows. Those with units are predicted for each unit, and a subject's row is not used.
        has_units = [event.reader.options.unit is not None for event in self.specs.events]
        tolerance[..., np.flatnonzero(has_units) - len(has_units), :] = np.inf
        return tolerance
