"""Reads all the parts' tables into one cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..errors import DataError, FormulaError
from ..formula.expressions import used_columns
from ..formula.parts import EventFormula, MarkerFormula, grouping_factor
from . import checks
from .by_subject import SubjectValues, subject_weights
from .checks import RowLabels
from .cohort import Cohort, FollowUp, History, Measurements
from .follow_up import EventReader, plan_event, read_follow_up
from .histories import read_history
from .measurements import MarkerReader, plan_marker, read_measurements
from .plausibility import check_hazard_covariates, check_times, check_unused_id
from .runs import subject_time_keys
from .source import Covariates, ModelOptions, PartTable, ReaderPlanner
from .states import later_state_entries, resolve_event_options
from .subjects import match_subjects
from .tables import Table
from .visits import number_visits


@dataclass(frozen=True)
class PartDefinition:
    """A part as it was asked for."""

    name: str | None
    formula: Any
    options: Any
    data: Any
    scope: Any

    @property
    def kind(self) -> str:
        return "marker" if isinstance(self.formula, MarkerFormula) else "event"


@dataclass(frozen=True)
class Readers:
    options: ModelOptions
    markers: list[MarkerReader]
    events: list[EventReader]


@dataclass(frozen=True)
class CheckedData:
    """A cohort, and where its rows came from."""

    cohort: Cohort
    n_dropped: dict[str, int]  # by part
    indexes: dict[str, pd.Index]  # by part: its table's row labels
    by_subject: SubjectValues
    variables: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by part: the caller's that it uses


def _name(definition: PartDefinition, table: Table) -> str:
    if definition.name is not None:
        return definition.name
    node = definition.formula.status if isinstance(definition.formula, EventFormula) else definition.formula.response
    with checks.in_part(definition.kind, definition.formula.text):
        return next(iter(used_columns(node, table.columns, definition.scope)), str(node))


def id_column(definitions: Sequence[PartDefinition], given: str | None) -> str | None:
    if not definitions:
        raise FormulaError("A model needs markers=, events= or both.")
    checks.within_limit("markers", sum(definition.kind == "marker" for definition in definitions), limits.MAX_MARKERS)
    column = grouping_factor(
        [group for group in (given, *(definition.formula.group for definition in definitions)) if group is not None]
    )
    if column is None and any(definition.kind == "marker" for definition in definitions):
        raise FormulaError(
            "Nothing says whose measurements these are. Add a random effect such as (1 | id), or pass id=."
        )
    for definition in definitions:
        if definition.data is None:
            raise DataError(
                f"The {definition.kind} {definition.name or definition.formula.text!r} has no table. Pass data=."
            )
    return column


def as_tables(given: Sequence[Any]) -> list[Table]:
    """Parts that were given the same table share it."""
    tables = {key: Table(data) for key, data in {id(data): data for data in given}.items()}
    return [tables[id(data)] for data in given]


def open_sources(
    definitions: Sequence[PartDefinition], options: ModelOptions, may_be_empty: bool = False
) -> list[PartTable]:
    """One for each request. ``options.id`` is the subjects' column."""
    tables = as_tables([definition.data for definition in definitions])
    names = [_name(definition, table) for definition, table in zip(definitions, tables, strict=True)]
    if clashes := [name for name in names if names.count(name) > 1]:
        raise FormulaError(
            f"Two parts are named {clashes[0]!r}. Give each its own name with a dict, as in "
            "events={'death': ..., 'transplant': ...}."
        )
    for definition, name, table in zip(definitions, names, tables, strict=True):
        with checks.in_part(definition.kind, name):
            checks.some_rows_remain(len(table) + may_be_empty)
            if options.id is not None:
                table.series(options.id)
    subject_index = match_subjects(list(dict.fromkeys(tables)), options.id)
    return [PartTable(name, table, subject_index, options) for name, table in zip(names, tables, strict=True)]


def plan_readers(definitions: Sequence[PartDefinition], sources: Sequence[PartTable], spread: Any = None) -> Readers:
    """Markers come first among the requests.

    On a cluster the sources hold only a few rows, and ``spread(part, function)`` visits that part's on every shard.
    """
    parts = list(zip(definitions, sources, strict=True))
    settled = resolve_event_options({s.name: (r.formula, r.options) for r, s in parts if r.kind == "event"})
    readers = Readers(sources[0].options, [], [])
    for part, (definition, source) in enumerate(parts):
        planner = ReaderPlanner(source, definition.scope, spread=None if spread is None else partial(spread, part))
        with checks.in_part(definition.kind, source.name):
            if definition.kind == "marker":
                readers.markers.append(plan_marker(definition.formula, definition.options, planner))
            else:
                readers.events.append(plan_event(definition.formula, settled[source.name], planner, readers.markers))
    return readers


