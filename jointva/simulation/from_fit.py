"""Simulates the fitted study again: the same subjects and design, with new random effects and outcomes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.definitions import PartDefinition
from ..data.follow_up import EventReader
from ..data.measurements import MarkerReader
from ..design.info import ModelSpec
from ..errors import DataWarning, JointVAError, count_of, warn
from ..fitted.model import FittedModel
from ..formula.scope import Scope
from .inspections import impute_interval_inspections, impute_left_inspections
from .observed_follow_up import reconstruct_follow_ups
from .observed_study import ObservedStudy
from .observed_visits import reconstruct_visits
from .responses import unused_name
from .study import SimulatedStudy, draw_study
from .study_design import StudyDesign


def _subject_ids(study: ObservedStudy) -> pd.Index:
    """Returns the fitted ids. If the fit had no id column, they are 0, 1, ... under a name that no table uses."""
    if study.specs.options.id is not None:
        return study.cohort.ids
    taken = {label for table in study.subjects_of_rows for label in table.columns}
    return pd.RangeIndex(len(study.cohort), name=unused_name("id", taken))


def _reconstruct_design(study: ObservedStudy, rng: np.random.Generator) -> StudyDesign:
    """Returns the design of a fitted study, as far as it can be told from the tables, with the rest imputed."""
    specs = study.specs
    design = StudyDesign(
        specs,
        _subject_ids(study),
        reconstruct_follow_ups(study),
        reconstruct_visits(study),
        state_entries=study.state_entries(),
    )
    # At most one event is left- or interval-censored.
    for event, rows in zip(specs.events, study.cohort.events, strict=True):
        if event.reader.formula.censoring == "left":
            return replace(design, inspections=impute_left_inspections(rows, rng))
        if event.is_interval_censored:
            inspections = impute_interval_inspections(rows, study.censoring, specs.options.origin, rng)
            exact_fraction = (rows.left == rows.stop)[rows.status].mean()
            return replace(design, inspections=inspections, exact_fraction=exact_fraction)
    return design


def _fitted_parts(specs: ModelSpec, variables: Mapping[str, Mapping[str, Any]]) -> dict[str, PartDefinition]:
    """Returns the parts' definitions, with the caller's variables as they were at the fit.

    Those variables may have changed since, and would change the model with them.
    """
    readers: list[MarkerReader | EventReader] = [*specs.readers.markers, *specs.readers.events]
    parts = {}
    for reader in readers:
        scope = Scope.of(variables.get(reader.name, {}))
        parts[reader.name] = PartDefinition(reader.name, reader.formula, reader.options, None, scope)
    return parts


def simulate_fitted_study(fit: FittedModel, rng: np.random.Generator) -> SimulatedStudy:
    """Draws the study of `JointResults.simulate`, at the fit's estimates."""
    advice = "To simulate other subjects, pass this fit's params and covariance matrices to jv.simulate."
    if fit.problem is None:
        raise JointVAError(f"simulate() needs the fitted tables, and the fit was saved without them. {advice}")
    if fit.checked_data is None:
        raise JointVAError(f"simulate() needs the fitted tables in memory, not on a cluster. {advice}")
    specs = fit.specs
    checked_data = fit.checked_data

    n_followed_after_terminal = fit.design_info.data_summary.n_followed_after_terminal
    if n_followed_after_terminal and not specs.states.is_multi_state:
        warn(
            f"{count_of(n_followed_after_terminal, 'subject')} went on after one terminal event to be followed for "
            "another. In the simulation the first ends all follow-up; for anything else, fit the events with "
            "transition=.",
            DataWarning,
        )

    design = _reconstruct_design(ObservedStudy(specs, checked_data, rng), rng)
    weights = checked_data.cohort.weights
    weights_by_id = pd.Series(weights, design.ids) if (weights != 1).any() else None
    return draw_study(design, fit.parameters, _fitted_parts(specs, checked_data.variables), weights_by_id, rng)
