"""Subjects' weights, and robust and clustered standard errors."""

import numpy as np
import pandas as pd
import pytest
from reference_cases import load_table
from small_cohort import cohort
from small_models import DATA, assert_same_fit, joint, joint_fit

import jointva as jv

IDS = DATA.deaths["id"]


def repeated(table, copies):
    """Subject i, ``copies[i]`` times over under new ids. ``family`` keeps the old id."""
    table, counts = table.assign(family=table["id"]), table["id"].map(copies)
    return pd.concat([table.assign(id=table["id"] + 1000 * k)[counts > k] for k in range(counts.max())])


@pytest.mark.parametrize("likelihood", ["gva", "exact"])
@pytest.mark.parametrize("late", [False, True])
def test_integer_weights_equal_repeated_subjects(likelihood, late):
    data, copies = cohort(late=late), {subject: subject % 4 for subject in IDS}
    weighted = joint(visits=data.visits, deaths=data.deaths, weights=copies).fit(likelihood)
    expected = joint(visits=repeated(data.visits, copies), deaths=repeated(data.deaths, copies)).fit(likelihood)
    assert_same_fit(weighted, expected, 5e-3)
    assert weighted.bic == pytest.approx(expected.bic, abs=0.01)
    assert weighted.bound_gap() == pytest.approx(expected.bound_gap(), abs=5e-3)


def test_weights_as_a_column_a_dict_or_a_series():
    deaths = DATA.deaths.assign(weight=0.5 + IDS % 3)
    by_id = deaths.set_index("id")["weight"][::-1]
    fits = [joint(deaths=deaths, weights=given).fit() for given in ("weight", by_id, by_id.to_dict())]
    assert fits[0].llf == fits[1].llf == fits[2].llf != joint_fit().llf


# Intercept and age from survreg(dist = "exponential") in survival 3.5-3, with robust = TRUE and cluster = id %% 20
@pytest.mark.parametrize(
    ("options", "errors"),
    [
        ({"cov_type": "robust"}, [0.43502249, 0.0079326854]),
        ({"cov_type": "cluster", "groups": "centre"}, [0.45374471, 0.0078596738]),
    ],
)
def test_errors_are_those_of_survreg(options, errors):
    data = load_table("pbc2_intervals").assign(centre=lambda table: table["id"] % 20)
    event = jv.Event("Surv(years, status2) ~ age", baseline="constant")
    fit = jv.JointModel(events=event, data=data, time="year", id="id").fit(**options)
    np.testing.assert_allclose(fit.bse, errors, rtol=1e-5)


def test_robust_errors_of_weighted_least_squares_by_subject():
    visits = DATA.visits.dropna(subset="a").assign(weight=lambda table: 0.5 + table["id"] % 3)
    fit = jv.JointModel("a ~ t + x", data=visits, time="t", id="id", weights="weight").fit(cov_type="robust")
    x, weights = np.column_stack([np.ones(len(visits)), visits[["t", "x"]]]), visits["weight"].to_numpy()
    bread = np.linalg.inv(x.T * weights @ x)
    residuals = visits["a"].to_numpy() - x @ bread @ (x.T * weights @ visits["a"].to_numpy())
    scores = pd.DataFrame(x * (weights * residuals)[:, None]).groupby(visits["id"].to_numpy()).sum().to_numpy()
    np.testing.assert_allclose(fit.cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-4)


def test_clustering_sees_through_copies_of_subjects():
    copies = {subject: 1 + subject % 3 for subject in IDS}
    copied = joint(visits=repeated(DATA.visits, copies), deaths=repeated(DATA.deaths, copies))
    assert_same_fit(copied.fit(cov_type="cluster", groups="family"), joint(weights=copies).fit(cov_type="robust"))


def test_robust_errors_ignore_the_scale_of_the_weights():
    heavy = joint(weights=dict.fromkeys(IDS, 1000)).fit(cov_type="robust")
    np.testing.assert_allclose(heavy.bse, joint().fit(cov_type="robust").bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "cluster"}, "go together"),
        ({"groups": "g"}, "go together"),
        ({"cov_type": "robust", "hessian": None}, "needs a Hessian"),
        ({"cov_type": "cluster", "groups": "dose"}, "same in all of a subject's rows"),
        ({"cov_type": "cluster", "groups": dict.fromkeys(IDS, "only")}, "one cluster"),
        ({"cov_type": "cluster", "groups": {1: "a", 2: "b"}}, "missing for"),
    ],
)
def test_wrong_clusters_are_refused(options, message):
    with pytest.raises(jv.JointVAError, match=message):
        joint().fit(**options)


def test_negative_weight_is_refused():
    with pytest.raises(jv.DataError, match="none negative"):
        joint(weights="x")
