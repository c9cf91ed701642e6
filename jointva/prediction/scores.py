"""Compares predicted risks with what happened: the AUC, the Brier score and calibration."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..aliases import Number, Numbers
from ..design.info import DesignInfo
from ..errors import DataError, DataWarning, FormulaError, JointVAError, require_number, warn
from .outcomes import TerminalOutcomes, cases_and_weights, is_followed, read_outcomes
from .predictor import Predictor
from .states import require_states
from .subjects import PredictionSubjects, read_times


class Comparison(NamedTuple):
    """The risks and outcomes of one event by one horizon, among the subjects who could have it."""

    labels: dict[str, str | float]  # the leading columns of a table: event, landmark and horizon
    event: int  # its position among the terminal events
    horizon: float
    risk: np.ndarray
    outcomes: TerminalOutcomes
    fold: np.ndarray  # numbers the fit that each risk came from


def checked_horizons(design_info: DesignInfo, landmark: Number, horizon: Numbers) -> np.ndarray:
    """Returns the sorted horizons. It refuses times, and models, for which risks cannot be scored."""
    require_number("landmark", landmark)
    horizons = read_times("horizon", horizon)
    if horizons[0] <= landmark:
        raise FormulaError(
            f"horizon={horizons[0]:g} must be after landmark={landmark:g}. It counts from the origin, not from the "
            "landmark."
        )
    terminal = [event for event in design_info.specs.events if not event.reader.options.recurrent]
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
    """The subjects under observation at a landmark, with their outcomes, and their risks once these are predicted."""

    design_info: DesignInfo
    subjects: PredictionSubjects
    landmark: float
    horizons: np.ndarray

    def __post_init__(self) -> None:
        specs = self.design_info.specs
        by_shard = self.subjects.collect(partial(read_outcomes, specs))
        outcomes = TerminalOutcomes(*(np.concatenate(field) for field in zip(*by_shard, strict=True)))
        self._outcomes = outcomes
        self.at_risk = (outcomes.entry <= self.landmark) & (self.landmark < outcomes.exit) & (outcomes.weight > 0)
        if not self.at_risk.any():
            raise DataError(f"Nobody is under observation and event-free at the landmark, {self.landmark:g}.")

        n_subjects = len(outcomes.entry)
        self._risk = np.full((n_subjects, len(specs.events), len(self.horizons)), np.nan)
        self._state = np.full(n_subjects, -1)  # at the landmark; -1 for a subject without a prediction
        self._fold = np.zeros(n_subjects, dtype=int)

    def predict(self, predictor: Predictor, among: np.ndarray | bool = True, fold: int = 0) -> None:
        """Stores the risks of those at risk ``among`` the subjects. Each fit must have a ``fold`` number of its own."""
        is_wanted = self.at_risk & among
        wanted = np.flatnonzero(is_wanted)
        if not len(wanted):
            return
        self._fold[wanted] = fold
        landmarks = np.full(len(wanted), float(self.landmark))
        predictions = predictor.predict_events("risk", self.subjects.only(is_wanted), landmarks, self.horizons)
        predicted = wanted[predictions.subject]
        self._risk[predicted] = predictions.values
        self._state[predicted] = predictions.state

    def comparisons(self) -> Iterator[Comparison]:
        """Yields a comparison for each horizon and each terminal event that somebody could have."""
        specs = self.design_info.specs
        states = specs.states
        for terminal_position, event in enumerate(states.terminal):
            could_have_it = (self._state >= 0) & states.reachable[self._state, states.sources[event]]
            if not could_have_it.any():
                continue
            name = specs.events[event].name
            outcomes = self._outcomes.of_subjects(could_have_it)
            for horizon_position, horizon in enumerate(self.horizons.tolist()):
                if not is_followed(outcomes, horizon):
                    raise DataError(
                        f"Nobody at risk of {name!r} at the landmark is followed to the horizon, "
                        f"{horizon:g}. The last follow-up among them is {outcomes.exit.max():g}."
                    )
                labels = {"event": name, "landmark": float(self.landmark), "horizon": horizon}
                risk = self._risk[could_have_it, event, horizon_position]
                yield Comparison(labels, terminal_position, horizon, risk, outcomes, self._fold[could_have_it])


def _count_pairs(risk: np.ndarray, is_case: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """Returns the weight of the case-control pairs in which the case has the higher risk, and that of all such pairs.

    A tie counts for a half. Risks that differ only by rounding are tied.
    """
    order = np.argsort(risk)
    rank = np.cumsum(np.diff(risk[order], prepend=-1.0) > 1e-12) - 1
    cases = np.bincount(rank, (weight * is_case)[order])
    controls = np.bincount(rank, (weight * ~is_case)[order])
    controls_below = np.cumsum(controls) - 0.5 * controls
    return float(cases @ controls_below), float(cases.sum() * controls.sum())


def _auc(risk: np.ndarray, is_case: np.ndarray, weight: np.ndarray, fold: np.ndarray) -> float:
    """Returns the weighted share of concordant pairs, comparing only subjects of the same fold.

    A fold with many cases leaves few to the fit that predicts it, which then gives all of that fold lower risks. Pairs
    from two folds would count this against the model.
    """
    counts = []
    for number in np.unique(fold):
        in_fold = fold == number
        counts.append(_count_pairs(risk[in_fold], is_case[in_fold], weight[in_fold]))
    concordant, pairs = np.sum(counts, axis=0)
    return float(concordant / pairs) if pairs > 0 else np.nan


def _why_no_auc(event: str, window: str, is_case: np.ndarray, weight: np.ndarray) -> str:
    """Returns the warning's text for an AUC without any pair of a case and a control."""
    if is_case.any() and weight[~is_case].any():
        return (
            f"No fold has both a subject with {event!r} in {window} and one without, so its AUC is undefined. Risks "
            "from different folds' fits cannot be compared. Use fewer folds."
        )
    who = "Everybody whose outcome is known" if is_case.any() else "Nobody"
    return f"{who} has {event!r} in {window}, so its AUC is undefined."


