"""The intervals of predictions, against brute force. Each is compared on the scale on which it is symmetric."""

import numpy as np
import pandas as pd
import pytest
from prediction import models
from prediction.brute_force import Subject
from prediction.brute_force_intervals import delta_method, linear_predictor_with_mean, mean_response, share_below
from prediction.models import DATA, ILLNESS, LATE, SURV, fitted
from prediction.models import own as rows_of
from prediction.test_against_brute_force import COMPETING, DEATH, relapsing, subject
from scipy import special, stats

import jointva as jv

FAMILIES = ["gaussian", "binomial", "poisson", "negbinomial", "gamma", "beta", "ordinal"]
ALPHA = 0.1
QUANTILE = stats.norm.ppf(1 - ALPHA / 2)
N_DRAWS = 1 << 10
TOLERANCE = 0.005  # of a half-width, the Monte Carlo's error included


def log_cumulative_hazard(risk):
    return np.log(-np.log1p(-risk))


def assert_interval(row, scale, centre, standard_error):
    """``centre`` and ``standard_error`` are on that scale."""
    assert row["lower"] < row["upper"]
    limits = np.sort([scale(row["lower"]), scale(row["upper"])])
    expected = centre + QUANTILE * standard_error * np.array([-1, 1])
    np.testing.assert_allclose(limits, expected, rtol=0, atol=TOLERANCE * QUANTILE * standard_error)


def check_events(fit, truth, who, landmark, time, transitions=DEATH, state="alive", recurrent=(), tables=()):
    """Every row of predict_risk, predict_hazard, predict_survival and predict_states."""
    options = {"landmark": landmark, "times": [time], "alpha": ALPHA}
    transient = {before for before, _ in transitions.values()}
    risks, hazards, survival, states = (
        rows_of(predict(*tables, **options), who).to_dict("records")
        for predict in (fit.predict_risk, fit.predict_hazard, fit.predict_survival, fit.predict_states)
    )
    cases = [(row, np.log if row["event"] in recurrent else log_cumulative_hazard, "risk") for row in risks]
    cases += [(row, np.log, "hazard") for row in hazards]
    cases += [(row, lambda value: np.log(-np.log(value)), "survival") for row in survival]
    cases += [(row, special.logit, "probability") for row in states if transitions is not DEATH]
    impossible = [row for row, _, column in cases if row[column] == 0]
    assert all(row["lower"] == row["upper"] == 0 for row in impossible)
    cases = [case for case in cases if case[0] not in impossible]

    def on_their_scales(subject):
        inside, numbers, rates = subject.follow(landmark, time, transitions, state, recurrent)
        alive = {None: sum(inside[name] for name in transient)}
        found = {"risk": numbers, "hazard": rates, "survival": alive, "probability": inside}
        return [scale(found[column][row.get("event", row.get("state"))]) for row, scale, column in cases]

    for (row, scale, _), centre, standard_error in zip(cases, *delta_method(truth, on_their_scales), strict=True):
        assert_interval(row, scale, centre, standard_error)


def test_one_event():
    fit = models.simple()
    truth = subject(fit, DATA, 3, 1.0, ["death"], n_draws=N_DRAWS)
    check_events(fit, truth, 3, 1.0, 3.5, tables=[rows_of(DATA.visits, 3)])


def test_competing_events_delayed_entry_and_robust_errors():
    fit = models.competing_model().fit(cov_type="robust")
    who = LATE.deaths.query("0.5 < start < 1.2 and stop > 1.5")["id"].iloc[0]
    truth = subject(fit, LATE, who, 1.5, [*COMPETING], n_draws=N_DRAWS)
    check_events(fit, truth, who, 1.5, 3.5, COMPETING, "event-free", tables=[rows_of(LATE.visits, who)])


def most_relapsing():
    """The id and tables of the subject with the most relapses by time 1.5."""
    who = LATE.relapses.query("stop <= 1.5").groupby("id")["event"].sum().idxmax()
    events = {"death": rows_of(LATE.deaths, who), "relapse": rows_of(LATE.relapses, who)}
    return who, (rows_of(LATE.visits, who), events)


