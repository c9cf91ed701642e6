"""Predictions, residuals, simulations, contrasts, plots and files of fits with every kind of association."""

import numpy as np
import pandas as pd
import pytest
from links.link_cases import CASES, data_of, fitted, written_out
from links.written_out import Curves, model
from matplotlib.figure import Figure
from scipy import special

import jointva as jv

pytestmark = pytest.mark.filterwarnings("ignore::jointva.ApproximationWarning")
some_cases = pytest.mark.parametrize(
    "name", ["window", "combination", "U shape", "cap", "logistic", "corner", "product"]
)
LANDMARK = 2.0


def survivors(name, n=4):
    data = data_of(name)
    return data[data["id"].isin(data.loc[data["stop"] > LANDMARK, "id"].unique()[:n])]


@some_cases
def test_survival_and_hazard(name):
    fit = fitted(name)
    plain = written_out(name, fit)
    data = survivors(name)
    survival = fit.predict_survival(data, landmark=LANDMARK, times=[3, 4.5])
    hazard = fit.predict_hazard(data, landmark=LANDMARK, times=[3])
    for subject, rows in data.groupby("id"):
        effects, weights = plain.posterior(rows, LANDMARK)
        x = rows["x"].iloc[0]
        alive = [weights * np.exp(-plain.cumulative(effects, x, LANDMARK, t)) for t in (3, 4.5)]
        np.testing.assert_allclose(
            survival.loc[survival["id"] == subject, "survival"], np.sum(alive, axis=1), atol=5e-4
        )
        rate = alive[0] @ np.exp(plain.log_hazard(effects, x, np.array([3.0]))[:, 0]) / alive[0].sum()
        assert hazard.loc[hazard["id"] == subject, "hazard"].item() == pytest.approx(rate, rel=3e-3)


@some_cases
def test_marker_and_linear_predictor(name):
    fit = fitted(name)
    plain = written_out(name, fit)
    data = survivors(name)
    markers = fit.predict_markers(data, landmark=LANDMARK, times=[4]).query("marker == 'a'").set_index("id")
    index = fit.predict_linear_predictor(data, landmark=LANDMARK, reference="zero").set_index("id")
    baseline = fit.params["death", "Intercept"] + fit.params["death", "t"] * LANDMARK
    for subject, rows in data.groupby("id"):
        effects, weights = plain.posterior(rows, LANDMARK)
        x = rows["x"].iloc[0]
        assert markers.loc[subject, "mean"] == pytest.approx(
            weights @ Curves(plain.params, effects, x).a(4)[:, 0], abs=2e-3
        )
        expected = weights @ plain.log_hazard(effects, x, np.array([LANDMARK]))[:, 0] - baseline
        assert index.loc[subject, "linear_predictor"] == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize("name", ["combination", "cap"])
def test_linear_predictor_against_the_reference_subject(name):
    fit = fitted(name)
    data = survivors(name)
    zero, sample = (
        fit.predict_linear_predictor(data, landmark=LANDMARK, reference=reference)["linear_predictor"]
        for reference in ("zero", "sample")
    )
    plain = written_out(name, fit)
    baseline = fit.params["death", "Intercept"] + fit.params["death", "t"] * LANDMARK
    of_reference = plain.log_hazard(np.zeros((1, len(plain.psi))), 0, np.array([LANDMARK])).item() - baseline
    np.testing.assert_allclose(zero - sample, of_reference, atol=1e-3)


@pytest.mark.parametrize("name", ["lag", "cap", "spline"])
def test_standardised_risk_and_simulation(name):
    fit = fitted(name)
    plain = written_out(name, fit)
    effects, log_weights = plain.prior()
    risks = [1 - np.exp(log_weights - plain.cumulative(effects, x, 0, 2.5)).sum() for x in (0, 1)]
    np.testing.assert_allclose(fit.standardise("x", times=[2.5])["estimate"], risks, atol=5e-4)

    study = fit.simulate(seed=1, covariates={"x": np.tile([0.0, 1.0], 3000)}, entry=0, censoring=2.5, visits=[0])
    np.testing.assert_allclose(study.event_data.groupby("x")["dead"].mean(), risks, atol=0.025)


@pytest.mark.parametrize("name", ["window", "U shape", "spline", "function of a difference"])
def test_cox_snell_residuals(name):
    fit = fitted(name)
    plain = written_out(name, fit)
    data = data_of(name)
    residuals = fit.residuals("cox-snell")["death"].groupby(data["id"]).first()
    for subject, rows in list(data.groupby("id"))[:12]:
        x, entry, stop, dead = rows[["x", "entry", "stop", "dead"]].iloc[0]
        _, effects, log_weights = plain.given_markers(rows)
        log_weights = log_weights + dead * plain.log_hazard(effects, x, np.array([stop]))[:, 0]
        weights = special.softmax(log_weights - plain.cumulative(effects, x, 0, stop))
        assert residuals[subject] == pytest.approx(weights @ plain.cumulative(effects, x, entry, stop), rel=0.02)


