"""One event's log hazard as whitened columns: z for the fixed part and phi for the random part."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..formula.columns import Columns, Factor
from ..formula.expressions import take
from . import checks
from .checks import Rows
from .curves import Curve, covariate_history
from .events import EventDesign
from .markers import MarkerDesign
from .nodes import TimeRule, by_subject, cut_at
from .rows import differs_from_previous
from .smoothness import find_switches, roughness
from .whitening import Whitening, triangle, whiten

BLOCK = 1 << 16  # points evaluated at once, which bounds the temporary memory


class Points(NamedTuple):
    subject: np.ndarray
    row: np.ndarray  # of the event's frame
    t: np.ndarray
    weight: np.ndarray

    def blocks(self) -> Iterator[tuple[slice, "Points"]]:
        for start in range(0, len(self.t), BLOCK):
            own = slice(start, start + BLOCK)
            yield own, Points(*(values[own] for values in self))


class Segments(NamedTuple):
    """The stretches, cut wherever anything in the hazard is not smooth."""

    subject: np.ndarray
    row: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    before_entry: np.ndarray


@dataclass(frozen=True)
class Scaling:
    z_transform: np.ndarray  # upper triangular: the kernel's z = z_transform' z
    phi: Whitening
    log_rate: np.ndarray  # the whitened coefficients of a constant hazard


def _mean_rows(marker: MarkerDesign) -> np.ndarray:
    """From a marker's fixed columns and offsets to its least-squares mean, and to the columns of standardised beta."""
    rows = np.zeros((1 + len(marker.x), len(marker.x) + len(marker.offsets.names)))
    rows[0] = np.append(marker.least_squares, np.ones(len(marker.offsets.names)))
    rows[1:, : len(marker.x)] = marker.scale * marker.x_transform.T
    return rows


def _curve_key(marker: MarkerDesign) -> Any:
    """Markers whose random effects are the same functions of time share a curve."""
    factors = marker.random.factors
    plain = all(factor.expression.column == marker.random.time for factor in factors)
    return tuple(marker.random.names) if plain else marker.name


