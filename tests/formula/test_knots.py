"""rcs() against rms, and default knots that would lie on a boundary.

The numbers of rms are from rcspline.eval of Hmisc 4.8-0, which its rcs() calls.
"""

import numpy as np
import pandas as pd
import pytest
from formula_table import design
from hypothesis import given
from hypothesis import strategies as st

import jointva as jv
from jointva.formula.bases import rcs
from jointva.formula.samples import SampleValues

PBC2 = jv.datasets.load_pbc2()


def columns(term, x):
    x = np.asarray(x, dtype=float)
    data = pd.DataFrame({"x": x, "t": x, "id": 1, "y": np.random.default_rng(0).normal(size=len(x))})
    return design(f"0 + {term}", data).to_numpy()


@pytest.mark.parametrize(
    ("column", "n_rows", "knots"),
    [
        ("age", 1945, [35.21478439, 48.87063655, 62.77453799]),
        ("age", 1945, [33.47570157, 42.63928816, 48.87063655, 55.72621492, 65.96468172]),
        ("serBilir", 1945, [0.5, 0.9, 2.4, 15.68]),
        ("albumin", 1945, [2.296, 2.99, 3.26, 3.44, 3.6, 3.79, 4.214]),
        ("albumin", 80, [2.47, 3.08, 3.59, 4.19]),
        ("year", 1945, [0.2956959807, 3.002135582, 8.160661483]),
        ("year", 1945, [0.2956959807, 0.4928266345, 3.002135582, 9.831617567]),
    ],
)
def test_knots_are_those_of_rms(column, n_rows, knots):
    x = PBC2[column].head(n_rows)
    np.testing.assert_allclose(columns(f"rcs(x, {len(knots)})", x), columns(f"rcs(x, {knots})", x), atol=1e-7)


def test_columns_are_those_of_rms():
    expected = [
        [-1.0, 0.0, 0.0],
        [0.5, 0.001953125, 0.0],
        [2.0, 0.125, 0.015625],
        [3.5, 0.666796875, 0.24140625],
        [7.0, 3.759375, 1.975],
        [12.0, 9.375, 5.25],
    ]
    np.testing.assert_allclose(columns("rcs(x, c(0, 1, 3, 8))", np.array(expected)[:, 0]), expected, atol=1e-12)


@given(st.sets(st.integers(0, 20), min_size=3, max_size=7))
def test_rcs_spans_the_natural_splines(knots):
    knots = sorted(knots)
    x = np.linspace(-3, 25, 113)
    natural = columns(f"ns(x, knots={knots[1:-1]}, B={[knots[0], knots[-1]]}, intercept=TRUE)", x)
    restricted = rcs(SampleValues.of(x), x, knots)(x).T
    np.testing.assert_allclose(natural @ np.linalg.lstsq(natural, restricted, rcond=None)[0], restricted, atol=1e-8)


def test_fewer_knots_than_asked_for_are_reported():
    with pytest.warns(jv.DataWarning, match=r"In rcs\(x, 5\), tied values give 3 knots"):
        assert columns("rcs(x, 5)", np.arange(100) % 5).shape[1] == 2


@pytest.mark.parametrize("function", ["ns(x, 3)", "bs(x, 5)"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_knot_on_the_boundary_moves_an_eighth_of_the_way(function, sign):
    x = sign * np.r_[np.zeros(40), np.arange(1, 61)]  # the tertiles are 0 and 27
    expected = columns(f"{function[:2]}(x, knots={[sign * 27 / 8, sign * 27]})", x)
    np.testing.assert_allclose(columns(function, x), expected, atol=1e-12)


def test_knots_that_are_all_on_the_boundary_go_among_the_other_values():
    x = np.r_[np.zeros(90), np.arange(1, 9)]
    np.testing.assert_allclose(columns("ns(x, 3)", x), columns("ns(x, knots=[3, 5])", x), atol=1e-12)


def test_too_few_values_for_the_spline():
    with pytest.raises(jv.FormulaError, match=r"only 3 distinct values.*Lower df"):
        columns("ns(x, 4)", np.arange(60) % 3)
    assert columns("ns(x, 2)", np.arange(60) % 3).shape[1] == 2


def test_a_programs_own_rcs_is_still_used():
    def rcs(x):
        return np.maximum(x - 2, 0) ** 3

    own = jv.JointModel("albumin ~ rcs(year) + (1 | id)", data=PBC2, time="year").fit()
    written_out = jv.JointModel("albumin ~ I(pmax(year - 2, 0)^3) + (1 | id)", data=PBC2, time="year").fit()
    assert own.params.to_numpy() == pytest.approx(written_out.params.to_numpy())
