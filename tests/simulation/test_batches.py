"""Studies that are drawn together, with a coarser integral, are like those that are drawn one by one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jointva as jv
from jointva.simulation import study as study_module
from jointva.simulation.analysis import Analysis
from jointva.simulation.cumulative import COARSE

N = 150


def people(rng, n):
    """Covariates that differ from study to study, with a factor whose order is not the alphabet's."""
    stage = pd.Categorical.from_codes(np.arange(n) % 3, ["low", "fair", "good"])
    return pd.DataFrame({"x": rng.normal(size=n), "stage": stage, "size": rng.integers(1, 9, n)})


DESIGNS = {
    "binomial marker, late entry and informative visits": {
        "markers": {"k": jv.Marker("cbind(k, size - k) ~ t + x + (1 | id)", family="binomial")},
        "events": {
            "dead": jv.Event("Surv(entry, stop, dead) ~ x + stage", baseline="weibull"),
            "seen": jv.Event("Surv(start, stop, seen) ~ x", recurrent=True, baseline="constant", timescale="gap"),
        },
        "params": {
            "k": {"Intercept": 0, "t": 0.3, "x": 0.5},
            "dead": {"Intercept": -2, "log(t)": 0.2, "x": 0.5, "stage[T.fair]": 1, "stage[T.good]": 0, "value(k)": 0.5},
            "seen": {"Intercept": 0, "x": 0.2, "value(k)": -0.3},
        },
        "cov_re": 1,
        "visits": "seen",
        "entry": lambda rng, n: rng.uniform(0, 1, n),
    },
    "illness and death": {
        "events": {
            "ill": jv.Event("Surv(start, stop, e) ~ t + x", transition=("well", "ill")),
            "later": jv.Event("Surv(onset, stop, e) ~ t + x + onset", transition=("ill", "dead")),
        },
        "params": {
            "ill": {"Intercept": -1, "t": 0, "x": 0.5},
            "later": {"Intercept": 0, "t": 0, "x": 0.5, "onset": -0.3},
        },
    },
    "interval censoring": {
        "markers": "y ~ t + x + (1 | id)",
        "events": {"ill": jv.Event("Surv(left, right, type='interval2') ~ x", baseline="constant")},
        "params": {"y": {"Intercept": 0, "t": 1, "x": 1}, "ill": {"Intercept": -1, "x": 0.5, "value(y)": 0.5}},
        "cov_re": 1,
        "cov_resid": 1,
        "visits": 1.5,
    },
}


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("from_a_fit", [False, True])
def test_a_batch_has_whole_studies_with_the_right_distribution(name, from_a_fit, monkeypatch):
    design = DESIGNS[name] | {"time": "t", "censoring": 4}
    tested = (next(iter(design["events"])), "x")
    studies = []
    prepare = Analysis.prepare

    def keep_study(analysis, study, *arguments):
        studies.append(study)
        return prepare(analysis, study, *arguments)

    monkeypatch.setattr(Analysis, "prepare", keep_study)
    options = {"test": tested, "n": N, "n_sim": 4, "seed": 1}
    if from_a_fit:
        pilot = jv.simulate(**design, covariates=people(np.random.default_rng(1), N), seed=1).model().fit()
        row = jv.power(pilot, **options).iloc[0]
        alone = pilot.simulate(seed=2, n=20 * N)
    else:
        row = jv.power(**design, covariates=people, **options).iloc[0]
        alone = jv.simulate(**design, covariates=people(np.random.default_rng(2), 20 * N), seed=2)
    assert abs(row["mean_estimate"] - row["true_value"]) < 4 * row["mean_se"] / np.sqrt(4)

    studies = studies[1:]  # the first was the rehearsal
    assert [len(study.random_effects) for study in studies] == [N] * 4
    for part, expected in alone.tables.items():
        assert all(study.tables[part]["id"].isin(study.random_effects.index).all() for study in studies)
        drawn = pd.concat([study.tables[part] for study in studies])
        pd.testing.assert_series_equal(drawn.dtypes, expected.dtypes)
        for column in drawn.select_dtypes("number").columns.drop("id"):
            sums = [table.groupby("id")[column].sum() for table in (drawn, expected)]
            assert stats.ks_2samp(*sums).pvalue > 1e-4, (part, column)


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.2, 3, 7.5])
def test_the_coarse_integral_is_right_to_a_thousandth(shape, monkeypatch):
    """The same seed gives the same thresholds, so the times can be compared with those of the fine integral."""

    def times():
        return jv.simulate(
            "y ~ (t | id)",
            "Surv(years, dead) ~ log(t)",
            time="t",
            params={"y": {"Intercept": 0}, "dead": {"Intercept": np.log(shape), "log(t)": shape - 1, "value(y)": 1}},
            cov_re=np.eye(2),
            cov_resid=1,
            n=1000,
            visits=[0],
            censoring=2,
            seed=1,
        )

    fine = times()
    sampler = study_module.EventSampler
    monkeypatch.setattr(study_module, "EventSampler", lambda *arguments: sampler(*arguments[:3], COARSE))
    coarse = times()

    intercept, slope = fine.random_effects.to_numpy().T
    share = (np.arange(2000)[:, None] + 0.5) / 2000

    def survival(study):  # by the midpoint rule in t^shape
        t = study.event_data["years"].to_numpy()
        return np.exp(-(t**shape) * np.exp(intercept + slope * t * share ** (1 / shape)).mean(axis=0))

    assert 0 < np.abs(survival(coarse) - survival(fine)).max() < 1e-3
