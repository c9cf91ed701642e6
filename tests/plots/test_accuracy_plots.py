"""The calibration and ROC plots show the numbers of their tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plots.drawn import legend, lines
from prediction import models
from prediction.models import DATA, SURV
from scipy.integrate import trapezoid

import jointva as jv

OPTIONS = {"landmark": 1, "horizon": [2, 2.5]}


def test_calibration_has_a_panel_for_each_event_and_a_line_for_each_horizon():
    fit = models.competing()
    axes = fit.plot_calibration(groups=3, alpha=0.1, **OPTIONS)
    table = fit.calibration(groups=3, alpha=0.1, **OPTIONS)
    assert [ax.get_title() for ax in axes] == ["death, from t 1", "dropout, from t 1"]
    assert_allclose(np.vstack([line for ax in axes for line in lines(ax)[:2]]), table[["predicted", "observed"]])
    bars = np.vstack([bars.get_segments() for ax in axes for bars in ax.collections])
    assert_allclose(bars[:, :, 1], table[["lower", "upper"]])
    assert legend(axes[0])[-1] == "90% CI of the observed risk"
    assert not fit.plot_calibration(groups=3, alpha=None, **OPTIONS)[0].collections


def test_the_area_under_each_drawn_curve_is_the_auc_in_its_legend():
    fit = models.competing()
    axes = fit.plot_roc(**OPTIONS)
    table = fit.accuracy(**OPTIONS)
    curves = [line for ax in axes for line in lines(ax)[:2]]
    assert_allclose([trapezoid(curve[:, 1], curve[:, 0]) for curve in curves], table["auc"])
    assert_allclose([curve[[0, -1]] for curve in curves], [[[0, 0], [1, 1]]] * 4, atol=1e-12)
    last = table.iloc[-1]
    assert legend(axes[1])[-1] == f"By t 2.5\nAUC {last.auc:.2f} (95% CI {last.auc_lower:.2f} to {last.auc_upper:.2f})"


def test_two_fits_share_a_panel_in_different_styles():
    window = {"landmark": 1, "horizon": 2.5, "alpha": None}
    null = jv.JointModel(events={"death": SURV + "t"}, data=DATA.deaths, time="t").fit()
    ax = null.plot_roc(label="No covariates", **window)
    models.simple().plot_roc(label="Joint", ax=ax, **window)
    assert legend(ax) == ["No covariates\nAUC 0.50", f"Joint\nAUC {models.simple().accuracy(**window)['auc'][0]:.2f}"]
    assert [line.get_linestyle() for line in ax.get_legend_handles_labels()[0]] == ["-", "--"]
    with pytest.raises(jv.FormulaError, match="label= takes a text"):
        null.plot_roc(label=["a", "b"], **window)
