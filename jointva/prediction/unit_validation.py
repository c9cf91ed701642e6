"""Judges predictions in a model with units: a unit's event among the units at risk, and a subject's among subjects."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.info import DesignInfo, ModelSpec
from ..errors import collecting_warnings
from .predictor import Predictor
from .units import UnitSubjects, as_terminal, can_predict_units, events_of_subjects, events_of_units, unit_of
from .validation_set import ScoredRisks, ValidationSet, warn_once_each


class _Level(NamedTuple):
    """The units, or the subjects, with the events that are scored among them."""

    members: ValidationSet
    subject: np.ndarray  # each member's
    events: list[str]


class UnitValidationSet(ValidationSet):
    """A `ValidationSet` for a model with units. A subject's units are one cluster, and stay in one fold."""

    def __post_init__(self) -> None:
        specs = self.design_info.specs
        self._levels = []
        if can_predict_units(specs):
            units = UnitSubjects.of(specs, self.subjects)
            members = self._of(as_terminal(self.design_info), units.units, units.clusters(self.clusters))
            self._levels.append(_Level(members, units.subject, events_of_units(specs)))
        if len(specs.states.terminal):
            members = self._of(self.design_info, self.subjects, self.clusters)
            self._levels.append(_Level(members, np.arange(len(self.subjects.ids)), events_of_subjects(specs)))

    def _of(self, design_info: DesignInfo, members: Any, clusters: np.ndarray | None) -> ValidationSet:
        return ValidationSet(
            design_info, members, self.landmark, self.horizons, clusters, self.has_sampling_weights, self.integrated
        )

    def predict(self, predictor: Predictor, among: np.ndarray | bool = True, fold: int = 0) -> None:
        is_wanted = np.broadcast_to(among, len(self.subjects.ids))
        with collecting_warnings() as warnings:
            for members, subject, _ in self._levels:
                members.predict(
                    Predictor(members.design_info, predictor.layout, predictor.theta), is_wanted[subject], fold
                )
        warn_once_each(warnings)

    def scored_risks(self) -> Iterator[ScoredRisks]:
        for members, _, events in self._levels:
            yield from (scored for scored in members.scored_risks() if scored.name in events)


def validation_class(specs: ModelSpec) -> type[ValidationSet]:
    """Returns the kind of validation set that suits a model."""
    return ValidationSet if unit_of(specs) is None else UnitValidationSet


def with_ids_of_units(specs: ModelSpec, risks: Any, id_name: Any) -> Any:
    """Pairs the ids in a table of outside risks with its column "unit", as the ids of `UnitSubjects` are paired."""
    if unit_of(specs) is None or not isinstance(risks, pd.DataFrame):
        return risks
    id_column = next((name for name in (id_name, "id") if name in risks.columns), None)
    label_column = next((name for name in ("unit", unit_of(specs)) if name in risks.columns), None)
    if id_column is None or label_column is None:
        return risks
    pairs = zip(risks[id_column].tolist(), risks[label_column].tolist(), strict=True)
    ids = (subject if pd.isna(label) else (subject, label) for subject, label in pairs)
    return risks.assign(**{id_column: np.fromiter(ids, dtype=object, count=len(risks))})
