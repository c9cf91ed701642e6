"""Formulas for the residual standard deviation, and variability as a risk factor."""

import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from extensions.sigma_oracle import OMEGA, Oracle, cohort
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.quadrature.rules import QuadratureSpec

A = "a ~ t + (1 | id)"
RANDOM = jv.Marker(A, sigma="~ x + t + (1 | id)")
BOTH_LINKS = "value(a) + variability(a)"
# The markers, the hazard's terms, whether it has the whole markers, and whether entry is late
CASES = {
    "covariates": ({"a": jv.Marker(A, sigma="~ x + z"), "b": "b ~ 1 + (1 | id)"}, "value(a)", False, False),
    "deviation": ({"a": RANDOM}, f"x + {BOTH_LINKS}", False, False),
    "mean, late entry": ({"a": RANDOM}, f"{BOTH_LINKS} + variability(a):x", True, True),
    "one of two": ({"a": RANDOM, "b": "b ~ 1 + (1 | id)"}, BOTH_LINKS, False, False),
    "two of two": ({"a": RANDOM, "b": jv.Marker("b ~ 1 + (1 | id)", sigma="~ z + (1 | id)")}, BOTH_LINKS, True, False),
    "counts": ({"a": RANDOM, "count": jv.Marker("count ~ 1 + (1 | id)", family="poisson")}, BOTH_LINKS, False, False),
}


def model_of(markers, terms, whole_markers=False, late=False, visits=None, **options):
    own_visits, subjects = cohort(late=late)
    return jv.JointModel(
        markers,
        {"death": f"Surv(start, stop, event) ~ t + {terms}"},
        data=own_visits if visits is None else visits,
        event_data=subjects,
        time="t",
        association="mean" if whole_markers else "deviation",
        **options,
    )


@cache
def fit_of(case, likelihood="exact"):
    return model_of(*CASES[case]).fit(likelihood)


def oracle_of(case):
    return Oracle(fit_of(case), CASES[case][2], 31 if case == "two of two" else 45)


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_that_of_brute_force(case):
    fit = fit_of(case)
    assert fit.converged
    assert fit.llf == pytest.approx(oracle_of(case).log_likelihood(*cohort(late=CASES[case][3])), abs=5e-3)
    assert fit.llf - 0.5 < fit_of(case, "gva").llf < fit.llf


@pytest.mark.parametrize("case", ["covariates", "mean, late entry", "two of two", "counts"])
@pytest.mark.parametrize("variance", [1.0, 1e-3, 0.0])
def test_the_gradient_is_that_of_the_value(case, variance):
    """Also where the last random effect's variance is small, so that the bound blurs it, or has all but gone."""
    model = fitted_model_of(fit_of(case))
    layout, objective = model.layout, model.problem.objective(model.maximum)
    objective.use_time_level(5)  # the gradient is that of the integral, so the rule must be fine
    objective.use_rules(QuadratureSpec(), objective.entry_rule)
    objective.use_tolerance(1e-18)
    rng = np.random.default_rng(0)
    theta = model.maximum.theta * rng.uniform(0.95, 1.05, len(layout))
    psi = layout.psi_entries.matrix(model.maximum.theta[layout.psi])
    scales = np.append(np.ones(len(psi) - 1), np.sqrt(variance))
    theta[layout.psi] = layout.psi_entries.entries(psi * np.outer(scales, scales) + 1e-5 * np.eye(len(psi)))

    gradient = objective.evaluate(theta)[1]
    for direction in rng.normal(size=(3, len(theta))):
        ahead, behind = (objective.evaluate(theta + step * direction)[0] for step in (1e-7, -1e-7))
        assert (ahead - behind) / 2e-7 == pytest.approx(gradient @ direction, abs=1e-3 * np.linalg.norm(gradient))


