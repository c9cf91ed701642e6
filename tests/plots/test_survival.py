"""The nonparametric curves are right, and the fitted ones are what the model expects of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plots.drawn import legend, lines, step_at
from prediction import models
from prediction.models import DATA, LATE, SURV

import jointva as jv

TIMES = np.linspace(0.2, 3.6, 18)


def by_definition(tables, ends, n_states, times):
    """Aalen-Johansen's product, one event time after another."""
    inside, path = np.eye(n_states)[0], [(-np.inf, np.eye(n_states)[0])]
    for t in np.unique(np.concatenate([rows.loc[rows["event"] == 1, "stop"] for rows in tables])):
        change = np.zeros(n_states)
        for rows, (before, after) in zip(tables, ends, strict=True):
            if events := ((rows["stop"] == t) & (rows["event"] == 1)).sum():
                flow = inside[before] * events / ((rows["start"] < t) & (t <= rows["stop"])).sum()
                change[[before, after]] += -flow, flow
        path.append((t, inside := inside + change))
    return np.array([[own for at, own in path if at <= t][-1] for t in times])


@pytest.mark.oldest
def test_kaplan_meier_is_lifelines_under_delayed_entry_weights_ties_and_split_rows():
    lifelines = pytest.importorskip("lifelines")
    rows = LATE.split.assign(weight=1 + LATE.split["id"] % 3).round({"start": 1, "stop": 1}).query("start < stop")
    fit = jv.JointModel(events=SURV + "w + t", data=rows, time="t", id="id", weights="weight").fit()
    theirs = lifelines.KaplanMeierFitter().fit(rows["stop"], rows["event"], entry=rows["start"], weights=rows["weight"])
    observed, fitted = lines(fit.plot_survival())
    assert_allclose(step_at(observed, TIMES + 0.01), theirs.predict(TIMES + 0.01), atol=1e-12)
    assert np.abs(np.interp(TIMES, *fitted.T) - step_at(observed, TIMES)).max() < 0.07


@pytest.mark.oldest
def test_cumulative_incidences_are_lifelines_under_delayed_entry():
    lifelines = pytest.importorskip("lifelines")
    ax, cause = models.competing().plot_survival(), LATE.deaths["event"] + 2 * LATE.dropouts["event"]
    for code, observed, fitted in zip((1, 2), lines(ax)[::2], lines(ax)[1::2], strict=True):
        theirs = lifelines.AalenJohansenFitter(calculate_variance=False)
        theirs.fit(LATE.deaths["stop"], cause, code, entry=LATE.deaths["start"])
        assert_allclose(step_at(observed, TIMES), theirs.predict(TIMES), atol=1e-12)
        assert np.abs(np.interp(TIMES, *fitted.T) - step_at(observed, TIMES)).max() < 0.07
    assert legend(ax) == ["death", "dropout", "Aalen-Johansen", "Fitted", "95% CI of Aalen-Johansen"]


def test_states_of_an_illness_death_model():
    ax = models.illness().plot_survival()
    expected = by_definition(models.illness_tables().values(), [(0, 1), (0, 2), (1, 2)], 3, TIMES)
    observed, fitted = lines(ax)[::2], lines(ax)[1::2]
    assert_allclose(np.transpose([step_at(own, TIMES) for own in observed]), expected, atol=1e-12)
    assert_allclose(np.transpose([np.interp(TIMES, *own.T) for own in fitted]), expected, atol=0.06)
    assert_allclose(sum(own[:, 1] for own in fitted), 1, atol=1e-9)


def test_the_mean_number_of_recurrences_stops_growing_at_death():
    observed, fitted = lines(models.recurrent().plot_survival("relapse"))
    rows = LATE.relapses
    times = np.sort(rows.loc[rows["event"] == 1, "stop"])
    alive = by_definition([LATE.deaths], [(0, 1)], 2, times)[:, 0]
    expected = np.cumsum(alive / [((rows["start"] < t) & (t <= rows["stop"])).sum() for t in times])
    assert_allclose(step_at(observed, times), expected)
    assert_allclose(np.interp(times, *fitted.T), expected, atol=0.15)


