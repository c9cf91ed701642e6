"""Lays out the potential follow-up of units, from a fit's rows or from covariates=, and deals it into rounds.

A `PotentialFollowUp` of units has their column among its covariates. A unit's rows are together.
"""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from ..data.cohort import UNIT, Cohort, FollowUp
from ..data.follow_up import with_entries
from ..data.histories import join_columns
from ..data.runs import first_rows, rank_in_runs, starts_of_episodes
from ..data.tables import Table
from ..data.units import events_with_units, first_of_units, match_units
from ..formula.labels import as_labels
from .continuation import continue_follow_up
from .study_design import PotentialFollowUp, event_free_rows

_ROUNDING = 1e-9  # relative; times that differ by less are the same


def rounds_of_units(follow_ups: Sequence[PotentialFollowUp]) -> list[dict[PotentialFollowUp, FollowUp]]:
    """Deals out the units' rows so that no subject has two units in a round. A round is drawn as subjects are."""
    of_units = [follow_up for follow_up in follow_ups if follow_up.unit is not None]
    if not of_units:
        return []
    units = match_units(
        [replace(each.rows, frame={UNIT: as_labels(each.rows.frame[str(each.unit)])}) for each in of_units]
    )
    round_of_unit = rank_in_runs(first_rows(units.subject))
    return [
        {
            follow_up: with_entries(follow_up.rows[round_of_unit[unit] == number])
            for follow_up, unit in zip(of_units, units.of_rows, strict=True)
        }
        for number in range(round_of_unit.max(initial=0) + 1)
    ]


def join_rounds(rounds: Sequence[tuple[FollowUp, np.ndarray]]) -> tuple[FollowUp, np.ndarray]:
    """Joins the rounds' rows, and the causes that end them, in order of subject."""
    pieces = [rows for rows, _ in rounds]
    names = [field.name for field in fields(FollowUp) if field.name != "frame"]
    arrays = {name: np.concatenate([getattr(rows, name) for rows in pieces]) for name in names}
    frame = {column: join_columns([rows.frame[column] for rows in pieces]) for column in pieces[0].frame}
    order = np.argsort(arrays["subject"], kind="stable")
    return FollowUp(frame=frame, **arrays)[order], np.concatenate([cause for _, cause in rounds])[order]


def _is_at(time: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.isclose(time, other, rtol=_ROUNDING, atol=0)


def censor_units(
    cohort: Cohort,
    exit_time: np.ndarray,
    censoring: np.ndarray,
    has_died: np.ndarray,
    frequencies: np.ndarray,
    rng: np.random.Generator,
) -> dict[int, np.ndarray]:
    """Returns, by event with units and by row, when the row's unit would have been censored without any event.

    The arrays are by subject, and are those of `ObservedStudy`. A unit that an event stopped, be it the subject's,
    goes on for as long as its subject's other units did. If an event stopped the last of them too, the subject's own
    censoring serves, provided that most units were followed as long as their subjects. Otherwise a time is drawn.
    """
    by_event = events_with_units(cohort.events)
    if not by_event:
        return {}
    events = list(by_event.values())
    units = match_units(events)
    subject = units.subject
    stop = units.last_stops(events)
    is_cut_short = np.isfinite(units.failure_times(events)) | (has_died[subject] & _is_at(stop, exit_time[subject]))

    first = np.full(len(cohort), np.inf)
    last = np.full(len(cohort), -np.inf)
    np.minimum.at(first, subject, units.first_entries(events))
    np.maximum.at(last, subject, stop)
    ends_by_censoring = np.zeros(len(cohort), dtype=bool)
    ends_by_censoring[subject[~is_cut_short & _is_at(stop, last[subject])]] = True
    ends_by_event = np.isfinite(last) & ~ends_by_censoring

    end, _ = continue_follow_up(first, last, ends_by_event, frequencies, rng)
    has_own_end = ends_by_event & np.isfinite(exit_time)
    go_together = 2 * np.count_nonzero(_is_at(last, exit_time)[ends_by_censoring]) >= ends_by_censoring.sum()
    end = np.where(has_own_end, censoring if go_together else np.minimum(end, censoring), end)
    unit_censoring = np.where(is_cut_short, np.maximum(stop, end[subject]), stop)
    return {event: unit_censoring[unit] for event, unit in zip(by_event, units.of_rows, strict=True)}


def observed_units(
    rows: FollowUp, censoring: np.ndarray, events: list[int], table: Table, columns: list[str], unit: str
) -> PotentialFollowUp:
    """Joins the units' fitted rows into episodes, and extends each unit to its ``censoring``, which is by row."""
    columns = list(dict.fromkeys([unit, *columns]))
    frame = table.frame(columns, rows.table_rows)
    opens_episode = starts_of_episodes(rows.subject, rows.start, rows.stop, frame.values())
    stop = np.where(np.roll(first_of_units(rows), -1), censoring, rows.stop)[np.roll(opens_episode, -1)]
    first = replace(rows, frame=frame)[opens_episode]
    potential = event_free_rows(first.subject, first.frame, first.table_rows, first.start, stop)
    return PotentialFollowUp(events, table, columns, potential, observed_table=table, unit=unit)
