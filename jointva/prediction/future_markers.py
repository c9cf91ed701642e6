"""The markers' curves at the times asked for."""

from dataclasses import dataclass

import numpy as np

from ..data import checks
from ..data.cohort import Cohort, History
from ..data.runs import by_subject
from ..design.blueprint import Specs
from ..design.markers import MarkerSpec
from ..families import FAMILIES
from ..formula.columns import Columns
from .landmark import Known
from .records import EXPONENTIAL, IDENTITY, LOGISTIC, Mesh, Nodes
from .terms import Block, Blocks, Setting

_INTEGERS = np.empty(0, dtype=np.int64)
_TABLE = _INTEGERS.reshape(0, 2)
_NO_MESH = Mesh(_TABLE, 0, 0, _INTEGERS, _INTEGERS, _INTEGERS, _TABLE, _INTEGERS, np.empty(0), _INTEGERS)

MEAN, PREDICTOR, VARIANCE = range(3)  # along the second axis of an answer


def _link(marker: MarkerSpec) -> int:
    if marker.reader.is_gaussian:
        return IDENTITY
    return EXPONENTIAL if FAMILIES[marker.family].link == "log" else LOGISTIC


def _n_thresholds(marker: MarkerSpec) -> int:
    return len(marker.family_terms) if marker.family == "ordinal" else 0


def _curve(
    name: str, columns: Columns, history: History, cohort: Cohort, subject: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """At a time when a covariate changes, the new value holds, as it does for a measurement there."""
    rows = np.zeros(len(t), dtype=np.intp)
    if history.frame:
        lacking = np.flatnonzero(np.bincount(history.subject, minlength=len(cohort)) == 0)
        checks.curve_has_covariates(name, [*history.frame], cohort.rows(lacking))
        latest = np.searchsorted(history.keys, by_subject(subject, t), side="right") - 1
        rows = np.maximum(latest, np.searchsorted(history.subject, subject))
    values = columns.at_times(history.frame, rows, t)
    checks.values_are_finite(columns.names, values, cohort.rows(subject), " at a time to predict for")
    return values


class _Curves(Blocks):
    """An ordinal marker's block comes again for each threshold, whose logistic function is a tail's probability."""

    def nodes(self, setting: Setting, responses: np.ndarray | None = None) -> Nodes:
        nodes = super().nodes(setting)
        seen: dict[int, int] = {}
        for block, first in zip(self.blocks, nodes.first, strict=True):
            seen[block.part] = repeat = seen.get(block.part, -1) + 1
            if repeat:
                nodes.rows[first[0] : first[-1], 0] -= setting.natural.kappa(block.part)[repeat - 1]
        return nodes


@dataclass(frozen=True)
class MarkerQuestion:
    """An answer is (subjects, 3, markers, times): the mean response, and the linear predictor's mean and variance."""

    specs: Specs
    times: np.ndarray

    @property
    def _sizes(self) -> np.ndarray:
        return np.array([1 + _n_thresholds(marker) for marker in self.specs.markers])

    @property
    def n_results(self) -> int:
        return 3 * len(self.times) * int(self._sizes.sum())

    def rough_size(self, stage: int) -> float:
        return self.n_results

    def future(self, known: Known, stage: int) -> tuple[Blocks, Mesh]:
        cohort, blocks = known.past, []
        subject, t = np.repeat(np.arange(len(known)), len(self.times)), np.tile(self.times, len(known))
        for k, marker in enumerate(self.specs.markers):
            fixed, random = cohort.fixed_histories[k], cohort.random_histories[k]
            with checks.in_part("marker", marker.name):
                x, m, offsets = (
                    _curve(marker.name, columns, history, cohort, subject, t)
                    for columns, history in ((marker.fixed, fixed), (marker.random, random), (marker.offsets, fixed))
                )
            blocks += [Block(_link(marker), k, subject, x, m, offsets.sum(axis=0))] * self._sizes[k]
        return _Curves(blocks, len(known)), _NO_MESH

    def answer(self, results: np.ndarray) -> np.ndarray:
        predictor, variance, mean = np.moveaxis(results.reshape(len(results), -1, len(self.times), 3), -1, 0)
        first = np.cumsum(self._sizes) - self._sizes
        tails = np.add.reduceat(mean, first, axis=1) - mean[:, first]
        means = np.where(self._sizes[:, None] > 1, tails, mean[:, first])
        return np.stack([means, predictor[:, first], np.maximum(variance[:, first], 0.0)], axis=1)

    def tolerance(self, answer: np.ndarray) -> np.ndarray:
        mean, predictor, variance = np.moveaxis(answer, 1, 0)
        in_predictor = 3e-3 * np.sqrt(variance) + 1e-10 * np.abs(predictor) + 1e-200
        is_gaussian = np.array([[marker.reader.is_gaussian] for marker in self.specs.markers])
        in_mean = np.where(is_gaussian, in_predictor, 1e-3 * np.abs(mean) + 1e-200)
        return np.stack([in_mean, in_predictor, 1e-2 * variance + 1e-200], axis=1)
