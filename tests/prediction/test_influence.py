"""The standard errors of the scores, against numerical derivatives in the weights, the jackknife and formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

from jointva.prediction import measures
from jointva.prediction.influence import Sampling
from jointva.prediction.outcomes import Censoring, TerminalOutcomes
from jointva.prediction.scores import Scorer, calibration_row
from jointva.prediction.validation_set import ScoredRisks, integration_times

LANDMARK, HORIZON = 1.0, 3.0


def sample(seed, n=40, ties=False, illness=False, weighted=False, folds=1, censored=True):
    """Subjects who enter at different times, and have a competing event. With ``illness``, a case is still followed."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    times = LANDMARK + rng.exponential(size=(3, n)) * [
        2.5 * np.exp(-x),
        np.full(n, 6),
        np.full(n, 3 if censored else 1e9),
    ]
    risk = stats.norm.cdf(x + rng.normal(size=n))
    if ties:
        times, risk = np.ceil(2 * times) / 2, risk.round(1)
    event, other, censoring = times
    end = np.minimum(other, censoring) if illness else times.min(axis=0)
    has_event = event <= end
    absorbed = (other == end) | (has_event & (not illness))
    weight = rng.uniform(0.3, 3, n) if weighted else np.ones(n)
    outcomes = TerminalOutcomes(
        weight, rng.uniform(0, 1, n), end, absorbed, np.where(has_event, event, np.inf)[:, None]
    )
    curve = np.outer(risk, (integration_times(LANDMARK, HORIZON) - LANDMARK) / (HORIZON - LANDMARK))
    sampling = Sampling(weight, None)
    return ScoredRisks(
        "death", 0, LANDMARK, HORIZON, pd.RangeIndex(n), risk, curve, outcomes, sampling, rng.integers(folds, size=n)
    )


def estimates(scored, weight):
    scorer = Scorer(scored._replace(outcomes=scored.outcomes._replace(weight=weight)))
    others = {"observed": measures.observed_risk(scorer.known), "predicted": measures.mean_risk(scored.risk, weight)}
    return scorer.estimates(scored.risk, scored.risk_curve) | others


def values(scored, weight):
    return np.array([estimate.value for estimate in estimates(scored, weight).values()])


def accuracy(scored, alpha=0.05):
    scorer = Scorer(scored)
    return scorer.row(scorer.estimates(scored.risk, None), alpha)


SAMPLES = st.builds(
    sample, st.integers(0, 10_000), st.integers(12, 40), st.booleans(), st.booleans(), st.booleans(), st.integers(1, 3)
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(SAMPLES)
def test_influences_are_the_derivatives_in_the_weights(scored):
    weight = scored.outcomes.weight
    assume(Censoring(scored.outcomes).is_followed(HORIZON) and np.isfinite(values(scored, weight)).all())
    influences = np.array([estimate.influence for estimate in estimates(scored, weight).values()])
    direction = np.random.default_rng(0).normal(size=len(weight))
    numerical = (values(scored, weight + 1e-6 * direction) - values(scored, weight - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(influences @ direction, numerical, atol=1e-7)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(SAMPLES)
def test_the_roc_curve_has_the_area_of_the_auc_and_limits_hold_their_estimates(scored):
    scored = scored._replace(fold=np.zeros_like(scored.fold))
    row = accuracy(scored)
    assume(Censoring(scored.outcomes).is_followed(HORIZON) and np.isfinite(row["auc_se"]))
    curve = measures.roc_curve(scored.risk, Scorer(scored).known)
    heights = (curve["sensitivity"][1:] + curve["sensitivity"][:-1]) / 2
    assert heights @ -np.diff(curve["specificity"]) == pytest.approx(row["auc"], abs=1e-12)
    for score in ("auc", "brier"):
        assert 0 <= row[f"{score}_lower"] <= row[score] <= row[f"{score}_upper"] <= 1
    group = calibration_row(scored, np.ones(len(scored.risk), dtype=bool), 0.05)
    assert group["lower"] <= group["observed"] <= group["upper"]
    assert group["ratio_lower"] <= group["ratio"] <= group["ratio_upper"]


@pytest.mark.parametrize("n_clusters", [400, 80])
def test_errors_are_near_those_of_the_jackknife(n_clusters):
    scored = sample(1, 400, ties=True, weighted=True)._replace(risk_curve=None)
    weight, cluster = scored.outcomes.weight, np.argsort(np.argsort(scored.risk)) * n_clusters // 400
    left_out = np.array([values(scored, weight * (cluster != k)) for k in range(n_clusters)])
    jackknife = np.sqrt((n_clusters - 1) * left_out.var(axis=0))
    found = [Sampling(weight, cluster).spread(estimate.influence).se for estimate in estimates(scored, weight).values()]
    np.testing.assert_allclose(found, jackknife, rtol=0.04)


def test_without_censoring_the_errors_are_delongs_and_those_of_a_mean():
    scored = sample(2, 200, ties=True, censored=False)
    is_case = scored.outcomes.event_time[:, 0] <= HORIZON
    pairs = 0.5 + 0.5 * np.sign(np.subtract.outer(scored.risk[is_case], scored.risk[~is_case]))
    delong = pairs.mean(axis=1).var() / is_case.sum() + pairs.mean(axis=0).var() / (~is_case).sum()
    row = accuracy(scored)
    assert row["auc_se"] == pytest.approx(np.sqrt(delong))
    assert row["brier_se"] == pytest.approx(stats.sem((is_case - scored.risk) ** 2, ddof=0))


def test_an_observed_risk_has_greenwoods_error():
    scored = sample(3, 150, ties=True)
    died = np.isfinite(scored.outcomes.event_time[:, 0])
    scored = scored._replace(outcomes=scored.outcomes._replace(absorbed=died))
    stop = scored.outcomes.exit
    times = np.unique(stop[died & (stop <= HORIZON)])
    deaths, at_risk = (died & (stop == times[:, None])).sum(axis=1), (stop >= times[:, None]).sum(axis=1)
    survival = np.prod(1 - deaths / at_risk)
    greenwood = survival * np.sqrt(np.sum(deaths / (at_risk * (at_risk - deaths))))
    row = calibration_row(scored, np.ones(150, dtype=bool), 0.05)
    assert (row["observed"], row["se"]) == pytest.approx((1 - survival, greenwood))


def test_a_group_without_events_has_an_upper_limit():
    scored = sample(4, 60, censored=False)
    is_control = scored.outcomes.event_time[:, 0] > HORIZON
    row = calibration_row(scored, is_control, 0.05)
    assert (row["observed"], row["se"], row["lower"]) == (0, 0, 0)
    assert row["upper"] == pytest.approx(stats.beta.ppf(0.975, 0.5, is_control.sum() + 0.5))


def test_a_perfect_auc_has_a_lower_limit():
    scored = sample(5, 30, censored=False)
    is_case = scored.outcomes.event_time[:, 0] <= HORIZON
    row = accuracy(scored._replace(risk=0.2 + 0.5 * is_case))
    assert (row["auc"], row["auc_se"], row["auc_upper"]) == (1, 0, 1)
    assert row["auc_lower"] ** min(is_case.sum(), (~is_case).sum()) == pytest.approx(0.025)
