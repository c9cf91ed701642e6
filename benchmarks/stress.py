"""Fits random small models from default starts, and again from perturbed ones, and reports what went wrong.

    python benchmarks/stress.py [--models 500] [--first 0]

The exit status is 1 if fewer than 99% converge, or if any fit crashes, is NaN in silence, or is beaten by a restart.
"""

import argparse
import os
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from timing import hardware, markdown_table, versions

import jointva as jv

RESTARTS = 2
HIGHER = 0.01  # by which a restart may not beat the fit
FEWEST_EVENTS = 8  # and three for each covariate and association
RANDOM = {"(1 | id)": 1, "(t | id)": 2, "(t || id)": 2, "(t + I(t^2) | id)": 3}


def random_covariance(rng: np.random.Generator, sizes: list[int], independent: list[bool]) -> np.ndarray:
    """A quarter of the variances after a marker's first are zero."""
    d = sum(sizes)
    root = rng.normal(size=(d, d + rng.choice([1, 8])))
    correlation, first = np.corrcoef(root).reshape(d, d), np.cumsum([0, *sizes])
    for start in first[:-1][independent]:
        correlation[start + 1] = correlation[:, start + 1] = np.eye(d)[start + 1]
    sd = np.concatenate([[1.0, 0.3, 0.04][:size] * np.exp(0.4 * rng.normal(size=size)) for size in sizes])
    sd[(rng.random(d) < 0.25) & ~np.isin(np.arange(d), first)] = 0.0
    return correlation * np.outer(sd, sd)


def random_visits(rng: np.random.Generator, n: int, entry: np.ndarray) -> Any:
    """Some subjects are seen once, and some thirty times."""
    counts = np.minimum(1 + rng.poisson(rng.choice([3, 6]) * rng.lognormal(0, rng.choice([0.1, 0.9]), n)), 30)
    subject = np.repeat(np.arange(n), counts)
    is_first = np.append(True, subject[1:] != subject[:-1])
    return pd.DataFrame({"id": subject, "t": entry[subject] + np.where(is_first, 0, rng.uniform(0, 4, len(subject)))})


def random_study(rng: np.random.Generator) -> jv.JointModel | None:
    """A model of simulated tables; None if an event is too rare for its coefficients to be identified."""
    n, n_markers = int(np.exp(rng.uniform(np.log(40), np.log(401)))), rng.integers(1, 5)
    bars = {f"y{k}": rng.choice(list(RANDOM), p=[0.3, 0.45, 0.15, 0.1]) for k in range(n_markers)}
    markers = {name: f"{name} ~ t + x + {bar}" for name, bar in bars.items()}
    params: dict[str, Any] = {
        name: dict(zip(["Intercept", "t", "x"], rng.normal(size=3), strict=True)) for name in bars
    }
    cov_re = random_covariance(rng, [RANDOM[bar] for bar in bars.values()], ["||" in bar for bar in bars.values()])
    first = np.cumsum([0, *(RANDOM[bar] for bar in bars.values())])

    truths, fitted, frailties = {}, {}, []
    for name in ["death", *["dropout"] * (rng.random() < 0.25), *["relapse"] * (rng.random() < 0.25)]:
        strength, links = rng.choice([0.0, 0.5, 1.5], p=[0.15, 0.55, 0.3]), {}
        for k in rng.permutation(n_markers)[: rng.integers(1, n_markers + 1)]:
            has_slope = first[k + 1] - first[k] > 1 and cov_re[first[k] + 1, first[k] + 1] > 0
            kind = rng.choice(["value", "slope", "area"], p=[0.7, 0.15, 0.15]) if has_slope else "value"
            links[f"{kind}(y{k})"] = strength * rng.choice([-1, 1]) * {"value": 1, "slope": 2, "area": 0.4}[kind]
        recurrent = name == "relapse"
        level = rng.uniform(-1.5, 0) if recurrent else rng.uniform(-4, -1)
        params[name] = {"Intercept": level, "x": rng.normal(0, 0.4), "log(t)": rng.uniform(-0.3, 0.6)}
        params[name] |= {link: value / np.sqrt(len(links)) for link, value in links.items()}
        formula = f"Surv(start, stop, {name}) ~ x + {' + '.join(links)}{' + (1 | id)' * recurrent}"
        truths[name] = jv.Event(formula, recurrent=recurrent, baseline="weibull")
        fitted[name] = (formula, recurrent, rng.choice([None, None, "weibull", "gompertz"]), len(links) + 1)
        frailties += [rng.choice([0.0, 0.3, 1.0])] * recurrent

    entry = rng.uniform(0, 1, n) * (rng.random() < 0.25)
    errors = np.exp(rng.normal(-0.7, 0.4, n_markers))
    study = jv.simulate(
        markers,
        truths,
        time="t",
        params=params,
        cov_re=cov_re,
        cov_resid=np.outer(errors, errors) * (0.3 + 0.7 * np.eye(n_markers)),
        cov_frailty=np.diag(frailties) if frailties else None,
        covariates=pd.DataFrame({"id": np.arange(n), "x": rng.normal(size=n), "entry": entry}),
        visits=random_visits(rng, n, entry),
        entry="entry",
        censoring=lambda rng, n: np.minimum(1.1 + rng.exponential(8, n), 5),
        seed=rng,
    )
    visits = study.data.copy()
    for name in list(markers)[1:]:
        visits.loc[rng.random(len(visits)) < rng.choice([0, 0.3]), name] = np.nan
    if any(study.tables[name][name].sum() < max(FEWEST_EVENTS, 3 * own[3]) for name, own in fitted.items()):
        return None
    events = {
        name: jv.Event(formula, study.tables[name], recurrent=recurrent, baseline=baseline)
        for name, (formula, recurrent, baseline, _) in fitted.items()
    }
    return jv.JointModel(markers, events, visits, time="t")


