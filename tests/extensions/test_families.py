"""Markers of other families and with detection limits, against scipy's densities."""

from functools import partial

import numpy as np
import oracle
import pandas as pd
import pytest
from extensions.support import (
    FAMILIES,
    LIMIT,
    LINE,
    ONE,
    THRESHOLDS,
    assert_errors,
    assert_stationary,
    assert_value,
    cohort,
    family_marker,
    on_a_grid,
)
from oracle_shapes import both, event, level
from scipy import stats

import jointva as jv
from jointva import families

VISITS, DEATHS = cohort()
every_family = pytest.mark.parametrize("name", FAMILIES)
both_likelihoods = pytest.mark.parametrize("likelihood", ["gva", "exact"])


def fit_alone(formula, visits=VISITS, likelihood="gva", **options):
    return jv.JointModel({"y": jv.Marker(formula, **options)}, data=visits, time="t", id="id").fit(likelihood)


def assert_same(found, expected, signs=1):
    assert found.llf == pytest.approx(expected.llf, abs=1e-5)
    np.testing.assert_allclose(found.params * signs, expected.params, rtol=0, atol=1e-4)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-3)


@every_family
@both_likelihoods
def test_alone(name, likelihood):
    marker, plain = family_marker(name, VISITS)
    fit = jv.JointModel({name: marker}, time="t").fit(likelihood)
    terms, values = partial(on_a_grid, plain, exact=likelihood == "exact"), oracle.Values.of(fit)
    gaps = on_a_grid(plain, values, exact=True) - terms(values)
    assert fit.converged
    assert fit.llf == pytest.approx(terms(values).sum(), abs=2e-3)
    assert gaps.min() > -1e-8
    assert fit.bound_gap() == pytest.approx(gaps.sum(), abs=2e-3)
    assert_errors(fit, terms)


@every_family
def test_truth_is_recovered(name):
    visits, deaths = cohort(1000)
    death = jv.Event("Surv(stop, event) ~ x", deaths, baseline="constant")
    fit = jv.JointModel({name: family_marker(name, visits)[0]}, death, time="t").fit()
    truth = {"Intercept": 0.3, "t": 0.2, "x": 0.5, "log(theta)": np.log(2), "log(shape)": np.log(3)}
    truth |= {"log(precision)": np.log(12)} | THRESHOLDS
    params = fit.params[name]
    np.testing.assert_array_less(np.abs(params - pd.Series(truth)[params.index]), 4 * fit.bse[name])
    assert fit.cov_re.iloc[0, 0] ** 0.5 == pytest.approx(0.8, abs=0.08)


@every_family
@both_likelihoods
@pytest.mark.filterwarnings("ignore::jointva.SingularFitWarning")
def test_beside_a_gaussian_marker_and_an_event(name, likelihood):
    visits, deaths = cohort(24)
    death = event("death", deaths, f"value({name})", ONE, [f"value({name})"], baseline="constant")
    model, plain = both([level("a", visits), family_marker(name, visits)], [death])
    assert_value(model.fit(likelihood), plain, likelihood == "exact")


@both_likelihoods
def test_two_families_with_delayed_entry_and_the_whole_mean(likelihood):
    visits, deaths = cohort(30, late=True)
    links = ["value(ordinal)", "value(poisson)"]
    markers = [family_marker("ordinal", visits), family_marker("poisson", visits)]
    model, plain = both(markers, [event("death", deaths, "t", LINE, links)], association="mean", cov_re="blocks")
    fit = model.fit(likelihood)
    assert_value(fit, plain, likelihood == "exact")
    assert_stationary(fit, plain, likelihood == "exact")


@both_likelihoods
def test_random_slope_and_delayed_entry(likelihood):
    visits, deaths = cohort(30, late=True)
    visits = visits.assign(gamma=visits["gamma"] * np.exp(np.cos(visits["id"]) * (visits["t"] - 1)))
    death = event("death", deaths, "x + t", [*LINE, "x"], ["value(gamma)"])
    model, plain = both([family_marker("gamma", visits, random=LINE)], [death], association="mean")
    fit = model.fit(likelihood)
    assert_value(fit, plain, likelihood == "exact")
    assert_stationary(fit, plain, likelihood == "exact")


