"""Warns of an association that occurs only in products with time, which force it to zero at some point.

In ``value(bili):ns(year, 3)`` alone, every column of the basis is zero at the origin, and so is the association,
whatever the data say. The remedy is the main effect, ``value(bili)``.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from ...errors import DataError, DataWarning, warn
from ...formula.bases import Basis
from ...formula.columns import Columns, Factor
from ..build import Design
from ..events import EventSpec
from ..shard_design import ShardDesign
from ..whitening import qr_triangle
from .spans import are_spanned, sample_rows

_POINTS = 400  # at least so many, in a piece of the cohort


def _products_by_link(event: EventSpec) -> list[Columns]:
    """What multiplies each link, such as ``value(bili)``."""
    products: dict[str, list[tuple[Factor, ...]]] = {}
    for factors in event.multipliers.products:
        link = next(factor for factor in factors if _is_link(factor))
        products.setdefault(link.name, []).append(factors)
    return [Columns(tuple(found), event.multipliers.time) for found in products.values()]


def _is_link(factor: Factor) -> bool:
    return not factor.expression.variables and factor.name.startswith(("value(", "slope(", "area("))


def _has_a_zero(factor: Factor) -> bool:
    """A covariate as it stands and a basis have a zero, even if no subject is there."""
    return factor.expression.column is not None or isinstance(factor.expression.function, Basis)


def _evaluate(place: int, multipliers: Columns, shard: ShardDesign) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The triangle of the multipliers and a constant, and each multiplier's least and greatest value."""
    event, follow_up = shard.specs.events[place], shard.cohort.events[place]
    rows = sample_rows(np.flatnonzero(follow_up.start < follow_up.stop))
    rows = np.repeat(rows, 1 + _POINTS // max(len(rows), 1))
    first_time = follow_up.start[rows] if not event.reader.options.gap_time else np.zeros(len(rows))
    times = first_time + np.random.default_rng(0).random(len(rows)) * (follow_up.stop - follow_up.start)[rows]
    values = multipliers.at_times(follow_up.frame, rows, times)
    # Many functions of time are zero at the origin. Others are undefined there, as log() and cut() may be.
    with np.errstate(all="ignore"), suppress(DataError):
        at_origin = multipliers.at_times(follow_up.frame, rows[:1], np.full(len(rows[:1]), event.clock_range[0]))
        values = np.hstack([values, at_origin])
    values = values[:, np.isfinite(values).all(axis=0)]
    with_constant = np.vstack([values, np.ones(values.shape[1])])
    return qr_triangle(with_constant), values.min(axis=1, initial=np.inf), values.max(axis=1, initial=-np.inf)


def _is_pinned(design: Design, place: int, multipliers: Columns) -> bool:
    triangles, least, greatest = zip(*design.shards.collect(partial(_evaluate, place, multipliers)), strict=True)
    if are_spanned(triangles, len(multipliers.names))[0]:
        return False
    # A function that keeps its sign, such as exp(-year), shapes the association without making it vanish.
    keeps_sign = (np.min(least, axis=0) > 0) | (np.max(greatest, axis=0) < 0)
    has_a_zero = np.repeat(
        [any(_has_a_zero(factor) and factor.coding is None for factor in factors) for factors in multipliers.products],
        [len(names) for names in multipliers.names_by_product],
    )
    return not (keeps_sign & ~has_a_zero).any()


def warn_of_pinned_associations(design: Design) -> None:
    """Products that add up to a constant, as all the levels of a factor do, stand in for the main effect."""
    for place, event in enumerate(design.info.specs.events):
        for multipliers in _products_by_link(event):
            has_main_effect = any(len(factors) == 1 for factors in multipliers.products)
            if has_main_effect or not multipliers.timed_factors or not _is_pinned(design, place, multipliers):
                continue
            first = next(factors for factors in multipliers.products if set(factors) & set(multipliers.timed_factors))
            term = ":".join(factor.name for factor in first)
            numeric = [factor for factor in first if factor.coding is None and not _is_link(factor)]
            main_effect = ":".join(factor.name for factor in first if factor not in numeric)
            vanishing = ":".join(factor.name for factor in numeric)
            warn(
                f"In {event.name!r}, {term} has no main effect beside it, so the association is forced to zero where "
                f"{vanishing} is zero, whatever the data say. Add {main_effect} to the formula.",
                DataWarning,
            )
