"""What a fit reports is the paper's bound or likelihood, evaluated directly at the fit's own estimates."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle_shapes import ONE, SHAPES, both, event, fitted, level
from scipy import stats
from small_cohort import cohort

import jointva as jv

# Some shapes are too rich for 60 subjects, and a singular fit must be right too.
pytestmark = pytest.mark.filterwarnings("ignore::jointva.SingularFitWarning")
every_shape = pytest.mark.parametrize("name", SHAPES)


def evaluate(fit, plain, exact=False, values=None):
    values = values or oracle.Values.of(fit)
    return plain.evaluate(values, {1: 31, 2: 21, 3: 13, 4: 7}[len(values.psi)], exact)


@cache
def at_gva_fit(name, exact):
    return evaluate(*fitted(name), exact)


def assert_same_random_effects(fit, plain, means, covariances, tolerance):
    """On the scale of the conditional standard deviations."""
    sd = np.sqrt(np.einsum("ijj->ij", covariances)) + 1e-6
    np.testing.assert_allclose(fit.random_effects.loc[plain.ids] / sd, means / sd, rtol=0, atol=tolerance)
    found, unit = np.array([fit.random_effects_cov[subject] for subject in plain.ids]), sd[:, :, None] * sd[:, None]
    np.testing.assert_allclose(found / unit, covariances / unit, rtol=0, atol=tolerance)


@every_shape
def test_bound_and_random_effects(name):
    fit, plain = fitted(name)
    terms, means, covariances = at_gva_fit(name, exact=False)
    assert fit.converged
    assert set(fit.params.index) == {
        (part.name, term)
        for part in (*plain.markers, *plain.events)
        for term in part.fixed + getattr(part, "links", [])
    }
    assert fit.llf == pytest.approx(terms.sum(), abs=2e-3)
    assert_same_random_effects(fit, plain, means, covariances, 1e-3)


@every_shape
def test_bound_gap(name):
    gaps = at_gva_fit(name, exact=True)[0] - at_gva_fit(name, exact=False)[0]
    assert gaps.min() > -1e-8
    assert fitted(name)[0].bound_gap() == pytest.approx(gaps.sum(), abs=2e-3)


@every_shape
def test_exact_likelihood_and_random_effects(name):
    fit, plain = fitted(name, "exact")
    terms, means, covariances = evaluate(fit, plain, exact=True)
    assert fit.converged
    assert fit.llf == pytest.approx(terms.sum(), abs=5e-3)
    assert fit.llf >= fitted(name)[0].llf
    assert fit.bound_gap() == 0
    assert_same_random_effects(fit, plain, means, covariances, 1e-2)


@every_shape
def test_coefficients_maximise_the_bound(name):
    fit, plain = fitted(name)
    # At most 0.05 standard errors in any direction, so a slope of 0.01 is a hundredth of a standard error off.
    z = np.random.default_rng(0).normal(size=len(fit.params))
    step = 0.05 * np.linalg.cholesky(fit.cov_params()) @ z / np.linalg.norm(z)
    up, down = (
        evaluate(fit, plain, values=replace(oracle.Values.of(fit), params=(fit.params + move).to_dict()))[0].sum()
        for move in (step, -step)
    )
    assert abs(up - down) / 0.1 < 0.01


@every_shape
def test_analytic_hessian_agrees_with_richardson(name):
    analytic = SHAPES[name]()[0].fit(hessian="analytic")
    differenced = SHAPES[name]()[0].fit(hessian="richardson")
    unit = np.outer(differenced.bse, differenced.bse)
    np.testing.assert_allclose(analytic.cov_params() / unit, differenced.cov_params() / unit, rtol=0, atol=2e-3)
    np.testing.assert_allclose(analytic.variance_components()["se"], differenced.variance_components()["se"], 2e-3)


def test_structural_zeros():
    fit = fitted("diagonal_errors_and_blocks")[0]
    np.testing.assert_array_equal(fit.cov_resid != 0, np.eye(2))
    np.testing.assert_array_equal(fit.cov_re != 0, [[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    np.testing.assert_array_equal(fitted("double_bar")[0].cov_re != 0, [[1, 0, 1], [0, 1, 1], [1, 1, 1]])


@pytest.mark.parametrize("likelihood", ["gva", "exact"])
def test_standard_errors_are_those_of_the_oracles_scores_and_hessian(likelihood):
    data = cohort(30, late=True)
    death = event("death", data.deaths, "1", ONE, ["value(a)"], baseline="constant")
    model, plain = both([level("a", data.visits)], [death])
    fit, robust = model.fit(likelihood), model.fit(likelihood, cov_type="robust")

    def errors(own):
        return np.append(own.bse, own.variance_components()["se"])

    centre, steps = np.append(fit.params, fit.variance_components()["estimate"]), np.diag(0.02 * errors(fit))

    def terms(move):
        *params, between, within = centre + move
        sigma = pd.DataFrame(within**2, ["a"], ["a"])
        values = oracle.Values(dict(zip(fit.params.index, params, strict=True)), np.array([[between**2]]), sigma)
        return evaluate(fit, plain, likelihood == "exact", values)[0]

    middle, up, down = terms(0).sum(), np.array([*map(terms, steps)]), np.array([*map(terms, -steps)])
    bends = (up + down).sum(axis=1) - 2 * middle
    hessian = np.diag(bends)
    for i, j in itertools.combinations(range(len(centre)), 2):
        bend = terms(steps[i] + steps[j]).sum() + terms(-steps[i] - steps[j]).sum() - 2 * middle
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    influence = steps @ np.linalg.solve(-hessian, (up - down) / 2)
    np.testing.assert_array_less(np.abs(influence.sum(axis=1)), 0.01 * errors(fit))
    np.testing.assert_allclose(errors(fit), np.sqrt(np.diag(steps @ np.linalg.inv(-hessian) @ steps)), rtol=3e-3)
    np.testing.assert_allclose(errors(robust), np.linalg.norm(influence, axis=1), rtol=3e-3)


def test_markers_alone_have_the_multivariate_normal_likelihood():
    visits = cohort().visits.dropna(subset="a")
    fit = jv.JointModel("a ~ t + (t | id)", data=visits, time="t").fit()
    expected = 0.0
    for _, rows in visits.groupby("id"):
        x = np.column_stack([np.ones(len(rows)), rows["t"]])
        covariance = x @ fit.cov_re.to_numpy() @ x.T + fit.cov_resid.iloc[0, 0] * np.eye(len(x))
        expected += stats.multivariate_normal(x @ fit.params.to_numpy(), covariance).logpdf(rows["a"])
    assert fit.llf == pytest.approx(expected, abs=1e-8)
    assert fit.bound_gap() == 0


@pytest.mark.parametrize("exact", [False, True])
def test_oracle_treats_a_gaussian_density_as_a_gaussian_marker(exact):
    fit, plain = fitted("one_marker")
    variance = fit.cov_resid.iloc[0, 0]

    def log_density(y, mean):
        return -0.5 * (np.log(2 * np.pi * variance) + (y - mean) ** 2 / variance)

    general = replace(plain, markers=[replace(plain.markers[0], log_density=log_density)])
    for found, expected in zip(evaluate(fit, general, exact), at_gva_fit("one_marker", exact), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)
