"""The predictions that are linear in the random effects: markers' slopes and areas, and hazards' linear predictors."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from prediction import models
from prediction.brute_force import Subject
from prediction.brute_force_intervals import delta_method
from prediction.cases import LANDMARK, N_DRAWS, NAMES, case_of
from prediction.models import DATA, LINE, SURV, assert_same, fitted
from prediction.models import own as rows_of
from prediction.test_against_brute_force import subject
from prediction.test_intervals import ALPHA, QUANTILE

import jointva as jv

BASELINE = ("Intercept", "t", "log(t)")


def check_rows(table, column, truth, draws_of):
    """``draws_of(truth, row)`` is the row's quantity for each draw. Its variance adds to the parameters'."""
    rows = table.to_dict("records")
    centres, errors = delta_method(truth, lambda moved: [moved.weights @ draws_of(moved, row) for row in rows])
    for row, centre, error in zip(rows, centres, errors, strict=True):
        margin = QUANTILE * np.sqrt(error**2 + truth.weights @ (draws_of(truth, row) - centre) ** 2)
        expected = [centre - margin, centre, centre + margin]
        np.testing.assert_allclose([row["lower"], row[column], row["upper"]], expected, rtol=0, atol=0.01 * margin)


def slopes(truth, row):
    before, after = truth.curve(row["marker"], row["time"] + np.array([-1e-3, 1e-3])).T
    return (after - before) / 2e-3


def areas(truth, row):
    """Simpson's rule, which is exact for a cubic."""
    return truth.curve(row["marker"], np.linspace(0, row["time"], 3)) @ [1, 4, 1] * row["time"] / 6


@cache
def curved(association):
    markers = ["a ~ t + I(t^2) + x + x:t + (t | id)", "b ~ t + g + (1 | id)"]
    death = SURV + "t + x + x:t + value(a) + slope(a) + area(b) + value(a):x + offset(g)"
    return fitted(markers, {"death": death}, association=association)


@pytest.mark.parametrize("name", ["competing", "gap", "ill", "ordinal", "poisson"])
def test_a_subjects_slope_and_area(name):
    case = case_of(name)
    for kind, draws_of in (("slope", slopes), ("area", areas)):
        table = case.fit.predict_markers(*case.tables, landmark=LANDMARK, times=3, kind=kind, alpha=ALPHA)
        assert list(table) == ["id", "marker", "time", kind, "lower", "upper"]
        check_rows(table, kind, case.truth, draws_of)


def test_the_populations_slope_and_area_are_contrasts_of_the_coefficients():
    fit = curved("mean")
    terms = [("a", term) for term in ("Intercept", "t", "I(t ^ 2)", "x", "x:t")]
    for kind, weights in (("slope", [0, 1, 6, 0, 2]), ("area", [3, 4.5, 9, 6, 9])):
        row = fit.predict_markers({"x": [2], "g": [0]}, times=3, level="population", kind=kind, alpha=ALPHA).iloc[0]
        margin = QUANTILE * np.sqrt(weights @ fit.cov_params().loc[terms, terms].to_numpy() @ weights)
        assert row[kind] == pytest.approx(fit.params[terms] @ weights, rel=1e-8)
        assert row["upper"] - row[kind] == pytest.approx(margin, rel=1e-4)


@pytest.mark.parametrize(
    "curve", ["ns(t, 3)", "t + pmax(t - 2, 0)", "t * I(t > 2)", "t + I(t > 0) + t:dose", "log(t + 1)", "t + I(t > x)"]
)
def test_a_slope_is_that_of_the_mean_from_then_on_and_an_area_is_its_integral(curve):
    """The times include a kink or a jump, a moment before it, and a visit at which a covariate changes."""
    fit = jv.JointModel(f"a ~ {curve} + (t | id)", data=DATA.visits, time="t").fit()
    visits = rows_of(DATA.visits, DATA.visits.query("t > 3 and 0.5 < x < 2")["id"].iloc[0])
    times = np.unique([0, 1.9999, 2, visits["x"].iloc[0], *visits["t"]])

    def predicted(times, kind="mean"):
        return fit.predict_markers(visits, times=times, kind=kind, alpha=None)[kind].to_numpy()

    differences = (predicted(times + 2e-6) - predicted(times + 1e-6)) / 1e-6
    np.testing.assert_allclose(predicted(times, "slope"), differences, atol=1e-4)
    middles = (np.arange(6000) + 0.5) / 2000
    assert predicted(3, "area") == pytest.approx(3 * predicted(middles).mean(), abs=1e-3)


def test_slopes_and_areas_that_do_not_exist_are_refused():
    fit = jv.JointModel("a ~ sqrt(t) + (1 | id)", data=DATA.visits, time="t").fit()
    with pytest.raises(jv.DataError, match=r"sqrt\(t\)"):
        fit.predict_markers(times=0, kind="slope")
    with pytest.raises(jv.FormulaError, match="runs from the model's origin"):
        fit.predict_markers(times=-1, kind="area")
    with pytest.raises(jv.FormulaError, match="Did you mean 'slope'"):
        fit.predict_markers(times=1, kind="slopes")


