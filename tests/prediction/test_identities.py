"""What must hold between predictions, and between them and simpler models."""

from dataclasses import replace

import numpy as np
import pytest
from prediction import models
from prediction.models import DATA, LATE, LINE, SURV, assert_same, fitted, own
from scipy import stats

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.prediction import expectation
from jointva.prediction.tables import predict_hazard_quantiles

WHEN = {"landmark": 1.0, "times": [1.0, 2.0, 3.5]}
POINTS = WHEN | {"alpha": None}


def summed(table, column):
    return table.groupby(["id", "time"])[column].sum().to_numpy()


def test_risks_and_survival_sum_to_one():
    fit = models.competing()
    risk, survival = fit.predict_risk(**WHEN), fit.predict_survival(**WHEN)
    assert list(risk) == ["id", "event", "time", "risk", "lower", "upper"]
    assert list(survival) == ["id", "time", "survival", "lower", "upper"]
    assert len(risk) == 150 * 2 * 3
    np.testing.assert_allclose(summed(risk, "risk") + survival["survival"], 1, rtol=0, atol=1e-12)
    assert (risk.query("time == 1")[["risk", "lower", "upper"]] == 0).all(axis=None)
    later = risk.query("time > 1")
    assert ((later["lower"] > 0) & (later["lower"] < later["risk"]) & (later["risk"] < later["upper"])).all()
    assert (later["upper"] <= 1).all()


def test_states_sum_to_one_and_agree_with_the_transitions():
    fit = models.illness()
    states, risk = fit.predict_states(**POINTS), fit.predict_risk(**POINTS)
    np.testing.assert_allclose(summed(states, "probability"), 1, rtol=0, atol=1e-12)
    dead = states.query("state == 'dead'")["probability"].to_numpy()
    np.testing.assert_allclose(summed(risk.query("event != 'onset'"), "risk"), dead, rtol=0, atol=1e-12)
    np.testing.assert_allclose(fit.predict_survival(**POINTS)["survival"], 1 - dead, rtol=0, atol=1e-12)
    ill = states.query("state == 'ill' and time == 1 and probability > 0.5")["id"]
    assert ill.tolist() == DATA.deaths.query("event == 1 and stop <= 1")["id"].tolist()
    assert set(fit.predict_hazard(**POINTS).query("id in @ill")["event"]) == {"late_death"}


@pytest.mark.parametrize("options", [{"linked": False}, {}])
def test_without_association_the_markers_do_not_matter(options):
    event = jv.Event(SURV + "x + ns(t, 2)", LATE.deaths, **options)
    model = jv.JointModel(LINE, {"death": event}, LATE.visits, time="t")
    joint = model.fit(fixed=None if options else {("death", "value(a)"): 0.0})
    alone = jv.JointModel(events={"death": event}, time="t", id="id").fit()
    assert_same(joint.predict_risk(**WHEN), alone.predict_risk(**WHEN), 1e-4)


def test_a_constant_hazard_has_closed_forms():
    fit = fitted(None, {"death": jv.Event(SURV + "1", baseline="constant")})
    n_events, one = DATA.deaths["event"].sum(), {"id": [7]}
    rate = (
        n_events / DATA.deaths["stop"].sum() * np.exp(np.array([0, -1, 1]) * stats.norm.ppf(0.95) / np.sqrt(n_events))
    )
    options = {"landmark": 1, "times": 3, "alpha": 0.1}
    np.testing.assert_allclose(fit.predict_risk(one, **options).iloc[0, -3:].tolist(), 1 - np.exp(-2 * rate), rtol=1e-4)
    np.testing.assert_allclose(fit.predict_hazard(one, **options).iloc[0, -3:].tolist(), rate, rtol=1e-4)
    survival = fit.predict_survival(one, **options).iloc[0, -3:].tolist()
    np.testing.assert_allclose(survival, np.exp(-2 * rate[[0, 2, 1]]), rtol=1e-4)


@pytest.mark.parametrize("baseline", ["spline", "penalised"])
def test_predictions_give_back_the_likelihood(baseline):
    fit = fitted(None, {"death": jv.Event(SURV + "x + strata(g)", baseline=baseline)}, deaths=LATE.deaths)
    ends = LATE.deaths.rename(columns={"stop": "time"})[["id", "time", "event"]]
    options = {"landmark": "start", "times": ends["time"], "alpha": None}
    survival = fit.predict_survival(**options).merge(ends)["survival"]
    hazard = fit.predict_hazard(**options).drop(columns="event").merge(ends.query("event == 1"))["hazard"]
    assert np.log(survival).sum() + np.log(hazard).sum() == pytest.approx(fit.llf, abs=2e-3)


