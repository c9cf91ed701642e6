"""Compares `jv.power` with what is known without simulation, and prints a Markdown table.

    python benchmarks/power_check.py [--studies 1000]

The exit status is 1 if any power is more than 3.5 Monte Carlo standard errors from what is expected.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats
from timing import markdown_table, versions

import jointva as jv

ALPHA = 0.05


class Case(NamedTuple):
    name: str
    source: str  # of the expected power
    expected: float
    arguments: dict


def normal_power(z: float) -> float:
    """The power of a two-sided test whose statistic is normal around z."""
    critical = stats.norm.isf(ALPHA / 2)
    return stats.norm.cdf(z - critical) + stats.norm.cdf(-z - critical)


def survival_case(hazard_ratio: float, n: int) -> Case:
    """Two equal arms under a Weibull hazard, analysed with a spline baseline."""
    rate, shape, length = 0.1, 1.3, 5
    risks = 1 - np.exp(-rate * length**shape / shape * np.array([1, hazard_ratio]))
    arguments = {
        "events": {"death": jv.Event("Surv(years, dead) ~ treated", baseline="weibull")},
        "time": "t",
        "params": {"death": {"Intercept": np.log(rate), "log(t)": shape - 1, "treated": np.log(hazard_ratio)}},
        "covariates": {"treated": [0, 1]},
        "censoring": length,
        "analysis": {"death": "Surv(years, dead) ~ treated"},
        "test": "treated",
        "n": n,
    }
    expected = normal_power(np.log(hazard_ratio) * np.sqrt(n * risks.mean() / 4))
    source = "the test's level" if hazard_ratio == 1 else "Schoenfeld's formula"
    return Case(f"survival alone, hazard ratio {hazard_ratio:g}", source, expected, arguments)


def slopes_case(n: int) -> Case:
    """Without dropout, the estimate is the arms' difference in the mean of the subjects' least-squares slopes."""
    visits = np.arange(5.0)
    difference, slope_variance, error_variance = 0.15, 0.2, 0.5
    arguments = {
        "markers": "y ~ t * treated + (t | id)",
        "time": "t",
        "params": {"y": {"Intercept": 0, "t": 0, "treated": 0, "t:treated": difference}},
        "cov_re": np.diag([1, slope_variance]),
        "cov_resid": error_variance,
        "covariates": {"treated": [0, 1]},
        "visits": visits,
        "test": "t:treated",
        "n": n,
    }
    variance = 4 / n * (slope_variance + error_variance / (len(visits) * visits.var()))
    return Case(
        "marker alone, difference in slopes", "closed form", normal_power(difference / variance**0.5), arguments
    )


def cases() -> Iterator[Case]:
    yield survival_case(1, 500)
    yield survival_case(0.8, 500)
    yield survival_case(0.7, 500)
    yield slopes_case(300)

    pilot = jv.JointModel(
        {"bili": "log(serBilir) ~ year + (year | id)"},
        "Surv(years, status2) ~ drug + age",
        jv.datasets.load_pbc2(),
        time="year",
    ).fit()
    for name, term in [("treatment effect", "drug"), ("association", "value(bili)")]:
        arguments = {"markers": pilot, "test": term, "params": {term: 0}, "n": 500}
        yield Case(f"joint model of pbc2, no {name}", "the test's level", ALPHA, arguments)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--studies", type=int, default=1000)
    n_studies = parser.parse_args().studies

    rows = []
    farthest = 0.0
    for seed, case in enumerate(cases()):
        result = jv.power(**case.arguments, alpha=ALPHA, n_sim=n_studies, seed=seed).iloc[0]
        monte_carlo_se = np.sqrt(case.expected * (1 - case.expected) / n_studies)
        farthest = max(farthest, abs(result["power"] - case.expected) / monte_carlo_se)
        rows.append(
            {
                "Study": case.name,
                "Subjects": str(result["n"]),
                "Expected": f"{case.expected:.3f}",
                "By": case.source,
                "Simulated (95% interval)": "{power:.3f} ({lower:.3f} to {upper:.3f})".format(**result),
                "Failed": str(result["n_failed"]),
                "Warned": str(result["n_warned"]),
            }
        )
    print(markdown_table(rows, list(rows[0])), versions(), sep="\n\n")
    return int(farthest > 3.5)


if __name__ == "__main__":
    sys.exit(main())
