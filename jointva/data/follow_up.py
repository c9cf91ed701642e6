"""Reads one event's follow-up from its table, as checked start-stop rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..formula.parts import EventFormula
from ..formula.terms import Term
from . import checks
from .checks import inspections
from .cohort import UNIT, FollowUp
from .disagreements import SurvArguments, refuse_overlaps, refuse_overlaps_of_unit
from .gap_time import with_last_event
from .runs import is_sorted, only, sort_order, starts_of_runs
from .source import Covariates, OutcomeExpression, PartTable
from .units import first_of_units, last_of_units, read_units, unit_keys, unit_numbers

_IF_START_IS_MISSING = "Fill it in: for a subject's first row it is their entry, and for a later one the previous stop."
_IF_STOP_IS_MISSING = (
    "Fill it in: for a subject without the event, it is the end of their follow-up. Remove a row only if its time is "
    "unknown, since leaving out the censored makes the risks too high."
)


@dataclass(frozen=True)
class EventOptions:
    """The options of an `Event`, whose docstring explains them."""

    recurrent: bool = False
    baseline: str | None = None  # None is the default, a spline unless the formula has terms in time alone
    delayed_entry: bool = True  # whether to condition on survival to entry
    linked: bool = True  # whether a formula without associations is linked to every marker's value
    gap_time: bool = False  # whether the formula's time restarts: at each event, or on entering a transition's state
    transition: tuple[str, str] | None = None  # the states that the event leaves and enters
    previous: str | None = None  # on gap time, the column with the time at which the clock restarted before entry
    unit: str | None = None  # the column that tells a subject's units apart, each of which is at risk once

    @property
    def is_terminal(self) -> bool:
        """Whether the event moves the subject to another state. A recurrent event does not, and nor does a unit's."""
        return not self.recurrent and self.unit is None

    @property
    def renews(self) -> bool:
        """Whether the clock restarts each time that the event itself occurs."""
        return self.gap_time and self.recurrent

    @property
    def restarts_in_state(self) -> bool:
        """Whether the clock restarts on entering the state that the event leaves. state_clocks.py then sets it."""
        return self.gap_time and self.transition is not None

    @property
    def clock_start(self) -> str:
        """What a clock on gap time counts from, in words that follow "since"."""
        return f"entering {self.transition[0]}" if self.transition else "the last event"


@dataclass(frozen=True)
class EventReader:
    """What an event takes from a table, be it the fitted one or new data. `plan_event` makes it."""

    name: str
    formula: EventFormula
    options: EventOptions
    start: OutcomeExpression | None  # None if everyone is at risk from the origin
    stop: OutcomeExpression  # under interval2, the left end of the censoring interval
    status: OutcomeExpression  # under interval2, its right end
    event_code: int  # the status that means an event: 1, or 2 for R's coding as 1 and 2
    associations: tuple[Term, ...]  # the terms that link the hazard to markers, implied ones included
    covariates: Covariates  # without the time
    compared_text: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # see `ReaderPlanner.compared_text`

    @property
    def conditions_on_entry(self) -> bool:
        """Whether the likelihood is conditioned on being free of this event at entry."""
        return self.options.delayed_entry and not self.options.recurrent

    @property
    def outcomes(self) -> list[OutcomeExpression]:
        """The arguments of Surv(): the start if there is one, the stop and the status."""
        return [outcome for outcome in (self.start, self.stop, self.status) if outcome is not None]

    @property
    def surv(self) -> SurvArguments:
        """The same by name, as a message needs them."""
        return SurvArguments(self.start, self.stop, self.status)


def rows_with_outcome(source: PartTable, stop_columns: Sequence[str], status_columns: Sequence[str]) -> np.ndarray:
    """Returns the positions of the table's rows that have a stop, a status or both. Each must have an id."""
    table = source.table
    table_rows = only(table.all_rows, ~(table.missing(stop_columns) & table.missing(status_columns)))
    source.require_ids(table_rows)
    return table_rows


def _read_times(outcome: OutcomeExpression, source: PartTable, table_rows: np.ndarray, if_missing: str) -> np.ndarray:
    """Returns a start or a stop at the table's rows, where it must be finite. ``if_missing`` is the error's advice."""
    is_missing = source.table.missing(outcome.required, table_rows)
    checks.time_is_present(outcome.label, is_missing, source.row_labels(table_rows), if_missing)
    return source.numbers(outcome, table_rows)


