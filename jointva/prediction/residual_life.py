"""Quantiles of the time from the landmark to a terminal event, such as the median residual life.

A quantile is the time at which the predicted risk of any terminal event first reaches its probability. Its limits are
the times at which the risk's confidence limits do, as in Brookmeyer and Crowley's interval. Each of these crossings is
bracketed on a grid and then closed in on. The log of the cumulative hazard is nearly straight in the log of the time
since the landmark, so that is where the search interpolates.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..design.info import ModelSpec
from ..errors import FormulaError, JointVAError
from .expectation import PosteriorExpectations, posterior_expectations
from .extrapolation import check_event_predictions
from .landmark import LandmarkHistory, at_landmark
from .own_times import SurvivalTarget, TimedHistory
from .predictor import Predictor, tidy_table
from .states import require_states
from .subjects import PredictionSubjects
from .terms import WhitenedPredictors

_GRID = np.array([1, 4, 8, 16, 24, 32, 43, 54, 64]) / 64  # shares of the follow-up that is left
_TOLERANCE = 2e-3  # in the log of the cumulative hazard; the last interpolation then leaves far less
_NARROW = 1e-4  # a bracket, in the log of the time, within which the search ends too
_PLAIN_ROUNDS = 3  # after these, every other round halves the bracket
_MAX_ROUNDS = 40
_LOWER, _UPPER = 1, 2  # the positions of the limits among the curves

# Outside these log cumulative hazards, survival is too near 1 or 0 for its standard error to be computed.
_LEAST, _MOST = np.log([1e-10, 250.0])


@dataclass
class _Brackets:
    """For each subject and crossing, the nearest known points on either side of it.

    A point is the log of the time since the landmark, with its gap: how far the curve there lies above its goal. The
    low point starts at the landmark, and the high one at infinity, where it stays if the curve never crosses.
    """

    low: np.ndarray
    low_gap: np.ndarray
    high: np.ndarray
    high_gap: np.ndarray

    def narrow(self, subjects: np.ndarray, x: np.ndarray, gap: np.ndarray) -> None:
        """Takes in a point for each of these subjects' crossings, if it lies within the bracket."""
        is_inside = (x > self.low[subjects]) & (x < self.high[subjects])
        for is_side, point, point_gap in ((gap < 0, self.low, self.low_gap), (gap >= 0, self.high, self.high_gap)):
            point[subjects] = np.where(is_inside & is_side, x, point[subjects])
            point_gap[subjects] = np.where(is_inside & is_side, gap, point_gap[subjects])

    def guess(self, halving: bool = False) -> np.ndarray:
        """Interpolates or halves each bracket. One that starts at the landmark is given a constant hazard."""
        with np.errstate(invalid="ignore"):
            share = 0.5 if halving else self.high_gap / (self.high_gap - self.low_gap)
            between = self.high - share * (self.high - self.low)
            from_landmark = self.high - self.high_gap - halving
        return np.where(np.isinf(self.high), np.inf, np.where(np.isinf(self.low), from_landmark, between))

    @property
    def is_close(self) -> np.ndarray:
        """For each crossing, whether the curve is within tolerance of its goal at one end of the bracket."""
        return np.minimum(-self.low_gap, self.high_gap) < _TOLERANCE

    @property
    def is_settled(self) -> np.ndarray:
        """For each subject, whether all their crossings are found or lie beyond the follow-up."""
        return (np.isinf(self.high) | self.is_close | (self.high - self.low < _NARROW)).all(axis=1)


