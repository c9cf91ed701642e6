"""Writes the term in time that should replace a column that moves with time."""

from contextlib import suppress

import numpy as np

from ..errors import DataError
from .source import PartTable

_MOST_COLUMNS = 100  # among which a subject's constant is looked for


def _quoted(column: str) -> str:
    return column if column.replace(".", "_").isidentifier() else f"`{column}`"


def _signed(coefficient: float, column: str) -> str:
    """A term of a sum, with its sign. A unit's reciprocal, such as that of 365.25, is written as a division."""
    size = abs(coefficient)
    sign = "-" if coefficient < 0 else "+"
    if abs(size - 1) < 1e-6:
        return f" {sign} {column}"
    return f" {sign} {size:.8g} * {column}" if size > 1 else f" {sign} {column} / {1 / size:.8g}"


def as_line_in_time(
    column: str, values: np.ndarray, t: np.ndarray, table_rows: np.ndarray, source: PartTable, outcomes: set[str]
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


def replacement_advice(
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
