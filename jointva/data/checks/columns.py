"""Checks of any column's values."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import DataError, DataWarning, name_some, warn
from ...formula.labels import Labels
from .context import RowLabels

_NUMBER_LIKE = re.compile(r"\s*[<>≤≥=~]*\s*[-+\u2212]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
_NO_VALUE = {"", ".", "-", "--", "?", "na", "n/a", "n.a.", "nan", "null", "none", "nd", "#n/a", "missing", "unknown"}
_DATE_LIKE = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*")
_MOST_CODES = 20  # up to this many whole numbers held as text are a factor's codes


def time_is_present(column: str, absent: np.ndarray, rows: RowLabels) -> None:
    if absent.any():
        raise DataError(f"the time {column!r} is missing in {rows[absent]}. Fill it in or remove the rows.")


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _text_error(column: str, labels: Labels, rows: RowLabels, advice: str = "") -> DataError:
    present = labels.present()
    if all(_DATE_LIKE.fullmatch(str(level)) for level in present):
        return DataError(
            f"{column!r} holds dates as text ({name_some(present)}). Turn it into a number first, as in "
            f"(pd.to_datetime(df[{column!r}]) - start_date).dt.days / 365.25."
        )
    odd = [level for level in present if not _is_number(str(level))]
    if not odd:
        return DataError(
            f"{column!r} holds numbers as text or categories ({name_some(present)}). Use pd.to_numeric.{advice}"
        )
    return DataError(
        f"{column!r} should hold numbers, but has text in {rows[labels.positions(odd) >= 0]}: {name_some(odd, 8)}. "
        f"Correct these values, or read them with na_values= or decimal=.{advice}"
    )


def column_is_numeric(column: str, values: Any, rows: RowLabels) -> None:
    if isinstance(values, Labels):
        raise _text_error(column, values, rows)


def text_is_not_numbers(column: str, labels: Labels, rows: RowLabels) -> None:
    """Text that is nearly all numbers is a numeric column that was misread, and must not become a factor."""
    texts, counts = [str(level) for level in labels.levels], labels.counts()
    number_like = np.array([_NUMBER_LIKE.fullmatch(text) is not None for text in texts], dtype=bool)
    no_value = np.array([text.strip().casefold() in _NO_VALUE for text in texts], dtype=bool)
    are_codes = np.count_nonzero(counts) <= _MOST_CODES and all(str(level).isdigit() for level in labels.present())
    dates = all(_DATE_LIKE.fullmatch(str(level)) for level in labels.present())
    if dates or (counts[number_like].sum() > 0.8 * counts[~no_value].sum() and not are_codes):
        raise _text_error(column, labels, rows, f" If it is a category, write factor({column}).")


def _appearance(text: str) -> str:
    visible = (c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    return " ".join("".join(visible).split()).rstrip(".,;").casefold()


def levels_are_distinct(part: str, column: str, labels: Labels) -> None:
    spellings = defaultdict(list)
    for level in labels.present():
        spellings[_appearance(str(level))].append(level)
    if alike := [name_some(levels) for levels in spellings.values() if len(levels) > 1]:
        warn(
            f"In {part!r}, levels of {column!r} differ only in case or outer spaces, or look alike, and are treated "
            f"as different: {'; '.join(alike[:10])}. Merge them if they are the same.",
            DataWarning,
        )


def missing_covariates(part: str, columns: Sequence[str], rows: RowLabels, policy: str) -> None:
    message = f"{name_some(columns, 10)} missing in {rows}"
    if policy == "raise":
        raise DataError(f"{message}. Fill the values in, or pass missing='drop' to leave those rows out.")
    warn(f"In {part!r}, {message}. Those rows are left out of {part!r}.", DataWarning)


def some_rows_remain(n_rows: int, empty_columns: Sequence[str] = ()) -> None:
    if n_rows == 0:
        cause = f" Every value of {name_some(empty_columns)} is missing." if empty_columns else ""
        raise DataError(f"no row has all the values that the formula needs.{cause}")


def values_are_finite(names: Sequence[str], matrix: np.ndarray, rows: RowLabels, when: str = "") -> None:
    if np.isfinite(matrix).all():
        return
    faults = ~np.isfinite(matrix)
    first = int(np.argmax(faults.any(axis=1)))
    raise DataError(
        f"{names[first]} is infinite or undefined{when} in {rows[faults[first]]}, as the log of zero or of a "
        "negative number is. These are not missing values: correct them, or change the term."
    )


def columns_are_independent(names: Sequence[str], dependent: Sequence[int], weights: np.ndarray, what: str) -> None:
    """``weights`` holds each column as a combination of the others, all scaled to unit length."""
    reasons = []
    for column in dependent[:5]:
        others = [names[other] for other in np.flatnonzero(np.abs(weights[:, column]) > 1e-6).tolist()]
        reason = "is zero throughout" if not others else f"is collinear with {', '.join(others[:8])}"
        reasons.append(f"{names[column]} {'is constant' if others == ['Intercept'] else reason}")
    if reasons:
        raise DataError(f"among the {what}, {'; '.join(reasons)}. Remove the redundant terms.")


def response_varies(name: str, residual_sd: float, size: float) -> None:
    if not residual_sd > 1e-12 * size:
        raise DataError(f"{name} is constant, or the fixed effects give it exactly, so there is no variance to model.")
