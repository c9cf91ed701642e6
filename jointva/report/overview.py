"""What a summary says of the model and its data, as plain values."""

from dataclasses import dataclass

import numpy as np

from ..design.events import EventDesign
from ..design.joint import JointDesign
from ..design.markers import MarkerDesign
from ..errors import count


@dataclass(frozen=True)
class PartOverview:
    name: str
    is_event: bool
    formula: str
    facts: tuple[str, ...]
    baseline_terms: tuple[str, ...] = ()  # these have no hazard ratio


@dataclass(frozen=True)
class Overview:
    parts: tuple[PartOverview, ...]
    n_subjects: int
    total_weight: float
    n_measurements: int
    n_event_rows: int
    n_events: int
    notes: tuple[str, ...]


def _left_out(n_dropped: int) -> list[str]:
    return [f"Left out for missing values: {count(n_dropped, 'row')}"] if n_dropped else []


def _n_distinct(subject: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(np.diff(subject)))


def _marker(marker: MarkerDesign) -> PartOverview:
    counts = f"{count(len(marker.t), 'measurement')} of {count(_n_distinct(marker.subject), 'subject')}"
    return PartOverview(marker.name, False, marker.formula.text, (counts, *_left_out(marker.n_dropped)))


def _entry(event: EventDesign) -> str:
    origin = f"origin {event.source.origin:g}"
    if not event.n_late:
        return f"Entry: all at the {origin}"
    how = (
        "conditioned on survival to entry"
        if event.is_conditioned
        else "at risk from entry, not conditioned on survival to it"
    )
    return f"Delayed entry: {count(event.n_late, 'subject')} after the {origin}; {how}"


def _event(event: EventDesign, mean_association: bool) -> PartOverview:
    rows, kind = event.follow_up, "recurrent" if event.options.recurrent else "terminal"
    meaning = "the whole fitted marker" if mean_association else "the deviation from the marker's mean"
    links = f"{', '.join(link.name for link in event.associations)} ({meaning})" if event.associations else "none"
    facts = (
        f"{count(int(rows.status.sum()), f'{kind} event')} among {count(_n_distinct(rows.subject), 'subject')}",
        *_left_out(event.n_dropped),
        f"Baseline: {event.baseline.description}",
        f"Associations: {links}",
        _entry(event),
    )
    in_baseline = event.fixed.select(lambda factors: not factors or factors in event.baseline.products)
    return PartOverview(event.name, True, event.formula.text, facts, tuple(in_baseline.names))


def overview_of(design: JointDesign, weights: np.ndarray) -> Overview:
    notes, names = [], [marker.name for marker in design.markers]
    if pairs := [f"{names[i]} and {names[j]}" for i, j in design.never_together]:
        listed = "; ".join(pairs[:10]) + (f"; and {len(pairs) - 10} more pairs" if len(pairs) > 10 else "")
        notes.append(f"The error covariance of markers never measured together is fixed at zero: {listed}.")
    if sum(event.has_frailty and not event.options.recurrent for event in design.events) > 1:
        notes.append("The covariances between frailties of competing events are fixed at zero.")
    if (weights != 1).any():
        notes.append(f"Subjects are weighted; the weights sum to {weights.sum():,.6g}. Counts are unweighted.")
    return Overview(
        parts=(*map(_marker, design.markers), *(_event(event, design.mean_association) for event in design.events)),
        n_subjects=len(weights),
        total_weight=float(weights.sum()),
        n_measurements=sum(len(marker.t) for marker in design.markers),
        n_event_rows=sum(len(event.follow_up) for event in design.events),
        n_events=sum(int(event.follow_up.status.sum()) for event in design.events),
        notes=tuple(notes),
    )
