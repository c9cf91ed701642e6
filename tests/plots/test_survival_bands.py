"""The bands and the numbers at risk of the plot of survival."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plots.drawn import band_at, is_on_figure, legend, lines, step_at
from prediction.models import LATE, SURV
from scipy.special import ndtri

import jointva as jv
from jointva.data.states import NO_STATE, StateGraph
from jointva.prediction.influence import Sampling
from jointva.prediction.product_limit import AtRiskRows, aalen_johansen
from jointva.prediction.product_limit_errors import aalen_johansen_errors

YEARS = np.array([2.0, 5.0, 10.0])
# An illness-death model with a recurrent event
STATES = StateGraph(["well", "ill", "dead"], 2, np.array([0, 0, 1, NO_STATE]), np.array([1, 2, 2, NO_STATE]), True)


@cache
def patients():
    rows = jv.datasets.load_pbc2().drop_duplicates("id")
    return rows.assign(weight=1 + rows["id"] % 3, centre=rows["id"] % 20, entry=rows["years"] * (rows["id"] % 4) / 8)


def pbc_fit(*statuses, outcome="years", weights=None, **options):
    events = {name: jv.Event(f"Surv({outcome}, status == '{name}') ~ 1", baseline="constant") for name in statuses}
    return jv.JointModel(events=events, data=patients(), time="year", id="id", weights=weights).fit(**options)


def errors_of_risk(risk, limits):
    """Undoes limits that are symmetric in log(-log(1 - risk))."""
    half_width = np.diff(np.log(-np.log1p(-np.sort(limits, axis=1))), axis=1)[:, 0] / 2
    return half_width / ndtri(0.975) * -np.log1p(-risk) * (1 - risk)


def table(ax):
    """The texts of the numbers at risk, line by line."""
    by_depth = {}
    for text in ax.texts:
        by_depth.setdefault(text.xyann[1], []).append(text.get_text())
    return list(by_depth.values())


@pytest.mark.oldest
def test_the_band_of_kaplan_meier_is_lifelines():
    lifelines = pytest.importorskip("lifelines")
    rows = patients()
    theirs = lifelines.KaplanMeierFitter(alpha=0.1).fit(rows["years"], rows["status"] == "dead", weights=rows["weight"])
    limits = theirs.confidence_interval_.reindex(YEARS, method="ffill")
    ax = pbc_fit("dead", weights="weight").plot_survival(alpha=0.1)
    assert_allclose(band_at(ax, YEARS), limits, atol=1e-10)
    assert legend(ax)[-1] == "90% CI of Kaplan-Meier"


# From survfit(Surv(entry, years, status) ~ 1, id = id, robust = TRUE) of survival 3.5.3, for the incidence of death.
# The clusters' errors are from the sums of its weighted influences.
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [0.03586566, 0.03335712, 0.03311253]),
        ({"weights": "weight", "cov_type": "robust"}, [0.03799191, 0.03524426, 0.03463867]),
        ({"weights": "weight", "cov_type": "cluster", "groups": "centre"}, [0.05525127, 0.04737582, 0.03069559]),
    ],
)
def test_the_errors_of_a_cumulative_incidence_are_rs_under_delayed_entry(options, expected):
    ax = pbc_fit("dead", "transplanted", outcome="entry, years", **options).plot_survival("dead")
    assert_allclose(errors_of_risk(step_at(lines(ax)[0], YEARS), band_at(ax, YEARS)), expected, rtol=1e-5)


def random_histories(rng, n_subjects, decimals):
    """Rows for `STATES` with late entry, and with ties if the times have few decimals."""
    entry, exit, end = np.cumsum(0.1 + rng.exponential(size=(3, n_subjects)).round(decimals), axis=0).round(decimals)
    entry[: n_subjects // 2] = 0
    subject = np.arange(n_subjects)
    cause = rng.integers(3, size=n_subjects)
    ones = np.ones(n_subjects)
    relapses = np.column_stack([entry, (entry + exit) / 2, exit])
    return [
        AtRiskRows(subject, entry, exit, cause == 0, ones),
        AtRiskRows(subject, entry, exit, cause == 1, ones),
        AtRiskRows(subject, exit, end, rng.random(n_subjects) < 0.7, ones).where(cause == 0),
        AtRiskRows(
            subject.repeat(2),
            relapses[:, :2].ravel(),
            relapses[:, 1:].ravel(),
            rng.random(2 * n_subjects) < 0.5,
            ones.repeat(2),
        ),
    ]


def errors_and_brute_force(events, weights, clusters):
    """The errors, and those from finite differences in each cluster's weights."""

    def weighted(weights):
        return [rows._replace(weight=weights[rows.subject]) for rows in events]

    def curves(weights):
        return aalen_johansen(STATES, weighted(weights), 0.0, 20.0)

    changes = [1e-5 * weights * (clusters == cluster) for cluster in np.unique(clusters)]
    influences = [(curves(weights + change)[1] - curves(weights - change)[1]) / 2e-5 for change in changes]
    found = aalen_johansen_errors(STATES, weighted(weights), curves(weights), Sampling(weights, clusters))
    return found, np.linalg.norm(influences, axis=0)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.integers(4, 20), st.sampled_from([1, 6]))
