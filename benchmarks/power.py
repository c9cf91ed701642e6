"""Times a power calculation against a single fit of one of its studies, and prints a Markdown table.

    python benchmarks/power.py [--studies 500] [--subjects 500] [--cases formulas fit] [--cpu]

A single fit runs from tables to standard errors, and its time is the mean over 200 simulated studies. Half
of those are timed before the power calculation, and half after it. The exit status is 1 if a calculation takes longer
than 1.2 fits a study, which is 600 fits for 500 studies.

--cpu measures processor time in place of elapsed time, and runs on one thread. Use it on a busy machine.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from timing import hardware, markdown_table, three_digits, versions

import jointva as jv

MOST_FITS_A_STUDY = 1.2
N_SINGLE_FITS = 200


class Case(NamedTuple):
    draw: Callable[..., jv.Simulated]  # takes seed=
    power: Callable[..., pd.DataFrame]  # takes the options of jv.power


def from_formulas(n: int) -> Case:
    """A trial with two arms, a marker with a random slope, and a Weibull baseline."""
    trial = {
        "markers": "y ~ t + t:treated + (t | id)",
        "events": {"death": jv.Event("Surv(years, dead) ~ treated + value(y)", baseline="weibull")},
        "time": "t",
        "association": "mean",
        "params": {
            "y": {"Intercept": 0.5, "t": 0.2, "t:treated": -0.1},
            "death": {"Intercept": -3.0, "log(t)": 0.2, "treated": -0.3, "value(y)": 1.0},
        },
        "cov_re": [[1.0, 0.05], [0.05, 0.04]],
        "cov_resid": 0.1,
        "covariates": {"treated": np.arange(n) % 2},
        "visits": [0, 0.5, 1, 2, 3, 4, 5],
        "censoring": lambda rng, n: rng.uniform(4, 6, n),
    }
    return Case(partial(jv.simulate, **trial), partial(jv.power, **trial, test=("death", "treated")))


def from_fit(n: int) -> Case:
    """A trial like pbc2, with its visits, its censoring and its spline baseline."""
    pilot = jv.JointModel(
        "log(serBilir) ~ year + (year | id)", "Surv(years, status2) ~ drug + age", jv.datasets.load_pbc2(), time="year"
    ).fit()
    study = {"n": n, "params": {"drug": -0.4}}
    return Case(partial(pilot.simulate, **study), partial(jv.power, pilot, **study, test="drug"))


CASES = {"formulas": from_formulas, "fit": from_fit}


def measure(case: Case, n_studies: int, clock: Callable[[], float], options: dict) -> tuple[float, float, pd.Series]:
    """Returns the seconds of a single fit, those of the power calculation, and its result."""

    def time_fits(studies: list[jv.Simulated]) -> float:
        start = clock()
        for study in studies:
            study.model().fit(**options)
        return clock() - start

    studies = [case.draw(seed=seed) for seed in range(N_SINGLE_FITS)]
    time_fits(studies[:2])  # untimed, to load the kernels
    case.power(n_sim=2, seed=0, **options)

    fitting = time_fits(studies[::2])
    start = clock()
    table = case.power(n_sim=n_studies, seed=1, **options)
    calculating = clock() - start
    fitting += time_fits(studies[1::2])
    return fitting / N_SINGLE_FITS, calculating, table.iloc[0]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--studies", type=int, default=500)
    parser.add_argument("--subjects", type=int, default=500)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--cpu", action="store_true")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu else time.perf_counter
    options = {"progress": False, "n_threads": 1 if arguments.cpu else None}

    rows = []
    is_too_slow = False
    for name in arguments.cases:
        one_fit, calculating, result = measure(CASES[name](arguments.subjects), arguments.studies, clock, options)
        is_too_slow |= calculating / one_fit > MOST_FITS_A_STUDY * arguments.studies
        rows.append(
            {
                "from": name,
                "studies": f"{arguments.studies:,}",
                "subjects": f"{arguments.subjects:,}",
                "one fit (s)": three_digits(one_fit),
                "jv.power (s)": three_digits(calculating),
                "in single fits": three_digits(calculating / one_fit),
                "power": f"{result['power']:.3f}",
                "failed": str(result["n_failed"]),
            }
        )
    print(markdown_table(rows, list(rows[0])), hardware(), versions(), sep="\n\n")
    return int(is_too_slow)


if __name__ == "__main__":
    sys.exit(main())
