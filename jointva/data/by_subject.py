"""One value for each subject, such as a weight or a cluster, from a column or a mapping by id."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError, did_you_mean, name_some
from ..formula.labels import Labels, as_labels
from .checks import RowLabels
from .subjects import SubjectIndex


class SubjectValues(NamedTuple):
    subject_index: SubjectIndex
    takes_part: np.ndarray


def _from_column(subject_index: SubjectIndex, option: str, column: str) -> tuple[np.ndarray, np.ndarray]:
    holders = {table: subject for table, subject in subject_index.of_rows.items() if column in table.columns}
    if not holders:
        known = [label for table in subject_index.of_rows for label in table.columns]
        raise DataError(f"{option}={column!r} is not a column.{did_you_mean(column, known)}")
    subjects, values = [], []
    for table, subject in holders.items():
        own, given = table[column], ~table.missing([column]) & (subject >= 0)
        subjects.append(subject[given])
        values.append(own.objects()[given] if isinstance(own, Labels) else own[given])
    return np.concatenate(subjects), np.concatenate(values)


def values_by_subject(subjects: SubjectValues, option: str, given: Any) -> Labels:
    """In the order of the cohort's ids."""
    everyone, chosen = subjects.subject_index.ids, np.flatnonzero(subjects.takes_part)
    if isinstance(given, str):
        subject, values = _from_column(subjects.subject_index, option, given)
    elif isinstance(given, Mapping | pd.Series):
        series = pd.Series(given).dropna()
        # A column taken from a table is indexed by row, and those numbers could pass for ids.
        if isinstance(given, pd.Series) and everyone.name is not None and given.index.name != everyone.name:
            raise DataError(
                f"As a Series, {option}= must be indexed by {everyone.name!r}. For a column, pass its name."
            )
        subject = everyone.get_indexer(series.index)
        subject, values = subject[subject >= 0], series.to_numpy()[subject >= 0]
    else:
        raise DataError(f"{option}= takes a column's name, or a dict or Series by id; not {type(given).__name__}.")
    labels, codes = as_labels(values), np.full(len(everyone), -1)
    codes[subject] = labels.codes
    if (changes := codes[subject] != labels.codes).any():
        raise DataError(
            f"{option}= must be the same in all of a subject's rows, but differs for "
            f"{RowLabels(everyone, subject[changes]).who}."
        )
    if (absent := codes[chosen] < 0).any():
        raise DataError(f"{option}= is missing for {RowLabels(everyone, chosen[absent]).who}.")
    return Labels(codes[chosen], labels.levels)


def subject_weights(subjects: SubjectValues, given: Any) -> np.ndarray:
    labels = values_by_subject(subjects, "weights", given)
    if wrong := [w for w in labels.present() if not isinstance(w, int | float) or not 0 <= w < np.inf]:
        raise DataError(f"weights= must be finite numbers, none negative; found {name_some(wrong)}.")
    return labels.objects().astype(float)
