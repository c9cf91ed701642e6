"""The prediction target for markers: their curves at the times asked for."""

from dataclasses import dataclass

import numpy as np

from ..data import checks
from ..data.cohort import Cohort, History
from ..data.runs import row_in_force
from ..design.info import ModelSpec
from ..design.markers import MarkerSpec
from ..design.predictor_columns import PredictorColumns
from ..errors import JointVAError
from ..families import LINKS
from ..formula.columns import Columns
from ..kernels.prediction.records import (
    ETA_MEAN,
    ETA_SHIFT,
    ETA_VARIANCE,
    INVERSE_LINKS,
    MARKER_RESULTS,
    RESPONSE_MEAN,
    LinearTerms,
    Mesh,
)
from .landmark import LandmarkHistory
from .terms import AT_PREDICTION_TIME, PartTerms, StackedTerms, WhitenedPredictors

# Along the second axis of the predictions: the mean response, and the linear predictor's mean and variance
MEAN, PREDICTOR, VARIANCE = range(3)

# A mesh without events tells the kernel that markers are wanted.
_NO_INTEGERS = np.empty(0, dtype=np.int64)
_NO_PAIRS = _NO_INTEGERS.reshape(0, 2)
_EMPTY_MESH = Mesh(
    _NO_PAIRS, 0, 0, _NO_INTEGERS, _NO_INTEGERS, _NO_INTEGERS, _NO_PAIRS, _NO_INTEGERS, np.empty(0), _NO_INTEGERS
)


def _inverse_link_kind(marker: MarkerSpec) -> int:
    """Returns the kernel's code for the inverse of the marker's link."""
    link = "identity" if marker.reader.is_gaussian else marker.reader.distribution.link
    if link not in INVERSE_LINKS:
        raise JointVAError(
            f"The marker {marker.name!r} cannot be predicted: the prediction kernel has no inverse of the {link} link."
        )
    return INVERSE_LINKS[link]


def _n_thresholds(marker: MarkerSpec) -> int:
    """Returns the number of an ordinal marker's thresholds, and zero for any other marker."""
    has_thresholds = not marker.reader.is_gaussian and marker.reader.distribution.has_thresholds
    return len(marker.family_terms) if has_thresholds else 0


