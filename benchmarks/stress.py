"""Fits random small models by the default call, and reports what went wrong and which fits were slow.

    python benchmarks/stress.py [--models 1000] [--first 0] [--restarts 0]

With --restarts, each model is also fitted from perturbed starts, to look for a higher maximum. The exit status is 1 if
fewer than 99% converge, or if any fit crashes, is NaN in silence, or is beaten by a restart.
"""

import argparse
import os
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from stress_models import study_of
from timing import hardware, markdown_table, three_digits, versions

import jointva as jv

HIGHER = 0.01  # by which a restart may not beat the fit
N_SLOWEST = 5


def perturbed(fit: jv.JointResults, rng: np.random.Generator) -> dict[Any, float]:
    """Coefficients are drawn with three times their standard errors, deviations vary by half, and correlations fall."""
    drawn = rng.multivariate_normal(fit.params, 9 * fit.cov_params().to_numpy(), method="eigh", check_valid="ignore")
    values = dict(zip(fit.params.index, drawn, strict=True))
    for key, value in fit.variance_components()["estimate"].items():
        is_sd = key[1].startswith("sd")
        values[key] = max(value, 0.02) * rng.lognormal(0, 0.5) if is_sd else np.nan_to_num(value) * 0.5
    return values


class Outcome(NamedTuple):
    seed: int
    kinds: list[str]
    verdict: str
    detail: str
    likelihood: str = ""
    is_singular: bool = False
    seconds: float = 0.0
    restart_gain: float = 0.0

    @property
    def converged(self) -> bool:
        return self.verdict.startswith("converged")


def verdict_on(fit: jv.JointResults, categories: set[type], restart_gain: float) -> str:
    if not fit.converged:
        return "did not converge, and said why" if jv.ConvergenceWarning in categories else "FAILED in silence"
    if not np.isfinite([fit.llf, fit.aic, *fit.params, *fit.bse]).all():
        return "FAILED with NaN"
    if restart_gain > HIGHER:
        return "FAILED, as a restart was higher"
    if jv.ApproximationWarning in categories:
        return "converged on a loose bound, with a warning"
    return "converged, with another warning" if categories else "converged"


def run(seed: int, n_restarts: int) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", jv.SingularFitWarning)
        kinds = []
        try:
            model, kinds = study_of(seed)
            del caught[:]  # what was said of the tables, or of those that were drawn again, is not about the fit
            start = time.process_time()
            fit = model.fit(n_threads=1)
            seconds = time.process_time() - start
            said = list(caught)
            rng = np.random.default_rng(seed)
            starts = [perturbed(fit, rng) for _ in range(n_restarts * fit.converged)]
            restarts = [model.fit(fit.likelihood, start=start, n_threads=1) for start in starts]
            gain = max((restart.llf - fit.llf for restart in restarts), default=0)
        except Exception as error:
            return Outcome(seed, kinds, "FAILED with an error", repr(error))
    verdict = verdict_on(fit, {warning.category for warning in said}, gain)
    detail = f"by {gain:.3f}" if gain > HIGHER else " ".join(str(warning.message) for warning in said)
    return Outcome(seed, kinds, verdict, detail, fit.likelihood, fit.is_singular, seconds, gain)


def table_by_kind(outcomes: list[Outcome]) -> str:
    rows = []
    for kind in ["all", *sorted({kind for outcome in outcomes for kind in outcome.kinds})]:
        chosen = [outcome for outcome in outcomes if kind in ("all", *outcome.kinds)]
        seconds = [outcome.seconds for outcome in chosen]
        rows.append(
            {
                "Models with": kind,
                "Models": str(len(chosen)),
                "Converged": str(sum(outcome.converged for outcome in chosen)),
                "Exact": str(sum(outcome.likelihood == "exact" for outcome in chosen)),
                "Median (s)": three_digits(np.median(seconds)),
                "Slowest (s)": three_digits(max(seconds)),
            }
        )
    return markdown_table(rows, list(rows[0]))


def report(outcomes: list[Outcome]) -> None:
    verdicts = Counter(outcome.verdict for outcome in outcomes)
    rows = [{"Outcome": verdict, "Models": str(n)} for verdict, n in verdicts.most_common()]
    print(markdown_table(rows, ["Outcome", "Models"]), table_by_kind(outcomes), sep="\n\n", end="\n\n")
    print(f"- Singular fits: {sum(outcome.is_singular for outcome in outcomes)}.")
    print(f"- Most that a restart added: {max(outcome.restart_gain for outcome in outcomes):.2g}.")
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")
    for outcome in sorted(outcomes, key=lambda outcome: -outcome.seconds)[:N_SLOWEST]:
        print(
            f"- Seed {outcome.seed} ({', '.join(outcome.kinds)}) took {outcome.seconds:.1f} s on one thread: "
            f"{outcome.likelihood}, {outcome.verdict}."
        )
    for outcome in outcomes:
        if outcome.verdict != "converged":
            print(f"- Seed {outcome.seed} ({', '.join(outcome.kinds)}) {outcome.verdict}: {outcome.detail}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first model's seed")
    parser.add_argument("--restarts", type=int, default=0, help="of each model")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    for seed in range(3):  # loads or compiles both kinds of kernel once, for all the processes
        run(seed, 0)
    seeds = range(arguments.first, arguments.first + arguments.models)
    with ProcessPoolExecutor(arguments.processes) as pool:
        outcomes = list(pool.map(partial(run, n_restarts=arguments.restarts), seeds, chunksize=2))
    report(outcomes)
    n_converged = sum(outcome.converged for outcome in outcomes)
    return int(n_converged < 0.99 * len(outcomes) or any(outcome.verdict.startswith("FAILED") for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
