"""The time of pbc2 models with markers of other families, as a multiple of their all-Gaussian twins' bound.

python benchmarks/families.py
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd
from timing import hardware, markdown_table, median_time, three_digits, versions

import jointva as jv

LIKELIHOODS = {"gva": "Bound", "auto": "Default", "exact": "Exact"}


def three_markers(pbc2: pd.DataFrame, all_gaussian: bool, random: str) -> jv.JointModel:
    """Log bilirubin, albumin and whether the liver is enlarged, with death."""
    family = "gaussian" if all_gaussian else "binomial"
    markers = {
        "bili": jv.Marker("log(serBilir) ~ year + (year | id)"),
        "albumin": jv.Marker("albumin ~ year + (year | id)"),
        "liver": jv.Marker(f"I(hepatomegaly == 'Yes') ~ year + {random}", family=family),
    }
    return jv.JointModel(markers, {"death": "Surv(years, status2) ~ age"}, pbc2, time="year")


def seven_markers(pbc2: pd.DataFrame, all_gaussian: bool) -> jv.JointModel:
    """Three Gaussian markers, two counts and two binary signs, with death and transplantation as competing events.

    The twin takes the counts' logarithms, so that its associations mean the same.
    """
    trend = "year * drug + (year | id)"
    responses = {"bili": "log(serBilir)", "sgot": "log(SGOT)", "albumin": "albumin"}
    markers = {name: jv.Marker(f"{response} ~ {trend}") for name, response in responses.items()}
    for count in ("platelets", "alkaline"):
        twin = jv.Marker(f"log({count}) ~ {trend}")
        markers[count] = twin if all_gaussian else jv.Marker(f"{count} ~ {trend}", family="poisson")
    for sign in ("spiders", "ascites"):
        family = "gaussian" if all_gaussian else "binomial"
        markers[sign] = jv.Marker(f"I({sign} == 'Yes') ~ year * drug + (1 | id)", family=family)
    events = {
        "death": "Surv(years, status == 'dead') ~ drug",
        "transplant": "Surv(years, status == 'transplanted') ~ drug + value(bili) + value(albumin) + value(platelets)",
    }
    return jv.JointModel(markers, events, pbc2, time="year", association="mean", cov_resid="diagonal")


class Case(NamedTuple):
    name: str
    build: Callable[[pd.DataFrame, bool], jv.JointModel]
    targets: dict[str, float | None]  # for each likelihood that is timed, the highest multiple aimed for
    runs: int


THREE_TARGETS = {"gva": 2.5, "auto": None, "exact": 8.0}
CASES = [
    Case(
        "Three markers, random intercept for the liver",
        partial(three_markers, random="(1 | id)"),
        THREE_TARGETS,
        runs=7,
    ),
    Case("Three markers, random slope too", partial(three_markers, random="(year | id)"), THREE_TARGETS, runs=7),
    Case("Seven markers", seven_markers, {"gva": None, "auto": 15.0}, runs=3),
]


def rows_of(case: Case, pbc2: pd.DataFrame) -> list[dict[str, str]]:
    """Times the whole call, from the table to the standard errors."""

    def fit(all_gaussian: bool, likelihood: str) -> jv.JointResults:
        result = case.build(pbc2, all_gaussian).fit(likelihood)
        assert result.converged
        return result

    twin_seconds, _ = median_time(partial(fit, True, "gva"), case.runs)
    rows = []
    for likelihood, target in case.targets.items():
        seconds, result = median_time(partial(fit, False, likelihood), case.runs)
        label = LIKELIHOODS[likelihood]
        if likelihood == "auto":
            label += f" ({LIKELIHOODS[result.likelihood].lower()})"
        rows.append(
            {
                "Model": case.name,
                "Fit": label,
                "Seconds": three_digits(seconds),
                "Gaussian twin": three_digits(twin_seconds),
                "Multiple": f"{seconds / twin_seconds:.1f}",
                "Target": "" if target is None else f"{target:g}",
            }
        )
    return rows


def main() -> None:
    warnings.simplefilter("ignore", jv.ApproximationWarning)
    pbc2 = jv.datasets.load_pbc2()
    rows = [row for case in CASES for row in rows_of(case, pbc2)]
    print(markdown_table(rows, list(rows[0])), end="\n\n")
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")


if __name__ == "__main__":
    main()
