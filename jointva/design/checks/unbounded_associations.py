"""Refuses an association that grows so fast near some time that the hazard cannot be integrated.

The slope of ``sqrt(year)`` is 1 / (2 sqrt(year)), and the integral of exp(c / sqrt(year)) from zero is infinite for any
c > 0. So it is for whatever grows faster than a logarithm. A logarithm itself only makes the hazard a power of time,
as in Weibull's, and is allowed. In a marker's random part it gives each subject their own power, and the integral is
infinite for those whose power is -1 or less. A value can often be fitted all the same, so it only gets a warning.

Growth is measured, so that the caller's own functions are covered too. It is measured towards the ends of the segments
on which the hazard is integrated, which stop at every knot and kink, and towards any zero of a divisor or a root.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...data.cohort import LAST_EVENT, FollowUp
from ...errors import DataWarning, FormulaError, warn
from ...formula.columns import Columns
from ...formula.expressions import Expression, UserFunction
from ..build import Design
from ..curves import VALUE, Curve
from ..episodes import BEFORE_ENTRY
from ..events import EventSpec
from ..features import Feature
from ..hazard_columns import mean_columns
from ..info import ModelSpec
from ..shard_design import ShardDesign
from ..smoothness import roughness, shared_switch_times, timed_subexpressions

_DISTANCES = np.array([1e-6, 1e-8, 1e-10])  # from a suspect time, as shares of the whole follow-up
_FAR, _MIDDLE, _NEAR = range(3)  # the indices of those distances
_FASTER_THAN_LOG = 1.05  # a logarithm rises equally from each distance to the next
_NOISE = 1e-3  # a smaller relative rise may be rounding


@dataclass(frozen=True)
class _LinkedCurve:
    """The mean or the random part of a marker's curve, as one association of one event takes it."""

    event: int
    association: int  # its index among the event's
    feature: Feature  # in that association
    is_mean: bool  # or else the random part

    def columns(self, specs: ModelSpec) -> Columns:
        """Returns the marker's columns in that part of its curve."""
        marker = specs.markers[self.feature.part]
        return mean_columns(marker, self.feature) if self.is_mean else marker.random


def _linked_curves(specs: ModelSpec, event_index: int) -> list[_LinkedCurve]:
    """Returns the random part of each of an event's associations, followed by its mean if the hazard has that too."""
    curves = []
    for index, association in enumerate(specs.events[event_index].associations):
        for feature in association.curve_features:
            curves.append(_LinkedCurve(event_index, index, feature, is_mean=False))
            if specs.mean_association:
                curves.append(_LinkedCurve(event_index, index, feature, is_mean=True))
    return curves


class _Approaches(NamedTuple):
    """Suspect times, each with the side from which the hazard's integral comes up to it."""

    row: np.ndarray  # of the follow-up
    t: np.ndarray  # in the model's time
    side: np.ndarray  # 1 from above, -1 from below
    before_entry: np.ndarray  # whether only the conditioning on entry needs the hazard there


class _Singularity(NamedTuple):
    """A time near which an association is unbounded. As tuples, the gravest come first."""

    is_tolerable: bool  # the value of a random part that grows only as a logarithm
    before_entry: bool
    t: float
    term: str  # of the marker; empty if the association's multiplier is to blame


def _may_be_singular(columns: Columns, event: EventSpec) -> bool:
    """Returns whether the formula leaves it open that the columns are unbounded. The time and its bases never are."""
    time = columns.time
    if all(factor.expression.column == time or factor.is_basis_of(time) for factor in columns.timed_factors):
        return False
    clock_zero, clock_end = event.clock_range
    return roughness([columns], clock_zero, clock_end).singular


def _risky_argument(expression: Expression) -> Expression | None:
    """Returns the argument at whose zero a call may be infinite: a divisor, a base, or a user function's first."""
    if expression.function == "/":
        return expression.arguments[1]
    if expression.function == "^" or (isinstance(expression.function, UserFunction) and expression.arguments):
        return expression.arguments[0]
    return None


