"""Checks the subjects' ids."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ...errors import DataError, DataWarning, count_of, name_some, warn


def ids_are_exact(column: str, values: np.ndarray) -> None:
    """Refuses ids that are floats too large for their type to tell neighbouring whole numbers apart."""
    largest_exact = 2.0 ** (np.finfo(values.dtype).nmant + 1) - 1
    too_large = ~(np.abs(values) <= largest_exact)
    if too_large.any():
        raise DataError(
            f"The ids in {column!r} are floats too large to be exact ({name_some(values[too_large])}), so subjects may "
            "have merged. Read the column as integers or text."
        )


def _loose_id(value: str) -> str:
    """Returns an id without its outer spaces, leading zeros, final ".0" and case."""
    return re.sub(r"\.0+$", "", value.strip()).lstrip("0").casefold()


def _refuse_near_matches(column: str, ids: set[str], other_ids: set[str]) -> None:
    """Refuses an id that only one table has, if it loosely equals an id that only the other table has."""
    if ids <= other_ids or other_ids <= ids:
        return
    other_by_loose_id = {_loose_id(value): value for value in other_ids - ids}
    near_matches = sorted(value for value in ids - other_ids if _loose_id(value) in other_by_loose_id)
    if near_matches:
        counterparts = [other_by_loose_id[_loose_id(value)] for value in near_matches]
        raise DataError(
            f"{count_of(len(near_matches), 'id')} in {column!r} would match only if spaces, zeros or case were "
            f"ignored: one table has {name_some(near_matches)} where another has {name_some(counterparts)}. "
            "Give the ids in the same form."
        )


def ids_match_as_written(column: str, by_table: Sequence[Sequence[str]]) -> None:
    """Warns of ids in one table that differ only in outer spaces, and refuses ids that nearly match across tables."""
    id_sets = [set(ids) for ids in by_table]
    for position, ids in enumerate(id_sets):
        spaced = sorted(value for value in ids if value != value.strip() and value.strip() in ids)
        if spaced:
            warn(
                f"Some ids in {column!r} differ from others only in outer spaces: {name_some(spaced)}. They count as "
                f"other subjects. If they are the same, use df[{column!r}].str.strip() in every table.",
                DataWarning,
            )
        for other_ids in id_sets[position + 1 :]:
            _refuse_near_matches(column, ids, other_ids)


def id_is_present(column: Hashable, subject: np.ndarray, index: pd.Index) -> None:
    """Refuses rows without an id, whose ``subject`` is -1, and names them by the table's ``index``."""
    is_missing = subject < 0
    if is_missing.any():
        raise DataError(
            f"{column!r} is missing in {count_of(is_missing.sum(), 'row')} (index {name_some(index[is_missing])}). "
            "Fill it in or remove the rows."
        )
