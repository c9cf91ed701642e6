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
from ..prediction.product_limit import AtRiskRows, product_integral
from ..prediction.subjects import PredictionSubjects

_N_EVEN_STEPS = 40  # of equal length
_N_QUANTILE_STEPS = 20  # with equally many events; the grid has the ends of both kinds of step
_MOST_SUBJECTS = 1000  # of one risk set in one step


def _without_measurements(cohort: Cohort) -> Cohort:
    """Returns the cohort with its covariates and follow-up, and none of the markers' measurements."""
    return replace(cohort, markers=[rows[:0] for rows in cohort.markers])


def _time_grid(events: Sequence[AtRiskRows], start: float, end: float) -> np.ndarray:
    """Returns the ends of the steps: evenly spaced times, and more where the events are dense."""
    event_times = np.concatenate([rows.stop[rows.status & (rows.stop > start) & (rows.stop < end)] for rows in events])
    grid = np.linspace(start, end, _N_EVEN_STEPS + 1)
    if len(event_times):
        quantiles = np.quantile(event_times, np.arange(1, _N_QUANTILE_STEPS) / _N_QUANTILE_STEPS)
        distance_to_grid = np.abs(quantiles[:, None] - grid).min(axis=1)
        grid = np.union1d(grid, quantiles[distance_to_grid > 1e-9 * (end - start)])
    return grid


def _weights_in_step(rows: AtRiskRows, n_subjects: int, low: float, high: float, with_entrants: bool) -> np.ndarray:
    """Returns each subject's weight in the risk set of the step (low, high].

    With ``with_entrants``, one who enters during the step counts for the share of it that is left. When a subject
    leaves during the step must play no part, since that depends on the outcome.
    """
    has_entered = rows.start < high if with_entrants else rows.start <= low
    rows = rows.where((rows.stop > low) & has_entered)
    weights = np.zeros(n_subjects)
    np.maximum.at(weights, rows.subject, rows.weight * (high - np.maximum(rows.start, low)) / (high - low))
    return weights


def _systematic_sample(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Replaces the weights of a large risk set by the counts of a systematic sample in proportion to them.

    Each step draws a sample of its own, so that their errors cancel.
    """
    if np.count_nonzero(weights) <= _MOST_SUBJECTS:
        return weights
    n_drawn_so_far = np.floor(_MOST_SUBJECTS * np.cumsum(weights) / weights.sum() + rng.random())
    return np.diff(n_drawn_so_far, prepend=0.0)


def _expected_step(
    predictor: Predictor,
    subjects: PredictionSubjects,
    events: Sequence[AtRiskRows],
    low: float,
    high: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean transition matrix over (low, high], and the mean number of each recurrent event in it."""
    specs = predictor.design_info.specs
    states = specs.states
    sources = states.sources
    transitions = np.eye(len(states.names))
    mean_counts = np.zeros(len(events))

    weights_by_event = np.array(
        [
            _weights_in_step(rows, len(subjects.ids), low, high, with_entrants=source <= 0)
            for rows, source in zip(events, sources, strict=True)
        ]
    )
    # A state's risk set holds those who are at risk of every event that leaves it.
    state_risk_sets = {
        state: _systematic_sample(weights_by_event[sources == state].min(axis=0), rng)
        for state in np.unique(sources[states.terminal])
    }
    recurrent = [event for event, spec in enumerate(specs.events) if spec.reader.options.recurrent]
    recurrent_risk_sets = {event: _systematic_sample(weights_by_event[event], rng) for event in recurrent}
    is_needed = np.any([*state_risk_sets.values(), *recurrent_risk_sets.values()], axis=0)
    if not is_needed.any():
        return transitions, mean_counts

    target = EventTarget(specs, states, np.array([high]), of_hazards=False)
    landmarks = np.full(is_needed.sum(), low)
    predictions = predictor.predict(target, subjects.only(is_needed), partial(at_landmark, specs), landmarks)
    predicted = np.flatnonzero(is_needed)[predictions.subject]
    probabilities = predictions.values[:, target.rows_of("state"), 0]
    expected_numbers = predictions.values[:, target.rows_of("risk"), 0]

    for state, risk_set in state_risk_sets.items():
        weights = risk_set[predicted] * (predictions.state == state)
        if weights.any():
            transitions[state] = np.average(probabilities, axis=0, weights=weights)
    for event, risk_set in recurrent_risk_sets.items():
        weights = risk_set[predicted]
        if weights.any():
            mean_counts[event] = np.average(expected_numbers[:, event], weights=weights)
    return transitions, mean_counts


def expected_curves(
    predictor: Predictor, subjects: PredictionSubjects, events: Sequence[AtRiskRows], start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns times from start to end, and the model's curves there as `product_integral` gives them.

    ``events`` has each event's rows, for those of the subjects whose curves are wanted.
    """
    subjects = replace(subjects, cohorts=subjects.cohorts.map(_without_measurements))
    grid = _time_grid(events, start, end)
    rng = np.random.default_rng(0)
    with collecting_warnings() as warnings:
        steps = [_expected_step(predictor, subjects, events, low, high, rng) for low, high in pairwise(grid)]
    # Each kind of warning is given once, with its first message, and not for every step.
    first_messages = {category: message for message, category in reversed(warnings)}
    for category, message in first_messages.items():
        warn(message, category)

    transitions = np.array([matrix for matrix, _ in steps])
    mean_counts = np.array([counts for _, counts in steps])
    return grid, product_integral(predictor.design_info.specs.states, transitions, mean_counts)
