"""One marker's columns, and the scaling under which the kernels see them.

X holds the fixed-effect columns and M the random-effect columns. Each shard reduces its measurements to a few small
matrices with `marker_moments`, and `scale_marker` combines those.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..data import checks
from ..data.cohort import Cohort, Measurements
from ..data.measurements import MarkerReader
from ..errors import FormulaError
from ..families import LINKS
from ..formula.columns import Columns, bind_columns, bind_offsets
from ..formula.expressions import Binder
from ..formula.samples import Sample
from ..formula.sigma import PREFIX, RANDOM_INTERCEPT
from .predictor_columns import PredictorColumns
from .sigma import SigmaScaling, scale_sigma, sigma_triangle
from .whitening import merge_triangles, qr_triangle, whiten


@dataclass(frozen=True, eq=False)
class MarkerSpec:
    """A marker's formula, bound to the fitted measurements."""

    reader: MarkerReader
    fixed: Columns  # X
    offsets: Columns
    random: Columns  # M
    random_block: np.ndarray  # for each random effect, the index of its bar term, such as (year | id)
    sigma: Columns | None = None  # W, for the log residual standard deviation; None if that is constant

    @property
    def name(self) -> str:
        return self.reader.name

    @property
    def family(self) -> str:
        return self.reader.options.family

    @property
    def has_densities(self) -> bool:
        """Whether any of its measurements can be a density term: it is not Gaussian, or has a detection limit."""
        return not self.reader.is_gaussian or self.reader.options.has_limits

    @property
    def family_terms(self) -> list[str]:
        """The names of the family's own parameters: an ordinal marker's thresholds, or a dispersion."""
        if self.family == "ordinal":
            return [f"{low}|{high}" for low, high in pairwise(self.reader.levels)]
        if self.reader.is_gaussian or self.reader.distribution.dispersion is None:
            return []
        return [self.reader.distribution.dispersion]

    @property
    def all_columns(self) -> tuple[Columns, ...]:
        """X, M, the offsets, and W if there is one."""
        return (self.fixed, self.random, self.offsets, *([] if self.sigma is None else [self.sigma]))

    @property
    def sigma_terms(self) -> list[str]:
        """The names of the coefficients of the log residual standard deviation."""
        return [] if self.sigma is None else [PREFIX + name for name in self.sigma.names]

    @property
    def has_random_sigma(self) -> bool:
        """Whether each subject has a residual standard deviation of their own."""
        formula = self.reader.options.sigma_formula
        return formula is not None and formula.group is not None

    def sigma_at_rows(self, rows: Measurements, cohort: Cohort) -> np.ndarray:
        """Returns W as (columns, measurements); without ``sigma=`` it has no columns. Refuses what is not finite."""
        if self.sigma is None:
            return np.empty((0, len(rows)))
        columns = self.sigma.at_rows(rows.frame, len(rows))
        with checks.in_part("marker", self.name):
            checks.values_are_finite(self.sigma.names, columns, cohort.row_labels(rows.subject))
        return columns

    def at_rows(self, rows: Measurements, cohort: Cohort) -> PredictorColumns:
        """Returns X and M, as (columns, measurements), and the offset. Refuses values that are not finite."""
        fixed = self.fixed.at_rows(rows.frame, len(rows))
        random = self.random.at_rows(rows.frame, len(rows))
        offsets = self.offsets.at_rows(rows.frame, len(rows))
        for columns, matrix in ((self.fixed, fixed), (self.random, random), (self.offsets, offsets)):
            checks.values_are_finite(columns.names, matrix, cohort.row_labels(rows.subject))
        return PredictorColumns(fixed, random, offsets.sum(axis=0))


def sigma_positions(markers: Sequence[MarkerSpec]) -> dict[int, int]:
    """Returns, by marker, where the random intercept of its ``sigma=`` lies among a subject's random effects."""
    with_random_sigma = [k for k, marker in enumerate(markers) if marker.has_random_sigma]
    first = sum(len(marker.random.names) for marker in markers)
    return {k: position for position, k in enumerate(with_random_sigma, start=first)}


