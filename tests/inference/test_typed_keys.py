"""A parameter is found under any usual spelling of its key, and never in place of another."""

from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st
from inputs.support import assert_same_fit, long_table, model

import jointva as jv
from jointva.parameters.typed_keys import keys_meant

SPLINE = "ns(year, 2, Boundary.knots=c(0, 15))"
DEATH = "Surv(years, status2) ~ I(age > 50) + cut(age, c(0, 60, Inf)) + value(bili)"


@cache
def fit():
    return model(long_table(), markers={"bili": f"log(serBilir) ~ {SPLINE} * sex + (year | id)"}, death=DEATH).fit()


def test_abbreviations_and_a_marker_called_by_its_response():
    marker = "log(serBilir) ~ splines::ns(year, d=2, B=c(0, 15)) * sex + (year | id)"
    death = DEATH.replace("value(bili)", "value(log( serBilir ))").replace("status2", "ev=status2")
    found = model(long_table(), markers={"bili": marker}, death=death).fit()
    assert_same_fit(found, fit(), names=False)
    assert ("death", "value(bili)") in found.params


@pytest.mark.parametrize(
    ("typed", "key"),
    [
        ("sexmale", ("bili", "sex[T.male]")),
        (("log(serBilir)", "sex[male]"), ("bili", "sex[T.male]")),
        (("death", "(Intercept)"), ("death", "Intercept")),
        ("I(age>50)TRUE", ("death", "I(age > 50)")),
        ("value(log(serBilir))", ("death", "value(bili)")),
        ("sexmale:ns(year,2,Boundary.knots = c(0,15))2", ("bili", f"{SPLINE}[2]:sex[T.male]")),
        ("sd((Intercept))", ("bili", "sd(Intercept)")),
        ("cor(year,Intercept)", ("bili", "cor(Intercept, year)")),
    ],
)
def test_a_key_as_r_prints_it(typed, key, tmp_path):
    assert list(fit().conf_int(params=[typed]).index) == [key]
    fit().save(tmp_path / "fit.jva")
    assert list(jv.load(tmp_path / "fit.jva").conf_int(params=[typed]).index) == [key]


def test_whole_terms():
    assert fit().wald_test("sex : ns(year,2,Boundary.knots=c(0,15))") == fit().wald_test(f"{SPLINE}:sex")
    assert fit().wald_test(f"{SPLINE}:sex").df == 2
    assert fit().wald_test("cut(age,c(0,60,Inf))").df == 1


@pytest.mark.parametrize("typed", ["sexfemale", "sex:sex", "I(age>5)", "value(albumin)", f"{SPLINE}3", "sex[T.male]:"])
def test_another_term_is_not_taken_for_it(typed):
    with pytest.raises(jv.FormulaError, match="no parameter"):
        fit().wald_test(typed)


def test_the_exact_spelling_goes_first():
    keys = [("y", "x[1]"), ("y", "x1"), ("y", "f[T.a b]"), ("y", "f[T.ab]")]
    for key in keys:
        assert keys_meant(key, keys, {}) == [key]
    assert keys_meant("f[T.a  b]", keys, {}) == keys[2:]


@given(st.data())
def test_spaces_never_matter(data):
    keys = list(fit().params.index)
    submodel, term = data.draw(st.sampled_from(keys))
    spaced = "".join(character + data.draw(st.sampled_from(["", " "])) for character in term.replace(" ", ""))
    assert keys_meant((submodel, spaced), keys, {}) == [(submodel, term)]
