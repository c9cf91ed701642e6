"""The prediction target for markers: their curves, or the slopes or areas of those, at the times asked for."""

from dataclasses import dataclass

import numpy as np

from ..design.curves import VALUE
from ..design.info import ModelSpec
from ..design.markers import MarkerSpec
from ..errors import JointVAError
from ..families import LINKS
from ..kernels.prediction.records import (
    ETA_MEAN,
    ETA_SHIFT,
    ETA_VARIANCE,
    IDENTITY,
    INVERSE_LINKS,
    MARKER_RESULTS,
    RESPONSE_MEAN,
    LinearTerms,
    Mesh,
)
from .landmark import LandmarkHistory
from .marker_columns import marker_columns
from .terms import PartTerms, StackedTerms, WhitenedPredictors

# Along the second axis of the predictions: the mean response, and the linear predictor's mean and variance
MEAN, PREDICTOR, VARIANCE = range(3)

# A mesh without events tells the kernel that markers are wanted.
_NO_INTEGERS = np.empty(0, dtype=np.int64)
_NO_PAIRS = _NO_INTEGERS.reshape(0, 2)
EMPTY_MESH = Mesh(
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
    order: int = VALUE  # or SLOPE or AREA, which are those of the linear predictor in every family

    @property
    def is_linear(self) -> np.ndarray:
        """For each marker, whether what is predicted is a linear predictor, and not the inverse link of one."""
        return np.array([marker.reader.is_gaussian or self.order != VALUE for marker in self.specs.markers])

    @property
    def n_thresholds(self) -> np.ndarray:
        """For each marker, the number of thresholds on which its prediction depends."""
        return np.array([_n_thresholds(marker) if self.order == VALUE else 0 for marker in self.specs.markers])

    @property
    def _n_blocks(self) -> np.ndarray:
        """Each marker has a block for its linear predictor, followed by one for each threshold."""
        return 1 + self.n_thresholds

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
        specs = self.specs
        cohort = history.past
        origin = specs.options.origin
        end = origin + (np.abs(self.times - origin).max() or 1.0)
        subject = np.repeat(np.arange(len(cohort)), len(self.times))
        t = np.tile(self.times, len(cohort))
        blocks = []
        for position, marker in enumerate(specs.markers):
            columns = marker_columns(specs, position, cohort, subject, t, self.order, end)
            kind = IDENTITY if self.is_linear[position] else _inverse_link_kind(marker)
            block = PartTerms(kind, position, subject, columns)
            blocks += [block] * self._n_blocks[position]
        return _MarkerTerms(blocks, len(cohort)), EMPTY_MESH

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

        for position, (n_thresholds, first) in enumerate(zip(self.n_thresholds, self._first_blocks, strict=True)):
            if n_thresholds:
                marker = self.specs.markers[position]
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
        of_mean = np.where(self.is_linear[:, None], of_predictor, 1e-3 * np.abs(mean) + 1e-200)
        of_variance = 1e-2 * eta_variance + 1e-200
        return np.stack([of_mean, of_predictor, of_variance], axis=1)