def without_baseline(truth, row):
    t = np.array([row["time"]])
    coefficients = truth.fit.params[row["event"]].items()
    baseline = sum(value * truth._term(term, {"t": t}) for term, value in coefficients if term in BASELINE)
    return (truth.log_hazard(row["event"], t) - baseline)[:, 0]


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("ordinal", "poisson", "healthy")])
def test_a_linear_predictor_is_the_log_hazard_without_its_baseline(name):
    case = case_of(name)
    options = {"landmark": LANDMARK, "times": [LANDMARK, 3], "reference": "zero", "alpha": ALPHA}
    table = case.fit.predict_linear_predictor(*case.tables, **options)
    events = ["late_death"] if name == "ill" else [*case.transitions] + ["relapse"] * (name in ("recurrent", "gap"))
    assert table["event"].unique().tolist() == events
    check_rows(table, "linear_predictor", case.truth, without_baseline)


@pytest.mark.parametrize("association", ["deviation", "mean"])
def test_it_is_a_log_hazard_ratio_against_the_reference_subject(association):
    fit = curved(association)
    who = DATA.deaths.query("g == 1 and stop > 2")["id"].iloc[0]
    options = {"mean_association": association == "mean", "offsets": {"death": "g"}, "n_draws": N_DRAWS}
    truth = subject(fit, DATA, who, LANDMARK, ["death"], **options)
    reference = Subject(fit, {"x": DATA.deaths["x"].mean(), "g": 0.0}, pd.DataFrame({"t": []}), {}, **options)
    reference.draws = np.zeros((1, 3))

    def log_ratios(moved, row):
        reference.fit = moved.fit
        t = np.array([row["time"]])
        return (moved.log_hazard("death", t) - reference.log_hazard("death", t))[:, 0] - DATA.deaths["g"].mean()

    table = fit.predict_linear_predictor(landmark=LANDMARK, times=[LANDMARK, 3], alpha=ALPHA)
    check_rows(rows_of(table, who), "linear_predictor", truth, log_ratios)


def test_two_ways_of_writing_one_model_give_one_index():
    fits = [fitted(LINE, {"death": SURV + "x + t"}, association=association) for association in ("deviation", "mean")]
    landmarks = DATA.deaths.set_index("id")["stop"] / 2
    deviation, mean = (fit.predict_linear_predictor(landmark=landmarks) for fit in fits)
    assert deviation["time"].tolist() == landmarks.tolist()
    assert_same(deviation, mean, 2e-3)


# From predict(coxph(..., init = COEFFICIENTS, iter.max = 0), type = "lp") in R's survival 3.5-3, for the first three
# subjects. With strata the reference is "sample".
COEFFICIENTS = {"age": 0.05, "sex[T.male]": 0.5, "log(serBilir)": 1.0, "age:sex[T.male]": -0.01}
COXPH = [
    ("+ offset(albumin / 10)", None, "sample", [2.5149573338, -0.0258291167, 0.6299215780]),
    ("+ strata(drug)", None, "sample", [2.6069573338, -0.0878291167, 0.6339215780]),
    ("+ strata(drug)", None, "zero", [5.612410114, 2.917623664, 3.639374358]),
    ("", "w", "sample", [2.60023579233, -0.09455065813, 0.62720003661]),
]


@pytest.mark.parametrize(("terms", "weights", "reference", "expected"), COXPH)
def test_without_markers_it_is_the_linear_predictor_of_coxph(terms, weights, reference, expected):
    first = jv.datasets.load_pbc2().groupby("id").head(1).assign(w=lambda rows: 1 + rows["id"] % 3)
    death = jv.Event(f"Surv(years, status2) ~ age + sex + log(serBilir) + age:sex {terms}", baseline="weibull")
    model = jv.JointModel(events={"death": death}, data=first, time="year", id="id", weights=weights)
    table = model.fit(fixed=COEFFICIENTS).predict_linear_predictor(first.head(3), landmark=0, reference=reference)
    for column in ("linear_predictor", "lower", "upper"):
        np.testing.assert_allclose(table[column], expected, atol=1e-7)


def test_a_covariate_that_changes_at_the_landmark_counts():
    fit = fitted("a ~ t + dose + (t | id)", {"death": SURV + "t"}, association="mean")
    visits = rows_of(DATA.visits, 3).head(2).assign(dose=[0.0, 2.0])
    landmark = visits["t"].iloc[-1]
    index = fit.predict_linear_predictor(visits, landmark=landmark, reference="zero")["linear_predictor"].item()
    level = fit.predict_markers(visits, landmark=landmark, times=landmark)["mean"].item()
    assert index == pytest.approx(fit.params["death", "value(a)"] * level, abs=1e-4)


def test_a_fit_without_its_subjects_has_no_sample_to_centre_in(tmp_path):
    fit = models.simple()
    fit.save(tmp_path / "without.jva")
    fit.save(tmp_path / "with.jva", include_data=True)
    visits = rows_of(DATA.visits, 3)
    with pytest.raises(jv.JointVAError, match="include_data=True, or pass reference='zero'"):
        jv.load(tmp_path / "without.jva").predict_linear_predictor(visits, landmark=1)
    for name, reference in (("without.jva", "zero"), ("with.jva", "sample")):
        tables = (
            each.predict_linear_predictor(visits, landmark=1, reference=reference)
            for each in (jv.load(tmp_path / name), fit)
        )
        assert_same(*tables)
