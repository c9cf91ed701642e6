"""Gives each simulated measurement its detection limits."""

import numpy as np

from ..data.cohort import Measurements
from ..data.detection_limits import ABOVE, BELOW, SIDE_OF_OPTION, Readings, read_signs
from ..data.measurements import MarkerReader
from .study_design import PlannedVisits


def impute_limits(observed: Readings, side: int, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Returns a limit on one side for some rows of a column in which limits were written; NaN for none.

    A row that was censored on that side shows its limit. Any other shows only that its limit lay beyond its value. It
    gets a draw from Kaplan-Meier's estimate of the limits' distribution, given that much. So if one limit was written,
    and no value was detected beyond it, all the rows get that limit.
    """
    # Negated values turn an upper limit into a lower one. A missing value tells nothing of its limit.
    values = np.where(np.isnan(observed.values), np.inf, side * observed.values)
    is_censored = observed.sides == side
    limits, n_at_limit = np.unique(values[is_censored], return_counts=True)
    n_detected_below = np.searchsorted(np.sort(values[~is_censored]), limits)
    # The probability of each limit, given that a row's is no higher
    hazards = n_at_limit / (np.cumsum(n_at_limit) + n_detected_below)

    drawn = np.where(is_censored[rows], values[rows], np.nan)
    for limit, hazard in zip(limits[::-1], hazards[::-1], strict=True):
        candidates = np.flatnonzero(np.isnan(drawn) & (values[rows] >= limit))
        drawn[candidates[rng.random(len(candidates)) < hazard]] = limit
    return side * drawn


def limits_of_measurements(
    reader: MarkerReader, rows: Measurements, visits: PlannedVisits, rng: np.random.Generator
) -> dict[int, np.ndarray]:
    """Returns the limit of each of a marker's measurements, by side. A marker without limits has no side."""
    by_side = {}
    if reader.options.has_written_limits:
        observed = read_signs(visits.table[reader.responses[0].columns[0]])
        source_rows = visits.table_rows[rows.table_rows]
        by_side = {side: impute_limits(observed, side, source_rows, rng) for side in (BELOW, ABOVE)}

    for option, limit in reader.options.limits.items():
        if limit is True:
            continue
        side = SIDE_OF_OPTION[option]
        given = rows.frame[limit] if isinstance(limit, str) else np.full(len(rows), limit)
        tighter = np.fmax if side == BELOW else np.fmin
        by_side[side] = tighter(given, by_side.get(side, np.nan))
    return by_side