def test_standard_errors_are_those_of_the_profile():
    fit = fit_of("deviation")
    for key in [("death", "variability(a)"), ("a", "sigma_x")]:
        held = [
            model_of(*CASES["deviation"]).fit("exact", fixed={key: fit.params[key] + step * fit.bse[key]})
            for step in (-0.5, 0.5)
        ]
        assert 2 * fit.llf - held[0].llf - held[1].llf == pytest.approx(0.25, rel=0.03)


def test_a_constant_sigma_is_the_plain_fit():
    plain, constant = (model_of({"a": marker}, "value(a)").fit() for marker in (A, jv.Marker(A, sigma="~ 1")))
    assert constant.summary().as_text() == plain.summary().as_text()
    assert constant.llf == plain.llf

    held = model_of({"a": jv.Marker(A, sigma="~ x")}, "value(a)").fit(fixed={"sigma_x": 0})
    assert held.llf == pytest.approx(plain.llf, abs=1e-5)
    assert held.n_params == plain.n_params
    assert np.exp(2 * held.params["a", OMEGA]) == pytest.approx(plain.cov_resid.iloc[0, 0], rel=1e-3)
    np.testing.assert_allclose(held.bse[plain.bse.index], plain.bse, rtol=1e-3)


@pytest.mark.parametrize("likelihood", ["gva", "exact"])
@pytest.mark.parametrize("seed", range(3))
def test_a_variance_of_zero_is_an_ordinary_estimate(likelihood, seed):
    rng = np.random.default_rng(seed)
    visits = cohort()[0]
    visits = visits.assign(a=visits.groupby("id")["a"].transform("mean") + rng.uniform(-1, 1, len(visits)))
    plain = model_of({"a": A}, "value(a)", visits=visits).fit(likelihood)
    with pytest.warns(jv.SingularFitWarning):
        fit = model_of({"a": jv.Marker(A, sigma="~ (1 | id)")}, "value(a)", visits=visits).fit(likelihood)
    assert fit.converged
    assert -0.05 < fit.llf - plain.llf < 2
    np.testing.assert_allclose(fit.bse["death"], plain.bse["death"], rtol=0.03)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.floats(-6, 6), st.floats(-3000, 3000))
def test_units_and_origins_do_not_matter(log_unit, origin):
    visits = cohort()[0]
    markers = {"a": jv.Marker(A, sigma="~ z + (1 | id)")}
    changed = visits.assign(a=visits["a"] * np.exp(log_unit), z=visits["z"] + origin)
    fit, other = (model_of(markers, BOTH_LINKS, True, visits=table).fit("gva") for table in (visits, changed))
    assert other.llf == pytest.approx(fit.llf - log_unit * visits["a"].count(), abs=1e-4)
    keys = [("a", "sigma_z"), ("death", "variability(a)")]
    np.testing.assert_allclose(other.params[keys], fit.params[keys], atol=1e-3)
    at_zero = fit.params["a", OMEGA] + log_unit - origin * other.params["a", "sigma_z"]
    assert other.params["a", OMEGA] == pytest.approx(at_zero, abs=1e-2)


@pytest.mark.parametrize("case", ["covariates", "mean, late entry", "two of two", "counts"])
def test_predictions_are_those_of_brute_force(case):
    visits, subjects = cohort(late=CASES[case][3])
    subjects = subjects[subjects["stop"] > 1.5].head(6)
    visits = visits[visits["id"].isin(subjects["id"])]
    fit, oracle = fit_of(case), oracle_of(case)
    risks = fit.predict_risk(visits, subjects, landmark=1.5, times=3.0, alpha=None).set_index("id")
    curves = fit.predict_markers(visits, subjects, times=0.0, alpha=None).set_index(["id", "marker"])
    for subject in subjects.itertuples():
        of_subject = visits[visits["id"] == subject.id]
        alive = SimpleNamespace(x=subject.x, stop=1.5, event=0)
        effects, log_weights = oracle.posterior(of_subject[of_subject["t"] <= 1.5], alive)
        hazard = oracle.cumulative_hazard(effects, subject.x, 3.0) - oracle.cumulative_hazard(effects, subject.x, 1.5)
        assert risks.loc[subject.id, "risk"] == pytest.approx(softmax(log_weights) @ -np.expm1(-hazard), abs=3e-4)

        effects, log_weights = oracle.posterior(of_subject, subject)
        means = softmax(log_weights) @ effects
        np.testing.assert_allclose(
            fit.random_effects.loc[subject.id] / np.sqrt(np.diag(oracle.psi)),
            means / np.sqrt(np.diag(oracle.psi)),
            atol=3e-3,
        )
        assert curves.loc[(subject.id, "a"), "mean"] == pytest.approx(fit.params["a", "Intercept"] + means[0], abs=1e-3)


