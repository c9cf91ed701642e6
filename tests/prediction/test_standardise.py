"""Standardisation and mediation, against closed forms, Monte Carlo and numerical derivatives."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prediction import models
from prediction.brute_force import Subject
from prediction.models import DATA, ILLNESS, LINE, SURV, assert_same
from scipy import integrate, stats

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.prediction.standardisation import derivatives, means, outcomes
from jointva.prediction.standardisation.subsample import Sampler

PEOPLE = pd.DataFrame({"x": [-1.0, 0.3, 1.5], "g": [0.0, 1.0, 1.0], "w": [1.0, 2.0, 5.0]})
DEATH = {"death": ("alive", "dead")}


def exponential_fit(rows=DATA.deaths, terms="x + g", weights=None, **options):
    event = jv.Event(f"Surv(stop, event) ~ {terms}", baseline="constant")
    return jv.JointModel(events={"death": event}, event_data=rows, time="t", id="id", weights=weights).fit(**options)


@cache
def trial():
    markers = ["a ~ t * g + x + (t | id)", "b ~ t + g + (1 | id)"]
    return models.fitted(markers, {"death": SURV + "x + g + t + value(a) + value(b)"}, association="mean")


def monte_carlo(fit, covariates, transitions, state, landmark=0.0, time=3.0, recurrent=(), **options):
    at_risk = {event: (0.0, landmark) for event, (source, _) in transitions.items() if source == state}
    subject = Subject(fit, covariates, DATA.visits[:0], at_risk, n_draws=1 << 12, **options)
    return subject.follow(landmark, time, transitions, state, recurrent)[1]


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust", "cluster"])
@pytest.mark.parametrize("kind", ["risk", "survival", "rmst"])
def test_an_exponential_model_has_the_closed_form(kind, cov_type):
    rows = DATA.deaths.assign(w=1.0 + DATA.deaths["id"] % 3, centre=np.floor(4 * DATA.deaths["x"]))
    fit = exponential_fit(rows, weights="w", cov_type=cov_type, groups="centre" if cov_type == "cluster" else None)
    shares = rows["w"] / rows["w"].sum()

    def outcome(coefficients, g):
        rate = np.exp(coefficients @ [np.ones(len(rows)), rows["x"], np.full(len(rows), g)])
        risk = -np.expm1(-3 * rate)
        return {"risk": risk, "survival": 1 - risk, "rmst": risk / rate}[kind]

    def with_error(of_subjects):
        estimates = fit.params.to_numpy()
        steps = 1e-6 * np.eye(3)
        gradient = np.array([shares @ (of_subjects(estimates + h) - of_subjects(estimates - h)) / 2e-6 for h in steps])
        mean = shares @ of_subjects(estimates)
        influence = shares * (of_subjects(estimates) - mean)
        of_covariates = {
            "nonrobust": (influence**2 / rows["w"]).sum(),
            "robust": (influence**2).sum(),
            "cluster": (influence.groupby(rows["centre"]).sum() ** 2).sum(),
        }[cov_type]
        return mean, np.sqrt(gradient @ fit.cov_params().to_numpy() @ gradient + of_covariates)

    reference, treated = fit.standardise("g", times=3, kind=kind).itertuples()
    assert (reference.level, treated.level) == (0, 1)
    assert (treated.estimate, treated.se) == pytest.approx(with_error(lambda b: outcome(b, 1)), rel=2e-4)
    difference = with_error(lambda b: outcome(b, 1) - outcome(b, 0))
    assert (treated.difference, treated.difference_se) == pytest.approx(difference, rel=2e-4)
    assert treated.pvalue == pytest.approx(2 * stats.norm.sf(abs(difference[0] / difference[1])), rel=1e-3)
    log_ratio_error = with_error(lambda b: outcome(b, 1) / treated.estimate - outcome(b, 0) / reference.estimate)[1]
    assert np.log(treated.ratio_upper / treated.ratio) == pytest.approx(1.959964 * log_ratio_error, rel=2e-4)
    assert treated.lower < treated.estimate < treated.upper
    assert (reference.difference, reference.difference_se, reference.ratio) == (0, 0, 1)


@pytest.mark.parametrize("baseline", ["log(t)", "cut(t, c(0, 1, 2.2, 5))", "ns(t, 3)"])
def test_restricted_mean_survival_is_the_area_under_the_curve(baseline):
    fit = models.fitted(LINE, {"death": SURV + f"g + {baseline}"})
    times = np.linspace(0.5, 3.5, 601)
    curve = fit.standardise("g", times=times, kind="survival", data=PEOPLE, levels=1, landmark=0.5, alpha=None)
    areas = fit.standardise("g", times=[0.5, 2, 3.5], kind="rmst", data=PEOPLE, levels=1, landmark=0.5)
    expected = integrate.cumulative_trapezoid(curve["estimate"], times, initial=0)[[0, 300, 600]]
    assert areas["estimate"].to_numpy() == pytest.approx(expected, abs=2e-4)
    assert (areas["upper"] <= areas["time"] - 0.5).all()


@pytest.mark.parametrize(
    ("make", "transitions", "state", "recurrent", "landmark"),
    [
        (models.competing, DEATH | {"dropout": ("alive", "gone")}, "alive", (), 1.0),
        (models.illness, ILLNESS, "healthy", (), 0.0),
        (models.recurrent, DEATH, "alive", ("relapse",), 0.5),
    ],
)
def test_risks_equal_monte_carlo(make, transitions, state, recurrent, landmark):
    fit = make()
    found = fit.standardise("x", times=3, levels=[0.5], landmark=landmark, data=PEOPLE, weights="w", alpha=None)
    by_g = [monte_carlo(fit, {"x": 0.5, "g": g}, transitions, state, landmark, recurrent=recurrent) for g in (0.0, 1.0)]
    for row in found.itertuples():
        assert row.estimate == pytest.approx((by_g[0][row.event] + 7 * by_g[1][row.event]) / 8, rel=3e-3, abs=1e-3)


@pytest.mark.parametrize("make", [models.competing, models.illness, lambda: models.recurrent("gap", "log(t)")])
def test_the_fitted_subjects_give_only_their_covariates(make, monkeypatch):
    """Their measurements, entry times, earlier events and later states play no part."""
    monkeypatch.setattr(outcomes, "_COUNT_TOLERANCE", 0.0)  # which leaves that of a prediction
    fit = make()
    people = (DATA if make is models.illness else models.LATE).deaths[["x", "g"]]
    options = {"times": [1.5, 3], "levels": [0, 1], "landmark": 1.0, "alpha": None}
    found = fit.standardise("x", **options)
    assert_same(found, fit.standardise("x", data=people, **options), 1e-6)
    risks = fit.predict_risk(people.assign(x=1.0), landmark=1.0, times=[1.5, 3], alpha=None)
    expected = risks.groupby(["event", "time"], sort=False)["risk"].mean()
    assert found.query("level == 1")["estimate"].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)


def test_the_markers_means_are_linear_contrasts():
    fit = trial()
    table = fit.standardise("g", times=2, kind="marker").set_index(["level", "marker"])
    beta = fit.params["a"]
    expected = beta["Intercept"] + 2 * beta["t"] + beta["x"] * DATA.deaths["x"].mean()
    assert table.loc[(0, "a"), "estimate"] == pytest.approx(expected)
    assert table.loc[(1, "a"), "difference"] == pytest.approx(beta["g"] + 2 * beta["t:g"])
    assert table.loc[(1, "a"), "pvalue"] == pytest.approx(fit.wald_test({("a", "g"): 1, ("a", "t:g"): 2}).pvalue, 1e-3)


def test_a_binary_markers_mean_is_averaged_over_its_random_effects():
    marker = jv.Marker("y ~ t + g + (1 | id)", family="binomial")
    fit = jv.JointModel(marker, data=models.with_response("binomial"), time="t").fit()
    treated = fit.standardise("g", times=2, kind="marker").iloc[1]
    eta = stats.norm(fit.params["y"] @ [1, 2, 1], np.sqrt(fit.cov_re.iloc[0, 0]))
    assert treated["estimate"] == pytest.approx(eta.expect(stats.logistic.cdf), abs=1e-3)
    assert 0 < treated["lower"] < treated["estimate"] < treated["upper"] < 1


def effects_by_monte_carlo(fit, through):
    """The direct effect is the risk with g = 1, and with the mediators' terms in g taken out."""

    class WithoutPaths:
        params = fit.params.mask([part in through and "g" in term for part, term in fit.params.index], 0.0)
        cov_re, cov_frailty, cov_resid = fit.cov_re, fit.cov_frailty, fit.cov_resid

    untreated, crossed, treated = (
        monte_carlo(model, {"x": 0.3, "g": g}, DEATH, "alive", mean_association=True)["death"]
        for model, g in ((fit, 0.0), (WithoutPaths, 1.0), (fit, 1.0))
    )
    return [treated - untreated, crossed - untreated, treated - crossed]