def _complete_rows(reader: EventReader, source: PartTable, table_rows: np.ndarray) -> np.ndarray:
    """Returns whether each row has its status and covariates. Any that has not gives a warning or an error."""
    lacks_status = source.table.missing(reader.status.required, table_rows)
    if lacks_status.any():
        note = " If a blank means no event, fill in a value for censoring: without those rows the risks are too high."
        row_labels = source.row_labels(table_rows[lacks_status])
        checks.missing_covariates(source.name, reader.status.required, row_labels, source.options.missing, note)
    is_complete = ~lacks_status
    is_complete[~lacks_status] = source.complete_rows(only(table_rows, is_complete), reader.covariates.required)
    return is_complete


def _read_interval_end(
    outcome: OutcomeExpression, source: PartTable, table_rows: np.ndarray, if_missing: float
) -> np.ndarray:
    """Returns one end of the censoring intervals, which may be infinite."""
    is_present = ~source.table.missing(outcome.required, table_rows)
    ends = np.full(len(table_rows), if_missing)
    ends[is_present] = source.numbers(outcome, table_rows[is_present], finite=False)
    return ends


def _read_censoring_intervals(
    reader: EventReader, source: PartTable, table_rows: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the left and right ends under interval2. An open left end is the start, and a right one infinity."""
    origin = source.options.origin
    left = _read_interval_end(reader.stop, source, table_rows, if_missing=origin)
    left[left == -np.inf] = origin
    right = _read_interval_end(reader.status, source, table_rows, if_missing=np.inf)

    row_labels = source.row_labels(table_rows)
    if reader.start is not None:
        inspections.right_end_is_no_status(reader.start.label, reader.stop.label, reader.status.label, right)
    checks.values_are_finite([reader.stop.label], left[None], row_labels)
    has_left_end = left != origin
    checks.right_end_follows_left(reader.status.label, np.where(has_left_end, left, -np.inf), right, row_labels)
    checks.follow_up_ends_after_origin(reader.status.label, right, origin, row_labels)
    if reader.start is not None:
        is_prevalent = (right <= start) & (start > origin)
        inspections.event_is_absent_at_entry(reader.status.label, reader.start.label, row_labels[is_prevalent])
        is_early = has_left_end & (left < start - 1e-12 * np.abs(start))
        inspections.inspections_follow_entry(reader.stop.label, reader.start.label, row_labels[is_early])
        left = np.maximum(left, start)
    return left, right


def _read_status(reader: EventReader, source: PartTable, table_rows: np.ndarray, is_complete: np.ndarray) -> np.ndarray:
    """Returns whether each row ends in an event.

    An incomplete row is not read, and gets False, except on gap time. There its event still restarts the clock.
    """
    is_read = is_complete
    if reader.options.renews:
        is_read = ~source.table.missing(reader.status.required, table_rows)
    values = source.evaluate(reader.status, only(table_rows, is_read))
    status = np.zeros(len(table_rows), dtype=bool)
    status[is_read] = checks.status_is_coded(reader.status.label, values, reader.event_code)
    return status


def _read_rows(reader: EventReader, source: PartTable) -> tuple[FollowUp, np.ndarray]:
    """Returns every row that has a stop or a status, in the table's order, and whether each is complete."""
    origin = source.options.origin
    table_rows = rows_with_outcome(source, reader.stop.required, reader.status.required)
    row_labels = source.row_labels(table_rows)
    if reader.start is None:
        start = np.full(len(table_rows), origin)
    else:
        start = _read_times(reader.start, source, table_rows, _IF_START_IS_MISSING)

    if reader.formula.censoring == "interval2":
        left, right = _read_censoring_intervals(reader, source, table_rows, start)
        status = right < np.inf
        stop = np.where(status, right, left)
        is_complete = source.complete_rows(table_rows, reader.covariates.required)
    else:
        stop = _read_times(reader.stop, source, table_rows, _IF_STOP_IS_MISSING)
        left = stop
        if reader.start is not None:
            checks.stop_follows_start(start, stop, row_labels)
        is_complete = _complete_rows(reader, source, table_rows)
        status = _read_status(reader, source, table_rows, is_complete)
        if reader.formula.censoring == "left":
            # Everyone had the event: at the stop if the status says so, and otherwise between the origin and the stop.
            left = np.where(status, stop, origin)
            status = np.ones_like(status)

    if reader.start is None:
        checks.follow_up_ends_after_origin(reader.stop.label, np.minimum(left, stop), origin, row_labels)
    else:
        checks.times_follow_origin(reader.start.label, start, origin, row_labels)

    frame = source.table.frame(reader.covariates.columns, table_rows)
    if reader.options.unit is not None:
        frame[UNIT] = read_units(reader.options.unit, source, table_rows)
    # Incomplete rows count towards the entry, since leaving one out makes a gap in follow-up and not a later entry.
    rows = FollowUp(source.subject_at(table_rows), frame, table_rows, start, start, left, stop, status)
    return with_entries(rows), is_complete


def with_entries(rows: FollowUp) -> FollowUp:
    """Sets each row's entry to the earliest start of its subject, or of its unit if there are units."""
    unit = unit_numbers(rows)
    entry = np.full(unit.max(initial=-1) + 1, np.inf)
    np.minimum.at(entry, unit, rows.start)
    return replace(rows, entry=entry[unit])


def _without_repeats(rows: FollowUp, keep_tied_events: bool) -> FollowUp:
    """Keeps one of each run of identical rows.

    With ``keep_tied_events``, identical rows that have an event and no length are several events at one moment.
    """
    columns = [rows.subject, rows.start, rows.left, rows.stop, rows.status, *rows.frame.values()]
    is_kept = starts_of_runs(len(rows), columns)
    if keep_tied_events:
        is_kept |= rows.status & (rows.start == rows.stop)
    return only(rows, is_kept)


def _overlaps(rows: FollowUp, reader: EventReader) -> np.ndarray:
    """Returns whether each row but the first overlaps its unit's previous one. Without a start, any second does."""
    overlaps = ~first_of_units(rows)[1:]
    if reader.start is not None:
        # The tolerance is for times that are sums of gaps, which round differently.
        overlaps &= rows.start[1:] < rows.stop[:-1] - 1e-12 * np.abs(rows.stop[:-1])
    return overlaps


def read_follow_up(reader: EventReader, source: PartTable, is_long: bool) -> tuple[FollowUp, int]:
    """Returns an event's follow-up, and the number of rows that were left out for missing values.

    ``is_long`` says that the table is also a marker's, and so repeats the event's rows for each measurement.
    """
    rows, is_complete = _read_rows(reader, source)
    if reader.options.renews:
        lacks_status = source.table.missing(reader.status.required, rows.table_rows)
        checks.gaps_are_known(source.row_labels(rows.table_rows[lacks_status]))

    keys = (*unit_keys(rows), rows.start, rows.stop, rows.status)
    if not is_sorted(*keys):
        order = sort_order(*keys)
        rows = rows[order]
        is_complete = is_complete[order]

    if reader.options.renews:
        # An event restarts the clock even if its row is left out, so the gaps are found first.
        rows = only(with_last_event(rows, reader.options.previous, source), is_complete)
        has_zero_gap = rows.status & (rows.start == rows.stop)
        checks.gaps_are_positive(source.row_labels(rows.table_rows[has_zero_gap]))
    else:
        rows = only(rows, is_complete)
    unit = reader.options.unit
    by_column = {unit if unit and column == UNIT else column: values for column, values in rows.frame.items()}
    source.check_text(reader.covariates.bare, by_column, source.row_labels(rows.table_rows))

    recurrent = reader.options.recurrent
    with_repeats = rows
    rows = _without_repeats(rows, keep_tied_events=recurrent and not is_long)
    overlaps = _overlaps(rows, reader)
    if overlaps.any() and unit is not None:
        refuse_overlaps_of_unit(rows, overlaps, reader.surv, source, unit)
    if overlaps.any():
        refuse_overlaps(rows, overlaps, with_repeats, reader.surv, source, recurrent=recurrent, is_long=is_long)
    if unit is not None:
        is_followed = rows.status & ~last_of_units(rows)
        checks.event_of_unit_is_last(unit, source.row_labels(rows.table_rows[is_followed]))
    elif not recurrent:
        checks.terminal_event_is_last(rows.subject, rows.status, source.row_labels(rows.table_rows))
    return rows, int(np.count_nonzero(~is_complete))
