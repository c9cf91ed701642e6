"""Reads the tables of all the parts into one cohort.

Every list with an entry for each part has the markers first, and then the events.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..errors import DataError, FormulaError
from ..formula.parts import advice_for_groups, grouping_factor
from ..formula.spelling import quoted
from . import checks
from .borrowing import borrow, columns_to_borrow, refuse_bare_markers, warn_of_hidden_columns
from .by_subject import SubjectValues, subject_weights
from .censored_values import refuse_written_limits
from .cohort import Cohort, FollowUp, History, Measurements
from .definitions import PartDefinition, default_name, is_event, is_marker
from .follow_up import EventReader, read_follow_up
from .histories import read_history
from .measurements import MarkerReader, read_measurements
from .observed_outcomes import ObservedOutcomes
from .planning import Readers, plan_event, plan_marker
from .plausibility import (
    check_early_measurements,
    check_event_rows_exist,
    check_hazard_covariates,
    check_late_measurements,
    check_times,
)
from .side_by_side import side_by_side, threads_for
from .source import Covariates, ModelOptions, PartTable, ReaderPlanner
from .state_clocks import with_state_clocks
from .states import resolve_event_options
from .subjects import match_subjects
from .tables import Table
from .unseen_transition import aligned_follow_up, check_formulas
from .visits import number_visits

# Given a part's position and a function of a `PartTable`, it returns the function's result on each shard of a cluster.
CollectByPart = Callable[[int, Callable[[PartTable], Any]], list[Any]]


@dataclass(frozen=True)
class CheckedData:
    """A cohort, and where its rows came from."""

    cohort: Cohort
    n_dropped: dict[str, int]  # by part, the number of rows left out for missing values
    indexes: dict[str, pd.Index]  # by part, its table's row labels
    by_subject: SubjectValues  # the tables, in which a value by subject can be looked up later
    variables: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by part, the caller's that it uses


def id_column(definitions: Sequence[PartDefinition], id_argument: str | None) -> str | None:
    """Returns the column of the subjects' ids, on which the user's ``id=`` and all the random effects must agree.

    Only a model of events alone can have none. This is the first look at a model, so it also refuses one without
    parts, with too many markers, or with a part that has no table.
    """
    if not definitions:
        raise FormulaError("A model needs markers=, events= or both.")
    n_markers = sum(is_marker(definition) for definition in definitions)
    checks.within_limit("markers", n_markers, limits.MAX_MARKERS)

    groups = [id_argument, *(definition.formula.group for definition in definitions)]
    column = grouping_factor([group for group in groups if group is not None])
    if column is None and n_markers:
        raise FormulaError(
            "Nothing says whose measurements these are. Add a random effect such as (1 | id), or pass id=."
        )

    for definition in definitions:
        if definition.data is None:
            raise DataError(
                f"The {definition.kind} {definition.name or definition.formula.text!r} has no table. Pass data=."
            )
    return column


def as_tables(user_tables: Sequence[object]) -> list[Table]:
    """Returns a `Table` for each of the user's tables. Parts that were given the same object share one."""
    by_identity: dict[int, Table] = {}
    for data in user_tables:
        if id(data) not in by_identity:
            by_identity[id(data)] = Table(data)
    return [by_identity[id(data)] for data in user_tables]


def _part_name(definition: PartDefinition, columns: Collection[str]) -> str:
    """Returns the name that the user gave a part, or else its default."""
    if definition.name is not None:
        return definition.name
    with checks.in_part(definition.kind, definition.formula.text):
        return default_name(definition, columns)


