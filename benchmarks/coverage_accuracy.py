"""Coverage of the intervals of accuracy, calibration and paired differences, in simulated trials with a known truth.

    python benchmarks/coverage_accuracy.py [--trials 1000] [--refits 0]

A joint model and a model of the covariate alone are fitted once, and predict for a large uncensored population. Their
true scores are computed there from ranks and means. Each trial then draws subjects from the population, censors them,
and scores the same two fits. The exit status is 1 if a coverage lies more than two Monte Carlo errors outside 0.92 to
0.97.

``--refits`` adds trials that fit both models themselves, and score them on their own subjects and by cross-validation.
The truth is then the accuracy of that trial's fits in the population. The intervals do not claim to cover it.
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from timing import markdown_table, versions

import jointva as jv
from jointva.prediction.comparison import paired_rows
from jointva.prediction.influence import Sampling
from jointva.prediction.outcomes import Censoring, TerminalOutcomes
from jointva.prediction.scores import Scorer, calibration_row
from jointva.prediction.validation_set import ScoredRisks, integration_times

WANTED = (0.92, 0.97)
LANDMARK, HORIZON, END = 1.0, 4.0, 5.0
MARKER = "y ~ t + (1 | id)"
N_GROUPS = 4


class Design(NamedTuple):
    name: str
    n: int  # at risk at the landmark
    log_rate: float = -2.6
    censored: float = 0.25  # the chance of being censored within the window, were there no events
    competing_rate: float = 0.0
    step: float = 0.0  # times are rounded up to multiples of this
    oversampling: float = 1.0  # of those with a high covariate, which sampling weights undo
    n_clusters: int = 0


DESIGNS = [
    Design("trial", 500),
    Design("small trial", 150),
    Design("large trial", 2000),
    Design("competing event", 500, competing_rate=0.1),
    Design("yearly times", 500, step=1.0),
    Design("sampling weights", 500, oversampling=4.0),
    Design("40 clusters", 600, n_clusters=40),
    Design("heavy censoring", 500, censored=0.75),
    Design("few events", 500, log_rate=-4.6),
    Design("few events, heavy censoring", 500, log_rate=-4.2, censored=0.75),
]


def draw_subjects(n: int, log_rate: float, competing_rate: float, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each subject, whose hazard of death rises with a covariate and with the level of the marker."""
    x, level = rng.normal(size=(2, n))
    death = rng.exponential(size=n) / np.exp(log_rate + 0.5 * x + 0.8 * level)
    other = rng.exponential(size=n) / competing_rate if competing_rate else np.inf
    stop = np.minimum(np.minimum(death, other), END)
    columns = {"x": x, "level": level, "stop": stop, "death": stop == death, "other": stop == other}
    return pd.DataFrame({"id": np.arange(n), **columns})


