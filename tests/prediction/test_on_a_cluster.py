"""Fitted subjects that live on Dask workers."""

import pytest
from cluster.conftest import client  # noqa: F401
from prediction import models
from prediction.models import DATA, LINE, SURV, assert_same

import jointva as jv
from jointva import cross_validate
from jointva.api.results import fitted_model_of

WHEN = {"landmark": 1.0, "horizon": 3.0}


def test_predictions_and_cross_validation_are_the_same(client):  # noqa: F811
    frames = pytest.importorskip("dask.dataframe")
    tables = [frames.from_pandas(table, npartitions=3) for table in (DATA.visits, DATA.deaths)]
    here, there = (
        jv.JointModel(LINE, {"death": SURV + "x + log(t)"}, *own, time="t")
        for own in ((DATA.visits, DATA.deaths), tables)
    )
    fit, options = there.fit(client=client), {"landmark": {k: k / 100 for k in range(1, 151)}, "times": 3.0}
    assert not fitted_model_of(fit).problem.design.shards.is_local
    assert_same(fit.predict_risk(**options).sort_values("id"), models.simple().predict_risk(**options), 1e-4)
    for predict in (
        lambda each: each.predict_risk(**options, interval="subject"),
        lambda each: each.predict_markers(**options, kind="slope"),
        lambda each: each.predict_linear_predictor(**options),
        lambda each: each.predict_residual_life(landmark=options["landmark"], quantiles=0.1, alpha=None),
    ):
        assert_same(predict(fit).sort_values("id"), predict(models.simple()), 1e-3)
    assert_same(fit.accuracy(**WHEN), models.simple().accuracy(**WHEN), 1e-4)
    expected = cross_validate(here, **WHEN, folds=3)
    for model in (here, there):
        assert_same(cross_validate(model, **WHEN, folds=3, client=client), expected, 1e-4)
