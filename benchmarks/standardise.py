"""Times standardisation and mediation, with intervals, for a large trial beside its fit.

    python benchmarks/standardise.py [--subjects 60000] [--runs 3]

It exits with an error if the standardised risks take over three times as long as the fit.
"""

import argparse
import sys
from functools import partial

import numpy as np
import trials
from timing import hardware, markdown_table, median_time, three_digits, versions

TIMES = [1.0, 2.0, 3.0, 4.0, 5.0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, default=60_000)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    study = trials.DESIGNS["plain"].simulate(options.subjects, seed=1)
    fit_seconds, fit = median_time(lambda: study.model().fit(progress=False), options.runs)
    tasks = {
        "Risks at five times": partial(fit.standardise, "drug", times=TIMES),
        "Risks at fifty times": partial(fit.standardise, "drug", times=np.linspace(0.1, 5, 50)),
        "Restricted mean survival": partial(fit.standardise, "drug", times=TIMES, kind="rmst"),
        "The marker's means": partial(fit.standardise, "drug", times=TIMES, kind="marker"),
        "Mediation": partial(fit.mediation, "drug", times=TIMES),
    }
    seconds = {"Fit, from tables": fit_seconds}
    seconds |= {name: median_time(task, options.runs)[0] for name, task in tasks.items()}
    rows = [
        {"Task": name, "Seconds": three_digits(taken), "Share of the fit": f"{taken / fit_seconds:.2f}"}
        for name, taken in seconds.items()
    ]
    print(f"{fit.n_subjects:,} subjects, median of {options.runs}.\n{hardware()}\n{versions()}\n")
    print(markdown_table(rows, list(rows[0])))
    if seconds["Risks at five times"] > 3 * fit_seconds:
        sys.exit("Standardising took over three times as long as fitting.")


if __name__ == "__main__":
    main()
