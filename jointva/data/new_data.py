"""Reads the tables of subjects to predict for. They may lack measurements, outcomes and even ids."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace

import numpy as np

from ..errors import DataError, DataWarning, did_you_mean, name_some, warn
from ..formula.labels import Labels
from . import checks
from .borrowing import VariesWithinSubjectError, borrow
from .cohort import LAST_EVENT, UNIT, Cohort, FollowUp, Measurements
from .covariate_rows import read_covariate_rows, read_covariates_of_units
from .follow_up import EventReader, read_follow_up
from .measurements import MarkerReader, read_measurements
from .planning import Readers
from .reading import as_tables, read_histories
from .runs import sort_order
from .source import Covariates, PartTable, has_columns_of
from .state_clocks import with_state_clocks
from .states import columns_of_entry
from .subjects import SubjectIndex, match_subjects
from .tables import Table
from .units import unit_keys
from .unseen_transition import UnseenTransition, aligned_follow_up, with_history_of_illness
from .visits import number_visits

_NO_COVARIATES = Covariates(columns=(), required=(), bare=())


def _looks_like_a_table(value: object) -> bool:
    """Tells a table, which may be a dict of columns, from a single column."""
    return isinstance(value, Mapping) or hasattr(value, "columns")


def _tables_by_part(argument: object, names: Sequence[str], option: str) -> dict[str, object]:
    """Returns the user's table for each part that was given one.

    ``argument`` is None, one table for all the parts in ``names``, or a dict from some of those names to tables.
    """
    if argument is None:
        return {}
    if not (isinstance(argument, Mapping) and argument and all(map(_looks_like_a_table, argument.values()))):
        return dict.fromkeys(names, argument)
    for name in argument:
        if name not in names:
            raise DataError(
                f"{option}= has a table for {name!r}, which is not among its parts.{did_you_mean(name, names)}"
            )
    return dict(argument)


def _match_new_subjects(readers: Readers, tables: Sequence[Table]) -> SubjectIndex:
    """Numbers the subjects of new data. Without ids each row is a subject, unless the rows could be one's history."""
    column = readers.options.id
    distinct = list(dict.fromkeys(tables))
    if column is None or any(column in table.columns or column in table.index.names for table in distinct):
        return match_subjects(distinct, column)

    # Measurements, start-stop rows and units are what a subject can have several of.
    repeatable = [marker.responses for marker in readers.markers]
    repeatable += [(event.start, event.stop) for event in readers.events if event.start is not None]
    repeatable += [(event.stop, event.status) for event in readers.events if event.options.unit is not None]
    table = distinct[0]
    covariates = {column for event in readers.events for column in event.covariates.columns}
    has_units = any(event.options.unit in table.columns.keys() - covariates for event in readers.events)
    may_be_a_history = len(table) > 1 and (has_units or any(has_columns_of(table, each) for each in repeatable))
    if len(distinct) > 1 or may_be_a_history:
        raise DataError(f"The new data need the column {column!r}, to say which rows belong to one subject.")
    return match_subjects(distinct, None)


def _no_measurements() -> Measurements:
    """Returns the measurements of a marker that nobody has had measured."""
    positions = np.empty(0, dtype=np.intp)
    numbers = np.empty(0)
    visit = np.empty(0, dtype=np.int32)
    return Measurements(subject=positions, frame={}, table_rows=positions, t=numbers, y=numbers, n=numbers, visit=visit)


def _join_follow_up(first: FollowUp, second: FollowUp, reader: EventReader, source: PartTable) -> FollowUp:
    """Joins the rows of two sets of subjects, or of units, from one table and puts them in order."""
    arrays = {
        field.name: np.concatenate([getattr(first, field.name), getattr(second, field.name)])
        for field in fields(FollowUp)
        if field.name != "frame"
    }
    frame = source.table.frame(reader.covariates.columns, arrays["table_rows"])
    if reader.options.renews:
        frame[LAST_EVENT] = np.append(first.frame[LAST_EVENT], second.frame[LAST_EVENT])
    if reader.options.unit is not None:
        levels = second.frame[UNIT].levels  # those of the whole table
        frame[UNIT] = Labels(np.concatenate([rows.frame[UNIT].positions(levels) for rows in (first, second)]), levels)
    joined = FollowUp(frame=frame, **arrays)
    return joined[sort_order(*unit_keys(joined))]


