"""Checks the values of any column, be it a time, a response or a covariate."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import DataError, DataWarning, name_some, warn
from ...formula.labels import Labels
from ...formula.spelling import quoted
from .context import RowLabels

# A number as people write it, such as "<0.5", "1,200" or "12 %".
_NUMBER_LIKE = re.compile(r"\s*[<>≤≥=~]*\s*[-+\u2212]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
# What people write for a missing value.
_NO_VALUE = {"", ".", "-", "--", "?", "na", "n/a", "n.a.", "nan", "null", "none", "nd", "#n/a", "missing", "unknown"}
# A value beyond a limit of detection, such as "<0.5", "> 100" or "BLQ".
_LIMIT_LIKE = re.compile(r"\s*([<>≤≥]|(bl[oq]q?|bql|bdl|[lu]?lo[dq]|below|undetect\w*|not detect\w*)\b)", re.IGNORECASE)
_DATE_LIKE = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*")
_SPLINE_COLUMN = re.compile(r"\b(ns|bs|rcs|poly)\(")
_RANGE_LIKE = re.compile(r"\d+ ?(([-\u2013]|to) ?\d+|\+|or more)")  # a group of whole numbers, such as "1-2" or "3+"
_MAX_CODES = 20  # up to this many whole numbers held as text are a factor's codes


def time_is_present(
    column: str, is_missing: np.ndarray, rows: RowLabels, advice: str = "Fill it in or remove the rows."
) -> None:
    """Refuses rows whose time is missing."""
    if is_missing.any():
        raise DataError(f"the time {column!r} is missing in {rows[is_missing]}. {advice}")


def _is_number(text: str) -> bool:
    """Returns whether Python reads the text as a finite number."""
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _advice_on_text(column: str, texts: Sequence[Any], levels: Sequence[Any]) -> str:
    """Says how to mend the ``texts`` among a column's ``levels``. Only some of them may become missing values."""
    if any(_LIMIT_LIKE.match(str(text)) for text in texts):
        return (
            "Values beyond a limit are not missing, and dropping them with na_values= would bias the results. For a "
            "marker's response, use Marker(..., detection_limit=True). In any other column, put numbers in their place."
        )
    if any("," in str(text) and _NUMBER_LIKE.fullmatch(str(text)) for text in texts):
        return (
            "Read the file with decimal=',' if the comma is a decimal point, or with thousands=',' if it groups "
            "digits. Use na_values= only for text that means a missing value."
        )
    if any(character.isdigit() for text in texts for character in str(text)):
        return "Write each number without a unit or other text. Read text that means a missing value with na_values=."
    if len(texts) == len(levels):
        return (
            "For a marker with two categories, use family='binomial' and a response such as "
            f"I({quoted(column)} == {texts[-1]!r}). For one with more, use family='ordinal'. Any other column "
            "needs a number in place of each text."
        )
    advice = (
        "Correct any that stand for a number. Read those that mean a missing value with na_values=, or convert the "
        f"column: df[{column!r}] = pd.to_numeric(df[{column!r}].astype(object), errors='coerce')."
    )
    if not all(isinstance(level, str) for level in levels):
        advice += " For the numbers behind the labels of read_spss or read_stata, pass convert_categoricals=False."
    return advice


def _text_error(column: str, labels: Labels, rows: RowLabels, advice: str = "") -> DataError:
    """Returns the error for text where numbers belong, which says whether it holds dates, numbers or other text."""
    present = labels.present()
    if all(_DATE_LIKE.fullmatch(str(level)) for level in present):
        return DataError(
            f"{column!r} holds dates as text ({name_some(present)}). Turn it into a number first, as in "
            f"(pd.to_datetime(df[{column!r}], format=...) - start_date).dt.days / 365.25, with the dates' own format, "
            "such as '%d/%m/%Y'."
        )
    non_numbers = [level for level in present if not _is_number(str(level))]
    if not non_numbers:
        return DataError(
            f"{column!r} holds numbers as text or categories ({name_some(present)}). Use pd.to_numeric.{advice}"
        )
    rows_with_text = rows[labels.positions(non_numbers) >= 0]
    return DataError(
        f"{column!r} should hold numbers, but has text in {rows_with_text}: {name_some(non_numbers, 8)}. "
        f"{_advice_on_text(column, non_numbers, present)}{advice}"
    )


def column_is_numeric(column: str, values: np.ndarray | Labels, rows: RowLabels) -> None:
    """Refuses a column that holds text or categories."""
    if isinstance(values, Labels):
        raise _text_error(column, values, rows)


