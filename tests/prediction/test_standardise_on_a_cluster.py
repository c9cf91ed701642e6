"""Standardising over subjects that live on Dask workers."""

import pytest
from cluster.conftest import client  # noqa: F401
from prediction.models import DATA, SURV, assert_same

import jointva as jv


def test_the_effects_are_the_same(client):  # noqa: F811
    frames = pytest.importorskip("dask.dataframe")
    parts = ("a ~ t * g + (t | id)", {"death": SURV + "x + g + t + value(a)"})
    tables = [frames.from_pandas(table, npartitions=3) for table in (DATA.visits, DATA.deaths)]
    here = jv.JointModel(*parts, DATA.visits, DATA.deaths, time="t", association="mean").fit()
    there = jv.JointModel(*parts, *tables, time="t", association="mean").fit(client=client)
    assert_same(there.standardise("g", times=3), here.standardise("g", times=3), 1e-3)
    columns = ["estimate", "se"]
    assert_same(there.mediation("g", times=3)[columns], here.mediation("g", times=3)[columns], 1e-4)