def open_sources(
    definitions: Sequence[PartDefinition], options: ModelOptions, may_be_empty: bool = False, n_threads: int = 1
) -> list[PartTable]:
    """Returns each part's table under the part's name, with the subjects matched across the tables by ``options.id``.

    A table gains the columns that its parts borrow from the others. ``may_be_empty`` allows a table without rows, as
    one shard of a cluster may have.
    """
    tables = as_tables([definition.data for definition in definitions])
    borrowed = columns_to_borrow(definitions, tables, options.time)
    names = [
        _part_name(definition, [*table.columns, *columns])
        for definition, table, columns in zip(definitions, tables, borrowed, strict=True)
    ]
    checks.part_names_are_distinct(names)

    for definition, name, table in zip(definitions, names, tables, strict=True):
        with checks.in_part(definition.kind, name):
            if not may_be_empty:
                checks.some_rows_remain(len(table))
            if options.id is not None:
                table.require_columns([options.id])

    distinct_tables = list(dict.fromkeys(tables))
    subject_index = match_subjects(distinct_tables, options.id, threads_for(distinct_tables, n_threads))
    sources = [PartTable(name, table, subject_index, options) for name, table in zip(names, tables, strict=True)]

    refuse_bare_markers(definitions, sources)
    for definition, source, columns in zip(definitions, sources, borrowed, strict=True):
        with checks.in_part(definition.kind, source.name):
            borrow(columns, source, sources)
            if is_marker(definition) and not definition.options.has_written_limits:
                refuse_written_limits(definition.formula.response, definition.options.family, source)
    return sources


def plan_readers(
    definitions: Sequence[PartDefinition], sources: Sequence[PartTable], collect_by_part: CollectByPart | None = None
) -> Readers:
    """Validates each part against its table, and returns the model's readers.

    On a cluster the ``sources`` hold only a few rows, and ``collect_by_part`` reaches all of them on the shards.
    """
    parts = list(zip(definitions, sources, strict=True))
    event_options = resolve_event_options(
        {source.name: (definition.formula, definition.options) for definition, source in parts if is_event(definition)}
    )

    warn_of_hidden_columns(definitions, sources)
    hazards = [definition.formula for definition in definitions if is_event(definition)]
    readers = Readers(sources[0].options, markers=[], events=[])
    for position, (definition, source) in enumerate(parts):
        name = source.name
        over_shards = None if collect_by_part is None else partial(collect_by_part, position)
        reads_signs = is_marker(definition) and definition.options.has_written_limits
        planner = ReaderPlanner(source, definition.scope, over_shards=over_shards, reads_signs=reads_signs)
        binder = ObservedOutcomes(planner)
        with checks.in_part(definition.kind, name):
            if is_marker(definition):
                source.table.require_columns([source.options.time])
                marker = plan_marker(name, definition.formula, definition.options, planner, binder, hazards)
                readers.markers.append(marker)
            else:
                event = plan_event(name, definition.formula, event_options[name], planner, binder, readers.markers)
                readers.events.append(event)
                planner.check_tested_columns(event.status)
    check_formulas(readers.events)
    return readers


def read_histories(
    readers: Readers, sources: Sequence[PartTable], events: Sequence[FollowUp]
) -> tuple[list[History], list[History]]:
    """Returns, by marker, the histories of the covariates of its random effects, and then those of its fixed effects.

    Markers that read the same columns of the same table share one history.
    """
    n_markers = len(readers.markers)
    markers = list(zip(readers.markers, sources[:n_markers], strict=True))
    event_tables = list(zip(sources[n_markers:], events, strict=True))
    already_read: dict[tuple[tuple[str, ...], tuple[str, ...], Table], History] = {}

    def history(covariates: Covariates, source: PartTable) -> History:
        key = (covariates.columns, covariates.required, source.table)
        if key not in already_read:
            already_read[key] = read_history(covariates, source, event_tables)
        return already_read[key]

    random_histories = [history(marker.random_covariates, source) for marker, source in markers]
    fixed_histories = [history(marker.fixed_covariates, source) for marker, source in markers]
    return random_histories, fixed_histories