def text_is_not_numbers(column: str, labels: Labels, rows: RowLabels) -> None:
    """Refuses text that is all dates or nearly all numbers. Such a column was misread, and must not become a factor."""
    texts = [str(level) for level in labels.levels]
    counts = labels.counts()
    is_number_like = np.array([_NUMBER_LIKE.fullmatch(text) is not None for text in texts], dtype=bool)
    means_missing = np.array([text.strip().casefold() in _NO_VALUE for text in texts], dtype=bool)
    are_mostly_numbers = counts[is_number_like].sum() > 0.8 * counts[~means_missing].sum()

    present = [str(level) for level in labels.present()]
    are_codes = len(present) <= _MAX_CODES and all(text.isdigit() or _RANGE_LIKE.fullmatch(text) for text in present)
    are_dates = all(_DATE_LIKE.fullmatch(text) for text in present)
    if are_dates or (are_mostly_numbers and not are_codes):
        raise _text_error(column, labels, rows, f" If it is a category, write factor({quoted(column)}).")


def _appearance(text: str) -> str:
    """Returns text without what a reader overlooks: case, extra spaces, invisible characters and final punctuation."""
    normalised = unicodedata.normalize("NFKC", text)
    visible = "".join(character for character in normalised if unicodedata.category(character) != "Cf")
    single_spaced = " ".join(visible.split())
    return single_spaced.rstrip(".,;").casefold()


def levels_are_distinct(part: str, column: str, labels: Labels) -> None:
    """Warns of a column's levels that look alike, such as "male" and "Male "."""
    spellings = defaultdict(list)
    for level in labels.present():
        spellings[_appearance(str(level))].append(level)
    alike = [name_some(levels) for levels in spellings.values() if len(levels) > 1]
    if alike:
        warn(
            f"In {part!r}, levels of {column!r} differ only in case or outer spaces, or look alike, and are treated "
            f"as different: {'; '.join(alike[:10])}. Merge them if they are the same.",
            DataWarning,
        )


def missing_covariates(part: str, columns: Sequence[str], rows: RowLabels, policy: str, note: str = "") -> None:
    """Reports rows with missing values: by an error if the ``policy`` is "raise", and otherwise by a warning."""
    message = f"{name_some(columns, 10)} missing in {rows}"
    if policy == "raise":
        raise DataError(f"{message}. Fill the values in, or pass missing='drop' to leave those rows out.{note}")
    warn(f"In {part!r}, {message}. Those rows are left out of {part!r}.{note}", DataWarning)


def some_rows_remain(n_rows: int, empty_columns: Sequence[str] = ()) -> None:
    """Refuses a part without a usable row. ``empty_columns`` are those of its columns that have no value at all."""
    if n_rows == 0:
        cause = f" Every value of {name_some(empty_columns)} is missing." if empty_columns else ""
        raise DataError(f"no row has all the values that the formula needs.{cause}")


def values_are_finite(names: Sequence[str], matrix: np.ndarray, rows: RowLabels, when: str = "") -> None:
    """Refuses an infinite or undefined value in a (columns, rows) matrix, and names the first column with one.

    ``when`` is a phrase that says at what times the columns were evaluated.
    """
    if np.isfinite(matrix).all():
        return
    is_faulty = ~np.isfinite(matrix)
    first_column = int(np.argmax(is_faulty.any(axis=1)))
    raise DataError(
        f"{names[first_column]} is infinite or undefined{when} in {rows[is_faulty[first_column]]}, as the log of zero "
        "or of a negative number is. These are not missing values: correct them, or change the term. Only a code for "
        "a missing value, such as -99, should become NaN. Where a marker's zero means too low to measure, give "
        "Marker(..., detection_limit=) the limit."
    )


def columns_are_independent(names: Sequence[str], dependent: Sequence[int], weights: np.ndarray, what: str) -> None:
    """Refuses the design columns at the positions ``dependent``, and says on which others each depends.

    ``weights`` is (columns, columns). Its column j holds design column j as a combination of the others, all scaled to
    unit length. ``what`` says what the columns are.
    """
    reasons = []
    for column in dependent[:5]:
        others = [names[other] for other in np.flatnonzero(np.abs(weights[:, column]) > 1e-6).tolist()]
        if not others:
            reason = "is zero throughout"
        elif others == ["Intercept"]:
            reason = "is constant"
        else:
            reason = f"is collinear with {', '.join(others[:8])}"
        reasons.append(f"{names[column]} {reason}")
    if reasons:
        advice = "Remove the redundant terms."
        if any(_SPLINE_COLUMN.search(names[column]) for column in dependent):
            advice += " If a spline has more columns than its variable has distinct values, lower its df instead."
        raise DataError(f"among the {what}, {'; '.join(reasons)}. {advice}")


def response_varies(name: str, residual_sd: float, size: float) -> None:
    """Refuses a response whose residual standard deviation is mere rounding, for values of this ``size``."""
    if not residual_sd > 1e-12 * size:
        raise DataError(f"{name} is constant, or the fixed effects give it exactly, so there is no variance to model.")
