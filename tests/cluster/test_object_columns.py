"""A pandas table beside Dask DataFrames is read as it is without them."""

from decimal import Decimal

import pandas as pd
import pytest
from cluster.test_cluster import assert_same

import jointva as jv

distributed = pytest.importorskip("distributed")
dd = pytest.importorskip("dask.dataframe")

PBC2 = jv.datasets.load_pbc2().query("id <= 120")
SUBJECTS = PBC2.drop_duplicates("id")


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, processes=False, silence_logs=50, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def as_objects(values):
    return pd.Series(list(values), SUBJECTS.index, dtype=object)


def assert_same_beside_dask(client, visits, subjects):
    def model(marker_table):
        death = "Surv(years, status2) ~ age + stage + treated"
        return jv.JointModel("albumin ~ year + (1 | id)", death, marker_table, subjects, time="year")

    assert_same(model(dd.from_pandas(visits, npartitions=2)).fit(client=client), model(visits).fit())


def test_numbers_and_booleans_held_as_objects(client):
    subjects = pd.DataFrame(
        {
            "id": as_objects(SUBJECTS["id"]),
            "years": as_objects(SUBJECTS["years"]),
            "status2": as_objects(SUBJECTS["status2"] == 1),
            "age": as_objects(Decimal(f"{age:.2f}") for age in SUBJECTS["age"]),
            "stage": as_objects(SUBJECTS["id"] % 3),  # as text, it would silently become a factor
            "treated": as_objects(SUBJECTS["id"] % 2 == 0),
        }
    )
    assert_same_beside_dask(client, PBC2[["id", "year", "albumin"]], subjects)


def test_ids_as_bytes_and_rows_with_a_multi_index(client):
    visits = PBC2[["year", "albumin"]].assign(id=[f"p{number}" for number in PBC2["id"]])
    subjects = SUBJECTS.assign(
        id=as_objects(f"p{number}".encode() for number in SUBJECTS["id"]),
        stage=SUBJECTS["id"] % 3,
        treated=SUBJECTS["id"] % 2,
    )
    assert_same_beside_dask(client, visits, subjects.set_index(["sex", "drug"]))
