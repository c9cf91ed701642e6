"""On Windows, numpy 1's default integer has 32 bits. These tests give the package such a numpy."""

import sys

import numpy as np
import pandas as pd
import pytest
from prediction import models
from prediction.models import DATA, LATE, LINE, SURV

import jointva as jv

_FOLLOW_THE_DEFAULT = (
    "arange",
    "array",
    "asarray",
    "cumsum",
    "full",
    "sum",
    "prod",
    "multiply",
    "eye",
    "zeros",
    "ones",
)


def _holds_64_bits(argument):
    if isinstance(argument, list | tuple):
        return any(map(_holds_64_bits, argument))
    return getattr(argument, "dtype", None) == np.int64


class _Narrowed:
    """A numpy function that gives 32 bits, unless it is asked for 64 or given them."""

    def __init__(self, function):
        self._function = function

    def __getattr__(self, name):
        return getattr(self._function, name)

    def __call__(self, *arguments, **options):
        result = self._function(*arguments, **options)
        is_asked = options.get("dtype", int) is not int or "out" in options
        is_given = self._function is not np.arange and _holds_64_bits(arguments)
        return result.astype(np.int32) if result.dtype == np.int64 and not is_asked and not is_given else result


class NarrowNumpy:
    def __getattr__(self, name):
        return _Narrowed(getattr(np, name)) if name in _FOLLOW_THE_DEFAULT else getattr(np, name)


@pytest.fixture
def narrow_the_default_integer(monkeypatch):
    def narrow():
        for name, module in list(sys.modules.items()):
            if name.startswith("jointva.") and getattr(module, "np", None) is np:
                monkeypatch.setattr(module, "np", NarrowNumpy())

    return narrow


def test_patterns_of_more_than_32_markers(narrow_the_default_integer):
    """Each marker has a random intercept of its own, so a prediction is the textbook shrunken mean."""
    rng, names = np.random.default_rng(0), [f"m{k}" for k in range(35)]
    subject = np.repeat(np.arange(40), 4)
    values = rng.normal(size=(40, len(names)))[subject] + 0.5 * rng.normal(size=(len(subject), len(names)))
    visits = pd.DataFrame(values, columns=names).assign(id=subject, t=np.tile(np.arange(4.0), 40))
    formulas = [f"{name} ~ 1 + (1 | id)" if place > 29 else f"{name} ~ 1" for place, name in enumerate(names)]
    fit = jv.JointModel(formulas, data=visits, time="t", cov_re="blocks", cov_resid="diagonal").fit(hessian=None)
    history = visits[visits["id"] == 0].copy()
    history.loc[:1, ["m31", "m33"]] = np.nan

    narrow_the_default_integer()
    found = fit.predict_markers(history, times=1, alpha=None).set_index("marker")["mean"]
    for name in names[30:]:
        intercept, between = fit.params[name, "Intercept"], fit.cov_re.loc[(name, "Intercept"), (name, "Intercept")]
        shrinkage = between / (between + fit.cov_resid.loc[name, name] / history[name].count())
        assert found[name] == pytest.approx(intercept + shrinkage * (history[name].mean() - intercept), abs=1e-8)


def test_the_kernels_get_the_same_types(narrow_the_default_integer):
    """A kernel refuses any other type than it was compiled for."""

    def fit_and_predict():
        relapse = jv.Event(
            SURV + "t + value(a) + (1 | id)", LATE.relapses, recurrent=True, timescale="gap", previous="start"
        )
        events = {"death": SURV + "x + t", "relapse": relapse}
        count = jv.Marker("y ~ t + (1 | id)", family="poisson")
        fits = [
            jv.JointModel(LINE, events, LATE.visits, LATE.deaths, time="t").fit(),
            jv.JointModel(count, SURV + "t", models.with_response("poisson"), DATA.deaths, time="t").fit("exact"),
            jv.JointModel(LINE, SURV + "t", DATA.visits, DATA.deaths, time="t").fit(solver="psqn"),
        ]
        options = {"landmark": 1.0, "times": 2.0, "alpha": None}
        return [predict(**options) for fit in fits for predict in (fit.predict_hazard, fit.predict_markers)]

    expected = fit_and_predict()
    narrow_the_default_integer()
    for found, table in zip(fit_and_predict(), expected, strict=True):
        pd.testing.assert_frame_equal(found, table, check_exact=True)
