"""Warns of an association that occurs only in products with time, which force it to zero at some point.

In ``value(bili):ns(year, 3)`` alone, every column of the basis is zero at the origin, and so is the association,
whatever the data say. The remedy is the main effect, ``value(bili)``.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import DataError, DataWarning, warn
from ...formula.bases import Basis
from ...formula.columns import Columns
from ...formula.factors import Factor
from ..build import Design
from ..events import EventSpec
from ..hazard_columns import factors_by_column
from ..shard_design import ShardDesign
from ..whitening import qr_triangle
from .collinearity import are_spanned, sample_rows

_FEWEST_POINTS = 400  # at which the multipliers are evaluated in a shard


def _multipliers_by_call(event: EventSpec) -> list[Columns]:
    """Splits an event's multipliers into those of each call, such as ``value(bili)``."""
    products_by_call: dict[str, list[tuple[Factor, ...]]] = {}
    for factors in event.multipliers.products:
        call = ":".join(factor.name for factor in factors if factor.name in event.association_factors)
        products_by_call.setdefault(call, []).append(factors)
    return [Columns(tuple(products), event.multipliers.time) for products in products_by_call.values()]


def _has_a_zero(factor: Factor) -> bool:
    """Returns whether a factor is a number as it stands or a basis. Those have a zero, even if no subject is there."""
    is_column_or_basis = factor.expression.column is not None or isinstance(factor.expression.function, Basis)
    return is_column_or_basis and factor.coding is None


class _MultiplierSummary(NamedTuple):
    """What some multipliers are like over one shard's follow-up."""

    triangle: np.ndarray  # the `qr_triangle` of the multipliers, and then a constant
    least: np.ndarray  # each multiplier's least value
    greatest: np.ndarray


def _summarise_multipliers(event_index: int, multipliers: Columns, shard: ShardDesign) -> _MultiplierSummary:
    """Evaluates the multipliers at the origin, and at random times in a sample of the follow-up."""
    event = shard.specs.events[event_index]
    follow_up = shard.cohort.events[event_index]
    rows = sample_rows(np.flatnonzero(follow_up.start < follow_up.stop))
    rows = np.repeat(rows, 1 + _FEWEST_POINTS // max(len(rows), 1))
    clock_start = np.zeros(len(rows)) if event.reader.options.gap_time else follow_up.start[rows]
    clock = clock_start + np.random.default_rng(0).random(len(rows)) * (follow_up.stop - follow_up.start)[rows]
    values = multipliers.at_times(follow_up.frame, rows, clock)

    # Many functions of time are zero at the origin. Others are undefined there, as log() and cut() may be.
    with np.errstate(all="ignore"), suppress(DataError):
        first_row = rows[:1]
        at_origin = multipliers.at_times(follow_up.frame, first_row, np.full(len(first_row), event.clock_range[0]))
        values = np.hstack([values, at_origin])

    values = values[:, np.isfinite(values).all(axis=0)]
    with_constant = np.vstack([values, np.ones(values.shape[1])])
    return _MultiplierSummary(
        qr_triangle(with_constant), values.min(axis=1, initial=np.inf), values.max(axis=1, initial=-np.inf)
    )


def _is_pinned(design: Design, event_index: int, multipliers: Columns) -> bool:
    """Returns whether one call's multipliers force its association to zero somewhere."""
    calls = design.info.specs.events[event_index].association_factors
    has_main_effect = any(all(factor.name in calls for factor in factors) for factors in multipliers.products)
    if has_main_effect or not multipliers.timed_factors:
        return False

    # Products that add up to a constant, as all the levels of a factor do, stand in for the main effect.
    shards = design.shards.collect(partial(_summarise_multipliers, event_index, multipliers))
    (spans_constant,) = are_spanned([shard.triangle for shard in shards], len(multipliers.names))
    if spans_constant:
        return False

    # A function that keeps its sign, such as exp(-year), shapes the association without making it vanish.
    least = np.min([shard.least for shard in shards], axis=0)
    greatest = np.max([shard.greatest for shard in shards], axis=0)
    keeps_sign = (least > 0) | (greatest < 0)
    has_a_zero = np.array([any(map(_has_a_zero, factors)) for factors in factors_by_column(multipliers)])
    return not (keeps_sign & ~has_a_zero).any()


def _message(event: EventSpec, multipliers: Columns) -> str:
    """Says where the association vanishes and what to add, by the example of its first product with time."""
    product = next(factors for factors in multipliers.products if set(factors) & set(multipliers.timed_factors))
    numeric = [factor for factor in product if factor.coding is None and factor.name not in event.association_factors]
    term = ":".join(factor.name for factor in product)
    main_effect = ":".join(factor.name for factor in product if factor not in numeric)
    vanishing = ":".join(factor.name for factor in numeric)
    return (
        f"In {event.name!r}, {term} has no main effect beside it, so the association is forced to zero where "
        f"{vanishing} is zero, whatever the data say. Add {main_effect} to the formula."
    )


def warn_of_pinned_associations(design: Design) -> None:
    """Gives one warning for each call, such as ``value(bili)``, whose association is forced to zero somewhere."""
    for event_index, event in enumerate(design.info.specs.events):
        for multipliers in _multipliers_by_call(event):
            if _is_pinned(design, event_index, multipliers):
                warn(_message(event, multipliers), DataWarning)
