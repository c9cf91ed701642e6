"""What the check of the bound costs, and how well it foretells the distance to maximum likelihood.

python benchmarks/bound_check.py
"""

import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from timing import hardware, markdown_table, versions

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.estimation import fit as fitting

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import reference_cases
from estimation.loose_bounds import largest_shift

CASES = ["pbc2_paper", "pbc2_competing", "sim_value", "sim_slope", "sim_multivariate", "sim_delayed", "family_binomial"]
RUNS = 7


def share_of_the_check(model: jv.JointModel) -> float:
    """The check's time in a default fit, over the time that the fit took until then."""
    check_bound, moments = fitting.check_bound, []

    def timed(*arguments: Any, **options: Any) -> Any:
        moments.append(time.perf_counter())
        check = check_bound(*arguments, **options)
        moments.append(time.perf_counter())
        return check

    with mock.patch.object(fitting, "check_bound", timed):
        for _ in range(RUNS):
            moments.append(time.perf_counter())
            model.fit(progress=False)
    fitting_times, checking_times = np.diff(np.reshape(moments, (RUNS, 3))).T
    return float(np.median(checking_times / fitting_times))


def row_of(case: str) -> dict[str, str]:
    model = reference_cases.case_model(case)
    default, exact = model.fit(), model.fit("exact")
    bound = reference_cases.fit_case(case, likelihood="gva")
    return {
        "Case": case,
        "Shift, as checked": f"{fitted_model_of(default).maximum.bound_check.shift:.2f}",
        "Shift to the exact fit": f"{largest_shift(bound, exact):.2f}",
        "The default": default.likelihood,
        "Error in its AIC": f"{default.aic - exact.aic:.2f}",
        "Check, as a share of the fit": f"{share_of_the_check(model):.0%}",
    }


if __name__ == "__main__":
    rows = [row_of(case) for case in CASES]
    print(markdown_table(rows, list(rows[0])), end="\n\n")
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")
