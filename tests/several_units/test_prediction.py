"""Predictions for each unit at risk, and all that is built on them."""

import numpy as np
import pandas as pd
import pytest
from several_units.support import BruteForce, draw, fitted, load_diabetic

import jointva as jv

VISITS = pd.DataFrame({"id": 7, "t": [0.0, 1.0, 2.5], "y": [1.5, 2.1, 9.0]})
TEETH = pd.DataFrame(
    {
        "id": 7,
        "tooth": ["lost", "lost later", "censored", "new"],
        "x": [0, 1, 0, 1],
        "start": [0.0, 0.5, 0.0, 0.0],
        "stop": [1.2, 3.0, 0.7, np.nan],
        "cause": [1, 2, 0, np.nan],
    }
)


@pytest.fixture(scope="module")
def eyes():
    blind = jv.Event("Surv(time, status) ~ trt + (1 | id)", unit="eye", baseline="weibull")
    return jv.JointModel(events={"blind": blind}, data=load_diabetic(), time="t").fit("exact")


def marginal_survival(fit, trt, t):
    """Returns an eye's survival on a grid of frailties, and the grid's weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    level, effect, power = fit.params["blind"][["Intercept", "trt", "log(t)"]]
    frailty = np.sqrt(fit.cov_frailty.iloc[0, 0]) * nodes
    return np.exp(-np.exp(level + effect * trt + frailty) * t ** (1 + power) / (1 + power)), weights / weights.sum()


def test_risks_given_the_other_units():
    risks = fitted().predict_risk(VISITS, TEETH, landmark=2, times=4, alpha=None)
    assert set(risks["unit"]) == {"lost later", "censored", "new", None}

    oracle = BruteForce(fitted())
    teeth = TEETH.fillna({"stop": 2.0, "cause": 0})
    for row in risks.itertuples():
        is_own = teeth["tooth"] == row.unit
        known = teeth.assign(stop=teeth["stop"].mask(is_own, 2.0), cause=teeth["cause"].mask(is_own, 0))
        expected = oracle.risk(row.event, oracle.posterior(VISITS, known, 2), 2, 4, teeth["x"][is_own].sum())
        assert row.risk == pytest.approx(expected, abs=5e-4)


def test_every_kind_of_prediction_has_the_same_units():
    fit = fitted()
    arguments = {"data": VISITS, "event_data": TEETH, "landmark": 2, "alpha": None}
    states = fit.predict_states(times=4, **arguments)
    np.testing.assert_allclose(states.groupby("unit", dropna=False)["probability"].sum(), np.ones(4))
    survival = fit.predict_survival(times=4, **arguments)
    np.testing.assert_allclose(survival["survival"], states["probability"][states["state"] == "event-free"])

    life = fit.predict_residual_life(quantiles=0.2, **arguments)
    assert life["unit"].tolist() == survival["unit"].tolist()
    at_quantile = fit.predict_survival(times=2 + life["residual_life"][0], **arguments)
    assert at_quantile["survival"][0] == pytest.approx(0.8, abs=2e-3)

    index = fit.predict_linear_predictor(**arguments).set_index(["event", "unit"])["linear_predictor"]
    assert index["decay", "new"] == pytest.approx(index["decay", "lost later"])
    hazards = fit.predict_hazard(times=2, **arguments).set_index(["event", "unit"])["hazard"]
    risks = fit.predict_risk(times=2.001, **arguments)["risk"]
    np.testing.assert_allclose(hazards, risks / 0.001, rtol=0.01)


def test_markers_are_predicted_from_the_units_too():
    oracle = BruteForce(fitted())
    effects, weights = oracle.posterior(VISITS, TEETH.fillna({"stop": 2.0, "cause": 0}), 2)
    expected = fitted().params["y"] @ np.array([1, 3]) + weights @ (effects[0] + 3 * effects[1])
    found = fitted().predict_markers(VISITS, TEETH, landmark=2, times=3, alpha=None)
    assert found["mean"][0] == pytest.approx(expected, abs=2e-3)


def test_fitted_subjects_are_predicted_as_new_ones_are(eyes):
    table = load_diabetic()
    of_fitted = eyes.predict_risk(landmark=12, times=[24, 36])
    pd.testing.assert_frame_equal(of_fitted, eyes.predict_risk(table[::-1], landmark=12, times=[24, 36]))
    at_risk = table[(table["time"] > 12) | (table["status"] == 0)]
    assert set(zip(of_fitted["id"], of_fitted["unit"], strict=True)) == set(
        zip(at_risk["id"], at_risk["eye"], strict=True)
    )


def test_rows_without_ids_or_labels_are_subjects_with_one_unit(eyes):
    found = eyes.predict_survival(pd.DataFrame({"trt": [0, 1]}, index=[4, 4]), landmark=0, times=30, alpha=None)
    expected = [np.dot(*marginal_survival(eyes, trt, 30)) for trt in (0, 1)]
    np.testing.assert_allclose(found["survival"], expected, atol=5e-4)
    assert found["id"].tolist() == [4, 4]


def test_faults_in_new_data(eyes):
    patient = pd.DataFrame({"id": 1, "eye": ["left", "right"], "trt": [0, 1], "time": [3, 5], "status": 1})
    with pytest.raises(jv.DataError, match="No unit is at risk"):
        eyes.predict_risk(patient, landmark=6, times=9)
    with pytest.raises(jv.DataError, match="need the column 'id'"):
        eyes.predict_risk(patient.drop(columns="id"), landmark=1, times=9)
    with pytest.raises(jv.DataError, match="tell them apart in the column 'eye'"):
        eyes.predict_risk(patient[["id", "trt"]], landmark=1, times=9)
    with pytest.warns(jv.DataWarning, match="Those units are left out"):
        eyes.predict_risk(patient[["id", "eye"]].assign(trt=[0, np.nan]), landmark=1, times=9)


def test_accuracy_is_among_units_with_subjects_as_clusters(eyes):
    table = load_diabetic()
    found = eyes.accuracy(landmark=12, horizon=36)
    risks = eyes.predict_risk(landmark=12, times=36, alpha=None)
    at_risk = table[table["time"] > 12]
    assert found["n_at_risk"].item() == len(at_risk)

    # The same risks, scored by a fit in which each eye is a subject
    each_eye = jv.JointModel(events="Surv(time, status) ~ trt + cluster(id)", data=table, time="t").fit()
    by_row = (
        table[["id", "eye"]]
        .reset_index()
        .merge(risks, left_on=["id", "eye"], right_on=["id", "unit"])
        .set_index("index")
    )
    by_row = by_row["risk"].rename_axis("id")
    expected = jv.compare_accuracy({"fit": each_eye, "risks": by_row}, landmark=12, horizon=36).loc["risks"]
    for column in ("auc", "brier", "auc_se", "brier_se"):
        assert found[column].item() == pytest.approx(expected[column], rel=1e-3)
    paired = jv.compare_accuracy({"fit": eyes, "table": risks}, landmark=12, horizon=36)
    assert paired.loc["table", "brier_difference"] == pytest.approx(0, abs=1e-6)


def test_accuracy_of_death_is_among_subjects():
    _, teeth, subjects = draw()
    found = fitted().accuracy(landmark=2, horizon=3, alpha=None).set_index("event")["n_at_risk"]
    assert found.to_dict() == dict.fromkeys(["decay", "gums"], (teeth["stop"] > 2).sum()) | {
        "death": (subjects["end"] > 2).sum()
    }


def test_cross_validation_uses_the_fellow_eye():
    blind = jv.Event("Surv(time, status) ~ (1 | id)", unit="eye", baseline="constant")
    model = jv.JointModel(events=blind, data=load_diabetic(), time="t")
    # Without covariates, only the fellow's history can tell two eyes apart.
    assert jv.cross_validate(model, landmark=12, horizon=36, folds=2, alpha=None)["auc"].item() > 0.51


def test_standardised_risk_is_that_of_a_unit(eyes):
    found = eyes.standardise("trt", times=40, landmark=10)
    expected = [
        1 - np.dot(*marginal_survival(eyes, trt, 40)) / np.dot(*marginal_survival(eyes, trt, 10)) for trt in (0, 1)
    ]
    np.testing.assert_allclose(found["estimate"], expected, atol=5e-4)


def test_standardised_risks_beside_death():
    found = fitted().standardise("x", times=3, alpha=None)
    oracle = BruteForce(fitted())
    prior = oracle.posterior(VISITS[:0], TEETH[:0], 0)
    expected = [oracle.risk(row.event, prior, 0, 3, row.level) for row in found.itertuples()]
    np.testing.assert_allclose(found["estimate"], expected, atol=1e-3)
    assert found["unit"].tolist() == ["tooth"] * 4 + [None] * 2


@pytest.mark.parametrize("include_data", [False, True])
def test_saved_fit_predicts_alike(eyes, tmp_path, include_data):
    eyes.save(tmp_path / "eyes.jva", include_data=include_data)
    loaded = jv.load(tmp_path / "eyes.jva")
    data = None if include_data else load_diabetic()
    expected = eyes.predict_risk(landmark=12, times=24, alpha=None)
    pd.testing.assert_frame_equal(loaded.predict_risk(data, landmark=12, times=24, alpha=None), expected)
    assert str(loaded.summary()) == str(eyes.summary())


def test_multi_state_model_predicts_for_the_subject_and_says_so():
    _, teeth, subjects = draw(late=False)
    parts = {
        "loss": jv.Event("Surv(stop, cause > 0) ~ x", teeth, unit="tooth", baseline="constant"),
        "death": jv.Event("Surv(end, dead) ~ 1", subjects, transition=("alive", "dead"), baseline="constant"),
    }
    fit = jv.JointModel(events=parts, time="t", id="id").fit()
    with pytest.warns(jv.DataWarning, match="leave out 'loss'"):
        risks = fit.predict_risk(landmark=1, times=3, alpha=None)
    np.testing.assert_allclose(risks["risk"], -np.expm1(-2 * subjects["dead"].sum() / subjects["end"].sum()), rtol=1e-4)


def test_plots(eyes):
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    table = load_diabetic()
    panel = eyes.plot_survival(by="trt", end=50)
    for trt in (0, 1):
        observed, expected = panel.lines[2 * trt : 2 * trt + 2]
        rows = table[table["trt"] == trt]
        events = rows[(rows["status"] == 1) & (rows["time"] <= 50)].groupby("time").size()
        kaplan_meier = np.prod([1 - n / (rows["time"] >= t).sum() for t, n in events.items()])
        assert observed.get_ydata()[-1] == pytest.approx(kaplan_meier)
        assert expected.get_ydata()[-1] == pytest.approx(kaplan_meier, abs=0.03)
    panel = eyes.plot_subject(id=5, landmark=12, alpha=None)
    assert {"blind, eye=left", "blind, eye=right"} <= {line.get_label() for line in np.ravel(panel)[0].lines}
    pyplot.close("all")
