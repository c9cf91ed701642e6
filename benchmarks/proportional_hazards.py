"""Size and power of `check_proportional_hazards`, in simulated studies.

    python benchmarks/proportional_hazards.py [--studies 200] [--designs plain "late entry"]

Each design has a marker, and a hazard in the arm, an age near 50 and the marker's value. The table gives the share of
the studies in which each test rejects at 0.05. Only the last two designs have an effect that changes with time.
"""

import argparse
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from timing import markdown_table, versions

import jointva as jv

TERMS = ["arm", "age", "value(y)", "GLOBAL"]


@dataclass(frozen=True)
class Design:
    n_subjects: int = 300
    noise: float = 0.5  # the errors' standard deviation
    association: float = 0.7
    shape: float = 0.3  # the coefficient of log(t) in the true baseline
    drift: dict[str, float] = field(default_factory=dict)  # further true coefficients
    baseline: str | None = None  # that is fitted
    feature: str = ""
    likelihood: str = "auto"


DESIGNS = {
    "plain": Design(),
    "80 subjects": Design(n_subjects=80),
    "wrong baseline": Design(shape=0.8, baseline="constant"),
    "noisy marker, exact likelihood": Design(noise=1.2, association=1.2, likelihood="exact"),
    "late entry": Design(feature="late entry"),
    "strata and a competing event": Design(feature="competing"),
    "recurrent event with a frailty": Design(n_subjects=200, feature="recurrent"),
    "sampling weights": Design(n_subjects=600, feature="weights"),
    "40 clusters": Design(n_subjects=400, feature="clusters"),
    "the arm's effect fades": Design(drift={"arm:t": 0.3}),
    "the association fades": Design(association=1.0, drift={"value(y):t": -0.15}),
}


def fitted(design: Design, rng: np.random.Generator) -> jv.JointResults:
    """Simulates a study of the design, and fits it with constant effects."""
    n = design.n_subjects
    feature = design.feature
    subjects = pd.DataFrame({"arm": np.arange(n) % 2, "age": rng.normal(50, 10, n), "site": np.arange(n) % 40})
    subjects["group"] = rng.integers(2, size=n)
    subjects["shift"] = 0.5 * subjects["group"] * (feature == "competing")
    subjects["entry"] = rng.uniform(0, 2 * (feature == "late entry"), n)
    # A site has one arm. Its hazard drifts in its own way, which leaves the arms' mean drifts equal.
    subjects["drift"] = rng.normal(0, 0.15 * (feature == "clusters"), 40)[subjects["site"]]
    arm_effect = -0.5 - 2 * design.drift.get("arm:t", 0)
    if feature == "clusters":
        arm_effect = 0.0  # an effect that is constant within sites would not be so over them

    marker = {"y": "y ~ t + (t | id)"}
    extra = "".join(f" + {term}" for term in design.drift) + " + (1 | id)" * (feature == "recurrent")
    outcome = "Surv(start, stop, event)"
    is_recurrent = feature == "recurrent"
    formula = f"{outcome} ~ arm + age + value(y) + log(t) + offset(shift + drift * (t - 2))"
    events = {"event": jv.Event(formula + extra, recurrent=is_recurrent)}
    params = {
        "y": {"Intercept": 0.0, "t": 0.2},
        "event": {"Intercept": -3.7, "arm": arm_effect, "age": 0.03, "log(t)": design.shape} | design.drift,
    }
    params["event"]["value(y)"] = design.association
    if feature == "competing":
        events["other"] = jv.Event("Surv(start, stop, other) ~ value(y)", baseline="constant")
        params["other"] = {"Intercept": -2.7, "value(y)": -0.5}

    study = jv.simulate(
        marker,
        events,
        time="t",
        params=params,
        cov_re=[[1.0, 0.05], [0.05, 0.04]],
        cov_resid=design.noise**2,
        cov_frailty=0.3 if is_recurrent else None,
        covariates=subjects,
        visits=1.0,
        entry="entry",
        censoring=lambda rng, n: rng.uniform(4, 6, n),
        seed=rng,
    )

    data, event_data = study.data, study.event_data
    options = {}
    weights = None
    if feature == "weights":  # a case-cohort sample: all who have the event, and a third of the others
        event_data = event_data[event_data["event"].astype(bool) | (rng.random(n) < 1 / 3)]
        event_data = event_data.assign(weight=np.where(event_data["event"], 1.0, 3.0))
        data = data[data["id"].isin(event_data["id"])]
        weights = "weight"
        options = {"cov_type": "robust"}
    elif feature == "clusters":
        options = {"cov_type": "cluster", "groups": "site"}

    terms = "arm + age + value(y)" + {"recurrent": " + (1 | id)", "competing": " + strata(group)"}.get(feature, "")
    events["event"] = jv.Event(f"{outcome} ~ {terms}", recurrent=is_recurrent, baseline=design.baseline)
    model = jv.JointModel(marker, events, data, event_data, time="t", weights=weights)
    return model.fit(likelihood=design.likelihood, n_threads=1, **options)


def row_of(name: str, n_studies: int) -> dict[str, str]:
    """The rejection rates of one design. A test that could not be made counts as not rejecting."""
    pvalues = []
    n_events = []
    n_warned = 0
    for seed in range(n_studies):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = fitted(DESIGNS[name], np.random.default_rng([list(DESIGNS).index(name), seed]))
            caught.clear()
            pvalues.append(fit.check_proportional_hazards("event").loc["event", "pvalue"])
        n_warned += bool(caught) or pvalues[-1].isna().any()
        n_events.append(fit._model.design_info.data_summary.events[0].n_events)
    rates = (pd.DataFrame(pvalues) < 0.05).mean()
    row = {"Design": name, "Events": f"{np.mean(n_events):.0f}", "Warned": str(n_warned)}
    return row | {term: f"{rates[term]:.3f}" for term in TERMS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    options = parser.parse_args()

    print(versions())
    print(f"{options.studies} studies each; Monte Carlo error {np.sqrt(0.05 * 0.95 / options.studies):.3f} at 0.05")
    rows = [row_of(name, options.studies) for name in options.designs]
    print(markdown_table(rows, ["Design", "Events", *TERMS, "Warned"]))


if __name__ == "__main__":
    main()
