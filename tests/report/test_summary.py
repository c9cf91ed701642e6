"""The summary shows the fit's own numbers in every format, and users' text stays text."""

import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from oracle_shapes import fitted
from small_models import DATA, joint, joint_fit

import jointva as jv
from jointva.report.numbers import format_p_value

AWKWARD = r"<i>50% & $x_1$ #{\bf}~^"


def cells(fit, section, label, **options):
    """What follows a label in a section of the text."""
    lines = fit.summary(**options).as_text().partition(f"\n{section}")[2].splitlines()
    return next(line for line in lines if line.startswith(label + "  "))[len(label) :].split()


def awkward_fit():
    visits = DATA.visits.rename(columns={"x": AWKWARD})
    return jv.JointModel({AWKWARD: f"a ~ `{AWKWARD}` + I(t > 1) + (1 | id)"}, data=visits, time="t").fit()


def test_heading_counts_the_data():
    fit = joint().fit("gva")
    text = fit.summary().as_text()
    expected = {
        "No. Subjects": 60,
        "No. Measurements": DATA.visits["a"].count(),
        "No. Events": DATA.deaths["event"].sum(),
        "No. Parameters": 11,
        "Lower Bound": fit.llf,
        "AIC": 22 - 2 * fit.llf,
        "BIC": 11 * np.log(60) - 2 * fit.llf,
    }
    found = {label: float(re.search(rf"{label}: +(\S+)", text)[1]) for label in expected}
    assert found == pytest.approx(expected, abs=5e-4)
    assert re.search("Converged: +Yes", text)
    assert str(fit.summary()) == repr(fit.summary()) == text


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_rows_hold_the_estimates(alpha):
    fit, key = joint_fit(), ("death", "value(a)")
    limits = fit.conf_int(alpha).loc[key].tolist()
    expected = [fit.params[key], fit.bse[key], fit.zvalues[key], fit.pvalues[key], *limits]
    expected += np.exp([fit.params[key], *limits]).tolist()
    row = cells(fit, "Event death", "value(a)", alpha=alpha)
    assert (row.pop(3), expected[3] < 0.001) == ("<0.001", True)
    assert [*map(float, row)] == pytest.approx(expected[:3] + expected[4:], abs=5e-4)
    np.testing.assert_allclose(fit.summary(alpha).to_frame().loc[key], expected)
    found = [*map(float, cells(fit, "Variance components", "a: sd(t)", alpha=alpha))]
    assert found == pytest.approx(fit.variance_components(alpha).loc["a", "sd(t)"].tolist(), abs=5e-5)
    assert f"[{alpha / 2:g}" in fit.summary(alpha).as_text()


def test_frame_has_hazard_ratios_only_for_effects_on_a_hazard():
    summary = joint_fit().summary()
    frame = summary.to_frame()
    assert frame.index.equals(joint_fit().params.index)
    assert list(frame["hazard_ratio"].dropna().index) == [("death", "x"), ("death", "value(a)")]
    frame.iloc[:] = 0.0
    pd.testing.assert_series_equal(summary.to_frame()["coef"], joint_fit().params)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_tiny_and_huge_numbers_keep_their_digits(unit):
    fit = joint(visits=DATA.visits.assign(x=unit * DATA.visits["x"])).fit()
    assert float(cells(fit, "Marker a", "x")[0]) == pytest.approx(fit.params["a", "x"], rel=5e-3, abs=0)


