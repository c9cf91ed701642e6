"""Draws many studies from the arguments of `jointva.simulate`, with the formulas bound only once.

The model is either given by formulas and parameter values, or is that of a fit.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import checks
from ..data.by_subject import SubjectValues, subject_weights
from ..data.checks import RowLabels
from ..data.definitions import PartDefinition
from ..data.source import ModelOptions
from ..data.states import columns_of_entry
from ..data.subjects import SubjectIndex
from ..data.tables import Table
from ..data.unit_options import unit_column
from ..design.data_summary import DataSummary
from ..design.info import ModelSpec
from ..errors import DataError, FormulaError, name_some
from ..fitted.model import FittedModel
from ..formula.labels import Labels
from ..parameters.model_parameters import ModelParameters
from .changed_design import warn_of_extrapolation
from .fitted_plan import fitted_parts, warn_if_events_did_not_compete
from .from_formulas import DesignArguments, bind_to_subjects, lay_out_design, name_parts, schedule_subjects
from .parameters import GivenParameters, change_parameters, read_parameters
from .resampling import draw_resample
from .study import Recruitment
from .subjects import CovariateRows, read_covariates


def _given_rows(
    covariates: Any, n: int | None, options: ModelOptions, parts: Iterable[PartDefinition], rng: np.random.Generator
) -> CovariateRows:
    """Reads covariates= as a table of any size, as a function that draws n subjects, or as n subjects without any."""
    unit = unit_column(part.options for part in parts)
    if covariates is not None and not callable(covariates):
        return read_covariates(covariates, None, options, unit)
    if n is None:
        raise FormulaError("n= must say how many subjects a study has, unless covariates= is a table of them.")
    if covariates is None:
        return read_covariates(None, n, options, unit)
    rows = read_covariates(covariates(rng, n), None, options, unit)
    if len(rows.ids) != n:
        raise FormulaError(f"The function in covariates= must return {n:,} subjects, not {len(rows.ids):,}.")
    return rows


def _require_covariates(specs: ModelSpec, outcome_columns: Mapping[str, list[str]], rows: CovariateRows) -> None:
    """Raises unless every subject has every covariate of the model."""
    readers = [("marker", marker.reader) for marker in specs.markers] + [("event", e.reader) for e in specs.events]
    for position, (kind, reader) in enumerate(readers):
        not_given = {specs.options.time, *outcome_columns[reader.name]}
        if kind == "event":
            not_given.update(columns_of_entry(specs.readers.events, position - len(specs.markers)))
        columns = [column for column in reader.covariates.columns if column not in not_given]
        absent = [column for column in columns if column not in rows.table.columns]
        with checks.in_part(kind, reader.name):
            if absent:
                raise DataError(f"covariates= lacks {name_some(absent)}.")
            for column in columns:
                is_missing = rows.table.missing([column])
                if column in reader.covariates.required and is_missing.any():
                    who = RowLabels(rows.ids, rows.subject[is_missing]).who
                    raise DataError(f"in covariates=, {column!r} is missing for {who}.")


def _with_levels_in_order(rows: CovariateRows, specs: ModelSpec) -> CovariateRows:
    """Orders the levels of each text column as the model does, so that every analysis has its reference levels."""
    column_sets = [columns for marker in specs.markers for columns in (marker.fixed, marker.random)]
    column_sets += [marker.sigma for marker in specs.markers if marker.sigma is not None]
    column_sets += [columns for event in specs.events for columns in (event.fixed, event.multipliers)]
    ordered = {}
    for factor in (factor for columns in column_sets for factor in columns.factors):
        column = factor.expression.column
        if factor.coding is None or column not in rows.table.columns:
            continue
        values = rows.table[column]
        levels = factor.coding.levels
        if isinstance(values, Labels) and values.levels != levels and set(values.present()) <= set(levels):
            ordered[column] = pd.Categorical.from_codes(values.positions(levels), pd.Index(levels))
    if not ordered:
        return rows
    return replace(rows, table=Table(rows.table.take(rows.table.all_rows).assign(**ordered)))


@dataclass(frozen=True, eq=False)
class FormulaPlan:
    """Draws studies of new subjects. For each, the covariates, the follow-up and the visits are drawn anew."""

    parameters: ModelParameters
    parts: dict[str, PartDefinition]
    outcome_columns: dict[str, list[str]]  # by part, those left of the tilde that are to be filled
    options: ModelOptions  # those of the model, with an id column even if it has none
    arguments: DesignArguments
    table_rows: CovariateRows | None  # of covariates=, if that is a table
    fitted_summary: DataSummary | None = None  # of the data, if the model is that of a fit

    default_size = None  # the size of the table in covariates=

    @classmethod
    def of_formulas(
        cls,
        definitions: list[PartDefinition],
        options: ModelOptions,
        given: GivenParameters,
        arguments: DesignArguments,
        n: int | None,
        rng: np.random.Generator,
    ) -> "FormulaPlan":
        """Binds the formulas to the table of covariates, or else to one draw of n subjects."""
        rows = _given_rows(arguments.covariates, n, options, definitions, rng)
        parts, outcome_columns = name_parts(definitions, rows)
        table_rows = None if arguments.covariates is None or callable(arguments.covariates) else rows
        if n is not None and n > len(rows.ids):  # a few subjects' random visits could miss a level of a factor of time
            rows = rows.copied(draw_resample(rows.ids, n, rng))
        scheduled = schedule_subjects(parts, rows, arguments, options, rng)
        specs = bind_to_subjects(parts, outcome_columns, scheduled, options, given)
        return cls(read_parameters(specs, given), parts, outcome_columns, options, arguments, table_rows)

    @classmethod
    def of_fit(
        cls,
        fit: FittedModel,
        given: GivenParameters,
        arguments: DesignArguments,
        n: int | None,
        rng: np.random.Generator,
    ) -> "FormulaPlan":
        """Takes the model from a fit, with its knots and levels, and nothing of its subjects."""
        warn_if_events_did_not_compete(fit)
        options = replace(fit.specs.options, id=fit.specs.options.id or "id")
        definitions = list(fitted_parts(fit).values())
        rows = _given_rows(arguments.covariates, n, options, definitions, rng)
        parts, outcome_columns = name_parts(definitions, rows)
        table_rows = None if callable(arguments.covariates) else rows
        parameters = change_parameters(fit.parameters, fit.layout, given)
        return cls(parameters, parts, outcome_columns, options, arguments, table_rows, fit.design_info.data_summary)

    def recruit(self, n: int | None, rng: np.random.Generator) -> Recruitment:
        """Draws the design of n subjects. A table of covariates is copied to that size, or for None used as it is."""
        specs = self.parameters.specs
        rows = self.table_rows or _given_rows(self.arguments.covariates, n, self.options, self.parts.values(), rng)
        _require_covariates(specs, self.outcome_columns, rows)
        rows = _with_levels_in_order(rows, specs)
        weights = self._weights(rows)
        if n is not None and n != len(rows.ids):
            resample = draw_resample(rows.ids, n, rng)
            rows = rows.copied(resample)
            weights = None if weights is None else weights[resample.original]

        scheduled = schedule_subjects(self.parts, rows, self.arguments, self.options, rng)
        design = lay_out_design(specs, self.outcome_columns, scheduled, self.arguments.trials)
        if self.fitted_summary is not None:
            warn_of_extrapolation(design, self.fitted_summary)
        return Recruitment(design, weights, rows.resample)

    def _weights(self, rows: CovariateRows) -> np.ndarray | None:
        """Returns each subject's weight, if weights= was given."""
        if self.arguments.weights is None:
            return None
        everyone = SubjectValues(SubjectIndex(rows.ids, {rows.table: rows.subject}), np.ones(len(rows.ids), dtype=bool))
        return subject_weights(everyone, self.arguments.weights)
