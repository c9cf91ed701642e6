"""The AUC, the ROC curve, the Brier score and the observed risk, weighted for censoring.

Each statistic comes with the subjects' influences, which include their part in the estimate of censoring. Nothing
loops over pairs of subjects, so the time is that of a sort.
"""

from typing import NamedTuple

import numpy as np

from .influence import Estimate
from .outcomes import KnownOutcomes


class _RankedRisks(NamedTuple):
    """The distinct risks in rising order, with the weight of the cases and of the controls who have each."""

    risks: np.ndarray
    cases: np.ndarray
    controls: np.ndarray
    rank: np.ndarray  # by subject, the position of their risk


def _ranked(risk: np.ndarray, is_case: np.ndarray, weight: np.ndarray) -> _RankedRisks:
    """Ranks the risks. Those that differ only by rounding are tied."""
    order = np.argsort(risk)
    is_new = np.diff(risk[order], prepend=-1.0) > 1e-12
    rank = np.empty(len(risk), dtype=np.intp)
    rank[order] = np.cumsum(is_new) - 1
    cases = np.bincount(rank, weight * is_case)
    controls = np.bincount(rank, weight * ~is_case)
    return _RankedRisks(risk[order][is_new], cases, controls, rank)


def _partners(risk: np.ndarray, is_case: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the weight of each subject's concordant partners, and that of all their partners.

    A case's partners are the controls, and the other way round. A pair is concordant if the case has the higher risk,
    and a tie counts for a half.
    """
    _, cases, controls, rank = _ranked(risk, is_case, weight)
    controls_below = np.cumsum(controls) - 0.5 * controls
    cases_above = np.cumsum(cases[::-1])[::-1] - 0.5 * cases
    concordant = np.where(is_case, controls_below[rank], cases_above[rank])
    return concordant, np.where(is_case, controls.sum(), cases.sum())


def auc(risk: np.ndarray, known: KnownOutcomes, fold: np.ndarray) -> Estimate:
    """Returns the weighted share of concordant pairs, comparing only subjects of the same fold. NaN without any pair.

    A fold with many cases leaves few to the fit that predicts it, which then gives all of that fold lower risks. Pairs
    from two folds would count this against the model.
    """
    weight = known.weight
    concordant = np.empty(len(risk))
    partners = np.empty(len(risk))
    for number in np.unique(fold):
        in_fold = fold == number
        concordant[in_fold], partners[in_fold] = _partners(risk[in_fold], known.is_case[in_fold], weight[in_fold])

    case_weight = weight * known.is_case
    pairs = case_weight @ partners
    if pairs == 0:
        return Estimate(np.nan, np.full(len(risk), np.nan))
    value = min(float(case_weight @ concordant / pairs), 1.0)
    return Estimate(value, known.influence((concordant - value * partners) / pairs))


def roc_curve(risk: np.ndarray, known: KnownOutcomes) -> dict[str, np.ndarray]:
    """Returns the accuracy of calling a subject positive whose risk is at least each threshold.

    The thresholds fall from infinity, where nobody is positive, through all the distinct risks.
    """
    ranked = _ranked(risk, known.is_case, known.weight)
    true_positives = np.append(0.0, np.cumsum(ranked.cases[::-1]))
    false_positives = np.append(0.0, np.cumsum(ranked.controls[::-1]))
    false_negatives = true_positives[-1] - true_positives
    true_negatives = false_positives[-1] - false_positives
    with np.errstate(invalid="ignore"):  # a share of nobody is NaN
        return {
            "threshold": np.append(np.inf, ranked.risks[::-1]),
            "sensitivity": true_positives / true_positives[-1],
            "specificity": true_negatives / false_positives[-1],
            "ppv": true_positives / (true_positives + false_positives),
            "npv": true_negatives / (true_negatives + false_negatives),
        }


def _mean_of_known(values: np.ndarray, known: KnownOutcomes) -> Estimate:
    """Returns the mean over all the subjects of a quantity that is seen only in those whose outcome is known."""
    total = known.subject_weight.sum()
    mean = float(known.weight @ values / total)
    return Estimate(mean, (known.influence(values) - mean) / total)


def brier_score(risk: np.ndarray, known: KnownOutcomes) -> Estimate:
    """Returns the mean squared difference between the outcome and the risk."""
    return _mean_of_known((known.is_case - risk) ** 2, known)


def observed_risk(known: KnownOutcomes) -> Estimate:
    """Returns the weighted share of cases, which is the Aalen-Johansen estimate."""
    return _mean_of_known(known.is_case.astype(float), known)


def mean_risk(risk: np.ndarray, weight: np.ndarray) -> Estimate:
    """Returns the mean predicted risk."""
    mean = float(np.average(risk, weights=weight))
    return Estimate(mean, (risk - mean) / weight.sum())
