"""Draws event times by inverting cumulative hazards.

Each subject's follow-up is cut into *segments*, within which the hazard is smooth: they end at knots and at changes of
covariates. A segment is integrated forwards in adaptive *panels*. Within a panel the hazard is taken as the polynomial
through its values at Gauss-Legendre nodes, and the panel shrinks until the highest coefficients vanish.

The variable of integration, x, is the time elapsed since the zero of the event's clock. Where the hazard may be
singular at that zero, x is the log of the elapsed time, and the very first moments follow a power law.

A *draw* is one subject with one value of the random effects. All draws advance together, by one panel at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from ..data.checks import RowLabels
from ..data.runs import ragged_ranges
from ..design.episodes import AT_RISK, Episodes
from ..design.hazards import POINTS_IN_A_BATCH, Hazard
from ..errors import DataError
from ..fitted.linear_predictor import HazardPredictor
from ..kernels.threads import default_threads, map_in_order
from ..quadrature.legendre import coefficients_to_powers, gauss_legendre, values_to_coefficients

MAX_EVENTS_PER_SUBJECT = 10_000
MAX_EVENTS = 100_000_000

_N_NODES = 10  # in a panel
_MAX_LOG_HAZARD = 500.0  # keeps the hazard from overflowing
_MAX_NEWTON_STEPS = 60


class Precision(NamedTuple):
    """How finely a hazard is integrated."""

    # These bound the sum of a panel's two highest coefficients. The error of its integral is far smaller.
    relative_tolerance: float
    absolute_tolerance: float
    power_law_share: float  # the part of a segment that is taken for a power law, if it starts at a singularity
    first_log_width: float  # of the first panel that is tried in log time


FINE = Precision(2e-6, 1e-9, 1e-10, np.inf)  # cumulative hazards are right to a relative 1e-6
# For a power calculation, whose Monte Carlo error is far larger. Under a smooth hazard, survival is right to 0.001.
COARSE = Precision(1e-2, 3e-4, 1e-5, 6.0)


def too_many_events(rows: RowLabels) -> DataError:
    """Returns the error for a recurrent event that exceeds the limits, naming the subjects of ``rows``."""
    return DataError(
        f"the hazard is too high, above all for {rows.who}: the limits are {MAX_EVENTS_PER_SUBJECT:,} events a subject "
        f"and {MAX_EVENTS:,} in all. Check the parameters and the unit of time."
    )


def _invert_integrals(integrands: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Returns the point in (0, 1) at which each polynomial's integral from 0 equals its target.

    ``integrands`` is (powers, polynomials). The method is Newton's, with bisection wherever a step would leave the
    interval that is known to hold the root.
    """
    integrals = polynomial.polyint(integrands)
    x = np.clip(targets / integrals.sum(axis=0), 0, 1)
    low = np.zeros(len(targets))
    high = np.ones(len(targets))
    for _ in range(_MAX_NEWTON_STEPS):
        excess = polynomial.polyval(x, integrals, tensor=False) - targets
        is_unsolved = np.abs(excess) > 1e-10 * targets
        if not is_unsolved.any():
            break
        low = np.where(excess < 0, x, low)
        high = np.where(excess > 0, x, high)
        with np.errstate(all="ignore"):
            newton = x - excess / polynomial.polyval(x, integrands, tensor=False)
        safeguarded = np.where((newton > low) & (newton < high), newton, 0.5 * (low + high))
        x = np.where(is_unsolved, safeguarded, x)
    return x


