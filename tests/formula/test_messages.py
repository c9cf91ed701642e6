"""A wrong formula gets an error that names the cause."""

import re

import numpy as np
import pytest
from formula_table import marker_model
from hypothesis import given, settings
from hypothesis import strategies as st
from small_cohort import cohort
from small_models import DATA, joint

import jointva as jv

MARKERS = {
    "y + t": "needs one '~'",
    "y ~ t ~ x": "needs one '~'",
    "y ~ t +": "it ends there",
    "y ~ log(p": "expected ',' or ')'",
    "y ~ t x": "expected an operator",
    "y ~ .": "List the columns",
    "y ~ d$x": "Cannot read",
    "y ~ I(0 < x < 1)": "'&' between two comparisons",
    "y ~ " + "(" * 200 + "x" + ")" * 200: "nested",
    "y ~ t^2": "Write I(t ^ 2)",
    "y ~ 2 * t": "wrap the whole expression in I()",
    "y ~ t | id": "its own parentheses",
    "y ~ x:(t | id)": "its own parentheses",
    "y ~ (0 | id)": "at least one random effect",
    "y ~ (1 | g/id)": "only one grouping factor",
    "y ~ (1 | id) + (0 + t | g)": "only one grouping factor",
    "y ~ (1 | id) + (t | id)": "Intercept is a random effect twice",
    "y ~ x:offset(z)": "can only be added",
    "y ~ xx": "Did you mean 'x'?",
    "y ~ sqroot(p)": "Did you mean 'sqrt'?",
    "y ~ ns(t, knotts=2)": "Did you mean 'knots'?",
    "y ~ ns(t, df=2, df=3)": "df= is given twice",
    "y ~ ns(t, 2.5)": "whole number",
    "y ~ ns(t, knots=9)": "between the boundary knots",
    "y ~ bs(t, d=2)": "degree= or df=",
    "y ~ ns(t, B=c(0, 9), boundary_knots=c(0, 9))": "given twice",
    "y ~ rcs(t, 2)": "from 3",
    "y ~ rcs(t, c(1, 2))": "three or more",
    "y ~ rcs(k, 3)": "too many ties",
    "y ~ t + cluster(g)": "belongs in event formulas",
    "y ~ poly(k, 3)": "distinct values",
    "y ~ relevel(f, 'd')": "not a level",
    "y ~ factor(poly(x, 2))": "categories must come from one column",
    "y ~ I(ns(x, 2) > 0)": "categories must come from one column",
    "y ~ I(x * c(1, 2))": "vector from outside the table",
    "y ~ value(y)": "belong in event formulas",
    "Surv(t, k) ~ x": "Pass it in events=",
}
EVENTS = {
    "stop ~ x": "must start with Surv(",
    "Surv(stop, event) ~ strata(poly(x, 2))": "categories must come from one column",
    "Surv(stop) ~ x": "Surv(stop, event)",
    "Surv(stop, evnt=event) ~ x": "Did you mean 'event'?",
    "Surv(stop, event) ~ value(aa)": "Did you mean 'a'?",
    "Surv(stop, event) ~ value(a, 2)": "just the name of a marker",
    "Surv(stop, event) ~ offset(value(a))": "cannot be an offset",
    "Surv(stop, event) ~ (t | id)": "one frailty",
    "Surv(stop, event) ~ frailty(id)": "(1 | id)",
    "Surv(stop, event) ~ x:cluster(g)": "can only be added",
    "Surv(stop, event) ~ cluster(g) + cluster(x)": "one set of clusters",
    "Surv(stop, event) ~ value(log(a))": "left of the ~",
    "Surv(stop, event, type='mstate') ~ x": "each cause a formula",
    "Surv(start, stop, event, type='interval') ~ x": "type='interval2'",
    "Surv(stop, event) ~ tt(x)": "x:t",
    "Surv(stop, event) ~ np.cumsum(t)": "depends on the other rows",
}


@pytest.mark.parametrize("formula", MARKERS, ids=lambda formula: formula[:30])
def test_marker_formula(formula):
    with pytest.raises(jv.FormulaError, match=re.escape(MARKERS[formula])):
        marker_model(formula)


@pytest.mark.parametrize("formula", EVENTS)
def test_event_formula(formula):
    data = cohort(20)
    with pytest.raises(jv.FormulaError, match=re.escape(EVENTS[formula])):
        jv.JointModel("a ~ t + (t | id)", formula, data.visits, data.deaths, time="t")


WORDS = "x t f id 0 1 2.5 'a' + - * : / ^ | || %in% == ! ~ , = ( ) [ ] I( log( ns( c( offset( factor( .mean"


@settings(max_examples=400)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=7))
@pytest.mark.filterwarnings("ignore::jointva.DataWarning")
def test_any_text_gives_a_finite_design_or_one_of_our_errors(words):
    try:
        part = marker_model("y ~ " + " ".join(words)).design["y"]
    except jv.JointVAError as error:
        assert isinstance(error, ValueError)
    else:
        assert np.isfinite(part.fixed.toarray()).all()


def test_column_named_intercept_is_refused():
    with pytest.raises(jv.JointVAError, match="Intercept"):
        joint("t + Intercept + (1 | id)", visits=DATA.visits.assign(Intercept=DATA.visits["x"]))
