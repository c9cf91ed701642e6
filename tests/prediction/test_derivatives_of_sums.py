"""The derivatives of a weighted sum of predictions, against predictions from moved estimates."""

from dataclasses import replace
from functools import partial

import numpy as np
from prediction import models

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.prediction.expectation import PosteriorExpectations, posterior_derivatives
from jointva.prediction.future_events import EventTarget
from jointva.prediction.landmark import at_landmark
from jointva.prediction.tables import fitted_subjects, predictor_of


def test_their_squares_sum_to_the_variance_of_the_sum():
    model = fitted_model_of(models.simple())
    specs = model.specs
    target = EventTarget(specs, specs.states, np.array([3.0]), of_hazards=False)
    by_shard = []
    landmarks = np.arange(1, 151) / 100  # they serve as the weights too

    def calculate(history, predictors, perturbed):
        weights = history.landmark
        values, converged, derivatives = posterior_derivatives(target, history, predictors, perturbed, weights)
        by_shard.append(derivatives[:, target.rows_of("risk")])
        return PosteriorExpectations(values, values, converged)

    predictor_of(model, 0.05).apply(calculate, fitted_subjects(model), partial(at_landmark, specs), landmarks)

    def total(shift):
        moved = replace(model, maximum=replace(model.maximum, theta=model.maximum.theta + shift))
        risks = jv.JointResults(moved).predict_risk(landmark=dict(enumerate(landmarks, 1)), times=3, alpha=None)
        return landmarks @ risks["risk"]

    slopes = [(total(step) - total(-step)) / 0.1 for step in 0.05 * np.linalg.cholesky(model.covariance).T]
    np.testing.assert_allclose(np.linalg.norm(sum(by_shard)), np.linalg.norm(slopes), rtol=5e-3)