def _check_plausibility(
    readers: Readers, sources: Sequence[PartTable], markers: Sequence[Measurements], events: Sequence[FollowUp]
) -> None:
    """Warns of rows that are valid, but look like a mistake with times or ids."""
    ids = sources[0].subject_index.ids
    check_early_measurements(readers, markers, ids)
    check_event_rows_exist(readers, markers, events, ids)
    check_late_measurements(readers, markers, events, ids)

    n_markers = len(markers)
    for marker, measurements, source in zip(readers.markers, markers, sources[:n_markers], strict=True):
        check_times(marker, measurements, readers.events, source)
    for event, follow_up, source in zip(readers.events, events, sources[n_markers:], strict=True):
        check_hazard_covariates(event, follow_up, source)


@contextmanager
def _explaining_frailty(reader: EventReader, source: PartTable) -> Iterator[None]:
    """Adds to an error what ``(1 | centre)`` means, where a user may have meant a frailty that subjects share."""
    try:
        yield
    except DataError as error:
        has_repeated_ids = len(source.table) > len(source.subject_index.ids)
        if reader.formula.group is None or not reader.options.is_terminal or not has_repeated_ids:
            raise
        group = quoted(reader.formula.group)
        raise DataError(
            f"{error}\nIf {group} holds groups of subjects, the cause is (1 | {group}), which takes each group for one "
            f"subject. Subjects cannot share a frailty. {advice_for_groups(group)}"
        ) from None


def _read_part(
    reader: MarkerReader | EventReader, source: PartTable, marker_tables: Sequence[Table]
) -> tuple[Any, int]:
    """Returns a part's measurements or follow-up, and the number of rows that were left out for missing values."""
    if isinstance(reader, MarkerReader):
        with checks.in_part("marker", reader.name):
            return read_measurements(reader, source)
    with checks.in_part("event", reader.name), _explaining_frailty(reader, source):
        return read_follow_up(reader, source, is_long=source.table in marker_tables)


def read_cohort(readers: Readers, sources: Sequence[PartTable], weights: object, n_threads: int = 1) -> CheckedData:
    """Reads and checks the rows of every part. The cohort has the subjects who keep a row in at least one part.

    ``weights`` is the user's ``weights=``, or None.
    """
    n_markers = len(readers.markers)
    marker_tables = [source.table for source in sources[:n_markers]]
    n_threads = threads_for([source.table for source in sources], n_threads)

    part_readers: list[MarkerReader | EventReader] = [*readers.markers, *readers.events]
    parts = zip(part_readers, sources, strict=True)
    by_part = side_by_side([partial(_read_part, reader, source, marker_tables) for reader, source in parts], n_threads)
    markers = [rows for rows, _ in by_part[:n_markers]]
    events = aligned_follow_up(readers.events, [rows for rows, _ in by_part[n_markers:]], sources[n_markers:])
    events = with_state_clocks(readers.events, sources[n_markers:], events)
    n_dropped = {reader.name: n_rows for reader, (_, n_rows) in zip(part_readers, by_part, strict=True)}

    steps: list[Callable[[], Any]] = [
        partial(number_visits, markers, marker_tables),
        partial(_check_plausibility, readers, sources, markers, events),
        partial(read_histories, readers, sources, events),
    ]
    with_visits, _, (random_histories, fixed_histories) = side_by_side(steps, n_threads)

    subject_index = sources[0].subject_index
    ids = subject_index.ids
    cohort = Cohort(ids, np.ones(len(ids)), with_visits, events, random_histories, fixed_histories)

    takes_part = np.zeros(len(ids), dtype=bool)
    for rows in (*markers, *events):
        takes_part[rows.subject] = True
    if not takes_part.all():
        cohort = cohort.of_subjects(takes_part)

    by_subject = SubjectValues(subject_index, takes_part)
    if weights is not None:
        cohort = replace(cohort, weights=subject_weights(by_subject, weights))
    indexes = {source.name: source.table.index for source in sources}
    return CheckedData(cohort, n_dropped, indexes, by_subject)