def test_gap_time_is_calendar_time_under_a_constant_baseline():
    tables = []
    for timescale in ("calendar", "gap"):
        options = {"recurrent": True, "timescale": timescale, "baseline": "constant"}
        relapse = jv.Event(SURV + "value(a) + (1 | id)", LATE.relapses, **options)
        fit = fitted(LINE, {"death": SURV + "x + t", "relapse": relapse}, LATE.visits, LATE.deaths)
        new = (
            LATE.visits.query("id < 5"),
            {"death": LATE.deaths.query("id < 5"), "relapse": LATE.relapses.query("id < 5")},
        )
        tables.append(
            np.vstack([method(*new, **WHEN).iloc[:, -3:] for method in (fit.predict_risk, fit.predict_hazard)])
        )
    np.testing.assert_allclose(tables[1][:, 0], tables[0][:, 0], rtol=2e-3)
    np.testing.assert_allclose(tables[1], tables[0], rtol=1e-2)


def test_renewals_without_other_parts_tend_to_the_elementary_rate():
    """In the long run a renewal process has one event for each mean gap, whatever its last event was."""
    rows = DATA.relapses.assign(start=DATA.relapses["start"] + 5, stop=DATA.relapses["stop"] + 5)
    event = jv.Event(SURV + "1", rows, recurrent=True, timescale="gap", baseline="weibull")
    fixed = {("relapse", "log(t)"): 1.0, ("relapse", "Intercept"): np.log(8)}  # the survival is exp(-4 gap^2)
    fit = jv.JointModel(events={"relapse": event}, time="t", id="id", origin=5).fit(fixed=fixed)
    options, rate = {"landmark": 5.5, "times": [7.5, 8.5], "alpha": None}, 4 / np.sqrt(np.pi)
    assert fit.predict_risk(own(rows, 1), **options)["risk"].diff().iloc[1] == pytest.approx(rate, rel=2e-3)
    np.testing.assert_allclose(fit.predict_hazard(own(rows, 1), **options)["hazard"], rate, rtol=2e-3)
    assert (fit.predict_survival(own(rows, 1), **options)["survival"] == 1).all()


def with_theta(fit, theta):
    fitted = fitted_model_of(fit)
    return jv.JointResults(replace(fitted, maximum=replace(fitted.maximum, theta=theta)))


@pytest.mark.parametrize("fit", [models.competing, lambda: models.of_family("ordinal")])
def test_intervals_match_wide_differences_of_the_point_risks(fit):
    fit, new = fit(), models.with_response("ordinal").query("id < 4")
    options = {"landmark": 1.0, "times": 3.0}

    def log_cumulative(risk):
        return np.log(-np.log1p(-risk))

    variances, axes = np.linalg.eigh(fitted_model_of(fit).covariance)
    slopes = []
    for step in 0.25 * (axes * np.sqrt(variances.clip(0))).T:
        ends = [
            with_theta(fit, fitted_model_of(fit).maximum.theta + own).predict_risk(new, **options, alpha=None)
            for own in (step, -step)
        ]
        slopes.append(2 * (log_cumulative(ends[0]["risk"]) - log_cumulative(ends[1]["risk"])))
    found = fit.predict_risk(new, **options)
    widths = log_cumulative(found["upper"]) - log_cumulative(found["lower"])
    np.testing.assert_allclose(widths, 2 * 1.96 * np.linalg.norm(slopes, axis=0), rtol=0.02)
    assert_same(fit.predict_risk(new, **options), found, 0)


def test_subject_curves_are_those_of_the_random_effects():
    fit = models.competing_model().fit("exact")
    found = fit.predict_markers(times=2.0).query("marker == 'a'")
    assert list(found) == ["id", "marker", "time", "mean", "lower", "upper"]
    beta, x = fit.params["a"], LATE.deaths["x"].to_numpy()
    expected = beta["Intercept"] + 2 * beta["t"] + beta["x"] * x + fit.random_effects["a"].to_numpy() @ [1, 2]
    np.testing.assert_allclose(found["mean"], expected, atol=2e-3)
    sd = np.sqrt(fit.random_effects_cov.to_numpy()[:, :2, :2] @ [1, 2] @ [1, 2])
    ratio = (found["upper"] - found["lower"]) / (2 * 1.96 * sd)
    assert ratio.min() > 0.995 and ratio.max() < 1.15  # the parameters add a little
    tables = LATE.visits, {"death": LATE.deaths, "dropout": LATE.dropouts}
    assert_same(fit.predict_markers(*tables, times=2.0).query("marker == 'a'"), found)


