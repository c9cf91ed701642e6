"""Coverage of the 95% intervals of predictions for one subject, in simulated studies whose truth is known.

    python benchmarks/coverage_predictions.py [--sets 400]

Each study is fitted, and then predicts for new subjects whose true random effects are kept.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special
from timing import markdown_table, versions

import jointva as jv

LANDMARK, HORIZON = 2.0, 4.0
N_NEW = 30  # subjects for each study, of whom those still at risk at the landmark are predicted for
MEAN_SLOPE, LOG_HAZARD_RATIO, AGEING = 0.2, 0.5, 0.1
COV_RE = np.array([[1.0, 0.05], [0.05, 0.04]])


class Design(NamedTuple):
    n: int
    intercept: float  # of the log hazard
    association: float
    error_variance: float

    def simulate(self, n: int, rng: np.random.Generator) -> jv.Simulated:
        death = {"Intercept": self.intercept, "x": LOG_HAZARD_RATIO, "t": AGEING, "value(y)": self.association}
        return jv.simulate(
            markers={"y": "y ~ t + (t | id)"},
            events={"death": "Surv(years, died) ~ x + t + value(y)"},
            time="t",
            params={"y": {"Intercept": 0.0, "t": MEAN_SLOPE}, "death": death},
            cov_re=COV_RE,
            cov_resid=self.error_variance,
            covariates=pd.DataFrame({"x": np.arange(n) % 2}),
            visits=[0, 0.5, 1, 2, 3, 4, 5],
            censoring=lambda rng, n: rng.uniform(4, 6, n),
            seed=rng,
        )

    def risk(self, x: np.ndarray, level: np.ndarray, slope: np.ndarray, start: float, stop: float) -> np.ndarray:
        """The risk given the random effects, under which the hazard is Gompertz's."""
        growth = AGEING + self.association * slope
        at_start = np.exp(self.intercept + LOG_HAZARD_RATIO * x + self.association * level + growth * start)
        return -np.expm1(-at_start * (stop - start) * special.exprel(growth * (stop - start)))

    def quantile(self, probability: float) -> float:
        """A quantile of the survival time from the origin, for x = 1."""
        nodes, weights = special.roots_hermitenorm(60)
        level, slope = np.linalg.cholesky(COV_RE) @ np.reshape(np.meshgrid(nodes, nodes), (2, -1))
        weights = np.outer(weights, weights).ravel() / (2 * np.pi)
        return optimize.brentq(lambda t: weights @ self.risk(np.ones(1), level, slope, 0, t) - probability, 0, 20)


DESIGNS = {
    "Ordinary": Design(500, -2.5, 1.0, 0.1),
    "Noisy marker, strong association": Design(500, -2.5, 1.5, 1.0),
    "Few events": Design(150, -3.5, 1.0, 0.25),
}


def share_covered(table: pd.DataFrame, truth: pd.Series | float) -> float:
    table = table.set_index("id")
    return table.assign(truth=truth).eval("lower <= truth <= upper").mean()


def one_study(design: Design, rng: np.random.Generator) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.SingularFitWarning)
        study = design.simulate(design.n, rng)
        fit = study.model().fit(n_threads=1)

    new = design.simulate(N_NEW, rng)
    subjects = new.event_data.set_index("id")
    x = subjects["x"]
    level, slope = (new.random_effects["y", term] for term in ("Intercept", "t"))
    tables = [table[table["id"].map(subjects["years"]) > LANDMARK] for table in (new.data, new.event_data)]

    risks = fit.predict_risk(*tables, landmark=LANDMARK, times=HORIZON, interval="subject")
    slopes = fit.predict_markers(*tables, landmark=LANDMARK, times=LANDMARK, kind="slope")
    indices = fit.predict_linear_predictor(*tables, landmark=LANDMARK, reference="zero")
    quantile = fit.predict_residual_life({"x": [1]}, landmark=0, quantiles=0.15)
    return {
        "Events": study.event_data["died"].sum(),
        "Own risk": share_covered(risks, design.risk(x, level, slope, LANDMARK, HORIZON)),
        "Own slope": share_covered(slopes, MEAN_SLOPE + slope),
        "Own linear predictor": share_covered(
            indices, LOG_HAZARD_RATIO * x + design.association * (level + slope * LANDMARK)
        ),
        "15% quantile of survival": share_covered(quantile, design.quantile(0.15)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=400)
    options = parser.parse_args()
    rows = []
    for position, (name, design) in enumerate(DESIGNS.items()):
        studies = pd.DataFrame(one_study(design, np.random.default_rng([position, k])) for k in range(options.sets))
        events = studies.pop("Events").mean()
        coverage = {heading: f"{shares.mean():.3f} ({shares.sem():.3f})" for heading, shares in studies.items()}
        rows.append({"Design": name, "Subjects": str(design.n), "Events": f"{events:.0f}", **coverage})
    print(f"{options.sets} studies each, with Monte Carlo errors in brackets. {versions()}\n")
    print(markdown_table(rows, list(rows[0])))


if __name__ == "__main__":
    main()
