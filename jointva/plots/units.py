"""Prepares the plots of a model with units."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..aliases import BySubject, Names
from ..data.by_subject import SubjectValues, values_to_show
from ..data.subjects import SubjectIndex
from ..data.tables import Table
from ..design.info import ModelSpec
from ..errors import FormulaError, name_some
from ..fitted.model import FittedModel
from ..formula.labels import as_labels
from ..prediction.subjects import PredictionSubjects
from ..prediction.tables import fitted_subjects
from ..prediction.units import UnitFit, UnitSubjects, can_predict_units, events_of_units, unit_of
from .canvas import positions_of


def _unit_of_rows(table: Table, column: str, subjects: PredictionSubjects, units: UnitSubjects) -> np.ndarray:
    """Returns the position among the ``units`` of each row of a table, or -1 for a row that is for none."""
    subject_index, takes_part = subjects.tables
    position = np.append(np.where(takes_part, np.cumsum(takes_part) - 1, -1), -1)
    labels = as_labels(table.frame([column], table.all_rows)[column]).objects()
    of_rows = pd.MultiIndex.from_arrays([position[subject_index.of_rows[table]], labels])
    return pd.MultiIndex.from_arrays([units.subject, units.labels]).get_indexer(of_rows)


def _with_groups(
    column: str, subjects: PredictionSubjects, units: UnitSubjects, by: BySubject
) -> tuple[UnitSubjects, BySubject]:
    """Lets by= be looked up for each unit: in the units' rows if they have it, and otherwise in its subject's."""
    ids = units.units.ids
    tables = subjects.tables.subject_index.of_rows
    if isinstance(by, str) and not tables:  # the columns are on a cluster, which the plot reports
        return units, by

    with_both = [table for table in tables if isinstance(by, str) and {by, column} <= table.columns.keys()]
    of_rows = {table: _unit_of_rows(table, column, subjects, units) for table in with_both}
    if not of_rows:
        labels = values_to_show(subjects.tables, "by", by)
        values = pd.Categorical.from_codes(labels.codes[units.subject], pd.Index(labels.levels, dtype=object))
        if not isinstance(by, str):
            return units, pd.Series(values, ids)
        of_rows = {Table({by: values}): np.arange(len(ids))}
    by_unit = SubjectValues(SubjectIndex(ids, of_rows), np.ones(len(ids), dtype=bool))
    return units._replace(units=replace(units.units, tables=by_unit)), by


def survival_of_units(
    fit: FittedModel, event: Names | None, by: BySubject | None
) -> tuple[FittedModel, Names | None, BySubject | None]:
    """Returns the fit, event= and by= from which to draw survival. By default the curves are of the units, if any."""
    specs = fit.specs
    column = unit_of(specs)
    if column is None:
        return fit, event, by
    of_units = events_of_units(specs)
    names = of_units
    if event is not None:
        choices = [spec.name for spec in specs.events] + (specs.states.names if specs.states.is_multi_state else [])
        names = [choices[position] for position in positions_of("event", event, choices, "events")]
    if not set(names) & set(of_units):
        return fit, event, by
    if not can_predict_units(specs):
        return fit, [name for name in names if name not in of_units] or None, by
    if not set(names) <= set(of_units):
        raise FormulaError(
            f"The curves of {name_some(of_units)} are among units, and the others among subjects, with other numbers "
            "at risk. Draw them in two calls."
        )

    subjects = fitted_subjects(fit)
    units = UnitSubjects.of(specs, subjects)
    if by is not None:
        units, by = _with_groups(column, subjects, units, by)
    return UnitFit.of(fit, units), names, by


def split_by_unit(table: pd.DataFrame, words: str) -> list[tuple[pd.DataFrame, str]]:
    """Splits a table of standardised outcomes into the units' rows and the subjects', each with words for its axis."""
    if "unit" not in table:
        return [(table, words)]
    groups = table.groupby("unit", dropna=False, sort=False)
    return [(rows, f"{words}, for each {'subject' if pd.isna(unit) else unit}") for unit, rows in groups]


def name_risks_by_unit(specs: ModelSpec, risks: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Gives each unit's rows in one subject's table of risks an event of their own, as "blind, eye=left".

    Also returns the names of all the curves that are risks, and not expected numbers.
    """
    if "unit" in risks:
        pairs = zip(risks["event"], risks["unit"], strict=True)
        risks = risks.assign(
            event=[name if unit in (None, "") else f"{name}, {unit_of(specs)}={unit}" for name, unit in pairs]
        )
    recurrent = [event.name for event in specs.events if event.reader.options.recurrent]
    return risks, [name for name in risks["event"].unique() if name not in recurrent]
