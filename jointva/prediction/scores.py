"""Sets predicted risks against what happened: the AUC, the Brier score and calibration."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.info import DesignInfo
from ..errors import DataError, DataWarning, FormulaError, JointVAError, require_number, warn
from .outcomes import ObservedOutcomes, cases_and_weights, is_followed, read_outcomes
from .predictor import Predictor
from .states import require_states
from .subjects import PredictionSubjects, read_times


class Comparison(NamedTuple):
    """One event by one horizon, among those who could have it."""

    labels: dict[str, Any]
    event: int  # among the terminal events
    horizon: float
    risk: np.ndarray
    outcomes: ObservedOutcomes
    fold: np.ndarray  # numbers the fit that each risk came from


def checked_horizons(design_info: DesignInfo, landmark: Any, horizon: Any) -> np.ndarray:
    require_number("landmark", landmark)
    horizons, terminal = (
        read_times("horizon", horizon),
        [e for e in design_info.specs.events if not e.reader.options.recurrent],
    )
    if horizons[0] <= landmark:
        raise FormulaError(
            f"horizon={horizons[0]:g} must be after landmark={landmark:g}. It counts from the origin, not from the "
            "landmark."
        )
    if not terminal:
        raise JointVAError("Accuracy and calibration are those of terminal events, and this model has none.")
    if any(event.is_interval_censored for event in terminal):
        raise JointVAError(
            "Accuracy and calibration are not available under left or interval censoring, where it is not known who "
            "was event-free at the landmark or at the horizon."
        )
    require_states(design_info)
    return horizons


@dataclass
class ValidationSet:
    """The subjects under observation at a landmark, and their risks once these are predicted."""

    design_info: DesignInfo
    subjects: PredictionSubjects
    landmark: float
    horizons: np.ndarray

    def __post_init__(self) -> None:
        specs = self.design_info.specs
        parts = self.subjects.collect(partial(read_outcomes, specs))
        self._outcomes = own = ObservedOutcomes(*map(np.concatenate, zip(*parts, strict=True)))
        self.at_risk = (own.entry <= self.landmark) & (self.landmark < own.exit) & (own.weight > 0)
        if not self.at_risk.any():
            raise DataError(f"Nobody is under observation and event-free at the landmark, {self.landmark:g}.")
        self._risk = np.full((len(own.entry), len(specs.events), len(self.horizons)), np.nan)
        self._state = np.full(len(own.entry), -1)
        self._fold = np.zeros(len(own.entry), dtype=int)

    def predict(self, predictor: Predictor, among: np.ndarray | bool = True, fold: int = 0) -> None:
        """Finds the risks of those at risk ``among`` the subjects. Each fit must have a ``fold`` number of its own."""
        if len(chosen := np.flatnonzero(mask := self.at_risk & among)):
            self._fold[chosen] = fold
            landmarks = np.full(len(chosen), float(self.landmark))
            found = predictor.of_events("risk", self.subjects.only(mask), landmarks, self.horizons)
            self._risk[chosen[found.subject]], self._state[chosen[found.subject]] = found.values, found.state

    def comparisons(self) -> Iterator[Comparison]:
        specs = self.design_info.specs
        states = specs.states
        for place, e in enumerate(states.terminal):
            chosen = (self._state >= 0) & states.reachable[self._state, states.sources[e]]
            outcomes = self._outcomes.of_subjects(chosen)
            for k, horizon in enumerate(self.horizons.tolist()) if chosen.any() else ():
                if not is_followed(outcomes, horizon):
                    raise DataError(
                        f"Nobody at risk of {specs.events[e].name!r} at the landmark is followed to the horizon, "
                        f"{horizon:g}. The last follow-up among them is {outcomes.exit.max():g}."
                    )
                labels = {"event": specs.events[e].name, "landmark": float(self.landmark), "horizon": horizon}
                yield Comparison(labels, place, horizon, self._risk[chosen, e, k], outcomes, self._fold[chosen])


def _count_pairs(risk: np.ndarray, case: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """The weight of the pairs of a case and a control in which the case has the higher risk, and of all such pairs.

    A tie counts for a half. Risks that differ only by rounding are tied.
    """
    order = np.argsort(risk)
    rank = np.cumsum(np.diff(risk[order], prepend=-1.0) > 1e-12) - 1
    cases, controls = (np.bincount(rank, (weight * own)[order]) for own in (case, ~case))
    return float(cases @ (np.cumsum(controls) - 0.5 * controls)), float(cases.sum() * controls.sum())


def _auc(risk: np.ndarray, case: np.ndarray, weight: np.ndarray, fold: np.ndarray) -> float:
    """Only subjects of one fold are compared.

    A fold with many cases leaves few to the fit that predicts it, which then gives all of that fold lower risks. Pairs
    from two folds would count this against the model.
    """
    members = (fold == number for number in np.unique(fold))
    concordant, pairs = np.sum([_count_pairs(risk[rows], case[rows], weight[rows]) for rows in members], axis=0)
    return float(concordant / pairs) if pairs > 0 else np.nan


def _why_no_auc(event: str, window: str, case: np.ndarray, weight: np.ndarray) -> str:
    if case.any() and weight[~case].any():
        return (
            f"No fold has both a subject with {event!r} in {window} and one without, so its AUC is undefined. Risks "
            "from different folds' fits cannot be compared. Use fewer folds."
        )
    who = "Everybody whose outcome is known" if case.any() else "Nobody"
    return f"{who} has {event!r} in {window}, so its AUC is undefined."


def accuracy_table(validation_set: ValidationSet) -> pd.DataFrame:
    rows = []
    for labels, event, horizon, risk, outcomes, fold in validation_set.comparisons():
        case, weight = cases_and_weights(outcomes, event, horizon)
        auc = _auc(risk, case, weight, fold)
        brier = float(weight @ (case - risk) ** 2 / outcomes.weight.sum())
        if np.isnan(auc):
            warn(_why_no_auc(labels["event"], f"({validation_set.landmark:g}, {horizon:g}]", case, weight), DataWarning)
        rows.append(labels | {"auc": auc, "brier": brier, "n_at_risk": len(risk), "n_events": int(case.sum())})
    return pd.DataFrame(rows)


def _groups(risk: np.ndarray, weight: np.ndarray, n_groups: int) -> np.ndarray:
    """Of about equal weight, in order of risk. Equal risks stay together, so there may be fewer."""
    place = np.unique(risk.round(12), return_inverse=True)[1]
    totals = np.bincount(place, weight)
    middles = (np.cumsum(totals) - 0.5 * totals) / totals.sum()
    return np.unique(np.floor(n_groups * middles + 1e-9), return_inverse=True)[1][place]


def calibration_table(validation_set: ValidationSet, n_groups: int) -> pd.DataFrame:
    """Weighting for censoring within a group gives its Aalen-Johansen estimate."""
    rows = []
    for labels, event, horizon, risk, outcomes, _ in validation_set.comparisons():
        groups = _groups(risk, outcomes.weight, n_groups)
        for group in range(groups.max() + 1):
            own = outcomes.of_subjects(groups == group)
            case, weight = cases_and_weights(own, event, horizon)
            observed = float(weight @ case / own.weight.sum()) if is_followed(own, horizon) else np.nan
            found = {"predicted": float(np.average(risk[groups == group], weights=own.weight)), "observed": observed}
            rows.append(labels | {"group": group + 1} | found | {"n_at_risk": len(case), "n_events": int(case.sum())})
    table = pd.DataFrame(rows)
    if table["observed"].isna().any():
        warn(
            "In some groups nobody is followed to the horizon, so their observed risk is undefined. Use fewer groups.",
            DataWarning,
        )
    return table
