"""Writes the events' tables, in the columns that their formulas name."""

from typing import Any

import numpy as np
import pandas as pd

from ..data import checks
from ..data.cohort import FollowUp
from ..data.follow_up import EventReader
from ..errors import FormulaError
from .events import Course
from .inversion import Equation, choose, solve
from .plan import Exposure, Plan, columns_at


def _time_equations(reader: EventReader, rows: FollowUp, origin: float) -> list[Equation]:
    if reader.formula.censoring == "interval2":
        return [Equation(reader.stop, rows.left), Equation(reader.status, np.where(rows.status, rows.stop, np.nan))]
    if reader.start is not None:
        return [Equation(reader.start, rows.start), Equation(reader.stop, rows.stop)]
    if (rows.start > origin).any():
        raise FormulaError(
            "some rows start after the origin, so the formula needs a column for that: write Surv(start, stop, event)."
        )
    return [Equation(reader.stop, rows.stop)]


def _status_columns(readers: list[EventReader], cause: np.ndarray, known: Any, exposure: Exposure) -> dict[str, Any]:
    statuses, places = [reader.status for reader in readers], range(len(readers))
    patterns = [[readers[k].event_code - (k != winner) for k in places] for winner in (-1, *places)]
    is_negated = any(part.function in ("!=", "!") for own in statuses for part in own.expression.walk())
    return choose(statuses, patterns, cause + 1, known, exposure.examples, "event" if is_negated else "censored")


def _table(plan: Plan, exposure: Exposure, rows: FollowUp, cause: np.ndarray) -> pd.DataFrame:
    readers = [plan.specs.events[e].reader for e in exposure.events]
    carried = [column for column in exposure.columns if column not in exposure.arrival_columns]
    columns = {str(plan.ids.name): plan.ids.array.take(rows.subject)}
    columns |= columns_at(exposure.table, carried, rows.table_rows)
    known = {label: rows.frame[label] for label in exposure.arrival_columns}
    columns |= known
    for reader in readers:
        with checks.in_part("event", reader.name):
            equations = _time_equations(reader, rows, plan.specs.options.origin)
            used = {column for own in equations for column in own.outcome.columns}
            known |= exposure.table.frame(used.intersection(carried), rows.table_rows)
            found = solve(equations, known)
        known, columns = known | found, columns | found
    if (censoring := readers[0].formula.censoring) != "interval2":
        cause = (rows.left == rows.stop) - 1 if censoring == "left" else cause
        with checks.in_part("event", readers[0].name):
            columns |= _status_columns(readers, cause, columns, exposure)
    if exposure.previous is not None:
        columns.setdefault(str(readers[0].options.previous), exposure.previous[rows.subject])
    return pd.DataFrame(columns)


def event_tables(plan: Plan, course: Course) -> dict[str, pd.DataFrame]:
    tables = {own: _table(plan, own, course.rows[own], course.cause[own]) for own in plan.exposures}
    by_event = {e: table for exposure, table in tables.items() for e in exposure.events}
    return {event.name: by_event[e] for e, event in enumerate(plan.specs.events)}
