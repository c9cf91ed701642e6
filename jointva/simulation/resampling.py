"""Makes a study of any size by copying the subjects of a given one.

A copy has its original's covariates and design. Its random effects and its outcomes are its own.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..data.runs import ragged_ranges
from ..errors import FormulaError
from .study_design import PlannedVisits, PotentialFollowUp, StudyDesign, SubjectTimes


@dataclass(frozen=True, eq=False)
class Resample:
    """New subjects, each of whom is a copy of an original one."""

    original_ids: pd.Index
    original: np.ndarray  # for each new subject, the position of their original

    @property
    def ids(self) -> pd.Index:
        """The new ids: 1, 2 and so on."""
        return pd.Index(np.arange(1, len(self.original) + 1), name=self.original_ids.name)

    def copy_rows(self, subject: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gives each new subject their original's rows, and returns each copied row's new subject and old position.

        ``subject`` has the original subject of each row, and must be sorted.
        """
        first_row = np.searchsorted(subject, self.original, side="left")
        end_row = np.searchsorted(subject, self.original, side="right")
        new_subject, rank = ragged_ranges(end_row - first_row)
        return new_subject, first_row[new_subject] + rank

    def copy_times(self, times: SubjectTimes) -> SubjectTimes:
        """Gives each new subject their original's times."""
        subject, rows = self.copy_rows(times.subject)
        return SubjectTimes(subject, times.t[rows])


def draw_resample(ids: pd.Index, n: int, rng: np.random.Generator, frequencies: np.ndarray | None = None) -> Resample:
    """Draws n subjects in a random order. Each original is copied as often as expected, rounded up or down.

    So the arms of a trial keep their shares, and a larger study has every level of a covariate. The expected numbers
    are equal, or proportional to ``frequencies``. This is systematic sampling from a shuffled list.
    """
    if frequencies is None:
        frequencies = np.ones(len(ids))
    shuffled = rng.permutation(np.flatnonzero(frequencies > 0))
    cumulative = np.cumsum(frequencies[shuffled])
    points = (np.arange(n) + rng.random()) * (cumulative[-1] / n)
    chosen = shuffled[np.searchsorted(cumulative[:-1], points, side="right")]
    return Resample(ids, rng.permutation(chosen))


def _copy_follow_up(follow_up: PotentialFollowUp, resample: Resample) -> PotentialFollowUp:
    subject, rows = resample.copy_rows(follow_up.rows.subject)
    previous_event = follow_up.previous_event
    return replace(
        follow_up,
        rows=replace(follow_up.rows[rows], subject=subject),
        previous_event=None if previous_event is None else previous_event[resample.original],
    )


def _copy_visits(visits: PlannedVisits, resample: Resample) -> PlannedVisits:
    subject, rows = resample.copy_rows(visits.subject)
    return replace(visits[rows], subject=subject)


def refuse_id_as_covariate(design: StudyDesign) -> None:
    """Raises if the model needs the subjects' own ids, since they are about to get new ones."""
    column_lists = [rows.columns for rows in design.follow_ups] + [visits.columns for visits in design.visits]
    if any(design.ids.name in columns for columns in column_lists):
        raise FormulaError(
            f"A formula uses {design.ids.name!r} as a covariate, but the simulated subjects get new ids. Put that "
            "covariate in a column of its own, and fit again."
        )


def resample_design(design: StudyDesign, resample: Resample) -> StudyDesign:
    """Returns the design of the new subjects, who are followed and seen as their originals would be."""
    refuse_id_as_covariate(design)
    inspections = design.inspections
    return replace(
        design,
        ids=resample.ids,
        follow_ups=[_copy_follow_up(follow_up, resample) for follow_up in design.follow_ups],
        visits=[_copy_visits(visits, resample) for visits in design.visits],
        inspections=resample.copy_times(inspections) if isinstance(inspections, SubjectTimes) else inspections,
        state_entries={state: entry[resample.original] for state, entry in design.state_entries.items()},
    )
