"""Draws studies of a fit's own subjects, or of copies of them, with new random effects and outcomes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..data.by_subject import values_by_subject
from ..data.definitions import PartDefinition
from ..data.follow_up import EventReader
from ..data.measurements import MarkerReader
from ..data.reading import CheckedData
from ..data.tables import Table
from ..design.data_summary import DataSummary
from ..errors import DataWarning, FormulaError, JointVAError, count_of, warn
from ..fitted.model import FittedModel
from ..formula.scope import Scope
from ..parameters.model_parameters import ModelParameters
from .changed_design import follow_up_limits, warn_of_extrapolation, with_censoring, with_visits
from .from_formulas import DesignArguments
from .inspections import impute_interval_inspections, impute_left_inspections
from .observed_follow_up import reconstruct_follow_ups
from .observed_study import ObservedStudy
from .observed_visits import reconstruct_visits
from .parameters import GivenParameters, change_parameters
from .resampling import Resample, draw_resample, resample_design
from .responses import unused_name
from .schedules import read_inspections, read_visits
from .study import Recruitment
from .study_design import StudyDesign
from .subjects import CovariateRows, PlannedSubjects, with_follow_up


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
            inspections = impute_interval_inspections(rows, study.exit_time, study.censoring, rng)
            exact_fraction = (rows.left == rows.stop)[rows.status].mean()
            return replace(design, inspections=inspections, exact_fraction=exact_fraction)
    return design


def fitted_parts(fit: FittedModel) -> dict[str, PartDefinition]:
    """Returns the parts' definitions, with the caller's variables as they were at the fit.

    Those variables may have changed since, and would change the model with them.
    """
    variables = {} if fit.checked_data is None else fit.checked_data.variables
    readers: list[MarkerReader | EventReader] = [*fit.specs.readers.markers, *fit.specs.readers.events]
    parts = {}
    for reader in readers:
        scope = Scope.of(variables.get(reader.name, {}))
        parts[reader.name] = PartDefinition(reader.name, reader.formula, reader.options, None, scope)
    return parts


def warn_if_events_did_not_compete(fit: FittedModel) -> None:
    """Warns if the fitted subjects were followed past a terminal event, as no simulated subject is."""
    n_followed_after_terminal = fit.design_info.data_summary.n_followed_after_terminal
    if n_followed_after_terminal and not fit.specs.states.is_multi_state:
        warn(
            f"{count_of(n_followed_after_terminal, 'subject')} went on after one terminal event to be followed for "
            "another. In the simulation the first ends all follow-up; for anything else, fit the events with "
            "transition=.",
            DataWarning,
        )


@dataclass(frozen=True, eq=False)
class FittedPlan:
    """Draws studies of a fit's subjects, or of copies of them."""

    parameters: ModelParameters
    parts: dict[str, PartDefinition]
    checked_data: CheckedData
    data_summary: DataSummary
    weights_are_counts: bool  # or else they are sampling weights
    arguments: DesignArguments  # of which visits, censoring and inspections replace the fitted study's

    @classmethod
    def of(cls, fit: FittedModel, given: GivenParameters, arguments: DesignArguments) -> "FittedPlan":
        """Checks that the fit has its tables, and puts the given parameters in place of its estimates."""
        advice = "Describe the subjects with covariates=, and their follow-up with visits= and censoring=."
        if fit.problem is None:
            raise JointVAError(f"A simulation needs the fitted tables, and the fit was saved without them. {advice}")
        if fit.checked_data is None:
            raise JointVAError(f"A simulation needs the fitted tables in memory, not on a cluster. {advice}")
        if arguments.censoring is not None and arguments.visits is None and fit.specs.markers:
            raise FormulaError("With censoring=, give visits= too. The fitted visits end with the fitted follow-up.")
        warn_if_events_did_not_compete(fit)
        parameters = change_parameters(fit.parameters, fit.layout, given)
        weights_are_counts = fit.cov_type == "nonrobust"
        return cls(
            parameters, fitted_parts(fit), fit.checked_data, fit.design_info.data_summary, weights_are_counts, arguments
        )

    @property
    def default_size(self) -> int | None:
        """The number of people in the fitted study, if its subjects are not one each."""
        weights = self.checked_data.cohort.weights
        if not self.weights_are_counts or (weights == 1).all():
            return None
        return max(round(weights.sum()), 1)

    def recruit(self, n: int | None, rng: np.random.Generator) -> Recruitment:
        """Draws the design of a study of n copies, or for None of the fitted subjects themselves.

        A subject whose weight counts people is copied in proportion to it, and the copies have no weights. A sampling
        weight stays with each copy.
        """
        weights = self.checked_data.cohort.weights
        expands_weights = n is not None and self.weights_are_counts
        frequencies = weights if expands_weights else np.ones(len(weights))
        design = _reconstruct_design(ObservedStudy(self.parameters.specs, self.checked_data, frequencies, rng), rng)

        resample = None
        if n is not None:
            resample = draw_resample(design.ids, n, rng, frequencies * (weights > 0))
            design = resample_design(design, resample)
            weights = np.ones(n) if expands_weights else weights[resample.original]
        design = self._with_changes(design, resample, rng)
        return Recruitment(design, weights if (weights != 1).any() else None, resample)

    def _with_changes(self, design: StudyDesign, resample: Resample | None, rng: np.random.Generator) -> StudyDesign:
        """Puts the user's censoring=, visits= and inspections= in place of the fitted study's."""
        arguments = self.arguments
        if arguments.censoring is None and arguments.visits is None and arguments.inspections is None:
            return design

        options = replace(design.specs.options, id=str(design.ids.name))
        subjects = self._subjects(design, resample, rng)
        if arguments.censoring is not None:
            design = with_censoring(design, subjects.censoring)
        schedules = read_visits(arguments.visits, self.parts, subjects, options, rng)
        design = with_visits(design, schedules, subjects)

        # Inspections that were apart from the markers' visits stay as they were, unless the follow-up changes.
        keeps_inspections = design.specs.markers and arguments.censoring is None and arguments.inspections is None
        if not keeps_inspections:
            inspections = read_inspections(arguments.inspections, schedules, self.parts, subjects, options, rng)
            design = replace(design, inspections=inspections)
        warn_of_extrapolation(design, self.data_summary)
        return design

    def _subjects(self, design: StudyDesign, resample: Resample | None, rng: np.random.Generator) -> PlannedSubjects:
        """Returns each subject's entry and censoring. The only column of their table is one that censoring= names."""
        n_subjects = len(design.ids)
        origin = design.specs.options.origin
        censoring = self.arguments.censoring
        columns = pd.DataFrame(index=range(n_subjects))
        if isinstance(censoring, str):
            values = values_by_subject(self.checked_data.by_subject, "censoring", censoring).objects()
            columns[censoring] = values if resample is None else values[resample.original]

        rows = (design.ids, Table(columns), np.arange(n_subjects), np.full(n_subjects, origin))
        entry, fitted_censoring = follow_up_limits(design)
        if censoring is None:
            return PlannedSubjects(*rows, entry, fitted_censoring, resample=resample)
        return with_follow_up(CovariateRows(*rows, resample=resample), lambda *_: entry, censoring, origin, rng)
