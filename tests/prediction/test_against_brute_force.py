"""Risks are promised to 0.002. These tests allow half of that, the Monte Carlo's own error included."""

import numpy as np
import pandas as pd
import pytest
from prediction import models
from prediction.brute_force import Subject
from prediction.models import DATA, ILLNESS, LATE, LINE, SURV, by_label, fitted, own
from scipy.special import expit

import jointva as jv

DEATH, COMPETING = (
    {"death": ("alive", "dead")},
    {"death": ("event-free", "death"), "dropout": ("event-free", "dropout")},
)


def subject(fit, data, who, landmark, at_risk, visits=None, covariates=None, **options):
    visits, row = own(data.visits if visits is None else visits, who), own(data.deaths, who).iloc[0]
    covariates = {"x": row["x"], "g": row["g"]} | (covariates or {})
    at_risk = at_risk if isinstance(at_risk, dict) else dict.fromkeys(at_risk, (0.0, landmark))
    return Subject(fit, covariates, visits[visits["t"] <= landmark], at_risk, **options)


def check(fit, truth, who, landmark, time, transitions=DEATH, state="alive", recurrent=(), tables=()):
    inside, numbers, hazards = truth.follow(landmark, time, transitions, state, recurrent)
    options = {"landmark": landmark, "times": [time], "alpha": None}
    risks = by_label(own(fit.predict_risk(*tables, **options), who), "event", "risk")
    assert risks == pytest.approx(numbers, abs=1e-3, rel=2e-3 if recurrent else 0)
    assert by_label(own(fit.predict_hazard(*tables, **options), who), "event", "hazard") == pytest.approx(
        hazards, rel=5e-3
    )
    return inside


def survivors(data, landmark, n=2):
    return data.deaths.query("start < @landmark < stop")["id"].head(n).tolist()


@pytest.mark.parametrize("landmark", [0.0, 0.4, 2.0])
def test_weibull_hazard_with_a_random_slope(landmark):
    for who in (2, 3):
        check(models.simple(), subject(models.simple(), DATA, who, landmark, ["death"]), who, landmark, 3.5)


def test_no_history_at_all():
    fit = models.competing()
    truth = Subject(fit, {"x": 0.5, "g": 1.0}, pd.DataFrame({"t": []}), {})
    check(fit, truth, 0, 0.0, 3.9, COMPETING, "event-free", tables=[pd.DataFrame({"x": [0.5], "g": [1.0]})])


def test_competing_events_and_delayed_entry():
    fit = models.competing()
    for who in LATE.deaths.query("0.5 < start < 1.2 and stop > 1.5")["id"].head(2):
        inside = check(fit, subject(fit, LATE, who, 1.5, [*COMPETING]), who, 1.5, 3.5, COMPETING, "event-free")
        found = own(fit.predict_states(landmark=1.5, times=3.5, alpha=None), who)
        assert by_label(found, "state", "probability") == pytest.approx(inside, abs=1e-3)


def test_time_before_entry_is_left_out_without_conditioning():
    fit = fitted(LINE, {"death": jv.Event(SURV + "x + t", delayed_entry=False)}, LATE.visits, LATE.deaths)
    row = LATE.deaths.query("start > 1").iloc[0]
    check(fit, subject(fit, LATE, row["id"], 1.3, {"death": (row["start"], 1.3)}), row["id"], 1.3, 3.0)


@pytest.mark.parametrize("association", ["deviation", "mean"])
def test_value_slope_area_and_an_interaction(association):
    markers = ["a ~ t + I(t^2) + x + (t | id)", "b ~ t + g + (1 | id)"]
    fit = fitted(markers, {"death": SURV + "t + value(a) + slope(a) + area(b) + value(a):g"}, association=association)
    for who in DATA.deaths.groupby("g")["id"].first():
        check(fit, subject(fit, DATA, who, 1.0, ["death"], mean_association=association == "mean"), who, 1.0, 3.0)


def test_strata_and_steps_in_time():
    deaths = DATA.deaths.assign(w=1 + DATA.deaths["id"] % 7 / 4)
    fit = fitted(LINE, {"death": SURV + "strata(g) + I(t > 1.5) + I(t > w)"}, deaths=deaths)
    for row in deaths.groupby("g").head(1).itertuples():
        truth = subject(fit, DATA, row.id, 1.0, ["death"], covariates={"w": row.w}, breaks=(1.5, row.w))
        check(fit, truth, row.id, 1.0, 3.0)


