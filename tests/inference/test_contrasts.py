"""Contrasts, against hand arithmetic and against fits in which the contrast is itself a coefficient."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from small_models import DATA, joint, joint_fit

import jointva as jv

PBC2 = jv.datasets.load_pbc2()
PATIENTS = PBC2.drop_duplicates("id")
COLUMNS = ["estimate", "se", "lower", "upper", "pvalue"]


def survival(terms, data=PATIENTS, **options):
    event = jv.Event(f"Surv(years, status2) ~ {terms}", baseline="gompertz")
    return jv.JointModel(events={"death": event}, data=data, time="year", id="id", **options).fit()


def bilirubin(marker="log(serBilir) ~ year + (year | id)", terms="age + value(bili)", **options):
    event = jv.Event(f"Surv(years, status2) ~ {terms}", baseline="gompertz")
    return jv.JointModel({"bili": marker}, {"death": event}, PBC2, time="year", **options).fit(likelihood="gva")


def assert_is_coefficient(table, fit, key, tolerance=2e-3):
    """The table's one row is this coefficient of another fit, within so many standard errors."""
    (row,) = table.to_dict("records")
    assert row["estimate"] == pytest.approx(fit.params[key], abs=tolerance * fit.bse[key])
    assert row["se"] == pytest.approx(fit.bse[key], rel=tolerance)


# Weights by key


@given(st.lists(st.integers(-20, 20), min_size=3, max_size=3).filter(any), st.floats(0.001, 0.5))
def test_weights_give_the_linear_combination(weights, alpha):
    fit = joint_fit()
    keys = [("a", "x"), ("death", "x"), ("death", "value(a)")]
    by_key = dict(zip(keys, weights, strict=True))
    estimate = fit.params[keys] @ weights
    se = np.sqrt(weights @ fit.cov_params().loc[keys, keys].to_numpy() @ weights)
    lower, upper = stats.norm.interval(1 - alpha, estimate, se)
    pvalue = fit.wald_test(by_key).pvalue

    table = fit.contrast(by_key, alpha=alpha)
    assert list(table.columns) == COLUMNS
    np.testing.assert_allclose(table.iloc[0], [estimate, se, lower, upper, pvalue], rtol=1e-8)
    ratios = [np.exp(estimate), np.exp(estimate) * se, np.exp(lower), np.exp(upper), pvalue]
    np.testing.assert_allclose(fit.contrast(by_key, exp=True, alpha=alpha).iloc[0], ratios, rtol=1e-8)


def test_several_contrasts_keep_their_names_and_order():
    fit = joint_fit()
    named = {"double": {"value(a)": 2}, "less": {"value(a)": 1, ("death", "x"): -1}, "plain": ("a", "x")}
    table = fit.contrast(named)
    assert list(table.index) == list(named)
    unnamed = fit.contrast(list(named.values()))
    assert list(unnamed.index) == ["death: 2 * value(a)", "death: - x + value(a)", "a: x"]
    np.testing.assert_array_equal(table, unnamed)
    assert_is_coefficient(table.tail(1), fit, ("a", "x"), 1e-12)


def test_a_fixed_coefficient_has_no_spread_and_no_test():
    fit = joint().fit(fixed={"value(a)": 0.5})
    np.testing.assert_allclose(fit.contrast({"value(a)": 2}).iloc[0], [1, 0, 1, 1, np.nan], atol=1e-12)


def test_errors_follow_the_covariance_type():
    fit = joint().fit(cov_type="robust")
    assert_is_coefficient(fit.contrast("death", changes={"x": 1}), fit, ("death", "x"), 1e-12)


# Changes in a variable


@pytest.mark.parametrize(
    ("terms", "changes", "at", "other_terms", "term"),
    [
        ("age", {"age": 10}, None, "I(age / 10)", "I(age / 10)"),
        ("scale(age)", {"age": 1}, None, "age", "age"),
        ("age", {"age": "sd"}, None, "scale(age)", "scale(age)"),
        ("log(serBilir)", {"serBilir": "doubling"}, None, "log2(serBilir)", "log2(serBilir)"),
        ("log10(serBilir / 17)", {"serBilir": "doubling"}, None, "log2(serBilir)", "log2(serBilir)"),
        ("log(serBilir)", {"log(serBilir)": "sd"}, None, "scale(log(serBilir))", "scale(log(serBilir))"),
        ("sex", {"sex": ["male", "female"]}, None, "I(1 * (sex == 'female'))", "I(1 * (sex == 'female'))"),
        ("I(sex == 'male')", {"sex": ["female", "male"]}, None, "sex", "sex[T.male]"),
        ("age * sex", {"sex": ["female", "male"]}, {"age": 60}, "I(age - 60) * sex", "sex[T.male]"),
        ("poly(age, 2)", {"age": [59.5, 60.5]}, None, "I(age - 60) + I((age - 60)^2)", "I(age - 60)"),
        ("poly(age, 2)", {"age": 1}, {"age": 59.5}, "I(age - 60) + I((age - 60)^2)", "I(age - 60)"),
        ("age + offset(age / 50)", {"age": 1}, None, "age", "age"),
    ],
)
def test_a_change_is_the_coefficient_of_the_recoded_model(terms, changes, at, other_terms, term):
    recoded = survival(other_terms)
    assert_is_coefficient(survival(terms).contrast("death", changes=changes, at=at), recoded, ("death", term))