@pytest.mark.parametrize("through", [None, "a", ["b"]])
def test_mediation_equals_monte_carlo(through):
    found = trial().mediation("g", times=3, levels=[0, 1], through=through, data=PEOPLE[1:2], alpha=None)
    assert found["effect"].tolist() == ["total", "direct", "indirect"]
    assert found["estimate"].to_numpy() == pytest.approx(effects_by_monte_carlo(trial(), through or "ab"), abs=3e-4)


def test_mediations_errors_equal_numerical_derivatives():
    model = fitted_model_of(trial())
    options = {"times": 3, "levels": [0, 1], "data": PEOPLE}

    def effects_at(theta):
        moved = jv.JointResults(replace(model, maximum=replace(model.maximum, theta=theta)))
        return moved.mediation("x", **options, alpha=None)["estimate"].to_numpy()

    steps = 0.2 * np.linalg.cholesky(model.covariance).T
    slopes = np.array(
        [(effects_at(model.maximum.theta + h) - effects_at(model.maximum.theta - h)) / 0.4 for h in steps]
    )
    assert trial().mediation("x", **options)["se"].to_numpy() == pytest.approx(np.linalg.norm(slopes, axis=0), rel=0.01)

    # At Fieller's limits the indirect effect is just significantly different from that share of the total.
    assert trial().mediation("g", **options)["proportion_lower"].isna().all()
    total, _, indirect = trial().mediation("x", **options).itertuples()
    for share in (indirect.proportion_lower, indirect.proportion_upper):
        z = (indirect.estimate - share * total.estimate) / np.linalg.norm(slopes[:, 2] - share * slopes[:, 0])
        assert abs(z) == pytest.approx(stats.norm.isf(0.025), rel=0.02)


