"""Gives each part's design as sparse matrices in the user's units, for people to inspect. A fit does not use them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.cohort import FollowUp, Measurements
from ..data.reading import CheckedData
from .events import EventSpec, on_event_clock
from .info import ModelSpec
from .markers import MarkerSpec


@dataclass(frozen=True)
class PartDesign:
    """The design matrices of one marker or event, as `JointModel.design` holds them.

    A marker has a row for each measurement. An event has one for each start-stop row, evaluated at its stop time. The
    rows are in order of subject and time.

    Attributes
    ----------
    fixed : scipy.sparse.csr_array
        lme4's X, with a column for each of ``fixed_names``. An event's associations have no columns here.
    random : scipy.sparse.csr_array
        lme4's Z, with a block of the columns ``random_names`` for each of ``subjects`` in turn.
    fixed_names : list of str
        The terms of the fixed effects.
    random_names : list of str
        The terms of one subject's random effects. An event has "frailty" or none.
    index : Index
        Each row's label in the table that it came from.
    ids : Index
        Each row's subject.
    times : ndarray
        Each row's time.
    subjects : Index
        All the model's subjects, each once.

    Examples
    --------
    >>> import jointva as jv
    >>> model = jv.JointModel("albumin ~ year + sex + (year | id)", data=jv.datasets.load_pbc2(), time="year")
    >>> design = model.design["albumin"]
    >>> design.fixed_names
    ['Intercept', 'year', 'sex[T.male]']
    >>> design.fixed.shape, design.random.shape
    ((1945, 3), (1945, 624))
    """

    fixed: sparse.csr_array
    random: sparse.csr_array
    fixed_names: list[str]
    random_names: list[str]
    index: pd.Index
    ids: pd.Index
    times: np.ndarray
    subjects: pd.Index


def part_designs(specs: ModelSpec, checked_data: CheckedData) -> dict[str, PartDesign]:
    """Returns the design of each marker and then of each event, by name."""
    cohort = checked_data.cohort
    designs = {}
    for marker, measurements in zip(specs.markers, cohort.markers, strict=True):
        designs[marker.name] = _marker_design(marker, measurements, checked_data)
    for event, follow_up in zip(specs.events, cohort.events, strict=True):
        designs[event.name] = _event_design(event, follow_up, checked_data)
    return designs


def _marker_design(marker: MarkerSpec, measurements: Measurements, checked_data: CheckedData) -> PartDesign:
    """Evaluates a marker's columns at its measurements."""
    cohort = checked_data.cohort
    fixed_columns, random_columns, _ = marker.at_rows(measurements, cohort)
    return PartDesign(
        fixed=sparse.csr_array(fixed_columns.T),
        random=_in_subject_blocks(random_columns, measurements.subject, len(cohort)),
        fixed_names=list(marker.fixed.names),
        random_names=list(marker.random.names),
        index=checked_data.indexes[marker.name][measurements.table_rows],
        ids=cohort.ids[measurements.subject],
        times=measurements.t.copy(),
        subjects=cohort.ids,
    )


def _event_design(event: EventSpec, follow_up: FollowUp, checked_data: CheckedData) -> PartDesign:
    """Evaluates an event's columns at the stop times of its rows. A frailty is a random intercept."""
    cohort = checked_data.cohort
    n_rows = len(follow_up)
    fixed_columns = event.fixed.at_times(follow_up.frame, np.arange(n_rows), on_event_clock(follow_up, follow_up.stop))
    random_names = ["frailty"] if event.has_frailty else []
    random_columns = np.ones((len(random_names), n_rows))
    return PartDesign(
        fixed=sparse.csr_array(fixed_columns.T),
        random=_in_subject_blocks(random_columns, follow_up.subject, len(cohort)),
        fixed_names=list(event.fixed.names),
        random_names=random_names,
        index=checked_data.indexes[event.name][follow_up.table_rows],
        ids=cohort.ids[follow_up.subject],
        times=follow_up.stop.copy(),
        subjects=cohort.ids,
    )


def _in_subject_blocks(columns: np.ndarray, subject: np.ndarray, n_subjects: int) -> sparse.csr_array:
    """Spreads (effects, rows) into lme4's Z, (rows, subjects * effects), with each row in its subject's block."""
    n_effects, n_rows = columns.shape
    column_indices = (subject.astype(np.int64)[:, None] * n_effects + np.arange(n_effects)).ravel()
    row_starts = np.arange(n_rows + 1, dtype=np.int64) * n_effects
    return sparse.csr_array((columns.T.flatten(), column_indices, row_starts), shape=(n_rows, n_subjects * n_effects))
