"""A part's design as sparse matrices in the user's units, for people to inspect."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..data.reading import CheckedData
from .events import on_event_clock
from .info import ModelSpec


@dataclass(frozen=True)
class PartDesign:
    """One row for each measurement, or for each start-stop row at its stop time; ordered by subject and time.

    ``random`` is lme4's Z: a block of ``random_names`` for each of ``subjects`` in turn.
    """

    fixed: sparse.csr_array
    random: sparse.csr_array
    fixed_names: list[str]
    random_names: list[str]
    index: pd.Index  # the rows' labels in the table
    ids: pd.Index  # the rows' subjects
    times: np.ndarray
    subjects: pd.Index


def _by_subject(columns: np.ndarray, subject: np.ndarray, n_subjects: int) -> sparse.csr_array:
    width, n_rows = columns.shape
    places = (subject.astype(np.int64)[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array(
        (columns.T.flatten(), places, np.arange(n_rows + 1, dtype=np.int64) * width), shape=(n_rows, n_subjects * width)
    )


def part_designs(specs: ModelSpec, checked_data: CheckedData) -> dict[str, PartDesign]:
    cohort = checked_data.cohort

    def part(name: str, x: np.ndarray, m: np.ndarray, names: list[list[str]], rows: Any, t: np.ndarray) -> PartDesign:
        random, index = _by_subject(m, rows.subject, len(cohort)), checked_data.indexes[name][rows.table_rows]
        return PartDesign(
            sparse.csr_array(x.T),
            random,
            [*names[0]],
            [*names[1]],
            index,
            cohort.ids[rows.subject],
            t.copy(),
            cohort.ids,
        )

    parts = {}
    for marker, values in zip(specs.markers, cohort.markers, strict=True):
        x, m, _ = marker.at_rows(values, cohort)
        parts[marker.name] = part(marker.name, x, m, [marker.fixed.names, marker.random.names], values, values.t)
    for event, rows in zip(specs.events, cohort.events, strict=True):
        z, frailty = (
            event.fixed.at_times(rows.frame, np.arange(len(rows)), on_event_clock(rows, rows.stop)),
            ["frailty"] * event.has_frailty,
        )
        parts[event.name] = part(
            event.name, z, np.ones((len(frailty), len(rows))), [event.fixed.names, frailty], rows, rows.stop
        )
    return parts
