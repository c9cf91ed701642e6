"""Event times, by inverting cumulative hazards.

Every subject's hazard is followed forwards in panels that stop at knots. Within a panel it is a polynomial through
Gauss-Legendre nodes, and the panel shrinks until the highest coefficients vanish. Where the hazard may be singular
at the origin the variable is log time, and the very first moments follow a power law.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from ..data.checks import RowLabels
from ..data.runs import ragged_ranges
from ..design.episodes import AT_RISK, Episodes
from ..design.hazards import POINTS_IN_A_BLOCK, Hazard
from ..errors import DataError
from ..fitted.linear_predictor import LinearPredictor
from ..kernels.threads import default_threads, map_in_order
from ..quadrature.legendre import coefficients_to_powers, gauss_legendre, values_to_coefficients

MOST_EVENTS_A_SUBJECT = 10_000
MOST_EVENTS = 100_000_000

_NODES = 10
_RELATIVE, _ABSOLUTE = 2e-6, 1e-9  # bounds on the two highest coefficients; the integral's error is far smaller
_LARGEST_LOG_RATE = 500.0


def _reach(density: np.ndarray, amount: np.ndarray) -> np.ndarray:
    """Where in (0, 1) each polynomial's integral equals the amount: Newton's method, kept within a bracket."""
    integral = polynomial.polyint(density)
    x, low, high = np.clip(amount / integral.sum(axis=0), 0, 1), np.zeros(len(amount)), np.ones(len(amount))
    for _ in range(60):
        excess = polynomial.polyval(x, integral, tensor=False) - amount
        unsettled = np.abs(excess) > 1e-10 * amount
        if not unsettled.any():
            break
        low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
        with np.errstate(all="ignore"):
            newton = x - excess / polynomial.polyval(x, density, tensor=False)
        x = np.where(unsettled, np.where((newton > low) & (newton < high), newton, 0.5 * (low + high)), x)
    return x


@dataclass(frozen=True)
class _Panels:
    draw: np.ndarray
    segment: np.ndarray
    mass: np.ndarray  # the cumulative hazard across the panel
    low: np.ndarray
    width: np.ndarray
    coefficients: np.ndarray  # (Legendre polynomials, panels)
    logarithmic: bool

    def elapsed(self, which: np.ndarray, amount: np.ndarray) -> np.ndarray:
        """The time since the clock's zero at which a panel has gathered an amount of hazard."""
        place = self.low[which] + self.width[which] * _reach(
            coefficients_to_powers(_NODES) @ self.coefficients[:, which], amount
        )
        return np.exp(place) if self.logarithmic else place


@dataclass(frozen=True)
class _Heads:
    """Panels that begin at a singularity."""

    draw: np.ndarray
    segment: np.ndarray
    mass: np.ndarray
    width: np.ndarray
    power: np.ndarray  # of time, in the cumulative hazard

    def elapsed(self, which: np.ndarray, amount: np.ndarray) -> np.ndarray:
        return self.width[which] * (amount / self.mass[which]) ** (1 / self.power[which])


