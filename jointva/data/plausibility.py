"""Looks in a cohort for the slips that people make with time and ids."""

from collections.abc import Sequence

import numpy as np

from ..formula.syntax import Node, parse
from . import checks
from .cohort import FollowUp, Measurements
from .follow_up import EventReader
from .in_step import Trajectories
from .measurements import MarkerReader
from .source import PartTable
from .time_terms import as_line_in_time, replacement_advice

_MOST_ROWS = 5_000  # that are looked at
_FACTORS = ("factor", "as.factor", "C", "ordered", "strata")


def _is_only_a_factor(column: str, node: Node) -> bool:
    """Whether every use of the column in a formula is as a category, as a visit's number may well be."""
    if node.function in _FACTORS:
        return True
    if node.kind == "name":
        return node.label != column
    return all(_is_only_a_factor(column, child) for child in node.children)


def _numeric_covariates(rows: Measurements | FollowUp, columns: Sequence[str]) -> dict[str, np.ndarray]:
    """In the first rows."""
    frame = {column: rows.frame[column] for column in columns}
    return {
        column: values[:_MOST_ROWS]
        for column, values in frame.items()
        if isinstance(values, np.ndarray) and values.dtype.kind == "f"
    }


def check_times(marker: MarkerReader, rows: Measurements, events: Sequence[EventReader], source: PartTable) -> None:
    """Warns of a time column that is the follow-up's, and of covariates that are time in another guise."""
    time, same_subject = source.options.time, rows.subject[1:] == rows.subject[:-1]
    for event in events:
        if time in event.stop.columns and same_subject.any() and not np.diff(rows.t)[same_subject].any():
            checks.time_is_not_the_follow_up(time, event.name)
            return
    t = rows.t[:_MOST_ROWS]
    outcomes = {column for event in events for column in (*event.stop.columns, *event.status.columns)}
    for column, values in _numeric_covariates(rows, marker.covariates.without(time).columns).items():
        trajectories = Trajectories.of(rows.subject[:_MOST_ROWS], t, values)
        if trajectories.move_with_time() and not _is_only_a_factor(column, parse(marker.formula.text).children[1]):
            term = as_line_in_time(column, values, t, rows.table_rows[:_MOST_ROWS], source, outcomes)
            remedy = replacement_advice(column, trajectories.rate, term, time, time, source.options.id)
            checks.covariate_is_not_time(marker.name, column, time, remedy)


def check_hazard_covariates(event: EventReader, rows: FollowUp, source: PartTable) -> None:
    """Warns of a covariate of start-stop rows that is the row's own time, plus a subject's constant.

    Taken at the stop, it gives away when the row ends. Taken at the start, it makes a terminal hazard step. A
    recurrent event's rows start at its events, where the age at the last event is a proper covariate.
    """
    if event.start is None or not rows.frame:
        return
    time = source.options.time
    subject = rows.subject[:_MOST_ROWS]
    for column, values in _numeric_covariates(rows, event.covariates.columns).items():
        outcome, t = event.start, rows.start[:_MOST_ROWS]
        rate = Trajectories.of(subject, t, values).rate
        if rate is None:
            outcome, t = event.stop, rows.stop[:_MOST_ROWS]
            rate = Trajectories.of(subject, t, values).rate
        is_at_start = outcome is event.start
        if rate is None or (is_at_start and event.options.recurrent):
            continue
        if not _is_only_a_factor(column, parse(event.formula.text).children[1]):
            if event.options.gap_time:  # the formula's time is the gap, so it cannot follow the calendar
                remedy = "Give its value at the row's start."
            else:
                outcomes = {*event.stop.columns, *event.status.columns}
                term = as_line_in_time(column, values, t, rows.table_rows[:_MOST_ROWS], source, outcomes)
                remedy = replacement_advice(column, rate, term, outcome.label, time, source.options.id)
            checks.hazard_covariate_is_not_time(event.name, column, outcome.label, is_at_start, remedy)


def check_unused_id(source: PartTable) -> None:
    for column in source.table.columns if source.options.id is None else ():
        if column.casefold() == "id" and source.table.series(column).dropna().duplicated().any():
            checks.rows_are_subjects(column)
