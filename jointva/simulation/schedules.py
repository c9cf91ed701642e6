"""Turns the argument of visits= or inspections= into each subject's times.

``option`` is the name of the argument. It appears in messages, and only visits may come before the origin.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data import checks
from ..data.checks import RowLabels
from ..data.definitions import PartDefinition
from ..data.runs import ragged_ranges
from ..data.source import ModelOptions
from ..data.subjects import match_subjects
from ..data.tables import Table
from ..errors import DataError, FormulaError, did_you_mean, name_some, require_number
from .cumulative import MAX_EVENTS
from .study_design import Schedule, SubjectTimes
from .subjects import PlannedSubjects, is_number, read_times

# By the names of the markers that share a schedule. A model without markers may have one, for its inspections.
VisitSchedules = dict[tuple[str, ...], Schedule]


def _draw_at_rate(option: str, rate: float, subjects: PlannedSubjects, rng: np.random.Generator) -> SubjectTimes:
    """Returns each subject's time of entry, and then a Poisson process until censoring."""
    require_number(option, rate, above=0)
    length = subjects.censoring - subjects.entry
    if not np.isfinite(length).all():
        raise FormulaError(f"With a rate in {option}=, censoring= must say when follow-up ends.")
    if rate * length.sum() > MAX_EVENTS:
        raise DataError(f"The rate in {option}= gives more than {MAX_EVENTS:,} rows. Check the unit of time.")

    subject = ragged_ranges(rng.poisson(rate * length))[0]
    t = subjects.entry[subject] + length[subject] * rng.random(len(subject))
    everyone = np.arange(len(subjects.ids))
    return SubjectTimes.merged([(everyone, subjects.entry), (subject, t)])


def _from_list(option: str, argument: Any, subjects: PlannedSubjects, origin: float) -> SubjectTimes:
    """Returns, for each subject, those of the listed times that lie between their entry and their censoring."""
    times = np.asarray(argument)
    if times.ndim != 1 or not len(times) or times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise FormulaError(
            f"{option}= takes a list of finite times, a rate, a table, or the name of a recurrent event; "
            f"not {argument!r}."
        )
    if times.min() < origin and option != "visits":
        raise DataError(f"{option}= has the time {times.min():g}, which is before the origin, {origin:g}.")

    times = np.sort(times).astype(float)
    # Visits before the origin, as at screening, are for those who enter at the origin.
    first = np.where(subjects.entry > origin, np.searchsorted(times, subjects.entry), 0)
    end = np.searchsorted(times, subjects.censoring, side="right")
    subject, rank = ragged_ranges(end - first)
    return SubjectTimes(subject, times[first[subject] + rank])


def _from_table(option: str, table: Table, subjects: PlannedSubjects, options: ModelOptions) -> SubjectTimes:
    """Returns the rows of a table of ids and times, up to each subject's censoring.

    If the subjects are copies, the table has the ids of their originals.
    """
    if not {options.id, options.time} <= table.columns.keys():
        raise DataError(f"The table in {option}= needs the columns {options.id!r} and {options.time!r}.")
    subject_index = match_subjects([table], options.id)
    checks.id_is_present(options.id, subject_index.of_rows[table], table.index)

    resample = subjects.resample
    ids = subjects.ids if resample is None else resample.original_ids
    positions = ids.get_indexer(subject_index.ids)
    if (positions < 0).any():
        unknown_ids = subject_index.ids[positions < 0]
        raise DataError(f"The table in {option}= has {options.id} {name_some(unknown_ids)}, who is no subject.")
    subject = positions[subject_index.of_rows[table]]

    row_labels = RowLabels(ids, subject)
    t = read_times(table, options.time, row_labels)
    if option != "visits":  # a marker can be measured before the time at risk starts
        checks.times_follow_origin(f"In {option}=, {options.time}", t, options.origin, row_labels)
    times = SubjectTimes.merged([(subject, t)])
    if resample is not None:
        times = resample.copy_times(times)
    in_follow_up = times.t <= subjects.censoring[times.subject]
    return SubjectTimes(times.subject[in_follow_up], times.t[in_follow_up])


