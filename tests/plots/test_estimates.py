"""The forest and profile plots show the numbers of their tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plots.drawn import legend, lines, named
from prediction import models
from prediction.models import DATA, SURV

import jointva as jv


def intervals(ax):
    return np.array(ax.collections[0].get_segments())[:, :, 0]


def ticks(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def test_a_forest_has_the_hazard_ratios_of_the_summary():
    fit = models.competing()
    ax, table = fit.plot_forest(alpha=0.1), fit.summary(0.1).to_frame().dropna(subset="hazard_ratio")
    assert ticks(ax) == ["x", "a: current value", "b: current value", "g", "a: current value"]
    assert [text.get_text() for text in ax.get_yticklabels(minor=True)] == ["death", "dropout"]
    assert_allclose(lines(ax)[0][:, 0], table["hazard_ratio"])
    assert_allclose(intervals(ax), table[["hazard_ratio_lower", "hazard_ratio_upper"]])
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Hazard ratio (90% Wald interval)")


def test_other_parameters_stay_on_their_own_scale():
    fit, keys = models.simple(), [("a", "t"), ("a", "x"), ("a", "sd(t)")]
    ax = fit.plot_forest(["a", "sd(t)"], method="profile")
    assert_allclose(intervals(ax), fit.conf_int(method="profile", params=keys))
    assert (ax.get_xscale(), ticks(ax)) == ("linear", ["t", "x", "sd(t)"])


def test_the_numbers_have_enough_digits_and_name_what_is_fixed():
    model = jv.JointModel(events=SURV + "I(1000 * x) + g + t", data=DATA.deaths, time="t")
    fit = model.fit(fixed={"g": np.log(2)})
    small, fixed = ticks(fit.plot_forest().child_axes[0])
    assert fixed == "2.0000 (fixed)"
    value, low, high = map(float, small.replace("(", "").replace(")", "").replace("to", "").split())
    assert low < value < high


def test_a_coefficient_that_ran_off_is_drawn(pyplot):
    rows = DATA.deaths.assign(spared=(DATA.deaths["event"] == 0) & (DATA.deaths["id"] < 20))
    with pytest.warns(jv.ConvergenceWarning):
        fit = jv.JointModel(events=SURV + "x + spared + t", data=rows, time="t").fit()
    ax = fit.plot_forest()
    ax.figure.canvas.draw()
    assert 0 < ax.get_xlim()[0] < 1 < ax.get_xlim()[1] < np.inf
    assert ticks(ax) == ["x", "spared"]


def test_a_profile_crosses_the_threshold_at_the_limits_of_its_interval():
    fit, key = models.simple(), ("death", "value(a)")
    ax, table = fit.plot_profile(key), fit.profile(key)
    limits = fit.conf_int(method="profile", params=key).to_numpy()[0]
    assert_allclose(lines(ax)[1], np.column_stack([table["value"], 2 * (fit.llf - table["llf"])]), atol=1e-4)
    assert_allclose(np.interp(limits, *named(ax, "Profile").T), 3.8415, atol=0.01)
    assert_allclose(np.interp(fit.conf_int().loc[key], *named(ax, "Wald approximation").T), 3.8415, atol=0.01)
    assert_allclose(intervals(ax)[:, 0], limits)
    assert "Wald approximation" not in legend(fit.plot_profile("sd(t)"))
    with pytest.raises(jv.JointVAError, match="two or more values"):
        fit.plot_profile(key, [0.5])