class Intensity:
    """A hazard over its rows, or before them, for draws of the random effects. A subject may have several draws."""

    def __init__(
        self, hazard: Hazard, phase: int, predictor: LinearPredictor, subject: np.ndarray, effects: np.ndarray
    ) -> None:
        """``subject`` and ``effects`` have a row for each draw."""
        self.hazard = hazard
        self.predictor = predictor
        self.subject = subject
        self.column_weights = predictor.column_weights(effects)
        self.zero, self.logarithmic, self.after_entry = hazard.rule.origin, hazard.rule.singular, phase == AT_RISK
        rows = hazard.rows
        if self.after_entry:  # row by row, as they are: the hazard's own stretches would join some
            self.segments = hazard.cut(
                Episodes(rows.subject, np.arange(len(rows)), rows.start, rows.stop, np.full(len(rows), phase))
            )
        else:
            self.segments = hazard.cut(Episodes(*(own[hazard.episodes.phase == phase] for own in hazard.episodes)))

    def _rows(self, draw: np.ndarray) -> RowLabels:
        return self.hazard.cohort.row_labels(self.subject[draw])

    def _log_rates(self, draw: np.ndarray, segment: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """At (draws, nodes) times since the clock's zero."""
        size = POINTS_IN_A_BLOCK // elapsed.shape[1]

        def block(task: int) -> np.ndarray:
            own = slice(task * size, (task + 1) * size)
            clock, row = self.zero + elapsed[own], np.repeat(self.segments.row[segment[own]], elapsed.shape[1])
            columns = self.hazard.columns_at(self.hazard.points(row, clock.ravel(), clock.ravel()))
            weights = np.repeat(self.column_weights[draw[own]], elapsed.shape[1], axis=0)
            rates = self.predictor.at(columns, weights).reshape(clock.shape)
            return np.minimum(rates, _LARGEST_LOG_RATE)

        return np.concatenate(map_in_order(block, -(-len(draw) // size), default_threads()))

    def _heads(self, draw: np.ndarray, segment: np.ndarray) -> _Heads:
        length = self.segments.stop[segment] - self.zero
        resolution = np.spacing(abs(self.hazard.points(self.segments.row[segment], 0 * length + self.zero, length).t))
        ends = np.minimum(np.maximum(1e-10 * length, 1e6 * resolution), 0.5 * length)[:, None] * [0.5, 1.0]
        ends = (self.zero + ends) - self.zero
        rates = self._log_rates(draw, segment, ends)
        power = 1 + (rates[:, 1] - rates[:, 0]) / np.log(ends[:, 1] / ends[:, 0])
        if (diverges := ~(power > 1e-6)).any():
            raise DataError(
                f"the cumulative hazard is infinite from the very start for {self._rows(draw[diverges]).who}. "
                "The coefficient of a log of time must be above -1."
            )
        return _Heads(draw, segment, np.exp(rates[:, 1]) * ends[:, 1] / power, ends[:, 1], power)

    def _walk(self, finished: np.ndarray) -> Iterator[_Panels | _Heads]:
        """Each draw's panels in order of time, until the caller marks it as finished."""
        segments = self.segments
        nodes, _ = gauss_legendre(_NODES)
        segment, last = (np.searchsorted(segments.subject, self.subject, side=side) for side in ("left", "right"))
        draw = np.flatnonzero(segment < last)
        segment, start, stop = segment[draw], segments.start - self.zero, segments.stop - self.zero
        if self.logarithmic:
            with np.errstate(divide="ignore"):
                start, stop = np.log(start), np.log(stop)
        low, step = start[segment], np.full(len(draw), np.inf)
        while len(draw):
            if len(singular := np.flatnonzero(low == -np.inf)):
                yield (heads := self._heads(draw[singular], segment[singular]))
                low[singular] = np.log(heads.width)
            left = stop[segment] - low
            width = np.minimum(step, left)
            place = low[:, None] + width[:, None] * nodes
            rates = self._log_rates(draw, segment, np.exp(place) if self.logarithmic else place)
            coefficients = (
                values_to_coefficients(_NODES) @ np.exp(rates + place if self.logarithmic else rates).T * width
            )
            roughness = np.abs(coefficients[-2:]).sum(axis=0) / (_RELATIVE * coefficients[0] + _ABSOLUTE)
            smooth = (roughness <= 1) | (width <= 1e-13 * np.abs(low) + 1e-200)
            own = np.flatnonzero(smooth & ~finished[draw])
            yield _Panels(
                draw[own],
                segment[own],
                coefficients[0, own],
                low[own],
                width[own],
                coefficients[:, own],
                self.logarithmic,
            )
            crosses = smooth & (width == left)
            growth = np.clip(0.8 * np.maximum(roughness, 1e-9) ** (-1 / (_NODES - 2)), 0.2, 4.0)
            step = np.where(crosses, np.maximum(step, growth * width), growth * width)
            segment, low = segment + crosses, low + smooth * width
            going = (segment < last[draw]) & ~finished[draw]
            draw, segment, low, step, crosses = (values[going] for values in (draw, segment, low, step, crosses))
            low[crosses] = start[segment[crosses]]

    def _times(self, panels: _Panels | _Heads, which: np.ndarray, amount: np.ndarray) -> np.ndarray:
        """Rounding must not move an event out of its row."""
        row, rows = self.segments.row[panels.segment[which]], self.hazard.rows
        clock = self.zero + panels.elapsed(which, amount)
        start, stop = (rows.start[row], rows.stop[row]) if self.after_entry else (-np.inf, rows.entry[row])
        return np.clip(self.hazard.points(row, clock, clock).t, np.nextafter(start, np.inf), stop)

    def first_times(self, amounts: np.ndarray) -> np.ndarray:
        """When each draw's cumulative hazard reaches its amount; infinity if it never does."""
        remaining, times, finished = amounts.copy(), np.full(len(amounts), np.inf), np.zeros(len(amounts), dtype=bool)
        for panels in self._walk(finished):
            which = np.flatnonzero(panels.mass > remaining[panels.draw])
            draw = panels.draw[which]
            times[draw], finished[draw] = self._times(panels, which, remaining[draw]), True
            remaining[panels.draw] -= panels.mass
        return times

    def all_times(self, rng: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
        """The subjects and times of a Poisson process, in pieces."""
        expected, found = np.zeros(len(self.subject)), []
        for panels in self._walk(np.zeros(len(self.subject), dtype=bool)):
            expected[panels.draw] += panels.mass
            if expected.max() > MOST_EVENTS_A_SUBJECT or expected.sum() > MOST_EVENTS:
                raise too_many_events(self._rows(np.array([expected.argmax()])))
            which = ragged_ranges(rng.poisson(panels.mass))[0]
            times = self._times(panels, which, panels.mass[which] * rng.random(len(which)))
            found.append((self.subject[panels.draw[which]], times))
        return found


def too_many_events(rows: RowLabels) -> DataError:
    return DataError(
        f"the hazard is too high, above all for {rows.who}: the limits are {MOST_EVENTS_A_SUBJECT:,} events a subject "
        f"and {MOST_EVENTS:,} in all. Check the parameters and the unit of time."
    )
