"""What a message says to do, done to the letter, gives the right analysis; and clean data need no such message."""

import re

import numpy as np
import pandas as pd
import pytest
from time_scales import few_late_events
from time_scales.cohorts import PBC, errors_from, register, warnings_of

import jointva as jv

BILIRUBIN = "log(serBilir) ~ year + (year | id)"
DEATH = "Surv(years, status2) ~ age"
CENTRES = PBC.assign(centre=pd.factorize(PBC["id"])[0] % 12)


def by_age(marker, outcome, rows, origin, **options):
    death = jv.Event(f"{outcome} ~ 1", baseline="gompertz", **options)
    return jv.JointModel(marker, {"death": death}, rows, time="age", origin=origin)


def test_the_first_remedy_for_immortal_time_suits_staggered_entry():
    rows = register(1500).query("entry < 58")
    marker = "y ~ age + (age | id)"
    (message,) = warnings_of(by_age, marker, "Surv(exit, dead)", rows, 0)
    assert message.index("Surv(entry, exit, dead)") < message.index("Only if everyone's follow-up begins at the same")
    assert errors_from(by_age(marker, "Surv(entry, exit, dead)", rows, 50).fit(), ("death", "age"), 0.08) < 2
    assert errors_from(by_age(marker, "Surv(exit, dead)", rows, 50).fit(), ("death", "age"), 0.08) > 3


def test_slopes_from_entry_need_both_changes():
    rows = register(1000, "at entry", association=2.0, slope_sd=0.4, log_rate=-3)
    outcome = "Surv(entry, exit, dead)"
    (message,) = warnings_of(by_age, "y ~ age + (age | id)", outcome, rows, 50)
    assert re.search(r"two changes.*I\(age - entry\).*delayed_entry=False", message)
    one = by_age("y ~ age + (age | id)", outcome, rows, 50, delayed_entry=False).fit()
    both = by_age("y ~ age + I(age - entry) + (I(age - entry) | id)", outcome, rows, 50, delayed_entry=False).fit()
    assert errors_from(one, ("death", "age"), 0.08) > 3
    assert errors_from(both, ("death", "age"), 0.08) < 2.5
    assert errors_from(both, ("death", "value(y)"), 2) < 2.5


def test_the_advised_transitions_give_the_true_risk_of_death():
    rng = np.random.default_rng(0)
    onset, direct, survival = rng.exponential([2, 4, 1], (2000, 3)).T
    death = np.where(onset < direct, onset + survival, direct)
    table = pd.DataFrame({"id": range(2000), "first": np.minimum(onset, direct).clip(max=5), "stop": death.clip(max=5)})
    table = table.assign(ill=(onset < direct) & (onset < 5), dead=death < 5)

    def model(events):
        return jv.JointModel(events=events, data=table, time="t", id="id")

    (message,) = warnings_of(model, {"either": "Surv(first, ill | dead) ~ 1", "death": "Surv(stop, dead) ~ 1"})
    assert "three events" in message
    apart = model({"illness": "Surv(first, ill) ~ 1", "death": "Surv(stop, dead) ~ 1"}).fit()
    with pytest.raises(jv.JointVAError, match=r"do not compete.*three events"):
        apart.predict_risk(table[["id"]].head(1), landmark=0, times=[3])

    events = {
        "illness": jv.Event("Surv(first, ill) ~ 1", transition=("healthy", "ill")),
        "direct": jv.Event("Surv(first, dead & !ill) ~ 1", transition=("healthy", "dead")),
        "later": jv.Event("Surv(first, stop, dead) ~ 1", table[table["ill"]], transition=("ill", "dead")),
    }
    states = model(events).fit().predict_states(table[["id"]].head(1), landmark=0, times=[3]).set_index("state")
    alive = np.exp(-2.25) + 2 * (np.exp(-2.25) - np.exp(-3))
    assert states.loc["dead", "probability"] == pytest.approx(1 - alive, abs=0.025)


@pytest.mark.parametrize("event", [DEATH, "Surv(0, years, status2) ~ age"])
def test_centres_that_are_taken_for_subjects(event):
    with pytest.raises(jv.DataError, match=r"Each 'centre' is taken for one subject.*write id there.*cluster\(centre"):
        jv.JointModel("log(serBilir) ~ year + (1 | centre)", event, CENTRES, time="year")
    assert not warnings_of(jv.JointModel, BILIRUBIN, f"{event} + cluster(centre)", CENTRES, time="year")


def test_the_subjects_of_a_centre_are_not_taken_for_tests():
    (message,) = warnings_of(jv.JointModel, "log(serBilir) ~ year + (1 | centre)", data=CENTRES, time="year")
    assert "Each 'centre' is taken for one subject" in message and "several tests" not in message


