"""Large cohorts are cut into pieces, which must change nothing."""

import threading

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference_cases import case_model
from small_models import assert_same_fit, joint

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.design import build
from jointva.design.shards import Shards
from jointva.formula import samples


@pytest.mark.parametrize("name", ["pbc2_competing", "sim_delayed", "exact_mean_association", "interval_censored"])
def test_pieces_give_the_same_fit(name, monkeypatch):
    whole = case_model(name).fit(cov_type="robust")
    monkeypatch.setattr(build, "_ROWS_IN_A_SHARD", whole.nobs // 12)
    one, two = (case_model(name).fit(cov_type="robust", n_threads=n) for n in (1, 2))
    assert len(fitted_model_of(one).problem.design.shards) >= 12
    assert_same_fit(one, whole)
    assert (one.params == two.params).all()
    pd.testing.assert_frame_equal(one.random_effects, whole.random_effects, atol=1e-3)
    assert fitted_model_of(one).fingerprint == fitted_model_of(whole).fingerprint


@given(st.integers(0, 99), st.integers(1, 500), st.sampled_from([0, 1, 8]))
def test_quantiles_over_shards_are_exact(seed, n, digits):
    rng = np.random.default_rng(seed)
    x, probabilities = np.round(rng.lognormal(size=n), digits), np.append(rng.random(4), [0, 1])
    shards = np.split(np.sort(x) if seed % 2 else x, np.sort(rng.integers(0, n, 3)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(samples, "_MAX_CUT_POINTS", 8)
        found = samples.SampleValues(lambda function: list(map(function, shards)), False).quantiles(probabilities)
    np.testing.assert_allclose(found, np.quantile(x, probabilities), rtol=1e-12)


def test_a_model_too_large_for_the_memory_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr("jointva.estimation.prepared.available_memory", lambda: 1e4)
    with pytest.raises(jv.DataError, match=r"needs about .* GB of memory"):
        joint()


def test_steering_by_a_sample_that_misses_a_rare_level(monkeypatch):
    def fit():
        pbc2 = jv.datasets.load_pbc2().assign(rare=lambda own: own.id.isin([4, 8]))
        return jv.JointModel(
            "albumin ~ year + rare + (year | id)", "Surv(years, status2) ~ rare", pbc2, time="year"
        ).fit()

    whole = fit()
    monkeypatch.setattr("jointva.estimation.objective._HESSIAN_SAMPLE_SIZE", 30)
    assert_same_fit(fit(), whole)


@given(st.integers(1, 20), st.integers(1, 6))
def test_a_total_keeps_the_shards_order_and_the_limit_on_threads(n_shards, n_threads):
    calls = Shards(range(n_shards), n_threads).total(lambda item, threads: [(item, threads)])
    assert [item for item, _ in calls] == list(range(n_shards))
    assert min(threads for _, threads in calls) >= 1
    assert sum(threads for _, threads in calls if threads > 1) <= n_threads


def test_every_thread_handles_floating_point_errors_as_the_caller_does():
    both_have_started = threading.Barrier(2, timeout=60)

    def handling(_):
        both_have_started.wait()
        return np.geterr()["over"]

    with np.errstate(over="ignore"):
        assert Shards([0, 1], 2).collect(handling) == ["ignore", "ignore"]
