"""The residual plots."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plots.drawn import lines, named, step_at
from prediction import models
from prediction.models import DATA, LATE, SURV

import jointva as jv


@pytest.mark.parametrize("against", [None, "t", "x", "g"])
def test_a_markers_residuals(against):
    fit = models.simple()
    rows = DATA.visits.assign(fitted=fit.fitted("marginal")["a"], residual=fit.residuals("marginal")["a"])
    ax = fit.plot_residuals("marginal", against=against)
    assert_allclose(lines(ax)[0], rows.dropna(subset="a")[[against or "fitted", "residual"]])


def test_a_subjects_martingale_residual_is_the_sum_over_their_rows():
    rows = LATE.split.assign(arm=np.where(LATE.split["g"], "treated", "control"), weight=1 + LATE.split["id"] % 3)
    fit = jv.JointModel(events={"death": SURV + "w + t"}, data=rows, time="t", id="id", weights="weight").fit()
    people = rows.groupby("id").first().assign(total=fit.residuals("martingale")["death"].groupby(rows["id"]).sum())
    ax = fit.plot_residuals("martingale", against="arm")
    assert_allclose(lines(ax)[0][:, 1], people["total"])
    means = [np.average(own["total"], weights=own["weight"]) for _, own in people.groupby("arm")]
    assert_allclose(named(ax, "Group means")[:, 1], means)
    assert [text.get_text() for text in ax.get_xticklabels()] == ["control", "treated"]


def test_a_right_model_follows_the_diagonals():
    fit = models.recurrent()
    expected, found = lines(fit.plot_residuals("qq"))[0].T
    assert_allclose(found, np.sort(fit.residuals("standardised", seed=0)["a"].dropna()))
    assert np.abs(found - expected)[np.abs(expected) < 1.5].max() < 0.2
    for ax in fit.plot_residuals("cox-snell"):
        assert_allclose(step_at(lines(ax)[0], [0.25, 0.5, 1]), [0.25, 0.5, 1], rtol=0.3)


def test_cox_snell_residuals_add_up_over_split_rows():
    whole, split = (
        lines(jv.JointModel(events=SURV + "x + t", data=rows, time="t", id="id").fit().plot_residuals())[0]
        for rows in (LATE.deaths, LATE.split)
    )
    assert_allclose(split, whole, atol=1e-5)


def test_only_gaussian_markers_have_a_quantile_plot():
    fit = models.of_family("binomial")
    assert fit.plot_residuals("qq").get_title() == "a"
    with pytest.raises(jv.JointVAError, match="Only a Gaussian"):
        fit.plot_residuals("qq", "y")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "deviance"}, "kind='deviance'"),
        ({"kind": "qq", "against": "t"}, "takes no against"),
        ({"kind": "martingale", "part": "a"}, "not among the model's events"),
        ({"kind": "martingale", "against": "dose"}, "same in all of a subject's rows"),
        ({"against": "height"}, "not a column"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jv.JointVAError, match=message):
        models.simple().plot_residuals(**options)


def test_a_covariate_is_needed_only_for_the_subjects_of_the_part():
    ill = models.illness_tables()["late_death"]
    ax = models.illness().plot_residuals("martingale", "late_death", against=ill.set_index("id")["start"])
    assert_allclose(lines(ax)[0][:, 0], ill["start"])
    assert ax.get_xlabel() == "start"