def bind_marker(reader: MarkerReader, rows: Sample, scope: Mapping[str, Any], time: str) -> MarkerSpec:
    """Fixes a marker's columns, with knots and levels from ``rows``. ``scope`` holds the caller's variables."""
    formula = reader.formula
    binder = Binder(rows, scope)

    bar_terms = [bind_columns(terms, binder, time) for terms in formula.random_blocks]
    random = Columns(tuple(factors for columns in bar_terms for factors in columns.products), time)
    random_block = np.repeat(np.arange(len(bar_terms)), [len(columns.names) for columns in bar_terms])
    repeated = {name for name in random.names if random.names.count(name) > 1}
    if repeated:
        raise FormulaError(
            f"{min(repeated)} is a random effect twice, and a bar term has an intercept unless it starts with 0. Write "
            "(x | id) alone for a correlated intercept and slope, or (1 | id) + (0 + x | id) for independent ones."
        )

    if reader.options.family == "ordinal":
        # The thresholds stand for the intercept, which is the term without factors. So the columns are coded as if
        # there were one, and it is then left out.
        with_intercept = tuple(dict.fromkeys([(), *formula.terms]))
        fixed = bind_columns(with_intercept, binder, time).select(lambda factors: len(factors) > 0)
    else:
        fixed = bind_columns(formula.terms, binder, time)
    sigma = bind_columns(reader.options.sigma_terms, binder, time) if reader.options.sigma_terms else None
    marker = MarkerSpec(reader, fixed, bind_offsets(formula.offsets, binder, time), random, random_block, sigma)

    taken = {*marker.sigma_terms, RANDOM_INTERCEPT}.intersection([*fixed.names, *random.names])
    if sigma is not None and taken:
        raise FormulaError(
            f"{min(taken)} is both a term of the formula and a name that sigma= needs. Rename the column."
        )
    return marker


class MarkerMoments(NamedTuple):
    """What one shard contributes to a marker's scaling. The response is on the link's scale, less the offset."""

    n_rows: int
    fixed: np.ndarray  # the `qr_triangle` of X and then the response; an ordinal marker's starts with an intercept
    random: np.ndarray  # the `qr_triangle` of M
    largest_response: float  # in absolute value
    category_counts: np.ndarray  # of an ordinal response; meaningless for any other
    sigma: np.ndarray  # the `sigma_triangle`; empty without sigma=


def marker_moments(marker: MarkerSpec, rows: Measurements, at_rows: PredictorColumns, cohort: Cohort) -> MarkerMoments:
    """Reduces one shard's measurements to what a least-squares fit of the marker needs."""
    fixed, random, offset = at_rows
    if marker.reader.is_gaussian:
        response = rows.y - offset
    else:
        response = marker.reader.distribution.linearised(rows.y, rows.n) - offset

    if marker.family == "ordinal":
        category_counts = np.bincount(rows.y.astype(np.intp), minlength=len(marker.reader.levels))
        columns = np.vstack([np.ones(len(rows)), fixed, response])
    else:
        category_counts = np.zeros(0, dtype=np.intp)
        columns = np.vstack([fixed, response])
    largest_response = float(np.abs(response).max(initial=0))
    sigma = np.empty((0, 0)) if marker.sigma is None else sigma_triangle(marker.sigma_at_rows(rows, cohort))
    return MarkerMoments(len(rows), qr_triangle(columns), qr_triangle(random), largest_response, category_counts, sigma)


@dataclass(frozen=True)
class MarkerScaling:
    """The change from a marker's coefficients as the kernels see them to those in the user's units.

    For the kernels' fixed effects b and random effects u, the user's are

        beta = least_squares + scale x_transform b        U = scale m_transform u
    """

    least_squares: np.ndarray  # (fixed effects,): the least-squares coefficients; zero for an ordinal marker
    scale: float  # the root mean square of a Gaussian marker's least-squares residuals; one for any other family
    x_centre: np.ndarray  # (fixed effects,): the means that are taken from an ordinal marker's X; zero for any other
    x_transform: np.ndarray  # (fixed effects, fixed effects): whitens X
    m_transform: np.ndarray  # (random effects, random effects): whitens M within each bar term
    family_start: np.ndarray  # the kernels' starting values for the family's own parameters
    sigma: SigmaScaling | None = None  # None without sigma=

    @property
    def error_unit(self) -> float:
        """The user's unit of the errors whose covariance is Sigma. Under ``sigma=``, its intercept has the scale."""
        return self.scale if self.sigma is None else 1.0


