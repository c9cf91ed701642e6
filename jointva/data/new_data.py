"""Reads the tables of subjects to predict for. They may lack measurements, outcomes and even ids."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import DataError, DataWarning, did_you_mean, name_some, warn
from . import checks
from .cohort import LAST_EVENT, Cohort, FollowUp, Measurements
from .follow_up import EventReader, read_follow_up
from .gap_time import read_previous_events
from .measurements import MarkerReader, read_measurements
from .reading import Readers, as_tables, read_histories
from .runs import sort_order, starts_of_runs
from .source import OutcomeExpression, PartTable
from .subjects import SubjectIndex, match_subjects
from .tables import Table
from .visits import number_visits


def _by_part(given: Any, names: Sequence[str], argument: str) -> dict[str, Any]:
    """One table for all the parts, or a dict from a part's name to its table."""
    if given is None:
        return {}
    tables = given.values() if isinstance(given, Mapping) else ()
    if not tables or not all(isinstance(own, Mapping) or hasattr(own, "columns") for own in tables):
        return dict.fromkeys(names, given)
    for name in given.keys() - set(names):
        raise DataError(
            f"{argument}= has a table for {name!r}, which is not among its parts.{did_you_mean(name, names)}"
        )
    return dict(given)


def _has(table: Table, outcomes: Sequence[OutcomeExpression | None]) -> bool:
    return all(column in table.columns for own in outcomes if own is not None for column in own.columns)


def _roster(readers: Readers, tables: Sequence[Table]) -> SubjectIndex:
    """Without ids each row is a subject, unless the rows look like someone's history."""
    column, distinct = readers.options.id, list(dict.fromkeys(tables))
    if column is None or any(column in table.columns or column in table.index.names for table in distinct):
        return match_subjects(distinct, column)
    histories = [own.responses for own in readers.markers]
    histories += [(own.start, own.stop) for own in readers.events if own.start is not None]
    if len(distinct) > 1 or (len(distinct[0]) > 1 and any(_has(distinct[0], own) for own in histories)):
        raise DataError(f"The new data need the column {column!r}, to say which rows belong to one subject.")
    return match_subjects(distinct, None)


