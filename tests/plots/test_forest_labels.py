"""The forest plot's labels and numbers."""

import re
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plots.drawn import is_on_figure
from prediction.models import DATA, LINE, SURV, fitted

import jointva as jv

interval_texts = pytest.importorskip("jointva.plots.number_texts", exc_type=ImportError).interval_texts


@cache
def with_factors():
    deaths = DATA.deaths.assign(
        arm=np.array(["placebo", "high", "low"])[DATA.deaths["id"] % 3], sex=np.where(DATA.deaths["g"], "m", "f")
    )
    return fitted(
        LINE, {"death": SURV + "relevel(arm, 'placebo') * sex + x + value(a) + value(a):sex + t"}, deaths=deaths
    )


def labels(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_yticklabels()]


def test_each_row_says_in_words_what_its_term_compares():
    fit = with_factors()
    keys = list(fit.summary().to_frame().dropna(subset="hazard_ratio").index)
    arm = "relevel(arm, 'placebo')"
    times = "\N{MULTIPLICATION SIGN}"
    assert dict(zip((term for _, term in keys), labels(fit.plot_forest()), strict=True)) == {
        f"{arm}[T.high]": "arm: high vs placebo",
        f"{arm}[T.low]": "arm: low vs placebo",
        "sex[T.m]": "sex: m vs f",
        "x": "x",
        f"{arm}[T.high]:sex[T.m]": f"arm (high vs placebo) {times} sex (m vs f)",
        f"{arm}[T.low]:sex[T.m]": f"arm (low vs placebo) {times} sex (m vs f)",
        "value(a)": "a: current value",
        "value(a):sex[T.m]": f"a (current value) {times} sex (m vs f)",
    }


def test_the_users_labels_replace_variables_terms_and_submodels(pyplot):
    own = {"arm": "Dose", "value(a)": "Albumin, per g/dl", ("death", "x"): "Age " * 20, "death": "All-cause death"}
    for ax in (None, pyplot.subplots()[1]):
        ax = with_factors().plot_forest(labels=own, ax=ax)
        assert {"Dose: high vs placebo", "Albumin, per g/dl"} <= set(labels(ax))
        assert ax.get_ylabel() == "All-cause death"
        assert is_on_figure(ax)


def test_the_numbers_are_the_summarys_with_even_decimals():
    fit = with_factors()
    table = fit.summary().to_frame().dropna(subset="hazard_ratio").iloc[:, -3:]
    for decimals, options in ((2, {}), (3, {"decimals": 3})):
        expected = ["{:.{d}f} ({:.{d}f} to {:.{d}f})".format(*row, d=decimals) for row in table.to_numpy()]
        assert labels(fit.plot_forest(**options).child_axes[0]) == expected


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(-100, 100), st.floats(2e-4, 50)), min_size=1, max_size=5))
def test_numbers_share_their_decimals_and_tell_an_estimate_from_its_limits(rows):
    values = np.array([(estimate, estimate - margin, estimate + margin) for estimate, margin in rows])
    texts = interval_texts(values, [False] * len(rows), are_ratios=False, decimals=None)
    numbers = [re.findall(r"-?[\d.]+", text.replace("\N{MINUS SIGN}", "-")) for text in texts]
    (decimals,) = {len(number.partition(".")[2]) for row in numbers for number in row}
    assert np.abs(np.array(numbers, dtype=float) - values).max() <= 0.5001 * 10.0**-decimals
    assert all(len(set(row)) == 3 for row in numbers)


def test_a_ratio_is_never_written_as_zero():
    assert interval_texts(np.array([[0.2, 0.001, 40]]), [False], True, None) == ["0.20 (<0.01 to 40.00)"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"Sex": "Gender"}}, "Did you mean 'sex'"),
        ({"labels": ["a"]}, "a dict"),
        ({"decimals": -1}, "decimals"),
    ],
)
def test_refusals_leave_no_figure(pyplot, options, message):
    with pytest.raises(jv.FormulaError, match=message):
        with_factors().plot_forest(**options)
    assert not pyplot.get_fignums()
