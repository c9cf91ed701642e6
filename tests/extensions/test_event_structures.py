"""Strata, gap time and multi-state models."""

from dataclasses import replace

import numpy as np
import oracle
import pandas as pd
import pytest
import small_cohort
from extensions.support import LINE, ONE, assert_stationary, assert_value, cohort, evaluate, summary_of
from oracle_shapes import both, event, level, line

import jointva as jv

both_likelihoods = pytest.mark.parametrize("likelihood", ["gva", "exact"])
DEATHS = cohort(400, late=True)[1].assign(
    g=lambda rows: np.where(rows["id"] % 2, "u", "v"), h=lambda rows: rows["id"] % 3 == 0
)


def fit_event(right, table=DEATHS, **options):
    death = jv.Event(f"Surv(start, stop, event) ~ {right}", **options)
    return jv.JointModel(events={"e": death}, data=table, time="t", id="id").fit()


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("1", {"baseline": "constant"}),
        ("1", {"baseline": "weibull"}),
        ("1", {"baseline": "gompertz"}),
        ("0 + t", {}),
        ("ns(t, knots=1.5, Boundary.knots=c(0, 4))", {}),
    ],
)
@pytest.mark.parametrize("strata", ["strata(g, h)", "strata(g) + strata(h)"])
def test_strata_without_shared_terms_are_separate_fits(right, options, strata):
    fit = fit_event(f"{right} + {strata}", **options)
    apart = {key: fit_event(right.removeprefix("0 + "), rows, **options) for key, rows in DEATHS.groupby(["g", "h"])}
    assert fit.llf == pytest.approx(sum(own.llf for own in apart.values()), abs=2e-3)
    for (g, h), own in apart.items():
        names = [f"{term}:strata(g, h)[{g}, {h}]".removeprefix("Intercept:") for term in own.params["e"].index]
        np.testing.assert_array_less(np.abs(fit.params["e"][names].to_numpy() - own.params), 0.01 * own.bse)
        np.testing.assert_allclose(fit.bse["e"][names], own.bse, rtol=2e-3)


@pytest.mark.parametrize("right", ["x * strata(g)", "x:strata(g) + strata(g)", "strata(g) + x + x:g"])
def test_an_effect_for_each_stratum(right):
    apart = [fit_event("x + t", rows) for _, rows in DEATHS.groupby("g")]
    fit = fit_event(f"{right} + t")
    assert fit.llf == pytest.approx(sum(own.llf for own in apart), abs=1e-4)
    assert fit.n_params == 6


def test_strata_share_the_knots_of_an_automatic_spline():
    fit = fit_event("x + strata(g)")
    df = (len(fit.params) - 3) // 2
    times = np.unique(DEATHS.query("event == 1")["stop"])
    ends = DEATHS.query("event == 1").groupby("g")["stop"].agg(["min", "max"])
    knots = np.quantile(times[(times >= ends["min"].max()) & (times <= ends["max"].min())], np.arange(1, df) / df)
    boundaries = [DEATHS["start"].min(), DEATHS["stop"].max()]
    spline = f"ns(t, knots={knots.tolist()}, boundary_knots={[*map(float, boundaries)]})"
    assert fit.llf == pytest.approx(fit_event(f"x + g * {spline}").llf, abs=1e-4)
    assert "one for each level of strata(g)" in summary_of(fit)


@both_likelihoods
def test_strata_that_change_with_markers_and_delayed_entry(likelihood):
    data = small_cohort.cohort(40, late=True)
    table = data.split.assign(s=1 * (data.split["w"] > 0))
    fixed = [f"{term}strata(s)[{s}]" for term in ("", "t:") for s in (0, 1)]
    model, plain = both([line(data.visits)], [event("death", table, "x + t + strata(s)", ["x", *fixed], ["value(a)"])])
    plain.factors = {f"strata(s)[{s}]": lambda rows, s=s: rows["s"] == s for s in (0, 1)}
    assert_value(model.fit(likelihood), plain, likelihood == "exact")


def gaps(table):
    """The same follow-up, with each gap as a subject of its own."""
    return table.assign(id=np.arange(len(table)), start=0.0, stop=table["stop"] - table["start"])