def check_early_measurements(readers: Readers, markers: Sequence[Measurements], ids: pd.Index) -> None:
    """Warns once of all the measurements before the origin. Without events the origin means nothing."""
    origin = readers.options.origin
    names, visits = [], []
    for marker, rows in zip(readers.markers, markers, strict=True):
        if readers.events and (early := rows.t < origin).any():
            names.append(marker.name)
            visits.append(subject_time_keys(rows.subject[early], rows.t[early]))
    if names:
        distinct = np.unique(np.concatenate(visits))
        checks.measurements_follow_origin(
            names, RowLabels(ids, distinct.real.astype(np.intp)), distinct.imag.min(), origin
        )


def _check_across_parts(readers: Readers, markers: list[Measurements], events: list[FollowUp], ids: pd.Index) -> None:
    options, measured = readers.options, np.zeros(len(ids), dtype=bool)
    for rows in markers:
        measured[rows.subject] = True
    check_early_measurements(readers, markers, ids)
    ended, last = np.full((2, len(ids)), -np.inf)
    sources = {event.options.transition[0] for event in readers.events if event.options.transition}
    enters_later = np.isfinite(later_state_entries(readers.events, events, len(ids)))
    for event, own in zip(readers.events, events, strict=True):
        if event.options.delayed_entry:  # a later transition has rows only for those who reach it
            absent = measured & (np.bincount(own.subject, minlength=len(ids)) == 0)
            if event.options.transition:  # and a first one has none for those who enter in a later state
                absent &= ~enters_later
            checks.subjects_have_event_rows(event.name, RowLabels(ids, np.flatnonzero(absent)))
        if not event.options.recurrent:
            np.maximum.at(last, own.subject, own.stop)
            if event.options.transition is None or event.options.transition[1] not in sources:
                np.maximum.at(ended, own.subject[own.status], own.stop[own.status])
    end = np.where(last > -np.inf, last + 1e-6 * np.abs(np.nan_to_num(last, neginf=0.0)), np.inf)
    late = [(rows.subject[own], rows.t[own]) for rows in markers for own in [rows.t > end[rows.subject]]]
    subject = np.unique(np.concatenate([[], *(subject_time_keys(*own) for own in late)])).real.astype(np.intp)
    # Measurements after mere censoring are no sign of a fault, and no follow-up at all gets its own error.
    if (ended == last)[subject].any() and (last > options.origin).any():
        checks.measurements_precede_the_end(RowLabels(ids, subject))


def read_histories(
    readers: Readers, sources: Sequence[PartTable], events: Sequence[FollowUp]
) -> tuple[list[History], list[History]]:
    """Each marker's, for its random and its fixed part. There is a source for each marker and then each event."""
    lenders = list(zip(sources[len(readers.markers) :], events, strict=True))
    found: dict[Any, History] = {}

    def history(covariates: Covariates, source: PartTable) -> History:
        if (key := (covariates.columns, covariates.required, source.table)) not in found:
            found[key] = read_history(covariates, source, lenders)
        return found[key]

    pairs = list(zip(readers.markers, sources, strict=False))
    return [history(m.random_covariates, s) for m, s in pairs], [history(m.fixed_covariates, s) for m, s in pairs]


def read_cohort(readers: Readers, sources: Sequence[PartTable], weights: Any) -> CheckedData:
    ids, n_markers = sources[0].subject_index.ids, len(readers.markers)
    marker_tables = [source.table for source in sources[:n_markers]]
    markers, events, n_dropped = [], [], {}
    for marker, source in zip(readers.markers, sources, strict=False):
        with checks.in_part("marker", marker.name):
            measurements, n_dropped[marker.name] = read_measurements(marker, source)
        markers.append(measurements)
    for event, source in zip(readers.events, sources[n_markers:], strict=True):
        with checks.in_part("event", event.name):
            follow_up, n_dropped[event.name] = read_follow_up(event, source, source.table in marker_tables)
        events.append(follow_up)
    _check_across_parts(readers, markers, events, ids)
    check_unused_id(sources[0])
    for marker, measurements, source in zip(readers.markers, markers, sources, strict=False):
        check_times(marker, measurements, readers.events, source)
    for event, follow_up, source in zip(readers.events, events, sources[n_markers:], strict=True):
        check_hazard_covariates(event, follow_up, source)

    takes_part = np.zeros(len(ids), dtype=bool)
    for rows in (*markers, *events):
        takes_part[rows.subject] = True
    histories = read_histories(readers, sources, events)
    cohort = Cohort(ids, np.ones(len(ids)), number_visits(markers, marker_tables), events, *histories)
    cohort = cohort if takes_part.all() else cohort.of_subjects(takes_part)
    subjects = SubjectValues(sources[0].subject_index, takes_part)
    if weights is not None:
        cohort = replace(cohort, weights=subject_weights(subjects, weights))
    return CheckedData(cohort, n_dropped, {source.name: source.table.index for source in sources}, subjects)
