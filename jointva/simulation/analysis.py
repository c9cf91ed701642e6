"""Fits a model to a simulated study, as `JointModel.fit` would, except that it starts from the true values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..data.definitions import PartDefinition
from ..estimation.prepared import PreparedModel, prepare_here
from ..estimation.problem import FitProblem
from ..estimation.settings import FitSettings
from ..fitted.model import FittedModel
from ..fitted.recording import record_fit
from ..parameters.layout import ParameterLayout
from ..parameters.model_parameters import ModelParameters
from ..parameters.names import Key
from ..parameters.user_values import constraints_for_fixed, read_values
from .study import SimulatedStudy

PartChanges = Mapping[str, PartDefinition | None]  # by name, the part to fit in place of a simulated one, or None


def _true_components(truth: ModelParameters, layout: ParameterLayout) -> dict[Key, float]:
    """Returns the true standard deviations and correlations, without those at the edge of their range."""
    if layout.effects != truth.order.effect_keys or len(layout.marker_names) != len(truth.sigma):
        return {}
    values = {}
    for component in layout.components:
        covariance = truth.sigma if component.is_residual else truth.psi
        sd_product = np.sqrt(covariance[component.i, component.i] * covariance[component.j, component.j])
        if not sd_product > 0:
            continue
        if not component.is_correlation:
            values[component.key] = float(np.sqrt(sd_product))
        elif abs(covariance[component.i, component.j]) < 0.999 * sd_product:
            values[component.key] = float(covariance[component.i, component.j] / sd_product)
    return values


@dataclass(frozen=True, eq=False)
class Analysis:
    """How every simulated study is analysed. Each learns its own knots and smoothing, as a real study would."""

    truth: ModelParameters
    markers: PartChanges
    events: PartChanges
    settings: FitSettings
    cov_type: str  # "nonrobust" or "robust"
    fixed: dict[Key, float]  # the parameters to hold at given values
    n_threads: int | None  # for each fit

    def prepare(self, study: SimulatedStudy, association_is_default: bool = False) -> PreparedModel:
        """Reads and checks a study's tables, as `Simulated.model` does."""
        parts = study.definitions("marker", self.markers) | study.definitions("event", self.events)
        definitions = [replace(part, name=name) for name, part in parts.items()]
        options = replace(study.specs.options, id=study.id_column, missing="drop")
        return prepare_here(definitions, options, study.weights, association_is_default)

    def fit(self, prepared: PreparedModel) -> FittedModel:
        """Fits a study. A fit that fails from the true values gets a second try, from the usual start."""
        layout = prepared.layout
        fixed = read_values(layout, "fixed", self.fixed)
        cluster = prepared.design.info.specs.cluster  # a cluster() term overrules cov_type
        clusters = None if cluster is None else prepared.clusters(cluster)
        cov_type = self.cov_type if cluster is None else "cluster"
        constraints = constraints_for_fixed(layout, fixed)
        problem = FitProblem(prepared.design, layout, constraints, self.settings, self.n_threads, clusters)

        true_values = self._true_values(prepared)
        maximum, covariance = problem.solve(true_values | fixed, cov_type != "nonrobust", lambda *_: None)
        if maximum.failure is not None and true_values:
            maximum, covariance = problem.solve(fixed, cov_type != "nonrobust", lambda *_: None)

        return record_fit(problem, maximum, covariance, cov_type, fixed, prepared.n_dropped, prepared.checked_data)

    def _true_values(self, prepared: PreparedModel) -> dict[Key, float]:
        """Returns the true values of the parameters that the analysis shares with the model that was simulated."""
        if self.markers:  # another marker changes the meaning of the hazards' coefficients too
            return {}
        values = dict(zip(self.truth.order.keys, self.truth.coefficients.tolist(), strict=True))
        true_baselines = {event.name: event.baseline.description for event in self.truth.specs.events}
        for event in prepared.design.info.specs.events:
            if event.baseline.description != true_baselines[event.name]:  # as when it has other knots
                for term in event.baseline.terms:
                    values.pop((event.name, term), None)
        return values | _true_components(self.truth, prepared.layout)