def _random_transform(triangle: np.ndarray, n_rows: int, marker: MarkerSpec) -> np.ndarray:
    """Whitens M, from its triangle, within each bar term only. That keeps the covariances between bar terms zero."""
    bar_term = marker.random_block
    if not bar_term.any():
        whitening = whiten(triangle, n_rows)
        whitening.require_independent(marker.random.names, "random effects")
        return np.ascontiguousarray(whitening.transform)

    transform = np.zeros((len(bar_term), len(bar_term)))
    for index in np.unique(bar_term):
        effects = np.flatnonzero(bar_term == index)
        whitening = whiten(qr_triangle(triangle[:, effects].T), n_rows)
        whitening.require_independent([marker.random.names[k] for k in effects], "random effects")
        transform[np.ix_(effects, effects)] = whitening.transform
    return transform


def scale_marker(marker: MarkerSpec, shards: Sequence[MarkerMoments]) -> MarkerScaling:
    """Combines the shards' moments into one scaling. Refuses collinear columns, and a response without variance."""
    n_rows = sum(shard.n_rows for shard in shards)
    is_ordinal = marker.family == "ordinal"
    names = ["Intercept", *marker.fixed.names] if is_ordinal else marker.fixed.names
    n_columns = len(names)

    # The triangle's last column is the response: first its projection on the columns, and then its residual.
    triangle = merge_triangles([shard.fixed for shard in shards])
    whitening = whiten(triangle[:n_columns, :-1], n_rows)
    whitening.require_independent(names, "fixed effects")
    least_squares = whitening.transform @ triangle[:n_columns, -1] / np.sqrt(n_rows)
    residual_sd = float(np.linalg.norm(triangle[n_columns:, -1]) / np.sqrt(n_rows))
    largest_response = max(shard.largest_response for shard in shards)
    checks.response_varies(str(marker.reader.formula.response), residual_sd, largest_response)

    m_transform = _random_transform(merge_triangles([shard.random for shard in shards]), n_rows, marker)

    if is_ordinal:
        cumulative_shares = np.cumsum(sum(shard.category_counts for shard in shards))[:-1] / n_rows
        column_means = triangle[0, 1:-1] / triangle[0, 0]  # their projections on the intercept
        return MarkerScaling(
            least_squares=0 * column_means,
            scale=1.0,
            x_centre=column_means,
            x_transform=whitening.transform[1:, 1:],
            m_transform=m_transform,
            family_start=LINKS[marker.reader.options.link or "logit"].function(cumulative_shares),
        )

    # A family's dispersion parameter starts where it explains half of the residual variance, but at most one.
    log_precision = -np.log(min(0.5 * residual_sd**2, 1.0))
    return MarkerScaling(
        least_squares=least_squares,
        scale=residual_sd if marker.reader.is_gaussian else 1.0,
        x_centre=np.zeros(n_columns),
        x_transform=whitening.transform,
        m_transform=m_transform,
        family_start=np.full(len(marker.family_terms), log_precision),
        sigma=None if marker.sigma is None else scale_sigma(marker.sigma, [shard.sigma for shard in shards], n_rows),
    )


def standardised_rows(
    marker: MarkerSpec, scaling: MarkerScaling, rows: Measurements, at_rows: PredictorColumns, cohort: Cohort
) -> np.ndarray:
    """Returns y, X and M as the kernels see them, stacked as (1 + fixed effects + random effects, measurements).

    A Gaussian marker's y is its scaled least-squares residual. Another family's response cannot be rescaled, so the
    first row then holds the least-squares fit, which the kernels take as an offset. Under ``sigma=``, the
    columns of W follow those of X.
    """
    fixed, random, offset = at_rows
    least_squares_fit = offset + scaling.least_squares @ fixed
    if scaling.x_centre.any():
        fixed = fixed - scaling.x_centre[:, None]
    stacked = np.empty((1 + len(fixed) + len(random), len(rows)))
    stacked[0] = (rows.y - least_squares_fit) / scaling.scale if marker.reader.is_gaussian else least_squares_fit
    np.matmul(scaling.x_transform.T, fixed, out=stacked[1 : 1 + len(fixed)])
    np.matmul(scaling.m_transform.T, random, out=stacked[1 + len(fixed) :])
    if scaling.sigma is None:
        return stacked
    whitened = scaling.sigma.transform.T @ marker.sigma_at_rows(rows, cohort)
    return np.vstack([stacked[: 1 + len(fixed)], whitened, stacked[1 + len(fixed) :]])