def test_a_subjects_limits_are_those_of_their_posterior():
    """All parameters are held, so the limits carry the random effects' uncertainty alone."""
    estimates = fit_of("deviation")
    held = {**estimates.params, **estimates.variance_components()["estimate"]}
    fit, oracle = model_of(*CASES["deviation"]).fit("exact", fixed=held), oracle_of("deviation")
    oracle.n_omega_nodes = 301
    visits, subjects = cohort()
    subjects = subjects[subjects["stop"] > 1.5].head(4)
    visits = visits[visits["id"].isin(subjects["id"])]
    risks = fit.predict_risk(visits, subjects, landmark=1.5, times=3.0, interval="subject").set_index("id")
    curves = fit.predict_markers(visits, subjects, times=0.0, landmark=1.5).set_index("id")
    for subject in subjects.itertuples():
        past = visits[(visits["id"] == subject.id) & (visits["t"] <= 1.5)]
        effects, log_weights = oracle.posterior(past, SimpleNamespace(x=subject.x, stop=1.5, event=0))
        weights = softmax(log_weights)
        hazard = oracle.cumulative_hazard(effects, subject.x, 3.0) - oracle.cumulative_hazard(effects, subject.x, 1.5)
        below = [weights @ (-np.expm1(-hazard) < risks.loc[subject.id, limit]) for limit in ("lower", "upper")]
        np.testing.assert_allclose(below, [0.025, 0.975], atol=4e-3)
        sd = np.sqrt(np.cov(effects[:, 0], aweights=weights, ddof=0))
        assert curves.loc[subject.id, "upper"] - curves.loc[subject.id, "mean"] == pytest.approx(1.96 * sd, rel=5e-3)


def test_standardised_residuals_use_each_measurements_sd():
    fit, visits = fit_of("deviation"), cohort()[0]
    own = fit.params["a"]
    omega = fit.random_effects["a", OMEGA].loc[visits["id"]].to_numpy()
    sd = np.exp(own[OMEGA] + own["sigma_x"] * visits["x"] + own["sigma_t"] * visits["t"] + omega)
    np.testing.assert_allclose(fit.residuals("standardised")["a"], fit.residuals()["a"] / sd)


def test_a_covariate_acts_through_the_variability():
    fit = model_of({"a": RANDOM}, f"x + {BOTH_LINKS}", True).fit("exact")
    total = fit.contrast("death", changes={"x": 1}, holding="random effects")["estimate"].iloc[0]
    assert total == pytest.approx(fit_of("deviation").params["death", "x"], abs=2e-3)
    with pytest.raises(jv.FormulaError, match="in no event's formula"):
        model_of({"a": RANDOM}, "value(a)", True).fit().standardise("x", times=2.0)


def test_a_covariate_of_sigma_is_only_needed_at_the_measurements():
    """The rows without a measurement still say when a covariate of the marker's mean changes."""
    visits = cohort()[0]
    visits = visits.assign(dose=np.arange(len(visits)) % 3)
    markers = {"a": jv.Marker("a ~ t + dose + (1 | id)", sigma="~ z")}
    sparse = visits.assign(z=visits["z"].where(visits["a"].notna()))
    whole, other = (model_of(markers, "value(a)", True, visits=table).fit() for table in (visits, sparse))
    assert other.llf == pytest.approx(whole.llf, abs=1e-8)


