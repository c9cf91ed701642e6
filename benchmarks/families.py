"""Markers of other families: the time of a mixed pbc2 model, and the GVA's bias for sparse binary markers.

python benchmarks/families.py [DATA_SETS]     # 200 by default
"""

import sys

import numpy as np
import pandas as pd
from timing import hardware, markdown_table, median_time, three_digits, versions

import jointva as jv

SUBJECTS, SD, ASSOCIATION = 500, 2.0, 0.4


def pbc2_times() -> None:
    pbc2 = jv.datasets.load_pbc2()
    events = {status: f"Surv(years, status == '{status}') ~ age" for status in ("dead", "transplanted")}

    def fit(families: tuple[str, str], likelihood: str) -> jv.JointResults:
        markers = {
            "bili": "log(serBilir) ~ year + (year | id)",
            "liver": jv.Marker("I(hepatomegaly == 'Yes') ~ year + (1 | id)", family=families[0]),
            "platelets": jv.Marker("platelets ~ year + (year | id)", family=families[1]),
        }
        result = jv.JointModel(markers, events, pbc2, time="year").fit(likelihood)
        assert result.converged
        return result

    rows, first = [], None
    for families in [("gaussian", "gaussian"), ("binomial", "poisson"), ("binomial", "negbinomial")]:
        gva, exact = (median_time(lambda f=families, own=own: fit(f, own), 3)[0] for own in ("gva", "exact"))
        first = first or gva
        rows.append({"Hepatomegaly, platelets": ", ".join(families), "GVA (s)": three_digits(gva)})
        rows[-1] |= {"Times the first": f"{gva / first:.1f}", "Exact (s)": three_digits(exact)}
    print(markdown_table(rows, list(rows[0])), end="\n\n")


def binary_bias(n_visits: int, n_sets: int) -> list[dict[str, str]]:
    found = []
    for seed in range(n_sets):
        model = jv.simulate(
            {"y": jv.Marker("y ~ t + (1 | id)", family="binomial")},
            {"death": "Surv(stop, death) ~ t + value(y)"},
            time="t",
            params={
                "y": {"Intercept": -1.5, "t": 0.3},
                "death": {"Intercept": -2.0, "t": 0.1, "value(y)": ASSOCIATION},
            },
            cov_re=[[SD**2]],
            n=SUBJECTS,
            visits=np.linspace(0, 2, n_visits, endpoint=False),
            censoring=5,
            seed=seed,
        ).model()
        for likelihood in ("gva", "exact"):
            fit = model.fit(likelihood, n_threads=1)
            sd = fit.variance_components().loc[("y", "sd(Intercept)")]
            found.append(
                (
                    likelihood,
                    sd["estimate"] / SD - 1,
                    fit.params["death", "value(y)"] / ASSOCIATION - 1,
                    sd["lower"] < SD < sd["upper"],
                    "bound is loose" in str(fit.summary()),
                )
            )
    table = pd.DataFrame(found, columns=["likelihood", "sd", "association", "covered", "warned"])
    return [
        {"Visits": str(n_visits), "Likelihood": likelihood}
        | {f"Bias of {name}": f"{own[name].mean():+.1%} ({own[name].sem():.1%})" for name in ("sd", "association")}
        | {"Coverage of sd": f"{own.covered.mean():.2f}", "Summary warned": f"{own.warned.mean():.0%}"}
        for likelihood, own in table.groupby("likelihood", sort=False)
    ]


if __name__ == "__main__":
    pbc2_times()
    n_sets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    rows = [row for n_visits in (2, 5, 20) for row in binary_bias(n_visits, n_sets)]
    print(markdown_table(rows, list(rows[0])), end="\n\n")
    print(f"- {n_sets} data sets of {SUBJECTS} subjects each; Monte Carlo errors are in brackets.")
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")