def test_the_errors_are_the_derivatives_in_the_weights(seed, n_subjects, decimals):
    rng = np.random.default_rng(seed)
    events = random_histories(rng, n_subjects, decimals)
    found, expected = errors_and_brute_force(events, rng.uniform(0.5, 2, n_subjects), np.arange(n_subjects) // 2)
    assert_allclose(found, expected, atol=1e-8)


def test_the_errors_stay_close_where_they_are_interpolated():
    events = random_histories(np.random.default_rng(0), 400, 6)
    found, expected = errors_and_brute_force(events, np.ones(400), np.arange(400))
    assert len(found) > 500
    assert_allclose(found, expected, rtol=0.03, atol=1e-8)


def test_a_group_within_one_cluster_has_no_band():
    fit = pbc_fit("dead", cov_type="cluster", groups="centre")
    by = patients().set_index("id")["centre"].eq(0).map({True: "first", False: "others"})
    with pytest.warns(jv.DataWarning, match="two or more subjects, or clusters.*'first' has none"):
        ax = fit.plot_survival(by=by)
    assert np.ptp(band_at(ax, YEARS, place=1), axis=1).min() > 0.02


def test_the_numbers_at_risk_count_subjects_not_rows_or_weights():
    rows = LATE.split.assign(weight=1 + LATE.split["id"] % 3)
    fit = jv.JointModel(events=SURV + "w + t", data=rows, time="t", id="id", weights="weight").fit()
    times = [0.5, 1, 2, 3]
    ax = fit.plot_survival(by="g", at_risk=times)
    expected = [
        [f"g={g:g}", *(str(((people["start"] < t) & (t <= people["stop"])).sum()) for t in times)]
        for g, people in LATE.deaths.groupby("g")
    ]
    assert table(ax) == [["Number at risk"], *expected]
    assert list(ax.get_xticks()) == times
    assert is_on_figure(ax)


def test_everybody_is_at_risk_at_the_start_and_the_table_fits_the_callers_figure(pyplot):
    figure, ax = pyplot.subplots(figsize=(5, 4))
    pbc_fit("dead").plot_survival(by="sex", ax=ax)
    assert [row[:2] for row in table(ax)[1:]] == [["sex=female", "276"], ["sex=male", "36"]]
    assert is_on_figure(ax)
    assert tuple(figure.get_size_inches()) == (5, 4)


def test_groups_differ_in_dashes_and_the_extras_can_be_left_out():
    by = {subject: subject % 4 for subject in patients()["id"]}
    ax = pbc_fit("dead").plot_survival(by=by, alpha=None, at_risk=False)
    assert len({str(line._unscaled_dash_pattern) for line in ax.lines[1:8:2]}) == 4
    assert not ax.collections
    assert not ax.texts


@pytest.mark.parametrize(
    ("options", "message"),
    [({"at_risk": [1, 99]}, "within the curves"), ({"at_risk": "yes"}, "at_risk= must be"), ({"alpha": 95}, "alpha")],
)
def test_refusals_leave_no_figure(pyplot, options, message):
    with pytest.raises(jv.FormulaError, match=message):
        pbc_fit("dead").plot_survival(**options)
    assert not pyplot.get_fignums()