@pytest.mark.parametrize("landmark", [None, 1.5])
def test_shared_points_give_the_errors_of_each_subjects_own_grid(landmark, monkeypatch):
    def effects():
        return trial().mediation("g", times=[2, 3], landmark=landmark)

    with monkeypatch.context() as patch:
        patch.setattr(derivatives, "posterior_derivatives", None)  # so that the own grids cannot stand in
        shared = effects()
    monkeypatch.setattr(derivatives, "_MOST_EFFECTS_FOR_OWN_GRIDS", 3)
    own = effects()
    np.testing.assert_allclose(shared["se"], own["se"], rtol=0.01)
    np.testing.assert_array_less(abs(shared["estimate"] - own["estimate"]), 0.01 * own["se"])


def test_the_total_effect_is_the_standardised_difference():
    options = {"times": [1, 3], "kind": "rmst", "levels": [1, 0], "data": PEOPLE}
    total = trial().mediation("g", **options).query("effect == 'total'")
    difference = trial().standardise("g", **options).query("level == 0")
    assert total[["estimate", "se"]].to_numpy() == pytest.approx(difference[["difference", "difference_se"]].to_numpy())


def large_cohort(n=6000):
    """It has a rare covariate with a strong effect, a long tail and uneven weights."""
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"id": range(n), "x": rng.lognormal(size=n), "z": rng.normal(size=n), "g": np.arange(n) % 2})
    rows["rare"] = np.arange(n) < 10
    rate = np.exp(-4 + 0.2 * rows["x"] + rows["z"] * (1 - rows["g"]) + 4 * rows["rare"])
    time = rng.exponential(1 / rate)
    return rows.assign(
        stop=np.minimum(time, 4), event=time < 4, w=rng.lognormal(size=n), centre=rng.integers(50, size=n)
    )


