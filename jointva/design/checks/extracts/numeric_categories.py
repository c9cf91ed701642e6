"""Warns of a quantity that was read as a categorical column, and so gets a coefficient for each of its values."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ....data import checks
from ....data.planning import Readers
from ....data.source import PartTable
from ....formula.functions import is_missing
from ....formula.labels import Labels, level_order, plain_value
from ...shards import Shards
from .used_columns import UsedColumn, by_table, part_names, parts_of, rows_where

# The most numbers that a true factor is likely to have as levels:
_MOST_BESIDE_LABELS = 6  # if other levels are text, as in 0, 1, 2, "3 or more"
_MOST_FRACTIONS = 10  # if some are not whole, as doses may be
_MOST_AS_TEXT = 10  # if they are stored as text, which is seldom a choice
_MOST_CODES = 20  # if all are whole
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?")  # with a leading zero, it is a code
_GROUP_NAME = re.compile(
    r"cent(re|er)|site|hospital|clinic|practice|school|region|county|country|district|state|batch|plate|cluster|"
    r"group|strat|family|code|(^|[^a-z])id$|(subj|inv|pat)id$",
    re.IGNORECASE,
)


def _level_counts(columns: Sequence[UsedColumn], sources: Sequence[PartTable]) -> list[Counter[Any]]:
    """Returns the number of rows at each level of each column. It is empty unless the column has many categories."""
    counts = []
    for column in columns:
        values = column.values(sources)
        is_suspect = isinstance(values, Labels) and len(values.levels) > _MOST_BESIDE_LABELS
        if is_suspect and not values.declared:  # other text of numbers is refused when the rows are read
            is_suspect = len(values.levels) <= _MOST_CODES and all(str(level).isdigit() for level in values.levels)
        counts.append(Counter(dict(zip(values.levels, values.counts(), strict=True)) if is_suspect else {}))
    return counts


def _as_number(level: Any) -> Any:
    """Returns a level as a number, if it is the text of one."""
    is_number = isinstance(level, str) and _NUMBER.fullmatch(level.strip())
    return plain_value(float(level)) if is_number else level


def _is_quantity(name: str, counts: Counter[Any]) -> bool:
    """Returns whether a categorical column's levels look like measured values, and not like the codes of groups."""
    numbers = sorted(level for level in map(_as_number, counts) if not isinstance(level, str))
    if len(numbers) <= max(_MOST_BESIDE_LABELS, len(counts) / 2):
        return False
    if any(isinstance(number, float) for number in numbers) and len(numbers) > _MOST_FRACTIONS:
        return True
    if _GROUP_NAME.search(name):
        return False
    if len(numbers) < len(counts):
        return True
    are_numbered = numbers[0] in (0, 1) and numbers[-1] - numbers[0] == len(numbers) - 1
    sizes = list(counts.values())
    are_of_like_size = max(sizes) <= 3 * np.median(sizes)
    most_codes = _MOST_AS_TEXT if all(isinstance(level, str) for level in counts) else _MOST_CODES
    return len(numbers) > most_codes and not (are_numbered and are_of_like_size)


def _has_value(values: np.ndarray | Labels) -> np.ndarray:
    return ~is_missing(values)


def warn_of_numeric_categories(readers: Readers, sources: Shards[list[PartTable]]) -> None:
    """Warns of each such covariate that a formula uses as it stands. One in factor() is meant as categories."""
    columns = [
        UsedColumn(position, reader, name)
        for position, reader in parts_of(readers)
        for name in reader.covariates.bare
        if name != readers.options.id
    ]
    if not columns:
        return
    groups = by_table(columns, sources)
    counts_by_shard = sources.collect(partial(_level_counts, [uses[0] for uses in groups]))
    for uses, *by_shard in zip(groups, *counts_by_shard, strict=True):
        if not any(by_shard):
            continue
        counts: Counter[Any] = sum(by_shard, Counter())  # which drops the levels that never occur
        if _is_quantity(uses[0].name, counts):
            rows = rows_where(uses[0], _has_value, sources)
            levels = sorted(map(_as_number, counts), key=level_order)
            checks.categories_are_no_numbers(part_names(uses), uses[0].name, levels, rows)
