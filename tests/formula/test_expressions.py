"""Expressions mean what they do in R, and Python's spellings work beside R's."""

import numpy as np
import pytest
from formula_table import design, fixed_frame, table
from hypothesis import assume, given
from hypothesis import strategies as st

import jointva as jv

MEANINGS = {
    "I(x^2)": lambda d: d.x**2,
    "I(x**2)": lambda d: d.x**2,
    "I(k^2)": lambda d: d.k**2,
    "I(-p^2)": lambda d: -(d.p**2),
    "I(p^-2 * 3)": lambda d: 3 / d.p**2,
    "I(p^2^0.5)": lambda d: d.p ** np.sqrt(2),
    "I(x - z - w)": lambda d: d.x - d.z - d.w,
    "I(x / p / 2L)": lambda d: d.x / d.p / 2,
    "I(2 * k %% 2)": lambda d: 2 * (d.k % 2),
    "I(-k %/% 2)": lambda d: -d.k // 2,
    "{x + 1e-1}": lambda d: d.x + 0.1,
    "I(k == 1 | x > 0)": lambda d: (d.k == 1) | (d.x > 0),
    "I(k == 1 or x > 0 and z > 0)": lambda d: (d.k == 1) | ((d.x > 0) & (d.z > 0)),
    "I(!k == 1 & x > 0)": lambda d: (d.k != 1) & (d.x > 0),
    "I(f %in% c('a', \"c\"))": lambda d: d.f != "b",
    "I(f in ['a', 'c'])": lambda d: d.f != "b",
    "I(k %in% 2:3)": lambda d: d.k > 1,
    "I((x > 0) == TRUE)": lambda d: d.x > 0,
    "ifelse(f != 'a', x, 0)": lambda d: d.x.where(d.f != "a", 0),
    "log(p, 2)": lambda d: np.log2(d.p),
    "np.log(p)": lambda d: np.log(d.p),
    "np.cbrt(x)": lambda d: np.cbrt(d.x),
    "sqrt(p)": lambda d: np.sqrt(d.p),
    "pmin(x, z, 0.5)": lambda d: d[["x", "z"]].min(axis=1).clip(upper=0.5),
    "scale(p)": lambda d: (d.p - d.p.mean()) / d.p.std(),
    "scale(p, scale=FALSE)": lambda d: d.p - d.p.mean(),
    "scale(p, center=FALSE)": lambda d: d.p / np.sqrt((d.p**2).sum() / (len(d) - 1)),
    "I((p - median(p)) / sd(p))": lambda d: (d.p - d.p.median()) / d.p.std(),
    "I(p - p.mean())": lambda d: d.p - d.p.mean(),
    "cut(k, c(0, 2, Inf))": lambda d: d.k > 2,
    "cut(k, c(0, 2, Inf), right=False)": lambda d: d.k >= 2,
}


@pytest.mark.parametrize("term", MEANINGS)
def test_meaning(term):
    np.testing.assert_allclose(design(term).iloc[:, 1:], MEANINGS[term](table()).to_frame().astype(float), atol=1e-12)


@pytest.mark.parametrize(
    ("column", "written"),
    [("log.x", "log.x"), ("âge", "âge"), ("lambda", "lambda"), ("log", "log"), ("a b", "`a b`"), ("a-b", "Q('a-b')")],
)
def test_awkward_column_names(column, written):
    found = design(f"{written} + I({written} * 2):z", table().rename(columns={"x": column}))
    np.testing.assert_allclose(found[column], table()["x"])
    np.testing.assert_allclose(found.iloc[:, 2], 2 * table()["x"] * table()["z"])


def test_callers_variables_and_functions_are_seen_but_columns_come_first():
    shift = 3.0
    x = 100.0  # noqa: F841

    def cube(values):
        return values**3

    model = jv.JointModel("y ~ cube(x - shift)", data=table(), time="t", id="id")
    np.testing.assert_allclose(fixed_frame(model.design["y"]).iloc[:, 1], cube(table()["x"] - shift))


arithmetic = st.recursive(
    st.sampled_from(["x", "z", "p", "2", "0.5"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", "*", "/"]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("({})^2".format),
        inner.map("p^-z*{}".format),
    ),
    max_leaves=6,
)


@given(arithmetic)
def test_arithmetic_binds_as_in_python(text):
    text = f"w + {text}"
    try:
        expected = eval(text.replace("^", "**"), dict(table().items()))
    except ZeroDivisionError:
        expected = np.nan
    assume(np.isfinite(expected).all())
    found = design(f"0 + I({text})")
    np.testing.assert_allclose(found.iloc[:, 0], expected, rtol=1e-9)
    assert design(f"0 + {found.columns[0]}").equals(found), "a column's name must read back as that column"
