"""Values that are known only to lie beyond a limit: how they are held, written as text and censored.

A limit is a number, a column, or written into the value, as in "<0.5". All are in the units of the table's column.
"""

import re
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..formula.labels import Labels, as_labels

Limit: TypeAlias = float | str | bool  # a number, a column's name, or True for limits that are written in the values

BELOW = 1  # the side of its limit on which a censored value lies; a detected value has 0
ABOVE = -1
SIDE_OF_OPTION = {"detection_limit": BELOW, "upper_limit": ABOVE}

# Other forms of the signs, such as those of Chinese and Japanese keyboards, and the typographer's minus.
_SIGN_FORMS = str.maketrans(
    dict.fromkeys("\u2264\u2266\u2a7d\uff1c\ufe64", "<")
    | dict.fromkeys("\u2265\u2267\u2a7e\uff1e\ufe65", ">")
    | {"\uff1d": "=", "\u2212": "-"}
)
_WRITTEN_VALUE = re.compile(r"\s*=?([<>]?)\s*=?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")
_SIDE_OF_SIGN = {"<": BELOW, ">": ABOVE, "": 0}
# What laboratories write for a value beyond a limit, without the limit: <LOD, BLQ, ULOQ, ND, not detected and so on.
_BEYOND_A_LIMIT = re.compile(r"[<>]|\b([abul]?l?lo[dq]|[ab]lq|bql|bdl|n\.?d|(un|non-?|not )detect\w*|below|above)\b")
_MAX_FLAG_LEVELS = 3  # below, within and above the limits


class Readings(NamedTuple):
    """A marker's column as numbers, with a value and a side for each row."""

    values: np.ndarray  # the limit where the row is censored; NaN where it is missing or cannot be read
    sides: np.ndarray  # BELOW, ABOVE or 0


def _read_level(level: Any) -> tuple[float, float]:
    """Returns the number and the side that one value stands for. The number is NaN if there is none."""
    if not isinstance(level, str):
        return level, 0
    match = _WRITTEN_VALUE.fullmatch(level if level.isascii() else level.translate(_SIGN_FORMS))
    if match is None:
        return np.nan, 0
    sign, number = match.groups()
    return float(number), _SIDE_OF_SIGN[sign]


def read_signs(column: np.ndarray | Labels) -> Readings:
    """Reads a column in which limits may be written, as "<0.5" or ">= 100". One of numbers has none."""
    if not isinstance(column, Labels):
        return Readings(np.asarray(column, dtype=float), np.zeros(len(column)))
    by_level = np.array([*map(_read_level, column.levels), (np.nan, 0)], dtype=float)  # the code -1 picks the last
    return Readings(by_level[column.codes, 0], by_level[column.codes, 1])


def means_beyond_a_limit(level: Any) -> bool:
    """Returns whether a value is text such as "BLQ" or "<LOD"."""
    return isinstance(level, str) and _BEYOND_A_LIMIT.search(level.translate(_SIGN_FORMS).lower()) is not None


def _is_flag_in_numbers(column: np.ndarray, values: np.ndarray) -> bool:
    """Returns whether a column of numbers looks like a flag for the marker's ``values``, and not like their limits."""
    is_one = np.abs(column) == 1
    if not is_one.any() or is_one.all():
        return False
    others = column[~is_one]
    is_measured = ~np.isnan(values)
    at_one = values[is_one & is_measured]
    at_others = values[~is_one & is_measured]
    if ((others == 0) | np.isnan(others)).all():
        # With just 1 and missing values it could be a limit of 1, unless those rows' values are all on one side of it.
        return bool((others == 0).any() or (at_one < 1).all() or (at_one > 1).all())
    # Limits of 1 and 2 would not sort the rows into the low values and the high ones, as the codes 1 and 2 do.
    are_lower = at_one.max(initial=-np.inf) <= at_others.min(initial=np.inf)
    are_higher = at_one.min(initial=np.inf) >= at_others.max(initial=-np.inf)
    return bool((others == 2).all() and (are_lower or are_higher))


def mark_of_flag(column: np.ndarray | Labels, is_logical: bool, values: np.ndarray, side: int) -> Any:
    """Returns the value that marks a censored row, if a column of limits looks like a flag, and otherwise None.

    A flag holds true and false, a few words or signs, or codes such as 0 and 1. It may as well mark the detected rows.
    So the mark is taken to be that of the rows whose ``values`` lie furthest to this side, or are missing.
    """
    if isinstance(column, Labels):
        levels = column.present()
        has_digits = any(character.isdigit() for level in levels for character in str(level))
        if has_digits or len(levels) > _MAX_FLAG_LEVELS:
            return None
    elif not is_logical and not _is_flag_in_numbers(column, values):
        return None

    labels = as_labels(column)
    heights = np.where(np.isnan(values), -np.inf, side * values)
    mark = min(labels.present(), key=lambda level: np.median(heights[labels.positions([level]) == 0]), default=None)
    return bool(mark) if is_logical and mark is not None else mark


def write_signs(readings: Readings) -> np.ndarray:
    """Returns the texts that `read_signs` reads as these very numbers, with None for a missing one."""
    sign_of_side = {side: sign for sign, side in _SIDE_OF_SIGN.items()}
    rows = zip(readings.values.tolist(), readings.sides.tolist(), strict=True)
    return np.array([f"{sign_of_side[side]}{value!r}" if value == value else None for value, side in rows], object)


def censor(readings: Readings, limit: np.ndarray, side: int) -> Readings:
    """Censors the detected values that are at a limit or on this side of it. A limit of NaN censors nothing."""
    values, sides = readings
    is_beyond = values <= limit if side == BELOW else values >= limit
    is_censored = is_beyond & (sides == 0)
    return Readings(np.where(is_censored, limit, values), np.where(is_censored, side, sides))


def towards_detected(limit: np.ndarray, side: np.ndarray | int) -> np.ndarray:
    """Returns values just inside a limit. The response there shows whether its transformation rises or falls."""
    return limit + side * (1e-6 * np.abs(limit) + 1e-100)
