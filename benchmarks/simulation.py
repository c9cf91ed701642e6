"""Times simulating a cohort against fitting it, and prints a Markdown table.

    python benchmarks/simulation.py [--subjects 100000] [--runs 3] [--cases register value delayed]

The fit runs from tables to standard errors. The exit status is 1 if any simulation is slower than its fit.
"""

import argparse
import sys
from functools import partial

import register
from study_designs import STUDIES
from timing import hardware, markdown_table, median_time, three_digits, versions

CASES = {"register": register.simulate} | {name: study.simulate for name, study in STUDIES.items()}


def measure(case: str, n: int, runs: int) -> dict[str, float]:
    drawing, sim = median_time(partial(CASES[case], n=n, seed=1), runs)
    fitting, fit = median_time(lambda: sim.model().fit(progress=False), runs)
    redrawing, _ = median_time(partial(fit.simulate, seed=1), runs)
    return {"fit": fitting, "jv.simulate": drawing, "fit.simulate": redrawing}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--subjects", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["register"])
    arguments = parser.parse_args()
    rows, slowest = [], 0.0
    for case in arguments.cases:
        seconds = measure(case, arguments.subjects, arguments.runs)
        ratios = {f"{way} / fit": seconds[way] / seconds["fit"] for way in ("jv.simulate", "fit.simulate")}
        row = {"case": case, "subjects": f"{arguments.subjects:,}"}
        row |= {f"{way} (s)": three_digits(value) for way, value in seconds.items()}
        rows.append(row | {label: f"{ratio:.2f}" for label, ratio in ratios.items()})
        slowest = max(slowest, *ratios.values())
    print(markdown_table(rows, list(rows[0])), hardware(), versions(), sep="\n\n")
    return int(slowest >= 1)


if __name__ == "__main__":
    sys.exit(main())
