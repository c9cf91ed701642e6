"""The tables that set predicted risks against what happened: accuracy, the ROC curve and calibration."""

import numpy as np
import pandas as pd

from ..aliases import Number, Numbers
from ..design.info import DesignInfo
from ..errors import DataWarning, FormulaError, JointVAError, count_of, require_number, warn
from ..report.notes import MIN_RELIABLE_CLUSTERS
from . import measures
from .influence import UNKNOWN_SPREAD, Estimate, Sampling, Spread, logit_limits, proportion_limits
from .outcomes import Censoring, KnownOutcomes
from .states import require_states
from .subjects import read_times
from .validation_set import ScoredRisks, ValidationSet, integration_times

Row = dict[str, str | float]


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


def _why_no_pairs(scored: ScoredRisks, known: KnownOutcomes, measure: str) -> str:
    """Returns the warning's text for a measure without any pair of a case and a control."""
    event = f"{scored.name!r} in {scored.window}"
    if known.is_case.any() and known.weight[~known.is_case].any():
        return (
            f"No fold has both a subject with {event} and one without, so its {measure} is undefined. Risks from "
            "different folds' fits cannot be compared. Use fewer folds."
        )
    who = "Everybody whose outcome is known" if known.is_case.any() else "Nobody"
    return f"{who} has {event}, so its {measure} is undefined."


def _warn_of_few_clusters(scored: ScoredRisks, alpha: float | None) -> None:
    """Cautions against intervals whose variance comes from only a few clusters of subjects."""
    if alpha is None or scored.sampling.cluster is None:
        return
    n_clusters = len(np.unique(scored.sampling.cluster))
    if n_clusters < min(MIN_RELIABLE_CLUSTERS, len(scored.ids)):
        warn(
            f"Those at risk of {scored.name!r} come from only {count_of(n_clusters, 'cluster')}. Standard errors and "
            "intervals from so few are unreliable, and tend to be too small.",
            DataWarning,
        )


class Scorer:
    """Scores risks against the outcomes of one event by one horizon."""

    def __init__(self, scored: ScoredRisks) -> None:
        self._scored = scored
        self._censoring = Censoring(scored.outcomes)
        self.known = self._censoring.known_outcomes(scored.event, scored.horizon)
        is_control = ~self.known.is_case & (self.known.weight > 0)
        # The independent units among the cases or among the controls, whichever are fewer.
        self._n_rarer = min(scored.sampling.n_units(self.known.is_case), scored.sampling.n_units(is_control))

    def estimates(self, risk: np.ndarray, risk_curve: np.ndarray | None) -> dict[str, Estimate]:
        """Returns the scores by the names of their columns."""
        estimates = {
            "auc": measures.auc(risk, self.known, self._scored.fold),
            "brier": measures.brier_score(risk, self.known),
        }
        if risk_curve is not None:
            estimates["integrated_brier"] = self._integrated_brier(risk_curve)
        return estimates

    def _integrated_brier(self, risk_curve: np.ndarray) -> Estimate:
        """Returns the mean of the Brier score over the times from the landmark to the horizon."""
        scored = self._scored
        times = integration_times(scored.landmark, scored.horizon)
        total = 0.0
        influence = np.zeros(len(risk_curve))
        for time, risk in zip(times, risk_curve.T, strict=True):
            score = measures.brier_score(risk, self._censoring.known_outcomes(scored.event, time))
            total += score.value
            influence += score.influence
        return Estimate(total / len(times), influence / len(times))

    def spread(self, estimate: Estimate) -> Spread:
        """Returns the standard error of a score, or of a difference. One case or control says nothing of it."""
        return self._scored.sampling.spread(estimate.influence) if self._n_rarer >= 2 else UNKNOWN_SPREAD

    def warn_of_few_outcomes(self, auc: Estimate, alpha: float | None) -> None:
        """Says why the AUC or the standard errors are NaN or unreliable, if they are."""
        scored = self._scored
        _warn_of_few_clusters(scored, alpha)
        if np.isnan(auc.value):
            warn(_why_no_pairs(scored, self.known, "AUC"), DataWarning)
        elif self._n_rarer < 2 and alpha is not None:
            warn(
                f"Only one subject or cluster has {scored.name!r} in {scored.window}, or only one is known not to. "
                "Its scores therefore have no standard errors.",
                DataWarning,
            )

    def _limits(self, measure: str, value: float, margin: float, alpha: float) -> tuple[float, float]:
        if measure == "auc" and margin == 0 and min(value, 1 - value) < 1e-12:
            # Cases and controls do not overlap. Of n separate pairs, all are concordant with probability AUC^n.
            least = (alpha / 2) ** (1 / self._n_rarer)
            return (least, 1.0) if value > 0.5 else (0.0, 1 - least)
        return logit_limits(value, margin)

    def row(self, estimates: dict[str, Estimate], alpha: float | None) -> Row:
        """Returns a row of the table of accuracy."""
        scored = self._scored
        row = scored.labels | {"auc": estimates["auc"].value, "brier": estimates["brier"].value}
        row |= {"n_at_risk": len(scored.ids), "n_events": int(self.known.is_case.sum())}
        for measure, estimate in estimates.items():
            row[measure] = estimate.value
            if alpha is not None:
                spread = self.spread(estimate)
                lower, upper = self._limits(measure, estimate.value, spread.margin(alpha), alpha)
                row |= {f"{measure}_se": spread.se, f"{measure}_lower": lower, f"{measure}_upper": upper}
        return row


