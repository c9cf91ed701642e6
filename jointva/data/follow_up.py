"""Reads one event's follow-up."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import FormulaError
from ..formula.expressions import take
from ..formula.labels import Labels
from ..formula.parts import EventFormula
from ..formula.syntax import call, name
from ..formula.terms import Term
from . import checks
from .cohort import FollowUp
from .gap_time import with_last_event
from .measurements import MarkerReader
from .runs import differs_from_previous, sort_order, starts_of_runs
from .source import Covariates, OutcomeExpression, PartTable, ReaderPlanner


@dataclass(frozen=True)
class EventOptions:
    recurrent: bool = False
    baseline: str | None = None
    delayed_entry: bool = True
    linked: bool = True
    gap_time: bool = False
    transition: tuple[str, str] | None = None
    previous: str | None = None  # on gap time, the column with the time of the last event before entry


@dataclass(frozen=True)
class EventReader:
    """What to take from a table, be it the fitted one or new data."""

    name: str
    formula: EventFormula
    options: EventOptions
    start: OutcomeExpression | None
    stop: OutcomeExpression  # under interval2, the left end
    status: OutcomeExpression  # under interval2, the right end
    event_code: int  # 2 for R's coding as 1 and 2
    associations: tuple[Term, ...]
    covariates: Covariates
    compared_text: dict[str, tuple[Any, ...]] = field(default_factory=dict)

    @property
    def conditions_on_entry(self) -> bool:
        return self.options.delayed_entry and not self.options.recurrent


def association_terms(formula: EventFormula, linked: bool, markers: Sequence[MarkerReader]) -> tuple[Term, ...]:
    if formula.associations and not linked:
        raise FormulaError("linked=False contradicts the associations in the formula.")
    if formula.associations or not linked:
        return formula.associations
    return tuple((call("value", name(marker.name)),) for marker in markers if marker.formula.random_blocks)


def _given_rows(source: PartTable, stop: Sequence[str], status: Sequence[str]) -> np.ndarray:
    """The rows that say anything of the event."""
    given = np.flatnonzero(~(source.table.missing(stop) & source.table.missing(status)))
    source.require_ids(given)
    return given


def plan_event(
    formula: EventFormula, options: EventOptions, planner: ReaderPlanner, markers: Sequence[MarkerReader]
) -> EventReader:
    source, time = planner.source, planner.source.options.time
    associations = association_terms(formula, options.linked, markers)
    terms = [*formula.terms, *associations, *([(formula.strata,)] if formula.strata else [])]
    covariates = replace(planner, extra=(time,)).covariates(terms, formula.offsets).without(time)
    given = _given_rows(source, planner.required([formula.stop]), planner.required([formula.status]))
    has_status = [] if formula.censoring == "interval2" else planner.required([formula.status])
    used = given[~source.table.missing([*has_status, *covariates.required])[given]]
    planner.require_rows(len(used), [*planner.required([formula.stop]), *has_status, *covariates.required])
    start = None if formula.start is None else planner.outcome(formula.start, may_be_constant=True)
    stop, status, code = planner.outcome(formula.stop), planner.outcome(formula.status), 1
    if formula.censoring != "interval2":
        values = source.evaluate(status, used)
        if not isinstance(values, Labels):
            source.numbers(status, used)  # an undefined status is not censoring
        code = checks.event_code(status.label, values, stop.label)
        columns = source.table.frame(status.columns, used)
        if formula.censoring == "right":
            checks.some_events_occur(status.label, checks.status_is_coded(status.label, values, code), columns)
        source.check_text((), columns, source.row_labels(used))
    ends = [formula.stop, formula.status] if formula.censoring == "interval2" else [formula.stop]
    ending = {column for node in ends if len(own := planner.columns([node])) == 1 for column in own}
    checks.outcome_is_no_covariate(
        [c for c in covariates.columns if c in ending and not (start and c in start.columns)], time
    )
    compared = planner.compared_text(formula.text)
    return EventReader(source.name, formula, options, start, stop, status, code, associations, covariates, compared)


def _time(outcome: OutcomeExpression, source: PartTable, given: np.ndarray) -> np.ndarray:
    checks.time_is_present(outcome.label, source.table.missing(outcome.required)[given], source.row_labels(given))
    return source.numbers(outcome, given)


def _interval_ends(reader: EventReader, source: PartTable, given: np.ndarray) -> list[np.ndarray]:
    """A missing end is the origin or infinity."""
    ends = []
    for outcome, default in ((reader.stop, source.options.origin), (reader.status, np.inf)):
        known, values = ~source.table.missing(outcome.required)[given], np.full(len(given), default)
        values[known] = source.numbers(outcome, given[known], finite=False)
        ends.append(np.where(values == (np.inf if default == np.inf else -np.inf), default, values))
    checks.values_are_finite([reader.stop.label], ends[0][None], source.row_labels(given))
    return ends


def _read_rows(reader: EventReader, source: PartTable) -> tuple[FollowUp, np.ndarray]:
    """Every row that says anything of the event, and which of them are complete."""
    origin, censoring = source.options.origin, reader.formula.censoring
    given = _given_rows(source, reader.stop.required, reader.status.required)
    subject, rows = source.subject[given], source.row_labels(given)
    start = np.full(len(given), origin) if reader.start is None else _time(reader.start, source, given)
    if censoring == "interval2":
        left, right = _interval_ends(reader, source, given)
        checks.follow_up_ends_after_origin(reader.status.label, right, origin, rows)
        checks.stop_follows_start(left, right, rows)
        status, stop = right < np.inf, np.where(right < np.inf, right, left)
        complete = source.complete_rows(given, reader.covariates.required)
    else:
        left = stop = _time(reader.stop, source, given)
        if reader.start is not None:
            checks.stop_follows_start(start, stop, rows)
        complete = source.complete_rows(given, [*reader.status.required, *reader.covariates.required])
        known = ~source.table.missing(reader.status.required)[given] if reader.options.gap_time else complete
        status, values = np.zeros(len(given), dtype=bool), source.evaluate(reader.status, given[known])
        status[known] = checks.status_is_coded(reader.status.label, values, reader.event_code)
        if censoring == "left":
            left, status = np.where(status, stop, origin), np.ones_like(status)
    if reader.start is None:
        checks.follow_up_ends_after_origin(reader.stop.label, np.minimum(left, stop), origin, rows)
    else:
        checks.times_follow_origin(reader.start.label, start, origin, rows)
    entry = np.full(len(source.subject_index.ids), np.inf)  # from all rows: leaving one out is a gap, not a later entry
    np.minimum.at(entry, subject, start)
    frame = source.table.frame(reader.covariates.columns, given)
    return FollowUp(subject, frame, given, entry[subject], start, left, stop, status), complete


def _collapse(rows: FollowUp, reader: EventReader, source: PartTable, is_long: bool) -> FollowUp:
    """Keeps one of each repeated row. What remains must not overlap."""
    recurrent = reader.options.recurrent
    values = {reader.start.label if reader.start else "start": rows.start, reader.stop.label: rows.left}
    values |= {reader.status.label: np.where(rows.status, np.where(rows.left < rows.stop, rows.stop, np.inf), np.nan)}
    values |= rows.frame
    fresh = starts_of_runs(
        len(rows), [rows.subject, rows.start, rows.left, rows.stop, rows.status, *rows.frame.values()]
    )
    if recurrent and not is_long:
        fresh |= rows.status & (rows.start == rows.stop)  # several events at one moment
    rows, values = rows[fresh], take(values, fresh)

    clash = rows.subject[1:] == rows.subject[:-1]
    if reader.start is not None:
        clash &= rows.start[1:] < rows.stop[:-1] - 1e-12 * np.abs(rows.stop[:-1])  # sums of gaps round differently
    if clash.any():
        columns = [label for label, own in values.items() if (clash & differs_from_previous(own)).any()]
        later = source.row_labels(rows.table_rows[1:])
        for label, own in rows.frame.items():  # one bad cell in a long table is the likelier cause
            if label in columns and not isinstance(own, Labels):
                checks.values_are_finite(
                    [label], np.where(own == own, own, 0.0)[None], source.row_labels(rows.table_rows)
                )
        if reader.start is None:
            checks.repeated_rows_agree(columns, later[clash], recurrent)
        checks.rows_do_not_overlap(clash, columns, later)
    if not recurrent:
        checks.terminal_event_is_last(rows.subject, rows.status, source.row_labels(rows.table_rows))
    return rows


def read_follow_up(reader: EventReader, source: PartTable, is_long: bool) -> tuple[FollowUp, int]:
    """The follow-up, and how many rows were left out. A long table repeats its rows for each measurement."""
    rows, complete = _read_rows(reader, source)
    order = sort_order(rows.subject, rows.start, rows.stop, rows.status)
    if reader.options.gap_time:  # an event restarts the clock even if its row is left out
        checks.gaps_are_known(
            source.row_labels(rows.table_rows[source.table.missing(reader.status.required)[rows.table_rows]])
        )
        rows = with_last_event(rows[order], reader.options.previous, source)[complete[order]]
        checks.gaps_are_positive(source.row_labels(rows.table_rows[rows.status & (rows.start == rows.stop)]))
    else:
        rows = rows[order[complete[order]]]
    source.check_text(reader.covariates.bare, rows.frame, source.row_labels(rows.table_rows))
    return _collapse(rows, reader, source, is_long), int(np.count_nonzero(~complete))
