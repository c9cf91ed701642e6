"""Follow-up as episodes: intervals of time with constant covariates, each of which needs one integral of the hazard."""

from typing import NamedTuple

import numpy as np

from ..data.cohort import LAST_EVENT, FollowUp
from ..data.runs import starts_of_episodes
from ..data.units import first_of_units

# The phases of follow-up:
# from the origin to a late entry; known to be survived; the interval in which an interval-censored event lies.
N_PHASES = 3
BEFORE_ENTRY, AT_RISK, CENSORING_INTERVAL = range(N_PHASES)


class Episodes(NamedTuple):
    """Intervals of follow-up, in order of subject and phase. Every field has one entry an interval.

    The same record holds segments, which are episodes cut wherever the hazard is not smooth.
    """

    subject: np.ndarray
    row: np.ndarray  # the row of the follow-up whose covariates hold
    start: np.ndarray
    stop: np.ndarray
    phase: np.ndarray  # BEFORE_ENTRY, AT_RISK or CENSORING_INTERVAL

    def subintervals(self, episode: np.ndarray, start: np.ndarray, stop: np.ndarray) -> "Episodes":
        """Returns the intervals from ``start`` to ``stop``, each with the subject, row and phase of its ``episode``."""
        return Episodes(self.subject[episode], self.row[episode], start, stop, self.phase[episode])


def find_episodes(rows: FollowUp, origin: float, from_origin: bool) -> Episodes:
    """Joins start-stop rows that meet and have the same covariates, even across a recurrent event.

    With ``from_origin``, a subject who enters late also gets an episode before entry, with their first covariates. On
    gap time it begins no sooner than the clock does. If a subject has units, each has its own episodes and entry.
    """
    starts_episode = starts_of_episodes(rows.subject, rows.start, rows.stop, rows.frame.values())
    first = np.flatnonzero(starts_episode)
    last = np.append(first[1:], len(rows))[: len(first)] - 1
    late = np.flatnonzero(first_of_units(rows) & (rows.entry > origin) & from_origin)
    at_risk_since = np.full(len(late), origin)
    if LAST_EVENT in rows.frame:
        at_risk_since = np.clip(rows.frame[LAST_EVENT][late], origin, rows.entry[late])
    interval_censored = np.flatnonzero(rows.left < rows.stop)

    # The episodes of each phase in turn
    row = np.concatenate([late, first, interval_censored])
    start = np.concatenate([at_risk_since, rows.start[first], rows.left[interval_censored]])
    stop = np.concatenate([rows.entry[late], rows.left[last], rows.stop[interval_censored]])
    phase = np.repeat(np.arange(N_PHASES, dtype=np.int8), [len(late), len(first), len(interval_censored)])

    has_other_phases = len(row) > len(first)
    order = np.argsort(rows.subject[row] * N_PHASES + phase, kind="stable") if has_other_phases else slice(None)
    return Episodes(rows.subject[row[order]], row[order], start[order], stop[order], phase[order])
