"""One value for each subject, such as a weight or a cluster, from a column or a mapping by id."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, nearest, some
from ..formula.labels import Labels, as_labels
from .checks import Rows
from .joint import JointDesign


def _from_column(design: JointDesign, option: str, column: str) -> tuple[np.ndarray, np.ndarray]:
    sources = {part.source.table: part.source for part in design.parts}
    holders = [source for table, source in sources.items() if column in table.columns]
    if not holders:
        raise DataError(
            f"{option}={column!r} is not a column.{nearest(column, [c for table in sources for c in table.columns])}"
        )
    subjects, values = [], []
    for source in holders:
        own = source.table[column]
        known = ~source.table.missing([column]) & (source.subject >= 0)
        subjects.append(source.subject[known])
        values.append(own.objects()[known] if isinstance(own, Labels) else own[known])
    return np.concatenate(subjects), np.concatenate(values)


def values_by_subject(design: JointDesign, option: str, given: Any) -> Labels:
    """In the order of the design's ids."""
    everyone = design.parts[0].source.roster.ids
    if isinstance(given, str):
        subject, values = _from_column(design, option, given)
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
            f"{Rows(everyone, subject[changes]).who}."
        )
    if (absent := codes[design.subjects] < 0).any():
        raise DataError(f"{option}= is missing for {Rows(everyone, design.subjects[absent]).who}.")
    return Labels(codes[design.subjects], labels.levels)


def subject_weights(design: JointDesign, given: Any) -> np.ndarray:
    if given is None:
        return np.ones(len(design.ids))
    labels = values_by_subject(design, "weights", given)
    if wrong := [w for w in labels.present() if not isinstance(w, int | float) or not 0 <= w < np.inf]:
        raise DataError(f"weights= must be finite numbers, none negative; found {some(wrong)}.")
    weights = labels.objects().astype(float)
    by_roster = design.in_roster(weights)
    for part, subject in [(m, m.subject) for m in design.markers] + [
        (e, e.follow_up.subject[e.follow_up.status]) for e in design.events
    ]:
        if not by_roster[subject].any():
            raise DataError(f"weights= gives no weight to any measurement or event of {part.name!r}.")
    return weights
