"""Warns where the origin seems to put subjects at risk before their follow-up began.

A formula without a start, ``Surv(stop, event)``, has everyone at risk from the origin. Time in which no event could
have been recorded then counts as survived, which lowers the hazard.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...data import checks
from ...data.cohort import Cohort
from ...data.disagreements import as_written
from ..info import ModelSpec
from ..shards import Shards

_FIRST_EVENTS = 20  # whose spacing says how long the wait for the very first should be
_LONG_WAIT = 2.0  # as a multiple of the time that those events take
_UNSEEN_SHARE = 1 / 3  # of the time at risk, that may come before the subjects' first measurements
_LOW_RATE = 0.1  # the event rate in that time is suspect below this multiple of the overall rate


class EarlyFollowUp(NamedTuple):
    """What one shard shows of the start of an event's follow-up."""

    first_exit: float  # the earliest event or censoring
    first_events: np.ndarray  # the earliest distinct event times
    first_measured: float  # the earliest measurement after the origin
    time_at_risk: float  # counted from the origin
    time_unseen: float  # the part of it before the subjects' first measurements
    n_events: int
    n_events_unseen: int  # of subjects who were not yet measured


def _early_follow_up(event: int, origin: float, cohort: Cohort) -> EarlyFollowUp:
    """Summarises how one shard's follow-up for an event starts. Without start times, it has one row a subject."""
    rows = cohort.events[event]
    first_visit_of_subject = np.full(len(cohort), np.inf)
    first_measured = np.inf
    for measurements in cohort.markers:
        np.minimum.at(first_visit_of_subject, measurements.subject, measurements.t)
        first_measured = min(first_measured, measurements.t[measurements.t > origin].min(initial=np.inf))

    first_visit = first_visit_of_subject[rows.subject]
    time_to_first_visit = np.clip(first_visit, origin, rows.stop) - origin
    return EarlyFollowUp(
        first_exit=float(rows.stop.min(initial=np.inf)),
        first_events=np.unique(rows.stop[rows.status])[:_FIRST_EVENTS],
        first_measured=float(first_measured),
        time_at_risk=float((rows.stop - origin).sum()),
        time_unseen=float(time_to_first_visit[first_visit < rows.stop].sum()),
        n_events=int(rows.status.sum()),
        n_events_unseen=int((rows.status & (rows.stop < first_visit)).sum()),
    )


def _sign_of_immortal_time(shards: list[EarlyFollowUp], origin: float) -> str | None:
    """Returns, in words, what suggests that the follow-up began after the origin, if anything does."""
    first_exit = min(shard.first_exit for shard in shards)
    if origin < 0 <= first_exit:
        return "nobody's follow-up ends before 0"

    first_events = np.unique(np.concatenate([shard.first_events for shard in shards]))[:_FIRST_EVENTS]
    waits_long = len(first_events) == _FIRST_EVENTS and first_exit - origin > _LONG_WAIT * np.ptp(first_events)
    is_measured_meanwhile = min(shard.first_measured for shard in shards) < first_exit
    if origin != 0 and waits_long and is_measured_meanwhile:
        return f"nobody's follow-up ends before {first_exit:.6g}, and then many do"

    unseen_share = sum(shard.time_unseen for shard in shards) / sum(shard.time_at_risk for shard in shards)
    unseen_share_of_events = sum(shard.n_events_unseen for shard in shards) / sum(shard.n_events for shard in shards)
    if unseen_share > _UNSEEN_SHARE and unseen_share_of_events < _LOW_RATE * unseen_share:
        return f"{unseen_share:.0%} of that time comes before the subjects' first measurements, with hardly an event"
    return None


def check_immortal_time(specs: ModelSpec, cohorts: Shards[Cohort]) -> None:
    """Warns of each event without start times whose follow-up seems to have begun after the origin."""
    origin = specs.options.origin
    # These start when the subject may first have been ill, whatever their formulas say.
    successors = specs.unseen_transition.successors if specs.unseen_transition else []
    for e, reader in enumerate(specs.readers.events):
        if reader.start is None and e not in successors and (origin != 0 or specs.markers):
            shards = cohorts.collect(partial(_early_follow_up, e, origin))
            sign = _sign_of_immortal_time(shards, origin)
            if sign:
                outcome = f"{as_written(reader.stop)}, {as_written(reader.status)}"
                by_censoring = {"right": outcome, "interval2": f"{outcome}, type='interval2'"}
                checks.time_at_risk_is_observed(reader.name, origin, sign, by_censoring.get(reader.formula.censoring))