def test_changing_covariates_stay_at_their_values_at_the_landmark():
    fit = fitted("a ~ t + dose + (t | id)", {"death": SURV + "w + t"}, deaths=DATA.split, association="mean")
    who = DATA.split.query("start > 1.2 and stop > 3")["id"].iloc[0]
    rows, visits = own(DATA.split, who), own(DATA.visits, who)
    assert visits["dose"].nunique() > 1
    for landmark in rows["start"].iloc[1] + np.array([-0.2, 0.0, 0.2]):

        def carried(since, values, landmark=landmark):
            return lambda t: values.to_numpy()[(np.searchsorted(since, np.minimum(t, landmark), "right") - 1).clip(0)]

        covariates = {"w": carried(rows["start"], rows["w"]), "dose": carried(visits["t"], visits["dose"])}
        breaks = (*rows["start"], *visits["t"])
        truth = subject(fit, DATA, who, landmark, ["death"], None, covariates, mean_association=True, breaks=breaks)
        check(fit, truth, who, landmark, 3.9)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negbinomial", "gamma", "beta", "ordinal", "gaussian"])
def test_families_and_detection_limits(family):
    fit, visits = models.of_family(family), models.with_response(family)
    options = {"limits": {"y": 0.0}} if family == "gaussian" else {"families": {"y": family}}
    options["n_draws"] = 1 << 15 if family == "gamma" else 1 << 13  # its mean has a long tail
    means = visits[visits["t"] <= 1.5].groupby("id")["y"].mean()
    for who in (means.idxmin(), means.idxmax()):
        truth, tables = subject(fit, DATA, who, 1.5, ["death"], visits, **options), [own(visits, who)]
        check(fit, truth, who, 1.5, 3.5, tables=tables)
        eta, kappa = truth.curve("y", np.array([3.0]))[:, 0], np.array(truth._kappa("y"))
        inverses = {"gaussian": eta, "binomial": expit(eta), "beta": expit(eta)}
        mean = expit(eta[:, None] - kappa).sum(axis=1) if family == "ordinal" else inverses.get(family, np.exp(eta))
        found = by_label(fit.predict_markers(*tables, times=3, landmark=1.5), "marker", "mean")
        assert found["y"] == pytest.approx(truth.weights @ mean, rel=3e-3, abs=1e-3)


def test_interval_censoring():
    fit, table = models.intervals()
    row = table.query("left > 0 and right > 0").iloc[0]
    check(fit, subject(fit, DATA, row["id"], 1.0, ["death"]), row["id"], 1.0, 3.0)
    brackets = {"death": (row["left"], row["right"])}
    truth = subject(fit, DATA, row["id"], 9.0, {"death": (0.0, row["left"])}, brackets=brackets)
    found = own(fit.predict_markers(times=3.0, alpha=None), row["id"])["mean"].item()
    assert found == pytest.approx(truth.weights @ truth.curve("a", np.array([3.0]))[:, 0], abs=3e-3)


def relapsing(fit, who, landmark, **options):
    rows = own(LATE.relapses, who)
    times = rows.query("event == 1 and stop <= @landmark")["stop"].tolist()
    at_risk = {"death": (0.0, landmark), "relapse": (rows["start"].min(), landmark)}
    return subject(fit, LATE, who, landmark, at_risk, events={"relapse": times}, **options), [
        rows["start"].min(),
        *times,
    ]


def fewest_and_most_relapses():
    counts = LATE.relapses.query("stop <= 1.5").groupby("id")["event"].sum()
    counts = counts.reindex(survivors(LATE, 1.5, 12), fill_value=0)
    assert counts.min() == 0 and counts.max() > 2
    return counts.idxmin(), counts.idxmax()


def test_recurrent_events_with_a_frailty():
    fit = models.recurrent()
    for who in fewest_and_most_relapses():
        check(fit, relapsing(fit, who, 1.5)[0], who, 1.5, 3.0, recurrent=["relapse"])


@pytest.mark.parametrize("shape", [-0.3, 0.8])
def test_renewals_on_gap_time(shape):
    relapse = jv.Event(
        SURV + "log(t) + value(a) + (1 | id)", LATE.relapses, recurrent=True, timescale="gap", previous="start"
    )
    model = jv.JointModel(LINE, {"death": SURV + "x + t", "relapse": relapse}, LATE.visits, LATE.deaths, time="t")
    fit = model.fit(fixed={("relapse", "log(t)"): shape})
    for who in fewest_and_most_relapses():
        truth, times = relapsing(fit, who, 1.5, gap_time=("relapse",))
        number, rate = truth.renewals("relapse", times[-1], 1.5, 2.5, ["death"])
        tables = own(LATE.visits, who), {"death": own(LATE.deaths, who), "relapse": own(LATE.relapses, who)}
        options = {"landmark": 1.5, "times": [2.0, 2.5], "alpha": None}
        assert fit.predict_risk(*tables, **options)["risk"].iloc[-1] == pytest.approx(number, rel=5e-3)
        assert fit.predict_hazard(*tables, **options)["hazard"].iloc[-1] == pytest.approx(rate, rel=1e-2)