@pytest.mark.parametrize("options", [{}, {"weights": "w", "cov_type": "cluster", "groups": "centre"}])
def test_a_sample_stands_for_a_large_cohort(options, monkeypatch):
    fit = exponential_fit(large_cohort(), "x + z * g + rare", **options)
    sampled = fit.standardise("g", times=[1, 3])
    assert sampled.equals(
        exponential_fit(large_cohort(), "x + z * g + rare", **options, n_threads=1).standardise("g", times=[1, 3])
    )
    monkeypatch.setattr(means, "_LEAST_SAMPLE", 10**6)
    whole = fit.standardise("g", times=[1, 3])
    assert not sampled.equals(whole)
    assert (abs(sampled["estimate"] - whole["estimate"]) < 0.1 * whole["se"]).all()
    errors = ["se", "difference_se"]
    assert sampled[errors].to_numpy() == pytest.approx(whole[errors].to_numpy(), rel=0.02)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 8))
def test_a_sample_is_exact_for_linear_functions_and_knows_its_error(seed, n_summaries):
    rng = np.random.default_rng(seed)
    summaries = rng.standard_t(4, (3000, n_summaries))
    weights = rng.lognormal(size=3000)
    sample = Sampler(summaries, weights, patterns=np.arange(3000)).draw(300)
    values = np.column_stack([summaries.sum(axis=1), stats.logistic.cdf(summaries.sum(axis=1)), rng.normal(size=3000)])
    errors = sample.weights @ values[sample.is_drawn] - np.average(values, axis=0, weights=weights)
    assert sample.is_drawn.sum() < 400
    assert abs(errors[0]) < 1e-7
    assert (abs(errors[1:]) < 4 * sample.error_of_mean(values[sample.is_drawn])[1:]).all()


@pytest.mark.parametrize(
    ("column", "term", "levels"),
    [
        (DATA.deaths["g"] == 1, "arm", [False, True]),
        (DATA.deaths["g"].map({0: "placebo", 1: "active"}), "relevel(arm, ref='placebo')", ["placebo", "active"]),
        (DATA.deaths["g"].map({0: "no", 1: "yes"}), "I(arm == 'yes')", ["no", "yes"]),
        (pd.Categorical.from_codes(DATA.deaths["g"].astype(int), ["z", "a", "unused"]), "arm", ["z", "a"]),
        (10 + 10 * DATA.deaths["g"], "factor(arm)", [10, 20]),
        (10 + 10 * DATA.deaths["g"], "scale(log(arm))", [10, 20]),
    ],
)
def test_the_levels_follow_the_fit_however_they_are_stored(column, term, levels):
    found = exponential_fit(DATA.deaths.assign(arm=column), f"x + {term}").standardise("arm", times=3)
    assert found["level"].tolist() == levels
    assert_same(found.drop(columns="level"), exponential_fit().standardise("g", times=3).drop(columns="level"), 1e-4)


@pytest.mark.parametrize("dose", [DATA.deaths["g"] * DATA.deaths["x"], DATA.deaths["g"] * (1 + DATA.deaths["id"] % 3)])
def test_a_column_computed_from_the_treatment_is_named(dose):
    fit = exponential_fit(DATA.deaths.assign(dose=dose), "x + g + dose")
    with pytest.warns(jv.DataWarning, match=r"\('dose'\) seem to follow from 'g'"):
        fit.standardise("g", times=3)


def test_a_power_of_a_numeric_covariate_is_named():
    fit = exponential_fit(
        DATA.deaths.assign(square=DATA.deaths["x"] ** 2, cube=DATA.deaths["x"] ** 3), "x + square + cube"
    )
    with pytest.warns(jv.DataWarning, match=r"\('square', 'cube'\) seem to follow from 'x'"):
        fit.standardise("x", times=3, levels=[0, 1])


def test_a_changing_covariate_is_held_at_its_first_value():
    fit = models.fitted(LINE, {"death": SURV + "g + w + t"}, deaths=DATA.split)
    with pytest.warns(jv.DataWarning, match=r"\('w'\) are held at each subject's first value"):
        found = fit.standardise("g", times=3, alpha=None)
    first = DATA.split.drop_duplicates("id")[["x", "g", "w"]]
    assert_same(found, fit.standardise("g", times=3, levels=[0, 1], data=first, alpha=None))


def test_a_saved_fit_needs_its_subjects_or_a_population(tmp_path):
    options = {"times": 3, "levels": [0, 1], "alpha": None}
    trial().save(tmp_path / "with.jva", include_data=True)
    assert_same(jv.load(tmp_path / "with.jva").mediation("g", **options), trial().mediation("g", **options))
    trial().save(tmp_path / "without.jva")
    fit = jv.load(tmp_path / "without.jva")
    with pytest.raises(jv.JointVAError, match="data="):
        fit.mediation("g", **options)
    assert_same(fit.mediation("g", data=DATA.deaths, **options), trial().mediation("g", **options), 1e-6)


