"""Refuses an association that grows so fast near some time that the hazard cannot be integrated.

The slope of ``sqrt(year)`` is 1 / (2 sqrt(year)), and the integral of exp(c / sqrt(year)) from zero is infinite for any
c > 0. So it is for whatever grows faster than a logarithm. A logarithm itself only makes the hazard a power of time,
as in Weibull's, and is allowed. In a marker's random part it gives each subject their own power, and the integral is
infinite for those whose power is -1 or less. A value can often be fitted all the same, so it only gets a warning.

Growth is measured, so that the caller's own functions are covered too. It is measured towards the ends of the segments
on which the hazard is integrated, which stop at every knot and kink, and towards any zero of a divisor or a root.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...data.cohort import LAST_EVENT
from ...errors import DataWarning, FormulaError, warn
from ...formula.columns import Columns
from ...formula.expressions import Expression, UserFunction
from ..build import Design
from ..curves import Curve
from ..episodes import BEFORE_ENTRY
from ..events import EventSpec
from ..info import ModelSpec
from ..shard_design import ShardDesign
from ..smoothness import find_switches, roughness

_DISTANCES = np.array([1e-6, 1e-8, 1e-10])  # from a suspect time, as shares of the whole follow-up
_FASTER_THAN_LOG = 1.05  # a logarithm rises equally from each distance to the next
_NOISE = 1e-3  # a smaller relative rise may be rounding


@dataclass(frozen=True)
class _Link:
    """One association with one part of its marker's curve."""

    event: int
    association: int
    is_mean: bool  # or else the random part

    def columns(self, specs: ModelSpec) -> Columns:
        if self.is_mean:
            return specs.hazards[self.event].means[self.association]
        return specs.markers[specs.events[self.event].associations[self.association].marker].random


class _Approaches(NamedTuple):
    """Suspect times, each with the side from which the hazard's integral comes up to it."""

    row: np.ndarray  # of the follow-up
    t: np.ndarray
    side: np.ndarray  # 1 from above, -1 from below
    before_entry: np.ndarray


class _Singularity(NamedTuple):
    """Their order puts the gravest first."""

    is_tolerable: bool  # the value of a random part that grows only as a logarithm
    before_entry: bool
    t: float
    term: str  # of the marker; empty if the association's multiplier is to blame


def _may_be_singular(columns: Columns, event: EventSpec) -> bool:
    time = columns.time
    if all(factor.expression.column == time or factor.is_basis_of(time) for factor in columns.timed_factors):
        return False
    return roughness([columns], *event.clock_range).singular


def _zeros_of_divisors(columns: Columns, start: float, end: float) -> np.ndarray:
    """The times, shared by all, at which a divisor, a power's base or what the caller's function takes changes sign."""
    found = [np.empty(0)]
    for part in (part for factor in columns.timed_factors for part in factor.expression.walk()):
        if part.function in ("/", "^") or (isinstance(part.function, UserFunction) and part.arguments):
            inner = part.arguments[1 if part.function == "/" else 0]
            if inner.variables == {columns.time} and inner.column is None:
                is_positive = Expression(function=">", arguments=(inner, Expression(constant=0)))
                found.append(find_switches(is_positive, {}, columns.time, np.array([start]), np.array([end]))[1])
    return np.concatenate(found)


def _approaches(link: _Link, shard: ShardDesign, margin: float) -> _Approaches:
    specs, hazard = shard.specs, shard.hazards[link.event]
    event, segments = hazard.event, hazard.segments
    shift = hazard.rows.frame.get(LAST_EVENT, np.zeros(len(hazard.rows)))[segments.row]
    start, stop = segments.start + shift, segments.stop + shift
    suspects = [start, stop, *_zeros_of_divisors(link.columns(specs), specs.options.origin, event.end)]
    suspects += [shift + zero for zero in _zeros_of_divisors(event.multipliers, *event.clock_range)]
    found = []
    for suspect in suspects:
        t = np.broadcast_to(suspect, start.shape)
        for side in (1.0, -1.0):
            kept = np.flatnonzero((start < t + side * margin) & (t + side * margin < stop))
            found.append((segments.row[kept], t[kept], np.full(len(kept), side), segments.phase[kept] == BEFORE_ENTRY))
    return _Approaches(*map(np.concatenate, zip(*found, strict=True)))


