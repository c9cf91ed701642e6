"""Coverage of `pool`'s intervals, in simulated trials with a covariate that is missing at random.

    python benchmarks/coverage_pool.py [--trials 400] [--imputations 10]

The covariate x is missing more often after a high first measurement, and for those who die. It is imputed from its
posterior under the joint model, by a sampler that shares no code with the package. The hazard is fitted with scale(x),
which means something else in each imputed data set, so `pool` has to refit them. The exit status is 1 if a coverage
lies outside 0.92 to 0.97.
"""

import argparse
import sys

import numpy as np
import pandas as pd
from scipy import special
from timing import markdown_table, versions

import jointva as jv

WANTED = (0.92, 0.97)
N_SUBJECTS = 300
BURN_IN = 60  # sweeps of the sampler
THINNING = 20  # sweeps between two imputations

MARKER = {"y": "y ~ t + arm + x + (1 | id)"}
PARAMS = {
    "y": {"Intercept": 0.0, "t": 0.2, "arm": -0.3, "x": 0.5},
    "death": {"Intercept": -2.0, "arm": -0.4, "x": 0.6, "value(y)": 0.7},
}
INTERCEPT_SD = 0.8
TRUTH = {
    "x in the marker": PARAMS["y"]["x"],
    "arm in the marker": PARAMS["y"]["arm"],
    "x in the hazard, per unit": PARAMS["death"]["x"],
    "arm in the hazard": PARAMS["death"]["arm"],
    "association": PARAMS["death"]["value(y)"],
    "sd(Intercept)": INTERCEPT_SD,
}


