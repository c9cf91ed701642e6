"""Formulas that read as something else than they mean get a warning, and deliberate ones none."""

import re

import numpy as np
import pytest
from formula_table import design, table
from hypothesis import given
from hypothesis import strategies as st

import jointva as jv

PBC = jv.datasets.load_pbc2().query("id <= 120").assign(treated=lambda rows: (rows["drug"] != "placebo") * 1)


def model(hazard, marker="year + (year | id)"):
    event = f"Surv(years, status2) ~ {hazard}"
    return jv.JointModel({"bili": f"log(serBilir) ~ {marker}"}, {"death": event}, PBC, time="year")


@pytest.mark.parametrize(
    "hazard",
    [
        "value(bili):value(bili)",
        "value(bili) * value(bili)",
        "value(bili) / value(bili)",
        "value(bili) + value(bili):age:value(bili)",
        "value(bili) * (age + value(bili))",
        "value(bili) + (value(bili):age)^2",
    ],
)
def test_marker_times_itself(hazard):
    with pytest.warns(jv.DataWarning, match=r"In 'death'.*write I\(value\(bili\)\^2\)"):
        model(hazard)


@pytest.mark.parametrize("hazard", ["value(bili)^2", "value(bili)**3"])
def test_powers_of_a_marker_are_refused_with_advice_that_works(hazard):
    with pytest.raises(jv.FormulaError, match="crosses a term with itself") as refusal:
        model(hazard)
    model(re.search(r"Write (I\(.*\))\.", str(refusal.value))[1])


@pytest.mark.parametrize(
    ("hazard", "marker", "message"),
    [
        ("age:age", "year", "In 'death', age times itself is taken for age, not for age^2"),
        ("year * year", "year", "I(year^2)"),
        ("1", "year + (year * year | id)", "In 'bili', year times itself"),
        ("1", "(year:age)^2", "adds no term"),
        ("1", "ns(year, 2):ns(year, 2)", "more degrees of freedom"),
        ("1", "albumin / age", "I(albumin / age)"),
        ("1", "albumin - age", "'- age' removes a term that is not there"),
        ("value(bili) - slope(bili)", "(year | id)", "put the difference in I()"),
        ("treated + age > 50", "year", "is taken for one comparison"),
    ],
)
def test_other_lookalikes(hazard, marker, message):
    with pytest.warns(jv.DataWarning, match=re.escape(message)):
        model(hazard, marker if "|" in marker else f"{marker} + (1 | id)")


def test_the_advice_gives_the_square():
    with pytest.warns(jv.DataWarning) as caught:
        assert list(design("x:x")) == ["Intercept", "x"]
    advised = re.search(r"write (I\(.*?\))\.", str(caught[0].message))[1]
    np.testing.assert_allclose(design(advised).iloc[:, 1], table()["x"] ** 2)


@pytest.mark.parametrize(
    ("hazard", "term"),
    [
        ("(value(bili) + age)^2", "value(bili):age"),
        ("drug * (drug + age)", "drug[T.placebo]:age"),
        ("treated * treated", "treated"),
        ("treated / age", "treated:age"),
        ("age * sex - age:sex", "age"),
        ("age > 50", "age > 50"),
        ("(treated + age > 50)", "treated + age > 50"),
    ],
)
def test_deliberate_formulas_are_silent(hazard, term):
    assert term in model(hazard).fit(hessian=None).params["death"]


@given(st.lists(st.sampled_from(["x", "z", "w", "f"]), min_size=2, max_size=3), st.sampled_from(":*"))
def test_a_product_warns_just_when_a_number_is_in_it_twice(factors, operator):
    repeated = [factor for factor in "xzw" if factors.count(factor) > 1]
    if repeated:
        with pytest.warns(jv.DataWarning, match=rf"{repeated[0]}\^2"):
            found = design(operator.join(factors))
    else:
        found = design(operator.join(factors))
    assert list(found) == list(design(operator.join(dict.fromkeys(factors))))


@pytest.mark.parametrize(
    ("hazard", "missing"),
    [
        ("value(bili):ns(year, 3)", "value(bili)"),
        ("value(bili):bs(year, 4)", "value(bili)"),
        ("value(bili):poly(year, 2)", "value(bili)"),
        ("value(bili):year", "value(bili)"),
        ("log(year):value(bili)", "value(bili)"),
        ("value(bili):log1p(year)", "value(bili)"),
        ("value(bili):pmin(year, 3)", "value(bili)"),
        ("value(bili):I(1 - exp(-year))", "value(bili)"),
        ("value(bili):age + value(bili):year", "value(bili)"),
        ("value(bili):drug:ns(year, 2)", "value(bili):drug"),
        ("value(bili) + slope(bili):year", "slope(bili)"),
    ],
)
def test_association_pinned_at_zero(hazard, missing):
    with pytest.warns(jv.DataWarning, match=rf"In 'death'.*forced to zero.*Add {re.escape(missing)} to"):
        model(hazard)
    model(f"{hazard} + {missing}")  # silent, as any warning is an error here


@pytest.mark.parametrize(
    ("hazard", "with_main_effect"),
    [
        ("value(bili):drug", "value(bili) + value(bili):drug"),
        ("value(bili):ns(year, 2, intercept=TRUE)", "value(bili) + value(bili):year"),
        ("value(bili):treated + value(bili):I(1 - treated)", "value(bili) + value(bili):treated"),
        ("value(bili):cut(year, c(0, 3, 20))", "value(bili) + value(bili):I(year > 3)"),
    ],
)
def test_products_that_span_the_main_effect_are_silent(hazard, with_main_effect):
    assert model(hazard).fit(hessian=None).llf == pytest.approx(model(with_main_effect).fit(hessian=None).llf, abs=1e-3)


@pytest.mark.parametrize("hazard", ["value(bili):exp(-year / 5)", "value(bili):treated"])
def test_an_association_that_fades_or_is_confined_to_a_group_is_silent(hazard):
    assert model(hazard).fit(hessian=None).params["death"].iloc[-1] > 0
