"""A model with units gives the same results when its subjects are on the workers."""

import pandas as pd
import pytest
from several_units.support import load_diabetic

import jointva as jv

dd = pytest.importorskip("dask.dataframe")


def results_of(table, **options):
    blind = {"blind": jv.Event("Surv(time, status) ~ trt + (1 | id)", unit="eye", baseline="weibull")}
    fit = jv.JointModel(events=blind, data=table, time="t").fit("exact", **options)
    risks = fit.predict_risk(landmark=12, times=36, alpha=None).sort_values(["id", "unit"], ignore_index=True)
    return fit.conf_int(), risks, fit.accuracy(landmark=12, horizon=36), fit.standardise("trt", times=36)


def test_fit_and_predictions(client):
    table = load_diabetic()
    found = results_of(dd.from_pandas(table, npartitions=5), client=client)
    for on_workers, here in zip(found, results_of(table), strict=True):
        pd.testing.assert_frame_equal(on_workers, here, rtol=1e-2)
