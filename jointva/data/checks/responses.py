"""Checks a marker's response. A ``label`` is the response as the user wrote it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ... import limits
from ...errors import DataError, DataWarning, count_of, name_some, warn
from ...formula.labels import Labels, as_labels
from ...formula.spelling import quoted
from .context import RowLabels

_BEYOND_LIMIT = {"detection_limit": "at or below the detection limit", "upper_limit": "at or above the upper limit"}


def response_in_range(
    label: str, family: str, support: str, values: np.ndarray, allowed: np.ndarray, rows: RowLabels
) -> None:
    """Refuses the values that are not ``allowed`` by the family, whose ``support`` is given in words."""
    if not allowed.all():
        raise DataError(
            f"{label} is {name_some(pd.unique(values[~allowed]))} in {rows[~allowed]}, but a response of the {family} "
            f"family must be {support}."
        )


def refuse_unnamed_success(label: str, labels: Labels) -> None:
    """Raises the error for a binomial response of categories, which does not say which of them is the success."""
    present = labels.present()
    raise DataError(
        f"{label} holds the categories {name_some(present)}. Say which is the success, as in "
        f"I({label} == {present[-1]!r})."
    )


def categories_are_ordered(label: str, values: np.ndarray | Labels, inner_column: np.ndarray | Labels | None) -> None:
    """Refuses an ordinal response that is text without a declared order, or has too few or too many categories.

    ``inner_column`` is the x of a response factor(x) that does not give its levels, and otherwise None.
    """
    present = as_labels(values).present()
    if any(isinstance(column, Labels) and not column.declared for column in (values, inner_column)):
        raise DataError(
            f"{label} holds text ({name_some(present)}), which has no order. Give it one with pd.Categorical(..., "
            f"categories=[...]), or write factor(..., levels=c(...))."
        )
    if not 2 <= len(present) <= limits.MAX_CATEGORIES:
        raise DataError(
            f"{label} takes {count_of(len(present), 'value')}; an ordinal response takes 2 to {limits.MAX_CATEGORIES}."
        )


def response_is_monotone(label: str, rows: RowLabels) -> None:
    """Refuses the censored rows, if there are any, at whose limit the response neither rises nor falls."""
    if len(rows.subject):
        raise DataError(
            f"{label} neither rises nor falls at the limit in {rows}, so it hides what is censored. Write the response "
            "without rounding or clipping it."
        )


def some_values_are_detected(part: str, marker_limits: Mapping[str, object], n_values: int, n_censored: int) -> None:
    """Refuses limits that censor every value, and warns of ones that censor none. They are given by option."""
    ways = []
    for option, limit in marker_limits.items():
        ways.append("written with a sign, as in '<0.5'" if limit is True else _BEYOND_LIMIT[option])
    censored = " or ".join(dict.fromkeys(ways))
    has_units = any(limit is not True for limit in marker_limits.values())
    units = " A limit is in the units of the table's column, before any transformation." if has_units else ""
    if n_censored == n_values:
        raise DataError(f"every value is {censored}, so none is left to fit.{units}")
    if n_censored == 0:
        warn(
            f"In {part!r}, no value is {censored}, so none is censored.{units} A missing value counts as not measured, "
            "so an undetected one must hold its limit.",
            DataWarning,
        )


def limits_are_in_order(rows: RowLabels) -> None:
    """Refuses the rows, if there are any, whose lower limit is not below their upper one."""
    if len(rows.subject):
        raise DataError(f"detection_limit= must be below upper_limit=, but is not in {rows}.")


def limits_are_expected(column: str, written: Sequence[Any], rows: RowLabels, family: str, is_fitted: bool) -> None:
    """Refuses the values ``written`` with a sign, if there are any, in a marker that does not read them."""
    if not written:
        return
    if family != "gaussian":
        advice = (
            f"Only a Gaussian marker can have limits, so model it as one, as in Marker('log({quoted(column)}) ~ ...', "
            "detection_limit=True)."
        )
    elif is_fitted:
        advice = "The fitted model has no limits. To use them, fit it with Marker(..., detection_limit=True)."
    else:
        advice = "Read them as censored, with Marker(..., detection_limit=True)."
    raise DataError(
        f"{column!r} has limits written in its values in {rows}: {name_some(written)}. {advice} To drop these values, "
        "or to take them for exact, would bias the fit."
    )


def limits_are_not_results(option: str, column: str, written: Sequence[Any]) -> None:
    """Refuses the values ``written`` with a sign, if there are any, in a column that was given as the limits."""
    if written:
        raise DataError(
            f"{option}= takes a column of numbers, but {column!r} has {name_some(written)}. If it holds the results as "
            "they were reported, make it the response, with detection_limit=True. If it holds each row's limit, remove "
            "the signs."
        )


def limits_are_known(column: str, words: Sequence[Any], rows: RowLabels) -> None:
    """Refuses the ``words``, if there are any, which say that a value lay beyond a limit but not where that is."""
    if words:
        raise DataError(
            f"{column!r} has {name_some(words)} in {rows}. If that means beyond a limit of the assay, write the limit "
            "in its place, as in '<0.5' or '>100', and use Marker(..., detection_limit=True). To make such values "
            "missing would bias the fit. Only one that was not measured is missing."
        )


def values_are_readable(column: str, labels: Labels, is_readable: np.ndarray, rows: RowLabels) -> None:
    """Refuses text that is neither a number nor a number after a sign, in a marker that has limits."""
    if not is_readable.all():
        raise DataError(
            f"{column!r} has text that is neither a number nor a limit in {rows[~is_readable]}: "
            f"{name_some(labels[~is_readable].present(), 8)}. Write a value beyond a limit with that limit, as in "
            "'<0.5' or '>100', and a number with a decimal point and no unit. Make a value missing only if it was not "
            "measured."
        )


def report_flag_as_limit(part: str, option: str, flag: str, mark: Any, column: str, is_certain: bool) -> None:
    """Refuses a flag that was given as the limits of ``column``, or warns of a column that may be one."""
    advice = (
        f"{option}= takes the limit itself: a number, or a column of numbers. If {mark!r} marks the rows beyond that "
        f"limit, and their {column!r} holds the limit, set df['limit'] = df[{column!r}].where(df[{flag!r}] == "
        f"{mark!r}) and pass {option}='limit'. Where a flagged row has no value, or a stand-in such as zero or half "
        "the limit, put the limit there first."
    )
    if is_certain:
        raise DataError(f"{flag!r} is a flag, which says that a value is censored but not where. {advice}")
    warn(
        f"In {part!r}, {flag!r} looks like a flag, but its {mark} is taken for a limit of {mark}. {advice}", DataWarning
    )