def test_quantiles_of_a_non_linear_hazard():
    fit = fitted("U shape")
    plain = written_out("U shape", fit)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(2), plain.psi, 200_000)
    expected = np.exp(np.quantile(plain.log_hazard(draws, 1, np.array([1.0, 2.0])), [0.1, 0.5, 0.9], axis=0))
    ax = fit.plot_hazard(covariates={"x": 1}, times=[1, 2], ax=Figure().add_subplot())
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:3]], expected, rtol=0.02)


def test_contrasts_follow_a_marker_through_all_its_terms():
    fit = fitted("U shape")
    weights = {"value(a)": 2 - 0.5, "I(value(a)^2)": 4 - 0.25}
    expected = fit.contrast(weights)[["estimate", "se"]]
    np.testing.assert_allclose(fit.contrast("death", changes={"value(a)": [0.5, 2]})[["estimate", "se"]], expected)
    with pytest.raises(jv.FormulaError, match="depends on where it starts"):
        fit.contrast("death", changes={"value(a)": 1})
    with pytest.raises(jv.FormulaError, match="another for each subject"):
        fit.contrast("death", changes={"x": [0, 1]}, holding="random effects")


def test_contrasts_of_linear_features():
    fit = fitted("window")
    through_marker = fit.contrast("death", changes={"x": [0, 1]}, times=[0.5, 4], holding="random effects")
    p = fit.params
    expected = p["death", "x"] + p["death", "area(a, window=2)"] * p["a", "x"] * np.array([0.5, 2])
    np.testing.assert_allclose(through_marker["estimate"], expected)

    fit = fitted("ranef")
    per_sd = fit.contrast("death", changes={"ranef(a)[t]": "sd"})["estimate"].item()
    assert per_sd == pytest.approx(fit.params["death", "ranef(a)[t]"] * np.sqrt(fit.cov_re.iloc[1, 1]))


def test_plot_of_the_hazard_ratio():
    fit = fitted("U shape")
    ax = fit.plot_association(reference=0.5, ax=Figure().add_subplot())
    x, y = ax.lines[0].get_data()
    linear, square = fit.params["death"].iloc[-2:]
    np.testing.assert_allclose(np.log(y), linear * (x - 0.5) + square * (x**2 - 0.25), atol=1e-12)
    assert np.quantile(data_of("U shape")["a"], 0.01) - 1 < x[0] < 0 < 2 < x[-1]
    upper = fit.contrast("death", changes={"value(a)": [0.5, x[-1]]}, exp=True)["upper"].item()
    band = ax.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == x[-1], 1].max() == pytest.approx(upper)


def test_plot_of_a_product_has_a_curve_for_each_setting():
    fit = fitted("product")
    ax = fit.plot_association(
        "value(a)", values=[0, 1], reference=0, at={"value(b)": [0, 2]}, ax=Figure().add_subplot()
    )
    slopes = fit.params["death", "value(a)"] + fit.params["death", "value(a):value(b)"] * np.array([0, 2])
    np.testing.assert_allclose([np.log(line.get_ydata()[1]) for line in ax.lines[:2]], slopes)
    assert len(fit.plot_association(ax=Figure().add_subplot())) == 2
    with pytest.raises(jv.FormulaError, match="'x', which at= must give"):
        fitted("cap").plot_association(ax=Figure().add_subplot())


@pytest.mark.parametrize("name", ["combination", "ranef", "spline", "product"])
def test_saving(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.jva")
    loaded = jv.load(tmp_path / "fit.jva")
    assert str(loaded.summary()) == str(fit.summary())
    first, second = (each.predict_risk(survivors(name), landmark=LANDMARK, times=[4]) for each in (fit, loaded))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize(("name", "association"), [("ranef", "deviation"), ("spline", "mean")])
def test_the_check_of_proportional_hazards_is_close_to_a_likelihood_ratio(name, association):
    data = data_of(name, n=900)
    terms = CASES[name].terms
    fit, larger = (model(each, data, association=association).fit("gva") for each in (terms, f"{terms} + {terms}:t"))
    row = fit.check_proportional_hazards(transform="identity").loc["death", terms]
    assert row["df"] == 2
    assert row["statistic"] == pytest.approx(2 * (larger.llf - fit.llf), rel=0.3, abs=0.2)


def test_a_contrast_names_the_other_links_that_it_holds_the_same():
    table = fitted("lagged slope").contrast("death", changes={"value(a)": 1})
    assert table["note"].item() == "at the same slope(a, lag=2)"
