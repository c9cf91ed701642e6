"""The AUC, the Brier score, calibration and cross-validation."""

import numpy as np
import pandas as pd
import pytest
from prediction import models
from prediction.models import DATA, LATE, LINE, SURV, assert_same, fitted
from small_cohort import cohort

import jointva as jv
from jointva import cross_validate
from jointva.prediction.cross_validation import assign_folds

WHEN = {"landmark": 1.0, "horizon": 3.0}


def risks(fit, *tables, event="death", landmark=1.0, horizon=3.0):
    table = fit.predict_risk(*tables, landmark=landmark, times=horizon, alpha=None)
    return table[table["event"] == event].set_index("id")["risk"]


def by_definition(risk, case, weight, fold=None):
    pairs = np.outer(weight[case], weight[~case])
    if fold is not None:
        pairs *= np.equal.outer(fold[case], fold[~case])
    auc = (pairs * (0.5 + 0.5 * np.sign(np.subtract.outer(risk[case], risk[~case])))).sum() / pairs.sum()
    return [auc, weight @ (case - risk) ** 2 / weight.sum()]


def test_against_scikit_survival():
    metrics, util = pytest.importorskip("sksurv.metrics"), pytest.importorskip("sksurv.util")
    fit, rows = models.simple(), DATA.deaths.query("stop > 1")
    outcome, risk = util.Surv.from_arrays(rows["event"], rows["stop"]), risks(fit)[rows["id"]].to_numpy()
    found = fit.accuracy(**WHEN).iloc[0]
    assert found["auc"] == pytest.approx(metrics.cumulative_dynamic_auc(outcome, outcome, risk, [3.0])[0][0], abs=1e-9)
    assert found["brier"] == pytest.approx(metrics.brier_score(outcome, outcome, 1 - risk, 3.0)[1][0], abs=1e-9)
    assert (found["n_at_risk"], found["n_events"]) == (len(rows), rows.query("stop <= 3")["event"].sum())


def test_competing_events_and_delayed_entry_by_definition():
    fit = models.competing()
    rows = LATE.deaths.assign(dropout=LATE.dropouts["event"], death=LATE.deaths["event"]).query("start <= 1 < stop")
    stop, ended = rows["stop"].to_numpy(), (rows["death"] + rows["dropout"]).to_numpy() > 0
    uncensored = [np.prod([1 - 1 / (stop >= c).sum() for c in stop[~ended & (stop < t)]]) for t in stop.clip(max=3)]
    weight = (ended | (stop > 3)) / np.array(uncensored)
    assert (weight == 0).any() and len(rows) < (LATE.deaths["stop"] > 1).sum()
    found = fit.accuracy(**WHEN).set_index("event")
    for event in ("death", "dropout"):
        expected = by_definition(
            risks(fit, event=event)[rows["id"]].to_numpy(), (rows[event] == 1).to_numpy() & (stop <= 3), weight
        )
        np.testing.assert_allclose(found.loc[event, ["auc", "brier"]].tolist(), expected, rtol=1e-9)


def test_transitions_without_censoring_by_definition():
    fit, tables = models.illness(), models.illness_tables()
    found = fit.accuracy(landmark=1.0, horizon=2.4).set_index("event")  # censoring starts at 2.5
    healthy, ill = (tables[k].query("start <= 1 < stop")["id"].tolist() for k in ("onset", "late_death"))
    for event, ids in {"onset": healthy, "death": healthy, "late_death": healthy + ill}.items():
        case = np.isin(ids, tables[event].query("event == 1 and stop <= 2.4")["id"])
        expected = by_definition(risks(fit, event=event, horizon=2.4)[ids].to_numpy(), case, np.ones(len(ids)))
        np.testing.assert_allclose(found.loc[event, ["auc", "brier"]].tolist(), expected, rtol=1e-9)


def test_weights_count_as_copies():
    deaths = LATE.deaths.assign(w=LATE.deaths["id"] % 3)
    fit = fitted(LINE, {"death": SURV + "x + t"}, LATE.visits, deaths, weights="w")
    copies = [
        pd.concat([own.assign(id=own["id"] + 1000 * k) for k in (0, 1) for own in [table[table["id"] % 3 > k]]])
        for table in (LATE.visits, deaths)
    ]
    scores, groups = ["auc", "brier"], ["predicted", "observed"]
    assert_same(fit.accuracy(**WHEN)[scores], fit.accuracy(*copies, **WHEN)[scores])
    assert_same(fit.calibration(**WHEN, groups=3)[groups], fit.calibration(*copies, **WHEN, groups=3)[groups])
    assert_same(fit.accuracy(LATE.visits, deaths, **WHEN, weights="w"), fit.accuracy(**WHEN))


def test_censoring_at_the_horizon_hides_nothing():
    deaths = DATA.deaths.assign(
        stop=DATA.deaths["stop"].clip(upper=3.0), event=DATA.deaths["event"] * (DATA.deaths["stop"] <= 3)
    )
    fit = models.simple()
    assert_same(fit.accuracy(DATA.visits.query("t <= 1"), deaths, **WHEN), fit.accuracy(**WHEN))


def test_equal_risks_have_an_auc_of_a_half_and_one_group():
    fit = fitted(None, {"death": SURV + "t"})
    assert fit.accuracy(landmark=1, horizon=[2, 3])["auc"].tolist() == pytest.approx([0.5, 0.5])
    assert fit.calibration(**WHEN)["group"].tolist() == [1]