def _is_table(argument: Any, options: ModelOptions) -> bool:
    """Returns whether a schedule is a table. A dict is one if it has the time column; otherwise it is by marker."""
    if isinstance(argument, Mapping):
        return options.time in argument
    return hasattr(argument, "columns")


def _read_schedule(
    option: str,
    argument: Any,
    subjects: PlannedSubjects,
    options: ModelOptions,
    recurrent_events: Mapping[str, int],
    rng: np.random.Generator,
) -> Schedule:
    """Returns the times up to censoring, or the position of the recurrent event that the argument names."""
    if isinstance(argument, str):
        if argument not in recurrent_events:
            suggestion = did_you_mean(argument, recurrent_events)
            raise FormulaError(f"{option}={argument!r} names no recurrent event.{suggestion}")
        return recurrent_events[argument]
    if _is_table(argument, options):
        return _from_table(option, Table(argument), subjects, options)
    if is_number(argument):
        return _draw_at_rate(option, argument, subjects, rng)
    return _from_list(option, argument, subjects, options.origin)


def by_marker(option: str, argument: Any, names: list[str]) -> dict[str, Any]:
    """Returns an option's value for each of some markers, from one value for all or from a dict by name."""
    if not isinstance(argument, Mapping):
        return dict.fromkeys(names, argument)
    if set(argument) != set(names):
        raise FormulaError(f"As a dict, {option}= needs the keys {names}, not {list(argument)}.")
    return {name: argument[name] for name in names}


def _recurrent_events(parts: Mapping[str, PartDefinition]) -> dict[str, int]:
    """Returns each recurrent event's position among the events, by name."""
    events = {name: part for name, part in parts.items() if part.kind == "event"}
    return {name: e for e, (name, event) in enumerate(events.items()) if event.options.recurrent}


def _needs_inspections(parts: Mapping[str, PartDefinition]) -> bool:
    """Returns whether an event is left- or interval-censored."""
    return any(part.formula.censoring != "right" for part in parts.values() if part.kind == "event")


def read_visits(
    visits: Any,
    parts: Mapping[str, PartDefinition],
    subjects: PlannedSubjects,
    options: ModelOptions,
    rng: np.random.Generator,
) -> VisitSchedules:
    """Reads visits=, which is one schedule for all the markers or a dict with one for each."""
    if visits is None:
        return {}
    marker_names = [name for name, part in parts.items() if part.kind == "marker"]
    if not marker_names and not _needs_inspections(parts):
        raise FormulaError("visits= needs some markers=.")

    arguments: dict[tuple[str, ...], Any]
    if isinstance(visits, Mapping) and not _is_table(visits, options):
        arguments = {(name,): argument for name, argument in by_marker("visits", visits, marker_names).items()}
    else:
        arguments = {tuple(marker_names): visits}
    recurrent_events = _recurrent_events(parts)
    return {
        names: _read_schedule("visits", argument, subjects, options, recurrent_events, rng)
        for names, argument in arguments.items()
    }


def read_inspections(
    inspections: Any,
    visit_schedules: VisitSchedules,
    parts: Mapping[str, PartDefinition],
    subjects: PlannedSubjects,
    options: ModelOptions,
    rng: np.random.Generator,
) -> Schedule | None:
    """Reads inspections=, which defaults to the visits if they have one schedule. Returns None if none are needed."""
    if not _needs_inspections(parts):
        if inspections is not None:
            raise FormulaError("inspections= is for an event with type='interval2' or type='left'.")
        return None
    if inspections is not None:
        return _read_schedule("inspections", inspections, subjects, options, _recurrent_events(parts), rng)
    if len(visit_schedules) != 1:
        raise FormulaError("inspections= must say when the event is looked for.")
    (schedule,) = visit_schedules.values()
    return schedule
