"""Which class each kind of record in schema.py becomes, and which attribute each of its fields.

When an attribute is renamed, only its entry here changes, and saved files do not.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..data.cohort import Cohort, FollowUp, History, Measurements
from ..data.follow_up import EventOptions, EventReader
from ..data.measurements import MarkerOptions, MarkerReader
from ..data.source import Covariates, ModelOptions, OutcomeExpression
from ..design.baseline import Baseline
from ..design.data_summary import DataSummary, EventSummary, MarkerSummary
from ..design.events import EventSpec
from ..design.features import Association, AssociationFactor, Feature
from ..design.hazard_scaling import HazardScaling
from ..design.info import DesignInfo, ModelSpec
from ..design.markers import MarkerScaling, MarkerSpec
from ..design.memory import MemoryEstimate
from ..design.sigma import SigmaScaling
from ..design.structure import AssociationLoadings
from ..design.whitening import Whitening
from ..estimation.accuracy import QuadratureAccuracy
from ..estimation.bound_check import BoundCheck
from ..estimation.maximum import Maximum
from ..estimation.settings import FitSettings
from ..fitted.fingerprint import Fingerprint
from ..fitted.model import FittedModel
from ..fitted.overview import Overview, PartOverview
from ..formula.bases import Basis
from ..formula.columns import Columns
from ..formula.expressions import Expression, UserFunction
from ..formula.factors import Factor
from ..formula.labels import Coding, Labels
from ..formula.learners import Rescale
from ..formula.parts import EventFormula, MarkerFormula
from ..formula.syntax import Node
from ..parameters.layout import ParameterLayout
from ..quadrature.rules import QuadratureSpec, grids_with_at_least, node_counts_of
from ..quadrature.time_nodes import level_with_at_least, node_factor_of
from .schema import RECORDS
from .tables import SavedCheckedData, SavedTable


@dataclass(frozen=True)
class SavedData:
    """What lets a loaded fit return to its subjects."""

    tables: SavedCheckedData
    clusters: np.ndarray | None
    settings: FitSettings


@dataclass(frozen=True)
class SavedFit:
    """The root of a file."""

    estimates: FittedModel  # of which the subjects are not stored
    fingerprint: Fingerprint
    data: SavedData | None


def _unchanged(value: Any) -> Any:
    """The conversion of most fields."""
    return value


class Attribute(NamedTuple):
    """Where a field lives in an object, and how its value differs there."""

    name: str
    to_file: Callable[[Any], Any] = _unchanged
    from_file: Callable[[Any], Any] = _unchanged


@dataclass(frozen=True)
class Binding:
    """A field is the attribute of the same name, unless ``attributes`` says otherwise."""

    cls: type
    attributes: dict[str, Attribute] = field(default_factory=dict)
    not_stored: tuple[str, ...] = ()  # attributes that keep their defaults in a loaded object

    def attribute(self, field_name: str) -> Attribute:
        return self.attributes.get(field_name, Attribute(field_name))


BINDINGS = {
    "fit": Binding(SavedFit),
    "estimates": Binding(FittedModel, not_stored=("problem", "checked_data", "saved_fingerprint")),
    "fingerprint": Binding(Fingerprint),
    "layout": Binding(ParameterLayout, not_stored=("marker_spellings",)),
    # The code counts levels of refinement, whose meaning may be retuned. A file holds what they amount to.
    "maximum": Binding(Maximum, {"time_node_factor": Attribute("time_level", node_factor_of, level_with_at_least)}),
    "quadrature": Binding(
        QuadratureSpec,
        {
            "grids": Attribute("indices", node_counts_of, grids_with_at_least),
            "coarse_grids": Attribute("coarse_indices", node_counts_of, grids_with_at_least),
        },
    ),
    "accuracy": Binding(QuadratureAccuracy),
    "bound_check": Binding(BoundCheck),
    "overview": Binding(Overview),
    "part_overview": Binding(PartOverview),
    "design_info": Binding(DesignInfo),
    "model": Binding(ModelSpec),
    "marker": Binding(MarkerSpec),
    "event": Binding(EventSpec),
    "association": Binding(Association),
    "association_factor": Binding(AssociationFactor),
    "feature": Binding(Feature),
    "baseline": Binding(Baseline),
    "data_summary": Binding(DataSummary),
    "marker_summary": Binding(MarkerSummary),
    "event_summary": Binding(EventSummary),
    "marker_scaling": Binding(MarkerScaling),
    "sigma_scaling": Binding(SigmaScaling),
    "hazard_scaling": Binding(HazardScaling),
    "whitening": Binding(Whitening),
    "association_loadings": Binding(AssociationLoadings),
    "memory_estimate": Binding(MemoryEstimate),
    "model_options": Binding(ModelOptions),
    "marker_options": Binding(MarkerOptions),
    "event_options": Binding(EventOptions),
    "marker_reader": Binding(MarkerReader),
    "event_reader": Binding(EventReader),
    "outcome": Binding(OutcomeExpression),
    "covariates": Binding(Covariates),
    "marker_formula": Binding(MarkerFormula),
    "event_formula": Binding(EventFormula),
    "syntax": Binding(Node),
    "columns": Binding(Columns),
    "factor": Binding(Factor),
    "coding": Binding(Coding),
    "expression": Binding(Expression),
    "call": Binding(UserFunction),
    "basis": Binding(Basis),
    "rescale": Binding(Rescale),
    "data": Binding(SavedData),
    "settings": Binding(FitSettings),
    "checked_data": Binding(SavedCheckedData),
    "table": Binding(SavedTable),
    "cohort": Binding(Cohort),
    "measurements": Binding(Measurements),
    "follow_up": Binding(FollowUp),
    "history": Binding(History),
    "labels": Binding(Labels),
}
KIND_OF_CLASS = {binding.cls: kind for kind, binding in BINDINGS.items()}


def fields_of(kind: str, value: Any) -> dict[str, Any]:
    """An object's record, before its values are encoded."""
    attributes = {name: BINDINGS[kind].attribute(name) for name in RECORDS[kind]}
    return {name: attribute.to_file(getattr(value, attribute.name)) for name, attribute in attributes.items()}


def object_of(kind: str, fields: dict[str, Any]) -> Any:
    """The object that a record stands for, once its values are decoded."""
    attributes = {name: BINDINGS[kind].attribute(name) for name in RECORDS[kind]}
    arguments = {attribute.name: attribute.from_file(fields[name]) for name, attribute in attributes.items()}
    return BINDINGS[kind].cls(**arguments)