def test_extrapolation_is_warned_of():
    with pytest.warns(jv.DataWarning, match="outside the fitted range of 'x'"):
        exponential_fit().standardise("x", times=3, levels=[0, 50])
    late = DATA.deaths.assign(start=40, stop=DATA.deaths["stop"] + 40)
    fit = jv.JointModel(events={"death": SURV + "g + t"}, event_data=late, time="t").fit()
    with pytest.warns(jv.DataWarning, match="[Nn]obody was at risk"):
        fit.standardise("g", times=43)
    assert len(fit.standardise("g", times=43, landmark=40)) == 2


def test_mediation_says_when_the_direct_effect_is_assumed_away():
    fit = models.fitted("a ~ t * g + (1 | id)", {"death": SURV + "t"}, association="mean")
    with pytest.warns(jv.DataWarning, match="acts through the markers alone"):
        total, direct, indirect = fit.mediation("g", times=3)["estimate"]
    assert (direct, indirect) == (0, total)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trial().standardise("gg", times=3), "not a covariate.*Did you mean 'g'"),
        (lambda: trial().standardise("t", times=3), "not a covariate"),
        (lambda: trial().standardise("x", times=3), "Give the values to compare as levels="),
        (lambda: trial().standardise("g", times=3, levels=["yes"]), "holds numbers"),
        (lambda: trial().standardise("g", times=3, levels=[1, 1]), "distinct"),
        (lambda: trial().standardise("g", times=1, landmark=2), "before the start"),
        (lambda: trial().standardise("g", times=1, kind="marker", landmark=0), "no landmark"),
        (lambda: trial().standardise("g", times=1, weights="x"), "weights= is for data="),
        (lambda: trial().mediation("g", times=3, levels=[1]), "two levels"),
        (lambda: trial().mediation("g", times=3, kind="marker"), "kind="),
        (lambda: trial().mediation("x", times=3, through="b"), "through= has 'b'"),
        (lambda: models.competing().mediation("g", times=3), "association='mean'"),
        (lambda: exponential_fit().mediation("g", times=3), "no indirect effect"),
        (lambda: exponential_fit().standardise("g", times=3, kind="marker"), "no marker's formula"),
        (lambda: exponential_fit(terms="factor(g)").standardise("g", times=3, levels=[2]), "not a level"),
        (lambda: exponential_fit(hessian=None).standardise("g", times=3), "alpha=None"),
        (lambda: models.fitted(LINE, {"death": SURV + "t"}).standardise("x", times=3), "association='mean'"),
        (lambda: models.illness_model("g + start").fit().standardise("g", times=3), "not known in the first state"),
    ],
)
def test_what_cannot_be_meant_is_refused(call, message):
    with pytest.raises(jv.JointVAError, match=message):
        call()


def test_subjects_with_the_same_covariates_are_predicted_once(monkeypatch):
    people = pd.DataFrame({"x": np.tile([-1.0, 0.3, 0.3, 1.5], 50), "g": np.repeat([0.0, 1.0], 100)})
    expected = trial().predict_risk(people.assign(g=1.0), landmark=0, times=3, alpha=None)["risk"].mean()
    sizes = []
    predict = means.posterior_expectations
    monkeypatch.setattr(means, "posterior_expectations", lambda *given: sizes.append(len(given[1])) or predict(*given))
    found = trial().standardise("g", times=3, levels=[1], data=people)
    assert sizes == [3]
    assert found["estimate"][0] == pytest.approx(expected, abs=1e-6)


def test_effects_repeat_the_warning_of_a_fit_that_failed():
    rows = DATA.deaths.assign(event=DATA.deaths["event"] * (DATA.deaths["g"] == 0))
    with pytest.warns(jv.ConvergenceWarning):
        fit = exponential_fit(rows)
    with pytest.warns(jv.ConvergenceWarning, match="did not converge"):
        fit.standardise("g", times=3, alpha=None)
    with pytest.warns(jv.ConvergenceWarning, match="did not converge"):
        fit.contrast({"g": 1})
