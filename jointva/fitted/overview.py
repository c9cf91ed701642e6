"""What a summary says of the model and its data, as plain values."""

from dataclasses import dataclass

import numpy as np

from ..design.data_summary import EventSummary, MarkerSummary
from ..design.events import EventSpec
from ..design.info import DesignInfo
from ..design.markers import MarkerSpec
from ..errors import count_of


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
    return [f"Left out for missing values: {count_of(n_dropped, 'row')}"] if n_dropped else []


def _marker(marker: MarkerSpec, data_summary: MarkerSummary, n_dropped: int) -> PartOverview:
    facts = [
        f"{count_of(data_summary.n_rows, 'measurement')} of {count_of(data_summary.n_subjects, 'subject')}",
        *_left_out(n_dropped),
    ]
    if not marker.reader.is_gaussian:
        facts.append(f"Family: {marker.family}, {marker.reader.distribution.link} link")
    elif marker.has_densities:
        facts.append(f"Detection limit: {marker.reader.options.detection_limit}; {data_summary.n_censored:,} censored")
    return PartOverview(marker.name, False, marker.reader.formula.text, tuple(facts))


def _entry(event: EventSpec, n_late_entries: int, origin: float) -> str:
    if not n_late_entries:
        return f"Entry: all at the origin {origin:g}"
    conditioned = event.reader.conditions_on_entry
    how = "conditioned on survival to entry" if conditioned else "at risk from entry, not conditioned on survival to it"
    return f"Delayed entry: {count_of(n_late_entries, 'subject')} after the origin {origin:g}; {how}"


def _first_gap(event: EventSpec) -> list[str]:
    previous = event.reader.options.previous
    return [] if previous is None else [f"First gap: from the last event before entry, in {previous!r}"]


def _event(
    event: EventSpec, data_summary: EventSummary, n_dropped: int, design_info: DesignInfo, removed: float | None
) -> PartOverview:
    options, specs = event.reader.options, design_info.specs
    meaning = "the whole fitted marker" if specs.mean_association else "the deviation from the marker's mean"
    links = f"{', '.join(link.name for link in event.associations)} ({meaning})" if event.associations else "none"
    counts = count_of(
        data_summary.n_events,
        "transition" if options.transition else "recurrent event" if options.recurrent else "terminal event",
    )
    counts += f" from {options.transition[0]} to {options.transition[1]}" if options.transition else ""
    counts += f" among {count_of(data_summary.n_subjects, 'subject')}"
    counts += f"; {data_summary.n_interval_censored:,} left- or interval-censored" if event.is_interval_censored else ""
    smoothness = "" if removed is None else f"; {len(event.baseline.terms) - removed:.2f} effective degrees of freedom"
    facts = (
        counts,
        *_left_out(n_dropped),
        f"Baseline: {event.baseline.description}{smoothness}",
        f"Associations: {links}",
        _entry(event, data_summary.n_late_entries, specs.options.origin),
    )
    return PartOverview(event.name, True, event.reader.formula.text, (*facts, *_first_gap(event)), event.baseline.terms)


def _notes(design_info: DesignInfo) -> tuple[str, ...]:
    specs, data_summary, notes = design_info.specs, design_info.data_summary, []
    names = [specs.markers[k].name for k in specs.gaussian]
    if pairs := [
        f"{names[i]} and {names[j]}" for i, j in np.argwhere(np.triu(specs.may_correlate & ~design_info.resid_free))
    ]:
        listed = "; ".join(pairs[:10]) + (f"; and {len(pairs) - 10} more pairs" if len(pairs) > 10 else "")
        notes.append(f"The error covariance of markers never measured together is fixed at zero: {listed}.")
    limited = [marker.name for marker in specs.markers if marker.reader.options.detection_limit is not None]
    if limited and len(names) > 1 and specs.options.cov_resid == "full":
        notes.append(
            f"The errors of a marker with a detection limit are independent of the others': {', '.join(limited)}."
        )
    if sum(event.has_frailty and not event.reader.options.recurrent for event in specs.events) > 1:
        notes.append("The covariances between frailties of competing events are fixed at zero.")
    if data_summary.has_weights:
        notes.append(
            f"Subjects are weighted; the weights sum to {data_summary.total_weight:,.6g}. Counts are unweighted."
        )
    return tuple(notes)


def overview_of(design_info: DesignInfo, n_dropped: dict[str, int], degrees_removed: dict[str, float]) -> Overview:
    specs, data_summary = design_info.specs, design_info.data_summary
    markers = (
        _marker(marker, own, n_dropped[marker.name])
        for marker, own in zip(specs.markers, data_summary.markers, strict=True)
    )
    events = (
        _event(event, own, n_dropped[event.name], design_info, degrees_removed.get(event.name))
        for event, own in zip(specs.events, data_summary.events, strict=True)
    )
    return Overview(
        parts=(*markers, *events),
        n_subjects=data_summary.n_subjects,
        total_weight=data_summary.total_weight,
        n_measurements=sum(own.n_rows for own in data_summary.markers),
        n_event_rows=sum(own.n_rows for own in data_summary.events),
        n_events=sum(own.n_events for own in data_summary.events),
        notes=_notes(design_info),
    )
