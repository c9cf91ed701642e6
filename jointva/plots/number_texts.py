"""Writes estimates and their limits for a figure."""

import numpy as np

_USUAL_DECIMALS = 2
_MOST_SHARED_DECIMALS = 4  # a row that needs more is written to significant digits, so as not to lengthen the others
_LARGEST_FIXED = 1e6  # larger numbers are written with powers of ten


def _significant_text(value: float, digits: int) -> str:
    """Writes a number to so many significant digits, keeping trailing zeros. Below 10^7 it needs no exponent."""
    if 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".removesuffix(".")


def significant_texts(values: np.ndarray) -> list[str]:
    """Writes numbers to three digits, or to as many as tell them apart."""
    for digits in range(3, 10):
        texts = [_significant_text(value, digits) for value in values]
        if len(set(texts)) == len(np.unique(values)):
            break
    return texts


def _fixed_text(value: float, decimals: int, is_ratio: bool) -> str:
    """Writes a number with so many decimals. A ratio is never zero, so one that rounds to it is written as "<0.01"."""
    if abs(value) >= _LARGEST_FIXED:
        return f"{value:.1e}"
    if is_ratio and round(value, decimals) == 0:
        return f"<{10.0**-decimals:.{decimals}f}"
    return f"{round(value, decimals) + 0.0:.{decimals}f}"  # Adding zero drops the sign of -0.0.


def _decimals_needed(values: np.ndarray) -> int | None:
    """Returns the fewest decimals that tell an estimate and its limits apart, or None if that takes too many."""
    for decimals in range(_USUAL_DECIMALS, _MOST_SHARED_DECIMALS + 1):
        rounded = {round(value, decimals) for value in values.tolist()}
        if len(rounded) == len(np.unique(values)) and (rounded != {0} or not values.any()):
            return decimals
    return None


def interval_texts(values: np.ndarray, is_fixed: list[bool], are_ratios: bool, decimals: int | None) -> list[str]:
    """Writes rows of an estimate and its two limits, all with the same number of decimals.

    By default that is two, or as many as tell each estimate from its limits.
    """
    rows = [row[:1] if fixed or np.isnan(row[1:]).all() else row for row, fixed in zip(values, is_fixed, strict=True)]
    needs = [_decimals_needed(row) if decimals is None else decimals for row in rows]
    shared = max((need for need in needs if need is not None), default=_USUAL_DECIMALS)

    texts = []
    for row, fixed, need in zip(rows, is_fixed, needs, strict=True):
        if need is None:
            estimate, *limits = significant_texts(row)
        else:
            estimate, *limits = (_fixed_text(value, shared, are_ratios) for value in row.tolist())
        in_brackets = " to ".join(limits) or ("fixed" if fixed else "no interval")
        texts.append(f"{estimate} ({in_brackets})".replace("-", "\N{MINUS SIGN}"))
    return texts