def _growth(values: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    """The second rise over the first, from values at the three distances: one for a logarithm, and less if bounded.

    It is zero where the rise may be rounding, in numbers of the size of ``scale``.
    """
    first_rise, second_rise = np.abs(np.diff(values, axis=0))
    is_rising = (np.abs(values[2]) > np.abs(values[1])) & (second_rise > _NOISE * (np.abs(values[2]) + scale))
    return np.where(is_rising, second_rise / first_rise, 0.0)


def _infinite_area(curve: Curve, subject: np.ndarray, last: np.ndarray, distances: np.ndarray) -> _Singularity | None:
    """An area runs from the origin, whenever follow-up starts. It is infinite if the curve grows like 1 / distance."""
    knots = np.concatenate([curve.roughness.knots, _zeros_of_divisors(curve.columns, curve.origin, curve.end)])
    for t in (curve.origin, *knots):
        reached = np.unique(subject[last > t + distances[0]])
        middle, nearest = (np.abs(curve(reached, np.full(len(reached), t + step), 0)) for step in distances[1:])
        diverges = _FASTER_THAN_LOG * nearest * distances[2] > middle * distances[1]
        diverges &= middle > 10 * np.abs(curve(reached, np.full(len(reached), t + distances[0]), 0))
        if diverges.any():
            return _Singularity(False, False, float(t), curve.columns.names[int(np.argmax(diverges.any(axis=1)))])
    return None


@np.errstate(all="ignore")
def _find_singularity(link: _Link, shard: ShardDesign) -> _Singularity | None:
    specs, follow_up = shard.specs, shard.cohort.events[link.event]
    event, origin = specs.events[link.event], specs.options.origin
    association = event.associations[link.association]
    histories = shard.cohort.fixed_histories if link.is_mean else shard.cohort.random_histories
    curve = Curve(link.columns(specs), histories[association.marker], origin, event.end)
    span = event.end - origin
    distances = _DISTANCES * max(span, 0.01 * abs(event.end))  # they must stay far above the rounding of the times
    if association.order == -1 and (found := _infinite_area(curve, follow_up.subject, follow_up.stop, distances)):
        return found

    approaches = _approaches(link, shard, 2 * distances[0])
    if not len(approaches.t):
        return None
    subject = follow_up.subject[approaches.row]
    shift = follow_up.frame.get(LAST_EVENT, np.zeros(len(follow_up)))[approaches.row]
    association_bases, multipliers, scale = [], [], 0.0
    for distance in distances:
        t = approaches.t + approaches.side * distance
        trace = curve(subject, t, min(association.order, 0))
        if association.order == 1:  # by a step away from the suspect time, which a central difference would straddle
            further = t + approaches.side * distance
            scale = np.abs(trace) / span
            trace = (curve(subject, further, 0) - trace) / (further - t)
        association_bases.append(trace)
        multipliers.append(event.multipliers.at_times(follow_up.frame, approaches.row, t - shift)[link.association])
    products = np.array(association_bases) * np.array(multipliers)[:, None]
    growth = _growth(products, scale * np.abs(multipliers[-1]))
    is_the_marker = np.abs(association_bases[2]) > 1.1 * np.abs(association_bases[1])
    is_random_power = (growth > 1 / _FASTER_THAN_LOG) & is_the_marker & (not link.is_mean)
    is_infinite = (growth > _FASTER_THAN_LOG) | (is_random_power & (association.order == 1))
    columns, points = np.nonzero(is_infinite if is_infinite.any() else is_random_power)
    if not len(points):
        return None
    first = np.lexsort([approaches.t[points], approaches.before_entry[points]])[0]
    column, point = columns[first], points[first]
    term = curve.columns.names[column] if is_the_marker[column, point] else ""
    return _Singularity(not is_infinite.any(), bool(approaches.before_entry[point]), float(approaches.t[point]), term)


def _report(specs: ModelSpec, link: _Link, singularity: _Singularity) -> None:
    event, time = specs.events[link.event], specs.options.time
    association = event.associations[link.association]
    marker = specs.markers[association.marker].name
    when = f"{time} = {round(singularity.t, 10) + 0.0:.6g}"
    if singularity.term:
        part = "mean" if link.is_mean else "random part"
        quantity = {0: "value", 1: "slope", -1: "area"}[association.order]
        cause = f"the {quantity} of {singularity.term}, in the {part} of {marker!r}, is infinite at {when}"
        remedy = (
            f"Give {marker!r} a curve whose {quantity} is finite there, such as a spline, ns({time}, 3), or the same "
            "term shifted in time, as sqrt(t + 0.1) is for sqrt(t)."
        )
    else:
        cause = f"what multiplies the marker is infinite at {when}"
        remedy = f"Multiply by a function that is finite there, such as a spline, ns({time}, 3)."
    if singularity.before_entry:
        remedy += (
            " Nobody is at risk at that time, but conditioning on survival to entry integrates the hazard from the "
            "origin. A later origin=, at or before the first entry, leaves that time out."
        )
    if not singularity.is_tolerable:
        raise FormulaError(
            f"Event {event.name!r}: {association.name} makes the hazard's integral infinite, because {cause}. {remedy}"
        )
    warn(
        f"In {event.name!r}, {association.name} makes the hazard's integral infinite for some values of the random "
        f"effects, because {cause}. The fit fails unless such values are very unlikely. {remedy}",
        DataWarning,
    )


def refuse_unbounded_associations(design: Design) -> None:
    """Raises where a fit could only end, after a long time, with a log-likelihood of minus infinity."""
    specs = design.info.specs
    for place, event in enumerate(specs.events):
        has_singular_multiplier = _may_be_singular(event.multipliers, event)
        for association in range(len(event.associations)):
            for is_mean in (False, True) if specs.mean_association else (False,):
                link = _Link(place, association, is_mean)
                if has_singular_multiplier or _may_be_singular(link.columns(specs), event):
                    found = [each for each in design.shards.collect(partial(_find_singularity, link)) if each]
                    if found:
                        _report(specs, link, min(found))
