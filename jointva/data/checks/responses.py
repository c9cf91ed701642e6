"""Checks a marker's response. A ``label`` is the response as the user wrote it."""

import numpy as np
import pandas as pd

from ... import limits
from ...errors import DataError, DataWarning, count_of, name_some, warn
from ...formula.labels import Labels, as_labels
from .context import RowLabels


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
    """Refuses the censored rows, if there are any, at whose detection limit the response neither rises nor falls."""
    if len(rows.subject):
        raise DataError(
            f"{label} neither rises nor falls at the detection limit in {rows}, so it hides what is censored."
        )


def some_values_are_detected(part: str, n_values: int, n_censored: int) -> None:
    """Refuses a detection limit that censors every value, and warns of one that censors none."""
    if n_censored == n_values:
        raise DataError("every value is at or below the detection limit, which is in the units of the table's column.")
    if n_censored == 0:
        warn(
            f"In {part!r}, no value is at or below the detection limit. It is in the units of the table's column, "
            "before any transformation.",
            DataWarning,
        )