def test_recurrent_events_with_a_frailty():
    fit, (who, tables) = models.recurrent(), most_relapsing()
    truth, _ = relapsing(fit, who, 1.5, n_draws=N_DRAWS)
    check_events(fit, truth, who, 1.5, 3.0, recurrent=["relapse"], tables=tables)


def test_renewals_on_gap_time():
    """Only the widths are compared, as the brute force takes long steps in time."""
    fit, (who, tables) = models.recurrent("gap", "log(t)"), most_relapsing()
    truth, times = relapsing(fit, who, 1.5, gap_time=("relapse",), n_draws=512)
    _, expected = delta_method(
        truth, lambda subject: np.log(subject.renewals("relapse", times[-1], 1.5, 2.5, ["death"], n=120))
    )
    for predict, standard_error in zip((fit.predict_risk, fit.predict_hazard), expected, strict=True):
        row = predict(*tables, landmark=1.5, times=2.5, alpha=ALPHA).set_index("event").loc["relapse"]
        assert np.log(row["upper"] / row["lower"]) == pytest.approx(2 * QUANTILE * standard_error, rel=0.01)


@pytest.mark.parametrize("state", ["healthy", "ill"])
def test_illness_and_death(state):
    fit, tables = models.illness(), models.illness_tables()
    onset = tables["late_death"].query("start > 2" if state == "healthy" else "start < 1.2 and stop > 1.5").iloc[0]
    who, healthy_until = onset["id"], min(onset["start"], 1.5)
    at_risk = {"onset": (0.0, healthy_until), "death": (0.0, healthy_until), "late_death": (healthy_until, 1.5)}
    events = {"onset": [onset["start"]]} if state == "ill" else {}
    truth = subject(fit, DATA, who, 1.5, at_risk, events=events, n_draws=N_DRAWS)
    new_data = rows_of(DATA.visits, who), {name: rows_of(table, who) for name, table in tables.items()}
    check_events(fit, truth, who, 1.5, 3.5, ILLNESS, state, tables=new_data)


def check_subjects_curve(row, truth, marker, family):
    """The variance is that of the random effects, plus that of the curve at their mean as the parameters move."""
    times, kappa = np.array([row["time"]]), truth._kappa(marker)

    def scale(mean):
        return linear_predictor_with_mean(family, mean, kappa)

    def at_the_mean_effects(subject):
        eta = subject.weights @ subject.curve(marker, times)[:, 0]
        return scale(mean_response(family, eta, subject._kappa(marker)))

    centre, standard_error = delta_method(truth, at_the_mean_effects)
    variance = truth.weights @ (truth.curve(marker, times)[:, 0] - centre) ** 2
    assert_interval(row, scale, centre, np.sqrt(variance + standard_error**2))


def truth_of_family(family, visits, at_risk, n_draws=N_DRAWS):
    options = {"limits": {"y": 0.0}} if family == "gaussian" else {"families": {"y": family}}
    covariates = {"x": visits["x"].iloc[0] if len(visits) else 0.0}
    return Subject(models.of_family(family), covariates, visits, at_risk, n_draws=n_draws, **options)


def most_measured(family):
    visits = models.with_response(family).query("t <= 1.5")
    return rows_of(visits, visits["id"].mode().iloc[0])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_subjects_curve(family):
    visits = most_measured(family)
    found = models.of_family(family).predict_markers(visits, landmark=1.5, times=3, alpha=ALPHA).set_index("marker")
    check_subjects_curve(found.loc["y"], truth_of_family(family, visits, {"death": (0.0, 1.5)}), "y", family)


