"""Predicts for subjects whose time of illness is unknown, as a posterior mean over the paths that they may have taken.

Each path is a copy of the subject with exact times (design/paths.py). Its posterior probability is proportional to its
weight in the quadrature times the likelihood of its history, which is integrated over the random effects.
"""

from dataclasses import replace

import numpy as np

from ..data import checks
from ..data.runs import first_rows
from ..design.hazards import Hazard
from ..design.info import ModelSpec
from ..design.paths import (
    PATH_GROWTH,
    OnsetWindows,
    Paths,
    cohort_of_paths,
    find_paths,
    onset_windows,
    transition_of,
    with_exact_times,
)
from ..kernels.prediction.records import ETA_MEAN, ETA_VARIANCE, MARKER_RESULTS
from .landmark import LandmarkHistory, at_exact_landmark, whole_history
from .unknown_onsets import known_onsets, windows_at_landmark

_USUAL_PATHS = 6  # of one subject, at the first stage


def _windows(specs: ModelSpec, history: LandmarkHistory) -> OnsetWindows | None:
    """Returns when the subjects' illnesses may have begun, or None if all of those times are known."""
    if history.inspected is not None:
        windows = windows_at_landmark(specs, history.inspected, history.landmark)
    elif specs.unseen_transition is not None and not history.present:  # a whole history, which has no landmark
        windows = onset_windows(specs, history.past)
    else:
        return None
    return windows if (windows.start < windows.stop).any() else None


def has_paths(specs: ModelSpec, history: LandmarkHistory) -> bool:
    """Returns whether any subject's time of illness is unknown."""
    return _windows(specs, history) is not None


def rough_path_count(specs: ModelSpec, history: LandmarkHistory, stage: int) -> float:
    """Returns about how many paths a subject has, for sizing the batches."""
    return _USUAL_PATHS * PATH_GROWTH**stage if has_paths(specs, history) else 1.0


def histories_of_paths(specs: ModelSpec, history: LandmarkHistory, stage: int) -> tuple[Paths, LandmarkHistory]:
    """Returns the subjects' paths at a stage of refinement, and a history with a subject for each path."""
    windows = _windows(specs, history)
    assert windows is not None
    cohort = history.past if history.inspected is None else replace(history.past, events=history.inspected)
    hazards = {}
    for e in transition_of(specs).events:
        with checks.in_part("event", specs.events[e].name):
            hazards[e] = Hazard(specs.hazards[e], cohort, cohort.events[e], specs.options.origin)
    paths = find_paths(specs, hazards, windows, stage)
    if history.inspected is None:
        return paths, whole_history(cohort_of_paths(specs, cohort, windows, paths))

    # What happened after the landmark must be removed from the rows of those without a window too.
    paths = paths._replace(onset=np.where(np.isnan(paths.onset), known_onsets(windows)[paths.subject], paths.onset))
    copies = cohort_of_paths(specs, cohort, windows, paths)
    of_paths, has_covariates = at_exact_landmark(with_exact_times(specs), copies, history.landmark[paths.subject])
    assert has_covariates.all()  # every path has the covariates of its subject

    # A subclass may hold more arrays by subject.
    arrays = {name: values[paths.subject] for name, values in vars(history).items() if isinstance(values, np.ndarray)}
    return paths, replace(history, **(arrays | vars(of_paths)))


def mean_over_paths(paths: Paths, log_evidence: np.ndarray, results: np.ndarray, are_markers: bool) -> np.ndarray:
    """Turns the prediction kernel's results for the paths into those for their subjects.

    ``log_evidence`` is the log-likelihood of each path's past, but for a constant of each subject's.
    """
    first = np.flatnonzero(first_rows(paths.subject))
    with np.errstate(invalid="ignore"):
        log_weight = np.log(paths.weight) + log_evidence
        weight = np.exp(log_weight - np.maximum.reduceat(log_weight, first)[paths.subject])
    probability = (weight / np.add.reduceat(weight, first)[paths.subject])[:, None]

    means = np.add.reduceat(probability * results, first)
    if are_markers:  # a variance gains the spread of the paths' means
        deviations = (results - means[paths.subject])[:, ETA_MEAN::MARKER_RESULTS]
        means[:, ETA_VARIANCE::MARKER_RESULTS] += np.add.reduceat(probability * deviations**2, first)
    return means
