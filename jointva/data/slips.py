"""Looks in a cohort for the slips that people make with time and ids."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..errors import DataError
from ..formula.syntax import Node, parse
from . import checks
from .cohort import FollowUp, Measurements
from .follow_up import EventReader
from .in_step import Trajectories
from .measurements import MarkerReader
from .source import Source

_MOST_ROWS = 5_000  # that are looked at
_MOST_COLUMNS = 100  # among which a subject's constant is looked for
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


def _quoted(column: str) -> str:
    return column if column.replace(".", "_").isidentifier() else f"`{column}`"


def _signed(coefficient: float, column: str) -> str:
    """A term of a sum, with its sign. A unit's reciprocal, such as that of 365.25, is written as a division."""
    size = abs(coefficient)
    sign = "-" if coefficient < 0 else "+"
    if abs(size - 1) < 1e-6:
        return f" {sign} {column}"
    return f" {sign} {size:.8g} * {column}" if size > 1 else f" {sign} {column} / {1 / size:.8g}"


def _as_line_in_time(
    column: str, values: np.ndarray, t: np.ndarray, table_rows: np.ndarray, source: Source, outcomes: set[str]
) -> str | None:
    """The term that gives a column exactly from time, or from time and a column that is constant within subjects."""
    time = source.options.time
    known = np.isfinite(values)
    values = values[known]
    t = t[known]
    table_rows = table_rows[known]
    same_subject = np.diff(source.subject[table_rows]) == 0
    others = [name for name in source.table.columns if name not in {column, time, source.options.id, *outcomes}]
    for other in [None, *others[:_MOST_COLUMNS]]:
        terms = {time: t}
        if other is not None:
            with suppress(DataError):  # dates, or anything else that no formula can read
                terms[other] = source.table[other][table_rows]
            constant = terms.get(other)
            if not isinstance(constant, np.ndarray) or not np.isfinite(constant).all() or not np.ptp(constant):
                continue
            if np.diff(constant)[same_subject].any():
                continue
        matrix = np.column_stack(list(terms.values()))
        centre = matrix.mean(axis=0)
        spread = matrix.std(axis=0)
        slopes = np.linalg.lstsq((matrix - centre) / spread, values - values.mean(), rcond=None)[0] / spread
        offset = values.mean() - centre @ slopes
        if np.abs(offset + matrix @ slopes - values).max() < 1e-5 * np.ptp(values):
            text = "".join(_signed(slope, _quoted(name)) for slope, name in zip(slopes, terms, strict=True))
            if abs(offset) > 1e-5 * np.ptp(values):
                text += f" {'-' if offset < 0 else '+'} {abs(offset):.8g}"
            return f"I({text.removeprefix(' + ').strip()})"
    return None


def _remedy(
    column: str, rate: float | None, exact_term: str | None, row_time: str, time: str, id_column: str | None
) -> str:
    """What to write for a column that moves with time. ``row_time`` is the column that holds each row's time."""
    if exact_term is not None:
        return f"In the formula, write {exact_term} in place of {column}."
    if rate is None:
        return (
            f"In the formula, write it as a function of {time} and of columns that are constant within a subject, as "
            f"in I({_quoted(time)}^2) or log(age_at_zero + {_quoted(time)})."
        )
    rate = float(f"{rate:.6g}")
    constant = f"{column}_at_zero"
    return (
        f"Add the subject's constant to the tables, as df[{constant!r}] = (df[{column!r}]"
        f"{_signed(-rate, f'df[{row_time!r}]')}).groupby(df[{id_column!r}]).transform('mean'), and in the formula "
        f"write I({_quoted(constant)}{_signed(rate, _quoted(time))}) in place of {column}."
    )


def check_times(marker: MarkerReader, rows: Measurements, events: Sequence[EventReader], source: Source) -> None:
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
            term = _as_line_in_time(column, values, t, rows.table_rows[:_MOST_ROWS], source, outcomes)
            remedy = _remedy(column, trajectories.rate, term, time, time, source.options.id)
            checks.covariate_is_not_time(marker.name, column, time, remedy)


def check_hazard_covariates(event: EventReader, rows: FollowUp, source: Source) -> None:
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
                term = _as_line_in_time(column, values, t, rows.table_rows[:_MOST_ROWS], source, outcomes)
                remedy = _remedy(column, rate, term, outcome.label, time, source.options.id)
            checks.hazard_covariate_is_not_time(event.name, column, outcome.label, is_at_start, remedy)


def check_unused_id(source: Source) -> None:
    for column in source.table.columns if source.options.id is None else ():
        if column.casefold() == "id" and source.table.series(column).dropna().duplicated().any():
            checks.rows_are_subjects(column)
