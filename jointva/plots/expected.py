"""What a model expects of the Kaplan-Meier or Aalen-Johansen curves of its own cohort.

Those estimates chain the rates among whoever is at risk, so this does too. Averaging whole survival curves instead
would differ from them whenever entry or censoring depends on the covariates, and would need covariates past the end of
a subject's follow-up. The measurements are left out: the random effects are integrated given the events alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..data.cohort import Cohort
from ..errors import collecting_warnings, warn
from ..prediction.future_events import EventTarget
from ..prediction.landmark import at_landmark
from ..prediction.predictor import Predictor
from ..prediction.subjects import PredictionSubjects
from .product_limit import Spells, chain

_EVEN_STEPS, _STEPS_BY_EVENTS = 40, 20
_MOST_SUBJECTS = 1000  # of one risk set in one step


def _unmeasured(cohort: Cohort) -> Cohort:
    return replace(cohort, markers=[rows[:0] for rows in cohort.markers])


def _grid(events: Sequence[Spells], start: float, end: float) -> np.ndarray:
    times = np.concatenate([rows.stop[rows.status & (rows.stop > start) & (rows.stop < end)] for rows in events])
    grid = np.linspace(start, end, _EVEN_STEPS + 1)
    if len(times):
        dense = np.quantile(times, np.arange(1, _STEPS_BY_EVENTS) / _STEPS_BY_EVENTS)
        grid = np.union1d(grid, dense[np.abs(dense[:, None] - grid).min(axis=1) > 1e-9 * (end - start)])
    return grid


def _exposure(rows: Spells, n_subjects: int, low: float, high: float, from_within: bool) -> np.ndarray:
    """Each subject's weight in a step; in part for one who enters during it. When they leave must play no part."""
    rows = rows.where((rows.stop > low) & ((rows.start < high) if from_within else (rows.start <= low)))
    weights = np.zeros(n_subjects)
    np.maximum.at(weights, rows.subject, rows.weight * (high - np.maximum(rows.start, low)) / (high - low))
    return weights


def _thinned(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A systematic sample in proportion to weight. Each step draws its own, so that their errors cancel."""
    if np.count_nonzero(weights) <= _MOST_SUBJECTS:
        return weights
    return np.diff(np.floor(_MOST_SUBJECTS * np.cumsum(weights) / weights.sum() + rng.random()), prepend=0.0)


def _step(
    predictor: Predictor,
    subjects: PredictionSubjects,
    events: Sequence[Spells],
    low: float,
    high: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean transition matrix over (low, high], and the mean numbers of recurrent events."""
    specs = predictor.design_info.specs
    states = specs.states
    sources, moves, counts = states.sources, np.eye(len(states.names)), np.zeros(len(events))
    exposures = np.array(
        [_exposure(rows, len(subjects.ids), low, high, s <= 0) for rows, s in zip(events, sources, strict=True)]
    )
    by_state = {s: _thinned(exposures[sources == s].min(axis=0), rng) for s in np.unique(sources[sources >= 0])}
    by_event = {e: _thinned(exposures[e], rng) for e in np.flatnonzero(sources < 0)}
    wanted = np.any([*by_state.values(), *by_event.values()], axis=0)
    if not wanted.any():
        return moves, counts
    target = EventTarget(specs, states, np.array([high]), of_hazards=False)
    found = predictor._ask(target, subjects.only(wanted), partial(at_landmark, specs), np.full(wanted.sum(), low))
    who, values = np.flatnonzero(wanted)[found.subject], found.values[:, :, 0]
    for state, weights in by_state.items():
        if (own := weights[who] * (found.state == state)).any():
            moves[state] = np.average(values[:, target.rows_of("state")], axis=0, weights=own)
    for e, weights in by_event.items():
        if weights[who].any():
            counts[e] = np.average(values[:, target.rows_of("risk")][:, e], weights=weights[who])
    return moves, counts


def expected_curves(
    predictor: Predictor, subjects: PredictionSubjects, events: Sequence[Spells], start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Times from start to end, and the values in the layout of `chain`."""
    subjects, grid = replace(subjects, cohorts=subjects.cohorts.map(_unmeasured)), _grid(events, start, end)
    rng = np.random.default_rng(0)
    with collecting_warnings() as troubles:
        steps = [_step(predictor, subjects, events, low, high, rng) for low, high in pairwise(grid)]
    for category, message in {category: message for message, category in reversed(troubles)}.items():
        warn(message, category)  # once, and not for every step
    moves, counts = map(np.array, zip(*steps, strict=True))
    return grid, chain(predictor.design_info.specs.states, moves, counts)
