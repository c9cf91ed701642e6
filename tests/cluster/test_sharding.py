"""How the rows of a Dask DataFrame are dealt to the shards. No cluster is needed."""

import numpy as np
import pandas as pd
import pytest

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
tables = pytest.importorskip("jointva.cluster.tables")


@pytest.mark.parametrize(("n_shards", "max_pieces"), [(1, 100), (3, 100), (3, 12), (12, 200)])
def test_a_shard_has_all_the_rows_of_its_subjects_in_order(n_shards, max_pieces, monkeypatch):
    monkeypatch.setattr(tables, "_MAX_PIECES", max_pieces)
    rng = np.random.default_rng(0)
    group = pd.Categorical(rng.choice(["a", "b"], 60), ["b", "a"])
    rows = pd.DataFrame({"id": rng.integers(9, size=60), "row": np.arange(60), "group": group, "unused": 0.0})
    recipes = tables._sharded_by_id(dd.from_pandas(rows, npartitions=7), {"id", "row", "group"}, "id", n_shards)
    shards = dask.compute(*recipes, scheduler="synchronous")

    assert len(shards) == n_shards
    assert sum(map(len, shards)) == len(rows)
    for shard in shards:
        expected = rows[rows["id"].isin(shard["id"])].drop(columns="unused").reset_index(drop=True)
        pd.testing.assert_frame_equal(shard, expected)