def accuracy_table(validation_set: ValidationSet) -> pd.DataFrame:
    """Returns the AUC and the Brier score of each event and horizon, weighted for censoring."""
    rows = []
    for labels, event, horizon, risk, outcomes, fold in validation_set.comparisons():
        is_case, weight = cases_and_weights(outcomes, event, horizon)
        auc = _auc(risk, is_case, weight, fold)
        brier = float(weight @ (is_case - risk) ** 2 / outcomes.weight.sum())
        if np.isnan(auc):
            window = f"({validation_set.landmark:g}, {horizon:g}]"
            warn(_why_no_auc(str(labels["event"]), window, is_case, weight), DataWarning)
        rows.append({**labels, "auc": auc, "brier": brier, "n_at_risk": len(risk), "n_events": int(is_case.sum())})
    return pd.DataFrame(rows)


def _risk_groups(risk: np.ndarray, weight: np.ndarray, n_groups: int) -> np.ndarray:
    """Numbers groups of about equal weight in order of risk. Equal risks stay together, so there may be fewer."""
    _, rank = np.unique(risk.round(12), return_inverse=True)
    weight_of_rank = np.bincount(rank, weight)
    share_below = (np.cumsum(weight_of_rank) - 0.5 * weight_of_rank) / weight_of_rank.sum()
    _, group_of_rank = np.unique(np.floor(n_groups * share_below + 1e-9), return_inverse=True)
    return group_of_rank[rank]


def calibration_table(validation_set: ValidationSet, n_groups: int) -> pd.DataFrame:
    """Returns the mean predicted risk and the observed risk, in groups by predicted risk.

    The observed risk is weighted for censoring within its group, which makes it the Aalen-Johansen estimate.
    """
    rows = []
    for labels, event, horizon, risk, outcomes, _ in validation_set.comparisons():
        groups = _risk_groups(risk, outcomes.weight, n_groups)
        for group in range(groups.max() + 1):
            in_group = groups == group
            members = outcomes.of_subjects(in_group)
            is_case, weight = cases_and_weights(members, event, horizon)
            observed = float(weight @ is_case / members.weight.sum()) if is_followed(members, horizon) else np.nan
            rows.append(
                {
                    **labels,
                    "group": group + 1,
                    "predicted": float(np.average(risk[in_group], weights=members.weight)),
                    "observed": observed,
                    "n_at_risk": len(is_case),
                    "n_events": int(is_case.sum()),
                }
            )
    table = pd.DataFrame(rows)
    if table["observed"].isna().any():
        warn(
            "In some groups nobody is followed to the horizon, so their observed risk is undefined. Use fewer groups.",
            DataWarning,
        )
    return table
