"""The one linear predictor of markers and log hazards, in the user's units.

For a subject with random effects b, both have the form

    eta = coefficients @ fixed + offset + (loadings @ b) @ random

where ``fixed``, ``random`` and ``offset`` are the design's `PredictorColumns` at the times in question. Residuals,
prediction, simulation and plots all go through `LinearPredictor`. The kernels of the fit compute the same quantity in
standardised units.
"""

from dataclasses import dataclass

import numpy as np

from ..design.predictor_columns import PredictorColumns
from ..parameters.model_parameters import ModelParameters


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """The linear predictor of one marker, or the log hazard of one event, at one value of the parameters."""

    coefficients: np.ndarray  # of the fixed columns
    loadings: np.ndarray  # (random columns, random effects): from a subject's random effects to the columns' weights

    def fixed_part(self, columns: PredictorColumns) -> np.ndarray:
        """The predictor at each point, for random effects of zero."""
        return self.coefficients @ columns.fixed + columns.offset

    def column_weights(self, effects: np.ndarray) -> np.ndarray:
        """The coefficients of the random columns, with a row for each row of random effects."""
        return effects @ self.loadings.T

    def column_covariance(self, covariance: np.ndarray) -> np.ndarray:
        """The covariance of those coefficients, from that of the random effects or from a stack of them."""
        return self.loadings @ covariance @ self.loadings.T

    def at(self, columns: PredictorColumns, weights: np.ndarray) -> np.ndarray:
        """The predictor at each point. ``weights`` has a row of `column_weights` for each point."""
        return self.fixed_part(columns) + np.einsum("pc,cp->p", weights, columns.random)

    def in_standard_normals(self, root: np.ndarray) -> "LinearPredictor":
        """The same predictor as a function of u, where the random effects are ``root @ u``."""
        return LinearPredictor(self.coefficients, self.loadings @ root)

    def as_rows(self, columns: PredictorColumns, out: np.ndarray | None = None) -> np.ndarray:
        """(points, 1 + random effects): the fixed part, and then the predictor's slope in each random effect."""
        rows = np.empty((len(columns.offset), 1 + self.loadings.shape[1])) if out is None else out
        rows[:, 0] = self.fixed_part(columns)
        np.matmul(columns.random.T, self.loadings, out=rows[:, 1:])
        return rows


def marker_predictor(parameters: ModelParameters, marker: int) -> LinearPredictor:
    """A marker's random columns are weighted by its random effects as they are."""
    selection = np.eye(len(parameters.psi))[parameters.order.marker_effects[marker]]
    return LinearPredictor(parameters.beta(marker), selection)


def _hazard_coefficients(parameters: ModelParameters, event: int) -> np.ndarray:
    """Under ``association="mean"``, each linked marker's fixed columns and offsets follow the hazard's columns."""
    specs = parameters.specs
    coefficients = [parameters.gamma(event)[specs.hazards[event].order]]
    if specs.mean_association:
        for association, alpha in zip(specs.events[event].associations, parameters.alpha(event), strict=True):
            n_offsets = len(specs.markers[association.marker].offsets.names)
            coefficients.append(alpha * np.append(parameters.beta(association.marker), np.ones(n_offsets)))
    return np.concatenate(coefficients)


def _hazard_loadings(parameters: ModelParameters, event: int) -> np.ndarray:
    """The frailty weights the first column. An association weights its columns by alpha times its marker's effects."""
    order = parameters.order
    columns = parameters.specs.hazards[event]
    loadings = np.zeros((columns.n_random_columns, len(parameters.psi)))
    if event in order.frailties:
        loadings[0, order.frailties[event]] = 1.0
    for association, alpha, random_columns in zip(
        columns.event.associations, parameters.alpha(event), columns.random_columns_of, strict=True
    ):
        n_effects = random_columns.stop - random_columns.start
        loadings[random_columns, order.marker_effects[association.marker]] += alpha * np.eye(n_effects)
    return loadings


def hazard_predictor(parameters: ModelParameters, event: int) -> LinearPredictor:
    """An event's log hazard."""
    return LinearPredictor(_hazard_coefficients(parameters, event), _hazard_loadings(parameters, event))
