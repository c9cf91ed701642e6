"""The plot of standardised curves shows the numbers of its table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plots.drawn import band, legend, lines, named
from prediction import models
from prediction.models import DATA, SURV

import jointva as jv

OPTIONS = {"times": [1, 2, 3], "levels": [1, -1], "landmark": 0.5}


def test_each_event_has_a_panel_and_each_level_a_curve():
    fit = models.competing()
    axes = fit.plot_standardised("x", alpha=0.1, **OPTIONS)
    table = fit.standardise("x", alpha=0.1, **OPTIONS)
    for ax, event in zip(axes, ["death", "dropout"], strict=True):
        rows = table[(table["event"] == event) & (table["level"] == -1)]
        assert_allclose(np.hstack([named(ax, "x=-1"), band(ax, 1)]), rows[["time", "estimate", "lower", "upper"]])
        assert ax.get_ylabel() == f"Standardised risk of {event}"
        assert legend(ax) == ["x=1", "x=-1", "90% CI of each curve"]


def test_a_difference_has_its_own_band():
    fit = models.simple()
    ax = fit.plot_standardised("x", kind="rmst", difference=True, **OPTIONS)
    rows = fit.standardise("x", kind="rmst", **OPTIONS).query("level == -1")
    columns = ["time", "difference", "difference_lower", "difference_upper"]
    assert_allclose(np.hstack([named(ax, "x=-1 vs 1"), band(ax)]), rows[columns])
    assert legend(ax)[-1] == "95% CI of the difference"


def test_the_default_times_span_the_follow_up():
    fit = jv.JointModel(events=jv.Event(SURV + "g", baseline="constant"), data=DATA.deaths, time="t").fit()
    times, survival = named(fit.plot_standardised("g", kind="survival", alpha=None), "g=1").T
    assert (times[0], times[-1]) == (0, DATA.deaths["stop"].max())
    assert_allclose(survival, np.exp(-np.exp(fit.params.sum()) * times), rtol=1e-6)


def test_the_default_times_end_while_every_transition_is_still_observed():
    ax = models.illness().plot_standardised("g", kind="survival", alpha=None)
    assert ax.get_xlim()[1] == DATA.deaths["stop"].max()


def test_a_marker_and_a_recurrent_event_are_named_for_what_they_are():
    fit = models.recurrent()
    ax = fit.plot_standardised("x", kind="marker", levels=[0, 2], alpha=None)
    times, means = lines(ax)[1].T
    assert_allclose(means, fit.params["a"] @ np.array([times**0, times, 2 * times**0]))
    assert ax.get_ylabel() == "Standardised mean a"
    ax = fit.plot_standardised("x", part="relapse", alpha=None, **OPTIONS)
    assert ax.get_ylabel().split() == ["Standardised", "mean", "number", "of", "relapse"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "hazard"}, "kind='hazard'"),
        ({"part": "a"}, "not among the model's events"),
        ({"kind": "survival", "part": "death"}, "takes no part="),
        ({"times": 2}, "several times"),
        ({"times": None, "landmark": 9}, "before the end of the fitted follow-up"),
        ({"levels": np.linspace(-1, 1, 11)}, "11 levels, and a plot holds 10"),
        ({"levels": [0], "difference": True}, "two or more values"),
        ({"difference": "placebo"}, "True or False"),
    ],
)
def test_refusals_leave_no_figure(pyplot, options, message):
    with pytest.raises(jv.FormulaError, match=message):
        models.simple().plot_standardised("x", alpha=None, **(OPTIONS | options))
    assert not pyplot.get_fignums()