def draw_visits(subjects: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    visits = subjects.merge(pd.DataFrame({"t": [0.0, 0.5, 1.0, 2.0, 3.0]}), how="cross").query("t < stop")
    return visits.assign(y=0.2 * visits["t"] + visits["level"] + 0.7 * rng.normal(size=len(visits)))


def two_models(subjects: pd.DataFrame, visits: pd.DataFrame) -> dict[str, jv.JointModel]:
    names = ["death", "other"] if subjects["other"].any() else ["death"]
    events = {name: jv.Event(f"Surv(stop, {name}) ~ x", baseline="weibull") for name in names}
    return {
        "covariate": jv.JointModel(events=events, data=subjects, time="t", id="id"),
        "joint": jv.JointModel(MARKER, events, visits, subjects, time="t"),
    }


def predict(fit: jv.JointResults, visits: pd.DataFrame, subjects: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """The risks of death, as (subjects, times)."""
    tables = (visits, subjects) if len(fit.cov_re) else (subjects,)
    risks = fit.predict_risk(*tables, landmark=LANDMARK, times=times, alpha=None)
    return risks.loc[risks["event"] == "death", "risk"].to_numpy().reshape(len(subjects), len(times))


def true_auc(risk: np.ndarray, is_case: np.ndarray) -> float:
    """Mann and Whitney's statistic."""
    return (rankdata(risk)[is_case].mean() - (is_case.sum() + 1) / 2) / (~is_case).sum()


class Population:
    """Uncensored subjects at risk at the landmark, with the risks of two fits to other subjects."""

    def __init__(self, design: Design, size: int, rng: np.random.Generator) -> None:
        training = draw_subjects(2000, design.log_rate, design.competing_rate, rng)
        fits = [model.fit(progress=False) for model in two_models(training, draw_visits(training, rng)).values()]
        self.subjects = draw_subjects(size, design.log_rate, design.competing_rate, rng).query("stop > @LANDMARK")
        self.visits = draw_visits(self.subjects, rng)
        times = integration_times(LANDMARK, HORIZON)
        risks = [predict(fit, self.visits, self.subjects, np.append(times, HORIZON)) for fit in fits]
        self.risks = [risk[:, -1] for risk in risks]
        self.curve = risks[1][:, :-1]

        self.stop = self.subjects["stop"].to_numpy()
        if design.step:
            self.stop = np.ceil(self.stop / design.step) * design.step
        self.death_time = np.where(self.subjects["death"], self.stop, np.inf)
        self.is_case = self.death_time <= HORIZON
        aucs = [true_auc(risk, self.is_case) for risk in self.risks]
        briers = [np.mean((self.is_case - risk) ** 2) for risk in self.risks]
        self.truth = {
            "auc": aucs[1],
            "auc_difference": aucs[1] - aucs[0],
            "brier": briers[1],
            "brier_difference": briers[1] - briers[0],
            "integrated_brier": np.mean(((self.death_time[:, None] <= times) - self.curve) ** 2),
        }

        self.order = np.argsort(self.risks[1])
        self.sorted_risks = self.risks[1][self.order]
        self.cases_below = np.append(0, np.cumsum(self.is_case[self.order]))
        self.by_level = np.argsort(self.subjects["level"].to_numpy() + rng.normal(size=len(self.stop)))

    def risk_between(self, low: float, high: float) -> float:
        """The true risk of those whose predicted risk lies in a range."""
        first, last = np.searchsorted(self.sorted_risks, [low, high])
        return (self.cases_below[last] - self.cases_below[first]) / (last - first)


def draw_trial(population: Population, design: Design, rng: np.random.Generator) -> tuple[np.ndarray, Sampling]:
    """Returns the positions of a trial's subjects in the population, and how they were drawn."""
    size = len(population.stop)
    if design.n_clusters:
        # A cluster draws from one twentieth of the population, whose markers are alike.
        cluster = np.arange(design.n) % design.n_clusters
        share = (rng.integers(20, size=design.n_clusters)[cluster] + rng.random(design.n)) / 20
        return population.by_level[(share * size).astype(int)], Sampling(np.ones(design.n), cluster)
    if design.oversampling > 1:
        chosen = rng.integers(size, size=10 * design.n)
        weight = np.where(population.subjects["x"].to_numpy()[chosen] > 0.5, 1.0, design.oversampling)
        kept = np.flatnonzero(rng.random(len(chosen)) < 1 / weight)[: design.n]
        return chosen[kept], Sampling(weight[kept], np.arange(design.n))
    return rng.integers(size, size=design.n), Sampling(np.ones(design.n), None)


def run_trial(population: Population, design: Design, rng: np.random.Generator) -> dict[str, float]:
    """Whether each interval covers. A missing interval does not."""
    chosen, sampling = draw_trial(population, design, rng)
    censoring = rng.uniform(LANDMARK, LANDMARK + (HORIZON - LANDMARK) / design.censored, design.n)
    if design.step:
        censoring = np.ceil(censoring / design.step) * design.step
    stop = np.minimum(population.stop[chosen], censoring)
    absorbed = (population.stop[chosen] <= censoring) & (stop < END)
    death_time = np.where(absorbed, population.death_time[chosen], np.inf)
    outcomes = TerminalOutcomes(sampling.weight, np.zeros(design.n), stop, absorbed, death_time[:, None])
    assert Censoring(outcomes).is_followed(HORIZON)
    other_risk, risk = (risks[chosen] for risks in population.risks)
    ids, folds = pd.RangeIndex(design.n), np.zeros(design.n, dtype=int)
    scored = ScoredRisks("death", 0, LANDMARK, HORIZON, ids, risk, population.curve[chosen], outcomes, sampling, folds)

    scorer = Scorer(scored)
    row = paired_rows(scorer, [scorer.estimates(other_risk, None), scorer.estimates(risk, None)], 0.05)[1]
    row |= scorer.row(scorer.estimates(risk, scored.risk_curve), 0.05)
    found = {name: row[f"{name}_lower"] <= truth <= row[f"{name}_upper"] for name, truth in population.truth.items()}

    whole = calibration_row(scored, np.ones(design.n, dtype=bool), 0.05)
    found["ratio"] = (
        whole["ratio_lower"] <= population.is_case.mean() / population.risks[1].mean() <= whole["ratio_upper"]
    )
    edges = np.array([0.0, *np.quantile(risk, np.arange(1, N_GROUPS) / N_GROUPS), 1.0])
    for group in range(N_GROUPS):
        low, high = edges[group : group + 2]
        limits = calibration_row(scored, (low <= risk) & (risk < high), 0.05)
        found[f"group {group + 1}"] = limits["lower"] <= population.risk_between(low, high) <= limits["upper"]
    return found | {"events": row["n_events"]}


def run_refit(population: Population, rng: np.random.Generator) -> dict[tuple[str, str], bool]:
    """Whether the intervals of a trial of 500 that fits its own models cover those fits' true scores."""
    subjects = draw_subjects(500, DESIGNS[0].log_rate, 0.0, rng)
    censoring = rng.uniform(LANDMARK, LANDMARK + (HORIZON - LANDMARK) / DESIGNS[0].censored, len(subjects))
    subjects["death"] &= subjects["stop"] <= censoring
    subjects["stop"] = np.minimum(subjects["stop"], censoring)
    models = two_models(subjects, draw_visits(subjects, rng))
    fits = {name: model.fit("gva", progress=False) for name, model in models.items()}

    risks = [predict(fit, population.visits, population.subjects, np.array([HORIZON]))[:, 0] for fit in fits.values()]
    aucs = [true_auc(risk, population.is_case) for risk in risks]
    briers = [np.mean((population.is_case - risk) ** 2) for risk in risks]
    truth = {
        "auc": aucs[1],
        "auc_difference": np.diff(aucs)[0],
        "brier": briers[1],
        "brier_difference": np.diff(briers)[0],
    }
    when = {"landmark": LANDMARK, "horizon": HORIZON}
    rows = {
        "fitted subjects": jv.compare_accuracy(fits, **when).loc["joint"],
        "cross-validation": jv.compare_accuracy(models, **when, likelihood="gva", progress=False).loc["joint"],
    }
    return {
        (scoring, name): row[f"{name}_lower"] <= value <= row[f"{name}_upper"]
        for scoring, row in rows.items()
        for name, value in truth.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--refits", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jv.ApproximationWarning)
    print(versions(), end="\n\n")

    rows, misses = [], []
    for number, design in enumerate(DESIGNS if options.trials else []):
        rng = np.random.default_rng([1, number])
        population = Population(design, 50_000, rng)
        coverage = pd.DataFrame([run_trial(population, design, rng) for _ in range(options.trials)]).mean()
        row = {"Design": design.name, "At risk": f"{design.n:,}", "Events": f"{coverage.pop('events'):.0f}"}
        rows.append(row | {name: f"{share:.3f}" for name, share in coverage.items()})
        margin = 2 * np.sqrt(0.95 * 0.05 / options.trials)
        is_outside = ~coverage.between(WANTED[0] - margin, WANTED[1] + margin)
        misses += [f"{design.name}: {name}" for name in coverage.index[is_outside]]
    if rows:
        print(markdown_table(rows, list(rows[0])), end="\n\n")

    if options.refits:
        rng = np.random.default_rng(2)
        population = Population(DESIGNS[0], 20_000, rng)
        print(pd.DataFrame([run_refit(population, rng) for _ in range(options.refits)]).mean().round(3).to_string())
    if misses:
        sys.exit(f"Outside {WANTED[0]} to {WANTED[1]}: {'; '.join(misses)}.")


if __name__ == "__main__":
    main()
