"""Fits on worker processes equal the local fit."""

import os
import pickle
import signal

import numpy as np
import pandas as pd
import pytest
from reference_cases import case_model, load_table

import jointva as jv
from jointva.report.progress import Progress

dd = pytest.importorskip("dask.dataframe")


def assert_same(fit, local):
    assert fit.converged
    assert fit.llf == pytest.approx(local.llf, abs=1e-5)
    assert list(fit.params.index) == list(local.params.index)
    np.testing.assert_array_less(abs(fit.params - local.params), 1e-3 * local.bse)
    np.testing.assert_allclose(fit.bse, local.bse, rtol=1e-3)
    assert (fit.n_subjects, fit.nobs) == (local.n_subjects, local.nobs)


def from_parquet(table, folder, name="table", n_files=5):
    shuffled = table.sample(frac=1, random_state=0).reset_index(drop=True)
    dd.from_pandas(shuffled, npartitions=n_files).to_parquet(folder / name, compute_kwargs={"scheduler": "sync"})
    return dd.read_parquet(folder / name)


def learning_model(data, **options):
    """All that is learnt from the rows: knots, scales, levels, a default baseline and a status's coding."""
    markers = {
        "bili": "scale(log(serBilir)) ~ ns(year, 3) + poly(age, 2) + centre + (year | id)",
        "albumin": "albumin ~ year + I(age - median(age)) + relevel(sex, 'male') + (1 | id)",
    }
    events = {
        "death": "Surv(years, status2 + 1) ~ scale(age) + strata(drug)",
        "transplant": "Surv(years, status == 'transplanted') ~ bs(year, 4, degree=2) + value(bili)",
    }
    return jv.JointModel(markers, events, data, time="year", **options)


@pytest.fixture(scope="module")
def pbc2():
    table = jv.datasets.load_pbc2()
    # The last centre has one subject, so only one shard can see it.
    return table.assign(
        centre=np.where(table.id == 32, "z", np.where(table.id % 2, "a", "b")), w=1 + table.id % 3, site=table.id % 20
    )


@pytest.mark.parametrize("likelihood", ["gva", "exact"])
def test_pandas_tables(client, likelihood):
    model = case_model("sim_delayed")
    fit, local = model.fit(likelihood, client=client), model.fit(likelihood)
    assert_same(fit, local)
    pd.testing.assert_frame_equal(fit.random_effects, local.random_effects, atol=1e-3)


def test_parquet_tables_agree_on_knots_levels_and_scales(client, pbc2, tmp_path):
    options = {"cov_type": "cluster", "groups": "site"}
    fit = learning_model(from_parquet(pbc2, tmp_path), weights="w").fit(client=client, **options)
    local = learning_model(pbc2, weights="w").fit(**options)
    assert_same(fit, local)
    pd.testing.assert_frame_equal(fit.random_effects, local.random_effects, atol=1e-3)
    with pytest.warns(jv.JointVAWarning, match="ignores robust"):  # and it does not refuse them as different data
        assert jv.anova(pickle.loads(pickle.dumps(fit)), local)["n_params"].nunique() == 1


def test_several_tables_with_ids_of_different_types(client, tmp_path):
    names = iter("abc")

    def spread(table):
        name = next(names)
        return from_parquet(table.astype({"id": {"a": int, "b": float, "c": "Int32"}[name]}), tmp_path, name)

    assert_same(case_model("sim_delayed", spread).fit(client=client), case_model("sim_delayed").fit())


def test_a_part_that_one_shard_lacks(client, pbc2, tmp_path):
    table = pbc2.assign(rare=pbc2["albumin"].where(pbc2.id == 32), id="patient " + pbc2.id.astype(str))

    def fit(data, **options):
        markers = ["log(serBilir) ~ year + (1 | id)", "rare ~ 1"]
        return jv.JointModel(markers, "Surv(years, status2) ~ age", data, time="year").fit(**options)

    assert_same(fit(from_parquet(table, tmp_path), client=client), fit(table))


@pytest.mark.parametrize("tables", ["pandas", "parquet"])
def test_a_worker_is_killed_in_mid_fit(client, tables, tmp_path, monkeypatch):
    client.wait_for_workers(2)
    before, steps, names = client.run(os.getpid), iter(range(10_000)), iter("abc")

    def on_step(self, value, gain):
        if next(steps) == 3:
            os.kill(next(iter(before.values())), signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

    local = case_model("sim_delayed").fit()
    model = case_model(
        "sim_delayed", None if tables == "pandas" else lambda own: from_parquet(own, tmp_path, next(names))
    )
    monkeypatch.setattr(Progress, "on_step", on_step)
    assert_same(model.fit(client=client), local)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != set(before.values())


def test_bootstrap_on_the_workers_equals_the_local_one(client):
    fit = case_model("markers_only").fit()
    pd.testing.assert_frame_equal(fit.bootstrap(20, seed=1, client=client).params, fit.bootstrap(20, seed=1).params)


def test_bootstrap_and_profile_of_parquet_tables(client, tmp_path):
    fit, local = (
        case_model("markers_only", lambda own: from_parquet(own, tmp_path)).fit(client=client),
        case_model("markers_only").fit(),
    )
    ratios = fit.bootstrap(12, seed=1).bse / local.bse
    assert ratios.between(0.4, 2.5).all()
    limits = (own.conf_int(method="profile", params="age") for own in (fit, local))
    pd.testing.assert_frame_equal(*limits, atol=1e-5)


def test_errors_and_warnings_reach_the_user(client, pbc2, tmp_path):
    def fit(table, name, formula="albumin ~ age + (1 | id)"):
        return jv.JointModel(formula, data=from_parquet(table, tmp_path, name), time="year").fit(client=client)

    with pytest.warns(jv.DataWarning, match=r"On shard \d of 2: .*'age' missing in 2 rows \(id 1\)"):
        assert "2 rows" in str(fit(pbc2.assign(age=pbc2.age.where(pbc2.id > 1)), "a").summary())
    with pytest.raises(jv.DataError, match=r"infinite or undefined in 2 rows \(id 1\)"):
        fit(pbc2, "b", "albumin ~ log(id - 1) + (1 | id)")
    with pytest.raises(jv.FormulaError, match="Did you mean 'age'"):
        fit(pbc2, "c", "albumin ~ agee + (1 | id)")
    with pytest.raises(jv.FormulaError, match="depends on the other rows"):
        fit(pbc2, "d", "albumin ~ I(age - age.mean()) + (1 | id)")


def test_what_cannot_use_a_cluster(client):
    with pytest.raises(jv.FormulaError, match="psqn"):
        case_model("markers_only").fit(solver="psqn", client=client)
    with pytest.raises(jv.FormulaError, match="client= takes"):
        case_model("markers_only").fit(client="localhost")
    with pytest.raises(jv.JointVAError, match="client="):
        jv.JointModel("albumin ~ (1 | id)", data=dd.from_pandas(load_table("pbc2"), 2), time="year").fit()


def test_rows_on_a_closed_cluster(client, tmp_path):
    with type(client)(client.scheduler.address, set_as_default=False) as own:
        table = from_parquet(load_table("pbc2"), tmp_path)
        fit = jv.JointModel("albumin ~ year + (1 | id)", data=table, time="year").fit(client=own)
    with pytest.raises(jv.JointVAError, match="client is closed"):
        _ = fit.random_effects
    with pytest.raises(jv.DataError, match=r"\.compute\(\)"):
        fit.predict_markers(table, times=[1])
