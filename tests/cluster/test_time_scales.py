"""What the checks of time find on Dask shards is what they find in one table."""

import pandas as pd
import pytest
from time_scales.cohorts import register, renewals, warnings_of

import jointva as jv

dd = pytest.importorskip("dask.dataframe")


def test_the_first_gap(client):
    rows = renewals(200)
    relapse = jv.Event("Surv(start, stop, event) ~ log(t)", recurrent=True, timescale="gap", previous="last")
    local = jv.JointModel(events=relapse, data=rows, time="t", id="id").fit()
    spread = jv.JointModel(events=relapse, data=dd.from_pandas(rows, npartitions=3), time="t", id="id")
    assert spread.fit(client=client).llf == pytest.approx(local.llf, abs=1e-5)


def test_the_entry_and_the_times_at_risk(client):
    rows = register(200, slope_sd=0)
    fits = []

    def fit_and_predict(table, **options):
        death = jv.Event("Surv(entry, exit, dead) ~ 1", baseline="gompertz")
        fits.append(jv.JointModel("y ~ age + (1 | id)", death, table, time="age", origin=-10).fit(**options))
        fits[-1].predict_risk(pd.DataFrame({"id": [0]}), landmark=40, times=60, alpha=None)

    expected = warnings_of(fit_and_predict, rows)
    assert len(expected) == 2
    assert warnings_of(fit_and_predict, dd.from_pandas(rows, npartitions=3), client=client) == expected
