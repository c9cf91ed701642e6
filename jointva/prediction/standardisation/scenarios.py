"""The cohort at baseline, and the same cohort with one covariate set to a given level."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.cohort import LAST_EVENT, Cohort, FollowUp, Rows, SubjectRows
from ...data.runs import first_rows
from ...design.info import ModelSpec
from ...formula.labels import Labels


def rows_with_covariates(cohort: Cohort) -> list[SubjectRows]:
    """Returns all the sets of rows from which a prediction reads covariates."""
    return [*cohort.events, *cohort.fixed_histories, *cohort.random_histories]


def _first_row_only(rows: Rows) -> Rows:
    """Returns each subject's first row."""
    return rows[first_rows(rows.subject)]


def _without_outcomes(rows: FollowUp, source: int, origin: float) -> FollowUp:
    """Returns a row of no length with each subject's first covariates, for an event that leaves the state ``source``.

    A later transition keeps no rows, since having one is itself an outcome. It borrows its covariates.
    """
    if source > 0:
        return rows[:0]
    rows = _first_row_only(rows)
    is_recurrent = source < 0
    # Counting a recurrent event from infinity says that nothing is known of it before the landmark.
    t = np.full(len(rows), np.inf if is_recurrent else origin)
    frame = rows.frame | ({LAST_EVENT: np.full(len(rows), np.inf)} if LAST_EVENT in rows.frame else {})
    return replace(rows, frame=frame, entry=t, start=t, left=t, stop=t, status=np.zeros(len(rows), dtype=bool))


def at_baseline(specs: ModelSpec, cohort: Cohort) -> Cohort:
    """Returns the cohort with its first covariates alone. All that came later may be an effect of the treatment."""
    events = zip(cohort.events, specs.states.sources, strict=True)
    return replace(
        cohort,
        markers=[rows[:0] for rows in cohort.markers],
        events=[_without_outcomes(rows, source, specs.options.origin) for rows, source in events],
        fixed_histories=[_first_row_only(rows) for rows in cohort.fixed_histories],
        random_histories=[_first_row_only(rows) for rows in cohort.random_histories],
    )


def covariate_patterns(cohort: Cohort) -> np.ndarray:
    """Numbers the subjects of a cohort at baseline, so that those with the same covariates have the same number."""
    pattern = np.zeros(len(cohort), dtype=np.int64)
    for rows in rows_with_covariates(cohort):
        for values in rows.frame.values():
            codes = np.zeros(len(cohort), dtype=np.int64)  # zero for a subject without a row
            codes[rows.subject] = 2 + (values.codes if isinstance(values, Labels) else pd.factorize(values)[0])
            pattern, _ = pd.factorize(pattern * (codes.max() + 1) + codes)
    return pattern


def _with_level(rows: Rows, variable: str, level: Any) -> Rows:
    """Sets a covariate in all the rows, if they have it."""
    if variable not in rows.frame:
        return rows
    values = rows.frame[variable]
    if isinstance(values, Labels):
        levels = values.levels if level in values.levels else (*values.levels, level)
        values = replace(values, codes=np.full(len(rows), levels.index(level)), levels=levels)
    else:
        values = np.full(len(rows), level, dtype=bool if values.dtype == bool else float)
    return replace(rows, frame=rows.frame | {variable: values})


@dataclass(frozen=True)
class Scenario:
    """The level that one covariate takes for everybody. For mediation, the markers may follow another."""

    variable: str
    in_hazards: Any
    in_markers: tuple[Any, ...]  # by marker

    @classmethod
    def everywhere(cls, specs: ModelSpec, variable: str, level: Any) -> "Scenario":
        """Returns the scenario in which all the formulas see the same level."""
        return cls(variable, level, (level,) * len(specs.markers))

    def applied_to(self, cohort: Cohort) -> Cohort:
        """Returns the cohort with the covariate set."""
        fixed = zip(cohort.fixed_histories, self.in_markers, strict=True)
        random = zip(cohort.random_histories, self.in_markers, strict=True)
        return replace(
            cohort,
            events=[_with_level(rows, self.variable, self.in_hazards) for rows in cohort.events],
            fixed_histories=[_with_level(rows, self.variable, level) for rows, level in fixed],
            random_histories=[_with_level(rows, self.variable, level) for rows, level in random],
        )
