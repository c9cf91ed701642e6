"""Tells whether two of a subject's times, such as the last measurement and the end of follow-up, differ in unit.

A marker may be measured only early in a long follow-up, so the ranges of the two times prove nothing. But measurements
stop when follow-up does. In one unit, the last measurement therefore comes close to the end for some subjects, and
passes it for few. In different units, that ceiling lies at a ratio far from one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .cohort import UNIT, FollowUp, Measurements
from .units import last_of_units

MOST_SUBJECTS = 1_000  # that are looked at
_LEAST_FACTOR = 3.0  # between two units; a month has over four weeks
_STRAYS = 0.02  # the share of the subjects who may pass the ceiling, as with a visit after withdrawal
_LEAST_EXPECTED = 6.0  # subjects who would pass it by chance, if it were no ceiling
_LEAST_PROPORTIONAL = 10  # distinct pairs of times that must have the same ratio
_ROUNDING = 0.05  # by which such ratios may differ, as a share
_LEAST_CORRELATION = 0.2  # of the ranks of two ends; frail subjects who miss visits give a little
_LEAST_Z = 2.5  # that correlation over its standard error

# By how many of the first unit the second has.
_UNITS = {
    365.25 / 12 / 7: ("weeks", "months"),
    7.0: ("days", "weeks"),
    12.0: ("months", "years"),
    24.0: ("hours", "days"),
    365.25 / 12: ("days", "months"),
    365.25 / 7: ("weeks", "years"),
    365.25: ("days", "years"),
}


class UnitMismatch(NamedTuple):
    """How two times seem to differ in unit."""

    later_is_larger: bool  # whether the time that should come later has the larger numbers, and so the shorter unit
    factor: float  # by which the larger numbers are too large
    units: tuple[str, str] | None  # the usual pair with that factor, the shorter first; None if the factor is rough


class SubjectTimes(NamedTuple):
    """The first and last times of a part, for the leading subjects of a cohort. They are NaN for one without rows."""

    first: np.ndarray
    last: np.ndarray


def subject_times(rows: Measurements | FollowUp, n_subjects: int) -> SubjectTimes:
    """Returns the times of the first and last measurement, or of the entry and the end of follow-up."""
    starts, stops = (rows.t, rows.t) if isinstance(rows, Measurements) else (rows.start, rows.stop)
    n_subjects = min(n_subjects, MOST_SUBJECTS)
    if not len(rows):
        return SubjectTimes(np.full(n_subjects, np.nan), np.full(n_subjects, np.nan))
    if isinstance(rows, FollowUp) and UNIT in rows.frame:
        # A subject's follow-up goes on after a unit's event, so only a unit that was censored shows when it ended.
        rows = rows[: np.searchsorted(rows.subject, n_subjects)]
        censored = rows[last_of_units(rows) & ~rows.status]
        first, last = np.full((2, n_subjects), np.nan)
        np.fmin.at(first, rows.subject, rows.start)
        np.fmax.at(last, censored.subject, censored.stop)
        return SubjectTimes(np.where(np.isnan(last), np.nan, first), last)
    bounds = np.searchsorted(rows.subject, np.arange(n_subjects + 1))
    has_rows = bounds[1:] > bounds[:-1]
    first = np.where(has_rows, starts.take(bounds[:-1], mode="clip"), np.nan)
    return SubjectTimes(first, np.where(has_rows, stops[bounds[1:] - 1], np.nan))


def _mismatch_at(ceiling: float) -> UnitMismatch:
    """Names the units that give this ceiling to the ratio. As seen in data, a ceiling is a little too low."""
    later_is_larger = ceiling < 1
    fitting = {}
    for factor in _UNITS:
        in_one_unit = ceiling * factor if later_is_larger else ceiling / factor
        if 0.6 < in_one_unit < 1.03:
            fitting[factor] = in_one_unit
    if not fitting:
        return UnitMismatch(later_is_larger, 1 / ceiling if later_is_larger else ceiling, None)
    factor = max(fitting, key=fitting.__getitem__)
    return UnitMismatch(later_is_larger, factor, _UNITS[factor])


def unit_mismatch(earlier: np.ndarray, later: np.ndarray) -> UnitMismatch | None:
    """Compares two times by subject, of which the first should not pass the second. Returns None if they may agree."""
    is_usable = (earlier > 0) & (later > 0)
    earlier = earlier[is_usable]
    later = later[is_usable]
    ratio = earlier / later
    n_strays = int(_STRAYS * len(ratio))
    is_too_low = np.count_nonzero(ratio > 1 / _LEAST_FACTOR) <= n_strays
    is_too_high = np.count_nonzero(ratio > _LEAST_FACTOR / 2) > len(ratio) / 2
    if not len(ratio) or not (is_too_low or is_too_high):
        return None

    ceiling = float(np.sort(ratio)[-1 - n_strays])
    if is_too_high and ceiling < _LEAST_FACTOR:
        return None
    # If the two times were unrelated, this many subjects would pass the ceiling.
    n_below = np.searchsorted(np.sort(earlier), ceiling * later * (1 + 1e-9))
    n_expected = np.sum(1 - n_below / len(earlier))
    return _mismatch_at(ceiling) if n_expected > _LEAST_EXPECTED + 2 * n_strays else None


def proportional_ends(first: SubjectTimes, second: SubjectTimes) -> UnitMismatch | None:
    """Compares two markers or two events, which often end together. Returns None unless one's ends are a multiple.

    Each pair of ends counts once, since parts that stop at set times give most subjects the same pair.
    """
    is_usable = (first.last > 0) & (second.last > 0)
    ratio = first.last[is_usable] / second.last[is_usable]
    if np.count_nonzero(np.maximum(ratio, 1 / ratio) > _LEAST_FACTOR) <= len(ratio) / 2:
        return None
    pairs = np.unique(first.last[is_usable] + 1j * second.last[is_usable])
    ratio = pairs.real / pairs.imag
    typical = float(np.median(ratio))
    n_typical = np.count_nonzero(np.abs(ratio / typical - 1) < _ROUNDING)
    is_multiple = n_typical >= max(len(ratio) / 2, _LEAST_PROPORTIONAL) and max(typical, 1 / typical) > _LEAST_FACTOR
    return _mismatch_at(typical) if is_multiple else None


def end_mismatch(measured: SubjectTimes, at_risk: SubjectTimes) -> UnitMismatch | None:
    """Compares the last measurements with the ends of follow-up."""
    return unit_mismatch(measured.last, at_risk.last)


def ends_rise_together(measured: SubjectTimes, at_risk: SubjectTimes) -> bool:
    """Returns whether, of the subjects who outlast all the measurements, those followed longer are measured longer.

    On one time scale, the end of their follow-up cannot have cut their measurements short.
    """
    has_both = np.isfinite(measured.last) & np.isfinite(at_risk.last)
    outlasts = has_both & (at_risk.last > measured.last[has_both].max(initial=-np.inf))
    ends = (measured.last[outlasts], at_risk.last[outlasts])
    if not outlasts.any() or min(map(np.ptp, ends)) == 0:
        return False
    ranks = [pd.Series(times).rank() for times in ends]
    correlation = np.corrcoef(ranks)[0, 1]
    return bool(correlation > max(_LEAST_CORRELATION, _LEAST_Z / np.sqrt(outlasts.sum() - 1)))


def mismatch_since_entry(measured: SubjectTimes, at_risk: SubjectTimes) -> UnitMismatch | None:
    """Does as `end_mismatch` for the time since entry, which is what differs where months were added to an age."""
    return unit_mismatch(measured.last - at_risk.first, at_risk.last - at_risk.first)
