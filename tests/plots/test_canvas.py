"""What holds for every plot: axes, text and the optional dependency."""

import io
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from plots.drawn import lines
from prediction import models
from prediction.models import DATA

import jointva as jv
from jointva import load

MARKER, EVENT, TIME, GROUP = r"$\a$", r"_$\e$", r"$\t$", r"_$\g$"  # each is an error as mathematics
PLOTS = {
    "markers": {"covariates": {GROUP: [r"$\0$", r"$\1$"]}},
    "hazard": {},
    "subject": {"id": 3, "landmark": 1},
    "survival": {"by": GROUP},
    "residuals": {"against": GROUP},
    "calibration": {"landmark": 1, "horizon": [2, 2.5], "groups": 2},
    "roc": {"landmark": 1, "horizon": 2, "label": GROUP},
    "standardised": {"variable": GROUP, "times": [1, 2]},
    "forest": {},
    "profile": {"key": (EVENT, "x")},
}


@cache
def awkward_fit():
    visits, deaths = (
        own.assign(g=[rf"$\{g:.0f}$" for g in own["g"]]).rename(columns={"a": MARKER, "t": TIME, "g": GROUP})
        for own in (DATA.visits, DATA.deaths)
    )
    marker, event = f"`{MARKER}` ~ `{TIME}` + `{GROUP}` + (1 | id)", f"Surv(stop, event) ~ x + `{GROUP}`"
    return jv.JointModel(marker, {EVENT: event}, visits, deaths, time=TIME).fit()


@pytest.mark.parametrize("plot", PLOTS)
def test_a_plot_fills_the_given_axes_with_labels_that_stay_text(pyplot, plot):
    pyplot.close("all")  # other tests may have left figures
    figure, ax = pyplot.subplots(1, 1 + (plot == "subject"))
    result = getattr(awkward_fit(), f"plot_{plot}")(**PLOTS[plot], ax=ax)
    assert list(result) == list(ax) if plot == "subject" else result is ax
    assert all(own.get_xlabel() and own.get_ylabel() for own in figure.axes)
    assert pyplot.get_fignums() == [figure.number]
    with pyplot.rc_context({"svg.fonttype": "none"}):
        figure.savefig(image := io.StringIO(), format="svg")
    assert (GROUP if plot in ("markers", "survival", "residuals") else EVENT) in image.getvalue()


def test_one_empty_subplot_is_divided_and_a_used_one_is_not(pyplot):
    figure, (left, right) = pyplot.subplots(1, 2)
    left.plot([0, 1])
    axes = models.competing().plot_markers(ax=right)
    assert figure.axes == [left, *axes]
    assert all(ax.get_position().x0 > left.get_position().x1 for ax in axes)
    with pytest.raises(jv.FormulaError, match="2 panels, and ax= has 1"):
        models.competing().plot_markers(ax=left)
    with pytest.raises(jv.FormulaError, match="not Figure"):
        models.competing().plot_markers(ax=figure)


def test_a_fit_saved_without_data_needs_its_covariates(tmp_path):
    models.simple().save(tmp_path / "fit.jva")
    loaded, options = load(tmp_path / "fit.jva"), {"covariates": {"x": 1}}
    assert_allclose(lines(loaded.plot_hazard(**options)), lines(models.simple().plot_hazard(**options)))
    with pytest.raises(jv.DataError, match="covariates= must give 'x'"):
        loaded.plot_markers()


def test_matplotlib_is_loaded_only_to_plot_and_its_absence_names_the_extra():
    script = """
import sys
import jointva as jv
assert not {"matplotlib", "lifelines"} & set(sys.modules)
sys.modules["matplotlib"] = None
try:
    jv.JointResults.plot_forest(None)
except ImportError as error:
    print(isinstance(error, jv.JointVAError), error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=Path(jv.__file__).parents[1]
    )
    assert done.stdout.startswith("True Plots need matplotlib"), done.stderr
    assert "'plot' extra" in done.stdout
