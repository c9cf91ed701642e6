"""The markers' curves at the times asked for."""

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
from .terms import Block, Blocks, WhitenedPredictors

_INTEGERS = np.empty(0, dtype=np.int64)
_TABLE = _INTEGERS.reshape(0, 2)
_NO_MESH = Mesh(_TABLE, 0, 0, _INTEGERS, _INTEGERS, _INTEGERS, _TABLE, _INTEGERS, np.empty(0), _INTEGERS)

MEAN, PREDICTOR, VARIANCE = range(3)  # along the second axis of an answer


def _inverse_link_kind(marker: MarkerSpec) -> int:
    """The kernel's code for the inverse of the marker's link."""
    link = "identity" if marker.reader.is_gaussian else marker.reader.distribution.link
    if link not in INVERSE_LINKS:
        raise JointVAError(
            f"The marker {marker.name!r} cannot be predicted: the prediction kernel has no inverse of the {link} link."
        )
    return INVERSE_LINKS[link]


def _n_thresholds(marker: MarkerSpec) -> int:
    has_thresholds = not marker.reader.is_gaussian and marker.reader.distribution.has_thresholds
    return len(marker.family_terms) if has_thresholds else 0


def _curve(
    name: str, columns: Columns, history: History, cohort: Cohort, subject: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """At a time when a covariate changes, the new value holds, as it does for a measurement there."""
    rows = np.zeros(len(t), dtype=np.intp)
    if history.frame:
        lacking = np.flatnonzero(np.bincount(history.subject, minlength=len(cohort)) == 0)
        checks.curve_has_covariates(name, [*history.frame], cohort.row_labels(lacking))
        rows = row_in_force(history.keys, subject, t)
    values = columns.at_times(history.frame, rows, t)
    checks.values_are_finite(columns.names, values, cohort.row_labels(subject), " at a time to predict for")
    return values


class _Curves(Blocks):
    """An ordinal marker's block comes again for each threshold, whose inverse link is a tail's probability."""

    def nodes(self, predictors: WhitenedPredictors, responses: np.ndarray | None = None) -> LinearTerms:
        nodes = super().nodes(predictors)
        seen: dict[int, int] = {}
        for block, first in zip(self.blocks, nodes.first, strict=True):
            seen[block.part] = repeat = seen.get(block.part, -1) + 1
            if repeat:
                nodes.rows[first[0] : first[-1], 0] -= predictors.parameters.kappa(block.part)[repeat - 1]
        return nodes


@dataclass(frozen=True)
class MarkerTarget:
    """An answer is (subjects, 3, markers, times): the mean response, and the linear predictor's mean and variance."""

    specs: ModelSpec
    times: np.ndarray

    @property
    def _sizes(self) -> np.ndarray:
        return np.array([1 + _n_thresholds(marker) for marker in self.specs.markers])

    @property
    def n_results(self) -> int:
        return MARKER_RESULTS * len(self.times) * int(self._sizes.sum())

    def rough_size(self, stage: int) -> float:
        return self.n_results

    def future(self, known: LandmarkHistory, stage: int) -> tuple[Blocks, Mesh]:
        cohort, blocks = known.past, []
        subject, t = np.repeat(np.arange(len(known)), len(self.times)), np.tile(self.times, len(known))
        for k, marker in enumerate(self.specs.markers):
            fixed, random = cohort.fixed_histories[k], cohort.random_histories[k]
            with checks.in_part("marker", marker.name):
                x, m, offsets = (
                    _curve(marker.name, columns, history, cohort, subject, t)
                    for columns, history in ((marker.fixed, fixed), (marker.random, random), (marker.offsets, fixed))
                )
            blocks += [
                Block(_inverse_link_kind(marker), k, subject, PredictorColumns(x, m, offsets.sum(axis=0)))
            ] * self._sizes[k]
        return _Curves(blocks, len(known)), _NO_MESH

    @property
    def _first_blocks(self) -> np.ndarray:
        """Each marker's block for its linear predictor. Those for its thresholds follow it."""
        return np.cumsum(self._sizes) - self._sizes

    def _unpacked(self, results: np.ndarray) -> np.ndarray:
        """The kernel's results as (kinds of result, subjects, blocks, times)."""
        return np.moveaxis(results.reshape(len(results), -1, len(self.times), MARKER_RESULTS), -1, 0)

    def answer(self, results: np.ndarray) -> np.ndarray:
        predictor, variance, mean = self._unpacked(results)[[ETA_MEAN, ETA_VARIANCE, RESPONSE_MEAN]]
        first = self._first_blocks
        tails = np.add.reduceat(mean, first, axis=1) - mean[:, first]
        means = np.where(self._sizes[:, None] > 1, tails, mean[:, first])
        return np.stack([means, predictor[:, first], np.maximum(variance[:, first], 0.0)], axis=1)

    def change(self, results: np.ndarray, moved_results: np.ndarray) -> np.ndarray:
        """How the answer changes over a small step in the parameters, for the delta method.

        An ordinal marker's linear predictor matters only beside its thresholds, and they move with it: both depend on
        where the covariates' zeros are. So its change is the one that would, with the thresholds held, do as much to
        the expected category as the step does. That is a weighted mean of the changes in its distances from them.
        """
        change = self.answer(moved_results) - self.answer(results)
        centre = self._unpacked(results)
        steps = self._unpacked(moved_results) - centre
        eta_steps = steps[ETA_MEAN] + steps[ETA_SHIFT]
        for k, (marker, first) in enumerate(zip(self.specs.markers, self._first_blocks, strict=True)):
            if n_thresholds := _n_thresholds(marker):
                distances = slice(first + 1, first + 1 + n_thresholds)
                slopes = LINKS[marker.reader.distribution.link].slope(centre[ETA_MEAN][:, distances])
                weights = slopes + 1e-200  # far from every threshold, all the slopes underflow
                change[:, PREDICTOR, k] = np.average(eta_steps[:, distances], axis=1, weights=weights)
            else:
                change[:, PREDICTOR, k] = eta_steps[:, first]
        return change

    def tolerance(self, answer: np.ndarray) -> np.ndarray:
        mean, predictor, variance = np.moveaxis(answer, 1, 0)
        in_predictor = 3e-3 * np.sqrt(variance) + 1e-10 * np.abs(predictor) + 1e-200
        is_gaussian = np.array([[marker.reader.is_gaussian] for marker in self.specs.markers])
        in_mean = np.where(is_gaussian, in_predictor, 1e-3 * np.abs(mean) + 1e-200)
        return np.stack([in_mean, in_predictor, 1e-2 * variance + 1e-200], axis=1)
