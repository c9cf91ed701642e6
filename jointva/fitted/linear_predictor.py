"""The one linear predictor of markers and log hazards, in the user's units.

For a subject with random effects b, both have the form

    eta = coefficients @ fixed + offset + (loadings @ b) @ random

where ``fixed``, ``random`` and ``offset`` are the design's `PredictorColumns` at the times in question. Residuals,
prediction, simulation and plots all go through `LinearPredictor`. The kernels of the fit compute the same quantity in
standardised units. A `NonLinearPredictor` adds functions of further such predictors, its arguments.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..design.hazard_columns import HazardColumns, PlacedFeature
from ..design.predictor_columns import PredictorColumns
from ..errors import DataError
from ..parameters.model_parameters import ModelParameters


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """The linear predictor of one marker, or the log hazard of one event, at one value of the parameters."""

    coefficients: np.ndarray  # of the fixed columns
    loadings: np.ndarray  # (random columns, random effects): from a subject's random effects to the columns' weights
    has_offset: bool = True  # false for an argument, since the columns' offset is the hazard's

    def fixed_part(self, columns: PredictorColumns) -> np.ndarray:
        """The predictor at each point, for random effects of zero."""
        fixed_part = self.coefficients @ columns.fixed
        return fixed_part + columns.offset if self.has_offset else fixed_part

    def column_weights(self, effects: np.ndarray) -> np.ndarray:
        """The coefficients of the random columns, with a row for each row of random effects."""
        return effects @ self.loadings.T

    def at(self, columns: PredictorColumns, weights: np.ndarray) -> np.ndarray:
        """The predictor at each point. ``weights`` has a row of `column_weights` for each point."""
        return self.fixed_part(columns) + np.einsum("pc,cp->p", weights, columns.random)

    def in_standard_normals(self, root: np.ndarray) -> "LinearPredictor":
        """The same predictor as a function of u, where the random effects are ``root @ u``."""
        return replace(self, loadings=self.loadings @ root)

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


@dataclass(frozen=True, eq=False)
class NonLinearPredictor:
    """A log hazard that has non-linear associations, at one value of the parameters."""

    columns: HazardColumns
    linear: LinearPredictor  # all but those associations
    arguments: list[LinearPredictor]
    alpha: np.ndarray  # the coefficients of those associations

    @property
    def loadings(self) -> np.ndarray:
        """Those of the linear part, and below them those of each argument."""
        return np.concatenate([predictor.loadings for predictor in (self.linear, *self.arguments)])

    def column_weights(self, effects: np.ndarray) -> np.ndarray:
        """The random columns' coefficients in the linear part and then in each argument, for each row of effects."""
        return effects @ self.loadings.T

    def coefficients_at(self, columns: PredictorColumns) -> np.ndarray:
        """(non-linear associations, points): alpha times the multiplier."""
        rows = [self.columns.of_associations[index][0].in_z.start for index in self.columns.non_linear]
        return self.alpha[:, None] * columns.fixed[rows]

    def non_linear_part(self, columns: PredictorColumns, arguments: Sequence[np.ndarray]) -> np.ndarray:
        """The sum of the non-linear associations, for values of the arguments whose last axis is the points."""
        total = np.zeros(arguments[0].shape)
        for term, index in zip(self.coefficients_at(columns), self.columns.non_linear, strict=True):
            for factor in self.columns.event.associations[index].factors:
                values = factor(arguments[self.columns.arguments.index(factor.argument)])
                if np.isnan(values).any():
                    raise DataError(
                        f"{factor.name} is undefined at some of the values that {factor.argument_name} takes."
                    )
                term = term * values
            total += term
        return total

    def at(self, columns: PredictorColumns, weights: np.ndarray) -> np.ndarray:
        """The log hazard at each point. ``weights`` has a row of `column_weights` for each point."""
        of_linear, *of_arguments = np.split(weights, 1 + len(self.arguments), axis=1)
        arguments = [argument.at(columns, own) for argument, own in zip(self.arguments, of_arguments, strict=True)]
        return self.linear.at(columns, of_linear) + self.non_linear_part(columns, arguments)

    def in_standard_normals(self, root: np.ndarray) -> "NonLinearPredictor":
        """The same log hazard as a function of u, where the random effects are ``root @ u``."""
        arguments = [argument.in_standard_normals(root) for argument in self.arguments]
        return replace(self, linear=self.linear.in_standard_normals(root), arguments=arguments)


HazardPredictor: TypeAlias = LinearPredictor | NonLinearPredictor


def combination_predictor(
    parameters: ModelParameters, columns: HazardColumns, combination: Sequence[PlacedFeature]
) -> LinearPredictor:
    """A sum of features, in the columns of a hazard. A marker's offsets and a constant have a coefficient of one."""
    coefficients = np.zeros(columns.n_z)
    for placed in combination:
        of_feature = coefficients[placed.in_z]  # a view
        of_feature[:] = placed.feature.weight
        if placed.n_coefficients:
            of_marker = parameters.delta if placed.feature.is_variability else parameters.beta
            of_feature[: placed.n_coefficients] *= of_marker(placed.feature.part)
    order = parameters.order
    loadings = columns.loadings(combination, order.marker_effects, order.frailties, len(parameters.psi))
    return LinearPredictor(coefficients, loadings, has_offset=False)


def hazard_predictor(parameters: ModelParameters, event: int) -> HazardPredictor:
    """An event's log hazard."""
    columns = parameters.specs.hazards[event]
    alpha = parameters.alpha(event)
    coefficients = np.zeros(columns.n_z)
    coefficients[: len(columns.order)] = parameters.gamma(event)[columns.order]
    loadings = np.zeros((columns.n_random_columns, len(parameters.psi)))
    if event in parameters.order.frailties:
        loadings[0, parameters.order.frailties[event]] = 1.0
    for index, combination in enumerate(columns.of_associations):
        if index not in columns.non_linear:
            association = combination_predictor(parameters, columns, combination)
            coefficients += alpha[index] * association.coefficients
            loadings += alpha[index] * association.loadings

    linear = LinearPredictor(coefficients, loadings)
    if not columns.arguments:
        return linear
    arguments = [combination_predictor(parameters, columns, combination) for combination in columns.of_arguments]
    return NonLinearPredictor(columns, linear, arguments, alpha[columns.non_linear])
