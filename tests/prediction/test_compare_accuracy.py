"""Intervals of the scores, the ROC table and paired comparisons, through the public calls."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from prediction import models
from prediction.models import DATA, LATE, LINE, SURV, assert_same, fitted

import jointva as jv

WHEN = {"landmark": 1.0, "horizon": 3.0}
ERRORS = ["auc_se", "brier_se"]


@cache
def plain():
    return jv.JointModel(events={"death": SURV + "x + t"}, data=DATA.deaths, time="t", id="id").fit()


@cache
def risk_table():
    return models.simple().predict_risk(landmark=1.0, times=3.0)


def risks():
    return risk_table().set_index("id")["risk"]


def compare(entry, *tables, **options):
    return jv.compare_accuracy({"plain": plain(), "other": entry}, *tables, **WHEN | options)


def test_pbc2_against_riskregression():
    pbc2, death = jv.datasets.load_pbc2(), "Surv(years, status2) ~ age"
    age = jv.JointModel(events=death, data=pbc2, time="year", id="id").fit()
    joint = jv.JointModel("log(serBilir) ~ year + (year | id)", death, pbc2, time="year").fit("gva")
    row = jv.compare_accuracy({"age": age, "joint": joint}, landmark=3, horizon=8).loc["joint"]
    for name, (estimate, se) in {
        "auc": (0.85998, 0.03128),
        "brier": (0.12386, 0.01622),
        "auc_difference": (0.25524, 0.05516),
        "brier_difference": (-0.06966, 0.01639),
    }.items():
        assert row[name] == pytest.approx(estimate, abs=5e-4)
        assert row[f"{name}_se"] == pytest.approx(se, rel=0.01)


def test_observed_risks_of_competing_events_against_survfit():
    """The numbers are from survival 3.5.3: survfit(Surv(years, status) ~ 1, weights = w) of those alive at year 3."""
    pbc2 = jv.datasets.load_pbc2().assign(w=lambda table: 0.5 + table["id"] % 3)
    events = {status: f"Surv(years, status == '{status}') ~ age" for status in ("dead", "transplanted")}
    fit = jv.JointModel(events=events, data=pbc2, time="year", id="id").fit()
    for weights, expected in {
        None: [[0.259735944, 0.030188819], [0.085866169, 0.018952320]],
        "w": [[0.272603280, 0.035181357], [0.075486106, 0.020157185]],
    }.items():
        found = fit.calibration(pbc2, landmark=3, horizon=8, groups=1, weights=weights)
        np.testing.assert_allclose(found[["observed", "se"]], expected, rtol=1e-6)


def test_each_row_is_that_of_accuracy_and_differences_are_from_the_first():
    when = {"landmark": 1.0, "horizon": [2.0, 3.0], "integrated": True}
    found = compare(models.simple(), **when)
    assert found.index.tolist() == ["plain", "other"] * 2
    first, second = plain().accuracy(**when), models.simple().accuracy(**when)
    assert_same(found.loc["other", second.columns].drop(columns="event"), second.drop(columns="event"))
    for score in ("auc", "brier", "integrated_brier"):
        np.testing.assert_allclose(found.loc["other", f"{score}_difference"], second[score] - first[score])
    assert found.loc["plain"].filter(like="difference").isna().all(axis=None)


def test_an_interval_ends_at_zero_when_alpha_is_the_pvalue():
    pvalue = compare(risks()).loc["other", "auc_difference_pvalue"]
    assert compare(risks(), alpha=pvalue).loc["other", "auc_difference_lower"] == pytest.approx(0, abs=1e-7)


def test_a_fit_does_not_differ_from_itself():
    row = compare(plain()).loc["other"]
    assert row[["auc_difference", "auc_difference_se", "auc_difference_pvalue"]].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    "form",
    [
        risk_table,
        risks,
        lambda: risk_table().set_index(["id", "event", "time"]),
        lambda: risk_table().set_index(["time", "id"])["risk"],
        lambda: risks().to_frame(),
        lambda: risks().to_dict(),
        lambda: risks().sample(frac=1, random_state=1).rename_axis(None).astype("Float64"),
        lambda: risks()[DATA.deaths.query("stop > 1")["id"]],
    ],
)
def test_risks_from_elsewhere_score_as_their_fit_does(form):
    assert_same(compare(form()), compare(models.simple()), 1e-6)


def test_the_first_entry_may_be_risks_and_new_data_are_scored():
    tables = LATE.visits, LATE.deaths
    table = models.simple().predict_risk(*tables, landmark=1.0, times=3.0, alpha=None).drop(columns="event")
    found = jv.compare_accuracy({"risks": table, "plain": plain()}, *tables, **WHEN)
    expected = plain().accuracy(*tables, **WHEN)["auc"] - models.simple().accuracy(*tables, **WHEN)["auc"]
    assert found.loc["plain", "auc_difference"] == pytest.approx(expected.item())


def test_competing_events_and_transitions_are_compared_by_event():
    for fit in (models.competing(), models.illness()):
        table = fit.predict_risk(landmark=1.0, times=[2.0, 3.0], alpha=None)
        found = jv.compare_accuracy({"fit": fit, "table": table}, landmark=1.0, horizon=[2.0, 3.0])
        assert_same(found.loc["table", "event":"brier_upper"], fit.accuracy(landmark=1.0, horizon=[2.0, 3.0]), 1e-5)

    entries = {"fit": fit, "series": table.query("event == 'onset' and time == 3").set_index("id")["risk"]}
    with pytest.raises(jv.DataError, match="which of the events"):
        jv.compare_accuracy(entries, **WHEN)
    assert jv.compare_accuracy(entries, **WHEN, event="onset")["event"].tolist() == ["onset", "onset"]


def test_models_are_cross_validated_on_the_same_folds():
    entries = {terms: jv.JointModel(events=SURV + terms, data=DATA.deaths, time="t", id="id") for terms in ("g", "x")}
    found = jv.compare_accuracy(entries, **WHEN, folds=3, seed=np.random.default_rng(2), integrated=True)
    expected = pd.concat(
        jv.cross_validate(model, **WHEN, folds=3, seed=2, integrated=True) for model in entries.values()
    )
    assert_same(found[expected.columns], expected)


def test_a_generator_gives_new_folds_in_each_call():
    entries = {terms: jv.JointModel(events=SURV + terms, data=DATA.deaths, time="t", id="id") for terms in ("g", "x")}
    generator = np.random.default_rng(2)
    first, second = (jv.compare_accuracy(entries, **WHEN, folds=2, seed=generator)["brier"] for _ in range(2))
    assert (first != second).all()


@pytest.mark.oldest
def test_a_cox_model_of_lifelines_against_scikit_survival():
    lifelines = pytest.importorskip("lifelines")
    metrics, util = pytest.importorskip("sksurv.metrics"), pytest.importorskip("sksurv.util")
    rows = DATA.deaths.query("stop > 1").set_index("id").sample(frac=1, random_state=0)
    cox = lifelines.CoxPHFitter().fit(rows[["stop", "event", "x"]], "stop", "event")
    risk = 1 - cox.predict_survival_function(rows, times=[3.0]).iloc[0]
    outcome = util.Surv.from_arrays(rows["event"], rows["stop"])
    found = compare(risk).loc["other"]
    assert found["auc"] == pytest.approx(metrics.cumulative_dynamic_auc(outcome, outcome, risk, [3.0])[0][0])
    assert found["brier"] == pytest.approx(metrics.brier_score(outcome, outcome, 1 - risk, 3.0)[1][0])


def test_the_integrated_brier_score_against_scikit_survival():
    metrics, util = pytest.importorskip("sksurv.metrics"), pytest.importorskip("sksurv.util")
    rows, times = DATA.deaths.query("stop > 1"), np.linspace(1, 3, 401)
    times = times[times > rows["stop"].min()]
    table = models.simple().predict_risk(landmark=1.0, times=times, alpha=None)
    survival = 1 - table.pivot(index="id", columns="time", values="risk").loc[rows["id"]].to_numpy()
    outcome = util.Surv.from_arrays(rows["event"], rows["stop"])
    expected = metrics.integrated_brier_score(outcome, outcome, survival, times) * (3 - times[0]) / 2
    assert models.simple().accuracy(**WHEN, integrated=True)["integrated_brier"].item() == pytest.approx(expected, 3e-3)
    few_times = table[table["time"].isin(times[::-40])]
    assert compare(few_times, integrated=True).loc["other", "integrated_brier"] == pytest.approx(expected, 3e-3)


def test_the_roc_table_against_scikit_learn():
    metrics = pytest.importorskip("sklearn.metrics")
    rows, fit = DATA.deaths.query("stop > 1"), models.simple()
    censored_later = rows.assign(stop=rows["stop"].where(rows["event"] == 1, 3.5), w=1 + rows["id"] % 3)
    visits = DATA.visits[DATA.visits["id"].isin(rows["id"])].query("t <= 1")
    found = fit.roc(visits, censored_later, **WHEN, weights="w")
    is_case, risk, weight = (rows["event"] == 1) & (rows["stop"] <= 3), risks()[rows["id"]], censored_later["w"]
    false, true, thresholds = metrics.roc_curve(is_case, risk, sample_weight=weight, drop_intermediate=False)
    np.testing.assert_allclose(
        found[["threshold", "sensitivity", "specificity"]].T, [thresholds, true, 1 - false], atol=1e-5
    )
    is_positive = risk >= thresholds[30]
    assert found["ppv"][30] == pytest.approx(metrics.precision_score(is_case, is_positive, sample_weight=weight))
    assert found["npv"][30] == pytest.approx(metrics.precision_score(~is_case, ~is_positive, sample_weight=weight))


def test_whole_weights_are_counts_unless_there_are_clusters_or_robust_errors():
    fit, deaths = plain(), DATA.deaths.assign(four=4, half=0.5)
    once = fit.accuracy(**WHEN)[ERRORS]
    assert_same(fit.accuracy(deaths, **WHEN, weights="four")[ERRORS], once / 2)
    assert_same(fit.accuracy(deaths, **WHEN, weights="four", clusters="id")[ERRORS], once)
    assert_same(fit.accuracy(deaths, **WHEN, weights="half")[ERRORS], once)
    model = jv.JointModel(events=SURV + "x + t", data=deaths, time="t", id="id", weights="four")
    assert_same(model.fit(cov_type="robust").accuracy(**WHEN)[ERRORS], once, 1e-4)


def test_copies_in_one_cluster_add_nothing(tmp_path):
    twice = pd.concat(DATA.deaths.assign(id=DATA.deaths["id"] + 1000 * k, pair=DATA.deaths["id"]) for k in (0, 1))
    model = jv.JointModel(events=SURV + "x + t", data=twice, time="t", id="id")
    fit, once = model.fit(cov_type="cluster", groups="pair"), plain().accuracy(**WHEN)[ERRORS]
    fit.save(tmp_path / "fit.jva", include_data=True)
    assert_same(jv.load(tmp_path / "fit.jva").accuracy(**WHEN)[ERRORS], once, 1e-4)
    assert_same(fit.accuracy(twice, **WHEN, clusters="pair")[ERRORS], once, 1e-4)
    assert_same(jv.compare_accuracy({"a": model.fit(), "b": fit}, **WHEN)[ERRORS][:1], once, 1e-4)
    limits = ["se", "lower", "upper", "ratio_lower", "ratio_upper"]
    assert_same(fit.calibration(**WHEN, groups=2)[limits], plain().calibration(**WHEN, groups=2)[limits], 1e-3)
    with pytest.warns(jv.DataWarning, match="as independent"):
        assert_same(fit.accuracy(twice, **WHEN)[ERRORS], once / np.sqrt(2), 1e-4)


def test_no_alpha_gives_no_intervals_and_a_smaller_one_wider_intervals():
    fit = plain()
    assert " ".join(fit.accuracy(**WHEN, alpha=None)) == "event landmark horizon auc brier n_at_risk n_events"
    assert "lower" not in fit.calibration(**WHEN, groups=2, alpha=None)
    assert fit.accuracy(**WHEN, alpha=0.01)["auc_lower"].item() < fit.accuracy(**WHEN)["auc_lower"].item()


def test_one_case_gives_no_standard_error():
    first = DATA.deaths.query("stop > 1 and event == 1")["stop"].min()
    with pytest.warns(jv.DataWarning, match="Only one subject"):
        found = plain().accuracy(landmark=1.0, horizon=first)
    assert found["n_events"].item() == 1 and found[[*ERRORS, "auc_lower"]].isna().all(axis=None)


def test_few_clusters_give_a_warning():
    for score in (plain().accuracy, partial(plain().calibration, groups=1)):
        with pytest.warns(jv.DataWarning, match="only 2 clusters"):
            score(**WHEN, clusters="g")


def test_a_subject_who_is_left_out_is_named_once_at_the_users_line():
    deaths = DATA.deaths.assign(x=DATA.deaths["x"].mask(DATA.deaths["id"] == 2))
    with pytest.warns(jv.DataWarning, match="id 2") as caught:
        found = compare(plain(), deaths)
    assert [warning.filename for warning in caught] == [__file__]
    assert_same(found, compare(plain(), deaths.dropna(subset="x")))


def test_survival_probabilities_give_a_warning():
    with pytest.warns(jv.DataWarning, match="look like probabilities of survival"):
        compare(1 - risks())


def other_outcomes(**columns):
    return fitted(None, {"death": SURV + "x"}, None, DATA.deaths.assign(**columns))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare(100 * risks()), "not probabilities"),
        (lambda: compare(np.log(risks())), "not probabilities"),
        (lambda: compare(risks().astype(str)), "must be numbers"),
        (lambda: compare(risks().to_numpy()), "whose each is"),
        (lambda: compare(risks().reset_index(drop=True)), "no subject's id: 0"),
        (lambda: compare(risks().rename(index=str)), "Their ids are '1'"),
        (lambda: compare(risks().mask(risks().index < 20)), "needs the same subjects"),
        (lambda: compare(risks().reset_index(drop=True).iloc[1:-9]), "not row numbers"),
        (lambda: compare({}), "are empty"),
        (lambda: compare(risk_table()[["id", "risk", "risk"]]), "several columns named 'risk'"),
        (lambda: compare(plain().predict_risk(landmark=0, times=[1, 3], alpha=None)), "above zero at times up to"),
        (lambda: compare(pd.concat([risks(), risks()])), "several values"),
        (lambda: compare(risks(), horizon=[2, 3]), "which of the horizons"),
        (lambda: compare(risks(), integrated=True), "cannot be integrated"),
        (lambda: compare(risk_table(), horizon=2), "no row for the horizon 2"),
        (lambda: compare(risk_table().assign(landmark=0)), "no row for the landmark 1"),
        (lambda: compare(risk_table().assign(event="other")), "column 'event'"),
        (lambda: compare(risk_table().drop(columns="id")), "need the columns 'id' and 'risk'"),
        (lambda: compare(models.simple().predict_survival(landmark=1, times=3)), "column 'survival'"),
        (lambda: compare(other_outcomes(event=1 - DATA.deaths["event"])), "same outcomes"),
        (
            lambda: compare(other_outcomes(stop=DATA.deaths["stop"].where(DATA.deaths["stop"] < 2.5, 4))),
            "same outcomes",
        ),
        (lambda: compare(fitted(LINE, {"death": SURV + "x"}, LATE.visits, LATE.deaths)), "same subjects at risk"),
        (lambda: compare(fitted(None, SURV + "x", None, DATA.deaths.assign(w=2), weights="w")), "weight the subjects"),
        (lambda: compare(models.competing_model()), "either fits or models"),
        (lambda: compare(plain(), folds=3), "no folds="),
        (lambda: compare(plain(), event="dead"), "event='dead' is not known"),
        (lambda: compare(plain(), alpha=95), "alpha= must lie"),
        (lambda: compare(plain(), integrated=[2, 3]), "True or False"),
        (lambda: jv.compare_accuracy({"a": risks(), "b": risks()}, **WHEN), "must be a fit"),
        (lambda: jv.compare_accuracy([plain(), plain()], **WHEN), "takes a dict"),
        (lambda: plain().accuracy(**WHEN, clusters="start"), "one cluster"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jv.JointVAError, match=message):
        call()