@every_family
def test_without_random_effects_it_is_a_glm(name):
    marker, plain = family_marker(name, VISITS, random=[])
    frame = {label: column.to_numpy() for label, column in VISITS.items()} | {"Intercept": 1.0}

    def terms(values):
        own = values.of_part(name)
        eta = frame.get(plain.offset, 0) + sum(own[term] * frame[term] for term in plain.fixed)
        return plain.family(frame, own)(frame[name][:, None], eta[:, None])

    fit = jv.JointModel({name: marker}, time="t", id="id").fit()
    assert fit.llf == pytest.approx(terms(oracle.Values.of(fit)).sum(), abs=1e-6)
    assert_errors(fit, terms)


def test_counts_of_successes_equal_their_trials_one_by_one():
    counts = VISITS[["successes", "failures"]].to_numpy()
    single = VISITS.loc[VISITS.index.repeat(counts.sum(axis=1))]
    single = single.assign(y=np.repeat(np.tile([True, False], len(counts)), counts.ravel()))
    found = fit_alone("cbind(successes, failures) ~ t + (1 | id)", family="binomial")
    expected = fit_alone("y ~ t + (1 | id)", single, family="binomial")
    np.testing.assert_allclose(found.params, expected.params, atol=1e-4)
    orders = stats.binom.logpmf(counts[:, 0], counts.sum(axis=1), 0.5).sum() + counts.sum() * np.log(2)
    assert found.llf == pytest.approx(expected.llf + orders, abs=1e-5)


def test_a_row_without_trials_adds_nothing():
    empty = pd.concat([VISITS.head(5).assign(successes=0, failures=0), VISITS], ignore_index=True)
    formula = "cbind(successes, failures) ~ t + (1 | id)"
    assert_same(fit_alone(formula, empty, family="binomial"), fit_alone(formula, family="binomial"))


def test_two_categories_are_a_binary_marker():
    found = fit_alone("binary ~ t + (1 | id)", family="ordinal")
    expected = fit_alone("binary ~ t + (1 | id)", family="binomial")
    assert found.llf == pytest.approx(expected.llf, abs=1e-6)
    np.testing.assert_allclose(found.params["y"][["0|1", "t"]] * [-1, 1], expected.params, atol=1e-4)


def test_categories_keep_their_declared_order():
    names = ["none", "mild", "unused", "moderate", "bad"]
    visits = VISITS.assign(grade=pd.Categorical.from_codes(np.array([0, 1, 3, 4])[VISITS["ordinal"]], names))
    found = fit_alone("grade ~ t + (1 | id)", visits, family="ordinal")
    assert list(found.params["y"].index) == ["t", "none|mild", "mild|moderate", "moderate|bad"]
    assert_same(found, fit_alone("ordinal ~ t + (1 | id)", family="ordinal"))


def test_an_ordinal_offset_shifts_its_coefficient():
    found = fit_alone("ordinal ~ t + offset(2 * t) + (1 | id)", family="ordinal")
    expected = fit_alone("ordinal ~ t + (1 | id)", family="ordinal")
    np.testing.assert_allclose(found.params + np.array([2, 0, 0, 0]), expected.params, atol=1e-4)


def test_detection_limit_is_in_the_columns_units():
    expected = fit_alone("log_assay ~ t + (1 | id)", detection_limit=np.log(LIMIT))
    zeros = VISITS.assign(assay=VISITS["assay"].where(VISITS["assay"] > LIMIT, 0.0), floor=LIMIT)
    assert_same(fit_alone("log(assay) ~ t + (1 | id)", zeros, detection_limit=LIMIT), expected)
    assert_same(fit_alone("log(assay) ~ t + (1 | id)", zeros, detection_limit="floor"), expected)
    assert_same(fit_alone("log(1 / assay) ~ t + (1 | id)", zeros, detection_limit=LIMIT), expected, signs=-1)


