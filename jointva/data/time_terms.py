"""Writes, for a warning, the formula term that should replace a column that moves with time."""

from collections.abc import Mapping

import numpy as np

from ..errors import DataError
from ..formula.spelling import quoted
from .source import PartTable

_MAX_COLUMNS = 100  # only a table's first columns are searched for a subject's constant


def _signed(coefficient: float, column: str) -> str:
    """Returns a term of a sum, with its sign. A coefficient below one, such as 1 / 365.25, becomes a division."""
    size = abs(coefficient)
    sign = "-" if coefficient < 0 else "+"
    if abs(size - 1) < 1e-6:
        return f" {sign} {column}"
    if size > 1:
        return f" {sign} {size:.8g} * {column}"
    return f" {sign} {column} / {1 / size:.8g}"


def _subject_constant(column: str, source: PartTable, table_rows: np.ndarray) -> np.ndarray | None:
    """Returns a column at rows in order of subject, if it holds finite numbers that differ only between subjects."""
    try:
        values = source.table[column][table_rows]
    except DataError:  # dates, or anything else that no formula can read
        return None
    if not isinstance(values, np.ndarray) or not np.isfinite(values).all() or not np.ptp(values):
        return None
    same_subject = np.diff(source.subject[table_rows]) == 0
    if np.diff(values)[same_subject].any():
        return None
    return values


def _exact_linear_term(values: np.ndarray, predictors: Mapping[str, np.ndarray]) -> str | None:
    """Returns the term I(...) that gives the values as a linear function of the named predictors, if one does."""
    matrix = np.column_stack(list(predictors.values()))
    centre = matrix.mean(axis=0)
    spread = matrix.std(axis=0)
    slopes = np.linalg.lstsq((matrix - centre) / spread, values - values.mean(), rcond=None)[0] / spread
    intercept = values.mean() - centre @ slopes
    tolerance = 1e-5 * np.ptp(values)
    is_exact = np.abs(intercept + matrix @ slopes - values).max() < tolerance
    if not is_exact:
        return None

    text = "".join(_signed(slope, quoted(name)) for slope, name in zip(slopes, predictors, strict=True))
    if abs(intercept) > tolerance:
        sign = "-" if intercept < 0 else "+"
        text += f" {sign} {abs(intercept):.8g}"
    return f"I({text.removeprefix(' + ').strip()})"


def as_line_in_time(
    column: str, values: np.ndarray, t: np.ndarray, table_rows: np.ndarray, source: PartTable, outcomes: set[str]
) -> str | None:
    """Returns a term that gives a column exactly, such as I(year + age_at_entry), or None if there is none.

    The term is linear in time, and in at most one other column, which is constant within subjects and is not among
    the ``outcomes``. ``values``, ``t`` and ``table_rows`` have an entry for each row, in order of subject.
    """
    time = source.options.time
    is_finite = np.isfinite(values)
    values = values[is_finite]
    t = t[is_finite]
    table_rows = table_rows[is_finite]

    term = _exact_linear_term(values, {time: t})
    if term is not None:
        return term

    excluded = {column, time, source.options.id, *outcomes}
    other_columns = [name for name in source.table.columns if name not in excluded]
    for other in other_columns[:_MAX_COLUMNS]:
        constant = _subject_constant(other, source, table_rows)
        if constant is not None:
            term = _exact_linear_term(values, {time: t, other: constant})
            if term is not None:
                return term
    return None


def replacement_advice(
    column: str, rate: float | None, exact_term: str | None, row_time: str, time: str, id_column: str | None
) -> str:
    """Returns the sentence that says what to write in place of a column that moves with time.

    ``rate`` is its slope in time if it is a line, and ``exact_term`` is what `as_line_in_time` found. ``row_time`` is
    the column that holds each row's time.
    """
    if exact_term is not None:
        return f"In the formula, write {exact_term} in place of {column}."
    if rate is None:
        return (
            f"In the formula, write it as a function of {time} and of columns that are constant within a subject, as "
            f"in I({quoted(time)}^2) or log(age_at_zero + {quoted(time)})."
        )
    rate = float(f"{rate:.6g}")
    constant = f"{column}_at_zero"
    less_time = _signed(-rate, f"df[{row_time!r}]")
    plus_time = _signed(rate, quoted(time))
    return (
        f"Add the subject's constant to the tables, as df[{constant!r}] = (df[{column!r}]{less_time})"
        f".groupby(df[{id_column!r}]).transform('mean'), and in the formula write I({quoted(constant)}{plus_time}) in "
        f"place of {column}."
    )
