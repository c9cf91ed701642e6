"""A formula past the limit of columns is refused before it is expanded, and one within it is not."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from formula_table import marker_model
from formulaic import Formula
from hypothesis import given, settings
from hypothesis import strategies as st

import jointva as jv
from jointva.formula import columns
from jointva.formula.algebra import Chain, Step, TooManyTermsError, expand
from jointva.formula.parts import event_formula, marker_formula


def joined(operator, n, name="x"):
    return operator.join(f"{name}{k}" for k in range(n))


# If they were expanded first, most of these would never end.
TOO_MANY = {
    "power": f"({joined('+', 25)})^4",
    "high power": f"({joined('+', 60)})^60",
    "crossing": joined("*", 40),
    "long crossing": joined("*", 1500),
    "nesting": joined("/", 1001),
    "product of sums": ":".join(f"(a{k} + b{k} + c{k})" for k in range(30)),
    "power less a term": f"({joined('*', 30)})^2 - x1",
    "overlapping product": f"({joined('*', 40)}):({joined('*', 40)})",
}


@pytest.mark.parametrize("case", TOO_MANY)
@pytest.mark.parametrize(
    ("part", "template"), [(jv.Marker, "y ~ {}"), (jv.Marker, "y ~ ({} | id)"), (jv.Event, "Surv(stop, dead) ~ {}")]
)
def test_too_many_terms(case, part, template):
    with pytest.raises(jv.DataError, match="the limit is 1,000 columns"):
        part(template.format(TOO_MANY[case]))


@pytest.mark.parametrize(
    ("right", "n_terms"),
    [
        (joined("+", 1000), 1000),
        (f"({joined('+', 44)})^2", 44 + math.comb(44, 2)),
        (f"({joined('+', 9)})^50", 2**9 - 1),
        (f"({joined('+', 45)})^2 - x0:({joined('+', 45)})", 44 + math.comb(44, 2)),
        (f"({joined('+', 20)})^4 - ({joined('+', 20)})^4 + z", 1),
        (f"({joined('*', 12)}):x0:x1:x2", 2**9),
        (f"z %in% ({joined('*', 12)})", 1),
        (joined(":", 1200), 1),
    ],
    ids=range(8),
)
def test_terms_within_the_limit_are_kept(right, n_terms):
    assert len(marker_formula(f"y ~ 0 + {right}").terms) == n_terms


def test_covariates_and_associations_each_have_the_limit():
    formula = event_formula(f"Surv(stop, dead) ~ 0 + ({joined('+', 600)}) * value(m) + strata(centre)")
    assert (len(formula.terms), len(formula.associations)) == (600, 601)


@pytest.mark.parametrize(
    "right",
    [joined(":", 30, "f"), "ns(t, 900):bs(x, df=900)", "factor(id):f0:poly(t, 5)", f"({joined('+', 9, 'g')})^3"],
)
def test_too_many_columns_are_refused_before_any_is_built(right, monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({f"f{k}": rng.choice(["a", "b"], 400) for k in range(30)})
    table = table.assign(**{f"g{k}": rng.choice(list("abcd"), 400) for k in range(9)}, id=np.arange(400) // 2)
    monkeypatch.setattr(columns, "_products_not_yet_spanned", lambda *arguments: pytest.fail("columns were built"))
    with pytest.raises(jv.DataError, match=r"Marker 'y'.*columns; the limit is 1,000"):
        marker_model(f"y ~ {right}", table.assign(**{name: rng.normal(size=400) for name in "txy"}))


def test_exactly_the_limit_of_columns():
    cells = pd.DataFrame(itertools.product(range(40), range(25), range(2)), columns=["a", "b", "t"])
    table = cells.assign(id=cells.index // 2, y=np.random.default_rng(0).normal(size=2000))
    assert len(marker_model("y ~ factor(a) * factor(b)", table).design["y"].fixed_names) == 1000
    with pytest.raises(jv.DataError, match="1,001 columns"):
        marker_model("y ~ factor(a) * factor(b) + t", table)


def _combined(operands):
    products = st.tuples(operands, st.sampled_from(["+", "+", "*", ":", "/"]), operands)
    removals = st.tuples(operands, operands).map(lambda pair: f"({pair[0]} - {pair[1]} + g)")
    powers = st.tuples(operands, operands, st.integers(2, 3)).map(lambda own: "(({} + {} + h) ** {})".format(*own))
    return products.map(lambda pieces: f"({' '.join(pieces)})") | removals | powers


@settings(max_examples=150)
@given(st.recursive(st.sampled_from("abcdef"), _combined, max_leaves=7))
def test_terms_and_their_order_are_those_of_formulaic(right):
    expected = [[factor.expr for factor in term.factors] for term in Formula(f"0 + {right}")]
    assert [[str(factor) for factor in term] for term in marker_formula(f"y ~ 0 + {right}").terms] == expected


def _chains(operands):
    steps = st.builds(Step, st.sampled_from(["+", "-", "*", ":", "/", "%in%"]), operands) | st.just(Step("^", 2))
    return st.builds(Chain, operands, st.lists(steps, min_size=1, max_size=4).map(tuple))


@settings(max_examples=150)
@given(st.recursive(st.integers(0, 6), _chains, max_leaves=12))
def test_giving_up_early_never_refuses_what_is_within_the_limit(algebra):
    terms = expand(algebra, 1000)
    if isinstance(algebra, Chain) and terms:
        assert expand(algebra, len(terms)) == terms
        with pytest.raises(TooManyTermsError):
            expand(algebra, len(terms) - 1)