@dataclass(frozen=True)
class _PolynomialPanels:
    """One panel for each of some draws, on which the integrand is a polynomial in x."""

    draw: np.ndarray
    segment: np.ndarray  # the segment that holds the panel
    increment: np.ndarray  # the cumulative hazard across the panel
    start: np.ndarray  # in x
    width: np.ndarray  # in x
    coefficients: np.ndarray  # (Legendre polynomials, panels), of the integrand with the panel mapped to (0, 1)
    in_log_time: bool

    @classmethod
    def joined(cls, batches: list["_PolynomialPanels"]) -> "_PolynomialPanels":
        """Returns the panels of several batches as one."""
        names = ("draw", "segment", "increment", "start", "width", "coefficients")
        arrays = {name: np.concatenate([getattr(batch, name) for batch in batches], axis=-1) for name in names}
        return cls(**arrays, in_log_time=batches[0].in_log_time)

    def take(self, panel: np.ndarray) -> "_PolynomialPanels":
        """Returns some of the panels."""
        return _PolynomialPanels(
            draw=self.draw[panel],
            segment=self.segment[panel],
            increment=self.increment[panel],
            start=self.start[panel],
            width=self.width[panel],
            coefficients=self.coefficients[:, panel],
            in_log_time=self.in_log_time,
        )

    def elapsed_time(self, panel: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Returns the times since the clock's zero at which the hazard within some panels adds up to the targets."""
        integrands = coefficients_to_powers(_N_NODES) @ self.coefficients[:, panel]
        x = self.start[panel] + self.width[panel] * _invert_integrals(integrands, targets)
        return np.exp(x) if self.in_log_time else x


@dataclass(frozen=True)
class _PowerLawPanels:
    """Panels that begin at a singularity at the clock's zero. On them the cumulative hazard is a Weibull's."""

    draw: np.ndarray
    segment: np.ndarray  # the segment that holds the panel
    increment: np.ndarray  # the cumulative hazard across the panel
    width: np.ndarray  # in time, not in log time
    shape: np.ndarray  # the cumulative hazard is proportional to this power of the elapsed time

    def elapsed_time(self, panel: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Returns the times since the clock's zero at which the hazard within some panels adds up to the targets."""
        return self.width[panel] * (targets / self.increment[panel]) ** (1 / self.shape[panel])


_Panels = _PolynomialPanels | _PowerLawPanels


def _smooth_segments(hazard: Hazard, phase: int) -> Episodes:
    """Cuts the time at risk, or the time before entry, into segments on which the hazard is smooth."""
    if phase == AT_RISK:
        # An event must be traced to its row, and the hazard's own episodes would join some rows.
        rows = hazard.rows
        episodes = Episodes(rows.subject, np.arange(len(rows)), rows.start, rows.stop, np.full(len(rows), phase))
    else:
        in_phase = hazard.episodes.phase == phase
        episodes = Episodes._make(field[in_phase] for field in hazard.episodes)
    return hazard.cut(episodes)


def _next_widths(width: np.ndarray, relative_error: np.ndarray) -> np.ndarray:
    """Returns the widths to try next: those expected to just meet the tolerance, but from 0.2 to 4 times the last.

    The two highest coefficients shrink like the width to the power of the lower one's degree.
    """
    growth = 0.8 * np.maximum(relative_error, 1e-9) ** (-1 / (_N_NODES - 2))
    return np.clip(growth, 0.2, 4.0) * width


class CumulativeHazard:
    """One event's cumulative hazard for each of some draws. A subject may have several draws.

    ``phase`` is AT_RISK for the hazard over its rows, or BEFORE_ENTRY for that from the origin to entry. ``subject``
    and ``effects`` have a row for each draw.
    """

    def __init__(
        self,
        hazard: Hazard,
        phase: int,
        predictor: HazardPredictor,
        subject: np.ndarray,
        effects: np.ndarray,
        precision: Precision = FINE,
    ) -> None:
        self._hazard = hazard
        self._phase = phase
        self._predictor = predictor
        self._subject = subject
        self._precision = precision
        self._column_weights = predictor.column_weights(effects)
        self._clock_zero = hazard.rule.origin
        self._in_log_time = hazard.rule.singular
        self._segments = _smooth_segments(hazard, phase)

    def invert(self, targets: np.ndarray) -> np.ndarray:
        """Returns the time at which each draw's cumulative hazard reaches its target, or infinity if it never does.

        For standard exponential targets, these are the times of the first event.
        """
        remaining = targets.copy()
        times = np.full(len(targets), np.inf)
        is_finished = np.zeros(len(targets), dtype=bool)
        last_panels = []  # those that hold an event. It is quicker to solve for all of them at once.
        for panels in self._integrate(is_finished):
            has_event = panels.increment > remaining[panels.draw]
            with_event = np.flatnonzero(has_event)
            draw = panels.draw[with_event]
            if isinstance(panels, _PolynomialPanels):
                last_panels.append(panels.take(with_event))
            elif len(draw):
                times[draw] = self._event_times(panels, with_event, remaining[draw])
            is_finished[draw] = True
            remaining[panels.draw[~has_event]] -= panels.increment[~has_event]

        if last_panels:
            panels = _PolynomialPanels.joined(last_panels)
            times[panels.draw] = self._event_times(panels, np.arange(len(panels.draw)), remaining[panels.draw])
        return times

    def draw_poisson_process(self, rng: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
        """Draws all the events of a Poisson process with this intensity, as unsorted batches of subjects and times.

        A panel has a Poisson number of events, which are uniform on the scale of the cumulative hazard.
        """
        expected_counts = np.zeros(len(self._subject))
        none_finished = np.zeros(len(self._subject), dtype=bool)
        batches = []
        for panels in self._integrate(none_finished):
            expected_counts[panels.draw] += panels.increment
            if expected_counts.max() > MAX_EVENTS_PER_SUBJECT or expected_counts.sum() > MAX_EVENTS:
                raise too_many_events(self._row_labels(np.array([expected_counts.argmax()])))
            panel = ragged_ranges(rng.poisson(panels.increment))[0]  # for each event
            times = self._event_times(panels, panel, panels.increment[panel] * rng.random(len(panel)))
            batches.append((self._subject[panels.draw[panel]], times))
        return batches

    def _integrate(self, is_finished: np.ndarray) -> Iterator[_Panels]:
        """Yields each draw's panels in order of time, until its segments end or the caller marks it as finished."""
        segment_start, segment_stop = self._segment_limits()
        first_segment = np.searchsorted(self._segments.subject, self._subject, side="left")
        end_segment = np.searchsorted(self._segments.subject, self._subject, side="right")

        # The draws that are still going, each with its segment, the x it has reached, and the width to try next.
        draw = np.flatnonzero(first_segment < end_segment)
        segment = first_segment[draw]
        start = segment_start[segment]
        trial_width = np.full(len(draw), self._precision.first_log_width if self._in_log_time else np.inf)

        while len(draw):
            at_singularity = np.flatnonzero(start == -np.inf)
            if len(at_singularity):
                first_panels = self._power_law_panels(draw[at_singularity], segment[at_singularity])
                yield first_panels
                start[at_singularity] = np.log(first_panels.width)

            rest_of_segment = segment_stop[segment] - start
            width = np.minimum(trial_width, rest_of_segment)
            coefficients = self._legendre_coefficients(draw, segment, start, width)
            increment = coefficients[0]
            tolerance = self._precision.relative_tolerance * increment + self._precision.absolute_tolerance
            relative_error = np.abs(coefficients[-2:]).sum(axis=0) / tolerance
            cannot_shrink = width <= 1e-13 * np.abs(start) + 1e-200
            is_accepted = (relative_error <= 1) | cannot_shrink

            panels = _PolynomialPanels(draw, segment, increment, start, width, coefficients, self._in_log_time)
            yield panels.take(np.flatnonzero(is_accepted & ~is_finished[draw]))

            # A panel that the end of its segment cut short is no reason to try a narrower one next.
            ends_segment = is_accepted & (width == rest_of_segment)
            next_width = _next_widths(width, relative_error)
            trial_width = np.where(ends_segment, np.maximum(trial_width, next_width), next_width)
            segment = segment + ends_segment
            start = start + is_accepted * width

            goes_on = (segment < end_segment[draw]) & ~is_finished[draw]
            draw = draw[goes_on]
            segment = segment[goes_on]
            start = start[goes_on]
            trial_width = trial_width[goes_on]
            in_new_segment = ends_segment[goes_on]
            start[in_new_segment] = segment_start[segment[in_new_segment]]

    def _segment_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the segments' starts and stops in x. In log time, the clock's zero is at minus infinity."""
        start = self._segments.start - self._clock_zero
        stop = self._segments.stop - self._clock_zero
        if not self._in_log_time:
            return start, stop
        with np.errstate(divide="ignore"):
            return np.log(start), np.log(stop)

    def _legendre_coefficients(
        self, draw: np.ndarray, segment: np.ndarray, start: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        """Returns the integrand on each panel as (Legendre polynomials, panels). The first row is its integral."""
        nodes, _ = gauss_legendre(_N_NODES)
        x = start[:, None] + width[:, None] * nodes
        if self._in_log_time:
            log_integrand = self._log_hazards(draw, segment, np.exp(x)) + x  # as dt = exp(x) dx
        else:
            log_integrand = self._log_hazards(draw, segment, x)
        return values_to_coefficients(_N_NODES) @ np.exp(log_integrand).T * width

    def _power_law_panels(self, draw: np.ndarray, segment: np.ndarray) -> _PowerLawPanels:
        """Returns a tiny first panel for segments that start at the clock's zero, with a shape from two hazards."""
        length = self._segments.stop[segment] - self._clock_zero

        # The panel must be far wider than the rounding of the time at which the clock is zero.
        zeros = self._hazard.points(self._segments.row[segment], np.full_like(length, self._clock_zero), length)
        resolution = np.spacing(abs(zeros.t))
        width = np.minimum(np.maximum(self._precision.power_law_share * length, 1e6 * resolution), 0.5 * length)

        elapsed = width[:, None] * [0.5, 1.0]  # the panel's middle and its end
        elapsed = (self._clock_zero + elapsed) - self._clock_zero  # rounded as the hazard will see them
        middle, end = elapsed.T
        log_hazard_at_middle, log_hazard_at_end = self._log_hazards(draw, segment, elapsed).T
        shape = 1 + (log_hazard_at_end - log_hazard_at_middle) / np.log(end / middle)

        diverges = ~(shape > 1e-6)
        if diverges.any():
            raise DataError(
                f"the cumulative hazard is infinite from the very start for {self._row_labels(draw[diverges]).who}. "
                "The coefficient of a log of time must be above -1."
            )
        increment = np.exp(log_hazard_at_end) * end / shape
        return _PowerLawPanels(draw, segment, increment, end, shape)

    def _log_hazards(self, draw: np.ndarray, segment: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """Returns the log hazards at times since the clock's zero. Both are (draws, nodes)."""
        n_nodes = elapsed.shape[1]
        draws_per_batch = POINTS_IN_A_BATCH // n_nodes
        n_batches = (len(draw) + draws_per_batch - 1) // draws_per_batch

        def evaluate_batch(index: int) -> np.ndarray:
            batch = slice(index * draws_per_batch, (index + 1) * draws_per_batch)
            clock = self._clock_zero + elapsed[batch]
            row = np.repeat(self._segments.row[segment[batch]], n_nodes)
            points = self._hazard.points(row, clock.ravel(), clock.ravel())  # their quadrature weights are not used
            columns = self._hazard.columns_at(points)
            column_weights = np.repeat(self._column_weights[draw[batch]], n_nodes, axis=0)
            log_hazards = self._predictor.at(columns, column_weights).reshape(clock.shape)
            return np.minimum(log_hazards, _MAX_LOG_HAZARD)

        return np.concatenate(map_in_order(evaluate_batch, n_batches, default_threads()))

    def _event_times(self, panels: _Panels, panel: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Returns the times, on the model's scale, at which the hazard within some panels adds up to the targets."""
        rows = self._hazard.rows
        row = self._segments.row[panels.segment[panel]]
        clock = self._clock_zero + panels.elapsed_time(panel, targets)
        times = self._hazard.points(row, clock, clock).t

        # Rounding must not move an event out of its row, or past entry.
        if self._phase == AT_RISK:
            return np.clip(times, np.nextafter(rows.start[row], np.inf), rows.stop[row])
        return np.minimum(times, rows.entry[row])

    def _row_labels(self, draw: np.ndarray) -> RowLabels:
        return self._hazard.cohort.row_labels(self._subject[draw])
