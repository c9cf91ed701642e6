"""Checks that a subject's units agree with the subject's own events and markers."""

from functools import partial

import numpy as np

from ...data.checks import RowLabels
from ...data.cohort import Cohort
from ...data.runs import differs_from_previous
from ...data.units import events_with_units
from ...errors import DataError, DataWarning, name_some, warn
from ..info import ModelSpec
from ..shards import Shards


def _followed_after_subject(specs: ModelSpec, cohort: Cohort) -> RowLabels:
    """Returns the units' rows that go on, beyond rounding, after an event that ended the subject's follow-up."""
    states = specs.states
    end = np.full(len(cohort), np.inf)
    for event in states.terminal:
        if states.is_absorbing(states.targets[event]):
            rows = cohort.events[event]
            np.minimum.at(end, rows.subject[rows.status], rows.stop[rows.status])
    end += 1e-9 * np.abs(end)
    late = [rows.subject[rows.stop > end[rows.subject]] for rows in events_with_units(cohort.events).values()]
    return cohort.row_labels(np.concatenate(late))


def _ambiguous_covariates(specs: ModelSpec, marker: int, cohort: Cohort) -> list[str]:
    """Returns the covariates of a linked marker's curve that have two values for one subject at one time."""
    histories = [cohort.random_histories[marker]]
    if specs.mean_association:
        histories.append(cohort.fixed_histories[marker])
    columns = []
    for history in histories:
        is_tied = ~differs_from_previous(history.subject) & ~differs_from_previous(history.since)
        columns += [name for name, values in history.frame.items() if (is_tied & differs_from_previous(values)).any()]
    return columns


def check_units(specs: ModelSpec, cohorts: Shards[Cohort]) -> None:
    """Refuses a linked marker whose curve differs between units, and warns of units that outlive their subject."""
    with_units = [event for event in specs.events if event.reader.options.unit is not None]
    if not with_units:
        return
    for marker in sorted({marker for event in specs.events for marker in event.linked_curves}):
        by_shard = cohorts.collect(partial(_ambiguous_covariates, specs, marker))
        columns = list(dict.fromkeys(column for of_shard in by_shard for column in of_shard))
        if columns:
            raise DataError(
                f"Marker {specs.markers[marker].name!r}: {name_some(columns)} has several values for one subject at "
                "one time, as a unit's covariate does. But a subject has one curve of a marker, which all their units "
                "share. Leave such covariates out of the random effects, and under association='mean' out of the "
                "marker's formula. For a curve of each unit, give each unit its own id in every table, leave out "
                "unit=, and fit with cov_type='cluster' and the subject as groups=."
            )

    if len(specs.states.terminal):
        rows = RowLabels.of_shards(cohorts.collect(partial(_followed_after_subject, specs)))
        if len(rows.subject):
            warn(
                f"In {name_some([event.name for event in with_units])}, {rows} go on after the subject's terminal "
                "event. They count as time at risk. End each unit's follow-up when its subject's ends, at the latest.",
                DataWarning,
            )
