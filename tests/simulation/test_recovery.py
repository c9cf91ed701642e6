"""Fits recover the truth of simulated data, and refits recover a fit's estimates from its own simulation."""

import numpy as np
import pandas as pd
import pytest

import jointva as jv

N = 2500
BASELINE = {"Intercept": -1.2, "x": 0.4, "log(t)": 0.2}
DEATH = "Surv(start, stop, dead) ~ x + log(t)"
LINKED = BASELINE | {"value(y)": 0.6}


def people(n=N):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"x": rng.normal(size=n), "site": rng.choice(["a", "b"], n), "size": rng.integers(1, 9, n)})


def study(events=None, params=None, **changes):
    arguments = {
        "markers": "y ~ t + x + (t | id)",
        "events": events or {"death": DEATH},
        "params": {"y": {"Intercept": 1, "t": -0.3, "x": 0.5}} | (params or {"death": LINKED}),
        "cov_re": [[1, 0.1], [0.1, 0.2]],
        "cov_resid": 0.3,
        "covariates": people(),
        "visits": 2.0,
        "censoring": lambda rng, n: rng.uniform(2, 4, n),
    }
    return arguments | changes


def of_family(response, own, terms="t + x", **options):
    marker = jv.Marker(f"{response} ~ {terms} + (1 | id)", **options)
    params = {"y": {"t": -0.3, "x": 0.5} | own, "death": LINKED}
    return study(params=params, markers=marker, cov_re=0.8, cov_resid=None if "family" in options else 0.3)


def changing_dose():
    rng = np.random.default_rng(1)
    times = np.sort(rng.uniform(0, 3, (N, 3)))
    return pd.DataFrame({"id": np.repeat(range(N), 3), "t": times.ravel(), "x": rng.normal(size=3 * N)})


def recurring(timescale, **changes):
    again = jv.Event("Surv(start, stop, again) ~ log(t) + (1 | id)", recurrent=True, timescale=timescale)
    params = {"death": LINKED, "again": {"Intercept": 0, "log(t)": -0.2, "value(y)": -0.3}}
    return study({"death": DEATH, "again": again}, params, cov_frailty=0.3, **changes)


ONE = {"Intercept": 1}
TRANSITIONS = {"ill": ("well", "ill"), "death": ("well", "dead"), "later": ("ill", "dead")}
STUDIES = {
    "binary": of_family("y", ONE, family="binomial"),
    "binomial": of_family("cbind(y, size - y)", ONE, family="binomial"),
    "poisson": of_family("y", ONE, "t + x + offset(log(size))", family="poisson"),
    "negbinomial": of_family("y", ONE | {"log(theta)": 1}, family="negbinomial"),
    "gamma": of_family("y", ONE | {"log(shape)": 1}, family="gamma"),
    "beta": of_family("y", ONE | {"log(precision)": 2}, family="beta"),
    "ordinal": of_family("y", {"none|mild": -1, "mild|grave": 0.5}, family="ordinal"),
    "detection limit": of_family("log(y)", ONE, detection_limit=1.2),
    "interval": study({"death": "Surv(left, right, type='interval2') ~ x + log(t)"}),
    "interval, inspected apart": study(
        {"death": "Surv(left, right, type='interval2') ~ x + log(t)"}, inspections=[0.5, 1, 2, 3]
    ),
    "left": study(
        {"death": "Surv(stop, seen, type='left') ~ x + log(t)"},
        {"y": {"Intercept": 1, "x": 0.5}, "death": LINKED | {"log(t)": 1}},
        markers="y ~ x + (1 | id)",
        cov_re=0.8,
        inspections=[1.5],
        censoring=100,
    ),
    "strata": study(
        {"death": jv.Event("Surv(stop, dead) ~ strata(site)", baseline="gompertz")},
        {
            "death": {"strata(site)[a]": -1, "strata(site)[b]": -2, "value(y)": 0.6}
            | {"t:strata(site)[a]": -0.2, "t:strata(site)[b]": 0.3}
        },
    ),
    "gap time": recurring("gap"),
    "informative visits": recurring("calendar", visits="again", entry=lambda rng, n: rng.random(n)),
    "competing": study(
        {name: f"Surv(stop, cause == {code}) ~ x + log(t)" for code, name in ((1, "death"), (2, "other"))},
        {"death": LINKED, "other": BASELINE | {"value(y)": -0.4}},
    ),
    "multi-state": study(
        {name: jv.Event(DEATH.replace("dead", name), transition=own) for name, own in TRANSITIONS.items()},
        {"ill": LINKED | {"Intercept": -0.7}, "death": BASELINE | {"value(y)": -0.3}, "later": LINKED},
        entry=lambda rng, n: rng.random(n),
    ),
    "delayed entry": study(entry=lambda rng, n: rng.uniform(0, 1.9, n)),
    "mean, slope and area": study(
        {"death": f"{DEATH} + value(y) + slope(y) + area(y)"},
        {"death": LINKED | {"slope(y)": 0.5, "area(y)": -0.2}},
        association="mean",
        covariates=changing_dose(),
    ),
}


def assert_recovers(fit, params, covariances):
    assert fit.converged
    assert set(fit.params.index) == set(params.index)
    assert ((fit.params - params[fit.params.index].to_numpy()) / fit.bse).abs().max() < 4
    found = fit.variance_components()
    found = found[[term.startswith("sd(") for _, term in found.index]]
    truth = np.sqrt(np.concatenate([np.diag(np.atleast_2d(own)) for own in covariances if own is not None]))
    assert (np.abs(found["estimate"] - truth) / found["se"]).max() < 4


@pytest.mark.parametrize("name", STUDIES)
def test_recovers_simulated_truth(name):
    arguments = STUDIES[name]
    sim = jv.simulate(time="t", seed=1, **arguments)
    fit = sim.model().fit(likelihood="exact")
    truth = pd.concat({part: pd.Series(own) for part, own in arguments["params"].items()})
    assert_recovers(fit, truth, [arguments.get(key) for key in ("cov_re", "cov_frailty", "cov_resid")])

    again = fit.simulate(seed=2)
    assert_recovers(again.model().fit(likelihood="exact"), fit.params, [fit.cov_re, fit.cov_frailty, fit.cov_resid])
    assert again.data["y"].count() == pytest.approx(sim.data["y"].count(), rel=0.1)


def test_a_penalised_baseline_recovers_a_wavy_hazard():
    params = {"death": {"Intercept": -1, "x": 0.4, "sin(3 * t)": 0.8, "value(y)": 0.6}}
    sim = jv.simulate(time="t", seed=1, **study({"death": "Surv(stop, dead) ~ x + sin(3 * t)"}, params))
    fit = sim.model(events={"death": jv.Event("Surv(stop, dead) ~ x", baseline="penalised")}).fit()
    for term in ("x", "value(y)"):
        assert abs(fit.params["death", term] - params["death"][term]) < 4 * fit.bse["death", term]
    edges = np.linspace(0, 3, 7)
    before, after = (
        np.histogram(own.event_data.query("dead == 1")["stop"], edges)[0] for own in (sim, fit.simulate(2))
    )
    assert np.abs((after - before) / np.sqrt(after + before)).max() < 4