def random_model(seed: int) -> jv.JointModel:
    rng = np.random.default_rng(seed)
    while True:
        try:
            if (model := random_study(rng)) is not None:
                return model
        except jv.DataError as error:
            if "the hazard is too high" not in str(error):  # for the simulation to draw
                raise


def perturbed(fit: jv.JointResults, rng: np.random.Generator) -> dict[Any, float]:
    """Coefficients are drawn with three times their standard errors, deviations vary by half, and correlations fall."""
    covariance = fit.cov_params().to_numpy()
    values = dict(
        zip(
            fit.params.index,
            rng.multivariate_normal(fit.params, 9 * covariance, method="eigh", check_valid="ignore"),
            strict=True,
        )
    )
    for key, value in fit.variance_components()["estimate"].items():
        is_sd = key[1].startswith("sd")
        values[key] = max(value, 0.02) * rng.lognormal(0, 0.5) if is_sd else np.nan_to_num(value) * 0.5
    return values


class Outcome(NamedTuple):
    seed: int
    kind: str
    detail: str
    is_singular: bool = False
    seconds: float = 0.0
    restart_gain: float = 0.0


def run(seed: int) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model, start = random_model(seed), time.perf_counter()
            fit = model.fit(n_threads=1)
            seconds = time.perf_counter() - start
            said = " ".join(str(own.message) for own in caught if own.category is not jv.SingularFitWarning)
            if not fit.converged:
                return Outcome(
                    seed, "did not converge, and said why" if said else "FAILED in silence", said, False, seconds
                )
            if not np.isfinite([fit.llf, *fit.params, *fit.bse]).all():
                return Outcome(seed, "FAILED with NaN", said)
            rng = np.random.default_rng(seed)
            gain = max(model.fit(start=perturbed(fit, rng), n_threads=1).llf - fit.llf for _ in range(RESTARTS))
        except Exception as error:
            return Outcome(seed, "FAILED with an error", repr(error))
    kind = "FAILED, as a restart was higher" if gain > HIGHER else "converged, with a warning" if said else "converged"
    return Outcome(seed, kind, f"by {gain:.3f}" if gain > HIGHER else said, fit.is_singular, seconds, gain)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first model's seed")
    arguments = parser.parse_args()
    run(arguments.first)  # compiles once, for all the processes
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        outcomes = list(pool.map(run, range(arguments.first, arguments.first + arguments.models), chunksize=5))
    kinds = Counter(outcome.kind for outcome in outcomes)
    print(
        markdown_table(({"Outcome": kind, "Models": str(n)} for kind, n in kinds.most_common()), ["Outcome", "Models"])
    )
    seconds = [outcome.seconds for outcome in outcomes if outcome.seconds]
    print(f"\n- Singular fits: {sum(outcome.is_singular for outcome in outcomes)}.")
    print(f"- Most that a restart added to the bound: {max(outcome.restart_gain for outcome in outcomes):.2g}.")
    print(
        f"- The slowest fit took {max(seconds) / np.median(seconds):.0f} times the median, {np.median(seconds):.2g} s."
    )
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")
    for outcome in outcomes:
        if outcome.kind != "converged":
            print(f"- Seed {outcome.seed} {outcome.kind}: {outcome.detail}")
    n_converged = sum(n for kind, n in kinds.items() if kind.startswith("converged"))
    return int(n_converged < 0.99 * len(outcomes) or any(kind.startswith("FAILED") for kind in kinds))


if __name__ == "__main__":
    sys.exit(main())