def accuracy_table(validation_set: ValidationSet, alpha: float | None = 0.05) -> pd.DataFrame:
    """Returns the AUC and the Brier score of each event and horizon, with intervals unless alpha is None."""
    rows = []
    for scored in validation_set.scored_risks():
        scorer = Scorer(scored)
        estimates = scorer.estimates(scored.risk, scored.risk_curve)
        scorer.warn_of_few_outcomes(estimates["auc"], alpha)
        rows.append(scorer.row(estimates, alpha))
    return pd.DataFrame(rows)


def roc_table(validation_set: ValidationSet) -> pd.DataFrame:
    """Returns the ROC curve of each event and horizon, from the highest threshold to the lowest."""
    curves = []
    for scored in validation_set.scored_risks():
        known = Censoring(scored.outcomes).known_outcomes(scored.event, scored.horizon)
        curve = measures.roc_curve(scored.risk, known)
        if np.isnan(curve["sensitivity"][0] + curve["specificity"][0]):
            warn(_why_no_pairs(scored, known, "ROC curve"), DataWarning)
        curves.append(pd.DataFrame({**scored.labels, **curve}))
    return pd.concat(curves, ignore_index=True)


def _risk_groups(risk: np.ndarray, weight: np.ndarray, n_groups: int) -> np.ndarray:
    """Numbers groups of about equal weight in order of risk. Equal risks stay together, so there may be fewer."""
    _, rank = np.unique(risk.round(12), return_inverse=True)
    weight_of_rank = np.bincount(rank, weight)
    share_below = (np.cumsum(weight_of_rank) - 0.5 * weight_of_rank) / weight_of_rank.sum()
    _, group_of_rank = np.unique(np.floor(n_groups * share_below + 1e-9), return_inverse=True)
    return group_of_rank[rank]


def _observed_limits(
    observed: Estimate, known: KnownOutcomes, sampling: Sampling, alpha: float
) -> tuple[float, float, float]:
    """Returns the standard error and the limits of an observed risk, which are wide even if there is no event."""
    se = sampling.spread(observed.influence).se
    binomial_variance = observed.value * (1 - observed.value)
    if np.isnan(se):
        return np.nan, np.nan, np.nan
    if se > 0 and binomial_variance > 1e-12:
        size = binomial_variance / se**2
    else:
        size = sampling.effective_size(known.inverse_probability)
    return se, *proportion_limits(observed.value, size, alpha)


def calibration_row(scored: ScoredRisks, in_group: np.ndarray, alpha: float | None) -> Row:
    """Returns the predicted and the observed risk of a group, whose own censoring weights the observed one."""
    members = scored.outcomes.of_subjects(in_group)
    censoring = Censoring(members)
    known = censoring.known_outcomes(scored.event, scored.horizon)
    predicted = measures.mean_risk(scored.risk[in_group], members.weight)
    observed = measures.observed_risk(known)
    if not censoring.is_followed(scored.horizon):
        observed = Estimate(np.nan, np.full(len(members.weight), np.nan))
    row: Row = {"predicted": predicted.value, "observed": observed.value}
    row |= {"n_at_risk": len(members.weight), "n_events": int(known.is_case.sum())}

    expected = predicted.value or np.nan  # there is no ratio to zero
    ratio = observed.value / expected
    if alpha is None:
        return row | {"ratio": ratio}

    sampling = scored.sampling.of_subjects(in_group)
    row["se"], row["lower"], row["upper"] = _observed_limits(observed, known, sampling, alpha)
    # A sample with high risks also has many events. The ratio is free of that part of the observed risk's variance.
    given_predicted = Estimate(observed.value, observed.influence - ratio * predicted.influence)
    _, lower, upper = _observed_limits(given_predicted, known, sampling, alpha)
    return row | {"ratio": ratio, "ratio_lower": lower / expected, "ratio_upper": upper / expected}


def calibration_table(validation_set: ValidationSet, n_groups: int, alpha: float | None = 0.05) -> pd.DataFrame:
    """Returns the mean predicted risk, the observed risk and their ratio, in groups by predicted risk."""
    rows = []
    for scored in validation_set.scored_risks():
        _warn_of_few_clusters(scored, alpha)
        groups = _risk_groups(scored.risk, scored.outcomes.weight, n_groups)
        for group in range(groups.max() + 1):
            rows.append(scored.labels | {"group": group + 1} | calibration_row(scored, groups == group, alpha))
    table = pd.DataFrame(rows)
    if table["observed"].isna().any():
        warn(
            "In some groups nobody is followed to the horizon, so their observed risk is undefined. Use fewer groups.",
            DataWarning,
        )
    return table
