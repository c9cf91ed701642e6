"""Population curves and one subject's predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plots.drawn import band, legend, lines, named
from prediction import models
from prediction.models import DATA, LATE, SURV, own
from scipy.special import expit, ndtri

import jointva as jv

T = np.array([0.5, 1.0, 3.0])


def spread(fit):
    return np.sqrt([[1, t] @ fit.cov_re.to_numpy()[:2, :2] @ [1, t] for t in T])


def test_mean_curves_and_both_bands():
    fit = models.simple()
    ax = fit.plot_markers(covariates={"x": [1, -1]}, times=T, alpha=0.1)
    for place, x in enumerate([1, -1]):
        design = np.column_stack([T**0, T, x * T**0])
        mean, se = design @ fit.params["a"], np.sqrt(np.diag(design @ fit.cov_params().loc["a", "a"] @ design.T))
        assert_allclose(named(ax, f"x={x}"), np.column_stack([T, mean]))
        assert_allclose(band(ax, place), mean[:, None] + np.outer(se, ndtri([0.05, 0.95])), rtol=1e-5)
    ax = fit.plot_markers(covariates={"x": [1, -1]}, times=T, band="subjects")
    assert_allclose(band(ax, 1), mean[:, None] + np.outer(spread(fit), ndtri([0.025, 0.975])))
    assert legend(ax)[-1] == "95% of subjects"


def test_covariates_left_out_are_typical_of_the_weighted_subjects():
    visits = DATA.visits.assign(arm=np.where(DATA.visits["id"] <= 50, "early", "late"), tall=DATA.visits["g"] == 1)
    weights = {subject: 1 + 9 * (subject <= 50) for subject in range(1, 151)}
    fit = models.fitted("a ~ t + x + arm + tall + (1 | id)", None, visits, None, weights=weights)
    people = visits.dropna(subset="a").drop_duplicates("id")
    people = people.loc[people.index.repeat(people["id"].map(weights))]
    x, tall = np.sort(people["x"])[(len(people) - 1) // 2], people["tall"].mode()[0]
    ax = fit.plot_markers(times=T, alpha=None)
    assert_allclose(named(ax, "Mean")[:, 1], [fit.params["a"] @ [1, t, x, 0, tall] for t in T])
    assert legend(ax) == [f"x={x:.4g}, arm=early, tall={tall}", "Mean"]


def test_ranges_from_pandas_serve_as_levels():
    rows = DATA.deaths.assign(band=pd.cut(DATA.deaths["x"], [-9, -1, 9]))
    fit = jv.JointModel(events=jv.Event(SURV + "band", baseline="constant"), data=rows, time="t").fit()
    assert_allclose(named(fit.plot_hazard(), "band=(-1, 9]")[:, 1], np.exp(fit.params.sum()))
    assert legend(fit.plot_standardised("band", alpha=None)) == ["band=(-9, -1]", "band=(-1, 9]"]


def test_a_binary_marker_is_on_the_scale_of_probabilities():
    fit = models.of_family("binomial")
    ax = fit.plot_markers("y", times=T, band="subjects")
    eta = fit.params["y", "Intercept"] + fit.params["y", "t"] * T
    assert_allclose(band(ax), expit(eta[:, None] + np.sqrt(fit.cov_re.iloc[1, 1]) * ndtri([0.025, 0.975])))
    assert ax.get_ylabel() == "Probability of y"


def test_hazard_quantiles():
    fit = models.simple()
    ax, coefficients = fit.plot_hazard(covariates={"x": 2}, times=T, quantiles=[0.2, 0.5, 0.8]), fit.params["death"]
    median = coefficients["Intercept"] + 2 * coefficients["x"] + coefficients["log(t)"] * np.log(T)
    for line, quantile in zip(lines(ax), [0.2, 0.5, 0.8], strict=True):
        assert_allclose(np.log(line[:, 1]), median + abs(coefficients["value(a)"]) * spread(fit) * ndtri(quantile))
    assert legend(ax) == ["x=2", "Median", "20% and 80% quantiles"]


def test_a_hazard_without_random_effects_is_one_curve_on_its_own_clock():
    relapse = jv.Event(models.SURV + "t", recurrent=True, timescale="gap")
    rows = DATA.relapses.assign(start=DATA.relapses["start"] + 40, stop=DATA.relapses["stop"] + 40)
    fit = jv.JointModel(events=relapse, data=rows, time="t", id="id", origin=40).fit()
    ax = fit.plot_hazard()
    ((gaps, hazard),) = (line.T for line in lines(ax))
    assert gaps[-1] == pytest.approx((rows["stop"] - rows["start"]).max())
    assert_allclose(np.log(hazard), fit.params.iloc[0] + fit.params.iloc[1] * gaps)
    assert ax.get_xlabel() == "t since the last event"


def test_a_subject_shows_their_predictions_and_which_measurements_were_used():
    fit, subject = models.competing(), LATE.visits.dropna().query("t < 1.5")["id"].mode()[0]
    visits, options = own(LATE.visits, subject), {"landmark": 1.0}
    a, _, risk = fit.plot_subject(visits, horizon=3.5, **options)
    measured = visits.dropna(subset="a")[["t", "a"]]
    assert_allclose(named(a, "Measured"), measured.query("t <= 1"))
    assert_allclose(named(a, "Later, not used"), measured.query("t > 1"))
    means = fit.predict_markers(visits, times=lines(a)[0][:, 0], **options).query("marker == 'a'")
    assert_allclose(np.column_stack([lines(a)[0], band(a)]), means[["time", "mean", "lower", "upper"]])
    dropout = named(risk, "dropout")
    risks = fit.predict_risk(visits, times=dropout[:, 0], **options).query("event == 'dropout'")
    assert_allclose(np.column_stack([dropout, band(risk, 1)]), risks[["time", "risk", "lower", "upper"]])
    assert_allclose(named(fit.plot_subject(id=subject, horizon=3.5, alpha=None, **options)[2], "dropout"), dropout)


def test_a_subjects_bands_say_what_they_cover():
    fit, options = models.simple(), {"landmark": 1.0, "interval": "subject"}
    visits = own(DATA.visits, 3)
    marker, risk = fit.plot_subject(visits, horizon=3, **options)
    risks = fit.predict_risk(visits, times=lines(risk)[0][:, 0], **options)
    assert_allclose(band(risk), risks[["lower", "upper"]])
    assert legend(marker)[-1] == "95% interval of this\nsubject's true curve"
    assert legend(risk) == ["95% interval of this\nsubject's own risk"]
    assert legend(fit.plot_subject(visits, landmark=1)[1]) == ["95% CI of the mean risk\nwith this history"]


def test_the_axis_of_hazards_stays_near_the_median():
    pbc2 = jv.datasets.load_pbc2()
    fit = jv.JointModel("log(serBilir) ~ year + (year | id)", "Surv(years, status2) ~ age", pbc2, time="year").fit()
    ax = fit.plot_hazard(quantiles=[0.001, 0.5, 0.999])
    lowest, median, highest = (line[:, 1] for line in lines(ax))
    bottom, top = ax.get_ylim()
    assert lowest.min() < bottom < median.min()
    assert median.max() < top < 100 * median.max() < highest.max()


def test_counts_do_not_share_an_axis_with_risks():
    axes = models.recurrent().plot_subject(id=3, landmark=1, alpha=None)
    assert [ax.get_ylabel() for ax in axes] == ["a", "Risk of death", "Expected number of relapse"]


def test_successes_are_shown_as_proportions_in_a_model_without_events():
    visits = models.with_response("poisson").assign(misses=3)
    fit = models.fitted(jv.Marker("cbind(y, misses) ~ t + (1 | id)", family="binomial"), None, visits, None)
    y = own(visits, 3)["y"]
    assert_allclose(named(fit.plot_subject(id=3, landmark=3), "Measured")[:, 1], y / (y + 3))


def test_values_below_a_detection_limit_are_marked():
    rows = models.with_response("gaussian").query("y == 0 and t < 2")
    ax = models.of_family("gaussian").plot_subject(id=rows["id"].iloc[0], landmark=2, marker="y", alpha=None)[0]
    assert_allclose(named(ax, "Measured, below limit"), own(rows, rows["id"].iloc[0])[["t", "y"]])


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        ("markers", {"marker": "A"}, "Did you mean 'a'"),
        ("markers", {"covariates": {"X": 1}}, "not a covariate.*Did you mean 'x'"),
        ("markers", {"covariates": {"x": range(11)}}, "from 1 to 10"),
        ("markers", {"times": 2}, "several times"),
        ("markers", {"band": "wide"}, "band='wide'"),
        ("hazard", {"quantiles": [5, 95]}, "between 0 and 1"),
        ("subject", {"landmark": 1}, "150 subjects. Choose one"),
        ("subject", {"landmark": 1, "id": 1, "interval": "own"}, "interval=.own."),
        ("subject", {"landmark": 1, "id": 999}, "No subject has the id 999"),
        ("subject", {"landmark": 2, "id": 1, "horizon": 1}, "must be after landmark"),
    ],
)
def test_refusals_leave_no_figure(pyplot, plot, options, message):
    with pytest.raises(jv.JointVAError, match=message):
        getattr(models.simple(), f"plot_{plot}")(**options)
    assert not pyplot.get_fignums()


def test_markers_of_one_laboratory_column_are_labelled_by_name():
    pbc2 = jv.datasets.load_pbc2()
    markers = {
        "bili": jv.Marker("log(AVAL) ~ year + (1 | id)", pbc2.assign(AVAL=pbc2["serBilir"])),
        "albumin": jv.Marker("AVAL ~ year + (1 | id)", pbc2.assign(AVAL=pbc2["albumin"])),
    }
    axes = jv.JointModel(markers, time="year").fit().plot_markers()
    assert [ax.get_ylabel() for ax in axes] == ["bili: log(AVAL)", "albumin"]
