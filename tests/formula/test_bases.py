"""ns, bs and poly: their columns, and their slopes and areas inside a hazard."""

import json

import numpy as np
import oracle
import pandas as pd
import pytest
from formula_table import design
from hypothesis import given
from hypothesis import strategies as st
from reference_cases import FOLDER
from scipy import interpolate
from small_cohort import cohort

import jointva as jv
from jointva.formula.bases import Basis

R = json.loads((FOLDER / "r_bases.json").read_text())
BASES = {basis["term"]: basis for basis in R["bases"]}


def columns(term, x):
    data = pd.DataFrame({"x": x, "t": x, "id": 1, "y": np.random.default_rng(0).normal(size=len(x))})
    return design(f"0 + {term}", data).to_numpy()


@pytest.mark.parametrize("term", BASES)
def test_columns_are_those_of_r(term):
    np.testing.assert_allclose(columns(term, R["x"]), BASES[term]["at_x"], rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    ("term", "n_knots", "options"),
    [("ns(x, 3)", 2, ""), ("ns(x, 4, intercept=TRUE)", 2, "intercept=True"), ("bs(x, df=4, degree=2)", 2, "degree=2")],
)
def test_splines_extrapolate_as_in_r(term, n_knots, options):
    knots = np.quantile(R["x"], np.arange(1, n_knots + 1) / (n_knots + 1)).tolist()
    spelt_out = f"{term[:2]}(x, knots={knots}, boundary_knots=[0.1, 7], {options})"
    np.testing.assert_allclose(columns(spelt_out, R["new"]), BASES[term]["at_new"], rtol=1e-10, atol=1e-10)


@given(st.sets(st.integers(1, 9), max_size=4), st.integers(1, 4))
def test_b_splines_are_those_of_scipy(knots, degree):
    x, knots = np.linspace(0, 10, 41), sorted(knots)
    padded = np.r_[[0.0] * (degree + 1), knots, [10.0] * (degree + 1)]
    expected = interpolate.BSpline.design_matrix(x, padded, degree).toarray()
    found = columns(f"bs(x, knots={knots}, degree={degree}, intercept=TRUE)", x)
    np.testing.assert_allclose(found, expected, atol=1e-11)


@given(st.sampled_from(["ns(x, 4)", "bs(x, 5)", "poly(x, 3)"]), st.integers(-6, 9), st.integers(-2000, 2000))
def test_bases_do_not_depend_on_units(term, power, shift):
    x = np.array(R["x"])
    np.testing.assert_allclose(columns(term, (x + shift) * 10.0**power), columns(term, x), atol=1e-9)


def natural_spline(term, knots):
    """Such a spline is fixed by its values at the knots, and is straight beyond the outer ones."""
    cubic = interpolate.CubicSpline(knots, columns(term, [*knots, 1.1, 2.1])[: len(knots)], bc_type="natural")

    def spline(t):
        inside = np.clip(t, knots[0], knots[-1])
        return cubic(inside) + (t - inside)[:, None] * cubic(inside, 1)

    return spline


def orthonormal_polynomials(sample):
    r = np.linalg.qr(np.vander(sample, 3, increasing=True), mode="r")
    coefficients = np.linalg.inv(r) * np.sign(r.diagonal())
    return lambda t: np.vander(t, 3, increasing=True) @ coefficients[:, 1:]


@pytest.mark.filterwarnings("ignore::jointva.SingularFitWarning")
@pytest.mark.parametrize("kind", ["ns", "bs", "poly"])
def test_slopes_and_areas(kind):
    data, knots = cohort(), [0.5, 1.5, 3.0]
    if kind == "ns":
        term = "ns(t, knots=[1.5], boundary_knots=[0.5, 3])"
        basis = natural_spline(term, knots)
    elif kind == "bs":
        term = "bs(t, knots=[1.5], degree=1, boundary_knots=[0, 4])"
        basis = interpolate.BSpline([0, 0, 1.5, 4, 4], np.eye(3)[:, 1:], 1)
    else:
        term, basis = "poly(t, 2)", orthonormal_polynomials(data.visits.dropna(subset="a")["t"])
    marker, event = f"a ~ {term} + {term}:x + ({term} | id)", "Surv(stop, event) ~ t + slope(a) + area(a)"
    fit = jv.JointModel(marker, {"death": event}, data.visits, data.deaths, time="t", association="mean").fit()

    factors = {f"{term}[{k + 1}]": lambda rows, k=k: basis(rows["t"])[:, k] for k in range(2)}
    curve = ["Intercept", *factors]
    plain = oracle.Model(
        [oracle.Marker("a", data.visits, [*curve, *(f"{name}:x" for name in factors)], curve)],
        [oracle.Event("death", data.deaths, ["Intercept", "t"], ["slope(a)", "area(a)"])],
        factors,
        mean_association=True,
        knots=tuple(knots),
    )
    assert fit.llf == pytest.approx(plain.evaluate(oracle.Values.of(fit), 1)[0].sum(), abs=1e-3)


def _unaligned(values):
    """Returns a read-only copy at an odd address, as Dask may deliver an array."""
    return np.frombuffer(b"0" + values.tobytes(), offset=1).reshape(values.shape)


@given(st.integers(0, 2**32 - 1), st.integers(1, 9), st.integers(1, 5), st.sampled_from([np.copy, _unaligned]))
def test_pieces_are_evaluated_as_in_scipy(seed, n_pieces, degree, stored):
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.normal(size=n_pieces + 1))
    coefficients = rng.normal(size=(n_pieces, 3, degree + 1))
    basis = Basis(stored(edges[1:-1]), stored(edges[:-1]), 1.0, stored(coefficients))
    pieces = interpolate.PPoly(coefficients.transpose(2, 0, 1)[::-1], edges)

    x = np.concatenate([edges, 2 * rng.normal(size=20), [np.nan]])
    np.testing.assert_allclose(basis(stored(x)), pieces(x).T, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(basis(x[-2::-2], 1), pieces(x[-2::-2], 1).T, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(basis(x, -1), pieces.antiderivative()(x).T, rtol=1e-10, atol=1e-10)
