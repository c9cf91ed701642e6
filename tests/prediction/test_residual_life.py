"""Quantiles of the survival time, against brute force and closed forms."""

from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from prediction import models
from prediction.brute_force_intervals import delta_method
from prediction.cases import LANDMARK, NAMES, case_of
from prediction.models import DATA, LATE, LINE, SURV, assert_same, fitted
from prediction.models import own as rows_of
from scipy import stats

import jointva as jv

END = DATA.deaths["stop"].max()


@pytest.mark.parametrize("name", NAMES)
def test_survival_has_fallen_to_its_share_at_a_quantile(name):
    case = case_of(name)
    options = {"landmark": LANDMARK, "quantiles": [0.01, 0.1, 0.5, 0.9], "alpha": None}
    # The healthy are not followed for as long as the ill.
    with pytest.warns(jv.DataWarning, match="quantiles low enough") if name == "healthy" else nullcontext():
        table = case.fit.predict_residual_life(*case.tables, **options)
    assert table["reached"].any()
    for row in table.itertuples():
        time = LANDMARK + min(row.residual_life, row.follow_up)
        risk = 1 - case.truth.weights @ case.each_draw(case.truth, time)[0]
        assert risk == pytest.approx(row.quantile, abs=min(1e-3, 0.01 * risk)) if row.reached else risk < row.quantile


@pytest.mark.parametrize("name", ["weibull", "ill"])
def test_a_limit_is_where_the_confidence_band_falls_that_far(name):
    case = case_of(name)
    row = case.fit.predict_residual_life(*case.tables, landmark=LANDMARK, quantiles=0.1, alpha=0.1).iloc[0]

    def log_cumulative_hazards(truth):
        survival = [truth.weights @ case.each_draw(truth, LANDMARK + row[limit])[0] for limit in ("lower", "upper")]
        return np.log(-np.log(survival))

    centre, standard_error = delta_method(case.truth, log_cumulative_hazards)
    assert (np.log(-np.log(0.9)) - centre) / standard_error == pytest.approx(stats.norm.ppf([0.95, 0.05]), rel=0.01)


@cache
def exponential():
    return fitted(None, {"death": jv.Event(SURV + "x", baseline="constant")}, DATA.deaths)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-5, 40), st.floats(0, 3.9), st.floats(0.001, 0.999))
@example(19.0, 0.0, 0.5)
@example(20.0, 0.0, 0.875)
@example(40.0, 0.0, 0.5)
@example(-65.0, 0.0, 0.001)
def test_a_constant_hazard_has_a_closed_form(x, landmark, quantile):
    """A large x gives a life that is far shorter than the first step of the search.

    An extreme x needs a survival within rounding of 0 or 1, and then a limit is as wide as it could be.
    """
    fit = exponential()
    columns = np.array([1, x])
    margin = stats.norm.ppf(0.975) * np.sqrt(columns @ fit.cov_params().to_numpy() @ columns)
    expected = -np.log1p(-quantile) / np.exp(columns @ fit.params.to_numpy() + np.array([0, margin, -margin]))
    found = fit.predict_residual_life({"x": [x]}, landmark=landmark, quantiles=quantile)
    expected = np.where(landmark + expected > END, np.inf, expected)
    if np.exp(columns @ fit.params.to_numpy()) * min(expected[1], END - landmark) < 1e-10:
        expected[1] = 0.0
    if np.log1p(-quantile) * np.exp(margin) < -250:
        expected[2] = np.inf
    np.testing.assert_allclose(found[["residual_life", "lower", "upper"]].iloc[0], expected, rtol=3e-3)


@pytest.mark.parametrize("shape", [6.0, 7.0, 8.0, 9.0])
def test_an_early_survival_within_rounding_of_one_gives_no_false_limit(shape):
    death = jv.Event(SURV + "x", baseline="weibull")
    fit = jv.JointModel(events={"death": death}, data=DATA.deaths, time="t", id="id").fit(fixed={"log(t)": shape - 1})
    columns = pd.DataFrame({"Intercept": 1.0, "x": np.linspace(-1, 1, 200)})
    centre = columns @ fit.params["death"][list(columns)]
    covariance = fit.cov_params().loc["death", "death"].loc[list(columns), list(columns)]
    margin = stats.norm.ppf(0.975) * np.sqrt((columns @ covariance * columns).sum(axis=1))
    expected = (shape * np.log(2) / np.exp(centre + margin)) ** (1 / shape)
    np.testing.assert_allclose(fit.predict_residual_life(columns, landmark=0)["lower"], expected, rtol=1e-3)


def test_a_hazard_in_steps():
    fit = jv.JointModel(events={"death": SURV + "I(t > 1.5)"}, data=DATA.deaths, time="t", id="id").fit(
        fixed={"Intercept": -4.0, "I(t > 1.5)": 6.0}
    )
    quantiles = np.array([0.01, 0.018, 0.02, 0.05, 0.9])
    expected = np.interp(-np.log1p(-quantiles), np.cumsum([0, np.exp(-4), 2 * np.exp(2)]), [0, 1, 3])
    found = fit.predict_residual_life({"x": [0]}, landmark=0.5, quantiles=quantiles, alpha=None)
    np.testing.assert_allclose(found["residual_life"], expected, rtol=2e-3)


def test_each_subject_has_their_own_landmark_and_nothing_is_extrapolated():
    fit = models.simple()
    landmarks = DATA.deaths.set_index("id")["stop"]
    table = fit.predict_residual_life(landmark=landmarks, quantiles=[0.5, 0.25])
    assert list(table) == ["id", "quantile", "residual_life", "lower", "upper", "reached", "follow_up"]
    np.testing.assert_allclose(table["follow_up"], END - table["id"].map(landmarks))
    lengths = table[["lower", "residual_life", "upper"]]
    assert (lengths.le(table["follow_up"], axis=0) | np.isinf(lengths)).all(axis=None)
    assert ((table["lower"] <= table["residual_life"]) & (table["residual_life"] <= table["upper"])).all()
    assert table["reached"].equals(np.isfinite(table["residual_life"]))
    assert not rows_of(table, landmarks.idxmax())["reached"].any()

    who = table[np.isfinite(table["upper"])]["id"].iloc[0]
    alone = fit.predict_residual_life(rows_of(DATA.visits, who), landmark=landmarks[who], quantiles=[0.25, 0.5])
    assert_same(alone, rows_of(table, who))


def test_a_landmark_before_anybody_entered_is_an_extrapolation():
    late = LATE.deaths.query("start > 0.6")
    fit = fitted(None, {"death": SURV + "t"}, late, late)
    with pytest.warns(jv.DataWarning, match="nobody was at risk of 'death' before 0.6"):
        fit.predict_residual_life(landmark=0)


def test_refusals():
    fit = models.simple()
    for quantiles in (0, 50, [0.5, 1]):
        with pytest.raises(jv.FormulaError, match="between 0 and 1"):
            fit.predict_residual_life(landmark=1, quantiles=quantiles)
    with pytest.raises(jv.FormulaError, match="end of the fitted follow-up"):
        fit.predict_residual_life(landmark=4)
    with pytest.raises(jv.JointVAError, match="no events to predict"):
        jv.JointModel(LINE, data=DATA.visits, time="t").fit().predict_residual_life(landmark=1)
    relapses = fitted(LINE, {"relapse": jv.Event(SURV + "t", recurrent=True)}, deaths=DATA.relapses)
    with pytest.raises(jv.JointVAError, match="no terminal event"):
        relapses.predict_residual_life(pd.DataFrame({"x": [0.0]}), landmark=0)