def test_a_row_without_a_limit_is_not_censored():
    expected = fit_alone("log(assay) ~ t + (1 | id)", detection_limit=LIMIT)
    visits = VISITS.assign(floor=np.where(VISITS["assay"] > LIMIT, np.nan, LIMIT))
    assert_same(fit_alone("log(assay) ~ t + (1 | id)", visits, detection_limit="floor"), expected)


def test_a_limit_that_is_never_reached_changes_nothing():
    with pytest.warns(jv.DataWarning, match="no value is at or below"):
        found = fit_alone("a ~ t + (t | id)", detection_limit=-100)
    assert_same(found, fit_alone("a ~ t + (t | id)"))


@both_likelihoods
def test_large_counts(likelihood):
    rng = np.random.default_rng(0)
    mean = 1000 * np.exp(0.2 * VISITS["t"] + np.cos(VISITS["id"]))
    visits = VISITS.assign(poisson=rng.poisson(mean * VISITS["exposure"]))
    fit = fit_alone("poisson ~ t + offset(log(exposure)) + (1 | id)", visits, likelihood, family="poisson")
    # The counts all but fix each subject's level, so Laplace's method is exact.
    rate = visits["exposure"] * np.exp(fit.params["y", "Intercept"] + fit.params["y", "t"] * visits["t"])
    totals, variance = visits["poisson"].groupby(visits["id"]).sum(), fit.cov_re.iloc[0, 0]
    b = fit.random_effects.iloc[:, 0]
    expected = stats.poisson.logpmf(visits["poisson"], rate * np.exp(b[visits["id"]].to_numpy())).sum()
    expected += (stats.norm.logpdf(b, 0, variance**0.5) + 0.5 * np.log(2 * np.pi / (totals + 1 / variance))).sum()
    assert fit.converged
    assert fit.llf == pytest.approx(expected, abs=5e-3)
    assert fit.params["y", "t"] == pytest.approx(0.2, abs=4 * fit.bse["y", "t"])


def test_very_large_overdispersed_counts_are_a_gamma_marker():
    visits = VISITS.assign(y=np.round(1e6 * VISITS["gamma"]))
    found, expected = (fit_alone("y ~ t + (1 | id)", visits, family=family) for family in ("negbinomial", "gamma"))
    assert found.llf == pytest.approx(expected.llf, abs=1e-3)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-3)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-3)


def test_counts_without_overdispersion_reach_the_poisson_fit_and_say_so():
    visits = VISITS.assign(y=np.random.default_rng(0).binomial(8, 0.5 + 0.3 * np.cos(VISITS["id"])))
    with pytest.warns(jv.ConvergenceWarning, match=r"log\(theta\) of 'y'"):
        found = fit_alone("y ~ t + (1 | id)", visits, family="negbinomial")
    expected = fit_alone("y ~ t + (1 | id)", visits, family="poisson")
    assert found.llf == pytest.approx(expected.llf, abs=1e-4)
    np.testing.assert_allclose(found.params["y"][["Intercept", "t"]], expected.params, atol=1e-4)
    np.testing.assert_allclose(found.bse["y"][["Intercept", "t"]], expected.bse, rtol=1e-3)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name not in ("binary", "log_assay")])
def test_means_variances_and_draws_are_those_of_the_density(name):
    family, eta = families.FAMILIES[FAMILIES[name][1]["family"]], 0.4
    own = THRESHOLDS if name == "ordinal" else {family.dispersion: 1.7} if family.dispersion else {}
    top, kappa = {"successes": 7, "ordinal": 3, "beta": 1}.get(name, 60), np.array([*own.values()])
    step = top / 20_000 if name in ("gamma", "beta") else 1
    y = np.arange(step / 2, top, step) if step < 1 else np.arange(top + 1.0)
    mass = step * np.exp(FAMILIES[name][2]({"successes": np.array([7]), "failures": 0}, own)(y, eta)).ravel()
    mean, variance = mass @ y, mass @ y**2 - (mass @ y) ** 2
    assert family.mean(eta, 7, kappa) == pytest.approx(mean, rel=1e-5)
    assert family.variance(eta, 7, kappa) == pytest.approx(variance, rel=1e-5)
    draws = family.draw(np.random.default_rng(0), np.full(100_000, eta), 7, kappa)
    assert draws.mean() == pytest.approx(mean, rel=0.01)
    assert draws.var() == pytest.approx(variance, rel=0.03)