def _columns_at_times(
    marker_name: str, columns: Columns, covariates: History, cohort: Cohort, subject: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """Evaluates some of a marker's columns at pairs of a subject and a time, as (columns, pairs).

    At a time when a covariate changes, the new value holds, as it does for a measurement there.
    """
    rows = np.zeros(len(t), dtype=np.intp)
    if covariates.frame:
        without_rows = np.flatnonzero(np.bincount(covariates.subject, minlength=len(cohort)) == 0)
        checks.curve_has_covariates(marker_name, list(covariates.frame), cohort.row_labels(without_rows))
        rows = row_in_force(covariates.keys, subject, t)
    values = columns.at_times(covariates.frame, rows, t)
    checks.values_are_finite(columns.names, values, cohort.row_labels(subject), AT_PREDICTION_TIME)
    return values


class _MarkerTerms(StackedTerms):
    """The markers' linear predictors, where an ordinal marker's block is repeated for each of its thresholds.

    Each repeat has its threshold subtracted, so that its inverse link is the probability of a category above it.
    """

    def evaluate(self, predictors: WhitenedPredictors, responses: np.ndarray | None = None) -> LinearTerms:
        terms = super().evaluate(predictors)
        n_earlier_blocks: dict[int, int] = {}  # by marker
        for block, subject_bounds in zip(self.blocks, terms.first, strict=True):
            repeat = n_earlier_blocks.get(block.part, 0)
            if repeat:
                threshold = predictors.parameters.kappa(block.part)[repeat - 1]
                terms.rows[subject_bounds[0] : subject_bounds[-1], 0] -= threshold
            n_earlier_blocks[block.part] = repeat + 1
        return terms


@dataclass(frozen=True)
class MarkerTarget:
    """The markers' curves at some times.

    Predictions are (subjects, 3, markers, times). The second axis holds `MEAN`, `PREDICTOR` and `VARIANCE`.
    """

    specs: ModelSpec
    times: np.ndarray

    @property
    def _n_blocks(self) -> np.ndarray:
        """Each marker has a block for its linear predictor, followed by one for each threshold."""
        return np.array([1 + _n_thresholds(marker) for marker in self.specs.markers])

    @property
    def _first_blocks(self) -> np.ndarray:
        """The position of each marker's block for its linear predictor."""
        return np.cumsum(self._n_blocks) - self._n_blocks

    @property
    def n_results(self) -> int:
        return MARKER_RESULTS * len(self.times) * int(self._n_blocks.sum())

    def rough_node_count(self, stage: int) -> float:
        return self.n_results

    def future_terms(self, history: LandmarkHistory, stage: int) -> tuple[StackedTerms, Mesh]:
        """Returns each marker's linear predictor for every subject and time. They are the same at every stage."""
        cohort = history.past
        subject = np.repeat(np.arange(len(cohort)), len(self.times))
        t = np.tile(self.times, len(cohort))
        blocks = []
        for position, marker in enumerate(self.specs.markers):
            fixed_covariates = cohort.fixed_histories[position]
            random_covariates = cohort.random_histories[position]
            with checks.in_part("marker", marker.name):
                fixed = _columns_at_times(marker.name, marker.fixed, fixed_covariates, cohort, subject, t)
                random = _columns_at_times(marker.name, marker.random, random_covariates, cohort, subject, t)
                offsets = _columns_at_times(marker.name, marker.offsets, fixed_covariates, cohort, subject, t)
            columns = PredictorColumns(fixed, random, offsets.sum(axis=0))
            block = PartTerms(_inverse_link_kind(marker), position, subject, columns)
            blocks += [block] * self._n_blocks[position]
        return _MarkerTerms(blocks, len(cohort)), _EMPTY_MESH

    def _unpacked(self, results: np.ndarray) -> np.ndarray:
        """Returns the kernel's results as (kinds of result, subjects, blocks, times)."""
        return np.moveaxis(results.reshape(len(results), -1, len(self.times), MARKER_RESULTS), -1, 0)

    def predictions(self, results: np.ndarray) -> np.ndarray:
        """Turns the kernel's results into (subjects, 3, markers, times)."""
        eta_mean, eta_variance, response_mean = self._unpacked(results)[[ETA_MEAN, ETA_VARIANCE, RESPONSE_MEAN]]
        first = self._first_blocks

        # An ordinal marker's expected category is the sum of the probabilities of exceeding each threshold.
        expected_category = np.add.reduceat(response_mean, first, axis=1) - response_mean[:, first]
        is_ordinal = self._n_blocks[:, None] > 1
        means = np.where(is_ordinal, expected_category, response_mean[:, first])
        return np.stack([means, eta_mean[:, first], np.maximum(eta_variance[:, first], 0.0)], axis=1)

    def change(self, results: np.ndarray, perturbed_results: np.ndarray) -> np.ndarray:
        """Returns how the predictions change over a small step in the parameters, for the delta method.

        An ordinal marker's linear predictor matters only beside its thresholds, and they move with it: both depend on
        where the covariates' zeros are. So its change is the one that would, with the thresholds held, do as much to
        the expected category as the step does. That is a weighted mean of the changes in its distances from them.
        """
        change = self.predictions(perturbed_results) - self.predictions(results)
        at_estimates = self._unpacked(results)
        differences = self._unpacked(perturbed_results) - at_estimates
        eta_changes = differences[ETA_MEAN] + differences[ETA_SHIFT]

        for position, (marker, first) in enumerate(zip(self.specs.markers, self._first_blocks, strict=True)):
            n_thresholds = _n_thresholds(marker)
            if n_thresholds:
                threshold_blocks = slice(first + 1, first + 1 + n_thresholds)
                slopes = LINKS[marker.reader.distribution.link].slope(at_estimates[ETA_MEAN][:, threshold_blocks])
                weights = slopes + 1e-200  # far from every threshold, all the slopes underflow
                change[:, PREDICTOR, position] = np.average(eta_changes[:, threshold_blocks], axis=1, weights=weights)
            else:
                change[:, PREDICTOR, position] = eta_changes[:, first]
        return change

    def tolerance(self, predictions: np.ndarray) -> np.ndarray:
        """Returns how much each prediction may change between stages.

        A linear predictor, and so a Gaussian mean, is judged against its standard deviation. The others are relative.
        """
        mean, eta_mean, eta_variance = np.moveaxis(predictions, 1, 0)
        of_predictor = 3e-3 * np.sqrt(eta_variance) + 1e-10 * np.abs(eta_mean) + 1e-200
        is_gaussian = np.array([[marker.reader.is_gaussian] for marker in self.specs.markers])
        of_mean = np.where(is_gaussian, of_predictor, 1e-3 * np.abs(mean) + 1e-200)
        of_variance = 1e-2 * eta_variance + 1e-200
        return np.stack([of_mean, of_predictor, of_variance], axis=1)
