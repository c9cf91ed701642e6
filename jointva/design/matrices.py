"""A part's design as sparse matrices in the user's units, for people to inspect."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from .joint import JointDesign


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
    places = (subject[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array(
        (columns.T.flatten(), places, np.arange(n_rows + 1) * width), shape=(n_rows, n_subjects * width)
    )


def part_designs(design: JointDesign) -> dict[str, PartDesign]:
    def part(
        x: np.ndarray,
        m: np.ndarray,
        names: tuple[list[str], list[str]],
        index: pd.Index,
        subject: np.ndarray,
        t: np.ndarray,
    ) -> PartDesign:
        subject = np.searchsorted(design.subjects, subject)
        random = _by_subject(m, subject, len(design.ids))
        return PartDesign(
            sparse.csr_array(x.T), random, [*names[0]], [*names[1]], index, design.ids[subject], t.copy(), design.ids
        )

    parts = {}
    for marker in design.markers:
        names, index = (marker.fixed.names, marker.random.names), marker.source.table.index[marker.table_rows]
        parts[marker.name] = part(marker.x, marker.m, names, index, marker.subject, marker.t)
    for event in design.events:
        rows, frailty = event.follow_up, ["frailty"] * event.has_frailty
        z, index = (
            event.fixed.at_times(event.frame, event.frame_row, rows.stop),
            event.source.table.index[rows.table_rows],
        )
        parts[event.name] = part(
            z, np.ones((len(frailty), len(rows))), (event.fixed.names, frailty), index, rows.subject, rows.stop
        )
    return parts
