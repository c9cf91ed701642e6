"""The numbers behind the plot of survival: each group's nonparametric curves, their errors, and the fitted curves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.cohort import Cohort
from ..data.states import StateGraph
from ..errors import DataError, DataWarning, name_some, warn
from ..fitted.estimates import normal_quantile
from ..fitted.model import FittedModel
from ..prediction.influence import Sampling
from ..prediction.product_limit import AtRiskRows, aalen_johansen
from ..prediction.product_limit_errors import aalen_johansen_errors
from ..prediction.subjects import PredictionSubjects
from ..prediction.tables import predictor_of
from ..prediction.unit_history import while_unit_is_at_risk
from .expected import expected_curves


class GroupCurves(NamedTuple):
    """The curves of one group of subjects. The values are (times, columns), as `product_integral` gives them."""

    events: list[AtRiskRows]  # each event's rows of the group's subjects
    observed_times: np.ndarray
    observed: np.ndarray
    margins: np.ndarray | None  # of the observed values: a normal quantile times their standard errors
    fitted_times: np.ndarray
    fitted: np.ndarray


def _shard_rows(cohort: Cohort) -> tuple[int, list[AtRiskRows]]:
    """Returns a shard's number of subjects, and each event's rows."""
    events = [
        AtRiskRows(rows.subject, rows.start, rows.stop, rows.status, cohort.weights[rows.subject])
        for rows in while_unit_is_at_risk(cohort)
    ]
    return len(cohort), events


def _at_risk_rows(subjects: PredictionSubjects) -> list[AtRiskRows]:
    """Returns each event's rows, with the subjects numbered over all the shards."""
    shard_sizes, events_by_shard = zip(*subjects.collect(_shard_rows), strict=True)
    first_subjects = np.cumsum(shard_sizes) - shard_sizes
    events = []
    for rows_by_shard in zip(*events_by_shard, strict=True):
        renumbered = [
            rows._replace(subject=rows.subject + first)
            for rows, first in zip(rows_by_shard, first_subjects, strict=True)
        ]
        events.append(AtRiskRows(*(np.concatenate(field) for field in zip(*renumbered, strict=True))))
    return events


def _range_at_risk(
    states: StateGraph, events: Sequence[AtRiskRows], start: float, end: float, group: str
) -> tuple[float, float]:
    """Narrows start and end to the times with an estimate: from the first entry into the first state to the last exit.

    If all the events are recurrent, the first entry is that for any of them.
    """
    from_first_state = [events[event] for event in states.leaving(0)] or events
    first_entry = min(rows.start.min(initial=np.inf) for rows in from_first_state)
    last_exit = max(rows.stop.max(initial=-np.inf) for rows in events)
    low = max(first_entry, start)
    high = min(last_exit, end)
    if not low < high or not any((rows.stop > low).any() for rows in from_first_state):
        who = f"Nobody with {group}" if group else "Nobody"
        raise DataError(f"{who} is at risk between start= and end=.")
    return low, high


def _standard_errors(fit: FittedModel, events: list[AtRiskRows], curves: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Returns the errors of a group's nonparametric curves. They treat weights and clusters as the fit's errors do."""
    members, first_row = np.unique(np.concatenate([rows.subject for rows in events]), return_index=True)
    weights = np.concatenate([rows.weight for rows in events])[first_row]
    clusters = fit.require_problem().clusters
    if clusters is not None:
        clusters = clusters[members]
    elif fit.cov_type != "nonrobust":
        clusters = np.arange(len(members))
    renumbered = [rows._replace(subject=np.searchsorted(members, rows.subject)) for rows in events]
    return aalen_johansen_errors(fit.specs.states, renumbered, curves, Sampling(weights, clusters))


def curves_by_group(
    fit: FittedModel,
    subjects: PredictionSubjects,
    groups: dict[str, np.ndarray],
    start: float,
    end: float,
    alpha: float | None,
) -> dict[str, GroupCurves]:
    """Computes the nonparametric and the fitted curves of each group of the fitted subjects."""
    states = fit.specs.states
    quantile = None if alpha is None else normal_quantile(alpha)
    predictor = predictor_of(fit, None)
    all_rows = _at_risk_rows(subjects)
    curves = {}
    for group, is_member in groups.items():
        events = [rows.where(is_member[rows.subject] & (rows.weight > 0)) for rows in all_rows]
        low, high = _range_at_risk(states, events, start, end, group)
        observed = aalen_johansen(states, events, low, high)
        margins = None if quantile is None else quantile * _standard_errors(fit, events, observed)
        fitted = expected_curves(predictor, subjects, events, low, high)
        curves[group] = GroupCurves(events, *observed, margins, *fitted)

    without_band = [group for group, of in curves.items() if of.margins is not None and np.isnan(of.margins).any()]
    if without_band:
        warn(
            f"A band needs two or more subjects, or clusters if the fit has them, so {name_some(without_band)} has "
            "none. Pass alpha=None for curves without bands.",
            DataWarning,
        )
    return curves
