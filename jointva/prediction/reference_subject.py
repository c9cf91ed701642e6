"""The subject against whom a prognostic index is measured, whose columns are centred as those of R's coxph are.

A column is a product of factors. Those in time alone are kept, and the product of the others is replaced by its centre
in the fitted data. So ``age:t`` becomes the mean age times t, and subjects are compared at equal times.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..data.cohort import Cohort, History, SubjectRows
from ..data.runs import first_rows
from ..design.curves import Curve
from ..design.features import Feature
from ..design.hazard_columns import factors_by_column
from ..design.info import ModelSpec
from ..design.shard_design import ShardDesign
from ..design.shards import Shards
from ..formula.columns import Columns
from ..formula.factors import Factor

_NO_COVARIATES = History(np.empty(0, dtype=np.intp), {}, np.empty(0))
_VALUE = Feature("value")


def _keeping_factors(columns: Columns, keep: Callable[[Factor], bool]) -> tuple[Columns, np.ndarray]:
    """Drops the other factors from each product. Also returns the position of what is left of each column."""
    positions = [np.empty(0, dtype=np.intp)]
    start = 0
    for factors in columns.products:
        widths = [len(factor.suffixes) for factor in factors]
        kept_widths = [width if keep(factor) else 1 for factor, width in zip(factors, widths, strict=True)]
        n_kept = int(np.prod(kept_widths))
        kept = np.arange(start, start + n_kept).reshape(kept_widths, order="F")  # the first factor varies fastest
        positions.append(np.broadcast_to(kept, widths).ravel(order="F"))
        start += n_kept
    products = tuple(tuple(filter(keep, factors)) for factors in columns.products)
    return Columns(products, columns.time), np.concatenate(positions)


class ReferenceColumns(NamedTuple):
    """Some columns of the reference subject."""

    columns: Columns
    centres: np.ndarray  # for each column, what stands in for its factors that have covariates

    def at(self, t: np.ndarray, origin: float, end: float, feature: Feature = _VALUE) -> np.ndarray:
        """Returns their value, or another feature of them, as (columns, times)."""
        time = {self.columns.time}
        in_time, positions = _keeping_factors(self.columns, lambda factor: factor.expression.variables == time)
        values = Curve(in_time, _NO_COVARIATES, origin, end).feature(feature, np.zeros(len(t), dtype=np.intp), t)
        return self.centres[:, None] * values[positions]


class EventReference(NamedTuple):
    """The reference subject's columns in one log hazard, without the baseline's. Their random effects are zero."""

    fixed: ReferenceColumns
    offsets: ReferenceColumns
    multipliers: ReferenceColumns
    means: list[ReferenceColumns]  # for each feature that has columns in z


def without_baseline(specs: ModelSpec, event: int) -> Columns:
    """Returns the columns of an event's formula, but for those of its baseline."""
    spec = specs.events[event]
    products = zip(spec.fixed.products, spec.fixed.names_by_product, strict=True)
    return Columns(tuple(kept for kept, names in products if names[0] not in spec.baseline.terms), spec.fixed.time)


def _event_rows(event: int, cohort: Cohort) -> SubjectRows:
    """Returns all of an event's rows, over which coxph too takes its means."""
    return cohort.events[event]


def _marker_rows(marker: int, cohort: Cohort) -> SubjectRows:
    """Returns each subject's first row of a marker's covariates."""
    rows = cohort.fixed_histories[marker]
    return rows[first_rows(rows.subject)]


def _shard_sums(
    columns: Columns, rows_of: Callable[[Cohort], SubjectRows], shard: ShardDesign
) -> tuple[np.ndarray, np.ndarray, float]:
    """Returns each column's weighted sum and its number of values other than -1, 0 and 1; and the total weight."""
    cohort = shard.cohort
    rows = rows_of(cohort)
    values = columns.at_rows(rows.frame, len(rows))
    weights = cohort.weights[rows.subject]
    return values @ weights, np.count_nonzero((values != 0) & (np.abs(values) != 1), axis=1), weights.sum()


def _has_every_level(factor: Factor) -> bool:
    """Says whether a factor has a column for each of its levels, and so no reference level."""
    return factor.coding is not None and len(factor.suffixes) == len(factor.coding.levels)


def _centred(
    fitted: Shards[ShardDesign], columns: Columns, rows_of: Callable[[Cohort], SubjectRows], is_offset: bool = False
) -> ReferenceColumns:
    """Finds the columns' centres: zero for indicators and contrasts, and the mean for any other column.

    A factor that mixes time with covariates, as I(t > onset) does, has no one mean. Its columns are not centred.
    """
    time = columns.time

    def is_covariate(factor: Factor) -> bool:
        return bool(factor.expression.variables) and time not in factor.expression.variables

    def mixes_time(factor: Factor) -> bool:
        return factor.expression.variables > {time}

    covariates, positions = _keeping_factors(columns, is_covariate)
    centres = np.ones(len(covariates.names))
    if covariates.variables:
        by_shard = fitted.collect(partial(_shard_sums, covariates, rows_of))
        sums, n_other_values, weight = np.array([np.broadcast_arrays(*of_shard) for of_shard in by_shard]).sum(axis=0)
        has_no_reference_level = [all(map(_has_every_level, factors)) for factors in factors_by_column(covariates)]
        centres = np.where((n_other_values > 0) | has_no_reference_level | is_offset, sums / weight, 0.0)
    is_mixed = [any(map(mixes_time, factors)) for factors in factors_by_column(columns)]
    return ReferenceColumns(columns, np.where(is_mixed, 0.0, centres[positions]))


def sample_reference(specs: ModelSpec, fitted: Shards[ShardDesign]) -> list[EventReference]:
    """Returns the reference subject of the fitted sample, for each event."""
    references = []
    for event, (spec, hazard) in enumerate(zip(specs.events, specs.hazards, strict=True)):
        rows_of = partial(_event_rows, event)
        means = [
            _centred(fitted, placed.mean, partial(_marker_rows, placed.feature.part)) for placed in hazard.with_means
        ]
        fixed = _centred(fitted, without_baseline(specs, event), rows_of)
        offsets = _centred(fitted, spec.offsets, rows_of, is_offset=True)
        references.append(EventReference(fixed, offsets, _centred(fitted, spec.multipliers, rows_of), means))
    return references
