"""Checks of the subjects' ids."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, DataWarning, count_of, name_some, warn


def ids_are_exact(column: str, values: np.ndarray) -> None:
    too_large = ~(np.abs(values) <= 2.0 ** (np.finfo(values.dtype).nmant + 1) - 1)
    if too_large.any():
        raise DataError(
            f"The ids in {column!r} are floats too large to be exact ({name_some(values[too_large])}), so subjects may "
            "have merged. Read the column as integers or text."
        )


def _loose_id(value: str) -> str:
    return re.sub(r"\.0+$", "", value.strip()).lstrip("0").casefold()


def ids_match_as_written(column: str, by_table: Sequence[Sequence[str]]) -> None:
    sets = [set(ids) for ids in by_table]
    for first, ids in enumerate(sets):
        if spaced := sorted(value for value in ids if value != value.strip() and value.strip() in ids):
            warn(f"Some ids in {column!r} differ from others only in outer spaces: {name_some(spaced)}.", DataWarning)
        for others in sets[first + 1 :]:
            loose = {_loose_id(value): value for value in others - ids}
            if pairs := sorted((value, loose[key]) for value in ids - others if (key := _loose_id(value)) in loose):
                raise DataError(
                    f"{count_of(len(pairs), 'id')} in {column!r} would match only if spaces, zeros or case were ignored: "
                    f"one table has {name_some([a for a, _ in pairs])} where another has {name_some([b for _, b in pairs])}. "
                    "Give the ids in the same form."
                )


def id_is_present(column: Any, subject: np.ndarray, index: pd.Index) -> None:
    if (absent := subject < 0).any():
        raise DataError(
            f"{column!r} is missing in {count_of(absent.sum(), 'row')} (index {name_some(index[absent])}). "
            "Fill it in or remove the rows."
        )