def lendable_columns(readers: Readers) -> list[str]:
    """Returns the covariates that one event's rows can lend to another event.

    They are all the events' covariates but for any that is an outcome, such as the time of an earlier transition.
    """
    outcome_columns = {column for event in readers.events for outcome in event.outcomes for column in outcome.columns}
    for event in range(len(readers.events)):
        outcome_columns.update(columns_of_entry(readers.events, event))
    covariates = dict.fromkeys(column for event in readers.events for column in event.covariates.columns)
    return [column for column in covariates if column not in outcome_columns]


class NewData:
    """The tables of new subjects, from which a fit's readers take whatever history they hold.

    ``data`` and ``event_data`` are the user's arguments: each is None, a table, or a dict of tables by part.
    """

    def __init__(self, readers: Readers, data: object, event_data: object) -> None:
        parts: list[MarkerReader | EventReader] = [*readers.markers, *readers.events]
        names = [part.name for part in parts]
        n_markers = len(readers.markers)
        user_tables = _tables_by_part(data, names, "data")
        user_tables |= _tables_by_part(event_data, names[n_markers:], "event_data")
        if not user_tables:
            raise DataError("The model has no events, so event_data= is of no use. Pass data=.")

        # A part that was given no table borrows the first, and takes only covariates from it.
        first_table = next(iter(user_tables.values()))
        tables = as_tables([user_tables.get(name, first_table) for name in names])
        subject_index = _match_new_subjects(readers, tables)
        if not len(subject_index.ids):
            raise DataError("The new data have no subjects.")

        self.readers = readers
        self.sources = [
            PartTable(name, table, subject_index, readers.options) for name, table in zip(names, tables, strict=True)
        ]
        self._parts_with_table = set(user_tables)
        self._marker_tables = tables[:n_markers]
        self._markers = list(zip(readers.markers, self.sources[:n_markers], strict=True))
        self._events = list(zip(readers.events, self.sources[n_markers:], strict=True))
        self._borrow_columns()

        for reader, source in zip(parts, self.sources, strict=True):
            for column in sorted(reader.compared_text.keys() & source.table.columns.keys()):
                checks.text_was_seen(source.name, column, source.table[column], reader.compared_text[column])

    def _borrow_columns(self) -> None:
        """Lends each part the columns that only another table has, as in a fit.

        One that varies within a subject is not lent. It is reported as lacking if the prediction comes to need it.
        """
        of_events = [source for _, source in self._events if source.table not in self._marker_tables]
        wanted = [(source, reader.covariates.columns, self.sources) for reader, source in self._events]
        for marker, source in self._markers:
            covariates = marker.covariates.without(source.options.time).columns
            wanted.append((source, (*covariates, *marker.options.limit_columns), self.sources))
            in_response = tuple(column for response in marker.responses for column in response.columns)
            if any(column in source.table.columns for column in in_response):
                wanted.append((source, in_response, of_events))

        for source, columns, lenders in wanted:
            for column in columns:
                with suppress(VariesWithinSubjectError):
                    borrow([column], source, lenders)

    def require_numbers(self, by_part: Sequence[Sequence[str]]) -> None:
        """Refuses text in columns that held numbers in the fit, which are listed for each marker and then event."""
        for position, (source, columns) in enumerate(zip(self.sources, by_part, strict=True)):
            kind = "marker" if position < len(self.readers.markers) else "event"
            with checks.in_part(kind, source.name):
                for column in columns:
                    if column in source.table.columns:
                        checks.column_is_numeric(column, source.table[column], source.row_labels(slice(None)))

    @property
    def has_outcomes(self) -> bool:
        """Whether every event was given a table with the columns of its Surv()."""
        return all(self._has_outcome(reader, source) for reader, source in self._events)

    def cohort(self, measurements: bool = True, events: bool = True) -> Cohort:
        """Returns the subjects' history so far.

        Without ``measurements`` no response is read. Without ``events`` no outcome is, and the events' tables only
        lend covariates to the markers.
        """
        markers = []
        for marker, source in self._markers:
            with checks.in_part("marker", marker.name):
                markers.append(self._read_measurements(marker, source) if measurements else _no_measurements())

        follow_up = []
        was_read = []
        for event, source in self._events:
            reader = event if events else replace(event, covariates=_NO_COVARIATES)
            with checks.in_part("event", reader.name):
                rows, has_follow_up = self._read_event_history(reader, source, use_outcomes=events)
                follow_up.append(self._with_lendable_columns(rows, source))
                was_read.append(has_follow_up)
        follow_up = with_history_of_illness(self.readers.events, follow_up, was_read)
        follow_up = self._with_state_clocks(follow_up, use_outcomes=events)

        ids = self.sources[0].subject_index.ids
        random_histories, fixed_histories = read_histories(self.readers, self.sources, follow_up)
        with_visits = number_visits(markers, self._marker_tables)
        return Cohort(ids, np.ones(len(ids)), with_visits, follow_up, random_histories, fixed_histories)

    def with_outcomes(self) -> Cohort:
        """Returns the subjects' measurements with all their follow-up, read as a fit reads it."""
        cohort = self.cohort(events=False)
        follow_up = []
        for reader, source in self._events:
            with checks.in_part("event", reader.name):
                if reader.name not in self._parts_with_table:
                    raise DataError("its outcomes are needed, but it was given no table.")
                rows = self._read_outcomes(reader, source)
            follow_up.append(self._with_lendable_columns(rows, source))
        follow_up = aligned_follow_up(self.readers.events, follow_up, self.sources[len(self._markers) :])
        return replace(cohort, events=self._with_state_clocks(follow_up, use_outcomes=True))

    def _with_state_clocks(self, follow_up: list[FollowUp], use_outcomes: bool) -> list[FollowUp]:
        has_outcomes = [use_outcomes and self._has_outcome(reader, source) for reader, source in self._events]
        return with_state_clocks(self.readers.events, self.sources[len(self._markers) :], follow_up, has_outcomes)

    def _has_outcome(self, reader: EventReader, source: PartTable) -> bool:
        return reader.name in self._parts_with_table and has_columns_of(source.table, reader.outcomes)

    def _refuse_shared_outcome(self, source: PartTable) -> None:
        """Refuses one table for two parts with the same left side, since they were fitted to different tables."""
        left_sides = {
            marker.name: tuple(response.label for response in marker.responses) for marker in self.readers.markers
        }
        left_sides |= {event.name: (event.stop.label, event.status.label) for event in self.readers.events}
        transition = UnseenTransition.of(self.readers.events)
        for successor in transition.counterparts.values() if transition else ():  # one death serves two transitions
            left_sides[self.readers.events[successor].name] += ("after the illness",)
        sharing = [
            other.name
            for other in self.sources
            if other.name in self._parts_with_table
            and other.table is source.table
            and left_sides[other.name] == left_sides[source.name]
        ]
        if len(sharing) > 1:
            raise DataError(
                f"{name_some(sharing)} read the same columns, so each needs its own table. Pass a dict from name to "
                "table."
            )

    def _read_measurements(self, reader: MarkerReader, source: PartTable) -> Measurements:
        """Returns a marker's measurements. It has none if it lacks a table, the response's column or any value."""
        table = source.table
        time = source.options.time
        if reader.name not in self._parts_with_table:
            return _no_measurements()

        absent = [column for response in reader.responses for column in response.columns if column not in table.columns]
        if absent and time in table.columns:
            warn(
                f"The new data have times but no column {name_some(absent)}, so {reader.name!r} counts as not yet "
                "measured. If that is meant, add the column with missing values.",
                DataWarning,
            )
        if absent or not len(reader.measured_rows(source)):
            return _no_measurements()

        table.require_columns([time, *reader.covariates.columns])
        self._refuse_shared_outcome(source)
        measurements, _ = read_measurements(reader, source)
        return measurements

    def _read_outcomes(self, reader: EventReader, source: PartTable) -> FollowUp:
        """Returns an event's follow-up, as a fit reads it."""
        outcome_columns = [column for outcome in reader.outcomes for column in outcome.columns]
        source.table.require_columns([*outcome_columns, *reader.covariates.columns])
        self._refuse_shared_outcome(source)
        follow_up, _ = read_follow_up(reader, source, is_long=source.table in self._marker_tables)
        return follow_up

    def _read_event_history(
        self, reader: EventReader, source: PartTable, use_outcomes: bool
    ) -> tuple[FollowUp, np.ndarray]:
        """Returns an event's follow-up where that is part of the history, and otherwise its rows of covariates.

        Outcomes are part of the history for a recurrent event, for an event of units, and in a multi-state model. The
        second result says, by subject, whether their rows are follow-up.
        """
        has_table = reader.name in self._parts_with_table
        nobody = np.zeros(len(source.subject_index.ids), dtype=bool)
        if reader.options.unit is not None:  # some of a subject's units may have follow-up, and others none
            return self._read_history_of_units(reader, source, use_outcomes), nobody
        is_multi_state = any(event.options.transition for event in self.readers.events)
        outcomes_are_history = reader.options.recurrent or is_multi_state
        if not (use_outcomes and outcomes_are_history and self._has_outcome(reader, source)):
            return self._read_covariates_alone(reader, source, has_table), nobody

        follow_up = self._read_outcomes(reader, source)
        lacks_follow_up = np.bincount(follow_up.subject, minlength=len(source.subject_index.ids)) == 0
        covariate_rows = read_covariate_rows(reader, source, lacks_follow_up, has_table)
        return _join_follow_up(follow_up, covariate_rows, reader, source), ~lacks_follow_up

    def _read_history_of_units(self, reader: EventReader, source: PartTable, use_outcomes: bool) -> FollowUp:
        """Returns the follow-up of the units that have an outcome, and the other units' rows of covariates."""
        has_table = reader.name in self._parts_with_table
        if not (use_outcomes and self._has_outcome(reader, source)):
            return read_covariates_of_units(reader, source, None, has_table)
        follow_up = self._read_outcomes(reader, source)
        covariate_rows = read_covariates_of_units(reader, source, follow_up, has_table)
        return _join_follow_up(follow_up, covariate_rows, reader, source)

    def _read_covariates_alone(self, reader: EventReader, source: PartTable, has_table: bool) -> FollowUp:
        """Returns everyone's rows of covariates. The time of entering a state that lies ahead need not be given."""
        event = [other.name for other in self.readers.events].index(reader.name)
        absent = [
            column for column in columns_of_entry(self.readers.events, event) if column not in source.table.columns
        ]
        for column in absent:
            reader = replace(reader, covariates=reader.covariates.without(column))
        rows = read_covariate_rows(reader, source, np.ones(len(source.subject_index.ids), dtype=bool), has_table)
        return replace(rows, frame=rows.frame | {column: np.full(len(rows), np.nan) for column in absent})

    def _with_lendable_columns(self, rows: FollowUp, source: PartTable) -> FollowUp:
        """Adds the other events' covariates, for subjects who have no row of a transition that lies ahead."""
        lendable = lendable_columns(self.readers)
        added = [column for column in lendable if column in source.table.columns and column not in rows.frame]
        return replace(rows, frame=rows.frame | source.table.frame(added, rows.table_rows))