class Hazard:
    def __init__(self, event: EventDesign, markers: list[MarkerDesign], mean_association: bool) -> None:
        self.event = event
        source, stretches = event.source, event.stretches
        origin, end = source.origin, float(stretches.stop.max())

        curves: dict[Any, Curve] = {}

        def curve_of(key: Any, marker: MarkerDesign, columns: Columns) -> Curve:
            if key not in curves:
                history = covariate_history(marker, sorted(columns.variables - {source.time}), event)
                curves[key] = Curve(columns, history, origin, end)
            return curves[key]

        # phi is drawn from candidates: each curve's columns times a multiplier, and the frailty's one.
        self._sources: dict[tuple[Curve, int, int | None], slice] = {}
        self.candidates_of: list[slice] = []
        self._means: list[tuple[Curve, np.ndarray]] = []  # by association, where the whole marker is linked
        n_candidates = int(event.has_frailty)
        plain = [len(factors) == 1 for factors, names in self._multiplier_products() for _ in names]
        for place, association in enumerate(event.associations):
            marker = markers[association.marker]
            curve = curve_of(_curve_key(marker), marker, marker.random)
            key = curve, association.order, None if plain[place] else place
            if key not in self._sources:
                self._sources[key] = slice(n_candidates, n_candidates := n_candidates + len(curve.columns.names))
            self.candidates_of.append(self._sources[key])
            if mean_association:
                columns = Columns((*marker.fixed.products, *marker.offsets.products), source.time)
                self._means.append((curve_of(association.marker, marker, columns), _mean_rows(marker)))
        self._n_candidates, self._interacts = n_candidates, not all(plain)

        same_subject = np.diff(self._frame_subject) == 0
        changing = {
            label for label, values in event.frame.items() if (same_subject & differs_from_previous(values)).any()
        }
        varies = _depends_on(changing | {source.time})
        self.constant, self.varying = (
            event.fixed.select(lambda factors: not varies(factors)),
            event.fixed.select(varies),
        )
        flags = [
            varies(factors)
            for factors, names in zip(event.fixed.products, event.fixed.names_by_product, strict=True)
            for _ in names
        ]
        self.column_order = np.argsort(flags, kind="stable")  # the formula's columns, in the kernel's order

        self.n_varying = len(self.varying.names) + sum(len(rows) for _, rows in self._means)

        own = roughness([event.fixed, event.offsets, event.multipliers], origin, end)
        everything = [own, *(curve.roughness for curve in curves.values())]
        knots = np.unique(np.concatenate([part.knots for part in everything]))
        self.rule = TimeRule(origin, end, knots, any(part.singular for part in everything))
        breaks = [np.empty(0, dtype=complex), *(curve.breaks for curve in curves.values())]
        for switch in own.switches:
            frame = take(event.frame, stretches.row)
            rows, t = find_switches(switch, frame, source.time, stretches.start, stretches.stop)
            breaks.append(by_subject(stretches.subject[rows], t))
        self.segments = self._cut(np.unique(np.concatenate(breaks)))

    def _multiplier_products(self) -> Any:
        return zip(self.event.multipliers.products, self.event.multipliers.names_by_product, strict=True)

    @cached_property
    def _frame_subject(self) -> np.ndarray:
        subject = np.empty(self.event.frame_row[-1] + 1, dtype=np.intp)
        subject[self.event.frame_row] = self.event.follow_up.subject
        return subject

    def _cut(self, breaks: np.ndarray) -> Segments:
        stretches = self.event.stretches
        owner, start, stop = np.arange(len(stretches.start)), stretches.start, stretches.stop
        if len(breaks):
            own = cut_at(by_subject(stretches.subject, start), by_subject(stretches.subject, stop), breaks)
            owner, start, stop = own.owner, own.start.imag, own.stop.imag
        pieces = cut_at(start, stop, self.rule.knots)
        owner = owner[pieces.owner]
        return Segments(
            stretches.subject[owner], stretches.row[owner], pieces.start, pieces.stop, stretches.before_entry[owner]
        )

    def _rows(self, subject: np.ndarray) -> Rows:
        return Rows(self.event.source.roster.ids, subject)

    def _evaluate(self, columns: Columns, points: Points, when: str) -> np.ndarray:
        matrix = columns.at_times(self.event.frame, points.row, points.t)
        checks.values_are_finite(columns.names, matrix, self._rows(points.subject), when)
        return matrix

    @cached_property
    def constant_z(self) -> np.ndarray:
        """(constant columns, rows of the frame), before whitening."""
        matrix = self.constant.at_rows(self.event.frame, len(self._frame_subject))
        checks.values_are_finite(self.constant.names, matrix, self._rows(self._frame_subject))
        return matrix

    def _trace(self, curve: Curve, order: int, points: Points, when: str) -> np.ndarray:
        values = curve(points.subject, points.t, order)
        checks.values_are_finite(
            [f"a marker's {label}" for label in curve.columns.names], values, self._rows(points.subject), when
        )
        return values

    def raw(self, points: Points, when: str = " during follow-up") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """z in the kernel's order and followed by any markers' means, the candidates for phi, and the offset."""
        z = [self.constant_z.take(points.row, axis=1), self._evaluate(self.varying, points, when)]
        candidates = np.ones((self._n_candidates, len(points.t)))
        multipliers = self._evaluate(self.event.multipliers, points, when) if self._interacts else None
        for (curve, order, multiplier), own in self._sources.items():
            candidates[own] = self._trace(curve, order, points, when)
            if multiplier is not None and multipliers is not None:
                candidates[own] *= multipliers[multiplier]
        for place, (curve, rows) in enumerate(self._means):
            means = rows @ self._trace(curve, self.event.associations[place].order, points, when)
            z.append(means if multipliers is None else means * multipliers[place])
        return np.concatenate(z), candidates, self._evaluate(self.event.offsets, points, when).sum(axis=0)

    @cached_property
    def mean_columns(self) -> np.ndarray:
        """Where z has each association's least-squares mean."""
        return np.cumsum([len(self.column_order), *(len(rows) for _, rows in self._means)])[:-1]

    @cached_property
    def observed(self) -> Points:
        rows = self.event.follow_up
        return Points(
            rows.subject[rows.status],
            self.event.frame_row[rows.status],
            rows.stop[rows.status],
            np.ones(rows.status.sum()),
        )

    def whiten(self, nodes: Points, at_risk: np.ndarray) -> Scaling:
        """z is whitened over the time at risk, and phi over all nodes and events, as it must span them all."""
        exposure, n_own = float(nodes.weight[at_risk].sum()), len(self.column_order)
        z_parts, phi_parts, expected = [], [], 0.0
        products = np.zeros((n_own, 1 + len(self._means)))  # with a constant, and with the markers' means
        for own, points in nodes.blocks():
            z, candidates, offset = self.raw(points)
            weight = np.where(at_risk[own], points.weight, 0.0)
            z_parts.append(triangle(z[:n_own] * np.sqrt(weight)))
            phi_parts.append(triangle(candidates * np.sqrt(np.where(at_risk[own], 1.0, 1e-2) * points.weight)))
            products += z[:n_own] @ np.vstack([weight, weight * z[self.mean_columns]]).T
            expected += weight @ np.exp(offset)
        for _, points in self.observed.blocks():
            phi_parts.append(
                triangle(self.raw(points, " at the event time")[1]) * np.sqrt(1e-2 * exposure / len(self.observed.t))
            )
        whitening = whiten(z_parts, exposure)
        whitening.require_independent([self.event.fixed.names[k] for k in self.column_order], "hazard's terms")
        projections = whitening.transform.T @ products / exposure
        transform = np.eye(len(self.constant.names) + self.n_varying)
        transform[:n_own, :n_own] = whitening.transform
        transform[:n_own, self.mean_columns] = (
            -whitening.transform @ projections[:, 1:]
        )  # else alpha would drag gamma along
        return Scaling(
            transform, whiten(phi_parts, exposure), np.log(len(self.observed.t) / expected) * projections[:, 0]
        )


def _depends_on(columns: set[str]) -> Any:
    def test(factors: tuple[Factor, ...]) -> bool:
        return any(factor.expression.variables & columns for factor in factors)

    return test