def scheduled(visits, end, n=300, seed=0):
    """Visits at set times while the follow-up lasts, in which about 60% die."""
    rng = np.random.default_rng(seed)
    level = rng.normal(size=n)
    death = rng.exponential(end * np.exp(-0.5 * level))
    subjects = pd.DataFrame({"id": range(n), "stop": np.minimum(death, end), "dead": death < end})
    rows = pd.concat([subjects.assign(t=t) for t in visits]).query("t < stop")
    return rows.assign(y=rng.normal(level[rows["id"]], 0.5))


def scale_warnings(rows):
    messages = warnings_of(jv.JointModel, "y ~ 1 + (1 | id)", "Surv(stop, dead) ~ 1", rows, time="t")
    return [message for message in messages if "measurements end at" in message]


@pytest.mark.parametrize(
    ("visits", "end"), [([0], 10), ([-0.05, 0], 10), ([0, 1, 2, 4], 520), ([0, 1, 2, 3], 365), ([0, 3, 7], 730)]
)
def test_a_marker_may_be_measured_only_at_the_start(visits, end):
    assert not any(scale_warnings(scheduled(visits, end, seed=seed)) for seed in range(5))


@pytest.mark.parametrize("factor", [52, 365.25])
@pytest.mark.parametrize("n", [20, 300])
def test_follow_up_in_a_shorter_unit_is_still_found(factor, n):
    rows = scheduled(range(8), 10, n)
    assert scale_warnings(rows.assign(stop=factor * rows["stop"]))


def test_a_singular_fit_that_failed_does_not_vouch_for_its_coefficients():
    rows = scheduled([0, 1], 10).query("stop > 1")
    rows["y"] -= rows.groupby("id")["y"].transform("mean")
    model = jv.JointModel("y ~ 1 + (1 | id)", "Surv(1, stop, dead) ~ 1", rows, time="t", origin=0)
    failure, singular = warnings_of(model.fit)
    assert "did not converge" in failure and "Leave out" in singular and "hold" not in singular
    assert jv.JointModel("y ~ 1", "Surv(1, stop, dead) ~ 1", rows, time="t", id="id").fit().converged


def test_the_call_that_a_profile_advises_reaches_the_maximum():
    model = jv.JointModel(BILIRUBIN, DEATH, PBC, time="year")
    with pytest.warns(jv.ConvergenceWarning):
        fit = model.fit(max_iter=1)
    message = warnings_of(fit.profile, ("status2", "age"), [0.06])[-1]
    refit = eval(re.search(r"model\.fit.*\)\)", message).group(), {"model": model, "fit": fit})
    assert refit.llf == pytest.approx(model.fit().llf, abs=1e-3)


def test_a_standard_deviation_among_the_coefficients_is_sent_to_its_option():
    params = {("y", "Intercept"): 0, ("y", "sd(Intercept)"): 2}
    with pytest.raises(jv.FormulaError, match="not standard deviations, in cov_re="):
        jv.simulate("y ~ 1 + (1 | id)", time="t", params=params, n=10, visits=[0, 1])


@pytest.mark.parametrize("later_times", ["years", "onset, years"])
def test_a_later_transition_from_the_origin_is_warned_of(later_times):
    onset = PBC.query("ascites == 'Yes'").groupby("id")["year"].min()
    subjects = PBC.drop_duplicates("id").assign(onset=lambda rows: rows["id"].map(onset)).query("onset != 0")
    well = subjects.assign(stop=subjects["onset"].fillna(subjects["years"]), ill=subjects["onset"].notna())
    events = {
        "ascites": jv.Event("Surv(stop, ill) ~ 1", well, transition=("well", "ill")),
        "death": jv.Event("Surv(stop, status2 & !ill) ~ 1", well, transition=("well", "dead")),
        "later": jv.Event(f"Surv({later_times}, status2) ~ 1", well.query("ill"), transition=("ill", "dead")),
    }
    messages = warnings_of(jv.JointModel, events=events, time="year", id="id")
    is_warned_of = any("at risk in both 'well' and 'ill'" in message for message in messages)
    assert is_warned_of == (later_times == "years")


def test_a_weibull_hazard_without_an_integral_is_not_credible():
    study = few_late_events.trial(22)
    with pytest.warns(jv.ConvergenceWarning, match="not credible.*integral is infinite"):
        fit = study.model().fit()
    assert fit.params["d", "log(t)"] < -1

    bounded = jv.Event("Surv(entry, exit, dead) ~ trt + value(m)", baseline="gompertz")
    assert errors_from(study.model(events={"d": bounded}).fit(), ("d", "value(m)"), 2) < 2