def test_the_fitted_curve_is_marginal_over_the_random_effects_and_starts_where_asked():
    fit = models.fitted(models.LINE, {"death": SURV + "t"}, LATE.visits, LATE.deaths)
    times, found = lines(fit.plot_survival(start=0.5, end=3))[1].T
    grid = np.linspace(0, 3, 301)
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    effects = np.linalg.cholesky(fit.cov_re) @ np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    own = fit.params["death"]
    hazard = np.exp(own["Intercept"] + own["t"] * grid + own["value(a)"] * (effects.T @ [grid**0, grid]))
    cumulative = (np.cumsum(hazard, axis=1) - (hazard + hazard[:, :1]) / 2) * grid[1]
    survival = np.outer(weights, weights).ravel() @ np.exp(-cumulative)
    assert (times[0], times[-1]) == (0.5, 3)
    assert_allclose(found, np.interp(times, grid, survival) / survival[50], atol=1e-3)


def test_the_curves_agree_when_entry_and_censoring_depend_on_a_covariate():
    """The frail enter late and leave early, so the mean of the subjects' own survival curves is far from both."""
    rng = np.random.default_rng(1)
    frail = rng.integers(2, size=20_000)
    start, death = frail * rng.uniform(0.5, 1, len(frail)), rng.exponential(np.where(frail, 1.0, 8.0))
    stop = np.minimum(death, np.where(frail, 1.5, 4.0))
    rows = pd.DataFrame({"frail": frail, "start": start, "stop": stop, "event": stop == death}).query("start < stop")
    fit = jv.JointModel(events=jv.Event(SURV + "frail", baseline="constant"), data=rows, time="t").fit()
    observed, fitted = lines(fit.plot_survival())
    assert_allclose(np.interp(TIMES, *fitted.T), step_at(observed, TIMES), atol=0.012)
    naive = np.exp(-np.outer(TIMES, np.where(rows["frail"], 1, 1 / 8))).mean(axis=1)
    assert np.abs(naive - step_at(observed, TIMES)).max() > 0.05


def test_a_weight_counts_as_copies_and_strata_get_their_own_curves():
    rows = LATE.split.assign(weight=LATE.split["id"] % 3)
    copies = pd.concat([rows[rows["weight"] > k].assign(id=lambda own, k=k: own["id"] + 1000 * k) for k in range(2)])
    event = jv.Event(SURV + "w + strata(g)", baseline="gompertz")
    weighted, copied = (
        jv.JointModel(events=event, data=data, time="t", id="id", weights=weights).fit().plot_survival(by="g")
        for data, weights in ((rows, "weight"), (copies, None))
    )
    assert legend(weighted)[:2] == ["g=0", "g=1"]
    for first, second in zip(lines(weighted)[1::2], lines(copied)[1::2], strict=True):
        assert_allclose(np.interp(TIMES, *first.T), np.interp(TIMES, *second.T), atol=0.005)
    for g, observed in enumerate(lines(weighted)[::2]):
        assert_allclose(step_at(observed, TIMES), by_definition([copies[copies["g"] == g]], [(0, 1)], 2, TIMES)[:, 0])


def test_a_death_at_the_origin_counts():
    rows = pd.DataFrame({"stop": [0.0, 1, 2, 3], "event": [1, 1, 0, 1]})
    fit = jv.JointModel(events=jv.Event("Surv(stop, event) ~ 1", baseline="constant"), data=rows, time="t").fit()
    assert_allclose(step_at(lines(fit.plot_survival())[0], [0, 1, 2, 3]), [0.75, 0.5, 0.5, 0])


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (lambda: models.intervals()[0], {}, "interval-censored"),
        (lambda: models.illness_model(declared=False).fit(), {}, "do not compete"),
        (lambda: models.fitted(models.LINE, None, DATA.visits, None), {}, "no events"),
        (models.illness, {"event": "onset"}, "not among the model's states"),
        (lambda: models.illness_model("start + t").fit(), {}, "depends on .start., which is an outcome"),
        (models.simple, {"by": "x"}, "150 groups"),
        (models.simple, {"start": 9}, "Nobody is at risk"),
        (models.simple, {"start": 2, "end": 1}, "must be after"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no row for the event")
def test_refusals_leave_no_figure(pyplot, fit, options, message):
    with pytest.raises(jv.JointVAError, match=message):
        fit().plot_survival(**options)
    assert not pyplot.get_fignums()


def test_groups_keep_the_order_of_their_categories():
    """So an arm has the same colour as in the other plots."""
    arm = pd.Categorical(np.where(DATA.deaths["g"] == 1, "active", "placebo"), ["placebo", "active"])
    deaths = DATA.deaths.assign(arm=arm)
    fit = jv.JointModel(events={"death": SURV + "arm"}, event_data=deaths, time="t", id="id").fit()
    assert legend(fit.plot_survival(by="arm"))[:2] == ["arm=placebo", "arm=active"]
    assert legend(fit.plot_survival(by=deaths.set_index("id")["arm"]))[:2] == ["placebo", "active"]
