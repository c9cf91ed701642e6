"""Draws the outcomes of several small studies at once, which takes little longer than for one of them.

Subjects are independent. So the studies' designs are joined end to end, and the tables that result are cut up again.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..data.cohort import FollowUp
from ..data.definitions import PartDefinition
from ..data.tables import Table
from ..parameters.model_parameters import ModelParameters
from .cumulative import Precision
from .resampling import refuse_id_as_covariate
from .study import Recruitment, SimulatedStudy, draw_study
from .study_design import PlannedVisits, PotentialFollowUp, StudyDesign, SubjectTimes, event_free_rows


def _shifted(arrays: Iterable[np.ndarray], offsets: Iterable[int]) -> np.ndarray:
    """Joins arrays of positions, after adding an offset to each."""
    return np.concatenate([positions + offset for positions, offset in zip(arrays, offsets, strict=True)])


def _join_tables(tables: Sequence[Table]) -> tuple[Table, np.ndarray]:
    """Returns one table with the rows of all, and where each one's rows start. One that all share stays as it is."""
    if all(table is tables[0] for table in tables):
        return tables[0], np.zeros(len(tables), dtype=int)
    lengths = np.array([len(table) for table in tables])
    joined = pd.concat([table.take(table.all_rows) for table in tables], ignore_index=True)
    return Table(joined), np.cumsum(lengths) - lengths


def _join_rows(
    pieces: Sequence[FollowUp], first_subjects: np.ndarray, table: Table, first_rows: np.ndarray
) -> FollowUp:
    table_rows = _shifted((rows.table_rows for rows in pieces), first_rows)
    frame = table.frame([column for column in pieces[0].frame if column in table.columns], table_rows)
    for column in pieces[0].frame.keys() - frame.keys():  # the time of arrival in a state, which is yet to be drawn
        frame[column] = np.zeros(len(table_rows))
    subject = _shifted((rows.subject for rows in pieces), first_subjects)
    start = np.concatenate([rows.start for rows in pieces])
    stop = np.concatenate([rows.stop for rows in pieces])
    return event_free_rows(subject, frame, table_rows, start, stop)


def _join_follow_ups(pieces: Sequence[PotentialFollowUp], first_subjects: np.ndarray) -> PotentialFollowUp:
    table, first_rows = _join_tables([piece.table for piece in pieces])
    previous_events = [piece.previous_event for piece in pieces if piece.previous_event is not None]
    return replace(
        pieces[0],
        table=table,
        rows=_join_rows([piece.rows for piece in pieces], first_subjects, table, first_rows),
        previous_event=np.concatenate(previous_events) if previous_events else None,
    )


def _join_visits(pieces: Sequence[PlannedVisits], first_subjects: np.ndarray) -> PlannedVisits:
    table, first_rows = _join_tables([piece.table for piece in pieces])
    trials = pieces[0].trials
    if table is not pieces[0].table:
        trials = {k: np.concatenate([piece.trials[k] for piece in pieces]) for k in trials}
    return replace(
        pieces[0],
        table=table,
        subject=_shifted((piece.subject for piece in pieces), first_subjects),
        t=np.concatenate([piece.t for piece in pieces]),
        table_rows=_shifted((piece.table_rows for piece in pieces), first_rows),
        is_measured=np.concatenate([piece.is_measured for piece in pieces]),
        trials=trials,
    )


def _join_designs(designs: Sequence[StudyDesign], first_subjects: np.ndarray) -> StudyDesign:
    """Returns the design of all the studies' subjects, with the ids 1, 2 and so on."""
    first = designs[0]
    refuse_id_as_covariate(first)
    inspections = first.inspections
    schedules = [design.inspections for design in designs if isinstance(design.inspections, SubjectTimes)]
    if schedules:
        subject = _shifted((times.subject for times in schedules), first_subjects)
        inspections = SubjectTimes(subject, np.concatenate([times.t for times in schedules]))

    follow_ups = zip(*(design.follow_ups for design in designs), strict=True)
    visits = zip(*(design.visits for design in designs), strict=True)
    n_subjects = sum(len(design.ids) for design in designs)
    return replace(
        first,
        ids=pd.Index(np.arange(1, n_subjects + 1), name=first.ids.name),
        follow_ups=[_join_follow_ups(pieces, first_subjects) for pieces in follow_ups],
        visits=[_join_visits(pieces, first_subjects) for pieces in visits],
        inspections=inspections,
        state_entries={
            state: np.concatenate([design.state_entries[state] for design in designs]) for state in first.state_entries
        },
    )


def _cut_out(joined: SimulatedStudy, first: int, end: int, weights: np.ndarray | None) -> SimulatedStudy:
    """Returns the study of the subjects at the positions from ``first`` up to ``end``. They keep their ids."""
    pieces: dict[int, pd.DataFrame] = {}  # by the whole table's identity, so that parts which shared one still do
    for table in joined.tables.values():
        if id(table) not in pieces:
            first_row, end_row = np.searchsorted(table[joined.id_column].to_numpy(), [first + 1, end + 1])
            pieces[id(table)] = table.iloc[first_row:end_row]

    random_effects = joined.random_effects.iloc[first:end]
    return replace(
        joined,
        tables={name: pieces[id(table)] for name, table in joined.tables.items()},
        random_effects=random_effects,
        weights=None if weights is None else pd.Series(weights, random_effects.index),
        event_counts={name: counts[first:end] for name, counts in joined.event_counts.items()},
    )


def draw_studies(
    recruitments: Sequence[Recruitment],
    parameters: ModelParameters,
    parts: Mapping[str, PartDefinition],
    rng: np.random.Generator,
    precision: Precision,
) -> list[SimulatedStudy]:
    """Draws a study for each of the recruitments, which must come from one plan."""
    sizes = np.array([len(recruitment.design.ids) for recruitment in recruitments])
    ends = np.cumsum(sizes)
    design = _join_designs([recruitment.design for recruitment in recruitments], ends - sizes)
    joined = draw_study(design, parameters, parts, None, rng, precision=precision)
    return [
        _cut_out(joined, end - size, end, recruitment.weights)
        for recruitment, size, end in zip(recruitments, sizes, ends, strict=True)
    ]