def _zeros_of_risky_arguments(columns: Columns, start: float, end: float) -> np.ndarray:
    """Returns the times, shared by all subjects, at which a `_risky_argument` in the columns changes sign."""
    zeros = [np.empty(0)]
    for expression in timed_subexpressions(columns):
        argument = _risky_argument(expression)
        if argument is not None and argument.variables == {columns.time} and argument.column is None:
            is_positive = Expression(function=">", arguments=(argument, Expression(constant=0)))
            zeros.append(shared_switch_times(is_positive, columns.time, start, end))
    return np.concatenate(zeros)


def _clock_start(follow_up: FollowUp, row: np.ndarray) -> np.ndarray:
    """Returns the model's time less the event's clock, for these rows."""
    return follow_up.frame.get(LAST_EVENT, np.zeros(len(follow_up)))[row]


def _find_approaches(linked: _LinkedCurve, shard: ShardDesign, margin: float) -> _Approaches:
    """Lists the suspect times of each segment, from each side on which the segment reaches further than ``margin``."""
    specs = shard.specs
    hazard = shard.hazards[linked.event]
    event = hazard.event
    segments = hazard.segments
    clock_start = _clock_start(hazard.rows, segments.row)
    start = segments.start + clock_start
    stop = segments.stop + clock_start

    # Each suspect is a time for each segment, or one time for them all.
    clock_zero, clock_end = event.clock_range
    suspects = [start, stop]
    zeros = _zeros_of_risky_arguments(linked.columns(specs), specs.options.origin, event.end)
    suspects.extend(zero + delay for zero in zeros for delay in linked.feature.delays)
    suspects.extend(clock_start + zero for zero in _zeros_of_risky_arguments(event.multipliers, clock_zero, clock_end))

    reached = []
    times = []
    sides = []
    for suspect in suspects:
        t = np.broadcast_to(suspect, start.shape)
        for side in (1.0, -1.0):
            nearby = t + side * margin
            segment = np.flatnonzero((start < nearby) & (nearby < stop))
            reached.append(segment)
            times.append(t[segment])
            sides.append(np.full(len(segment), side))
    segment = np.concatenate(reached)
    before_entry = segments.phase[segment] == BEFORE_ENTRY
    return _Approaches(segments.row[segment], np.concatenate(times), np.concatenate(sides), before_entry)


