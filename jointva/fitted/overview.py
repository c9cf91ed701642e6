"""What a summary says of the model and its data, as plain values."""

from dataclasses import dataclass

import numpy as np

from ..design.data_summary import EventSummary, MarkerSummary
from ..design.events import EventSpec
from ..design.info import DesignInfo, ModelSpec
from ..design.markers import MarkerSpec
from ..errors import count_of
from .unseen_illness import with_unseen_illness

_MOST_PAIRS_NAMED = 10


@dataclass(frozen=True)
class PartOverview:
    """The heading of one marker's or event's table."""

    name: str
    is_event: bool
    formula: str
    facts: tuple[str, ...]  # a line each
    baseline_terms: tuple[str, ...] = ()  # these have no hazard ratio


@dataclass(frozen=True)
class Overview:
    """It is worked out at the fit, as it needs counts that a saved fit could not recover."""

    parts: tuple[PartOverview, ...]
    n_subjects: int
    total_weight: float
    n_measurements: int
    n_event_rows: int
    n_events: int
    notes: tuple[str, ...]  # for the foot of the summary

    def has_hazard_ratio(self, key: tuple[str, str]) -> bool:
        """Says whether a coefficient is a log hazard ratio, as an event's are outside its baseline hazard."""
        submodel, term = key
        return any(part.is_event and part.name == submodel and term not in part.baseline_terms for part in self.parts)


def _left_out(n_dropped: int) -> list[str]:
    """The line on rows with missing values, if there were any."""
    return [f"Left out for missing values: {count_of(n_dropped, 'row')}"] if n_dropped else []


def _marker_overview(marker: MarkerSpec, summary: MarkerSummary, n_dropped: int) -> PartOverview:
    """A marker's counts, and its family or detection limit."""
    facts = [f"{count_of(summary.n_rows, 'measurement')} of {count_of(summary.n_subjects, 'subject')}"]
    facts += _left_out(n_dropped)
    if not marker.reader.is_gaussian:
        facts.append(f"Family: {marker.family}, {marker.reader.distribution.link} link")
    elif marker.has_densities:
        limits = [
            f"{option.replace('_', ' ')}: {'written in the values' if limit is True else limit}"
            for option, limit in marker.reader.options.limits.items()
        ]
        fact = "; ".join([*limits, f"{summary.n_censored:,} censored"])
        facts.append(fact[0].upper() + fact[1:])
    sigma = marker.reader.options.sigma_formula
    if sigma is not None:
        facts.append(f"Log residual sd: ~ {sigma.right_side}")
    return PartOverview(marker.name, False, marker.reader.formula.text, tuple(facts))


def _event_counts(event: EventSpec, summary: EventSummary) -> str:
    """The line that says how many events there were, and of what kind."""
    options = event.reader.options
    if options.transition:
        source, target = options.transition
        line = f"{count_of(summary.n_events, 'transition')} from {source} to {target}"
    elif options.unit is not None:
        line = f"{count_of(summary.n_events, 'event')} in {count_of(summary.n_units, 'unit')} ({options.unit})"
    else:
        line = count_of(summary.n_events, "recurrent event" if options.recurrent else "terminal event")
    line += f" among {count_of(summary.n_subjects, 'subject')}"
    if event.is_interval_censored:
        line += f"; {summary.n_interval_censored:,} left- or interval-censored"
    return line


def _baseline(event: EventSpec, degrees_removed: float | None) -> str:
    """The line on the baseline hazard. Only a penalised one has degrees of freedom removed."""
    line = f"Baseline: {event.baseline.description}"
    if degrees_removed is not None:
        line += f"; {len(event.baseline.terms) - degrees_removed:.2f} effective degrees of freedom"
    return line


def _associations(event: EventSpec, specs: ModelSpec) -> str:
    """The line that says what the hazard is linked to."""
    if not event.associations:
        return "Associations: none"
    line = f"Associations: {', '.join(association.name for association in event.associations)}"
    if not event.linked_means:
        return line
    meaning = "the whole fitted marker" if specs.mean_association else "the deviation from the marker's mean"
    return f"{line} ({meaning})"