@pytest.mark.parametrize(
    ("name", "likelihood", "phrases"),
    [
        ("one_marker", "gva", ["Baseline: log(t)", "value(a) (the deviation from", "all at the origin 0"]),
        ("one_marker", "exact", ["Log-Likelihood:", "Adaptive quadrature"]),
        ("late_entry_after_a_later_origin", "gva", ["Weibull", "whole fitted marker", "origin 2; conditioned on"]),
        ("late_entry_not_conditioned", "gva", ["not conditioned on survival"]),
        ("recurrent_with_frailty", "gva", ["recurrent events", "relapse: sd(frailty)"]),
    ],
)
def test_text_says_what_was_fitted(name, likelihood, phrases):
    text = " ".join(fitted(name, likelihood)[0].summary().as_text().split())
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_fixed_parameters_are_marked():
    fit = joint().fit(fixed={"value(a)": 0.5, "sd(t)": 0.4})
    assert cells(fit, "Event death", "value(a)")[:3] == ["0.5000", "fixed", "1.649"]
    assert cells(fit, "Variance components", "a: sd(t)") == ["0.4000", "fixed"]


def test_fit_without_errors_shows_estimates_alone():
    fit = joint().fit(hessian=None)
    assert cells(fit, "Marker a", "x") == [f"{fit.params['a', 'x']:.4f}"]
    assert "nan" not in fit.summary().as_text()


def test_failure_is_repeated_in_every_format():
    with pytest.warns(jv.ConvergenceWarning):
        summary = joint().fit(max_iter=1).summary()
    assert re.search("Converged: +NO", summary.as_text())
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert "The fit did not converge" in text


def test_component_on_the_boundary_has_no_interval():
    visits = DATA.visits.assign(a=DATA.visits["a"] - DATA.visits.groupby("id")["a"].transform("mean"))
    with pytest.warns(jv.SingularFitWarning):
        fit = jv.JointModel("a ~ 1 + (1 | id)", data=visits, time="t").fit()
    assert cells(fit, "Variance components", "a: sd(Intercept)")[1:] == ["boundary"]
    assert "The fit is singular" in fit.summary().as_text()


def test_html_is_well_formed_and_escapes_names():
    fit = awkward_fit()
    page = fit.summary().as_html()
    root = ElementTree.fromstring(page.replace("<br>", "<br/>"))
    assert root.find(".//i") is None
    rows = {row[0].text: [cell.text for cell in row[1:]] for row in root.iter("tr")}
    assert rows[AWKWARD] == cells(fit, "Marker", AWKWARD)
    assert fit.summary()._repr_html_() == page


def test_html_is_ascii_and_carries_its_style():
    name = "β₂ größe ≥ 3"
    visits = DATA.visits.rename(columns={"x": name})
    page = jv.JointModel(f"a ~ `{name}` + (1 | id)", data=visits, time="t").fit().summary().as_html()
    root = ElementTree.fromstring(page.encode("ascii").replace(b"<br>", b"<br/>"))
    assert name in [row[0].text for row in root.iter("tr")]
    rules = re.findall(r"([^{}]+)\{", root.find("style").text)
    assert rules
    assert all(selector.split()[0] == ".jointva-summary" for rule in rules for selector in rule.split(","))


def test_a_p_value_is_never_zero():
    summary = joint_fit().summary()
    assert joint_fit().pvalues["a", "Intercept"] < 1e-4
    assert cells(joint_fit(), "Marker a", "Intercept")[3] == "<0.001"
    assert "<td>&lt;0.001</td>" in summary.as_html()
    assert r"& \textless{}0.001 &" in summary.as_latex()
    assert [format_p_value(p) for p in (0.0, 0.00099, 0.001, 0.0504)] == ["<0.001", "<0.001", "0.001", "0.050"]


def test_a_p_value_that_underflows_is_shown_as_a_limit():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.arange(900) // 3, "t": np.arange(900) % 3})
    rows["y"] = 20 * rows["t"] + rng.normal(size=900) + 40 * rng.normal(size=300).repeat(3)
    smaller, larger = (jv.JointModel(f"y ~ {mean} + (1 | id)", data=rows, time="t").fit() for mean in ("1", "t"))
    assert str(larger.wald_test("t")).endswith("p < 1e-300")
    table = jv.anova(smaller, larger)
    assert table["note"].tolist() == ["", "the p-value is below 1e-300"]
    assert "e-300" in repr(table[["pvalue"]])
    assert np.isnan(table["pvalue"].iloc[0])