def _growth(values: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    """Returns the second rise over the first, from values whose first axis is the three distances.

    That is one for a logarithm, and less for what is bounded. It is zero where the rise may be rounding, in numbers of
    the size of ``scale``.
    """
    first_rise, second_rise = np.abs(np.diff(values, axis=0))
    nearest = np.abs(values[_NEAR])
    is_rising = (nearest > np.abs(values[_MIDDLE])) & (second_rise > _NOISE * (nearest + scale))
    return np.where(is_rising, second_rise / first_rise, 0.0)


def _infinite_area(curve: Curve, follow_up: FollowUp, distances: np.ndarray) -> _Singularity | None:
    """Returns the first time found at which the curve grows like 1 / distance, so that its area is infinite.

    An area runs from the origin, whenever follow-up starts.
    """
    zeros = _zeros_of_risky_arguments(curve.columns, curve.origin, curve.end)
    for t in (curve.origin, *curve.roughness.knots, *zeros):
        subject = np.unique(follow_up.subject[follow_up.stop > t + distances[_FAR]])
        far, middle, near = (np.abs(curve(subject, np.full(len(subject), t + step), VALUE)) for step in distances)
        diverges = _FASTER_THAN_LOG * near * distances[_NEAR] > middle * distances[_MIDDLE]  # (columns, subjects)
        diverges &= middle > 10 * far
        if diverges.any():
            term = curve.columns.names[int(np.argmax(diverges.any(axis=1)))]
            return _Singularity(is_tolerable=False, before_entry=False, t=float(t), term=term)
    return None


def _measure_growth(
    linked: _LinkedCurve, curve: Curve, shard: ShardDesign, approaches: _Approaches, distances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the `_growth` of the association's columns, and whether the marker's columns grow by themselves.

    Both are (columns, approaches).
    """
    event = shard.specs.events[linked.event]
    follow_up = shard.cohort.events[linked.event]
    feature = linked.feature
    as_value = replace(feature, kind="value")
    subject = follow_up.subject[approaches.row]
    clock_start = _clock_start(follow_up, approaches.row)

    bases = []  # for each distance, (columns, approaches)
    multipliers = []  # for each distance, (approaches,)
    scale = 0.0
    for distance in distances:
        t = approaches.t + approaches.side * distance
        if feature.kind == "slope":  # by a step away from the suspect time, which a central difference would straddle
            further = t + approaches.side * distance
            value = curve.feature(as_value, subject, t)
            scale = np.abs(value) / (curve.end - curve.origin)
            bases.append((curve.feature(as_value, subject, further) - value) / (further - t))
        else:
            bases.append(curve.feature(feature, subject, t))
        all_multipliers = event.multipliers.at_times(follow_up.frame, approaches.row, t - clock_start)
        multipliers.append(all_multipliers[linked.association])

    growth = _growth(np.array(bases) * np.array(multipliers)[:, None], scale * np.abs(multipliers[_NEAR]))
    marker_grows = np.abs(bases[_NEAR]) > 1.1 * np.abs(bases[_MIDDLE])
    return growth, marker_grows


@np.errstate(all="ignore")
def _find_singularity(linked: _LinkedCurve, shard: ShardDesign) -> _Singularity | None:
    """Returns the gravest singularity of the linked curve in one shard's follow-up, if it has any."""
    specs = shard.specs
    origin = specs.options.origin
    event = specs.events[linked.event]
    histories = shard.cohort.fixed_histories if linked.is_mean else shard.cohort.random_histories
    curve = Curve(linked.columns(specs), histories[linked.feature.part], origin, event.end)
    # The distances must stay far above the rounding of the times.
    distances = _DISTANCES * max(event.end - origin, 0.01 * abs(event.end))

    if linked.feature.kind == "area":
        singularity = _infinite_area(curve, shard.cohort.events[linked.event], distances)
        if singularity is not None:
            return singularity

    approaches = _find_approaches(linked, shard, margin=2 * distances[_FAR])
    if not len(approaches.t):
        return None
    growth, marker_grows = _measure_growth(linked, curve, shard, approaches, distances)
    is_random_power = (growth > 1 / _FASTER_THAN_LOG) & marker_grows & (not linked.is_mean)
    is_infinite = (growth > _FASTER_THAN_LOG) | (is_random_power & (linked.feature.kind == "slope"))
    is_tolerable = not is_infinite.any()
    columns, suspects = np.nonzero(is_random_power if is_tolerable else is_infinite)
    if not len(suspects):
        return None

    # Report the earliest time at risk, or failing that the earliest before entry.
    first = np.lexsort([approaches.t[suspects], approaches.before_entry[suspects]])[0]
    column = columns[first]
    suspect = suspects[first]
    term = curve.columns.names[column] if marker_grows[column, suspect] else ""
    return _Singularity(is_tolerable, bool(approaches.before_entry[suspect]), float(approaches.t[suspect]), term)


def _report(specs: ModelSpec, linked: _LinkedCurve, singularity: _Singularity) -> None:
    """Warns of a singularity that is tolerable, and raises for any other."""
    time = specs.options.time
    event = specs.events[linked.event]
    association = event.associations[linked.association]
    marker = specs.markers[linked.feature.part].name
    when = f"{time} = {round(singularity.t, 10) + 0.0:.6g}"  # adding zero turns -0 into 0

    if singularity.term:
        part = "mean" if linked.is_mean else "random part"
        quantity = linked.feature.kind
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
    for event_index, event in enumerate(specs.events):
        has_singular_multiplier = _may_be_singular(event.multipliers, event)
        for linked in _linked_curves(specs, event_index):
            if not (has_singular_multiplier or _may_be_singular(linked.columns(specs), event)):
                continue
            by_shard = design.shards.collect(partial(_find_singularity, linked))
            singularities = [singularity for singularity in by_shard if singularity is not None]
            if singularities:
                _report(specs, linked, min(singularities))