def test_illness_and_death():
    fit, ill = models.illness(), models.illness_tables()["late_death"]
    onset = ill.query("start < 1.2 and stop > 1.5").iloc[0]
    stays = {"onset": (0.0, onset["start"]), "death": (0.0, onset["start"]), "late_death": (onset["start"], 1.5)}
    cases = [(onset["id"], "ill", stays, {"onset": [onset["start"]]})]
    for who in (ill.query("start > 2")["id"].iloc[0], DATA.deaths.query("event == 0 and stop > 2")["id"].iloc[0]):
        cases.append((who, "healthy", ["onset", "death"], {}))
    for who, state, at_risk, events in cases:
        inside = check(fit, subject(fit, DATA, who, 1.5, at_risk, events=events), who, 1.5, 3.5, ILLNESS, state)
        found = own(fit.predict_states(landmark=1.5, times=3.5, alpha=None), who)
        assert by_label(found, "state", "probability") == pytest.approx(inside, abs=1e-3)


def test_a_hazard_that_varies_by_orders_of_magnitude():
    """A risk is then nearly a step in the random effect, and each x puts the step elsewhere among the nodes."""
    fixed = {("death", "value(a)"): 1.0, ("death", "x"): 1.0, ("a", "sd(Intercept)"): 6.0}
    event = jv.Event(SURV + "x", baseline="constant")
    fit = jv.JointModel("a ~ t + (1 | id)", {"death": event}, DATA.visits, DATA.deaths, time="t").fit(fixed=fixed)
    x, z = np.linspace(-6, 6, 200), np.linspace(-8, 8, 4001)
    cumulative = 2 * np.exp(fit.params["death", "Intercept"] + x[:, None] + 6 * z)
    expected = np.average(-np.expm1(-cumulative), axis=1, weights=np.exp(-0.5 * z**2))
    np.testing.assert_allclose(fit.predict_risk({"x": x}, landmark=0, times=2)["risk"], expected, rtol=0, atol=1e-3)


def test_counts_of_trials_and_offsets():
    rng, visits = np.random.default_rng(1), models.with_response("beta")
    visits = visits.assign(n=rng.integers(1, 6, len(visits)))
    visits = visits.assign(y=rng.binomial(visits["n"], visits["y"]))
    y = jv.Marker("cbind(y, n - y) ~ t + offset(g) + (1 | id)", family="binomial")
    fit = fitted({"y": y}, {"death": SURV + "t + offset(x)"}, visits, association="mean")
    who = DATA.deaths.query("g == 1 and stop > 2")["id"].iloc[0]
    options = {"families": {"y": "binomial"}, "offsets": {"y": "g", "death": "x"}, "mean_association": True}
    check(fit, subject(fit, DATA, who, 2.0, ["death"], visits, **options), who, 2.0, 3.5)


def test_many_directions_that_the_past_does_not_see():
    markers = [LINE, "b ~ t + (t | id)", jv.Marker("c ~ t + (t | id)", DATA.extra)]
    formulas = {"death": (DATA.deaths, "a"), "dropout": (DATA.dropouts, "b")}
    events = {k: jv.Event(SURV + f"t + value({m}) + value(c) + (1 | id)", table) for k, (table, m) in formulas.items()}
    fixed = {(m, "sd(t)"): 0.5 for m in "bc"} | {(e, "sd(frailty)"): 1.0 for e in events}
    fixed |= {("death", "value(c)"): 1.0, ("dropout", "value(b)"): -1.5, ("dropout", "value(c)"): -0.7}
    fit = jv.JointModel(markers, events, DATA.visits, time="t", cov_re="blocks").fit(fixed=fixed)
    truth = Subject(fit, {"x": 0.0}, pd.DataFrame({"t": []}), {}, n_draws=1 << 16)
    numbers = truth.follow(0.0, 3.0, COMPETING, "event-free")[1]
    found = fit.predict_risk(pd.DataFrame({"x": [0.0]}), landmark=0, times=3, alpha=None)
    assert by_label(found, "event", "risk") == pytest.approx(numbers, abs=1e-3)
