"""A slip in an extract is judged on all the shards together, and said once."""

import numpy as np
import pandas as pd
import pytest
from inputs.support import warnings_of

import jointva as jv

dd = pytest.importorskip("dask.dataframe")

PBC2 = jv.datasets.load_pbc2()[["id", "year", "years", "status2", "age", "albumin", "serBilir"]]
EVERY_20TH = PBC2.id % 20 == 0
SUBJECT_COLUMNS = ["id", "year", "years", "status2", "age"]
SLIPS = {
    "different units": PBC2.assign(years=12 * PBC2.years),
    "is -99": PBC2.assign(age=PBC2.age.mask(EVERY_20TH, -99)),
    "is 999": PBC2.assign(albumin=PBC2.albumin.mask(PBC2.index == 5, 999)),
    "'PARAMCD' tells apart": PBC2.melt(SUBJECT_COLUMNS, None, "PARAMCD", "y").rename(columns={"y": "albumin"}),
    "'kind' tells apart": PBC2.melt(SUBJECT_COLUMNS, None, "kind", "y").rename(columns={"y": "albumin"}),
    "come again": pd.concat([PBC2, PBC2[EVERY_20TH]]),
    "numbers as levels": PBC2.assign(age=(PBC2.age // 3).clip(11, 23).astype(int).astype(str)),
    "CNSR flags": PBC2.assign(CNSR=1 - PBC2.status2),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_said_once(client, slip):
    status = "CNSR" if slip == "CNSR flags" else "status2"
    death = jv.Event(f"Surv(years, {status}) ~ age", baseline="constant", linked=False)

    def about_the_slip(table, **options):
        def fit():
            jv.JointModel("albumin ~ 1 + (1 | id)", death, table, time="year").fit(
                "gva", max_iter=1, hessian=None, **options
            )

        return [message for message in warnings_of(fit) if slip in message or "On shard" in message]

    expected = about_the_slip(SLIPS[slip])
    assert len(expected) == 1
    shuffled = SLIPS[slip].iloc[np.random.default_rng(0).permutation(len(SLIPS[slip]))].reset_index(drop=True)
    assert about_the_slip(dd.from_pandas(shuffled, npartitions=3), client=client) == expected
