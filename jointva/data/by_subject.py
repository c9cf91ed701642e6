"""Reads one value for each subject, such as a weight or a cluster, from a column or from a mapping by id."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError, did_you_mean, name_some
from ..formula.labels import Labels, as_labels
from .checks import RowLabels, two_values
from .subjects import SubjectIndex


class SubjectValues(NamedTuple):
    """The tables in which a value by subject can be looked up, and the subjects who need one."""

    subject_index: SubjectIndex  # everyone who has a row in any table
    takes_part: np.ndarray  # for each of them, whether they are in the cohort


def _from_column(subject_index: SubjectIndex, option: str, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns the subject and the value of each row that has both, from every table that has the column."""
    tables = [table for table in subject_index.of_rows if column in table.columns]
    if not tables:
        all_columns = [label for table in subject_index.of_rows for label in table.columns]
        raise DataError(f"{option}={column!r} is not a column.{did_you_mean(column, all_columns)}")

    subjects_by_table = []
    values_by_table = []
    for table in tables:
        subject = subject_index.of_rows[table]
        values = table[column]
        if isinstance(values, Labels):
            values = values.objects()
        is_usable = ~table.missing([column]) & (subject >= 0)
        subjects_by_table.append(subject[is_usable])
        values_by_table.append(values[is_usable])
    return np.concatenate(subjects_by_table), np.concatenate(values_by_table)


def _from_mapping(ids: pd.Index, option: str, by_id: Mapping[Any, Any] | pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Returns the subject and the value of each entry that has a value and one of the ``ids``."""
    series = pd.Series(by_id).dropna()
    # A column taken from a table is indexed by row, and those numbers could pass for ids.
    if isinstance(by_id, pd.Series) and ids.name is not None and by_id.index.name != ids.name:
        raise DataError(f"As a Series, {option}= must be indexed by {ids.name!r}. For a column, pass its name.")
    subject = ids.get_indexer(series.index)
    is_matched = subject >= 0
    return subject[is_matched], series.to_numpy()[is_matched]


def values_by_subject(subjects: SubjectValues, option: str, argument: object) -> Labels:
    """Returns a value for each subject of the cohort, in the order of its ids.

    ``argument`` is what the user passed as ``option``: a column's name, or a dict or Series by id.
    """
    ids = subjects.subject_index.ids
    if isinstance(argument, str):
        subject, values = _from_column(subjects.subject_index, option, argument)
    elif isinstance(argument, Mapping | pd.Series):
        subject, values = _from_mapping(ids, option, argument)
    else:
        raise DataError(f"{option}= takes a column's name, or a dict or Series by id; not {type(argument).__name__}.")

    labels = as_labels(values)
    codes = np.full(len(ids), -1)
    codes[subject] = labels.codes
    disagrees = codes[subject] != labels.codes
    if disagrees.any():
        first = int(np.argmax(disagrees))
        example = two_values(labels.levels[labels.codes[first]], labels.levels[codes[subject[first]]])
        raise DataError(
            f"{option}= must be the same in all of a subject's rows, but differs for "
            f"{RowLabels(ids, subject[disagrees]).who}. For example, {RowLabels(ids, subject[[first]]).who} has "
            f"{example}. Give each subject one value, such as the one at entry."
        )

    in_cohort = np.flatnonzero(subjects.takes_part)
    is_missing = codes[in_cohort] < 0
    if is_missing.any():
        raise DataError(
            f"{option}= is missing for {RowLabels(ids, in_cohort[is_missing]).who}. Fill it in, or remove these "
            "subjects from every table."
        )
    return Labels(codes[in_cohort], labels.levels)


def values_to_show(subjects: SubjectValues, option: str, argument: object) -> Labels:
    """Does as `values_by_subject`, but a categorical column keeps the order of its levels, as it does in a formula."""
    labels = values_by_subject(subjects, option, argument)
    if isinstance(argument, str):
        columns = [table[argument] for table in subjects.subject_index.of_rows if argument in table.columns]
        declared = [column.levels for column in columns if isinstance(column, Labels) and column.declared]
    else:
        dtype = getattr(argument, "dtype", None)
        declared = [tuple(dtype.categories)] if isinstance(dtype, pd.CategoricalDtype) else []
    if not declared or not set(labels.levels) <= set(declared[0]):
        return labels
    return Labels(labels.positions(declared[0]), declared[0])


def subject_weights(subjects: SubjectValues, weights: object) -> np.ndarray:
    """Returns the weight of each subject of the cohort, from the user's ``weights=``."""
    labels = values_by_subject(subjects, "weights", weights)
    invalid = [weight for weight in labels.present() if not isinstance(weight, int | float) or not 0 <= weight < np.inf]
    if invalid:
        raise DataError(f"weights= must be finite numbers, none negative; found {name_some(invalid)}.")
    return labels.objects().astype(float)
