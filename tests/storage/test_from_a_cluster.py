"""A fit of Dask DataFrames is saved without its rows, which stay on the workers."""

import pytest
from cluster.conftest import client  # noqa: F401
from small_models import DATA, joint, joint_fit

import jointva as jv
from jointva import load


def test_it_is_saved_but_has_no_rows_here(client, tmp_path):  # noqa: F811
    frames = pytest.importorskip("dask.dataframe")
    visits, deaths = (frames.from_pandas(table, npartitions=3) for table in (DATA.visits, DATA.deaths))
    fit, path = joint(visits=visits, deaths=deaths).fit(client=client), tmp_path / "fit.jva"
    fit.save(path)
    assert load(path).params.equals(fit.params)
    assert jv.anova(load(path), joint_fit())["statistic"].iloc[1] == pytest.approx(0, abs=1e-4)
    with pytest.raises(jv.JointVAError, match="stay on the workers"):
        fit.save(path, include_data=True)
    with pytest.raises(jv.JointVAError, match="not available for Dask DataFrames"):
        fit.residuals()
