"""Predicts for each of the subjects' units, and for the subjects' own events beside them.

The rest of prediction knows only subjects and terminal events. It serves for units through `as_terminal`, the model in
which the units' events are terminal ones, and `UnitSubjects`, in which each unit is a subject.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.by_subject import SubjectValues
from ..data.cohort import Cohort
from ..data.subjects import SubjectIndex
from ..data.unit_options import unit_column
from ..data.units import events_with_units, match_units
from ..design.info import DesignInfo, ModelSpec
from ..design.shards import Shards
from ..errors import DataError, DataWarning, collecting_warnings, name_some, warn
from ..fitted.model import FittedModel
from .predictor import Predictor
from .subjects import PredictionSubjects
from .unit_history import cohort_of_units
from .validation_set import warn_once_each

# Takes a predictor, subjects and their landmarks, and returns a table with the column "id".
TableMaker = Callable[[Predictor, PredictionSubjects, np.ndarray], pd.DataFrame]


def unit_of(specs: ModelSpec) -> str | None:
    """Returns the column that tells the units apart, or None if the model has no units."""
    return unit_column(event.reader.options for event in specs.events)


def events_of_units(specs: ModelSpec) -> list[str]:
    """Returns the names of the events that have units."""
    return [event.name for event in specs.events if event.reader.options.unit is not None]


def events_of_subjects(specs: ModelSpec) -> list[str]:
    """Returns the names of the other events."""
    return [event.name for event in specs.events if event.reader.options.unit is None]


def can_predict_units(specs: ModelSpec) -> bool:
    """Returns whether a model with units can predict for them, and warns if it cannot."""
    if specs.states.is_multi_state:
        warn(
            f"The results leave out {name_some(events_of_units(specs))}. A unit's risk is not available in a "
            "multi-state model, where it would have to be followed through the subject's states. For it, fit the "
            "subject's death as a single event.",
            DataWarning,
        )
    return not specs.states.is_multi_state


def as_terminal(design_info: DesignInfo) -> DesignInfo:
    """Returns the same model, with the units' events as terminal events of a subject."""
    events = [
        replace(event, reader=replace(event.reader, options=replace(event.reader.options, unit=None)))
        for event in design_info.specs.events
    ]
    return replace(design_info, specs=replace(design_info.specs, events=events))