@pytest.mark.parametrize(
    ("marker", "llf", "params", "bse"),
    [
        (  # lme4 1.1-31: glmer(nAGQ = 25)
            jv.Marker("I(hepatomegaly == 'Yes') ~ year + (1 | id)", family="binomial"),
            -424.83074,
            [0.307729, 0.127433],
            [0.289722, 0.030222],
        ),
        (  # MASS 7.3-58: polr
            jv.Marker("histologic ~ year + albumin", family="ordinal"),
            -767.50166,
            [0.094571, -1.739556, -8.838924, -7.403218, -5.780892],
            [0.022222, 0.171743, 0.671263, 0.650207, 0.627194],
        ),
        (  # MASS 7.3-58: glm.nb, whose errors use the expected information
            jv.Marker("platelets ~ year + albumin", family="negbinomial"),
            -4406.1646,
            [4.959655, -0.030900, 0.161876, 1.705734],
            None,
        ),
    ],
)
def test_against_r(marker, llf, params, bse):
    fit = jv.JointModel(marker, data=jv.datasets.load_pbc2().query("id <= 100"), time="year", id="id").fit("exact")
    assert fit.llf == pytest.approx(llf, abs=2e-3)
    np.testing.assert_array_less(np.abs(fit.params - params), 0.005 * fit.bse)
    if bse is not None:
        np.testing.assert_allclose(fit.bse, bse, rtol=3e-3)


def test_pbc2_from_default_starts():
    fit = jv.JointModel(
        {
            "bili": "log(serBilir) ~ year + (year | id)",
            "liver": jv.Marker("I(hepatomegaly == 'Yes') ~ year + (1 | id)", family="binomial"),
            "platelets": jv.Marker("platelets ~ year + (year | id)", family="poisson"),
        },
        {"death": "Surv(years, status == 'dead') ~ age", "transplant": "Surv(years, status == 'transplanted') ~ age"},
        jv.datasets.load_pbc2(),
        time="year",
    ).fit()
    text = fit.summary().as_text()
    assert fit.converged
    assert fit.zvalues["death", "value(bili)"] > 5
    assert fit.zvalues["transplant", "age"] < -2
    assert "Family: binomial, logit link" in text
    assert "Family: poisson, log link" in text


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("negbinomial", ["Family: negbinomial, log link", "log(theta)"]),
        ("gamma", ["Family: gamma, log link", "log(shape)"]),
        ("beta", ["Family: beta, logit link", "log(precision)"]),
        ("ordinal", ["Family: ordinal, cumulative logit link", "2|3"]),
        ("log_assay", [f"Detection limit: 0.8; {(VISITS['assay'] <= LIMIT).sum()} censored", "sd(residual)"]),
    ],
)
def test_summary(name, phrases):
    text = jv.JointModel({name: family_marker(name, VISITS)[0]}, time="t").fit().summary().as_text()
    assert [phrase for phrase in [*phrases, "Lower Bound"] if phrase not in text] == []
    assert ("residual" in text) == (name == "log_assay")


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_completely_separated_ordinal_marker_has_no_maximum(link):
    """Its linear predictor passes 10,000 before the gain is small enough to stop."""
    x = np.random.default_rng(2).normal(size=800)
    table = {"id": np.arange(800), "t": np.zeros(800), "x": x, "y": np.digitize(x, [-0.5, 0.5])}
    model = jv.JointModel(jv.Marker("y ~ x", family="ordinal", link=link), data=table, time="t", id="id")
    with pytest.warns(jv.ConvergenceWarning, match="did not converge"):
        assert not model.fit().converged
