"""The algebra of terms, and the coding of factors."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import patsy
import pytest
from formula_table import design, marker_model, table
from hypothesis import given
from hypothesis import strategies as st

import jointva as jv

# The columns of model.matrix() in R 4.2.2, with 1 for the intercept
R_TERMS = {
    "x*z": "1 x z x:z",
    "x*z - x": "1 z x:z",
    "x:z + z + x": "1 z x x:z",
    "(x + z + w)^2": "1 x z w x:z x:w z:w",
    "(x + z + w)^2 - x:z": "1 x z w x:w z:w",
    "(x:z + w)^2": "1 w x:z x:z:w",
    "(x + z - x)^2": "1 z",
    "(x + z):(w + t)": "1 x:w x:t z:w z:t",
    "x/z": "1 x x:z",
    "x/z/w": "1 x x:z x:z:w",
    "(x + z)/w": "1 x z x:z:w",
    "x/(z + w)": "1 x x:z x:w",
    "x*z/w": "1 x z x:z x:z:w",
    "(x + z) %in% w": "1 x:w z:w",
    "x %in% (z + w)": "1 x:z:w",
    "x*x": "1 x",
    "x:z - z:x": "1",
    "x - 1": "x",
    "-1 + x": "x",
    "x - 0": "1 x",
    "0 + x + 1": "1 x",
    "x + (z - 1)": "x z",
    "x - (z + 0)": "1 x",
    "-x + x + z": "1 x z",
    "x + z + -z": "1 x z",
    "x + (z - x)": "1 x z",
    "x + w - (x - w)": "1 w",
}


READ_AS_ARITHMETIC = ("x/z", "x/z/w", "x*x", "(x + z - x)^2")


@pytest.mark.parametrize("right", R_TERMS)
def test_terms_expand_as_in_r(right):
    with pytest.warns(jv.DataWarning, match="write I") if right in READ_AS_ARITHMETIC else nullcontext():
        found = design(right)
    assert list(found) == R_TERMS[right].replace("1", "Intercept").split()
    for term in found:
        np.testing.assert_allclose(found[term], table().assign(Intercept=1)[term.split(":")].prod(axis=1))


@pytest.mark.parametrize(
    "right",
    [
        "f",
        "0 + f",
        "0 + f + g",
        "f*g",
        "f:g",
        "0 + f:g",
        "f/g",
        "f/x",
        "f:x",
        "x + f:x",
        "x:f + x:g",
        "f*g*x",
        "C(k)*x",
    ],
)
def test_factors_are_coded_and_named_as_by_patsy(right):
    expected = patsy.dmatrix(right, table().astype({"f": object, "g": object}), return_type="dataframe")
    pd.testing.assert_frame_equal(design(right), expected, check_like=True, check_column_type=False)


products = st.lists(st.sampled_from("xzfg"), min_size=1, max_size=3, unique=True).map(":".join)


@given(st.lists(products, min_size=1, max_size=4), st.sampled_from("01"))
def test_any_sum_of_products_spans_what_patsy_spans(terms, intercept):
    right = " + ".join([intercept, *terms])
    found = design(right).to_numpy()
    expected = np.asarray(patsy.dmatrix(right, table().astype({"f": object, "g": object})))
    assert np.linalg.matrix_rank(found) == found.shape[1] == np.linalg.matrix_rank(expected)
    assert np.linalg.matrix_rank(np.hstack([found, expected])) == found.shape[1]


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("factor(k)", ["factor(k)[T.2]", "factor(k)[T.3]"]),
        ("relevel(f, ref='b')", ["relevel(f, ref='b')[T.a]", "relevel(f, ref='b')[T.c]"]),
        ("C(g, Treatment('v'))", ["C(g, Treatment('v'))[T.u]"]),
        ("I(x > 0)", ["I(x > 0)"]),
        ("ns(t,2)", ["ns(t, 2)[1]", "ns(t, 2)[2]"]),
    ],
)
def test_column_names(right, names):
    assert list(design(right)) == ["Intercept", *names]


def test_text_levels_sort_without_regard_to_case_and_declared_ones_keep_their_order():
    data = table().replace({"f": {"b": "B"}})
    assert list(design("0 + f", data)) == ["f[a]", "f[B]", "f[c]"]
    data["f"] = pd.Categorical(data["f"], ["c", "unused", "a", "B"])
    assert list(design("f", data)) == ["Intercept", "f[T.a]", "f[T.B]"]


def test_sum_contrasts():
    expected = table()["f"].map({"a": (1, 0), "b": (0, 1), "c": (-1, -1)}).tolist()
    np.testing.assert_array_equal(design("C(f, contr.sum)").iloc[:, 1:], expected)


@pytest.mark.parametrize(
    ("bars", "names"),
    [
        ("(t | id)", ["Intercept", "t"]),
        ("(0 + t | id)", ["t"]),
        ("(t - 1 | id)", ["t"]),
        ("(t + x || id)", ["Intercept", "t", "x"]),
        ("(1 | id) + (0 + t:x | id)", ["Intercept", "t:x"]),
    ],
)
def test_random_design_has_a_block_for_each_subject(bars, names):
    part, data = marker_model(f"y ~ t + {bars}").design["y"], table().assign(Intercept=1)
    assert part.random_names == names
    assert part.fixed_names == ["Intercept", "t"]
    rows = data.loc[part.index]
    columns = [rows[term.split(":")].prod(axis=1) * (rows["id"] == own) for own in part.subjects for term in names]
    np.testing.assert_allclose(part.random.toarray(), np.transpose(columns))


@pytest.mark.parametrize(
    ("right", "response"),
    [
        ("offset(x)", "I(y - x)"),
        ("offset(x) + offset(2 * z)", "I(y - x - 2 * z)"),
        ("offset(x) + offset(x)", "I(y - x)"),
    ],
)
def test_offsets_are_taken_from_the_response_once_each(right, response):
    found, expected = marker_model(f"y ~ t + {right}").fit(), marker_model(f"{response} ~ t").fit()
    pd.testing.assert_series_equal(found.params, expected.params)
    assert found.llf == pytest.approx(expected.llf)
