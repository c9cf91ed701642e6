"""Coverage of the 95% intervals of `standardise` and `mediation`, in simulated trials whose truth is known.

python benchmarks/coverage_effects.py [--sets 500] [--workers 2]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import pandas as pd
from timing import markdown_table, versions
from trials import DESIGNS, HORIZON, MARKER

import jointva as jv


@cache
def truths(design: str) -> dict[str, float]:
    untreated, crossed, treated = (DESIGNS[design].truth(*levels) for levels in ((0, 0), (1, 0), (1, 1)))
    total = treated["risk"] - untreated["risk"]
    indirect = treated["risk"] - crossed["risk"]
    return {
        "Risk": treated["risk"],
        "Risk ratio": treated["risk"] / untreated["risk"],
        "Restricted mean survival": treated["rmst"],
        "Its difference": treated["rmst"] - untreated["rmst"],
        "Marker's mean": HORIZON * (MARKER["t"] + MARKER["t:drug"]),
        "Total effect, the risk difference": total,
        "Direct effect": total - indirect,
        "Indirect effect": indirect,
    }


def one_trial(design: str, number: int) -> dict[str, float]:
    """Whether each interval covers. A fit that fails covers nothing."""
    study = DESIGNS[design].simulate(DESIGNS[design].n, [list(DESIGNS).index(design), number])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.SingularFitWarning)
        fit = study.model().fit(n_threads=1)
    facts = {"Events": study.event_data["died"].sum(), "Converged": fit.converged}
    if not fit.converged:
        return dict.fromkeys(truths(design), False) | facts

    risk, rmst, marker = (fit.standardise("drug", times=HORIZON, kind=k).iloc[1] for k in ("risk", "rmst", "marker"))
    effects = fit.mediation("drug", times=HORIZON)[["lower", "upper"]].to_numpy()
    intervals = [
        risk[["lower", "upper"]],
        risk[["ratio_lower", "ratio_upper"]],
        rmst[["lower", "upper"]],
        rmst[["difference_lower", "difference_upper"]],
        marker[["lower", "upper"]],
        *effects,
    ]
    pairs = zip(truths(design).items(), intervals, strict=True)
    return {name: lower < truth < upper for (name, truth), (lower, upper) in pairs} | facts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers) as pool:
        means = {
            design: pd.DataFrame(pool.map(partial(one_trial, design), range(options.sets))).mean() for design in DESIGNS
        }
    rows = pd.DataFrame(means).map("{:.3f}".format).rename_axis("Coverage").reset_index().to_dict("records")
    print(f"{options.sets} trials each. {versions()}\n")
    print(markdown_table(rows, list(rows[0])))


if __name__ == "__main__":
    main()
