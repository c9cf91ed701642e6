"""Limits on both sides of a marker: as numbers, as columns, written in the values, or mistaken for a flag."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inputs.support import assert_same_fit, long_table, model, summary_text
from scipy import special, stats

import jointva as jv
from jointva.data.detection_limits import ABOVE, BELOW, Readings, read_signs, write_signs
from jointva.formula.labels import as_labels
from jointva.simulation.limits import impute_limits

LOW = 0.6
HIGH = 12.0
BILI = "log(serBilir) ~ year + (1 | id)"


def limited(rows, formula=BILI, **limits):
    return model(rows, markers={"bili": jv.Marker(formula, **limits)})


def written(below="<0.6", above="> 12"):
    rows = long_table()
    values = rows["serBilir"]
    return rows.assign(serBilir=values.astype(object).mask(values <= LOW, below).mask(values >= HIGH, above))


@cache
def numeric_fit():
    return limited(long_table(), detection_limit=LOW, upper_limit=HIGH).fit()


@cache
def written_fit():
    return limited(written(), detection_limit=True).fit()


def test_the_likelihood_is_that_of_brute_force():
    rows = long_table()
    marker = jv.Marker(BILI, detection_limit=LOW, upper_limit=HIGH)
    fit = jv.JointModel({"bili": marker}, data=rows, time="year").fit("exact")
    sd_intercept, sd_error = fit.variance_components()["estimate"]

    effects = np.linspace(-7, 7, 1401)
    fixed = fit.params["bili", "Intercept"] + fit.params["bili", "year"] * rows[["year"]].to_numpy()
    values = rows[["serBilir"]].to_numpy()
    error = stats.norm(fixed + sd_intercept * effects, sd_error)
    by_row = np.select(
        [values <= LOW, values >= HIGH],
        [error.logcdf(np.log(LOW)), error.logsf(np.log(HIGH))],
        error.logpdf(np.log(values)),
    )
    by_subject = pd.DataFrame(by_row).groupby(rows["id"].to_numpy()).sum().to_numpy()
    expected = special.logsumexp(by_subject + stats.norm.logpdf(effects), b=0.01, axis=1).sum()
    assert fit.llf == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("below", "above"), [("<0.6", "> 12"), (" <= .60", ">=1.2e1"), ("≤0.6", "≥ 12")])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_written_limits_are_numeric_ones(below, above, dtype):
    rows = written(below, above).astype({"serBilir": dtype})
    assert_same_fit(limited(rows, detection_limit=True).fit(), numeric_fit())


def test_limits_in_columns_and_in_a_falling_response():
    assert_same_fit(
        limited(long_table().assign(low=LOW, high=HIGH), detection_limit="low", upper_limit="high").fit(), numeric_fit()
    )
    falling = limited(written(), "log(1 / serBilir) ~ year + (1 | id)", upper_limit=True).fit()
    assert falling.llf == pytest.approx(numeric_fit().llf, abs=1e-4)


def test_residuals_predictions_and_saving(tmp_path):
    np.testing.assert_allclose(written_fit().residuals(), numeric_fit().residuals(), atol=1e-6)
    assert "written in the values" in summary_text(written_fit())
    assert "upper limit: 12" in summary_text(numeric_fit())

    expected = numeric_fit().predict_risk(long_table().head(40), landmark=1.0, times=4.0, alpha=None)["risk"]
    for name, fit in {"written": written_fit(), "numeric": numeric_fit()}.items():
        fit.save(tmp_path / name, include_data=True)
        risks = jv.load(tmp_path / name).predict_risk(written().head(40), landmark=1.0, times=4.0, alpha=None)
        np.testing.assert_allclose(risks["risk"], expected, rtol=1e-5)


def test_a_simulation_keeps_the_limits():
    numbers = numeric_fit().simulate(seed=1).data["serBilir"]
    assert (numbers.min(), numbers.max()) == (LOW, HIGH)

    study = written_fit().simulate(seed=1)
    texts = study.data["serBilir"]
    is_censored = texts.str.contains("[<>]")
    assert set(texts[is_censored]) == {"<0.6", ">12.0"}
    assert texts[~is_censored].astype(float).between(LOW, HIGH, inclusive="neither").all()
    refit = study.model().fit()
    assert (abs(refit.params - written_fit().params)["bili"] < 3 * refit.bse["bili"]).all()


@pytest.mark.parametrize("side", [BELOW, ABOVE])
def test_unseen_limits_are_drawn_as_often_as_they_applied(side):
    rng = np.random.default_rng(0)
    limits = rng.choice([-1.0, 0.0], 20_000, p=[0.7, 0.3])
    values = rng.normal(size=len(limits))
    observed = Readings(side * np.maximum(values, limits), side * (values < limits))
    drawn = side * impute_limits(observed, side, np.arange(len(limits)), rng)
    assert np.mean(drawn == 0) == pytest.approx(0.3, abs=0.015)
    assert np.mean(drawn == -1) == pytest.approx(0.7, abs=0.015)


@given(st.lists(st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from([-1, 0, 1])), min_size=1))
def test_what_is_written_is_read_back(pairs):
    readings = Readings(*np.array(pairs).T)
    np.testing.assert_array_equal(read_signs(as_labels(write_signs(readings))), readings)


@pytest.mark.parametrize("text", ["<0.6", "<LOD", "BLQ", "< LLOQ", "ND", "Not detected"])
def test_no_advice_drops_the_low_values(text):
    with pytest.raises(jv.DataError, match="detection_limit=True") as refusal:
        limited(written(text, HIGH))
    assert "na_values" not in str(refusal.value)


@pytest.mark.parametrize("text", ["BLQ", "<0,6", "0.6 mg/dl"])
def test_text_without_a_plain_limit_is_refused(text):
    with pytest.raises(jv.DataError, match=f"neither a number nor a limit.*{re.escape(text)}"):
        limited(written(text), detection_limit=True)


@pytest.mark.parametrize(
    ("censored", "detected"), [(True, False), (False, True), ("Y", "N"), ("<", None), (1, 0), (0, 1), (1, 2), (1, None)]
)
def test_the_advice_for_a_flag_gives_the_right_fit(censored, detected):
    rows = long_table()
    rows["flag"] = [censored if value <= LOW else detected for value in rows["serBilir"]]
    rows["serBilir"] = rows["serBilir"].clip(lower=LOW)
    with pytest.raises((jv.DataError, jv.DataWarning), match="flag") as complaint:
        limited(rows, detection_limit="flag")
    exec(re.search(r"set (df.*) and pass", str(complaint.value))[1], {"df": rows})
    assert_same_fit(limited(rows, detection_limit="limit", upper_limit=HIGH).fit(), numeric_fit())


@pytest.mark.parametrize("dtype", [bool, int])
def test_a_flag_is_noticed_though_its_rows_have_no_value(dtype):
    rows = long_table()
    is_low = rows["serBilir"] <= LOW
    rows = rows.assign(flag=is_low.astype(dtype), serBilir=rows["serBilir"].mask(is_low))
    with pytest.raises((jv.DataError, jv.DataWarning), match=f"If {dtype(1)} marks.*has no value"):
        limited(rows, detection_limit="flag")


def test_reported_results_are_no_limits():
    rows = long_table().assign(reported=written()["serBilir"])
    with pytest.raises(jv.DataError, match="make it the response, with detection_limit=True"):
        limited(rows, detection_limit="reported")


@pytest.mark.parametrize("limits", [[1, 2], [1, np.nan], [1]])
def test_limits_that_resemble_a_flag_give_no_warning(limits):
    rows = long_table()
    limited(rows.assign(limit=np.resize(limits, len(rows))), detection_limit="limit")


def test_limits_must_leave_room_between_them():
    with pytest.raises(jv.FormulaError, match="must be below"):
        jv.Marker(BILI, detection_limit=2, upper_limit=1)
    with pytest.raises(jv.DataError, match="must be below"):
        limited(long_table().assign(low=3.0), detection_limit="low", upper_limit=2)
    with pytest.warns(jv.DataWarning, match="no value is at or above the upper limit"):
        limited(long_table(), upper_limit=1000)