def _units_of_shard(
    specs: ModelSpec, cohort: Cohort, position: np.ndarray, landmark: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns a mask of a shard's units that are at risk at the landmark, with their subjects' positions and labels.

    Under ``delayed_entry=False`` a unit need not exist before its entry, so it is not at risk until then.
    """
    by_event = events_with_units(cohort.events)
    events = list(by_event.values())
    units = match_units(events)
    landmark = landmark[units.subject]
    is_at_risk = units.failure_times(events) > landmark
    if not any(specs.events[event].reader.conditions_on_entry for event in by_event):
        is_at_risk &= np.isinf(landmark) | (units.first_entries(events) <= landmark)
    return is_at_risk, position[units.subject[is_at_risk]], units.labels[is_at_risk].objects()


class UnitSubjects(NamedTuple):
    """Some units, as subjects to predict for. Their ids are pairs of the subject's id and the unit's label."""

    units: PredictionSubjects
    subject: np.ndarray  # by unit, the position of its subject
    labels: np.ndarray  # by unit

    @classmethod
    def of(
        cls,
        specs: ModelSpec,
        subjects: PredictionSubjects,
        landmark: np.ndarray | None = None,
        with_fellows: bool = True,
    ) -> "UnitSubjects":
        """Returns the units that are still at risk at their subjects' landmarks, or without landmarks all of them."""
        n_subjects = len(subjects.ids)
        if landmark is None:
            landmark = np.full(n_subjects, -np.inf)
        by_shard = subjects.collect(partial(_units_of_shard, specs), np.arange(n_subjects), landmark)
        masks, subject_by_shard, labels_by_shard = zip(*by_shard, strict=True)
        subject = np.concatenate(subject_by_shard)
        labels = np.concatenate(labels_by_shard)

        pairs = np.fromiter(zip(subjects.ids[subject].tolist(), labels, strict=True), dtype=object, count=len(subject))
        ids = pd.Index(pairs, name=f"{subjects.ids.name or 'row'} and {unit_of(specs)}", tupleize_cols=False)
        cohorts: Shards[Cohort] = subjects.cohorts.map(partial(cohort_of_units, with_fellows=with_fellows), masks)
        no_tables = SubjectValues(SubjectIndex(ids, {}), np.ones(len(ids), dtype=bool))
        return cls(PredictionSubjects(cohorts, ids, no_tables), subject, labels)

    def clusters(self, of_subjects: np.ndarray | None) -> np.ndarray:
        """Returns each unit's cluster: its subject, or the subject's cluster if there are any."""
        return self.subject if of_subjects is None else of_subjects[self.subject]


@dataclass(frozen=True, eq=False)
class UnitFit(FittedModel):
    """A fit as it applies to some units. They take the place of its subjects, and are clustered within those."""

    units: PredictionSubjects = field(kw_only=True, repr=False)

    @classmethod
    def of(cls, fit: FittedModel, units: UnitSubjects, are_fitted: bool = True) -> "UnitFit":
        values = {each.name: getattr(fit, each.name) for each in fields(fit)}
        values["design_info"] = as_terminal(fit.design_info)
        if are_fitted:
            problem = fit.require_problem()
            values |= {"problem": replace(problem, clusters=units.clusters(problem.clusters)), "cov_type": "cluster"}
        return cls(**values, units=units.units)


def only_events(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Returns a table's rows for some events. A table without a column of events stays whole."""
    return table[table["event"].isin(names)] if "event" in table else table


def by_unit_and_subject(
    make_table: TableMaker, predictor: Predictor, subjects: PredictionSubjects, landmark: np.ndarray, by_event: bool
) -> pd.DataFrame:
    """Returns a table of predictions, with rows for each unit at risk if the model has units.

    A last column then holds the unit's label. It is None in the rows for the subject's own events. A table that is
    not ``by_event``, such as that of survival, has such rows if the subject has a terminal event.
    """
    specs = predictor.design_info.specs
    if unit_of(specs) is None:
        return make_table(predictor, subjects, landmark)

    ids = subjects.ids.to_flat_index()
    if not ids.is_unique:  # row labels stand for the ids of a table without any
        subjects = replace(subjects, ids=pd.RangeIndex(len(ids)))
    tables = []
    with collecting_warnings() as warnings:
        units = UnitSubjects.of(specs, subjects, landmark)
        if can_predict_units(specs) and len(units.subject):
            of_units = replace(predictor, design_info=as_terminal(predictor.design_info))
            table = only_events(make_table(of_units, units.units, landmark[units.subject]), events_of_units(specs))
            unit = units.units.ids.get_indexer(pd.Index(table["id"], tupleize_cols=False))
            tables.append(table.assign(id=units.subject[unit], unit=pd.Series(units.labels[unit], table.index, object)))
        if events_of_subjects(specs) if by_event else len(specs.states.terminal):
            table = only_events(make_table(predictor, subjects, landmark), events_of_subjects(specs))
            tables.append(table.assign(id=subjects.ids.to_flat_index().get_indexer(table["id"]), unit=None))
    warn_once_each(warnings)
    if not tables:
        raise DataError("No unit is at risk at the landmark, so there is nothing to predict.")

    table = pd.concat(tables).sort_values("id", kind="stable", ignore_index=True)
    return table.assign(id=ids.take(table["id"]))


def event_table(
    predictor: Predictor,
    quantity: str,
    subjects: PredictionSubjects,
    landmark: np.ndarray,
    times: np.ndarray,
    interval: str,
) -> pd.DataFrame:
    """Returns `Predictor.event_table`, with rows for each unit at risk if the model has units."""

    def make_table(predictor: Predictor, subjects: PredictionSubjects, own_landmark: np.ndarray) -> pd.DataFrame:
        # A time may be ahead only of subjects who have no unit left.
        is_ahead = (times >= own_landmark.min()) | (times < landmark.min())
        return predictor.event_table(
            quantity, subjects, own_landmark, times[is_ahead] if is_ahead.any() else times, interval
        )

    return by_unit_and_subject(make_table, predictor, subjects, landmark, by_event=quantity in ("risk", "hazard"))