def trial(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The visits without x, the subjects with it, and whose x is missing."""
    covariates = pd.DataFrame({"arm": np.arange(N_SUBJECTS) % 2, "x": rng.normal(size=N_SUBJECTS)})
    study = jv.simulate(
        MARKER,
        {"death": jv.Event("Surv(years, dead) ~ arm + x + value(y)", baseline="constant")},
        time="t",
        params=PARAMS,
        cov_re=INTERCEPT_SD**2,
        cov_resid=0.5**2,
        covariates=covariates,
        visits=[0, 1, 2, 3, 4],
        censoring=5.0,
        seed=rng,
    )
    visits = study.data[["id", "t", "y", "arm"]]
    subjects = study.event_data.sort_values("id").reset_index(drop=True)
    first_value = visits.groupby("id")["y"].first().to_numpy()
    is_missing = rng.random(N_SUBJECTS) < special.expit(-1.0 + 0.6 * first_value + 0.8 * subjects["dead"].to_numpy())
    return visits, subjects, is_missing


def draw_regression(rng: np.random.Generator, columns: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """A normal regression's coefficients and variance, from their posterior under the usual flat prior."""
    covariance = np.linalg.inv(columns.T @ columns)
    estimate = covariance @ (columns.T @ y)
    variance = np.sum((y - columns @ estimate) ** 2) / rng.chisquare(len(y) - len(estimate))
    return estimate + np.linalg.cholesky(variance * covariance) @ rng.normal(size=len(estimate)), variance


def draw_hazard(
    rng: np.random.Generator, columns: np.ndarray, years: np.ndarray, dead: np.ndarray, current: np.ndarray | None
) -> np.ndarray:
    """A Metropolis step for an exponential regression's coefficients. It proposes from the normal at their maximum."""
    mode = np.append(np.log(dead.sum() / years.sum()), np.zeros(columns.shape[1] - 1)) if current is None else current
    for _ in range(30):
        expected = years * np.exp(columns @ mode)
        information = (columns.T * expected) @ columns
        step = np.linalg.solve(information, columns.T @ (dead - expected))
        mode = mode + step
        if np.abs(step).max() < 1e-3:
            break

    def log_weight(coefficients: np.ndarray) -> float:
        log_hazard = columns @ coefficients
        distance = coefficients - mode
        return dead @ log_hazard - years @ np.exp(log_hazard) + 0.5 * distance @ information @ distance

    proposal = mode + np.linalg.solve(np.linalg.cholesky(information).T, rng.normal(size=len(mode)))
    is_accepted = current is None or np.log(rng.random()) < log_weight(proposal) - log_weight(current)
    return proposal if is_accepted else current


def impute(
    rng: np.random.Generator, visits: pd.DataFrame, subjects: pd.DataFrame, is_missing: np.ndarray, m: int
) -> list[np.ndarray]:
    """Draws x ``m`` times. The sampler's level is a subject's marker at time zero, and is drawn along with x."""
    subject = subjects["id"].searchsorted(visits["id"])
    t, y = visits["t"].to_numpy(), visits["y"].to_numpy()
    arm, years, dead = (subjects[column].to_numpy(float) for column in ("arm", "years", "dead"))
    n_visits = np.bincount(subject)
    ones = np.ones(N_SUBJECTS)

    x = np.where(is_missing, rng.choice(subjects["x"][~is_missing], N_SUBJECTS), subjects["x"])
    level = np.bincount(subject, y) / n_visits
    gamma = None

    def log_likelihood(x: np.ndarray, level: np.ndarray) -> np.ndarray:
        log_hazard = gamma[0] + gamma[1] * arm + gamma[2] * x + gamma[3] * level
        return dead * log_hazard - years * np.exp(log_hazard)

    imputations = []
    for sweep in range(1, BURN_IN + m * THINNING + 1):
        (slope,), error_variance = draw_regression(rng, t[:, None], y - level[subject])
        beta, level_variance = draw_regression(rng, np.column_stack([ones, arm, x]), level)
        (x_mean,), x_variance = draw_regression(rng, ones[:, None], x)
        gamma = draw_hazard(rng, np.column_stack([ones, arm, x, level]), years, dead, gamma)

        # Propose x and the level from their normal distribution given the measurements. The outcome then decides.
        measured = np.bincount(subject, y - slope * t) / n_visits
        noise = error_variance / n_visits
        rest = beta[0] + beta[1] * arm
        precision = 1 / x_variance + beta[2] ** 2 / (level_variance + noise)
        mean = (x_mean / x_variance + beta[2] * (measured - rest) / (level_variance + noise)) / precision
        new_x = np.where(is_missing, rng.normal(mean, precision**-0.5), x)
        precision = 1 / level_variance + 1 / noise
        mean = ((rest + beta[2] * new_x) / level_variance + measured / noise) / precision
        new_level = rng.normal(mean, precision**-0.5)

        is_accepted = np.log(rng.random(N_SUBJECTS)) < log_likelihood(new_x, new_level) - log_likelihood(x, level)
        x = np.where(is_accepted, new_x, x)
        level = np.where(is_accepted, new_level, level)
        if sweep > BURN_IN and (sweep - BURN_IN) % THINNING == 0:
            imputations.append(x)
    return imputations


def fit(visits: pd.DataFrame, subjects: pd.DataFrame) -> jv.JointResults:
    death = jv.Event("Surv(years, dead) ~ arm + scale(x) + value(y)", baseline="weibull")
    data = visits.merge(subjects[["id", "x"]], on="id")
    return jv.JointModel(MARKER, {"death": death}, data, subjects, time="t").fit(n_threads=1)


def estimates(result: jv.JointResults | jv.PooledResults) -> pd.DataFrame:
    """A row for each of `TRUTH`."""
    rows = [
        result.contrast("y", changes={"x": 1, "arm": 1}),
        result.contrast("death", changes={"x": 1, "arm": 1, "value(y)": 1}),
        result.variance_components().loc[[("y", "sd(Intercept)")]],
    ]
    return pd.concat([table.reset_index(drop=True) for table in rows]).set_axis(list(TRUTH))


def covers(table: pd.DataFrame) -> pd.Series:
    truth = pd.Series(TRUTH)
    return (table["lower"] <= truth) & (truth <= table["upper"])


def judge(seed: int, m: int) -> pd.DataFrame:
    """One trial's pooled estimates, and whether each analysis covers the truth."""
    rng = np.random.default_rng([2026, seed])
    visits, subjects, is_missing = trial(rng)
    fits = [fit(visits, subjects.assign(x=x)) for x in impute(rng, visits, subjects, is_missing, m)]
    pooled = estimates(jv.pool(fits, refit=True))
    return pooled[["estimate", "se", "fmi"]].assign(
        pooled=covers(pooled),
        single=covers(estimates(fits[0])),
        complete_cases=covers(estimates(fit(visits, subjects[~is_missing]))),
        missing=is_missing.mean(),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--imputations", type=int, default=10)
    options = parser.parse_args()

    results = pd.concat([judge(seed, options.imputations) for seed in range(options.trials)])
    by_quantity = results.groupby(level=0, sort=False)
    means = by_quantity.mean()
    rows = [
        {
            "Quantity": name,
            "Truth": f"{TRUTH[name]:.2f}",
            "Mean": f"{row['estimate']:.3f}",
            "SD": f"{by_quantity['estimate'].std()[name]:.3f}",
            "Mean SE": f"{row['se']:.3f}",
            "FMI": f"{row['fmi']:.2f}",
            "Coverage": f"{row['pooled']:.3f}",
            "One imputation": f"{row['single']:.3f}",
            "Complete cases": f"{row['complete_cases']:.3f}",
        }
        for name, row in means.iterrows()
    ]
    error = np.sqrt(0.95 * 0.05 / options.trials)
    print(versions())
    print(f"{options.trials} trials; x is missing for {results['missing'].mean():.0%}; Monte Carlo error {error:.3f}")
    print(markdown_table(rows, list(rows[0])))
    return int(not means["pooled"].between(*WANTED).all())


if __name__ == "__main__":
    sys.exit(main())
