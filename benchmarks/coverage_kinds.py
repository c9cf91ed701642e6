"""The bias and coverage of the default fit, for each kind of link and event structure in benchmarks/kinds.

python benchmarks/coverage_kinds.py [--sets 300] [--kinds lag spline]
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from kinds import KINDS
from timing import markdown_table

import jointva as jv


def fit_one(kind: str, seed: int) -> pd.DataFrame:
    """Returns a row for each parameter that the kind judges."""
    arguments, truth = KINDS[kind](seed, False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", jv.SingularFitWarning)
        fit = jv.JointModel(**arguments).fit(n_threads=1)
    coefficients = fit.conf_int().set_axis(["lower", "upper"], axis=1).assign(estimate=fit.params)
    table = pd.concat([coefficients, fit.variance_components()[list(coefficients)]]).loc[list(truth)]
    return table.assign(
        parameter=[": ".join(key) for key in truth],
        truth=list(truth.values()),
        exact=fit.likelihood == "exact",
        converged=fit.converged,
        warned=bool(caught),
    )


def signed(number: float, digits: int) -> str:
    return f"{number:.{digits}f}".replace("-", "\N{MINUS SIGN}")


def rows_of(kind: str, results: pd.DataFrame) -> list[dict[str, str]]:
    """Every fit counts, and one without an interval misses."""
    rows = []
    for parameter, own in results.groupby("parameter", sort=False):
        errors = own["estimate"] - own["truth"]
        covers = (own["lower"] <= own["truth"]) & (own["truth"] <= own["upper"])
        rows.append(
            {
                "Parameter": f"`{parameter}`",
                "Truth": signed(own["truth"].iloc[0], 2),
                "Bias": f"{signed(errors.mean(), 3)} ({errors.std() / np.sqrt(len(own)):.3f})",
                "Coverage": f"{covers.mean():.3f}",
            }
        )
    rows[0] |= {
        "Kind": kind,
        "Exact": f"{own['exact'].mean():.0%}",
        "Failed": str((~own["converged"]).sum()),
        "Warned": str(own["warned"].sum()),
    }
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first data set's seed")
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.sets)
    rows = []
    with ProcessPoolExecutor(arguments.processes) as pool:
        for kind in arguments.kinds:
            rows += rows_of(kind, pd.concat(pool.map(partial(fit_one, kind), seeds)))
    print(markdown_table(rows, ["Kind", "Exact", "Failed", "Warned", "Parameter", "Truth", "Bias", "Coverage"]))


if __name__ == "__main__":
    main()
