"""Looks in a cohort for the slips that people make with time and ids."""

from collections.abc import Sequence

import numpy as np

from . import checks
from .cohort import Measurements
from .follow_up import EventReader
from .measurements import MarkerReader
from .source import Source

_FEWEST_VALUES = 12  # a column with fewer is a period or a visit's number, which may well be meant to step
_MOST_ROWS = 20_000  # that are looked at


def _follows_time(values: np.ndarray, t: np.ndarray) -> bool:
    """Whether it only rises or only falls with time, over all subjects together."""
    values, t = values[:_MOST_ROWS], t[:_MOST_ROWS]
    order = np.argsort(t, kind="stable")
    steps, is_later = np.diff(values[order]), np.diff(t[order]) > 0
    is_monotone = (steps >= 0).all() or (steps <= 0).all()
    return bool(is_monotone and np.count_nonzero(steps) >= _FEWEST_VALUES and not steps[~is_later].any())


def check_times(marker: MarkerReader, rows: Measurements, events: Sequence[EventReader], source: Source) -> None:
    time, same_subject = source.options.time, rows.subject[1:] == rows.subject[:-1]
    for event in events:
        if time in event.stop.columns and same_subject.any() and not np.diff(rows.t)[same_subject].any():
            checks.time_is_not_the_follow_up(time, event.name)
            return
    calls = (factor for event in events for term in event.associations for factor in term if factor.function)
    if not any(node.arguments and node.arguments[0].label == marker.name for node in calls):
        return
    in_hazard = marker.covariates if source.options.association == "mean" else marker.random_covariates
    for column in in_hazard.without(time).columns:
        values = rows.frame[column]
        if isinstance(values, np.ndarray) and values.dtype.kind == "f" and _follows_time(values, rows.t):
            checks.covariate_is_not_time(marker.name, column, time)


def check_unused_id(source: Source) -> None:
    for column in source.table.columns if source.options.id is None else ():
        if column.casefold() == "id" and source.table.series(column).dropna().duplicated().any():
            checks.rows_are_subjects(column)
