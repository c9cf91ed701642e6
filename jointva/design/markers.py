"""One marker's columns, and the scaling under which the kernels see them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data import checks
from ..data.cohort import Cohort, Measurements
from ..data.measurements import MarkerReader
from ..errors import FormulaError
from ..formula.columns import Columns, bind_columns, bind_offsets
from ..formula.expressions import Binder
from ..formula.samples import Sample
from .predictor_columns import PredictorColumns
from .whitening import merge_triangles, qr_triangle, whiten


@dataclass(frozen=True, eq=False)
class MarkerSpec:
    reader: MarkerReader
    fixed: Columns
    offsets: Columns
    random: Columns
    random_block: np.ndarray  # each random effect's bar term

    @property
    def name(self) -> str:
        return self.reader.name

    @property
    def family(self) -> str:
        return self.reader.options.family

    @property
    def has_densities(self) -> bool:
        """Whether any of its measurements can be other than Gaussian."""
        return not self.reader.is_gaussian or self.reader.options.detection_limit is not None

    @property
    def family_terms(self) -> list[str]:
        """The names of the family's own parameters."""
        if self.family == "ordinal":
            return [f"{low}|{high}" for low, high in zip(self.reader.levels, self.reader.levels[1:], strict=False)]
        dispersion = None if self.reader.is_gaussian else self.reader.distribution.dispersion
        return [] if dispersion is None else [dispersion]

    def at_rows(self, rows: Measurements, cohort: Cohort) -> PredictorColumns:
        """X and M as (columns, measurements), and the offset."""
        x, m, offsets = (own.at_rows(rows.frame, len(rows)) for own in (self.fixed, self.random, self.offsets))
        for columns, matrix in ((self.fixed, x), (self.random, m), (self.offsets, offsets)):
            checks.values_are_finite(columns.names, matrix, cohort.row_labels(rows.subject))
        return PredictorColumns(x, m, offsets.sum(axis=0))


def bind_marker(reader: MarkerReader, rows: Sample, scope: Mapping[str, Any], time: str) -> MarkerSpec:
    formula, binder = reader.formula, Binder(rows, scope)
    blocks = [bind_columns(terms, binder, time) for terms in formula.random_blocks]
    random = Columns(tuple(factors for block in blocks for factors in block.products), time)
    if repeated := {label for label in random.names if random.names.count(label) > 1}:
        raise FormulaError(f"{min(repeated)} is a random effect twice. Write further bar terms as (0 + x | id).")
    if reader.options.family == "ordinal":  # the thresholds stand for the intercept
        fixed = bind_columns(tuple(dict.fromkeys([(), *formula.terms])), binder, time).select(bool)
    else:
        fixed = bind_columns(formula.terms, binder, time)
    block = np.repeat(np.arange(len(blocks)), [len(block.names) for block in blocks])
    return MarkerSpec(reader, fixed, bind_offsets(formula.offsets, binder, time), random, block)


class MarkerMoments(NamedTuple):
    """What one shard contributes to a marker's scaling."""

    n: int
    fixed: np.ndarray  # the triangle of X, with the response as a last column
    random: np.ndarray
    size: float  # of the largest response
    categories: np.ndarray  # an ordinal response's counts


def marker_moments(marker: MarkerSpec, rows: Measurements, cohort: Cohort) -> MarkerMoments:
    x, m, offset = marker.at_rows(rows, cohort)
    y = (rows.y if marker.reader.is_gaussian else marker.reader.distribution.linearised(rows.y, rows.n)) - offset
    is_ordinal = marker.family == "ordinal"
    counts = np.bincount(rows.y.astype(np.intp) if is_ordinal else [0], minlength=len(marker.reader.levels))
    columns = np.vstack([np.ones((int(is_ordinal), len(rows))), x, y])
    return MarkerMoments(len(rows), qr_triangle(columns), qr_triangle(m), float(np.abs(y).max(initial=0)), counts)


@dataclass(frozen=True)
class MarkerScaling:
    """beta = least_squares + scale x_transform b, for the kernel's b. The random effects are scaled likewise."""

    least_squares: np.ndarray
    scale: float  # one unless the marker is Gaussian
    x_centre: np.ndarray  # zero unless it is ordinal
    x_transform: np.ndarray
    m_transform: np.ndarray
    family_start: np.ndarray  # the kernel's first values for the family's own parameters


def _random_transform(r: np.ndarray, n: int, marker: MarkerSpec) -> np.ndarray:
    """Whitens within bar terms only, which keeps the zeros between them."""
    block, transform = marker.random_block, np.zeros((r.shape[1],) * 2)
    for own in (np.flatnonzero(block == label) for label in np.unique(block)):
        whitening = whiten(r if not block.any() else qr_triangle(r[:, own].T), n)
        whitening.require_independent([marker.random.names[k] for k in own], "random effects")
        transform[np.ix_(own, own)] = whitening.transform
    return transform


def scale_marker(marker: MarkerSpec, shards: Sequence[MarkerMoments]) -> MarkerScaling:
    n, is_ordinal = sum(own.n for own in shards), marker.family == "ordinal"
    names = ["Intercept"] * is_ordinal + marker.fixed.names
    r = merge_triangles([own.fixed for own in shards])
    whitening = whiten(r[: len(names), :-1], n)
    whitening.require_independent(names, "fixed effects")
    transform, least_squares = whitening.transform, whitening.transform @ r[: len(names), -1] / np.sqrt(n)
    spread = float(np.linalg.norm(r[len(names) :, -1]) / np.sqrt(n))
    checks.response_varies(str(marker.reader.formula.response), spread, max(own.size for own in shards))
    m_transform = _random_transform(merge_triangles([own.random for own in shards]), n, marker)
    if is_ordinal:
        below = np.cumsum(sum(own.categories for own in shards))[:-1] / n
        centre = r[0, 1:-1] / r[0, 0]
        return MarkerScaling(0 * centre, 1.0, centre, transform[1:, 1:], m_transform, np.log(below / (1 - below)))
    start = np.full(len(marker.family_terms), -np.log(min(0.5 * spread**2, 1.0)))
    scale = spread if marker.reader.is_gaussian else 1.0
    return MarkerScaling(least_squares, scale, np.zeros(len(names)), transform, m_transform, start)


def standardised(marker: MarkerSpec, scaling: MarkerScaling, rows: Measurements, cohort: Cohort) -> np.ndarray:
    """The rows y, X and M as the kernels see them. Unless the marker is Gaussian, the first is its offset instead."""
    x, m, offset = marker.at_rows(rows, cohort)
    known = offset + scaling.least_squares @ x
    first = (rows.y - known) / scaling.scale if marker.reader.is_gaussian else known
    x = x - scaling.x_centre[:, None] if scaling.x_centre.any() else x
    return np.vstack([first, scaling.x_transform.T @ x, scaling.m_transform.T @ m])
