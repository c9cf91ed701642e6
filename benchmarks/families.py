"""The time of a pbc2 model with markers of other families.

python benchmarks/families.py
"""

import warnings
from functools import partial

from timing import hardware, markdown_table, median_time, three_digits, versions

import jointva as jv


def pbc2_times() -> None:
    warnings.simplefilter("ignore", jv.ApproximationWarning)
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
        (gva, _), (default, result), (exact, _) = (
            median_time(partial(fit, families, likelihood), 3) for likelihood in ("gva", "auto", "exact")
        )
        first = first or gva
        rows.append({"Hepatomegaly, platelets": ", ".join(families), "GVA (s)": three_digits(gva)})
        rows[-1] |= {"Times the first": f"{gva / first:.1f}", "Exact (s)": three_digits(exact)}
        rows[-1] |= {"Default (s)": three_digits(default), "which is": result.likelihood}
    print(markdown_table(rows, list(rows[0])), end="\n\n")


if __name__ == "__main__":
    pbc2_times()
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")
