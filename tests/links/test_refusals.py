"""Associations that cannot work are refused when the model is made, with the reason."""

import numpy as np
import pytest
from links.link_cases import data_of
from links.written_out import model

import jointva as jv


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("value(a, lag=-1)", "cannot depend on the marker's future"),
        ("value(a, lag=Inf)", "must be finite"),
        ("value(a, lag='1')", "must be one number"),
        ("value(a, 1)", r"as in value\(m, lag=1\)"),
        ("value(a, lag=x)", "holds the column 'x'"),
        ("value(a, window=1)", r"area\(m, window=\) is the integral"),
        ("area(a, window=0)", "must be positive"),
        ("change(a, widow=1)", "Did you mean 'window'"),
        ("change(b, window=1)", "identically zero"),
        ("I(value(a) - value(a))", "identically zero"),
        ("I(slope(b)^2)", "identically zero"),
        ("ranef(a)[age]", "names none of the random effects of 'a'"),
        ("I(2 * ranef(a))", r"pick one, as in ranef\(a\)\[t\]"),
        ("slope(a) + ranef(a)", r"ranef\(a\)\[t\]"),
        ("I(value(a) / 0)", "not finite"),
        ("I(value(a) - x)", "holds the column 'x'"),
        ("I(area(a) / t)", r"area\(m\):I\(1 / t\)"),
        ("value(a)^2", r"Write I\(value\(a\) \^ 2\)"),
        ("log(value(a))", "undefined or infinite where value"),
        ("sqrt(value(a) + 5)", "undefined or infinite"),
        ("I(value(a) / value(b))", r"undefined or infinite where value\(b\) is about"),
        ("I(1 / (value(a) - 0.123))", "undefined or infinite"),
        ("I(value(a) > 1)", "jumps"),
        ("cut(value(a), [-9, 0, 9])", "jumps"),
        ("ifelse(value(a) > 1, 2, 0)", "jumps"),
        ("sign(slope(a))", "jumps"),
        ("I(value(a)^2 + value(b)^2)", "Write a sum as separate terms"),
        ("value(a) + ns(value(a), 3)", r"ns\(value\(a\), 3\)"),
        ("I(value(a)^0)", r"I\(value\(a\) \^ 0\)"),
        ("ns(slope(a), 3)", r"Give knots= and boundary_knots=, as in ns\(slope\(a\)"),
        ("offset(plogis(value(a)))", "cannot be an offset"),
        ("frailty(x)", r"write cluster\(x\)"),
        ("frailty(death)", "names this event itself"),
        ("value(a):slope(a):area(a):value(b):value(a, lag=1)", "limit is 4"),
    ],
)
def test_terms(terms, message):
    with pytest.raises(jv.JointVAError, match=message):
        model(terms, data_of("lag"), with_b=True)


def test_a_non_linear_link_needs_the_whole_marker():
    with pytest.raises(jv.FormulaError, match="needs the whole marker"):
        model("I(value(a)^2)", data_of("lag"), association="deviation")


def test_a_function_need_only_be_defined_where_the_marker_can_be():
    data = data_of("spline")
    far_from_zero = data.assign(a=data["a"] + 100)
    logarithm = model("log(value(a))", far_from_zero).fit()
    tangent = model("I(value(a) / 100.5)", far_from_zero, association="mean").fit()
    assert logarithm.params.iloc[-1] == pytest.approx(tangent.params.iloc[-1], rel=0.03)


def test_knots_are_quantiles_of_the_measurements():
    data = data_of("spline")
    low, first, second, high = np.quantile(data["a"], [0, 1 / 3, 2 / 3, 1])
    given = model(f"ns(value(a), knots=[{first}, {second}], boundary_knots=[{low}, {high}])", data).fit("gva")
    np.testing.assert_allclose(model("ns(value(a), 3)", data).fit("gva").params, given.params, atol=1e-6)


def test_a_program_s_own_function_keeps_its_meaning():
    def change(values):
        return values - 0.25

    data = data_of("lag")
    theirs = jv.JointModel("a ~ t + change(x) + (t | id)", "Surv(stop, dead) ~ change(x)", data, time="t").fit()
    plain = jv.JointModel("a ~ t + I(x - 0.25) + (t | id)", "Surv(stop, dead) ~ I(x - 0.25)", data, time="t").fit()
    np.testing.assert_allclose(theirs.params, plain.params)
    assert ("dead", "change(x)") in theirs.params


def test_a_function_that_explodes_is_refused_with_advice_that_works():
    data = data_of("spline").assign(a=lambda rows: 130 + 15 * rows["a"])
    with pytest.raises(jv.FormulaError, match="one subject would decide") as refusal:
        model("exp(value(a))", data)
    model(f"exp({str(refusal.value).partition('as in ')[2][:-1]})", data)


def test_a_lag_that_is_longer_than_follow_up():
    with pytest.warns(jv.DataWarning, match=r"value\(a, lag=365\) is always read at the origin"):
        model("value(a, lag=365)", data_of("lag"), association="mean")


def test_no_test_of_a_curve_against_the_deviation():
    data = data_of("spline")
    deviation, whole = (model("value(a)", data, association=each).fit() for each in ("deviation", "mean"))
    curved = model("value(a) + I(value(a)^2)", data).fit()
    with pytest.warns(jv.JointVAWarning, match="Fit both with association='mean'"):
        assert jv.anova(deviation, curved)["pvalue"].isna().all()
    assert jv.anova(whole, curved)["pvalue"].notna().any()


def test_a_response_cannot_explain_itself():
    data = data_of("lag").assign(first=lambda rows: rows.groupby("id")["a"].transform("first"))
    with pytest.raises(jv.FormulaError, match="sigma= holds the response 'a'"):
        jv.JointModel(jv.Marker("a ~ t + (1 | id)", sigma="~ abs(a)"), data=data, time="t")
    with pytest.warns(jv.DataWarning, match="predicts itself"):
        jv.JointModel("exp(a) ~ t + a + (1 | id)", data=data, time="t")
    jv.JointModel(jv.Marker("I(b - first) ~ t + first + (1 | id)", sigma="~ first"), data=data, time="t")
