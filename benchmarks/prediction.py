"""Times predictions for a whole register beside its fit.

    python benchmarks/prediction.py [--subjects 60081] [--runs 3]

It exits with an error if the risks at five times take longer than the fit.
"""

import argparse
import sys

import register
from timing import hardware, markdown_table, median_time, three_digits, versions

LANDMARK, TIMES = 2.0, [2.2, 2.4, 2.6, 2.8, 3.0]
WITH_INTERVALS = 1000  # subjects


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, default=60_081)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    sim, when = register.simulate(options.subjects), {"landmark": LANDMARK, "times": TIMES}
    fit_seconds, fit = median_time(lambda: sim.model().fit(progress=False), options.runs)
    few = [table[table["id"].isin(sim.event_data["id"][:WITH_INTERVALS])] for table in (sim.data, sim.event_data)]
    tasks = {
        "Point risks, fitted subjects": lambda: fit.predict_risk(**when, alpha=None),
        "Point risks, from tables": lambda: fit.predict_risk(sim.data, sim.event_data, **when, alpha=None),
        f"Risks with intervals, {len(few[1]):,} subjects": lambda: fit.predict_risk(*few, **when),
        f"Limits of their own risks, {len(few[1]):,} subjects": lambda: fit.predict_risk(
            *few, **when, interval="subject"
        ),
        "Slopes at the landmark": lambda: fit.predict_markers(
            landmark=LANDMARK, times=LANDMARK, kind="slope", alpha=None
        ),
        "Linear predictors at the landmark": lambda: fit.predict_linear_predictor(landmark=LANDMARK, alpha=None),
        "A quantile of survival": lambda: fit.predict_residual_life(landmark=LANDMARK, quantiles=0.05, alpha=None),
        "AUC and Brier score": lambda: fit.accuracy(landmark=LANDMARK, horizon=TIMES[1]),
    }
    seconds = {"Fit, from tables": fit_seconds} | {k: median_time(task, options.runs)[0] for k, task in tasks.items()}
    rows = [
        {"Task": name, "Seconds": three_digits(own), "Share of the fit": f"{own / fit_seconds:.2f}"}
        for name, own in seconds.items()
    ]
    print(f"{fit.n_subjects:,} subjects, {len(TIMES)} times, median of {options.runs}.\n{hardware()}\n{versions()}\n")
    print(markdown_table(rows, list(rows[0])))
    if seconds["Point risks, fitted subjects"] >= fit_seconds:
        sys.exit("Predicting took longer than fitting.")


if __name__ == "__main__":
    main()
