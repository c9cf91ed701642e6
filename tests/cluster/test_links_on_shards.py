"""Lagged and non-linear links give the same fit on Dask shards as in one table."""

import numpy as np
import pytest
from links.link_cases import data_of
from links.written_out import model

dd = pytest.importorskip("dask.dataframe")


@pytest.mark.filterwarnings("ignore::jointva.ApproximationWarning")
@pytest.mark.parametrize("terms", ["area(a, window=2) + ranef(a)[t]", "ns(value(a), 2) + value(a):value(b, lag=1)"])
def test_links_on_shards(client, terms):
    data = data_of("spline")
    options = {"with_b": True, "association": "mean"}
    local = model(terms, data, **options).fit("gva")
    spread = model(terms, dd.from_pandas(data, npartitions=3), **options).fit("gva", client=client)
    assert spread.llf == pytest.approx(local.llf, abs=1e-3)
    np.testing.assert_allclose(spread.params, local.params, atol=2e-3)
    np.testing.assert_allclose(spread.bse, local.bse, rtol=5e-3)
