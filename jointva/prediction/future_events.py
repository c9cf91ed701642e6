"""The hazards after the landmark, on pieces of time that all events share."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data import checks
from ..data.cohort import LAST_EVENT
from ..data.runs import ragged_ranges, subject_time_keys
from ..data.states import StateGraph
from ..design.hazards import Hazard, HazardPoints
from ..design.info import ModelSpec
from ..kernels.prediction.records import EXPONENTIAL, RENEWING, Mesh
from ..quadrature.legendre import partial_integrals
from ..quadrature.time_nodes import MAX_TIME_LEVEL, NODE_GROWTH, Subintervals, TimeRule, cut_at
from .landmark import LandmarkHistory
from .terms import Blocks, hazard_block

_CELLS, _MORE_CELLS = 8, 1.6  # over a subject's future, for the renewal equation; and their growth by stage
_ABSOLUTE, _WHEN_SMALL, _RELATIVE = 5e-4, 5e-3, 1e-3  # the changes that a further stage may make


def _partial_sums(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    used = np.bincount(counts) > 0
    sizes = used * np.arange(len(used)) ** 2
    return np.concatenate([[], *(partial_integrals(int(n)).ravel() for n in np.flatnonzero(used))]), np.cumsum(
        sizes
    ) - sizes


def hazards_ahead(specs: ModelSpec, known: LandmarkHistory, horizon: float) -> list[Hazard]:
    hazards, stop = [], np.maximum(known.landmark, horizon)
    for columns, rows in zip(specs.hazards, known.present, strict=True):
        with checks.in_part("event", columns.event.name):
            rows = replace(rows, entry=np.full(len(rows), specs.options.origin), left=stop, stop=stop)
            hazards.append(Hazard(columns, known.past, rows, specs.options.origin))
    return hazards


def _shared_pieces(hazards: list[Hazard], landmark: np.ndarray, times: np.ndarray) -> tuple[TimeRule, Subintervals]:
    """Cut at the times asked for, and wherever a hazard on calendar time is not smooth."""
    calendar = [hazard for hazard in hazards if LAST_EVENT not in hazard.rows.frame]
    origin = calendar[0].rule.origin if calendar else float(landmark.min()) - 1.0
    end = max(times[-1], *(hazard.event.end for hazard in hazards))
    knots = np.unique(np.concatenate([[], *(hazard.rule.knots for hazard in calendar)]))
    pieces = cut_at(landmark, np.maximum(landmark, times[-1]), np.union1d(times, knots))
    for hazard in calendar:
        own = hazard.segments
        if len(breaks := np.flatnonzero((own.start > landmark[own.subject]) & ~np.isin(own.start, knots))):
            points = subject_time_keys(own.subject[breaks], own.start[breaks])
            piece, start, stop = cut_at(*(subject_time_keys(pieces.owner, t) for t in pieces[1:]), points)  # type: ignore[call-arg]
            pieces = Subintervals(pieces.owner[piece], start.imag, stop.imag)
    return TimeRule(origin, end, knots, any(hazard.rule.singular for hazard in calendar)), pieces


def _in_cells(pieces: Subintervals, spans: np.ndarray, stage: int) -> Subintervals:
    """Every piece gets more cells at each stage, or two stages could agree for no good reason."""
    widths = pieces.stop - pieces.start
    counts = np.ceil(np.maximum(_CELLS * widths / spans[pieces.owner], 0.7) * _MORE_CELLS**stage + 0.3 * stage)
    piece, rank = ragged_ranges(counts.astype(np.intp))
    start, stop = (pieces.start[piece] + widths[piece] * k / counts[piece] for k in (rank, rank + 1))
    return Subintervals(pieces.owner[piece], start, np.where(rank + 1 == counts[piece], pieces.stop[piece], stop))


class _Terms(NamedTuple):
    points: HazardPoints
    slots: np.ndarray


def _over_gaps(rule: TimeRule, low: np.ndarray, high: np.ndarray, stage: int) -> tuple[np.ndarray, ...]:
    """Nodes on ranges of the gap: their range, gap and weight. Only near zero is a cell too wide for the coarsest."""
    pieces = cut_at(low, high, rule.knots)
    near, found = pieces.start < pieces.stop - pieces.start, []
    for chosen, level in ((near, min(stage + 1, MAX_TIME_LEVEL)), (~near, 0)):
        piece, gap, weight = rule.nodes(pieces.start[chosen], pieces.stop[chosen], level)
        found.append((pieces.owner[chosen][piece], gap, weight))
    owner, gap, weight = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(owner, kind="stable")
    return owner[order], gap[order], weight[order]


def _renewal_masses(hazard: Hazard, cells: Subintervals, first: np.ndarray, stage: int) -> _Terms:
    """Each cell's cumulative hazard after the last known event, and after one in the middle of each cell so far."""
    rank = np.arange(len(cells.owner)) - first[cells.owner]
    cell, since = ragged_ranges(rank + 2)
    subject, middles = cells.owner[cell], 0.5 * (cells.start + cells.stop)
    last = np.where(since == 0, hazard.rows.frame[LAST_EVENT][subject], middles[first[subject] + since - 1])
    pair, gap, weight = _over_gaps(hazard.rule, np.maximum(cells.start[cell] - last, 0), cells.stop[cell] - last, stage)
    slots = (rank * (rank + 3) // 2)[cell] + since
    return _Terms(HazardPoints(subject[pair], subject[pair], last[pair] + gap, gap, weight), slots[pair])


def _rates(hazard: Hazard, landmark: np.ndarray, times: np.ndarray) -> _Terms:
    subject, time = np.nonzero(times >= landmark[:, None])
    clock = times[time] - (hazard.rows.frame[LAST_EVENT][subject] if LAST_EVENT in hazard.rows.frame else 0.0)
    return _Terms(HazardPoints(subject, subject, times[time], clock, np.ones(len(time))), time)


def _renewal_rates(hazard: Hazard, own: _Terms, cells: Subintervals, mesh: Mesh, stage: int) -> _Terms:
    """Adds the hazard at each time averaged over a last event in each earlier cell."""
    subject, t = own.points.subject, own.points.t
    slots = own.slots * (np.diff(mesh.first_piece)[subject] + 1)
    moment, rank = ragged_ranges(mesh.pieces_before[subject, own.slots])
    cell = mesh.first_piece[subject[moment]] + rank
    pair, gap, weight = _over_gaps(hazard.rule, t[moment] - cells.stop[cell], t[moment] - cells.start[cell], stage)
    at = moment[pair]
    added = HazardPoints(subject[at], subject[at], t[at], gap, weight / (cells.stop - cells.start)[cell[pair]])
    order = np.argsort(np.append(subject, added.subject), kind="stable")
    points = HazardPoints(*(np.append(*both)[order] for both in zip(own.points, added, strict=True)))
    return _Terms(points, np.append(slots, slots[at] + 1 + rank[pair])[order])


@dataclass(frozen=True)
class EventTarget:
    """An answer is (subjects, rows, times). Its rows are the events' hazards, or else all of `rows_of`.

    Risks, survival and states are refined together, so that they add up exactly even when asked for apart.
    """

    specs: ModelSpec
    states: StateGraph
    times: np.ndarray  # sorted and distinct
    of_hazards: bool

    @property
    def on_gap_time(self) -> np.ndarray:
        """By event, whether its clock restarts each time that it occurs."""
        return np.array([event.reader.options.gap_time for event in self.specs.events], dtype=bool)

    def rows_of(self, quantity: str) -> slice:
        n = len(self.states.names)
        return {"state": slice(n), "survival": slice(n, n + 1), "risk": slice(n + 1, None), "hazard": slice(None)}[
            quantity
        ]

    @property
    def n_results(self) -> int:
        return len(self.times) * (len(self.states.names) + 2 * self.states.n_events)

    def rough_size(self, stage: int) -> float:
        """A subject's nodes."""
        if not self.on_gap_time.any():
            return self.states.n_events * (15 + 3 * len(self.times)) * NODE_GROWTH**stage
        n_cells = (_CELLS + len(self.times)) * _MORE_CELLS**stage
        return self.states.n_events * n_cells * (n_cells + len(self.times) + 20)

    def future(self, known: LandmarkHistory, stage: int) -> tuple[Blocks, Mesh]:
        times, landmark, n = self.times, known.landmark, len(known)
        hazards, renews = hazards_ahead(self.specs, known, times[-1]), self.on_gap_time
        rule, pieces = _shared_pieces(hazards, landmark, times)
        if renewing := renews.any():
            pieces = _in_cells(pieces, times[-1] - landmark, stage)
        counts, first = rule.counts(pieces.start, pieces.stop, stage), np.searchsorted(pieces.owner, np.arange(n + 1))
        ended = np.bincount(pieces.owner * len(times) + np.searchsorted(times, pieces.stop), minlength=n * len(times))
        n_nodes, n_pieces = np.bincount(pieces.owner, counts, n).astype(np.int64), np.diff(first)
        n_slots = np.maximum(n_nodes, (n_pieces + 1) * np.maximum(n_pieces + 2, len(times)) if renewing else len(times))
        mesh = Mesh(
            np.where(renews[:, None], RENEWING, np.column_stack([self.states.sources, self.states.targets])),
            len(self.states.names),
            self.states.n_transient,
            known.state,
            first,
            counts,
            ended.reshape(n, -1).cumsum(axis=1),
            n_slots,
            *_partial_sums(counts),
        )
        piece, t, weight = rule.nodes(pieces.start, pieces.stop, stage)
        subject = pieces.owner[piece]
        shared = _Terms(HazardPoints(subject, subject, t, t, weight), ragged_ranges(n_nodes)[1])
        terms = [
            _renewal_masses(hazard, pieces, first, stage) if gap else shared
            for hazard, gap in zip(hazards, renews, strict=True)
        ]
        for hazard, gap in zip(hazards, renews, strict=True) if self.of_hazards else ():
            own = _rates(hazard, landmark, times)
            terms.append(_renewal_rates(hazard, own, pieces, mesh, stage) if gap else own)
        blocks = [
            hazard_block(EXPONENTIAL, e, hazards[e], own.points, " at a time to predict for")
            for place, own in enumerate(terms)
            for e in [place % len(hazards)]
        ]
        return Blocks(blocks, n, np.concatenate([own.slots for own in terms])), mesh

    def answer(self, results: np.ndarray) -> np.ndarray:
        """A hazard is zero here where nobody could be at risk."""
        n_states, sources = len(self.states.names), self.states.sources
        by_time = results.reshape(len(results), len(self.times), -1).transpose(0, 2, 1)
        inside, (numbers, rates) = by_time[:, :n_states], np.split(by_time[:, n_states:], 2, axis=1)
        alive = inside[:, : self.states.n_transient].sum(axis=1, keepdims=True)
        if self.of_hazards:
            at_risk = np.where(sources[:, None] < 0, alive, inside[:, np.maximum(sources, 0)])
            return rates / np.where(at_risk > 0, at_risk, np.inf)
        return np.minimum(np.concatenate([inside, alive, numbers], axis=1), np.where(self._is_count, np.inf, 1.0))

    @property
    def _is_count(self) -> np.ndarray:
        return np.append(np.zeros(len(self.states.names) + 1, dtype=bool), self.states.sources < 0)[:, None]

    def tolerance(self, answer: np.ndarray) -> np.ndarray:
        """Small risks are wanted to a few digits too."""
        if self.of_hazards:
            return 2 * _RELATIVE * answer + 1e-200
        return np.maximum(np.minimum(_ABSOLUTE, _WHEN_SMALL * answer + 1e-6), _RELATIVE * answer * self._is_count)
