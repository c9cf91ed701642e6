"""Follow-up as stretches of constant covariates, each of which needs one integral."""

from typing import NamedTuple

import numpy as np

from ..data.cohort import FollowUp
from ..data.runs import starts_of_runs

BEFORE_ENTRY, AT_RISK, CENSORING_INTERVAL = range(3)  # a bracket is the interval that holds a censored event


class Episodes(NamedTuple):
    """In order of subject and time."""

    subject: np.ndarray
    row: np.ndarray  # of the follow-up, for the covariates
    start: np.ndarray
    stop: np.ndarray
    phase: np.ndarray

    def part(self, owner: np.ndarray, start: np.ndarray, stop: np.ndarray) -> "Episodes":
        return Episodes(self.subject[owner], self.row[owner], start, stop, self.phase[owner])


def find_episodes(rows: FollowUp, origin: float, from_origin: bool) -> Episodes:
    """Joins rows that meet and agree. With ``from_origin``, the first row's covariates also hold before entry."""
    opens = starts_of_runs(len(rows), [rows.subject, *rows.frame.values()])
    opens[1:] |= rows.start[1:] > rows.stop[:-1]
    first, last = np.flatnonzero(opens), np.flatnonzero(np.roll(opens, -1))
    late = np.flatnonzero(starts_of_runs(len(rows), [rows.subject]) & (rows.entry > origin) & from_origin)
    bracketed = np.flatnonzero(rows.left < rows.stop)
    row = np.concatenate([late, first, bracketed])
    start = np.concatenate([np.full(len(late), origin), rows.start[first], rows.left[bracketed]])
    stop = np.concatenate([rows.entry[late], rows.left[last], rows.stop[bracketed]])
    phase = np.repeat(np.arange(3, dtype=np.int8), [len(late), len(first), len(bracketed)])
    order = np.argsort(row, kind="stable") if len(row) > len(first) else slice(None)
    return Episodes(rows.subject[row[order]], row[order], start[order], stop[order], phase[order])