@pytest.mark.parametrize("dtype", [int, float, "category", str])
def test_levels_are_given_as_the_table_holds_them(dtype):
    data = PATIENTS.assign(stage=PATIENTS["histologic"].clip(2).astype(int).astype(dtype))
    fit = survival("factor(stage)", data)
    levels = sorted(data["stage"].unique())
    table = fit.contrast("death", changes={"stage": levels})
    np.testing.assert_allclose(table["estimate"], fit.params.iloc[1:3])
    np.testing.assert_allclose(table["se"], fit.bse.iloc[1:3])


@pytest.mark.parametrize("response", ["log(serBilir)", "log10(serBilir)", "log(17.1 * serBilir)"])
def test_a_doubling_of_a_marker_is_free_of_its_base_and_units(response):
    table = bilirubin(f"{response} ~ year + (year | id)").contrast("death", changes={"value(bili)": "doubling"})
    assert_is_coefficient(table, bilirubin("log2(serBilir) ~ year + (year | id)"), ("death", "value(bili)"))


def test_an_association_is_per_standard_deviation_of_the_subjects_curves():
    fit = bilirubin(terms="value(bili) + slope(bili)")
    psi = fit.cov_re.to_numpy()
    value, slope = fit.params["death"][["value(bili)", "slope(bili)"]]
    table = fit.contrast("death", changes={"value(bili)": "sd", "slope(bili)": "sd"})
    np.testing.assert_allclose(table["estimate"], [value * psi[0, 0] ** 0.5, slope * psi[1, 1] ** 0.5], rtol=1e-6)
    later = fit.contrast("death", changes={"value(bili)": "sd"}, times=4)
    np.testing.assert_allclose(later["estimate"], value * np.sqrt([1, 4] @ psi @ [1, 4]), rtol=1e-6)


def test_a_standard_deviation_counts_each_subject_once():
    fit = jv.JointModel({"m": "albumin ~ age + (1 | id)"}, data=PBC2, time="year").fit()
    table = fit.contrast("m", changes={"age": "sd"})
    np.testing.assert_allclose(table["estimate"], fit.params["m", "age"] * PATIENTS["age"].std())


def test_arms_at_a_time_differ_as_their_predicted_means_do():
    fit = jv.JointModel({"m": "albumin ~ ns(year, 3) * drug + age + (1 | id)"}, data=PBC2, time="year").fit()
    arms = ["placebo", "D-penicil"]
    new = pd.DataFrame({"id": [1, 2], "drug": arms, "age": 50.0})
    means = fit.predict_markers(new, times=[0, 2, 6], level="population")["mean"].to_numpy().reshape(2, 3)
    differences = means[1] - means[0]

    table = fit.contrast("m", changes={"drug": arms}, times=[0, 2, 6])
    np.testing.assert_allclose(table["estimate"], differences, atol=1e-10)
    assert list(table["time"]) == [0, 2, 6]
    from_baseline = fit.contrast("m", changes={"drug": arms}, times=[2, 6], since=0)
    np.testing.assert_allclose(from_baseline["estimate"], differences[1:] - differences[0], atol=1e-10)


def test_a_hazard_ratio_at_a_time_is_the_main_effect_with_time_centred_there():
    table = survival("age + age:year").contrast("death", changes={"age": 1}, times=4)
    assert_is_coefficient(table, survival("age + age:I(year - 4)"), ("death", "age"))


def test_an_effect_through_the_marker_is_the_coefficient_under_deviation():
    marker = "log(serBilir) ~ year + sex + (year | id)"
    mean = bilirubin(marker, "sex + value(bili)", association="mean")
    sexes = {"sex": ["female", "male"]}
    total = mean.contrast("death", changes=sexes, holding="random effects")
    assert_is_coefficient(total, bilirubin(marker, "sex + value(bili)"), ("death", "sex[T.male]"))
    assert "includes the effect through bili" in total["note"].item()

    direct = mean.contrast("death", changes=sexes)
    assert_is_coefficient(direct, mean, ("death", "sex[T.male]"), 1e-12)
    assert "leaves out" in direct["note"].item()


