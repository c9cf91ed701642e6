"""Checks of a marker's response."""

from typing import Any

import numpy as np
import pandas as pd

from ... import limits
from ...errors import DataError, DataWarning, count_of, name_some, warn
from ...formula.labels import Labels, as_labels
from .context import RowLabels


def response_in_range(
    label: str, family: str, support: str, values: np.ndarray, allowed: np.ndarray, rows: RowLabels
) -> None:
    if not allowed.all():
        raise DataError(
            f"{label} is {name_some(pd.unique(values[~allowed]))} in {rows[~allowed]}, but a response of the {family} "
            f"family must be {support}."
        )


def success_is_named(label: str, labels: Labels) -> None:
    present = labels.present()
    raise DataError(
        f"{label} holds the categories {name_some(present)}. Say which is the success, as in I({label} == {present[-1]!r})."
    )


def categories_are_ordered(label: str, values: Any, column: Any) -> None:
    """``column`` is what the response makes a factor of without saying its levels, if anything."""
    present = as_labels(values).present()
    if any(isinstance(own, Labels) and not own.declared for own in (values, column)):
        raise DataError(
            f"{label} holds text ({name_some(present)}), which has no order. Give it one with pd.Categorical(..., "
            f"categories=[...]), or write factor(..., levels=c(...))."
        )
    if not 2 <= len(present) <= limits.MAX_CATEGORIES:
        raise DataError(
            f"{label} takes {count_of(len(present), 'value')}; an ordinal response takes 2 to {limits.MAX_CATEGORIES}."
        )


def response_is_monotone(label: str, rows: RowLabels) -> None:
    if len(rows.subject):
        raise DataError(
            f"{label} neither rises nor falls at the detection limit in {rows}, so it hides what is censored."
        )


def some_values_are_detected(part: str, n_values: int, n_censored: int) -> None:
    if n_censored == n_values:
        raise DataError("every value is at or below the detection limit, which is in the units of the table's column.")
    if n_censored == 0:
        warn(
            f"In {part!r}, no value is at or below the detection limit. It is in the units of the table's column, "
            "before any transformation.",
            DataWarning,
        )
