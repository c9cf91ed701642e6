"""Holding parameters at given values, and starting from them."""

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle_shapes import SHAPES
from small_models import assert_same_fit, joint, joint_fit

import jointva as jv


@pytest.mark.parametrize(
    ("held", "formulas"),
    [
        ({("a", "x"): 0.3}, {"marker": "t + offset(0.3 * x) + (t | id)"}),
        ({("death", "x"): -0.5}, {"event": "offset(-0.5 * x) + t"}),
        ({"cor(Intercept, t)": 0}, {"marker": "t + x + (t || id)"}),
    ],
)
@pytest.mark.parametrize("association", ["deviation", "mean"])
def test_holding_equals_writing_the_value_into_the_formula(held, formulas, association):
    fit, smaller = joint(association=association).fit(fixed=held), joint(**formulas, association=association).fit()
    free = list(smaller.params.index)
    assert fit.llf == pytest.approx(smaller.llf, abs=1e-4)
    assert (fit.aic, fit.bic) == pytest.approx((smaller.aic, smaller.bic), abs=1e-3)
    np.testing.assert_array_less(np.abs(fit.params[free] - smaller.params), 2e-3 * smaller.bse)
    np.testing.assert_allclose(fit.bse[free], smaller.bse, rtol=2e-3)


def test_fixed_coefficient_has_no_error_or_test():
    fit = joint().fit(fixed={"value(a)": 0.25})
    key = "death", "value(a)"
    assert (fit.params[key], fit.bse[key]) == (0.25, 0)
    assert np.isnan(fit.pvalues[key])
    assert (fit.cov_params()[key] == 0).all()


def test_everything_held_gives_the_bound_at_those_values():
    model, plain = SHAPES["one_marker"]()
    params = dict(zip(model.fit().params.index, [1, 0.2, 0.4, -1.5, 0.3, 0.1, 0.7], strict=True))
    spreads = {"sd(Intercept)": 0.9, "sd(t)": 0.3, "cor(Intercept, t)": -0.4, "sd(residual)": 0.6}
    fit = model.fit("gva", fixed=params | spreads)
    values = oracle.Values(params, np.array([[0.81, -0.108], [-0.108, 0.09]]), pd.DataFrame(0.36, ["a"], ["a"]))
    np.testing.assert_allclose(fit.cov_re, values.psi)
    assert fit.llf == pytest.approx(plain.evaluate(values, 1)[0].sum(), abs=1e-3)
    assert fit.aic == -2 * fit.llf


@pytest.mark.parametrize(
    "start", [{"value(a)": -2.0}, {("a", "x"): 30, "sd(t)": 5, "cor(Intercept, t)": -0.95}, {"sd(Intercept)": 1e-6}]
)
def test_poor_start_reaches_the_same_maximum(start):
    assert_same_fit(joint().fit(start=start), joint_fit())


def test_start_from_a_smaller_or_larger_fit():
    smaller = joint("t + (1 | id)", "t")
    assert_same_fit(joint().fit(start=smaller.fit()), joint_fit())
    assert_same_fit(smaller.fit(start=joint_fit()), smaller.fit())


def test_start_is_where_the_search_begins():
    with pytest.warns(jv.ConvergenceWarning):
        fit = joint().fit(start={"value(a)": 0.123, "sd(t)": 0.77}, max_iter=0)
    assert fit.params["death", "value(a)"] == pytest.approx(0.123)
    assert fit.cov_re.iloc[1, 1] == pytest.approx(0.77**2)


@pytest.mark.parametrize("option", ["fixed", "start"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"x": 0}, "several submodels"),
        ({"valeu(a)": 0}, "Did you mean"),
        ({"sd(t)": -1}, "between 0 and inf"),
        ({"cor(Intercept, t)": 1.5}, "between -1 and 1"),
        ({"value(a)": np.nan}, "must be a number"),
        ([0.1, 0.2], "dict or Series"),
    ],
)
def test_wrong_values_are_refused(option, values, message):
    with pytest.raises(jv.FormulaError, match=message):
        joint().fit(**{option: values})


def test_start_at_the_maximum_needs_no_step():
    assert joint().fit(start=joint_fit(), max_iter=0).llf == pytest.approx(joint_fit().llf, abs=1e-6)
