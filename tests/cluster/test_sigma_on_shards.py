"""A formula for the residual standard deviation gives the same fit on Dask shards as in one table."""

import numpy as np
import pytest
from extensions.sigma_oracle import cohort

import jointva as jv

dd = pytest.importorskip("dask.dataframe")


def test_variability_on_shards(client):
    def fit(visits, subjects, **options):
        marker = jv.Marker("a ~ t + (1 | id)", sigma="~ ns(z, 2) + x + (1 | id)")
        death = "Surv(stop, event) ~ t + value(a) + variability(a)"
        return jv.JointModel(marker, death, visits, event_data=subjects, time="t", association="mean").fit(**options)

    local = fit(*cohort())
    spread = fit(*(dd.from_pandas(table, npartitions=3) for table in cohort()), client=client)
    assert spread.llf == pytest.approx(local.llf, abs=1e-5)
    np.testing.assert_allclose(spread.bse, local.bse, rtol=1e-3)
    risks = [each.predict_risk(landmark=1, times=2, alpha=None).sort_values("id")["risk"] for each in (spread, local)]
    np.testing.assert_allclose(*risks, atol=1e-4)
