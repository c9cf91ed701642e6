"""Wald intervals and tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_models import DATA, joint, joint_fit

import jointva as jv


def assert_tests_rows(test, fit, keys, value=0.0):
    gap = fit.params[keys].to_numpy() - value
    statistic = gap @ np.linalg.solve(fit.cov_params().loc[keys, keys], gap)
    assert (test.statistic, test.df, test.pvalue) == pytest.approx(
        (statistic, len(keys), stats.chi2.sf(statistic, len(keys)))
    )


def test_intervals_and_p_values_are_normal():
    fit = joint_fit()
    np.testing.assert_allclose(fit.conf_int(0.1).T, stats.norm.interval(0.9, fit.params, fit.bse))
    np.testing.assert_allclose(fit.pvalues, stats.chi2.sf((fit.params / fit.bse) ** 2, 1))
    np.testing.assert_allclose(np.diag(fit.cov_params()), fit.bse**2)


def test_intervals_of_components_are_symmetric_in_log_and_in_fishers_z():
    fit, margin = joint_fit(), stats.norm.ppf([0.025, 0.975])
    table = fit.variance_components()
    sd, se, *limits = table.loc["a", "sd(t)"]
    assert sd**2 == pytest.approx(fit.cov_re.iloc[1, 1])
    np.testing.assert_allclose(np.log(limits), np.log(sd) + margin * se / sd)
    np.testing.assert_allclose(fit.conf_int(params="sd(t)"), [limits])
    r, se, *limits = table.loc["a", "cor(Intercept, t)"]
    assert r == pytest.approx(fit.cov_re.iloc[0, 1] / np.sqrt(np.diag(fit.cov_re).prod()))
    np.testing.assert_allclose(np.arctanh(limits), np.arctanh(r) + margin * se / (1 - r**2))


def test_keys_and_values():
    fit, keys = joint_fit(), [("a", "x"), ("death", "value(a)")]
    assert fit.wald_test("value(a)").pvalue == pytest.approx(fit.pvalues[keys[1]])
    assert_tests_rows(fit.wald_test(keys, [0.5, 0.2]), fit, keys, [0.5, 0.2])
    assert_tests_rows(fit.wald_test(np.eye(len(fit.params))[[2, 6]], 0.3), fit, keys, 0.3)


def test_contrast_equals_a_coefficient_of_the_rewritten_model():
    fit = joint(event="x + g + t").fit()
    expected = joint(event="x + I(x + g) + t").fit().pvalues["death", "x"]
    weights = {("death", "x"): 1, ("death", "g"): -1}
    for hypothesis in (weights, pd.Series(weights), pd.DataFrame([weights])):
        assert fit.wald_test(hypothesis).pvalue == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("term", "suffixes"),
    [
        ("ns(t, knots=[1, 2])", ["[1]", "[2]", "[3]"]),
        ("arm", ["[T.b [old]]", "[T.c: new]"]),
        ("cut(dose, c(0, 1, 2, 3), right=FALSE)", ["[T.[1,2)]", "[T.[2,3)]"]),
    ],
)
def test_term_stands_for_all_its_columns_and_no_others(term, suffixes):
    visits = DATA.visits.assign(arm=np.array(["a", "b [old]", "c: new"])[DATA.visits["id"] % 3])
    fit = joint(f"{term} * factor(g) + (1 | id)", visits=visits).fit()
    assert_tests_rows(fit.wald_test(("a", term)), fit, [("a", term + suffix) for suffix in suffixes])
    products = [("a", f"{term}{suffix}:factor(g)[T.1]") for suffix in suffixes]
    assert_tests_rows(fit.wald_test(f"{term}:factor(g)"), fit, products)
    assert_tests_rows(fit.wald_test(term + suffixes[0]), fit, [("a", term + suffixes[0])])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["x"], "several submodels"),
        (["value(b)"], "Did you mean"),
        (["sd(t)"], "variance component"),
        ([["value(a)", "value(a)"]], "repeat each other"),
        ([[1, 0]], "7 columns"),
        ([[]], "7 columns"),
        ([{"value(a)": np.nan}], "finite numbers"),
        ([{"value(a)": "1"}], "finite numbers"),
        (["value(a)", [0, 0]], "one number"),
        (["value(a)", "0"], "one number"),
        (["value(a)", np.nan], "one number"),
    ],
)
def test_wrong_hypotheses_are_refused(arguments, message):
    with pytest.raises(jv.FormulaError, match=message):
        joint_fit().wald_test(*arguments)


@pytest.mark.parametrize("alpha", [0, 1.0, 95, "0.05"])
def test_alpha_must_be_a_probability(alpha):
    with pytest.raises(jv.FormulaError, match="alpha="):
        joint_fit().conf_int(alpha)


def test_fit_without_a_hessian_says_why_it_has_no_errors():
    with pytest.raises(jv.JointVAError, match="hessian=None"):
        joint().fit(hessian=None).wald_test("value(a)")


@pytest.mark.parametrize("likelihood", ["gva", "exact"])
def test_restrictions_need_more_clusters_than_their_number(likelihood):
    fit = joint().fit(likelihood, cov_type="cluster", groups={subject: subject % 3 for subject in DATA.deaths["id"]})
    keys = [("a", "t"), ("a", "x"), ("death", "x")]
    assert fit.wald_test(keys[:2]).df == 2
    with pytest.raises(jv.FormulaError, match="clusters"):
        fit.wald_test(keys)