def test_observed_risks_are_aalen_johansen_estimates():
    fit = models.competing()
    rows = LATE.deaths.assign(other=LATE.dropouts["event"]).query("start <= 1 < stop")
    rows = rows.assign(risk=risks(fit)[rows["id"]].to_numpy()).sort_values("risk")
    found = fit.calibration(**WHEN, groups=2).query("event == 'death'")
    assert abs(found["n_at_risk"].diff().iloc[1]) <= 1
    for group, own in zip(
        found.itertuples(), (rows[: found["n_at_risk"].iloc[0]], rows[found["n_at_risk"].iloc[0] :]), strict=True
    ):
        free, incidence = 1.0, 0.0
        for left, row in zip(range(len(own), 0, -1), own.sort_values("stop").itertuples(), strict=True):
            incidence += free * row.event * (row.stop <= 3) / left
            free *= 1 - (row.event + row.other) / left
        assert (group.predicted, group.observed) == pytest.approx((own["risk"].mean(), incidence))


def test_risks_are_calibrated_on_new_simulated_subjects():
    fit, new = models.competing_model(cohort(2000, seed=2, late=True)).fit(), cohort(2000, seed=3, late=True)
    table = fit.calibration(new.visits, {"death": new.deaths, "dropout": new.dropouts}, **WHEN, groups=4)
    assert table["predicted"].max() > 5 * table["predicted"].min()  # or agreement would show little
    z = (table["observed"] - table["predicted"]) / np.sqrt(
        table["predicted"] * (1 - table["predicted"]) / table["n_at_risk"]
    )
    assert z.abs().max() < 3 and (z**2).mean() < 2.5


def test_cross_validation_equals_fits_to_the_other_folds():
    def model(ids):
        tables = (table[table["id"].isin(ids)] for table in (DATA.visits, DATA.deaths))
        return jv.JointModel(LINE, {"death": SURV + "x + t"}, *tables, time="t")

    ids, when = pd.Index(DATA.deaths["id"]), {"landmark": 0.5, "horizon": 1.0}
    folds = assign_folds(ids, np.ones(150), 3, np.random.default_rng(4))
    assert np.bincount(folds).tolist() == [50, 50, 50]
    risk = pd.concat(risks(model(ids[folds != k]).fit("exact"), DATA.visits, **when)[ids[folds == k]] for k in range(3))
    rows = DATA.deaths.query("stop > 0.5")
    stop, died = rows["stop"].to_numpy(), rows["event"].to_numpy() == 1
    uncensored = [np.prod([1 - 1 / (stop >= c).sum() for c in stop[~died & (stop < t)]]) for t in stop.clip(max=1)]
    weight = (died | (stop > 1)) / np.array(uncensored)
    fold = folds[ids.get_indexer(rows["id"])]
    expected = by_definition(risk[rows["id"]].to_numpy(), died & (stop <= 1), weight, fold)
    found = cross_validate(model(ids), **when, folds=3, seed=4, likelihood="exact")
    assert found["auc"].item() == pytest.approx(expected[0], abs=1e-3)
    assert found["brier"].item() == pytest.approx(expected[1], abs=1e-5)
    assert_same(cross_validate(model(ids), **when, folds=3, seed=4, likelihood="exact"), found, 0)
    assert abs(cross_validate(model(ids), **when, folds=3, seed=5)["brier"] - found["brier"]).item() > 1e-4


@pytest.mark.parametrize(("folds", "seed"), [(2, 0), (5, 0), (10, 1)])
def test_cross_validated_auc_without_predictors_is_a_half(folds, seed):
    model = jv.JointModel(events=SURV + "t", data=DATA.deaths, time="t", id="id")
    assert cross_validate(model, **WHEN, folds=folds, seed=seed)["auc"].item() == pytest.approx(0.5, abs=1e-12)


def test_leaving_one_out_gives_a_brier_score_but_no_auc():
    deaths = DATA.deaths.head(20)
    model = jv.JointModel(events=jv.Event(SURV + "1", baseline="constant"), data=deaths, time="t", id="id")
    with pytest.warns(jv.DataWarning, match="No fold has both.*fewer folds"):
        found = cross_validate(model, landmark=0, horizon=1, folds=20)
    died, stop = deaths["event"].to_numpy() == 1, deaths["stop"].to_numpy()
    risk = 1 - np.exp(-(died.sum() - died) / (stop.sum() - stop))
    uncensored = [np.prod([1 - 1 / (stop >= c).sum() for c in stop[~died & (stop < t)]]) for t in stop.clip(max=1)]
    brier = by_definition(risk, died & (stop <= 1), (died | (stop > 1)) / np.array(uncensored))[1]
    assert np.isnan(found["auc"].item())
    assert found["brier"].item() == pytest.approx(brier, abs=1e-4)


def test_no_events_in_the_window():
    with pytest.warns(jv.DataWarning, match="AUC is undefined"):
        found = models.simple().accuracy(landmark=1.0, horizon=1.0 + 1e-6)
    assert np.isnan(found["auc"].item()) and found["brier"].item() < 1e-9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.accuracy(landmark=2, horizon=1), "must be after landmark"),
        (lambda fit: fit.accuracy(landmark=5, horizon=6), "Nobody is under observation"),
        (lambda fit: fit.accuracy(DATA.visits, **WHEN), "no column 'start'"),
        (lambda fit: fit.accuracy(None, DATA.deaths.query("stop < 2.9"), **WHEN), "followed to the horizon"),
        (lambda fit: fit.accuracy(**WHEN, weights="x"), "is for new data"),
        (lambda fit: fit.calibration(**WHEN, groups=0), "groups= must be"),
        (lambda fit: models.intervals()[0].accuracy(**WHEN), "interval censoring"),
        (lambda fit: cross_validate(fit, **WHEN), "takes a JointModel"),
        (lambda fit: cross_validate(models.competing_model(), **WHEN, folds=1), "folds= must be"),
        (lambda fit: cross_validate(models.competing_model(), **WHEN, folds=151), "more than the 150 subjects"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jv.JointVAError, match=message):
        call(models.simple())
