"""The time of each kind of link by the bound, as a multiple of that of value(m); and its growth with the subjects.

python benchmarks/links.py [pbc2] [scaling]
"""

import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from timing import hardware, markdown_table, median_time, three_digits, versions

import jointva as jv

LINEAR_TARGET = 1.5
NON_LINEAR_TARGET = 6.0
ROUNDS = 15
SIZES = (10_000, 100_000)


class Case(NamedTuple):
    terms: str
    target: float
    second_marker: bool = False
    sigma: str | None = None


CASES = [
    Case("value(m, lag=1)", LINEAR_TARGET),
    Case("area(m, window=1)", LINEAR_TARGET),
    Case("value(m) + change(m, window=1)", LINEAR_TARGET),
    Case("ranef(m)", LINEAR_TARGET),
    Case("I(value(m) - value(a))", LINEAR_TARGET, second_marker=True),
    Case("value(m) + I(value(m)^2)", NON_LINEAR_TARGET),
    Case("plogis(value(m))", NON_LINEAR_TARGET),
    Case("ns(value(m), 3)", NON_LINEAR_TARGET),
    Case("value(m) + abs(slope(m))", NON_LINEAR_TARGET),
    Case("value(m) * value(a)", NON_LINEAR_TARGET, second_marker=True),
    Case("value(m) + variability(m)", NON_LINEAR_TARGET, sigma="~ (1 | id)"),
]
GROWING = [Case("value(m)", 1.0), CASES[0], CASES[5], CASES[7], CASES[10]]


def fit(case: Case, table: pd.DataFrame) -> None:
    """The whole call, from the table to the standard errors."""
    markers = {"m": jv.Marker("log(serBilir) ~ year + (year | id)", sigma=case.sigma)}
    if case.second_marker:
        markers["a"] = jv.Marker("albumin ~ year + (year | id)")
    events = {"death": f"Surv(years, status2) ~ sex + {case.terms}"}
    assert jv.JointModel(markers, events, table, time="year", association="mean").fit("gva").converged


def on_pbc2(case: Case, pbc2: pd.DataFrame) -> dict[str, str]:
    """The case and its plain twin take turns, so that a change in the machine's speed meets both."""
    twin = Case("value(m) + value(a)" if case.second_marker else "value(m)", 1.0, case.second_marker)
    times = [[median_time(partial(fit, each, pbc2), 1)[0] for each in (case, twin)] for _ in range(ROUNDS)]
    seconds, twin_seconds = np.median(times, axis=0)
    return {
        "Link": f"`{case.terms}`",
        "Seconds": three_digits(seconds),
        "Plain twin": three_digits(twin_seconds),
        "Multiple": f"{seconds / twin_seconds:.1f}",
        "Target": f"{case.target:g}",
    }


def resampled(pbc2: pd.DataFrame, n: int) -> pd.DataFrame:
    """Returns n patients who are drawn with replacement. Their measurements and times are moved a little."""
    rng = np.random.default_rng(0)
    drawn = pd.DataFrame({"id": rng.choice(pbc2["id"].unique(), n), "copy": np.arange(n), "extra": rng.random(n) / 50})
    table = drawn.merge(pbc2[["id", "year", "years", "status2", "sex", "serBilir"]], on="id")
    noise = rng.lognormal(0, 0.05, len(table))
    return table.assign(id=table["copy"], years=table["years"] + table["extra"], serBilir=table["serBilir"] * noise)


def growth(case: Case, tables: list[pd.DataFrame], pbc2: pd.DataFrame) -> dict[str, str]:
    seconds = [median_time(partial(fit, case, table), 1, warm_up=partial(fit, case, pbc2))[0] for table in tables]
    by_size = {f"{n:,} subjects (s)": three_digits(own) for n, own in zip(SIZES, seconds, strict=True)}
    return {"Link": f"`{case.terms}`", **by_size, "Ratio": f"{seconds[1] / seconds[0]:.1f}"}


def main() -> None:
    warnings.simplefilter("ignore", jv.ApproximationWarning)
    pbc2 = jv.datasets.load_pbc2()
    parts = sys.argv[1:] or ["pbc2", "scaling"]
    if "pbc2" in parts:
        rows = [on_pbc2(case, pbc2) for case in CASES]
        print(markdown_table(rows, list(rows[0])), end="\n\n")
    if "scaling" in parts:
        tables = [resampled(pbc2, n) for n in SIZES]
        rows = [growth(case, tables, pbc2) for case in GROWING]
        print(markdown_table(rows, list(rows[0])), end="\n\n")
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")


if __name__ == "__main__":
    main()
