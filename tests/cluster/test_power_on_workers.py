"""A Dask client's workers can share the studies of a power calculation."""

import pandas as pd

import jointva as jv


def test_workers_give_the_same_table(client):
    fit = jv.JointModel(
        "log(serBilir) ~ year + (1 | id)", "Surv(years, status2) ~ age", jv.datasets.load_pbc2(), time="year"
    ).fit()
    options = {"test": "age", "n": 200, "n_sim": 4, "seed": 1}
    pd.testing.assert_frame_equal(jv.power(fit, **options, client=client), jv.power(fit, **options), check_exact=True)
