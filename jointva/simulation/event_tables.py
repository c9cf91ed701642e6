"""Writes the events' tables, in the columns that their formulas name."""

import numpy as np
import pandas as pd

from ..data import checks
from ..data.cohort import FollowUp
from ..data.follow_up import EventReader
from ..data.tables import Table
from ..errors import FormulaError
from ..formula.expressions import Frame
from .coding import encode_categories
from .inversion import Equation, solve
from .state_clocks import entry_columns
from .study_design import NO_EVENT, EventHistory, PotentialFollowUp, StudyDesign, columns_at
from .unseen_illness import with_one_table


def _time_equations(reader: EventReader, rows: FollowUp, origin: float) -> list[Equation]:
    """Pairs each time in an event's Surv() with its simulated values."""
    if reader.start is None and (rows.start > origin).any():
        ends = "left, right, type='interval2'" if reader.formula.censoring == "interval2" else "stop, event"
        raise FormulaError(
            f"some rows start after the origin, so the formula needs a column for that: write Surv(start, {ends})."
        )
    starts = [] if reader.start is None else [Equation(reader.start, rows.start)]
    if reader.formula.censoring == "interval2":
        # In Surv(left, right), the reader's "stop" is the left end and its "status" the right, missing if censored.
        right_end = np.where(rows.status, rows.stop, np.nan)
        return [*starts, Equation(reader.stop, rows.left), Equation(reader.status, right_end)]
    return [*starts, Equation(reader.stop, rows.stop)]


def _status_columns(
    readers: list[EventReader], cause: np.ndarray, written: Frame, observed_table: Table | None
) -> Frame:
    """Returns the columns under which each row's statuses show its cause: the position of one event, or NO_EVENT."""
    statuses = [reader.status for reader in readers]

    # Category 0 is censoring, and category 1 + i is the i-th event. A status is one below its code if censored.
    censored = [reader.event_code - 1 for reader in readers]
    categories = [censored]
    for position, reader in enumerate(readers):
        status_values = censored.copy()
        status_values[position] = reader.event_code
        categories.append(status_values)

    # Under status != 'alive', the text that the formula does not name stands for the event.
    is_negated = any(node.function in ("!=", "!") for status in statuses for node in status.expression.walk())
    other_text = "event" if is_negated else "censored"
    return encode_categories(statuses, categories, cause + 1, written, observed_table, other_text)


def _event_table(design: StudyDesign, follow_up: PotentialFollowUp, rows: FollowUp, cause: np.ndarray) -> pd.DataFrame:
    """Writes the table that some events share: the id, the covariates, the times and the statuses."""
    readers = [design.specs.events[e].reader for e in follow_up.events]
    covariates = [column for column in follow_up.columns if column not in follow_up.arrival_columns]
    arrival_times = {column: rows.frame[column] for column in follow_up.arrival_columns}
    columns = {str(design.ids.name): design.ids.array.take(rows.subject)}
    columns |= columns_at(follow_up.table, covariates, rows.table_rows)
    columns |= arrival_times

    settled = dict(arrival_times)  # the columns that the times' expressions must take as they are
    for reader in readers:
        with checks.in_part("event", reader.name):
            equations = _time_equations(reader, rows, design.specs.options.origin)
            used = {column for equation in equations for column in equation.outcome.columns}
            settled |= follow_up.table.frame(used.intersection(covariates), rows.table_rows)
            time_columns = solve(equations, settled)
        settled |= time_columns
        columns |= time_columns

    censoring = readers[0].formula.censoring
    if censoring == "left":  # its status tells whether the time is exact
        cause = np.where(rows.left == rows.stop, 0, NO_EVENT)
    if censoring != "interval2":  # which has no status
        with checks.in_part("event", readers[0].name):
            columns |= _status_columns(readers, cause, columns, follow_up.observed_table)

    columns |= entry_columns(design.specs, follow_up.events, rows)
    if follow_up.previous_event is not None and readers[0].options.recurrent:
        columns.setdefault(str(readers[0].options.previous), follow_up.previous_event[rows.subject])
    return pd.DataFrame(columns)


def event_tables(design: StudyDesign, history: EventHistory) -> dict[str, pd.DataFrame]:
    """Returns each event's table by name, in the order of the model's events."""
    tables: dict[int, pd.DataFrame] = {}
    for follow_up in design.follow_ups:
        table = _event_table(design, follow_up, history.rows[follow_up], history.cause[follow_up])
        tables |= dict.fromkeys(follow_up.events, table)
    tables = with_one_table(design.specs, tables)
    return {event.name: tables[e] for e, event in enumerate(design.specs.events)}