def test_a_simulated_study_gives_back_its_parameters():
    truth = fit_of("mean, late entry")
    study = jv.simulate(
        {"a": RANDOM},
        {"death": f"Surv(stop, event) ~ t + {CASES['mean, late entry'][1]}"},
        time="t",
        params=truth.params,
        cov_re=truth.cov_re,
        covariates={"x": [0, 1] * 1500},
        visits=np.arange(0, 4, 0.5),
        censoring=4.0,
        association="mean",
        seed=1,
    )
    fit = study.model().fit()
    assert (abs(fit.params - truth.params) < 3 * fit.bse).all()
    components = fit.variance_components()
    assert (abs(components["estimate"] - truth.variance_components()["estimate"]) < 3 * components["se"]).all()


def test_a_saved_fit_predicts_the_same(tmp_path):
    fit = fit_of("mean, late entry")
    fit.save(tmp_path / "fit.jva", include_data=True)
    loaded = jv.load(tmp_path / "fit.jva")
    assert loaded.summary().as_text() == fit.summary().as_text()
    risks = (each.predict_risk(landmark=1.5, times=3.0, alpha=None) for each in (loaded, fit))
    pd.testing.assert_frame_equal(*risks)


def test_blocks_keep_a_markers_variability_with_its_own_effects():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.SingularFitWarning)
        psi = model_of(*CASES["one of two"], cov_re="blocks").fit().cov_re
    assert psi.loc[("a", OMEGA), ("a", "Intercept")] != 0
    assert psi.loc[("a", OMEGA), ("b", "Intercept")] == 0


@pytest.mark.parametrize(
    ("options", "terms", "message"),
    [
        ({"sigma": "x"}, "value(a)", "without a left side"),
        ({"sigma": 0.5}, "value(a)", "takes a formula"),
        ({"sigma": "~ (t | id)"}, "value(a)", "one intercept for each subject"),
        ({"sigma": "~ (1 | x)"}, "value(a)", "only one grouping factor"),
        ({"sigma": "~ offset(z)"}, "value(a)", "offset"),
        ({"sigma": "~ 0 + z"}, "value(a)", "needs an intercept"),
        ({"sigma": "~ z + I(2 * z)"}, "value(a)", "terms of sigma="),
        ({"sigma": "~ absent"}, "value(a)", "absent"),
        ({"sigma": "~ x", "family": "poisson"}, "value(a)", "for Gaussian markers"),
        ({"sigma": "~ x", "detection_limit": 0}, "value(a)", "detection limit"),
        ({"sigma": "~ x"}, "variability(a)", "differs between subjects"),
        ({}, "variability(a)", "differs between subjects"),
    ],
)
def test_refusals(options, terms, message):
    with pytest.raises(jv.JointVAError, match=message):
        model_of({"a": jv.Marker(A, **options)}, terms)


def test_a_square_that_is_none_gives_a_warning():
    with pytest.warns(jv.DataWarning, match="For a square"):
        model_of({"a": jv.Marker(A, sigma="~ z * z")}, "value(a)")


def test_refusals_of_a_solver_and_of_simulated_errors():
    with pytest.raises(jv.FormulaError, match="psqn"):
        model_of({"a": RANDOM}, "value(a)").fit(solver="psqn")
    fit = fit_of("deviation")
    with pytest.raises(jv.FormulaError, match="a variance of 1"):
        jv.simulate(
            {"a": RANDOM},
            time="t",
            params=fit.params[["a"]],
            cov_re=fit.cov_re,
            cov_resid=0.2,
            covariates={"x": [0, 1]},
            visits=[0, 1],
        )