@pytest.mark.parametrize("baseline", [None, "weibull", "gompertz", "penalised"])
def test_gap_time_without_random_effects_is_a_renewal_process(baseline):
    relapses = small_cohort.cohort(80, late=True).relapses
    found = fit_event("x", relapses, recurrent=True, timescale="gap", baseline=baseline, previous="start")
    expected = fit_event("x", gaps(relapses), baseline=baseline)
    assert found.llf == pytest.approx(expected.llf, abs=2e-3)
    np.testing.assert_array_less(np.abs(found.params - expected.params), 0.01 * expected.bse)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=2e-3)
    assert "in the time since the last event" in summary_of(found)


def test_a_row_without_an_event_does_not_restart_the_gap():
    relapses = small_cohort.cohort(80).relapses
    middle = (relapses["start"] + relapses["stop"]) / 2
    split = pd.concat([relapses.assign(start=middle), relapses.assign(stop=middle, event=0)], ignore_index=True)
    found, expected = (fit_event("x + t + x:t", own, recurrent=True, timescale="gap") for own in (split, relapses))
    assert found.llf == pytest.approx(expected.llf, abs=1e-6)


@both_likelihoods
@pytest.mark.parametrize("association", ["deviation", "mean"])
@pytest.mark.filterwarnings("ignore::jointva.SingularFitWarning")
def test_gap_time_keeps_markers_on_calendar_time(likelihood, association):
    data = small_cohort.cohort(40, late=True)
    options = {"recurrent": True, "timescale": "gap", "previous": "start"}
    relapse, plain_relapse = event(
        "relapse", data.relapses, "log(t) + (1 | id)", [*ONE, "log(t)"], ["value(a)"], **options
    )
    death = event("death", data.deaths, "t", LINE, ["value(a)"])
    events = [(relapse, replace(plain_relapse, gap_time=True)), death]
    model, plain = both([line(data.visits)], events, association=association)
    fit = model.fit(likelihood)
    terms = evaluate(plain, oracle.Values.of(fit), likelihood == "exact")[0]
    assert fit.llf == pytest.approx(terms.sum(), abs=5e-3)


def illness_death(n, late):
    """The hazards are 0.4, 0.15 and 0.5, times exp(0.8 b), exp(-0.5 b) and exp(0.6 b)."""
    rng = np.random.default_rng(2)
    b, start, end = rng.normal(size=n), late * rng.uniform(0, 1, n), rng.uniform(3, 5, n)
    ill, dead, later = rng.exponential(size=(3, n)) / ([[0.4], [0.15], [0.5]] * np.exp(np.outer([0.8, -0.5, 0.6], b)))
    first = np.minimum(np.minimum(ill, dead), end)
    table = pd.DataFrame({"id": np.arange(n), "start": start, "stop": first})
    seen, fell_ill = first > start, first == ill
    tables = {
        "illness": table.assign(event=1 * fell_ill)[seen],
        "death": table.assign(event=1 * (first == dead))[seen],
        "late": table.assign(start=first, stop=np.minimum(ill + later, end), event=1 * (ill + later < end))[
            seen & fell_ill
        ],
    }
    who = np.repeat(np.flatnonzero(seen), 4)
    t = rng.uniform(start[who], np.where(fell_ill, np.minimum(ill + later, end), first)[who])
    visits = pd.DataFrame({"id": who, "t": t, "a": b[who] + 0.2 * t + rng.normal(0, 0.5, len(who))})
    states = {"illness": ("well", "ill"), "death": ("well", "dead"), "late": ("ill", "dead")}
    events = [
        event(name, own, "1", ONE, ["value(a)"], baseline="constant", transition=states[name])
        for name, own in tables.items()
    ]
    events[2][1].conditioned = False
    return both([level("a", visits)], events)


@both_likelihoods
@pytest.mark.parametrize("late", [False, True])
def test_illness_death(likelihood, late):
    model, plain = illness_death(50, late)
    fit = model.fit(likelihood)
    assert_value(fit, plain, likelihood == "exact")
    assert_stationary(fit, plain, likelihood == "exact")
    assert "transitions from ill to dead" in summary_of(fit)


def test_illness_death_recovers_the_truth():
    fit = illness_death(4000, late=True)[0].fit()
    truth = [0, 0.2, np.log(0.4), 0.8, np.log(0.15), -0.5, np.log(0.5), 0.6]
    np.testing.assert_array_less(np.abs(fit.params - truth), 3 * fit.bse)