@dataclass(frozen=True)
class _QuantileSearch:
    """Finds the quantiles of a shard's subjects, and their limits if there are perturbed parameters."""

    specs: ModelSpec
    probabilities: np.ndarray
    end: float  # of the fitted follow-up
    z: float  # the normal quantile of the upper limit

    def _curves(
        self,
        history: LandmarkHistory,
        x: np.ndarray,
        predictors: WhitenedPredictors,
        perturbed: list[WhitenedPredictors],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the log cumulative hazards as (subjects, curves, times), and whose integrals converged.

        ``x`` is (subjects, times), in any order. The curves give the quantile, its lower limit and its upper limit.
        """
        order = np.argsort(x, axis=1)
        times = np.minimum(history.landmark[:, None] + np.exp(np.take_along_axis(x, order, axis=1)), self.end)
        target = SurvivalTarget(self.specs, x.shape[1], self.end)
        found = posterior_expectations(target, TimedHistory(**vars(history), times=times), predictors, perturbed)
        curves = [found.values]
        if perturbed:
            margin = np.where((found.values > _LEAST) & (found.values < _MOST), self.z * found.se, 0.0)
            curves += [found.values + margin, found.values - margin]
        in_given_order = np.take_along_axis(np.stack(curves, axis=1), np.argsort(order, axis=1)[:, None], axis=2)
        return in_given_order, found.converged

    def _search(
        self, history: LandmarkHistory, predictors: WhitenedPredictors, perturbed: list[WhitenedPredictors]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns (subjects, curves, probabilities) of times since the landmark, and who converged."""
        n_subjects = len(history)
        n_curves = 3 if perturbed else 1
        curve = np.repeat(np.arange(n_curves), len(self.probabilities))  # by crossing
        goal = np.tile(np.log(-np.log1p(-self.probabilities)), n_curves)
        brackets = _Brackets(*(np.full((n_subjects, len(goal)), side * np.inf) for side in (-1, -1, 1, 1)))

        grid = np.log(np.outer(self.end - history.landmark, _GRID))
        curves, converged = self._curves(history, grid, predictors, perturbed)
        for position in range(len(_GRID)):
            brackets.narrow(np.arange(n_subjects), grid[:, [position]], curves[:, curve, position] - goal)
        is_undefined = np.isnan(curves).any(axis=(1, 2))

        for round_number in range(_MAX_ROUNDS):
            is_open = ~(brackets.is_settled | is_undefined)
            if not is_open.any():
                break
            x = brackets.guess(halving=round_number >= _PLAIN_ROUNDS and round_number % 2 == 1)[is_open]
            x = np.where(np.isinf(x), x.min(axis=1, keepdims=True), x)  # a repeated time costs nothing
            curves, has_converged = self._curves(history.of_subjects(is_open), x, predictors, perturbed)
            brackets.narrow(np.flatnonzero(is_open), x, curves[:, curve, np.arange(len(goal))] - goal)
            converged[is_open] &= has_converged

        lengths = np.where(is_undefined[:, None], np.nan, np.exp(brackets.guess()))
        # A limit whose search ran into a survival of 1 or 0 cannot be found. It is left as wide as it could be.
        starts_too_low = np.isfinite(brackets.low) & (brackets.low_gap <= _LEAST - goal)
        lengths[(curve == _LOWER) & ~brackets.is_close & starts_too_low] = 0.0
        lengths[(curve == _UPPER) & ~brackets.is_close & (brackets.high_gap >= _MOST - goal)] = np.inf
        return lengths.reshape(n_subjects, n_curves, -1), converged & brackets.is_settled & ~is_undefined

    def __call__(
        self, history: LandmarkHistory, predictors: WhitenedPredictors, perturbed: list[WhitenedPredictors]
    ) -> PosteriorExpectations:
        """Returns values of (subjects, 3, probabilities): the quantile, and then its lower and upper limit."""
        values = np.full((len(history), 3, len(self.probabilities)), np.inf)
        converged = np.ones(len(history), dtype=bool)
        has_future = history.landmark < self.end
        if has_future.any():
            values[has_future], converged[has_future] = self._search(
                history.of_subjects(has_future), predictors, perturbed
            )
        return PosteriorExpectations(values, np.zeros_like(values), converged)


def residual_life_table(
    predictor: Predictor, subjects: PredictionSubjects, landmark: np.ndarray, probabilities: np.ndarray
) -> pd.DataFrame:
    """Returns the quantiles as a table. One that lies beyond the fitted follow-up is infinite, and so is a limit."""
    design_info = predictor.design_info
    specs = design_info.specs
    terminal = specs.states.terminal
    if not len(terminal):
        raise JointVAError(
            "This model has no terminal event, so it has no survival time. For the expected number of a recurrent "
            "event, use predict_risk."
        )
    require_states(design_info)
    end = max(specs.events[event].end for event in terminal)
    if landmark.min() >= end:
        raise FormulaError(
            f"landmark={landmark.min():g} is not before the end of the fitted follow-up, {end:g}, so the fit says "
            "nothing about the time after it."
        )

    search = _QuantileSearch(specs, probabilities, end, predictor.quantile)
    predictions = predictor.apply(search, subjects, partial(at_landmark, specs), landmark)
    landmark = landmark[predictions.subject]
    last_time = np.fmin(landmark + predictions.values[:, 0, -1], end).max(keepdims=True)
    check_event_predictions(
        design_info, landmark, predictions.state, predictions.last_events, last_time, False, of_quantiles=True
    )

    lengths, lower, upper = predictions.values.swapaxes(0, 1)[:, :, None]
    columns = {"residual_life": lengths}
    if predictor.covariance is not None:
        columns |= {"lower": lower, "upper": upper}
    columns["reached"] = np.isfinite(lengths)
    columns["follow_up"] = np.broadcast_to(np.maximum(end - landmark, 0.0)[:, None, None], lengths.shape)
    table = tidy_table(subjects.ids[predictions.subject], {}, probabilities, columns, is_shown=np.array(True))
    return table.rename(columns={"time": "quantile"})