def test_a_subjects_curve_with_a_random_slope_and_a_known_outcome():
    fit, outcome = models.simple(), DATA.deaths.query("event == 1 and stop > 1").iloc[0]
    who, end = outcome["id"], outcome["stop"]
    truth = subject(fit, DATA, who, end, ["death"], events={"death": [end]}, n_draws=N_DRAWS)
    found = fit.predict_markers(rows_of(DATA.visits, who), rows_of(DATA.deaths, who), times=3, alpha=ALPHA)
    check_subjects_curve(found.iloc[0], truth, "a", "gaussian")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_population_curve(family):
    fit, truth = models.of_family(family), truth_of_family(family, pd.DataFrame({"t": []}), {}, 1 << 14)
    found = fit.predict_markers(pd.DataFrame({"x": [0.0]}), times=3, level="population", alpha=ALPHA)
    scales = {"gaussian": float, "binomial": special.logit, "beta": special.logit}
    scale = (scales | {"ordinal": lambda mean: special.logit(mean / 3)}).get(family, np.log)

    def mean(subject):
        eta = subject.curve("y", np.array([3.0]))[:, 0]
        return scale(subject.weights @ mean_response(family, eta, subject._kappa("y")))

    assert_interval(found.set_index("marker").loc["y"], scale, *delta_method(truth, mean))


@pytest.mark.parametrize("family", ["negbinomial", "ordinal"])
def test_a_risk_carries_the_uncertainty_of_a_familys_parameters(family):
    visits = most_measured(family)
    truth = truth_of_family(family, visits, {"death": (0.0, 1.5)})
    check_events(models.of_family(family), truth, visits["id"].iloc[0], 1.5, 3.5, tables=[visits])


def ordinal_fit(zero):
    """The fit and a subject's visits, with a covariate whose zero lies this far from its values."""
    visits = models.with_response("ordinal")
    visits = visits.assign(level=(visits.groupby("id")["b"].transform("mean") > -1) + zero)
    marker = jv.Marker("y ~ t + level + (1 | id)", family="ordinal")
    return jv.JointModel(marker, data=visits, time="t").fit(), rows_of(visits, most_measured("ordinal")["id"].iloc[0])


@pytest.mark.parametrize("zero", [50.0, -20_000.0])
def test_an_ordinal_prediction_does_not_depend_on_a_covariates_zero(zero):
    fits = ordinal_fit(0.0), ordinal_fit(zero)
    for options in ({"landmark": 1.5}, {"level": "population"}):
        near, far = (fit.predict_markers(visits, times=[0, 3], **options) for fit, visits in fits)
        pd.testing.assert_frame_equal(far, near, rtol=0, atol=1e-3)


def test_an_ordinal_interval_leaves_out_what_it_should_on_either_side():
    """This does without the delta method, and without a normal distribution for the subject's random effect."""
    fit, visits = ordinal_fit(50.0)
    found = fit.predict_markers(visits, times=3, alpha=ALPHA).iloc[0]
    truth = Subject(fit, {"level": visits["level"].iloc[0]}, visits, {}, families={"y": "ordinal"}, n_draws=N_DRAWS)
    shares = share_below(truth, "ordinal", "y", 3.0, [found["lower"], found["upper"]])
    np.testing.assert_allclose(shares, [ALPHA / 2, 1 - ALPHA / 2], rtol=0, atol=0.01)


def test_uncertain_associations_move_the_random_effects_in_other_directions():
    """The outcome tells of one combination of the two markers, and which one is itself uncertain."""
    deaths = DATA.deaths.head(25)
    visits = DATA.visits[DATA.visits["id"].isin(deaths["id"])]
    fit = fitted(["a ~ t + (1 | id)", "b ~ t + (1 | id)"], {"death": SURV + "x + t"}, visits, deaths)
    unmeasured = pd.DataFrame({"x": [1.0]})
    truth = Subject(fit, {"x": 1.0}, pd.DataFrame({"t": []}), {"death": (0.0, 3.0)}, n_draws=4 * N_DRAWS)
    for row in fit.predict_markers(unmeasured, landmark=3, times=3, alpha=ALPHA).to_dict("records"):
        check_subjects_curve(row, truth, row["marker"], "gaussian")
    check_events(fit, truth, 0, 3.0, 3.5, tables=[unmeasured])
