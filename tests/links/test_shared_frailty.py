"""One frailty, with a coefficient in the other events."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jointva as jv

RECURRENT = "Surv(start, stop, again) ~ x + (1 | id)"


@cache
def follow_up():
    """Constant hazards, in which death has 0.8 times the log frailty of the recurrences. Entry is late for half."""
    rng = np.random.default_rng(3)
    rows = []
    for subject in range(400):
        x, frailty = rng.integers(2), rng.normal()
        death = rng.exponential() / np.exp(-2 + 0.5 * x + 0.8 * frailty)
        entry = rng.uniform(0, 1) * (subject % 2)
        end = min(death, 4)
        if end > entry:
            times = np.sort(rng.uniform(entry, end, rng.poisson((end - entry) * np.exp(-0.5 + frailty))))
            for start, stop in zip([entry, *times], [*times, end], strict=True):
                rows.append((subject, x, start, stop, int(stop < end), int(stop == death)))
    return pd.DataFrame(rows, columns=["id", "x", "start", "stop", "again", "dead"])


def model(death="frailty(again)", recurrent=RECURRENT):
    events = {
        "death": jv.Event(f"Surv(start, stop, dead) ~ x + {death}", baseline="constant"),
        "again": jv.Event(recurrent, recurrent=True, baseline="constant"),
    }
    return jv.JointModel(events=events, data=follow_up(), time="t", id="id")


@cache
def fitted():
    return model().fit("exact")


def log_rates(fit, x):
    """The log hazards of death and of a recurrence on a grid of frailties, and the grid's log weights."""
    z = np.linspace(-8, 8, 401)
    frailty = z * np.sqrt(fit.cov_frailty.iloc[0, 0])
    death, again = fit.params["death"], fit.params["again"]
    of_death = death["Intercept"] + death["x"] * x + death["frailty(again)"] * frailty
    return of_death, again["Intercept"] + again["x"] * x + frailty, special.log_softmax(-0.5 * z**2)


def test_likelihood_written_out():
    fit = fitted()
    total = 0.0
    for _, rows in follow_up().groupby("id"):
        death, again, log_weights = log_rates(fit, rows["x"].iloc[0])
        entry, end = rows["start"].min(), rows["stop"].max()
        of_events = rows["dead"].sum() * death + rows["again"].sum() * again
        total += special.logsumexp(log_weights + of_events - end * np.exp(death) - (end - entry) * np.exp(again))
        total -= special.logsumexp(log_weights - entry * np.exp(death))
    assert fit.llf == pytest.approx(total, abs=5e-3)
    assert fit.params["death", "frailty(again)"] == pytest.approx(0.8, abs=2 * fit.bse["death", "frailty(again)"])


def test_recurrences_raise_the_predicted_risk_of_death():
    fit = fitted()
    data = follow_up()
    subjects = data.groupby("id").filter(lambda rows: rows["start"].min() == 0 and rows["stop"].max() > 2)
    survival = fit.predict_survival(subjects, landmark=2, times=[4]).set_index("id")["survival"]
    for subject, rows in list(subjects.groupby("id"))[:8]:
        death, again, log_weights = log_rates(fit, rows["x"].iloc[0])
        n_so_far = rows.loc[rows["stop"] <= 2, "again"].sum()
        weights = special.softmax(log_weights + n_so_far * again - 2 * (np.exp(death) + np.exp(again)))
        assert survival[subject] == pytest.approx(weights @ np.exp(-2 * np.exp(death)), abs=5e-4)


@pytest.mark.filterwarnings("ignore::jointva.SingularFitWarning", "ignore::jointva.ApproximationWarning")
def test_beside_its_own_frailty_it_is_the_model_with_two_correlated_ones():
    both = model("frailty(again) + (1 | id)").fit("gva", hessian=None)
    correlated = model("(1 | id)").fit("gva", hessian=None)
    assert both.n_params == correlated.n_params
    assert both.llf == pytest.approx(correlated.llf, abs=2e-3)


def test_the_other_event_needs_a_frailty():
    with pytest.raises(jv.FormulaError, match=r"needs a frailty in 'again'. Add \(1 \| id\)"):
        model(recurrent="Surv(start, stop, again) ~ x")
    with pytest.raises(jv.FormulaError, match="Did you mean 'again'"):
        model("frailty(agian)")


def test_it_leaves_the_markers_linked():
    data = jv.datasets.load_pbc2()
    events = {
        "death": "Surv(years, status == 'dead') ~ (1 | id)",
        "transplant": "Surv(years, status == 'transplanted') ~ frailty(death)",
    }
    made = jv.JointModel("albumin ~ year + (1 | id)", events, data, time="year")
    associations = made._prepared.design.info.specs.events[1].associations
    assert [association.name for association in associations] == ["value(albumin)", "frailty(death)"]
