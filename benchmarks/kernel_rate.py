"""Where a fit's time goes, and the hot kernel's rate against this machine's limits, on one thread.

python benchmarks/kernel_rate.py
"""

import re
import sys
import time
from collections import Counter
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from unittest import mock

import numba
import numpy as np
from timing import hardware, markdown_table, median_time, versions

import jointva as jv
from jointva.api.results import fitted_model_of
from jointva.design.shard_design import PackedShard
from jointva.estimation import integral
from jointva.estimation.bound_hessian import BoundHessian
from jointva.kernels.arguments import Scratch
from jointva.kernels.blocks import blocks, numbers, zero_matrix, zero_vector
from jointva.kernels.compiling import entry_point
from jointva.kernels.hazards import expected_mass, fixed_predictor, mass_curvature, mass_gradient
from jointva.kernels.lanes import exp, lane_sum, splat
from jointva.kernels.records import LANES, Hazards, Output, zero_packs
from jointva.kernels.threads import call_kernel

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import reference_cases

CASES = ["pbc2_paper", "sim_value", "sim_multivariate", "sim_delayed", "sim_register_small"]
STAGES = {
    "Tables and formulas": [(jv.JointModel, "__init__")],
    "Laying out nodes": [(PackedShard, "__init__"), (PackedShard, "hazards")],
    "Values and gradients": [(integral.Integral, "evaluate")],
    "Hessians": [(BoundHessian, "__call__")],
}
REPEATS = 2000


def time_by_stage(case: str) -> dict[str, str]:
    spent: Counter[str] = Counter()

    def timed(stage, function):
        def wrapper(*arguments, **options):
            start = time.perf_counter()
            result = function(*arguments, **options)
            spent[stage] += time.perf_counter() - start
            return result

        return wrapper

    with ExitStack() as stack:
        for name in ("load_table", "load_case"):
            stack.enter_context(mock.patch.object(reference_cases, name, cache(getattr(reference_cases, name))))
        reference_cases.fit_case(case)
        for stage, places in STAGES.items():
            for owner, name in places:
                stack.enter_context(mock.patch.object(owner, name, timed(stage, getattr(owner, name))))
        start = time.perf_counter()
        for _ in range(10):
            reference_cases.fit_case(case, n_threads=1)
        total = time.perf_counter() - start
    spent["The rest"] = total - spent.total()
    return {"Case": case} | {stage: f"{seconds / total:.0%}" for stage, seconds in spent.items()}


@numba.njit
def multiply_adds(x, n):
    """Ten independent chains keep both units busy."""
    a = b = c = d = e = f = g = h = i = j = splat(x)
    b, c, d, e, f, g, h, i, j = a + 1, a + 2, a + 3, a + 4, a + 5, a + 6, a + 7, a + 8, a + 9
    for _ in range(n):
        a, b, c, d, e = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x
        f, g, h, i, j = f * x + x, g * x + x, h * x + x, i * x + x, j * x + x
    return lane_sum(a + b + c + d + e + f + g + h + i + j)


@numba.njit
def exponentials(arrays, n):
    x, y = blocks(arrays)
    for _ in range(n):
        for k in range(len(x)):
            y[k] = exp(x[k] - y[k])


@entry_point
def node_passes(hazard_arrays: Hazards, group: int, n: int, scratch: Scratch):
    """The part of an inner step that runs over a group's nodes."""
    hazards, arena = blocks(hazard_arrays), numbers(scratch)
    size = hazards.observed_phi.shape[1]
    mean, covariance = zero_vector(arena, size), zero_matrix(arena, size, size)
    predictor = fixed_predictor(arena, hazards, group, zero_vector(arena, hazards.observed_z.shape[1]))
    mark = arena[0]
    for _ in range(n):
        arena[0] = mark
        mass = expected_mass(arena, hazards, group, predictor, mean, covariance)
        mean[0] += 1e-30 * (
            mass_gradient(arena, hazards, group, mass)[0] + mass_curvature(arena, hazards, group, mass)[0, 0]
        )


def rates() -> None:
    fused = 10 * LANES * 10_000_000 / median_time(lambda: multiply_adds(0.5, 10_000_000), 5)[0]
    arrays = Output(zero_packs(128), zero_packs(128))
    own = 128 * LANES * 10 * REPEATS / median_time(lambda: exponentials(arrays, 10 * REPEATS), 5)[0]
    x, y = np.linspace(-5, 5, 4096), np.empty(4096)
    numpys = len(x) * REPEATS / median_time(lambda: [np.exp(x, out=y) for _ in range(REPEATS)], 5)[0]
    assembly = next(iter(exponentials.inspect_asm().values()))
    registers = Counter(re.findall(r"vfn?madd\d+pd.*%([xyz]mm)", assembly))
    print(f"- Limits of one core: {fused / 1e9:.1f} billion multiply-adds a second, and {own / 1e9:.2f} billion of")
    print(f"  the kernels' exponentials (numpy's: {numpys / 1e9:.2f} billion).")
    print(f"- The exponential's assembly has packed multiply-adds on {dict(registers)}.")

    fit = reference_cases.fit_case("sim_multivariate")
    hazards = (
        fitted_model_of(fit)
        .problem.design.packed(1)
        .items[0]
        .hazards(fitted_model_of(fit).maximum.time_level)
        .follow_up
    )
    group = len(hazards.spans) // 2
    nodes, k = hazards.spans[group, :, 2], hazards.blocks[:, 1]
    seconds = median_time(lambda: call_kernel(node_passes, hazards, group, REPEATS), 5)[0]
    n_exponentials, n_products = LANES * REPEATS * nodes.sum(), LANES * REPEATS * nodes @ (1 + k + 2 * k * (k + 1))
    ideal = n_exponentials / own + n_products / fused
    print(
        f"- On sim_multivariate the loop over nodes does {n_exponentials / seconds / 1e9:.2f} billion exponentials and "
        f"{n_products / seconds / 1e9:.1f} billion multiply-adds a second, {ideal / seconds:.0%} of those limits."
    )


if __name__ == "__main__":
    print(markdown_table(map(time_by_stage, CASES), ["Case", *STAGES, "The rest"]), end="\n\n")
    rates()
    print(f"- Hardware: {hardware()}.\n- Software: {versions()}.")