def test_a_shift_in_the_mean_reaches_the_hazard_by_its_value_slope_and_area():
    marker = "log(serBilir) ~ year * sex + (year | id)"
    fit = bilirubin(marker, "value(bili) + slope(bili) + area(bili)", association="mean")
    level, trend = fit.params["bili"][["sex[T.male]", "year:sex[T.male]"]]
    shifts = [level + 3 * trend, trend, 3 * level + 4.5 * trend]
    expected = fit.params["death"][["value(bili)", "slope(bili)", "area(bili)"]] @ shifts
    table = fit.contrast("death", changes={"sex": ["female", "male"]}, times=3, holding="random effects")
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-6)


def test_a_fit_without_its_data_lacks_only_a_covariates_standard_deviation(tmp_path):
    joint_fit().save(tmp_path / "fit.jva")
    loaded = jv.load(tmp_path / "fit.jva")
    changes = {"x": 2, "value(a)": "sd"}
    pd.testing.assert_frame_equal(
        loaded.contrast("death", changes=changes), joint_fit().contrast("death", changes=changes)
    )
    with pytest.raises(jv.JointVAError, match="Give it as a number"):
        loaded.contrast("death", changes={"x": "sd"})


def test_a_time_beyond_the_data_warns():
    with pytest.warns(jv.DataWarning, match="extrapolation"):
        joint_fit().contrast("a", changes={"t": [0, 2 * DATA.visits["t"].max()]})


@pytest.fixture(scope="module")
def curved():
    marker = "log10(serBilir) ~ year * drug + (1 | id)"
    return bilirubin(marker, "ns(age, 2) + sex + sex:year + value(bili)")


@pytest.mark.parametrize(
    ("first", "options", "message"),
    [
        ({}, {}, "A contrast is a key"),
        ("death", {}, "A contrast is a key"),
        ({"value(bili)": 0}, {}, "are zero"),
        ({"value(bili)": np.nan}, {}, "finite"),
        ({"value(bili)": "sd"}, {}, "changes="),
        ({"sd(Intercept)": 1}, {}, "variance component"),
        ({"spline": ("death", "ns(age, 2)")}, {}, "has 2 rows"),
        ({"value(bili)": 1}, {"times": 2}, "goes with"),
        ({"value(bili)": 1}, {"exp": "yes"}, "True or False"),
        ({"value(bili)": 1}, {"alpha": 95}, "alpha"),
        ("dead", {"changes": {"age": 1}}, "no marker or event"),
        ("death", {"changes": {"age": 10}}, "depends on where it starts"),
        ("death", {"changes": {"age": "sd"}}, "depends on where it starts"),
        ("death", {"changes": {"sex": 1}, "times": 1}, "is a factor"),
        ("death", {"changes": {"sex": ["female", "male"]}}, "Say when"),
        ("death", {"changes": {"sex": ["female", "Male"]}, "times": 1}, "Male"),
        ("death", {"changes": {"bili": 1}}, r"Did you mean 'value\(bili\)'"),
        ("death", {"changes": {"drug": ["placebo", "D-penicil"]}}, "in a marker's formula"),
        ("death", {"changes": {"age": [50, 60]}, "holding": "markers"}, "association='mean'"),
        ("death", {"changes": {"age": [50, 60]}, "at": {"Sex": "male"}}, "not a covariate"),
        ("death", {"changes": {"age": ["young", "old"]}}, "numbers are needed"),
        ("death", {"changes": {"value(bili)": ["low", "high"]}}, "numbers are needed"),
        ("bili", {"changes": {"year": 1}}, "at= must give"),
        ("bili", {"changes": {"drug": ["placebo", "D-penicil"]}, "times": 1, "exp": True}, "not a natural log"),
    ],
)
def test_refusals(curved, first, options, message):
    with pytest.raises((jv.FormulaError, jv.DataError), match=message):
        curved.contrast(first, **options)


def test_a_doubling_needs_a_marker_on_a_log_scale():
    with pytest.raises(jv.FormulaError, match="no one effect"):
        joint_fit().contrast("death", changes={"value(a)": "doubling"})


def test_a_ratio_of_a_marker_that_may_be_no_log_warns():
    pbc2 = jv.datasets.load_pbc2().assign(log_albumin=lambda rows: np.log(rows["albumin"]))

    def ratio(response):
        fit = jv.JointModel({"m": f"{response} ~ year + (1 | id)"}, data=pbc2, time="year").fit()
        return fit.contrast("m", changes={"year": 1}, exp=True)["estimate"].item()

    assert ratio("log_albumin") == pytest.approx(ratio("log(albumin)"))
    for response in ("albumin", "sqrt(albumin)"):
        with pytest.warns(jv.DataWarning, match="only if .* is a natural log"):
            ratio(response)