class NewData:
    def __init__(self, readers: Readers, data: Any, event_data: Any) -> None:
        names = [own.name for own in readers.markers] + [own.name for own in readers.events]
        given = _by_part(data, names, "data") | _by_part(event_data, names[len(readers.markers) :], "event_data")
        if not given:
            raise DataError("The model has no events, so event_data= is of no use. Pass data=.")
        # A part without a table of its own takes only covariates from another's.
        self.readers, self._given = readers, given.keys()
        tables = as_tables([given.get(name, next(iter(given.values()))) for name in names])
        subject_index = _roster(readers, tables)
        if not len(subject_index.ids):
            raise DataError("The new data have no subjects.")
        self.sources = [
            PartTable(name, table, subject_index, readers.options) for name, table in zip(names, tables, strict=True)
        ]
        parts: list[MarkerReader | EventReader] = [*readers.markers, *readers.events]
        for reader, source in zip(parts, self.sources, strict=True):
            for column in sorted(reader.compared_text.keys() & source.table.columns.keys()):
                checks.text_was_seen(source.name, column, source.table[column], reader.compared_text[column])
        self._events = list(zip(readers.events, self.sources[len(readers.markers) :], strict=True))

    def require_numbers(self, by_part: Sequence[Sequence[str]]) -> None:
        """Of the columns that were numbers in the fit. There is a list for each marker and then each event."""
        for place, (source, columns) in enumerate(zip(self.sources, by_part, strict=True)):
            with checks.in_part("marker" if place < len(self.readers.markers) else "event", source.name):
                for column in (column for column in columns if column in source.table.columns):
                    checks.column_is_numeric(column, source.table[column], source.row_labels(slice(None)))

    def _has_outcome(self, reader: EventReader, source: PartTable) -> bool:
        return reader.name in self._given and _has(source.table, [reader.start, reader.stop, reader.status])

    @property
    def has_outcomes(self) -> bool:
        return all(self._has_outcome(*pair) for pair in self._events)

    def _require_own_table(self, source: PartTable) -> None:
        """Two parts with the same left side were fitted to different tables, so one table cannot serve both."""
        sides = [tuple(own.label for own in marker.responses) for marker in self.readers.markers]
        sides += [(event.stop.label, event.status.label) for event in self.readers.events]
        by_name = {own.name: (own.table, side) for own, side in zip(self.sources, sides, strict=True)}
        twins = [name for name in by_name if name in self._given and by_name[name] == by_name[source.name]]
        if len(twins) > 1:
            raise DataError(
                f"{name_some(twins)} read the same columns, so each needs its own table. Pass a dict from name to table."
            )

    def _require_columns(self, source: PartTable, columns: Sequence[str]) -> None:
        for column in columns:
            source.table.series(column)

    def _measurements(self, reader: MarkerReader, source: PartTable, expected: bool) -> Measurements:
        if expected and reader.name in self._given:
            if _has(source.table, reader.responses):
                if len(reader.measured(source)):
                    self._require_columns(source, [source.options.time, *reader.covariates.columns])
                    self._require_own_table(source)
                    return read_measurements(reader, source)[0]
            elif source.options.time in source.table.columns:
                absent = [c for own in reader.responses for c in own.columns if c not in source.table.columns]
                warn(
                    f"The new data have times but no column {name_some(absent)}, so {reader.name!r} counts as not yet "
                    "measured. If that is meant, add the column with missing values.",
                    DataWarning,
                )
        places, numbers = np.empty(0, dtype=np.intp), np.empty(0)
        return Measurements(places, {}, places, numbers, numbers, numbers, np.empty(0, dtype=np.int32))

    def _covariate_rows(self, reader: EventReader, source: PartTable, wanted: np.ndarray) -> FollowUp:
        """Rows without follow-up, which say from when covariates hold: their start, or else their time."""
        table, origin, time = source.table, source.options.origin, source.options.time
        self._require_columns(source, reader.covariates.columns)
        if reader.covariates.required:
            source.require_ids(np.flatnonzero(~table.missing(reader.covariates.required)))
        used = np.flatnonzero((source.subject >= 0) & wanted[source.subject])
        start, entry = np.full(len(used), origin), np.full(len(wanted), origin)
        if reader.start is not None and reader.name in self._given and _has(table, [reader.start]):
            known = ~table.missing(reader.start.required)[used]
            start[known], entry[:] = source.numbers(reader.start, used[known]), np.inf
            checks.times_follow_origin(reader.start.label, start, origin, source.row_labels(used))
            np.minimum.at(entry, source.subject[used], start)
        elif reader.covariates.columns and time in table.columns and time not in reader.stop.columns:
            checks.column_is_numeric(time, table[time], source.row_labels(np.arange(len(table))))
            start = np.where(table.missing([time])[used], origin, table[time][used])
        order = sort_order(source.subject[used], start)
        last_event = self._last_events(reader, source, used[order])
        order = order[~table.missing(reader.covariates.required)[used[order]]]
        used, start, subject = used[order], start[order], source.subject[used[order]]
        frame = table.frame(reader.covariates.columns, used)
        source.check_text(reader.covariates.bare, frame, source.row_labels(used))
        fresh = starts_of_runs(len(used), [subject, start])
        if (clash := ~fresh & starts_of_runs(len(used), frame.values())).any():
            raise DataError(
                f"a subject's rows disagree in {name_some(list(frame), 10)} with nothing to say from when each holds: "
                f"{source.row_labels(used[clash])}. Give each subject its own id, or give the rows their start times."
            )
        entries = np.full(len(used), np.inf) if reader.options.recurrent else entry[subject]
        frame |= {LAST_EVENT: last_event[subject]} if reader.options.gap_time else {}
        start = np.maximum(start, origin)  # covariates from before the origin add no time at risk
        return FollowUp(subject, frame, used, entries, start, start, start, np.zeros(len(used), dtype=bool))[fresh]

    def _last_events(self, reader: EventReader, source: PartTable, sorted_rows: np.ndarray) -> np.ndarray:
        """For each subject without follow-up, their last event as ``previous=`` gives it; infinity if it does not.

        Where that names the start's own column, it only says that no event before the follow-up counts.
        """
        last_event = np.full(len(source.subject_index.ids), np.inf)
        column = reader.options.previous
        is_start = reader.start is not None and column in reader.start.columns
        if column is not None and not is_start and reader.name in self._given and column in source.table.columns:
            first_rows = sorted_rows[starts_of_runs(len(sorted_rows), [source.subject[sorted_rows]])]
            no_entry = np.full(len(first_rows), np.inf)
            last_event[source.subject[first_rows]] = read_previous_events(column, source, first_rows, no_entry)
        return last_event

    def _read_outcomes(self, reader: EventReader, source: PartTable) -> FollowUp:
        outcomes = [column for own in (reader.start, reader.stop, reader.status) if own for column in own.columns]
        self._require_columns(source, [*outcomes, *reader.covariates.columns])
        self._require_own_table(source)
        return read_follow_up(reader, source, source.table in self._marker_tables)[0]

    def _follow_up(self, reader: EventReader, source: PartTable, outcomes: bool) -> FollowUp:
        """Outcomes are read only where they are part of the history."""
        transitions = [own.options.transition for own in self.readers.events if own.options.transition]
        wanted = np.ones(len(source.subject_index.ids), dtype=bool)
        if not (outcomes and (reader.options.recurrent or transitions) and self._has_outcome(reader, source)):
            return self._covariate_rows(reader, source, wanted)
        rows = self._read_outcomes(reader, source)
        wanted[rows.subject] = False
        others = self._covariate_rows(reader, source, wanted)
        arrays = {k: np.concatenate([own, getattr(others, k)]) for k, own in vars(rows).items() if k != "frame"}
        frame = source.table.frame(reader.covariates.columns, arrays["table_rows"])
        if reader.options.gap_time:
            frame[LAST_EVENT] = np.append(rows.frame[LAST_EVENT], others.frame[LAST_EVENT])
        return FollowUp(frame=frame, **arrays)[sort_order(arrays["subject"])]

    @property
    def _marker_tables(self) -> list[Table]:
        return [source.table for source in self.sources[: len(self.readers.markers)]]

    def _with_spare_columns(self, rows: FollowUp, source: PartTable) -> FollowUp:
        """Adds the other events' covariates, for subjects who have no row of a transition that lies ahead."""
        spare = [c for c in lendable_columns(self.readers) if c in source.table.columns and c not in rows.frame]
        return replace(rows, frame=rows.frame | source.table.frame(spare, rows.table_rows))

    def cohort(self, measurements: bool = True, events: bool = True) -> Cohort:
        """The history so far. Without ``events``, their tables only lend covariates to the markers."""
        markers, follow_up, ids = [], [], self.sources[0].subject_index.ids
        for marker, source in zip(self.readers.markers, self.sources, strict=False):
            with checks.in_part("marker", marker.name):
                markers.append(self._measurements(marker, source, measurements))
        for reader, source in self._events:
            if not events:
                reader = replace(reader, covariates=replace(reader.covariates, columns=(), required=(), bare=()))
            with checks.in_part("event", reader.name):
                follow_up.append(self._with_spare_columns(self._follow_up(reader, source, events), source))
        histories = read_histories(self.readers, self.sources, follow_up)
        return Cohort(ids, np.ones(len(ids)), number_visits(markers, self._marker_tables), follow_up, *histories)

    def with_outcomes(self) -> Cohort:
        """The same with all the follow-up, as a fit reads it."""
        cohort, events = self.cohort(events=False), []
        for reader, source in self._events:
            with checks.in_part("event", reader.name):
                if reader.name not in self._given:
                    raise DataError("its outcomes are needed, but it was given no table.")
                rows = self._read_outcomes(reader, source)
            events.append(self._with_spare_columns(rows, source))
        return replace(cohort, events=events)


def lendable_columns(readers: Readers) -> list[str]:
    """The events' covariates, but for any that is an outcome, such as the time of an earlier transition."""
    parts = (part for own in readers.events for part in (own.start, own.stop, own.status) if part is not None)
    outcomes = {column for part in parts for column in part.columns}
    return list(dict.fromkeys(c for own in readers.events for c in own.covariates.columns if c not in outcomes))