def test_population_curves():
    fit = models.simple()
    found = fit.predict_markers({"x": [0.5, -1.0]}, times=[0, 3], level="population")
    x = np.array([[1, 0, 0.5], [1, 3, 0.5], [1, 0, -1], [1, 3, -1]])
    mean, se = x @ fit.params["a"], np.sqrt(np.diag(x @ fit.cov_params().loc["a", "a"].to_numpy() @ x.T))
    np.testing.assert_allclose(found[["mean", "lower"]], np.column_stack([mean, mean - 1.959964 * se]), atol=1e-6)
    assert found["id"].tolist() == [0, 0, 1, 1]
    everyone = fit.predict_markers(times=3, level="population")
    assert_same(fit.predict_markers(DATA.visits, times=3, level="population"), everyone)

    counts = models.of_family("poisson")
    found = counts.predict_markers({"id": [1]}, times=2, level="population").set_index("marker").loc["y"]
    expected = np.exp(counts.params["y"] @ [1, 2] + 0.5 * counts.cov_re.iloc[1, 1])
    assert found["mean"] == pytest.approx(expected, rel=1e-3)
    assert 0 < found["lower"] < found["mean"] < found["upper"]


def test_markers_without_events_or_random_effects():
    fit = jv.JointModel("a ~ t + x", data=DATA.visits, time="t", id="id").fit()
    found = fit.predict_markers(own(DATA.visits, 1), times=2)["mean"].item()
    assert found == pytest.approx(fit.params["a"] @ [1, 2, DATA.deaths["x"].iloc[0]])


def test_hazard_quantiles():
    fit = models.simple()
    found = predict_hazard_quantiles(fitted_model_of(fit), {"x": [1.0]}, [2.0], [0.1, 0.5])
    death = fit.params["death"]
    sd = abs(death["value(a)"]) * np.sqrt(fit.cov_re.to_numpy() @ [1, 2] @ [1, 2])
    median = death["Intercept"] + death["x"] + death["log(t)"] * np.log(2)
    np.testing.assert_allclose(found["hazard"], np.exp(median + sd * stats.norm.ppf([0.1, 0.5])))


def test_a_singular_fit_has_intervals():
    visits = DATA.visits.assign(b=DATA.visits["b"] - DATA.visits.groupby("id")["b"].transform("mean"))
    with pytest.warns(jv.SingularFitWarning):
        fit = fitted(
            [LINE, "b ~ 1 + (1 | id)"],
            {"death": SURV + "x + log(t) + value(a)"},
            visits,
            cov_resid="diagonal",
            cov_re="blocks",
        )
    assert_same(fit.predict_risk(**WHEN), models.simple().predict_risk(**WHEN), 1e-3)


def test_units_and_origin_of_time_do_not_matter():
    def in_seconds(table):
        return table.assign(**{k: 3e7 * table[k] + 1e9 for k in ("t", "start", "stop") if k in table})

    event = {"death": jv.Event(SURV + "x", baseline="weibull")}
    fit = fitted(LINE, event, in_seconds(DATA.visits), in_seconds(DATA.deaths), origin=1e9)
    found = fit.predict_risk(landmark=1.03e9, times=3e7 * np.array(WHEN["times"]) + 1e9)
    assert_same(found.drop(columns="time"), models.simple().predict_risk(**WHEN).drop(columns="time"), 5e-4)


def test_a_hazard_beyond_the_range_of_numbers_is_reported():
    with pytest.warns(jv.ConvergenceWarning, match=r"did not settle for 1 subject \(id 2\)"):
        found = models.simple().predict_risk({"id": [1, 2], "x": [0.0, 1e100]}, landmark=1, times=2)
    assert found[["risk", "lower", "upper"]].isna().to_numpy().tolist() == [[False] * 3, [True] * 3]


def test_batches_do_not_change_the_result(monkeypatch):
    expected = models.recurrent().predict_risk(**POINTS)
    monkeypatch.setattr(expectation, "_NODES_AT_ONCE", 2000)
    assert_same(models.recurrent().predict_risk(**POINTS), expected)
