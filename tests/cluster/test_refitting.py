"""What returns to a fit's subjects gives the same results when those are on the workers."""

import numpy as np
import pandas as pd
import pytest

import jointva as jv

dd = pytest.importorskip("dask.dataframe")


def results_of(tables, **options):
    bili = {"bili": "log(serBilir) ~ year + (1 | id)"}
    death = {"death": jv.Event("Surv(years, status2) ~ scale(age)", baseline="gompertz")}
    fits = [jv.JointModel(bili, death, table, time="year").fit("gva", **options) for table in tables]
    pooled = jv.pool(fits, refit=True).contrast("death", changes={"age": "sd"})
    return pooled, fits[0].check_proportional_hazards()


def test_pooling_a_standard_deviation_and_proportional_hazards(client):
    pbc2 = jv.datasets.load_pbc2()
    tables = [pbc2, pbc2.assign(age=np.where(pbc2["id"] % 5, pbc2["age"], 50))]
    found = results_of([dd.from_pandas(table, npartitions=3) for table in tables], client=client)
    for on_workers, here in zip(found, results_of(tables), strict=True):
        pd.testing.assert_frame_equal(on_workers, here, rtol=1e-2)