def _entry(event: EventSpec, n_late_entries: int, origin: float) -> str:
    """The line that says when the subjects came to be at risk."""
    if not n_late_entries:
        return f"Entry: all at the origin {origin:g}"
    conditioned = event.reader.conditions_on_entry
    late = count_of(n_late_entries, "subject" if event.reader.options.unit is None else "unit")
    how = "conditioned on survival to entry" if conditioned else "at risk from entry, not conditioned on survival to it"
    if conditioned and event.reader.options.unit is not None:
        how = "conditioned on the survival of all a subject's units to their entries"
    return f"Delayed entry: {late} after the origin {origin:g}; {how}"


def _event_overview(
    event: EventSpec, summary: EventSummary, n_dropped: int, specs: ModelSpec, degrees_removed: float | None
) -> PartOverview:
    """An event's counts, baseline, associations and entry."""
    facts = [
        _event_counts(event, summary),
        *_left_out(n_dropped),
        _baseline(event, degrees_removed),
        _associations(event, specs),
        _entry(event, summary.n_late_entries, specs.options.origin),
    ]
    facts = with_unseen_illness(facts, event, specs)
    previous = event.reader.options.previous
    if previous is not None and event.reader.options.transition:
        facts.append(f"Time of {event.reader.options.clock_start}: in {previous!r}, where no transition shows it")
    elif previous is not None:
        facts.append(f"First gap: from the last event before entry, in {previous!r}")
    return PartOverview(event.name, True, event.reader.formula.text, tuple(facts), event.baseline.terms)


def _notes(design_info: DesignInfo) -> tuple[str, ...]:
    """What the model holds at zero without having been asked to, and how the subjects are weighted."""
    specs = design_info.specs
    summary = design_info.data_summary
    notes = []

    names = [specs.markers[k].name for k in specs.gaussian_markers]
    never_together = np.argwhere(np.triu(specs.may_correlate & ~design_info.resid_free))
    if len(never_together):
        listed = "; ".join(f"{names[i]} and {names[j]}" for i, j in never_together[:_MOST_PAIRS_NAMED])
        if len(never_together) > _MOST_PAIRS_NAMED:
            listed += f"; and {len(never_together) - _MOST_PAIRS_NAMED} more pairs"
        notes.append(f"The error covariance of markers never measured together is fixed at zero: {listed}.")

    limited = [marker.name for marker in specs.markers if marker.reader.options.has_limits]
    if limited and len(names) > 1 and specs.options.cov_resid == "full":
        notes.append(
            f"The errors of a marker with a detection limit are independent of the others': {', '.join(limited)}."
        )
    if sum(event.has_frailty and event.reader.options.is_terminal for event in specs.events) > 1:
        notes.append("The covariances between frailties of competing events are fixed at zero.")
    if summary.has_weights:
        notes.append(f"Subjects are weighted; the weights sum to {summary.total_weight:,.6g}. Counts are unweighted.")
    return tuple(notes)


def overview_of(design_info: DesignInfo, n_dropped: dict[str, int], degrees_removed: dict[str, float]) -> Overview:
    """``n_dropped`` counts the rows with missing values by part, and ``degrees_removed`` is by penalised event."""
    specs = design_info.specs
    summary = design_info.data_summary
    parts = []
    for marker, of_marker in zip(specs.markers, summary.markers, strict=True):
        parts.append(_marker_overview(marker, of_marker, n_dropped[marker.name]))
    for event, of_event in zip(specs.events, summary.events, strict=True):
        parts.append(_event_overview(event, of_event, n_dropped[event.name], specs, degrees_removed.get(event.name)))
    return Overview(
        parts=tuple(parts),
        n_subjects=summary.n_subjects,
        total_weight=summary.total_weight,
        n_measurements=sum(marker.n_rows for marker in summary.markers),
        n_event_rows=sum(event.n_rows for event in summary.events),
        n_events=sum(event.n_events for event in summary.events),
        notes=_notes(design_info),
    )
